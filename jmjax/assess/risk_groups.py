"""Groups of subjects by their forecast, and the share of cases in each."""

import numpy as np

from jmjax.assess.accuracy import Flags, Horizon
from jmjax.forecast.units import Units
from jmjax.numerics.arrays import Array


def by_risk(risk: Array, copies: Array, groups: int) -> list[Array]:
    """The members of groups that are as equal in size as ties allow."""
    _, tie = np.unique(risk.round(10), return_inverse=True)
    counts = np.bincount(tie, copies)
    group = (np.floor((np.cumsum(counts) - counts / 2) * groups / copies.sum() + 1e-9))[tie]
    return [group == k for k in np.unique(group)]


def wilson(horizon: Horizon, units: Units, case: Flags, among: Flags, z: float) -> dict[str, float]:
    """The interval of as many plain subjects as would give the share the same variance."""
    seen, influence = horizon.share(case, among)
    with np.errstate(invalid="ignore", divide="ignore"):  # a wholly censored group
        if (variance := units.variance(influence)) > 1e-20 and 0 < seen < 1:
            size = float(seen * (1 - seen) / variance)
        else:
            size = units.effective_size(horizon.weights * among)
        z2 = z**2 / np.float64(size)
        reach = np.sqrt(z2 * (abs(seen * (1 - seen)) + z2 / 4))
    lower, upper = np.clip((seen + z2 / 2 + np.array([-reach, reach])) / (1 + z2), 0, 1)
    return dict(observed=seen, lower=lower, upper=upper)
