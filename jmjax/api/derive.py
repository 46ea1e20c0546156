"""Any function of the parameters, with its interval."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jmjax.api.arguments import check_positive, check_times
from jmjax.api.fit_result import Fit
from jmjax.api.forecaster import require_result
from jmjax.api.result import Result
from jmjax.errors import ConvergenceWarning, few
from jmjax.model.options import choose
from jmjax.model.parameters.layout import RANGES
from jmjax.numerics.arrays import Array, Key, Numbers, ParameterVector, Times
from jmjax.numerics.keys import check_key
from jmjax.numerics.linalg import symmetric_root
from jmjax.numerics.precision import on_host
from jmjax.report.estimates import SCALES, check_level, limits

NUDGE = 1e-3  # standard errors, over which a slope is measured

OfParameters = Callable[[ParameterVector], Array]


def delta_se(fit: Fit, function: OfParameters, central: bool = True, jumps: bool = False) -> Array:
    """By differences along the estimate's own axes, which keep every tie and range. A forecast
    also reads the `jumps` of any Cox baselines."""
    maximum = fit._maximum
    root = symmetric_root(maximum.covariance(fit._settings.se)).T
    steps, errors = NUDGE * root[np.any(root != 0, 1)], fit._jump_errors if jumps else None
    centre = function(maximum.params)
    total: Any = 0.0

    def moved(sign: int) -> Array:
        vectors = maximum.coordinates.natural(maximum.free + sign * steps)
        if errors is None:
            return vectors
        alone = errors.attached(maximum.params[None], sign * NUDGE * errors.axes())
        return np.vstack([errors.attached(vectors), alone])

    for up, down in zip(moved(1), moved(-1), strict=True):
        change = function(up) - (function(down) if central else centre)
        total += (change / (1 + central) / NUDGE) ** 2
    return np.sqrt(total + np.zeros(np.shape(centre)))


def from_draws(values: Array, level: float) -> dict[str, Array]:
    """Over a first axis of draws."""
    lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], 0)
    return dict(estimate=values.mean(0), se=values.std(0, ddof=1), lower=lower, upper=upper)


def derive(
    fit: Result,
    function: Callable[..., Numbers | Mapping[str, Numbers]],
    times: Sequence[float] | Times | None = None,
    *,
    scale: str = "identity",
    method: str | None = None,
    level: float = 0.95,
    draws: int = 4000,
    key: Key | None = None,
) -> pd.DataFrame:
    """Any function of the parameters, with its standard error and its interval.

    Args:
        fit: from `fit`, `sample` or `load`.
        function: `function(params)`, of a dict like `fit.params`. It gives a number, a vector or a
            dict of those. It is called with plain numbers, so it can use any library.
        times: for a curve. The function is then `function(params, t)`, and is called at each.
        scale: the delta method's interval is symmetric on this: "identity", "log" for a ratio, or
            "logit" for a probability.
        method: "delta", which is the default for a fit; or "draws", from a posterior or from a
            fit's normal approximation.
        level: the coverage of the intervals.
        draws: how many draws to use, with `method="draws"`.
        key: for those draws. The default is fixed.

    Returns:
        A frame with `quantity`, any `time`, `estimate`, `se`, `lower` and `upper`. The delta method
        adds `p`, which tests for 0 on its scale. A posterior's estimate is the mean of its draws.

    Examples:
        >>> import numpy as np
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> jm.derive(fit, lambda p: np.exp(10 * p["event:age"]), scale="log").round(2)
          quantity  estimate    se  lower  upper    p
        0    value      1.88  0.16   1.59   2.23  0.0
    """
    require_result(fit, "derive a quantity")
    method = method or ("delta" if isinstance(fit, Fit) else "draws")
    choose("method", method, ("delta", "draws") if isinstance(fit, Fit) else ("draws",))
    choose("scale", scale, SCALES)
    check_level(level)
    check_positive(draws=draws)
    grid = [None] if times is None else check_times(times, None).tolist()

    def named(vector: ParameterVector) -> dict[tuple[str, float | None], float]:
        params = dict(zip(fit.params, vector[: len(fit.params)].tolist(), strict=True))
        each = {
            t: flat_quantities(function(params) if t is None else function(params, t)) for t in grid
        }
        return {(name, t): each[t][name] for name in each[grid[0]] for t in grid}

    def at(vector: ParameterVector) -> Array:
        return np.array(list(named(vector).values()))

    with on_host():
        labels, estimate = zip(*named(fit._vector).items(), strict=True)
        frame = pd.DataFrame(labels, columns=["quantity", "time"]).assign(estimate=estimate)
        if method == "delta":
            assert isinstance(fit, Fit)
            frame = _by_delta(frame, delta_se(fit, at), scale, level)
        else:
            vectors = fit._parameter_draws(draws, check_key(key, default=True))
            found = from_draws(np.array(list(map(at, vectors))), level)
            frame = frame.assign(**found | ({"estimate": estimate} if isinstance(fit, Fit) else {}))
        # A parameter with no standard error takes it from the quantities that depend on it.
        for k in np.flatnonzero(np.isnan(fit._se)) if isinstance(fit, Fit) else ():
            moved = np.array(fit._vector)
            moved[k] += 1e-3 * (1 + abs(moved[k]))
            frame.loc[at(moved) != estimate, frame.columns[3:]] = np.nan
    if len(bad := frame["quantity"][~np.isfinite(frame["estimate"] + frame["se"])].unique()):
        message = (
            f"{few(bad)} has no interval: it is undefined at or near the estimate, or depends on a "
            "parameter that has no standard error."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return frame.drop(columns="time") if times is None else frame


def flat_quantities(found: Any) -> dict[str, float]:
    flat: dict[str, float] = {}
    for name, value in (found if isinstance(found, Mapping) else {"value": found}).items():
        if (array := np.asarray(value)).dtype.kind not in "biuf" or array.ndim > 1:
            raise TypeError(
                f"The function must give a number, a vector or a dict of those, not {value!r}."
            )
        names = [f"{name}[{k}]" for k in range(len(array))] if array.ndim else [str(name)]
        flat |= dict(zip(names, array.astype(float).ravel().tolist(), strict=True))
    return flat


def _by_delta(frame: pd.DataFrame, se: Array, scale: str, level: float) -> pd.DataFrame:
    x, (low, high) = frame["estimate"].to_numpy(), RANGES[SCALES[scale]]
    if np.any(outside := (x < low) | (x > high)):
        raise ValueError(
            f"scale={scale!r} is for quantities from {low:g} to {high:g}, which "
            f"{few(frame['quantity'][outside].unique())} is not. Use scale='identity'."
        )
    lower, upper = limits(x, se, level, scale)
    gap = {"identity": x, "log": x * np.log(x), "logit": x * (1 - x) * np.log(x / (1 - x))}[scale]
    p = [math.erfc(z / math.sqrt(2)) for z in np.abs(gap) / np.where(se > 0, se, np.nan)]
    return frame.assign(se=se, lower=lower, upper=upper, p=p)
