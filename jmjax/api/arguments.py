"""Checks of the arguments that several verbs share."""

from typing import Any

import numpy as np
import pandas as pd

from jmjax.model.density import Density
from jmjax.model.spec import Model
from jmjax.numerics import ties
from jmjax.numerics.arrays import Array
from jmjax.sampling import mcmc
from jmjax.sampling.mcmc import DRAWS_PER_BLOCK
from jmjax.tables.landmark import check_landmark

NUMBERS = ("integer", "floating", "mixed-integer-float")  # as pandas calls them


def check_times(times: Any, earliest: float | None, what: str = "the landmark") -> Array:
    check_landmark(earliest)
    given = np.atleast_1d(np.asarray(times))
    numbers = given.dtype.kind in "biuf" or pd.api.types.infer_dtype(given) in NUMBERS
    if given.ndim != 1 or not len(given) or not numbers or not np.isfinite(1.0 * given.sum()):
        raise ValueError("times must be a list of finite numbers, on the data's scale.")
    times = given.astype(float)
    if earliest is not None and np.any(ties.before(given, earliest)):
        raise ValueError(
            f"times are on the data's scale, so none can be before {what}, {earliest:g}. For a "
            f"horizon h, pass {earliest:g} + h."
        )
    return times


def refuse_beyond_events(density: Density, times: Array) -> None:
    if (jumps := density.jumps) is not None and np.any(ties.before(jumps.last, np.asarray(times))):
        raise ValueError(
            f"A Cox baseline says nothing beyond the last event, at time {float(jumps.last):.6g}, "
            f"and this asks for {float(np.max(times)):.6g}. To extrapolate, fit a parametric "
            "baseline."
        )


def check_counts(**counts: Any) -> None:
    least = {"draws": 8, "warmup": DRAWS_PER_BLOCK}
    for name, count in counts.items():
        if count is not None and not (
            isinstance(count, int | np.integer) and count >= least.get(name, 1)
        ):
            raise ValueError(
                f"{name} must be a whole number, {least.get(name, 1)} or more, not {count!r}."
            )


def check_chains(draws: Any, chains: Any, warmup: Any, target_accept: float) -> mcmc.Chains:
    """The sampler's options, checked, with its lengths in blocks."""
    check_counts(draws=draws, chains=chains, warmup=warmup)
    if not 0 < target_accept < 1:
        raise ValueError(f"target_accept must be between 0 and 1, not {target_accept!r}.")
    return mcmc.Chains(
        chains,
        -(-warmup // DRAWS_PER_BLOCK),
        -(-(draws or 0) // DRAWS_PER_BLOCK),
        float(target_accept),
    )


def generative(model: Any, purpose: str) -> Model:
    """The model, if it says how its data arise."""
    if not isinstance(model, Model):
        raise TypeError(
            f"To {purpose}, jmjax needs a jm.Model: a bare log density does not say what the "
            "markers and hazards are. Write the new part as an Intensity, or as a baseline, link, "
            "family or trajectory."
        )
    if model.extra:
        raise ValueError(
            f"A model with extra= terms cannot {purpose}: they say nothing of new data."
        )
    if any(link.looks_ahead for link in model.links):
        raise ValueError(
            f"This model cannot {purpose}: its t-max adjustment looks ahead to each subject's last "
            "visit, so it is only a device for fitting. Fit it again with tmaxi=0."
        )
    return model


def check_positive(**counts: int) -> None:
    for name, count in counts.items():
        if not isinstance(count, int | np.integer) or count < 1:
            raise ValueError(f"{name} must be a positive whole number, not {count!r}.")
