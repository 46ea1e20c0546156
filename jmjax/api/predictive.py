"""Predictive checks: the data beside cohorts that are simulated from the fit."""

import warnings
from functools import partial
from typing import cast

import jax
import numpy as np
import pandas as pd

from jmjax.api.arguments import check_positive
from jmjax.api.forecaster import bound_model
from jmjax.api.replicas import Replicas
from jmjax.api.result import Result
from jmjax.api.units_of import units_of
from jmjax.assess.among_replicas import compared, excess_variances, one_row_for_each_copy
from jmjax.assess.cohort_statistics import EventCurves, MarkerCurves, lacks_examinations
from jmjax.binding.records import Records
from jmjax.errors import ConvergenceWarning, DataWarning
from jmjax.model.markers import moments
from jmjax.model.subject import Subject
from jmjax.numerics.arrays import Array, Key
from jmjax.numerics.backend import in_threads
from jmjax.numerics.keys import check_key
from jmjax.report.estimates import check_level
from jmjax.report.progress import working
from jmjax.simulation.design import refuse_faults
from jmjax.tables.data import Data


def predictive_check(
    key: Key,
    fit: Result,
    data: Data | None = None,
    *,
    replicates: int = 200,
    groups: int = 10,
    level: float = 0.95,
) -> pd.DataFrame:
    """Curves of the data, beside the same curves of cohorts that are simulated from the fit.

    Each cohort has its own draw of the parameters, and new effects, markers and events. Only the
    subjects' covariates, entry, visit schedules and censoring are kept, so those who drop out do so
    as the model says. Whoever was absorbed borrows their later visits and their censoring time from
    someone who was followed for longer.

    Args:
        key: a `jax.random.key`.
        fit: from `fit`, `sample` or `load`.
        data: other subjects. The default is the fit's own.
        replicates: how many cohorts to simulate.
        groups: how many groups to make of the visits by time, and of pairs of visits by the time
            between them.
        level: the coverage of the bands.

    Returns:
        A frame with `check`, `of` (a marker or a transition), `x`, `observed`, the simulated median
        `expected`, and the band `lower` and `upper`. `p` is for a whole curve: the share of cohorts
        that lie as far from the rest as the data do. The checks are:

        - "distribution": the share of a marker's measurements that are at most `x`;
        - "mean" and "sd": of its measurements around the time `x`;
        - "variogram": half the mean squared difference between two of a subject's measurements, `x`
          apart, after taking off that mean;
        - "events": a transition's cumulative hazard at the time `x`, by Nelson-Aalen.

    Examples:
        >>> import jax
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> checks = jm.predictive_check(jax.random.key(0), fit)
        >>> list(checks["check"].unique())
        ['distribution', 'mean', 'sd', 'variogram', 'events']
    """
    key, events = check_key(key), bool(getattr(getattr(fit, "model", None), "hazards", False))
    joint = bound_model(fit, "simulate", events)
    check_positive(replicates=replicates, groups=groups)
    check_level(level)
    with working("Simulating"):
        for marker in joint.markers.members:
            moments.require_methods(marker.family, "simulate", "sample")
        bound = (fit if data is None else fit._on(data))._bound.with_data("a predictive check")
        data = cast(Records, bound.records).data
        rows, units = one_row_for_each_copy(units_of(data, fit))
        replicas = Replicas(bound, rows)
        observed = replicas.observed
        measured = [name for name, seen in observed.observed.items() if seen.any()]
        parts = [MarkerCurves(observed, name, groups, events) for name in measured]
        every: list[MarkerCurves | EventCurves] = [
            *parts,
            *([EventCurves(observed, replicas.routes)] if events else []),
        ]

        if events and lacks_examinations(observed):
            message = (
                "The events table seems to keep only the examinations on either side of a change, "
                "so cohorts cannot be examined as these subjects were. Changes that are found at "
                "visits are left out; check those with jm.prevalence_check."
            )
            if not any(part.curves for part in every):
                raise ValueError(message)
            warnings.warn(message, DataWarning, stacklevel=2)

        def describe(cohort: Subject, weights: Array = units.weights) -> list[Array]:
            return [values for part in every for values in part(cohort, weights)]

        vectors, keys = fit._parameter_draws(replicates, key), jax.random.split(key, replicates)

        def replicate(k: int) -> list[Array] | None:
            cohort = replicas(keys[k], vectors[k])
            return None if np.any(cohort.failed | cohort.capped) else describe(cohort.subjects)

        refuse_faults(replicas(key, fit._vector).fault)
        simulated = list(filter(None, in_threads(replicate, range(replicates))))
        if len(simulated) < 0.95 * replicates:
            message = (
                f"Only {len(simulated)} of {replicates} cohorts could be simulated, as some draws "
                "of the parameters are extreme. See the fit's summary."
            )
            if len(simulated) < 2:
                raise ValueError(message)
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        curves = (curve for part in every for curve in part.curves)
        values = zip(describe(observed), *simulated, strict=True)
        excess = excess_variances(key, partial(describe, observed), units)
        frames = [
            pd.DataFrame(curve._asdict() | compared(np.array(own), more, level))
            for curve, own, more in zip(curves, values, excess, strict=True)
            if len(curve.x)
        ]
    table = pd.concat(frames, ignore_index=True)
    table.attrs["time"] = data._columns.time
    return table
