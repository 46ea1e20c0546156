"""Rubin's rules, for analyses of imputed data sets."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jmjax.api.fit_result import Fit, warn_unless_converged
from jmjax.api.ratios import Per, ratios_per
from jmjax.errors import few
from jmjax.model.parameters.layout import Kind
from jmjax.numerics.arrays import Array
from jmjax.numerics.precision import on_host
from jmjax.optimise.class_labels import matching
from jmjax.report.estimates import check_level
from jmjax.storage.specs import encode, encode_terms

# Each scale's map from a quantity, the slope of that, and the map back.
SCALES: dict[Kind, tuple[Callable[..., Any], ...]] = {
    Kind.REAL: (lambda x: x, np.ones_like, lambda x: x),
    Kind.POSITIVE: (np.log, lambda x: 1 / x, np.exp),
    Kind.PROBABILITY: (
        lambda x: np.log(x / (1 - x)),
        lambda x: 1 / (x * (1 - x)),
        lambda x: 1 / (1 + np.exp(-x)),
    ),
    Kind.CORRELATION: (np.arctanh, lambda x: 1 / (1 - x**2), np.tanh),
}
VALUES = ["estimate", "se", "lower", "upper", "p"]


def pool(
    results: Sequence[Fit] | Sequence[pd.DataFrame],
    *,
    df: float | None = None,
    level: float = 0.95,
    per: Per = None,
) -> pd.DataFrame:
    """Combine the same analysis of several imputed data sets, by Rubin's rules.

    Each quantity is pooled on the scale of its interval, such as the log for a variance.

    Args:
        results: fits; or frames with `estimate` and `se`, as `derive` and its kin give.
        df: the degrees of freedom that complete data would have. The default for fits is the
            clusters, centres or subjects, less the hazards' coefficients and 1; for frames,
            infinity.
        level: the coverage of the intervals.
        per: for the hazard ratios of some fits, their steps, as in `Fit.hazard_ratios`. A standard
            deviation is the mean of the fits'.

    Returns:
        A frame with `estimate`, `se`, `lower`, `upper`, `p`, Barnard and Rubin's `df`, and `fmi`,
        the fraction of missing information. With `per`, it has `hazard_ratio` and `per` in place of
        the first two.

    Examples:
        >>> import pandas as pd
        >>> import jmjax as jm
        >>> frames = [pd.DataFrame({"estimate": [x], "se": [0.2]}) for x in (0.9, 1.0, 1.1)]
        >>> jm.pool(frames)[["estimate", "se", "df", "fmi"]].round(2)
           estimate    se    df   fmi
        0       1.0  0.23  32.0  0.29
    """
    check_level(level)
    if not isinstance(results, Sequence) or len(results) < 2:
        raise ValueError("Give a list of two or more results, one for each imputed data set.")
    if df is not None and not df > 0:
        raise ValueError(f"df must be positive, not {df!r}.")
    with on_host():
        if len(fits := [x for x in results if isinstance(x, Fit)]) == len(results):
            table = _of_fits(fits, df, level)
            return table if per is None else _as_ratios(fits, table, per)
        frames = [x for x in results if isinstance(x, pd.DataFrame)]
        whole = len(frames) == len(results) and all({"estimate", "se"} <= set(x) for x in frames)
        if not whole or per is not None:
            raise TypeError(
                "Pool fits, or frames that have estimate and se. For hazard ratios, pool the fits "
                "with per=. For forecasts, take the mean. For posteriors, join their draws."
            )
        return _of_frames(frames, np.inf if df is None else df, level)


def _of_fits(fits: list[Fit], df: float | None, level: float) -> pd.DataFrame:
    first = fits[0]
    for other in fits[1:]:
        _require_same_meaning(first, other)
    warn_unless_converged(*fits)
    if df is None:
        units = min(map(_independent_units, fits))
        df = max(units - 1 - np.isin(first._layout.roles, ("covariate", "link")).sum(), 1)
    kinds = np.array(first._layout.kinds)
    kinds = np.select(
        [kinds == Kind.VARIANCE, kinds == Kind.COVARIANCE], [Kind.POSITIVE, Kind.REAL], kinds
    )
    table = _pooled([x.table for x in fits], kinds, df, level)
    table["p"] = table["p"].where(np.isin(kinds, (Kind.REAL, Kind.CORRELATION)))
    return table.drop(table.index[first._unshown])


def _as_ratios(fits: list[Fit], table: pd.DataFrame, per: Per) -> pd.DataFrame:
    steps = pd.concat([fit.hazard_ratios(per=per)["per"] for fit in fits], axis=1).mean(axis=1)
    ratios = ratios_per(fits[0], table, "estimate", steps.to_dict())
    return ratios.join(table[["p", "df", "fmi"]])


def _independent_units(fit: Fit) -> float:
    cohort, schema = fit._bound.cohort, fit._bound.schema
    if cohort.clusters:
        return cohort.clusters
    if schema is not None and schema.scope.centre is not None:
        return len(fit.centre_effects)
    return cohort.size if fit._mean_sampling_weight else cohort.weight or cohort.size


def _require_same_meaning(first: Fit, other: Fit) -> None:
    if encode(first.model) != encode(other.model):
        raise ValueError("These are fits of different models. Fit the same one to each data set.")
    if first.knots != other.knots:
        raise ValueError(
            "The baselines' knots differ, so their coefficients do too. Give the same cuts, or "
            f"knots and boundary, to all: the first fit has {first.knots}."
        )
    if names := set(first.params) ^ set(other.params):
        raise ValueError(
            f"Only some fits have {few(sorted(names))}. Give each factor the same levels in every "
            "data set, and the same reference."
        )
    for key, terms in first._bound.learnt.terms.items():
        one, two = (encode(encode_terms(x)) for x in (terms, other._bound.learnt.terms[key]))
        if one != two:
            raise ValueError(
                f"Among {few(terms.names)}, a basis or a scale was learnt from each data set, so "
                "the coefficients differ in meaning. Fix it with knots= and Boundary.knots=, or "
                "raw=TRUE, and in place of scale(x) write I((x - a) / b)."
            )
    problem = other._bound.problem
    if problem.density.has_labels and matching(problem, other._maximum, first._vector) is not None:
        raise ValueError(
            "The latent classes are in another order in one fit. Pool what does not depend on that "
            "order, from jm.derive; or hold a value that tells the classes apart."
        )


def _of_frames(frames: list[pd.DataFrame], df: float, level: float) -> pd.DataFrame:
    labels = [each.drop(columns=VALUES, errors="ignore") for each in frames]
    if not all(each.equals(labels[0]) for each in labels):
        raise ValueError("The frames must have the same rows, with the same labels and times.")
    kinds = np.full(len(labels[0]), Kind.REAL)
    if all({"lower", "upper"} <= set(each) for each in frames):
        ends = np.array([each[["lower", "estimate", "upper"]] for each in frames], float).T
        for kind, (to, _, _) in reversed(SCALES.items()):
            below, above = np.diff(to(ends), axis=0)
            kinds[np.all(np.abs(above - below) <= 1e-9 * above, 1)] = kind
    table = _pooled(frames, kinds, df, level)
    table["p"] = table["p"].where(
        frames[0]["p"].notna() if "p" in frames[0] else kinds == Kind.REAL
    )
    table = labels[0].assign(**{name: table[name].to_numpy() for name in table})
    table.attrs = {k: x for k, x in frames[0].attrs.items() if k in ("time", "by")}
    return table


def _pooled(frames: list[pd.DataFrame], kinds: Array, df: float, level: float) -> pd.DataFrame:
    from scipy import stats

    def scaled(part: int, x: Array) -> Array:
        return np.select([kinds == kind for kind in SCALES], [f[part](x) for f in SCALES.values()])

    x, se = (np.array([each[name] for each in frames], float) for name in ("estimate", "se"))
    count, mean = len(frames), scaled(0, x).mean(0)
    between = (1 + 1 / count) * scaled(0, x).var(0, ddof=1)
    total = np.mean((se * scaled(1, x)) ** 2, 0) + between
    share = between / total
    observed = (df + 1) / (df + 3) * df * (1 - share) if np.isfinite(df) else np.inf
    degrees = 1 / (share**2 / (count - 1) + 1 / observed)
    reach = np.where(total > 0, stats.t.ppf((1 + level) / 2, degrees), 0) * np.sqrt(total)
    estimate = scaled(2, mean)
    columns = dict(estimate=estimate, se=np.sqrt(total) / scaled(1, estimate))
    columns |= dict(lower=scaled(2, mean - reach), upper=scaled(2, mean + reach))
    columns["p"] = 2 * stats.t.sf(np.abs(mean) / np.sqrt(total), degrees)
    columns |= dict(df=degrees, fmi=share + 2 * (1 - share) / (degrees + 3))
    return pd.DataFrame(columns, frames[0].index)
