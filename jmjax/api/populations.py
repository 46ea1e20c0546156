"""Population-averaged incidences and marker states."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jmjax.api.arguments import check_positive, check_times, refuse_beyond_events
from jmjax.api.entrants import entrance_in, first_state, start_of
from jmjax.api.forecaster import (
    bound_model,
    check_tolerance,
    new_records,
    report_error,
    without_reports,
)
from jmjax.api.posterior import Posterior
from jmjax.api.result import Result
from jmjax.binding.assemble_events import confusion_of
from jmjax.binding.cohort import Entrance
from jmjax.errors import DataError, few
from jmjax.forecast.grid import TOLERANCE, Splits
from jmjax.forecast.of_markers import MarkerStates
from jmjax.forecast.of_states import StateChances
from jmjax.forecast.population import Profiles
from jmjax.forecast.population_means import profile_chances
from jmjax.model.joint import Joint
from jmjax.model.markers.families import Gaussian
from jmjax.model.options import choose
from jmjax.model.regressors import Regressors
from jmjax.numerics.arrays import Array, Key, Times
from jmjax.numerics.backend import take
from jmjax.numerics.keys import check_key
from jmjax.report.estimates import check_level
from jmjax.report.progress import working
from jmjax.tables.data import Data
from jmjax.tables.frames import Frame, to_pandas
from jmjax.tables.headers import respelt


def check_profile(joint: Joint, covariates: Mapping[str, Any]) -> Array:
    """Refuse what is not a number or not a factor's level. Say whether traced values are levels."""
    traced = {name for name, x in covariates.items() if isinstance(x, jax.core.Tracer)}
    for name, x in covariates.items():
        if np.ndim(x) or name not in traced and np.asarray(x).dtype.kind not in "biuf":
            raise ValueError(f"{name!r} must be one number, or a level's index, not {x!r}.")
    parts = jax.tree.leaves(joint, is_leaf=lambda x: isinstance(x, Regressors))
    known = jnp.asarray(True)
    for name, levels in (x for part in parts if isinstance(part, Regressors) for x in part.levels):
        if name in traced:
            known &= jnp.isin(covariates[name], jnp.array(levels))
        elif name in covariates and float(np.asarray(covariates[name])) not in levels:
            raise ValueError(f"{name!r} is a factor, so it must be one of {few(levels, 20)}.")
    return known


def population_states(
    fit: Result,
    covariates: Mapping[str, float | str] | Frame | None,
    times: Sequence[float] | Times,
    *,
    cuts: Sequence[float] | None = None,
    marker: str | None = None,
    given: str | None = None,
    landmark: float | None = None,
    reported: bool = False,
    state: Hashable = None,
    level: float | None = 0.95,
    draws: int = 200,
    key: Key | None = None,
    start: float | None = None,
    tolerance: float = TOLERANCE,
) -> pd.DataFrame:
    """State probabilities over time, averaged over the random effects of a population.

    With competing causes these are the population's cumulative incidences.

    Args:
        fit: from `fit`, `sample` or `load`.
        covariates: a dict of values, or a frame with a row for each population.
        times: the times at which to report.
        cuts: split those in the first state by their true marker, in left-closed intervals.
        marker: the marker that `cuts` divides, if there are several.
        given: "latent" or "observed" conditions on the interval of the marker's true or measured
            value at the start.
        landmark: with `given="observed"`, also condition on having had no event by this time, and
            on the interval of the marker measured then.
        reported: under misclassification, give the causes as they would be reported.
        state: the starting state, if there are several.
        level: the coverage of the bands. None leaves them out.
        draws: how many draws of the parameters are behind the bands.
        key: for those draws. The default is fixed.
        start: the time at which everyone is in the starting state, with the effects' population
            distribution. The default is the cohort's first entry, or the entry that one of the
            covariates gives. Under `entry="truncated"` it is 0.
        tolerance: as for `predict_states`.

    Returns:
        A frame with the covariates, `baseline` and `at_landmark` where they apply, `time`, `state`,
        `probability`, `lower` and `upper`. Within a group, the states add up to 1.
        `attrs["error"]` is as for `predict_states`.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> jm.population_states(fit, {"age": 50, "drug": "placebo"}, [5], level=None).round(2)
           age     drug  time       state  probability
        0   50  placebo   5.0  event-free         0.68
        1   50  placebo   5.0       event         0.32
    """
    joint = bound_model(fit, "describe a population")
    refuse_beyond_events(joint, asked := check_times(times, None))
    check_positive(draws=draws)
    check_level(0.95 if level is None else level)
    check_tolerance(tolerance)
    cuts = None if cuts is None else np.atleast_1d(cuts).tolist()
    index, intervals = _marker_states(joint, cuts, marker, given, landmark)
    schema = fit._bound.schema
    assert schema is not None
    if reported and (
        confusion_of(joint) is None or any(c.startswith("last(") for c in schema.at_event)
    ):
        raise ValueError(
            "reported=True needs misclassification that does not depend on last(), as a population "
            "has no visits. For that case, tabulate the causes from jm.simulate."
        )
    plain = without_reports(fit)
    if reported:  # the chances of a report may need covariates of their own
        plain = plain._with(replace(plain._bound, schema=replace(schema, verified=None)))
    rows = (
        pd.DataFrame([dict(covariates or {})])
        if isinstance(covariates, Mapping | None)
        else to_pandas(covariates, "covariates")
    )
    if isinstance(covariates, Mapping) and any(map(np.ndim, covariates.values())):
        raise ValueError("A dict gives one value for each covariate. For several, pass a frame.")
    needed = plain._bound.schema.at_any_time if plain._bound.schema else ()
    if absent := [x for x in needed if x not in rows and not respelt(x, rows.columns, needed)]:
        raise DataError(f"The covariates must include {few(sorted(absent), 20)}.")
    entrance = entrance_in(fit)
    origins = _starts(fit, entrance, rows, start)
    if landmark is not None and not landmark > origins.max():
        raise ValueError(f"landmark must be after the start, {origins.max():g}.")
    if landmark is None:
        check_times(times, float(origins.max()), "the start of follow-up (see start=)")
    times = np.maximum(
        check_times(times, landmark), origins.max() if landmark is None else landmark
    )
    events = rows.assign(**{"(id)": np.arange(len(rows)), "(start)": origins, "(status)": None})
    events["(stop)"] = np.where(times.max() > origins, times.max(), origins + 1)
    first = first_state(joint, state, entrance)
    events["(state)"] = [joint.events.graph.states[first]] * len(rows)
    names: dict[str, Any] = dict(
        id="(id)", time=schema.time, stop="(stop)", status="(status)", state="(state)"
    )
    records = new_records(plain, Data(None, events, start="(start)", censored=None, **names))
    if cuts is not None and records.unknown:
        raise ValueError(f"The marker's states need the covariates {few(records.unknown)} too.")
    edges = None if cuts is None else np.asarray(cuts, float)
    mark = None if landmark is None else np.array(float(landmark))
    quantity: StateChances | MarkerStates = StateChances(times, Splits.of(1))
    if cuts is not None or reported:
        quantity = MarkerStates(times, Splits.of(1), edges, mark, index, given, reported)
    profiles = Profiles(dict(records.constant), np.full(len(rows), first), origins, origins)
    with working("Averaging"):
        posterior, vectors = isinstance(fit, Posterior), None
        if level is not None or posterior:
            vectors = fit._parameter_draws(draws, check_key(key, default=True))
        asking = joint, quantity, fit._vector, vectors, level, posterior, tolerance
        each = [profile_chances(take(profiles, slice(k, k + 1)), *asking) for k in range(len(rows))]
    error = report_error(max(error for _, error in each), tolerance)
    found = jax.tree.map(lambda *x: np.stack(x), *(columns for columns, _ in each))
    states = list(joint.events.graph.states)
    states[:1] = intervals or states[:1]
    axes: dict[str, Any] = {"row": range(len(rows))} | ({"baseline": intervals} if given else {})
    axes |= ({} if landmark is None else {"at_landmark": intervals}) | {
        "time": asked,
        "state": states,
    }
    frame = pd.DataFrame(itertools.product(*axes.values()), columns=list(axes))
    shown = ["probability", "lower", "upper"] if level else ["probability"]
    frame = frame.assign(**{name: found[name].ravel() for name in shown})
    if (empty := frame[shown].isna().any(axis=1)).any():
        raise ValueError(
            "Hardly anyone in the population is in "
            f"{few(frame.get('baseline', frame['state'])[empty])}, so "
            "there is nothing to average. Merge that interval with its neighbour."
        )
    frame = pd.concat([rows.iloc[frame.pop("row")].reset_index(drop=True), frame], axis=1)
    frame.attrs["error"] = error
    return frame


def _starts(
    fit: Result, entrance: Entrance | None, rows: pd.DataFrame, start: float | None
) -> Array:
    """For each row, which may have a covariate that is the time of entry."""
    names = [name for name, *_ in entrance.columns] if entrance else []
    headers = {name: name if name in rows else respelt(name, rows.columns, names) for name in names}
    known = {k: pd.to_numeric(rows[x], "coerce") for k, x in headers.items() if x is not None}
    each = (
        {name: x.iloc[k] for name, x in known.items() if x.notna().all()} for k in range(len(rows))
    )
    return np.array([start_of(fit, entrance, start, own) for own in each])


def _marker_states(
    joint: Joint, cuts: Any, marker: str | None, given: str | None, landmark: Any
) -> tuple[int, list[str]]:
    markers = joint.markers.members
    names = [each.name for each in markers]
    if cuts is None:
        if marker or given or landmark is not None:
            raise ValueError(
                "marker, given and landmark describe the marker's states, so they need cuts=. To "
                "follow a population from a later time, pass start=."
            )
        return 0, []
    if not len(cuts) or np.any(np.diff(cuts) <= 0) or not np.all(np.isfinite(cuts)):
        raise ValueError(f"cuts must be finite and increasing, not {cuts!r}.")
    if joint.events.graph.form == "multi-state":
        raise ValueError("Marker states are defined for one event or competing causes.")
    choose("marker", marker or (names[0] if len(names) == 1 else None), names)
    index = names.index(marker or names[0])
    choose("given", given or "latent", ("latent", "observed"))
    if given == "observed" and (
        type(markers[index].family) is not Gaussian
        or markers[index].others
        or markers[index].serial
    ):
        raise ValueError(
            "given='observed' needs a Gaussian marker with one sigma for all, and no serial "
            "process."
        )
    if landmark is not None and given != "observed":
        raise ValueError("landmark goes with given='observed'.")
    inner = [f"[{a:g}, {b:g})" for a, b in itertools.pairwise(cuts)]
    return index, [f"< {cuts[0]:g}", *inner, f"≥ {cuts[-1]:g}"]
