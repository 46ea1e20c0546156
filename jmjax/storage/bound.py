"""A bound model and its maximum as plain data."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from jmjax.infer.maximize import Maximum
from jmjax.infer.refine import Error
from jmjax.model import expression
from jmjax.model.baselines import Baseline, FollowUp
from jmjax.model.spec import Likelihood, Model
from jmjax.storage.specs import NAMES, OwnCode, decode, decode_terms, encode, encode_terms
from jmjax.tables.bind import Bound, Cohort, unfitted
from jmjax.tables.data import Data
from jmjax.tables.frames import label
from jmjax.tables.learn import Learnt
from jmjax.tables.schema import describe

COHORT = (
    "size",
    "measurements",
    "transitions",
    "notes",
    "follow_up",
    "only_at_visits",
    "fingerprint",
    "covariates",
)
MAXIMUM = (
    "free", "log_likelihood", "penalty", "inverse", "outer", "gradient", "degrees", "flat",
    "zeroed", "status", "distance", "steps", "time_level", "levels",
)  # fmt: skip


def encode_bound(bound: Bound) -> dict[str, Any]:
    learnt, schema = bound.learnt, bound.schema
    return {
        "model": encode(bound.model),
        "names": bound.problem.names,
        "time": schema and schema.time,
        "levels": schema and schema.levels,
        "safe": learnt.safe,
        "terms": {key: encode_terms(terms) for key, terms in learnt.terms.items()},
        "baselines": {owner: encode(baseline) for owner, baseline in learnt.baselines.items()},
        "centres": learnt.centres,
        "initial": bound.problem.initial,
        "dtype": bound.problem.dtype.name,
        "cohort": {name: getattr(bound.cohort, name) for name in COHORT},
    }


def decode_bound(saved: dict[str, Any], model: Model | Likelihood | None) -> Bound:
    if model is None:
        try:
            model = decode(saved["model"])
        except OwnCode as own:
            raise ValueError(
                f"This result uses a {own} of your own, and a file holds no code. Pass the same "
                "model again, as jm.load(path, model=...)."
            ) from None
    elif encode(model) != saved["model"]:
        raise ValueError(
            "The model given is not the one that was saved. Define it exactly as it was fitted."
        )
    assert model is not None
    cohort = Cohort(
        **{name: decode(x) if isinstance(x, list) else x for name, x in saved["cohort"].items()}
    )
    learnt = Learnt(float(saved["safe"]), centres=saved["centres"])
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
        schema = replace(describe(model, saved["time"]), levels=levels)
    problem = unfitted(model, learnt)
    if list(problem.names) != saved["names"]:
        raise ValueError(
            "The model does not have the parameters that were saved. "
            "Define it exactly as it was fitted."
        )
    problem = replace(problem, initial=saved["initial"], dtype=np.dtype(str(saved["dtype"])))
    return Bound(model, problem, schema, cohort, None, learnt)


def _own_baseline(given: Baseline, saved: dict[str, Any], cohort: Cohort) -> Baseline:
    """A user's baseline with whatever numbers it learnt from the data."""
    first, last = cohort.follow_up[0]
    like = given.bind(
        FollowUp(np.linspace(first, last, max(cohort.transitions.values()) + 2)[1:-1], first, last)
    )
    numbers, rest = eqx.partition(like, eqx.is_array_like)
    leaves, structure = jax.tree.flatten(numbers)
    values = [
        np.array(x) if eqx.is_array(old) else x
        for x, old in zip(saved["numbers"], leaves, strict=True)
    ]
    return eqx.combine(jax.tree.unflatten(structure, values), rest)


def encode_maximum(maximum: Maximum) -> dict[str, Any]:
    saved = {name: np.asarray(getattr(maximum, name)) for name in MAXIMUM}
    errors = np.array([maximum.effects_error, maximum.time_error], float)
    return saved | {"history": maximum.history[: int(maximum.steps) + 1], "errors": errors}


def decode_maximum(saved: dict[str, Any]) -> Maximum:
    effects, time = (Error(*row) for row in saved["errors"])
    own = {name: saved[name] for name in MAXIMUM}
    return Maximum(
        **own, history=saved["history"], effects_error=effects, time_error=time, modes=None
    )


def encode_data(bound: Bound) -> dict[str, Any]:
    """Only the columns that the model reads."""
    if bound.records is None:
        arrays = bound.problem.groups[0].subjects
        if not isinstance(arrays, dict) or not all(
            isinstance(x, np.ndarray) for x in arrays.values()
        ):
            raise ValueError(
                "data=True can save tables or a flat dict of arrays. Pass these to jm.load instead."
            )
        return {"arrays": arrays}
    data, schema = bound.records.data, bound.records.schema
    wanted = {
        *data._columns,
        *schema.covariates,
        schema.verified,
        *(name[5:-1] for name in schema.at_event),
    }
    for response in schema.responses.values():
        wanted |= {response.text, *expression.columns(response.tree)}

    def column(series: pd.Series) -> Any:
        if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf":
            return series.to_numpy()
        codes, found = pd.factorize(series)
        return {"codes": codes, "labels": [label(each) for each in found.tolist()]}

    frames = {"visits": data.visits, "events": data.events}
    saved: dict[str, Any] = {
        k: [[name, column(f[name])] for name in f if name in wanted] for k, f in frames.items()
    }
    return saved | {"columns": data._columns._asdict(), "censored": data._censored}


def decode_data(saved: dict[str, Any]) -> Any:
    if "arrays" in saved:
        return saved["arrays"]

    def column(value: Any) -> Any:
        return (
            np.array([*value["labels"], None], object)[value["codes"]]
            if isinstance(value, dict)
            else value
        )

    frames = (
        pd.DataFrame({name: column(x) for name, x in saved[table]})
        for table in ("visits", "events")
    )
    return Data(*frames, **saved["columns"], censored=saved["censored"])
