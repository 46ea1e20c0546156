"""Which formulas a model has, which columns they read, and where in time they read them."""

from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import reduce

from jmjax.binding.algebra import Formula, Variable, parse_formula
from jmjax.binding.coding import Coding
from jmjax.binding.syntax import CONSTANTS, Scope, parse_expression
from jmjax.model import expression
from jmjax.model.events.baselines import Proportional
from jmjax.model.events.graph import Graph
from jmjax.model.events.intensity import columns_read
from jmjax.model.expression import Tree
from jmjax.model.markers.curve_spec import AnyMarker, OdeMarker
from jmjax.model.markers.families import Family
from jmjax.model.markers.marker_spec import Marker
from jmjax.model.options import listed
from jmjax.model.regressors import Regressors
from jmjax.model.spec import Likelihood, Model
from jmjax.tables.headers import folded


@dataclass(frozen=True)
class Response:
    text: str
    tree: Tree
    family: Family | None
    columns: frozenset[str]  # the covariates needed wherever it is measured
    censoring: str | None = None


@dataclass(frozen=True)
class Schema:
    graph: Graph
    scope: Scope
    responses: dict[str, Response]
    at_any_time: frozenset[str] = frozenset()  # covariates that a hazard needs between visits
    loose: frozenset[str] = frozenset()  # covariates that the user's code reads, where known
    carried: frozenset[str] = frozenset()
    factors: frozenset[str] = frozenset()  # columns that the user has declared to be factors
    at_event: frozenset[str] = frozenset()  # covariates of the chance of a wrong report
    verified: str | None = None
    doses: tuple[str, ...] = ()
    timed: bool = False  # whether a formula of the events uses the time
    free_states: bool = False  # whether a `Term` reads states that the graph does not have
    coding: Coding = field(default_factory=Coding)  # empty until the model has met its data

    @property
    def time(self) -> str:
        return self.scope.time

    @property
    def covariates(self) -> list[str]:
        at_visits = (response.columns for response in self.responses.values())
        return sorted(self.at_any_time.union(self.loose, self.at_event, *at_visits))

    @property
    def columns(self) -> set[str]:
        """Every name under which the model may look for a column."""
        names = {*self.covariates, *listed(self.verified), *(name[5:-1] for name in self.lasts)}
        names |= {*listed(self.scope.centre), *self.doses}
        for response in self.responses.values():
            names |= {
                response.text,
                *listed(response.censoring),
                *expression.columns(response.tree),
            }
        return names

    @property
    def lasts(self) -> dict[str, str]:
        """For each last(...), the marker whose response it reads, or else the column."""
        found = {}
        for name in sorted(self.at_event - self.at_any_time):
            if name.startswith("last("):
                trees: list[Tree] = [("column", text := name[5:-1])]
                with suppress(ValueError):  # a column's name need not be an expression
                    trees.append(parse_expression(text, self.scope))
                found[name] = next((k for k, r in self.responses.items() if r.tree in trees), text)
        return found


def formulas(model: Model, scope: Scope) -> dict[str, Formula]:
    """Every formula of a model, under the key that its design has in a saved file.

    A key is a kind and an owner: "fixed", "random", "shared" (by a centre) or "marker-offset" and a
    marker; "shift" and a nonlinear marker's parameter; "hazard", "hazard-random", "hazard-shared",
    "strata" or "hazard-offset" and a transition; "by" and its text;
    "report", "report-offset" or "membership".
    """
    found: dict[str, Formula] = {}

    def add(key: str, text: str, offset_key: str = "") -> None:
        found[key] = formula = parse_formula(text, scope)
        if formula.offsets and not offset_key:
            raise ValueError(
                f"{text!r} cannot have an offset(), as it has no coefficients of its own. Put the "
                "offset in the marker's or the hazard's formula."
            )
        if formula.offsets:
            total = reduce(lambda a, b: ("+", a, b), (each.tree for each in formula.offsets))
            factor = Variable(
                " + ".join(each.text for each in formula.offsets), ("as.numeric", total)
            )
            found[offset_key] = Formula(((factor,),), (factor,))

    def add_levels(random: Mapping[str, str], own: str, shared: str) -> None:
        for level, text in random.items():
            add(shared if level == scope.centre else own, text)

    for marker in model._markers:
        if isinstance(marker, Marker):
            name = marker.name
            add(f"fixed {name}", marker.formula.partition("~")[2], f"marker-offset {name}")
            add(
                f"random {name}",
                marker.random if isinstance(marker.random, str) and marker.random else "0",
            )
            if isinstance(marker.random, Mapping):
                add_levels(marker.random, f"random {name}", f"shared {name}")
        for key, text in _shifts(marker).items():
            add(key, text)
            if any(map(expression.has_time, found[key].trees)):
                raise ValueError(
                    f"{text!r} cannot use {scope.time!r}: it is for a parameter of the trajectory. "
                    "Put any change with time in the trajectory itself."
                )
        for name, predictor in marker._others.items():
            add(f"fixed {name}", predictor.formula, f"marker-offset {name}")
            add(f"random {name}", predictor.random or "0")
    for k, hazard in model.proportional.items():
        owner = model.graph.owners[k]
        add(f"hazard {owner}", hazard.formula, f"hazard-offset {owner}")
        add_levels(hazard.random or {}, f"hazard-random {owner}", f"hazard-shared {owner}")
        if hazard.strata and not isinstance(hazard.baseline, Proportional):
            add(f"strata {owner}", " + ".join(f"factor(`{x}`)" for x in listed(hazard.strata)))
        for by in (link.by for link in hazard.links if link.by is not None):
            add(f"by {by}", by)
    if model.misclassification:
        add("report", model.misclassification.formula, "report-offset")
        if found["report"].terms == ((),) and "report-offset" not in found:
            del found["report"]  # the probabilities are constant
    if model.classes is not None:
        add("membership", model.classes.membership)
        if any(map(expression.has_time, found["membership"].trees)):
            raise ValueError(
                f"A subject's class does not change, so membership cannot use {scope.time!r}. Put "
                "its value at entry in a column of its own."
            )
    return found


def _shifts(marker: AnyMarker) -> dict[str, str]:
    own = {} if isinstance(marker, Marker) else marker.formulas or {}
    return {f"shift {marker.name}:{name}": text for name, text in own.items()}


def columns_of(trees: Iterable[Tree]) -> frozenset[str]:
    return frozenset().union(*map(expression.columns, trees))


def _declared_factors(tree: Tree) -> Iterator[str]:
    """The columns that are inside factor(), or are looked up in a list of labels."""
    for node in expression.walk(tree):
        match node:
            case ("levels", ("column", name), _) | ("in", ("column", name), (str(), *_)):
                yield name


def scope_of(
    model: Model | Likelihood, time: str, headers: Collection[Hashable], centre: str | None = None
) -> Scope:
    """What the model's names mean beside tables with these headers."""
    absent = describe(model, Scope(time, centre=centre)).columns - set(headers)
    constants = frozenset(absent & set(CONSTANTS))
    rivals = [header for header in headers if header != time and folded(header) == folded(time)]
    synonyms = {name for name in absent - constants if folded(name) == folded(time) and not rivals}
    return Scope(time, frozenset(synonyms), constants, centre)


def describe(
    model: Model | Likelihood, scope: Scope, terms: Mapping[str, Regressors] | None = None
) -> Schema:
    """With `terms`, those designs stand for the formulas, whose text is then not read again."""
    if isinstance(model, Likelihood):
        given = {
            text: Response(text, parse_expression(text, scope), None, frozenset())
            for text in listed(model.responses)
        }
        return Schema(model.graph, scope, given, loose=frozenset(listed(model.columns)))
    trees: dict[str, Sequence[Tree]] = (
        {key: formula.trees for key, formula in formulas(model, scope).items()}
        if terms is None
        else {key: each.factors for key, each in terms.items()}
    )

    def of(*kinds: str, owner: str | None = None) -> list[Tree]:
        keys = (key.partition(" ") for key in trees)
        chosen = (key for key in keys if key[0] in kinds and owner in (None, key[2]))
        return [tree for key in chosen for tree in trees["".join(key)]]

    responses: dict[str, Response] = {}
    trajectories: dict[str, frozenset[str]] = {}
    for marker in model._markers:
        if isinstance(marker, Marker):
            needed = columns_of(of("fixed", "random", "shared", owner=marker.name))
        else:
            shared = marker.individual if isinstance(marker.individual, str) else ""
            read = columns_of(tree for key in _shifts(marker) for tree in trees[key])
            needed = trajectories.get(shared, read.union(marker.columns))
        trajectories[marker.name] = needed
        needed |= columns_of(of("marker-offset", owner=marker.name))
        for name in marker._others:
            trajectories[name] = columns_of(of("fixed", "random", owner=name))
            needed |= trajectories[name] | columns_of(of("marker-offset", owner=name))
        tree, needed = (
            parse_expression(marker.response, scope),
            needed.union(marker._family._columns),
        )
        responses[marker.name] = Response(
            marker.response, tree, marker._family, needed, marker.censoring
        )
    in_hazards = of("hazard", "hazard-offset", "hazard-random", "hazard-shared", "strata", "by")
    at_any_time = set(columns_of(in_hazards + of("membership")))
    for marker in (each for each in model._markers if isinstance(each, OdeMarker)):
        at_any_time.update(trajectories[marker.name])
    for link in model.links:
        at_any_time.update(link.columns)
        for name in model._linked(link):
            at_any_time.update(trajectories[name] if link.reads_trajectory else ())
    for intensity in model.intensities.values():
        at_any_time.update(columns_read(intensity), *trajectories.values())
    at_event, every = of("report", "report-offset"), (t for each in trees.values() for t in each)
    schema = Schema(
        model.graph,
        scope,
        responses,
        at_any_time=frozenset(at_any_time),
        loose=frozenset(name for term in listed(model.extra) for name in term.columns),
        carried=frozenset(listed(model.carry_forward)),
        factors=frozenset(name for tree in every for name in _declared_factors(tree)),
        at_event=columns_of(at_event),
        verified=model.misclassification.verified if model.misclassification else None,
        doses=tuple(model._doses),
        free_states=bool(model.extra) and not model.hazards,
        timed=any(map(expression.has_time, in_hazards + at_event)),
    )
    if unused := schema.carried - set(schema.covariates):
        raise ValueError(
            f"carry_forward names {sorted(unused)}, which no formula of the model uses."
        )
    return schema
