"""A bound model and its maximum as plain data."""

from dataclasses import asdict, replace
from typing import Any, cast

import equinox as eqx
import jax
import numpy as np

from jmjax.binding.assemble import unfitted
from jmjax.binding.bind import Bound
from jmjax.binding.coding import Coding
from jmjax.binding.cohort import Cohort, Entrance
from jmjax.binding.learn import Learnt
from jmjax.binding.padding import stand_in
from jmjax.binding.schema import describe
from jmjax.binding.syntax import Scope
from jmjax.model.centres import CentreMessages
from jmjax.model.events.baselines import Baseline, FollowUp
from jmjax.model.events.jumps import Jumps
from jmjax.model.events.timegrid import FINEST_TIME
from jmjax.model.spec import Likelihood, Model
from jmjax.numerics.static import shapes_of
from jmjax.optimise.refine import Error
from jmjax.optimise.verdict import Maximum
from jmjax.passes.nuisance import FoundJumps, Nuisance
from jmjax.storage.archive import Absurd
from jmjax.storage.specs import (
    MOST_DEGREE,
    NAMES,
    NeedsUsersCode,
    decode,
    decode_terms,
    encode,
    encode_terms,
    matches,
)

MOST_EVENTS = 10**8
MAXIMUM = (
    "free", "log_likelihood", "penalty", "inverse", "outer", "gradient", "degrees", "flat",
    "zeroed", "boundary", "status", "distance", "steps", "time_level", "levels",
)  # fmt: skip
JUMPS = ("times", "keys", "sizes", "slack", "last")
CHOSEN = ("strengths", "smoothing", "choosing")  # only if a penalty chose its strength


def encode_bound(bound: Bound) -> dict[str, Any]:
    learnt, schema = bound.learnt, bound.schema
    return {
        "model": encode(bound.model),
        "names": bound.problem.names,
        "time": schema and schema.time,
        "synonyms": schema and sorted(schema.scope.synonyms),
        "constants": schema and sorted(schema.scope.constants),
        "levels": schema and schema.coding.levels,
        "logical": schema and sorted(schema.coding.logical),
        "orders": schema and schema.coding.orders,
        "safe": learnt.safe,
        "terms": {key: encode_terms(terms) for key, terms in learnt.terms.items()},
        "baselines": {owner: encode(baseline) for owner, baseline in learnt.baselines.items()},
        "centres": learnt.centres,
        "ordinal": learnt.levels,
        "late": learnt.late,
        "initial": bound.problem.initial,
        "starts": np.array(bound.starts, float),
        "reduced": bound.problem.density.reduction is not None,
        "dtype": bound.problem.dtype.name,
        "cohort": asdict(bound.cohort),
    } | _encode_shared(bound)


def _encode_shared(bound: Bound) -> dict[str, Any]:
    """What only a model with centres or with Cox baselines has."""
    learnt = bound.learnt
    saved: dict[str, Any] = {}
    if learnt.centre is not None and bound.schema:
        coding = bound.schema.coding
        saved["grouping"] = dict(name=learnt.centre, labels=coding.centres, members=coding.members)
    if (jumps := learnt.jumps) is not None:
        saved["jumps"] = {name: getattr(jumps, name) for name in JUMPS} | {
            "typical": learnt.typical
        }
    return saved


def decode_bound(saved: dict[str, Any], model: Model | Likelihood | None) -> Bound:
    if model is None:
        try:
            model = decode(saved["model"])
        except NeedsUsersCode as own:
            raise ValueError(
                f"This result uses a {own} of your own, and a file holds no code. Pass the same "
                "model again, as jm.load(path, model=...)."
            ) from None
    elif not matches(encode(model), saved["model"]):
        raise ValueError(
            "The model given is not the one that was saved. Define it exactly as it was fitted."
        )
    assert model is not None
    cohort = Cohort(
        **{name: decode(x) if isinstance(x, list) else x for name, x in saved["cohort"].items()}
    )
    cohort = replace(cohort, entry=cohort.entry and Entrance(*cohort.entry))
    learnt = Learnt(float(saved["safe"]), centres=saved["centres"], late=tuple(saved["late"]))
    learnt.levels = {name: tuple(labels) for name, labels in saved["ordinal"].items()}
    grouping = saved.get("grouping", dict(name=None, labels=(), members=None))
    learnt.centre = grouping["name"]
    if jumps := saved.get("jumps"):
        check_shapes(jumps, {"sizes": np.shape(jumps["keys"]), "slack": (), "last": ()})
        learnt.jumps, learnt.typical = (
            Jumps(**{x: cast(Any, np.asarray(jumps[x])) for x in JUMPS}),
            jumps["typical"],
        )
    seen: dict[str, Any] = {}  # transitions that share a formula share its kinks
    for key, terms in saved["terms"].items():
        learnt.terms[key] = seen.setdefault(repr(encode(terms)), decode_terms(terms))
    specs: Any = (
        dict(zip(model.graph.owners, model.hazards.values(), strict=True))
        if isinstance(model, Model)
        else {}
    )
    for owner, baseline in saved["baselines"].items():
        given = specs[owner].baseline
        learnt.baselines[owner] = (
            decode(baseline) if type(given) in NAMES else _own_baseline(given, baseline, cohort)
        )
    schema = None
    if saved["time"] is not None:
        levels = {name: known and tuple(known) for name, known in saved["levels"].items()}
        orders = {name: tuple(order) for name, order in saved["orders"].items()}
        scope = Scope(saved["time"], frozenset(saved["synonyms"]), frozenset(saved["constants"]))
        # The designs say what each formula meant when it was saved, whatever its text means now.
        schema = describe(model, scope._replace(centre=learnt.centre), learnt.terms)
        centres = tuple(grouping["labels"]), grouping["members"]
        schema = replace(schema, coding=Coding(levels, set(saved["logical"]), orders, *centres))
    _check_sizes(learnt, len(saved["names"]), len(saved["initial"]))
    problem = unfitted(model, learnt)
    if not saved["reduced"]:  # the saved levels are those of rules over all the effects
        problem = replace(problem, density=problem.density.unreduced())
    if schema is not None:
        density = problem.density.as_it_is_now(shapes_of(stand_in(schema)))
        problem = replace(problem, density=density)
    if list(problem.names) != saved["names"]:
        raise ValueError(
            "The model does not have the parameters that were saved. "
            "Define it exactly as it was fitted."
        )
    problem = replace(problem, initial=saved["initial"], dtype=np.dtype(str(saved["dtype"])))
    return Bound(
        model, problem, schema, cohort, None, learnt, starts=tuple(saved["starts"].tolist())
    )


def _check_sizes(learnt: Learnt, parameters: int, free: int) -> None:
    """Refuse sizes that the saved parameters could not account for, before anything is built."""
    widths = {key: len(terms) for key, terms in learnt.terms.items()}
    effects = sum(width for key, width in widths.items() if key.startswith("random "))
    pieces = [len(each.breaks()) for each in learnt.baselines.values() if type(each) in NAMES]
    others = (width for key, width in widths.items() if not key.startswith("random "))
    if max(*others, *pieces, free, 0) > parameters or effects > parameters + MOST_DEGREE:
        raise Absurd(f"its designs are larger than its {parameters} parameters")


def _own_baseline(given: Baseline, saved: dict[str, Any], cohort: Cohort) -> Baseline:
    """A user's baseline with whatever numbers it learnt from the data."""
    first, last = cohort.follow_up[0]
    if (events := max(cohort.transitions.values())) > MOST_EVENTS:
        raise Absurd(f"it has {events:,} events")
    like = given.bind(FollowUp(np.linspace(first, last, events + 2)[1:-1], first, last))
    numbers, rest = eqx.partition(like, eqx.is_array_like)
    leaves, structure = jax.tree.flatten(numbers)
    values = [
        np.array(x) if eqx.is_array(old) else x
        for x, old in zip(saved["numbers"], leaves, strict=True)
    ]
    return eqx.combine(jax.tree.unflatten(structure, values), rest)


def encode_maximum(maximum: Maximum) -> dict[str, Any]:
    saved: dict[str, Any] = {name: np.asarray(getattr(maximum, name)) for name in MAXIMUM}
    errors = np.array([maximum.effects_error, maximum.time_error], float)
    history = maximum.history[: int(maximum.steps) + 1]
    if maximum.strengths is not None:
        saved |= {name: np.asarray(getattr(maximum, name)) for name in CHOSEN}
    if maximum.nuisance is not None:
        parts = maximum.nuisance._asdict().items()
        saved["nuisance"] = {name: part._asdict() for name, part in parts if part is not None}
    return saved | {"history": history, "errors": errors, "unit": maximum.coordinates.unit}


def decode_maximum(saved: dict[str, Any], bound: Bound) -> Maximum:
    size, levels = bound.problem.coordinates.size, saved["levels"]
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(
        ("free", "gradient", "flat", "zeroed", "boundary"), (size,)
    )
    shapes |= dict(inverse=(size, size), outer=(size, size), errors=(2, 2))
    shapes["history"] = (int(saved["steps"]) + 1, size + 1)
    if saved["unit"] is not None:
        shapes["unit"] = (len(bound.problem.names),)
    if chosen := CHOSEN * bool((penalties := bound.problem.penalties).chosen):
        shapes |= dict.fromkeys(CHOSEN, (size, size)) | {"strengths": penalties.members.shape[1:]}
    check_shapes(saved, shapes)
    centres = len(bound.schema.coding.centres) if bound.schema else 0
    if len(levels) - centres not in (bound.cohort.size, 2 * bound.cohort.size):
        raise Absurd(f"it claims {bound.cohort.size:,} subjects")
    if not -2 <= saved["time_level"] <= FINEST_TIME:
        raise Absurd("its rule over time is finer than any")
    effects, time = (Error(*row) for row in saved["errors"])
    own = {name: saved[name] for name in MAXIMUM + chosen}
    coordinates = replace(bound.problem.coordinates, unit=saved["unit"])
    return Maximum(
        coordinates,
        **own,
        history=saved["history"],
        effects_error=effects,
        time_error=time,
        modes=None,
        nuisance=_decode_nuisance(saved.get("nuisance", {}), bound, centres),
    )


def _decode_nuisance(saved: dict[str, Any], bound: Bound, centres: int) -> Nuisance | None:
    density, found = bound.problem.density, Nuisance()
    if density.jumps is not None:
        count, own = len(density.jumps.sizes), saved["jumps"]
        check_shapes(own, dict(sizes=(count,), slopes=(count, bound.problem.coordinates.size)))
        check_shapes(own, dict(own=(count,), shared=(count, np.shape(own["shared"])[-1])))
        found = found._replace(jumps=FoundJumps(**own))
    if shared := len(density.shared):
        count, size = centres + bound.cohort.size, len(density.layout.names)
        shapes = (count, shared, shared), (count, shared), (centres, shared, size + 1), (size,)
        check_shapes(saved["centres"], dict(zip(CentreMessages._fields, shapes, strict=True)))
        found = found._replace(centres=CentreMessages(**saved["centres"]))
    return None if density.is_separable else found


def check_shapes(saved: dict[str, Any], shapes: dict[str, tuple[int, ...]]) -> None:
    for name, shape in shapes.items():
        if np.shape(saved[name]) != shape:
            raise Absurd(f"{name!r} has the shape {np.shape(saved[name])} and not {shape}")
