"""Which columns a model reads, and where in time it reads them."""

from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field

from jmjax.model import expression
from jmjax.model.expression import Tree
from jmjax.model.families import Family
from jmjax.model.graph import Graph
from jmjax.model.spec import Likelihood, Marker, Model, NonlinearMarker
from jmjax.tables.syntax import Formula, parse_expression, parse_formula


@dataclass(frozen=True)
class Response:
    text: str
    tree: Tree
    family: Family | None
    columns: frozenset[str]  # the covariates needed wherever it is measured


@dataclass(frozen=True)
class Schema:
    graph: Graph
    time: str
    responses: dict[str, Response]
    at_any_time: frozenset[str]  # covariates that a hazard needs between visits
    loose: frozenset[str]  # covariates that the user's code reads, wherever they are known
    carried: frozenset[str]
    factors: frozenset[str]  # columns that the user has declared to be factors
    at_event: frozenset[str] = frozenset()  # covariates of the chance of a wrong report
    verified: str | None = None
    # The levels that the fit saw; None for numbers. Empty until the model has met its data.
    levels: dict[str, tuple[Hashable, ...] | None] = field(default_factory=dict)

    @property
    def covariates(self) -> list[str]:
        at_visits = (response.columns for response in self.responses.values())
        return sorted(self.at_any_time.union(self.loose, self.at_event, *at_visits))

    @property
    def lasts(self) -> dict[str, str]:
        """For each last(...), the marker whose response it reads, or else the column."""
        found = {}
        for name in sorted(self.at_event - self.at_any_time):
            if name.startswith("last("):
                trees: list[Tree] = [("column", text := name[5:-1])]
                with suppress(ValueError):  # a column's name need not be an expression
                    trees.append(parse_expression(text, self.time))
                found[name] = next((k for k, r in self.responses.items() if r.tree in trees), text)
        return found


def marker_formulas(marker: Marker, time: str) -> tuple[Formula, Formula]:
    fixed = parse_formula(marker.formula.partition("~")[2], time)
    return fixed, parse_formula(marker.random or "0", time)


def strata_formula(column: str, time: str) -> Formula:
    return parse_formula(f"0 + factor(`{column}`)", time)


def columns_of(trees: Iterable[Tree]) -> frozenset[str]:
    return frozenset().union(*map(expression.columns, trees))


def describe(model: Model | Likelihood, time: str) -> Schema:
    none: frozenset[str] = frozenset()
    if isinstance(model, Likelihood):
        given = {t: Response(t, parse_expression(t, time), None, none) for t in model.responses}
        return Schema(model.graph, time, given, none, frozenset(model.columns), none, none)
    trees: list[Tree] = []
    responses: dict[str, Response] = {}
    for marker in model.markers:
        if isinstance(marker, NonlinearMarker):
            shared = (
                responses.get(marker.individual) if isinstance(marker.individual, str) else None
            )
            needed = shared.columns if shared else frozenset(marker.columns)
        else:
            own = [tree for formula in marker_formulas(marker, time) for tree in formula.trees]
            trees += own
            needed = columns_of(own)
        tree = parse_expression(marker.response, time)
        responses[marker.name] = Response(marker.response, tree, marker.family, needed)
    at_any_time: set[str] = set()
    for hazard in model.hazards.values():
        own = parse_formula(hazard.formula, time).trees
        own += strata_formula(hazard.strata, time).trees if hazard.strata else []
        for link in hazard.links:
            own += parse_formula(link.by or "1", time).trees
            at_any_time.update(link.columns)
            for name in responses if link.marker is None else [link.marker]:
                at_any_time |= responses[name].columns if link.reads_trajectory else none
        trees += own
        at_any_time |= columns_of(own)
    wrong = model.misclassification
    at_event = parse_formula(wrong.formula, time).trees if wrong else []
    declared = (t[1] for t in trees + at_event if t[0] == "levels" and t[1][0] == "column")
    carried = frozenset(model.carry_forward)
    schema = Schema(
        model.graph,
        time,
        responses,
        frozenset(at_any_time),
        frozenset(name for term in model.extra for name in term.columns),
        carried,
        columns_of(declared),
        columns_of(at_event),
        wrong.verified if wrong else None,
    )
    if unused := carried - set(schema.covariates):
        raise ValueError(
            f"carry_forward names {sorted(unused)}, which no formula of the model uses."
        )
    return schema
