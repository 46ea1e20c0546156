"""The markers' residuals, and their means over time."""

import jax
import numpy as np
import pandas as pd

from jmjax.api.arguments import check_positive
from jmjax.api.check import Z, on_data
from jmjax.api.result import Result
from jmjax.api.units_of import units_of
from jmjax.assess.fitted_values import normal_scores, residual_columns
from jmjax.model.markers import moments
from jmjax.model.options import choose
from jmjax.numerics.arrays import Key
from jmjax.numerics.backend import take
from jmjax.numerics.keys import check_key
from jmjax.passes.effect_posteriors import each_class
from jmjax.report.progress import working
from jmjax.tables.data import Data

AT_ONCE = 512  # subjects whose residuals are found together


def residuals(
    fit: Result, data: Data | None = None, *, effects: str = "draw", key: Key | None = None
) -> pd.DataFrame:
    """Compare each measurement of a marker with its fitted value.

    Args:
        fit: the result of `fit`, `sample` or `load`.
        data: other subjects. The default is the fit's own.
        effects: "draw" takes one draw of each subject's random effects given the data, and the
            quantile residuals of a true model are then independent standard normals. "mean" takes
            their mean. That is shrunk, so even under a true model the residuals are too small and
            rise with the fitted values.
        key: for that draw, and for the quantile residuals of discrete or censored measurements,
            which are drawn from the range that they could have. The default is fixed.

    Returns:
        A frame with `id`, `time`, `marker` and `observed`. `fitted`, `residual` and `standardised`
        are at the subject's own effects. `marginal_fitted`, `marginal_residual` and
        `marginal_standardised` average the effects over the population; subjects who drop out are
        not typical, so these can drift over time under a true model. `quantile` is the normal score
        of the measurement's place in its distribution, at the subject's own effects. A censored
        measurement has no other residual.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> jm.residuals(fit)[["id", "time", "observed", "fitted", "quantile"]].head(2).round(2)
           id  time  observed  fitted  quantile
        0   1  0.00      2.67    2.22      1.30
        1   1  0.53      3.06    2.40      1.89
    """
    choose("effects", effects, ("mean", "draw"))
    key = check_key(key, default=True)
    with working("Finding residuals"):
        fit, joint, objective = on_data(fit, data, "residuals")
        if not joint.markers.members:
            raise ValueError("This model has no marker. Use martingale_residuals.")
        for marker in joint.markers.members:
            moments.require_methods(marker.family, "give residuals", "mean", "variance")
        drawing = jax.random.fold_in(key, 1) if effects == "draw" else None
        groups, classes = objective.problem.groups, each_class(objective, fit._vector, drawing)
        parts = [
            pd.DataFrame(
                residual_columns(joint, marker, classes, take(group, slice(k, k + AT_ONCE)))
            )
            for group in groups
            for marker in joint.markers.members
            for k in range(0, len(group), AT_ONCE)
        ]
    frame = pd.concat(parts).sort_values(["id", "time"], kind="stable", ignore_index=True)
    frame["quantile"] = frame["standardised"]
    if "low" in frame:
        scores = normal_scores(key, frame.pop("low").to_numpy(), frame.pop("high").to_numpy())
        plain = [marker.name for marker in joint.markers.members if marker.is_plain_gaussian]
        frame["quantile"] = frame["quantile"].where(frame["marker"].isin(plain), scores)
    return frame.assign(id=fit._bound.index[frame["id"]])


def marker_check(fit: Result, data: Data | None = None, *, groups: int = 10) -> pd.DataFrame:
    """Compare each marker's observed and fitted means over time.

    Args:
        fit: the result of `fit`, `sample` or `load`.
        data: other subjects. The default is the fit's own.
        groups: how many groups of equal size to make of the visits, by their time.

    Returns:
        A frame with `marker`, the mean `time`, `visits`, `observed` with its 95% interval `lower`
        and `upper` (which allows for repeated visits of a subject), `fitted` and `marginal_fitted`.
        Under a good model, `fitted` is within the interval.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> jm.marker_check(fit, groups=3)[["time", "observed", "fitted"]].round(2)
           time  observed  fitted
        0  0.33      0.53    0.51
        1  2.23      0.65    0.66
        2  6.87      0.63    0.64
    """
    check_positive(groups=groups)
    rows, frame = [], residuals(fit, data, effects="mean")
    if (censored := frame["marker"][frame["residual"].isna()]).size:
        raise ValueError(
            f"Some measurements of {censored.iloc[0]!r} are censored, so its mean is not observed. "
            "Check its quantile residuals, from jm.residuals."
        )
    records = (fit if data is None else fit._on(data))._bound.records
    assert records is not None
    data, names = records.data, ["time", "observed", "fitted", "marginal_fitted"]
    who, units = pd.Index(data.ids).get_indexer(frame["id"]), units_of(data, fit)
    frame = frame.assign(who=who, weight=data._weights[who])
    for marker, own in frame.groupby("marker", sort=False):
        at_visits, shares = units.among(own["who"].to_numpy()), np.arange(1, groups) / groups
        cuts = np.unique(at_visits.quantiles(own["time"].to_numpy(), shares))
        for _, part in own.groupby(np.searchsorted(cuts, own["time"])):
            weights = part["weight"]
            means = weights @ part[names] / weights.sum()
            gaps = np.bincount(part["who"], part["observed"] - means["observed"], len(data.ids))
            reach = Z * np.sqrt(units.variance(gaps)) / weights.sum()
            ends = {"lower": means["observed"] - reach, "upper": means["observed"] + reach}
            rows.append({"marker": marker, "visits": len(part), **means, **ends})
    return pd.DataFrame(rows)[
        ["marker", "time", "visits", "observed", "lower", "upper", "fitted", "marginal_fitted"]
    ]
