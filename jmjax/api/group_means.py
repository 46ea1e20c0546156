"""Means over a cohort by group: the markers' trajectories, and a treatment's overall effect."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from jmjax.api.arguments import check_positive, check_times
from jmjax.api.fit_result import Fit
from jmjax.api.forecaster import bound_model
from jmjax.api.predict import forecast_labels, read_by_markers
from jmjax.api.result import Result
from jmjax.api.standardise import Standardised
from jmjax.forecast.grid import Splits
from jmjax.forecast.of_markers import WeightedMarkers
from jmjax.forecast.of_states import StateChances
from jmjax.forecast.population import Population
from jmjax.model.markers import moments
from jmjax.model.markers.bounded import GammaFamily, TwoPart
from jmjax.model.markers.counts import ZeroInflatedPoisson
from jmjax.model.markers.families import Poisson
from jmjax.model.markers.growth import tails_of
from jmjax.model.options import choose
from jmjax.numerics.arrays import Key, Times
from jmjax.numerics.keys import check_key
from jmjax.report.estimates import check_level, limits
from jmjax.report.progress import working
from jmjax.tables.data import Data

OVER = ("typical", "population", "survivors")
LOG_LINKED = (Poisson, ZeroInflatedPoisson, GammaFamily, TwoPart)


def read_by_hazards(fit: Result) -> set[str]:
    assert fit._bound.schema is not None
    return set(fit._bound.schema.at_any_time)


def mean_trajectories(
    fit: Result,
    times: Sequence[float] | Times,
    by: str | None = None,
    *,
    values: Sequence[Hashable] | None = None,
    over: str = "population",
    covariates: Mapping[str, Hashable] | None = None,
    data: Data | None = None,
    level: float = 0.95,
    draws: int = 400,
    key: Key | None = None,
    start: float | None = None,
    ahead: bool = False,
) -> pd.DataFrame:
    """Each marker's mean over time in each group, and the differences between groups.

    A group is the whole cohort with `by` set to one value, so groups differ in nothing else.

    Args:
        fit: from `fit`, `sample` or `load`.
        times: on the data's scale.
        by: the covariate that makes the groups. With none, there is one.
        values: its values; the others are compared with the first. The default is all its levels.
        over: "typical" sets every effect to 0. "population" averages over the effects, as if nobody
            left. "survivors" averages over those not yet in an absorbing state.
        covariates: values at which to set other covariates. The rest keep each subject's at entry.
        data: another cohort to average over.
        level: the coverage of the bands.
        draws: how many of a posterior's draws the bands use.
        key: for the random numbers behind the bands. The default is fixed.
        start: as for `overall_effect`.
        ahead: as for `overall_effect`.

    Returns:
        A frame with `marker`, `group`, `versus`, `time`, `estimate`, `se`, `lower` and `upper`.
        A row is a difference if `versus` names a group. An ordinal marker has a row for the
        probability of each `level`.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> jm.mean_trajectories(fit, [5], by="drug")[["group", "versus", "estimate"]].round(2)
               group     versus  estimate
        0  D-penicil       None      1.35
        1    placebo       None      1.49
        2    placebo  D-penicil      0.14
    """
    joint = bound_model(fit, "give mean trajectories", events=False)
    choose("over", over, OVER)
    check_level(level)
    check_positive(draws=draws)
    survivors = over == "survivors"
    if survivors and not (joint.events.graph.edges and joint.events.graph.absorbing.any()):
        raise ValueError(
            "This model has no absorbing state, so all survive. Use over='population'."
        )
    with working("Averaging"):
        for marker in joint.markers.members:
            moments.require_methods(marker.family, "give mean trajectories", "mean")
        needed = read_by_markers(joint) | (read_by_hazards(fit) if survivors else set())
        cohort = Standardised(fit, data, needed, by, values, covariates, start, ahead, survivors)
        asked = cohort.checked(times) if survivors else check_times(times, None)
        tails = None if over == "typical" else tails_of(cohort.joint, fit._vector)
        population = Population(cohort.joint, over == "typical", tails)
        markers = WeightedMarkers(asked, Splits.of(1) if survivors else None, ahead)
        found = cohort.means(population, markers, level, draws, check_key(key, default=True))
    labels = forecast_labels(joint)
    # A mean that is an exponential has its interval on the log scale.
    logged = [x.name for x in joint.markers.members if isinstance(x.family, LOG_LINKED)]
    if isinstance(fit, Fit):
        own = slice(len(cohort.groups)), slice(None), labels["marker"].isin(logged).to_numpy()
        ends = limits(found["estimate"][own], found["se"][own], level, "log")
        found["lower"][own], found["upper"][own] = ends
    if "level" in labels:  # those rows are probabilities
        own = slice(len(cohort.groups)), slice(None), labels["level"].notna().to_numpy()
        for name in ("lower", "upper"):
            found[name][own] = np.clip(found[name][own], 0, 1)
    return cohort.frame(asked, labels, found)


def overall_effect(
    fit: Result,
    by: str,
    times: Sequence[float] | Times,
    *,
    values: Sequence[Hashable] | None = None,
    covariates: Mapping[str, Hashable] | None = None,
    data: Data | None = None,
    level: float = 0.95,
    draws: int = 400,
    key: Key | None = None,
    start: float | None = None,
    ahead: bool = False,
) -> pd.DataFrame:
    """What a treatment does to the events in all: through the markers, and directly.

    Everyone is given each value of the treatment in turn. The results are averaged over the
    cohort's other covariates at entry, and over the effects' population distribution. Everyone
    starts in their own first state, and has been in it for as long as they had at entry. Under
    truncation they start at time 0, and are weighted by one over their chance of having entered.

    Args:
        fit: the result of `fit`, `sample` or `load`.
        by: the covariate that is the treatment.
        times: the times at which to report, on the data's scale.
        values: the treatment's values, of which the first is the reference. The default is all.
        covariates: values at which to set other covariates. The rest keep each subject's at entry.
        data: another cohort to average over.
        level: the coverage of the bands.
        draws: how many of a posterior's draws the bands use.
        key: for the random numbers behind the bands. The default is fixed.
        start: the time at which everyone enters. The default is the cohort's first entry, which is
            refused if those who entered later are of another kind.
        ahead: whether everyone enters when they did, with `times` counted from then.

    Returns:
        A frame with `quantity`, `state`, `group`, `versus`, `time`, `estimate`, `se`, `lower` and
        `upper`. The quantities are the "probability" of being in the state at that time, and the
        "restricted mean" time spent in it up to then. A row is a difference if `versus` names a
        group.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> effect = jm.overall_effect(fit, "drug", [10]).query("state == 'event-free'")
        >>> effect[["quantity", "group", "versus", "estimate"]].round(2)
                  quantity      group     versus  estimate
        0      probability  D-penicil       None      0.44
        1      probability    placebo       None      0.41
        2      probability    placebo  D-penicil     -0.03
        6  restricted mean  D-penicil       None      7.11
        7  restricted mean    placebo       None      6.83
        8  restricted mean    placebo  D-penicil     -0.28
    """
    states = bound_model(fit, "give an overall effect").events.graph.states
    check_level(level)
    check_positive(draws=draws)
    with working("Averaging"):
        cohort = Standardised(fit, data, read_by_hazards(fit), by, values, covariates, start, ahead)
        if np.ptp(cohort.origins):
            raise ValueError(f"{by!r} sets the time of entry, so compare it with ahead=True.")
        asked = cohort.checked(times)
        chances, key = StateChances(asked, Splits.of(1), ahead, True), check_key(key, default=True)
        found = cohort.means(Population(cohort.joint), chances, level, draws, key)
    # So far both quantities are shares, from 0 to 1.
    own = slice(len(cohort.groups))
    if isinstance(fit, Fit):
        ends = limits(found["estimate"][own], found["se"][own], level, "logit")
        found["lower"][own], found["upper"][own] = ends
    for name in ("estimate", "lower", "upper"):
        found[name][own] = np.clip(found[name][own], 0, 1)
    unit = np.repeat(
        np.stack([asked**0, np.maximum(asked - cohort.origins[0], 0)], 1), len(states), 1
    )
    rows = [(name, state) for name in ("probability", "restricted mean") for state in states]
    what = pd.DataFrame(rows, columns=["quantity", "state"])
    return cohort.frame(asked, what, {name: x * unit for name, x in found.items()})
