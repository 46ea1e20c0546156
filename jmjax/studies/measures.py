"""A study's performance measures and Monte Carlo errors (Morris, White and Crowther, 2019)."""

from collections.abc import Hashable, Mapping, Sequence
from statistics import NormalDist

import numpy as np
import pandas as pd

from jmjax.errors import DataError, few
from jmjax.model.options import choose, listed
from jmjax.numerics.arrays import Array
from jmjax.report.estimates import check_level
from jmjax.tables.frames import Frame, to_pandas

NUMBERS = ("truth", "estimate", "se", "lower", "upper")
COLUMNS = ("method", "replicate", "parameter", *NUMBERS, "converged")

Measures = dict[str, tuple[float, float]]  # each one's value and its Monte Carlo error


def performance(
    frame: Frame,
    *,
    null: Mapping[str, float] | None = None,
    versus: Hashable = None,
    by: Sequence[str] | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """The measures of a simulation study, from its estimates. They may come from any software.

    Args:
        frame: as `Study.long` gives. Only `parameter` and `estimate` must be there. Rows that have
            not `converged` are left out.
        null: the value that each parameter is tested against, if that is not 0.
        versus: a method. The result then compares each other method with it, in the replicates
            where both converged.
        by: the columns that tell scenarios apart. The default is all but those of `Study.long`.
        level: the coverage of the intervals that are made from `se`, if the frame has none.

    Returns:
        A frame with a row for each scenario, method and parameter, as in `Study.table`. With
        `versus`, its measures are each method's less that one's: the `difference` in the estimates,
        `mse_difference`, `coverage_difference` and `power_difference`; and `relative_precision`,
        the percentage by which its variance is beaten.

    Examples:
        >>> import pandas as pd
        >>> import jmjax as jm
        >>> frame = pd.DataFrame(dict(parameter="b", truth=1, estimate=[0.9, 1.0, 1.4], se=0.2))
        >>> jm.performance(frame)[["bias", "bias_mcse", "coverage"]].round(2)
                   bias  bias_mcse  coverage
        parameter
        b           0.1       0.15      0.67
    """
    check_level(level)
    nulls = dict(getattr(frame, "attrs", {}).get("null", {})) | dict(null or {})
    rows, keys = tidied(frame, by, level)
    for name in null or ():
        choose("A name in null", name, rows["parameter"].unique().tolist())
    rows["rejects"] = _rejections(rows, nulls)
    if versus is not None:
        return _against(rows, keys, versus)
    found = {}
    with np.errstate(all="ignore"):
        for key, own in rows.groupby(keys, sort=False, dropna=False, observed=True):
            kept = own[own["converged"]]
            measures = _measures(*(kept[name].to_numpy() for name in (*NUMBERS, "rejects")))
            formed = kept["lower"].notna()
            lacking = kept["estimate"].isna() | ~formed & formed.any()
            counts = dict(replicates=len(kept), undefined=int(lacking.sum()))
            found[key] = {"truth": _truth(own["truth"])} | _side_by_side(measures) | counts
    return indexed(found, keys)


def tidied(
    frame: Frame, by: Sequence[str] | None = None, level: float = 0.95
) -> tuple[pd.DataFrame, list[str]]:
    """The frame with all its `NUMBERS` and `converged`; and the columns that name a row's group."""
    rows = to_pandas(frame, "study's").reset_index(drop=True)
    factors = [x for x in rows if x not in COLUMNS] if by is None else listed(by)
    if absent := [x for x in ("parameter", "estimate", *factors) if x not in rows]:
        raise DataError(f"The frame has no column {few(absent)}. Give it the form of Study.long().")
    if not len(rows):
        raise DataError("The frame has no rows.")
    try:
        numbers = rows.reindex(columns=list(NUMBERS)).astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(f"The columns {few(NUMBERS)} must be numbers: {error}.") from error
    if "lower" not in rows and "upper" not in rows:
        reach = NormalDist().inv_cdf((1 + level) / 2) * numbers["se"]
        numbers = numbers.assign(lower=numbers.estimate - reach, upper=numbers.estimate + reach)
    numbers.loc[numbers["lower"].isna() | numbers["upper"].isna(), ["lower", "upper"]] = np.nan
    converged = rows.get("converged", pd.Series(True, rows.index))
    if not converged.isin([True, False]).all():
        raise DataError("The column 'converged' must be True or False in every row.")
    keys = [*factors, *(["method"] if "method" in rows else []), "parameter"]
    if "replicate" in rows and rows.duplicated([*keys, "replicate"]).any():
        raise DataError(
            f"Some replicates have two rows for one {', '.join(map(str, keys))}. If they are from "
            "different scenarios, add the column that tells those apart."
        )
    if by is None and factors and len(rows) > 1 and not rows.duplicated(keys).any():
        if "replicate" not in rows or rows["replicate"].nunique() > 1:
            raise DataError(
                f"Taking {few(factors)} for the scenarios leaves one row in each. Name the columns "
                "that tell scenarios apart as by=."
            )
    return rows.assign(**numbers, converged=converged.astype(bool)), keys


def _rejections(rows: pd.DataFrame, nulls: Mapping[str, float]) -> pd.Series:
    """1 or 0, or `nan` where there is no test. An interval that is symmetric on the log scale can
    never hold 0, and nor can one of no width, so neither is a test of that."""
    lower, upper, value = rows["lower"], rows["upper"], rows["parameter"].map(nulls).astype(float)
    with np.errstate(all="ignore"):
        logged = (lower > 0) & np.isclose(lower * upper, rows["estimate"] ** 2, 1e-9, 0)
        logged &= ~np.isclose(lower + upper, 2 * rows["estimate"], 1e-9, 0)
    named = rows["parameter"].isin(list(nulls))
    value = value.where(named | logged, 0)
    tested = value.notna() & (lower < upper)
    return (1.0 * ((lower > value) | (upper < value))).where(tested)


def _truth(values: pd.Series) -> float:
    return float(values.iloc[0] if values.nunique() <= 1 else values.mean())


def _mean(values: Array) -> tuple[float, float]:
    values = values[~np.isnan(values)]
    return float(values.sum()) / np.float64(len(values)), _sd(values) / np.sqrt(len(values))


def _sd(values: Array) -> float:
    values = values[~np.isnan(values)]
    return np.float64(np.std(values, ddof=1) if len(values) > 1 else np.nan)


def _share(flags: Array) -> tuple[float, float]:
    share = _mean(flags)[0]
    return share, np.sqrt(share * (1 - share) / np.sum(~np.isnan(flags)))


def _holds(lower: Array, upper: Array, value: Array | float) -> Array:
    return np.where(np.isnan(lower) | np.isnan(value), np.nan, (lower <= value) & (value <= upper))


def _measures(
    truth: Array, estimate: Array, se: Array, lower: Array, upper: Array, rejects: Array
) -> Measures:
    mean, sd, count = _mean(estimate), _sd(estimate), np.sum(~np.isnan(estimate))
    mse, variance = _mean((estimate - truth) ** 2), _mean(se**2)
    rmse, model_se, of_sd = np.sqrt(mse[0]), np.sqrt(variance[0]), 1 / np.sqrt(2.0 * (count - 1))
    of_model_se = variance[1] / (2 * variance[0]) if variance[0] else 0.0  # both relative errors
    ratio = model_se / sd
    return {
        "mean": mean,
        "bias": _mean(estimate - truth),
        "empirical_sd": (sd, sd * of_sd),
        "mean_se": _mean(se),
        "rmse": (rmse, mse[1] / (2 * rmse) if rmse else 0.0),
        "coverage": _share(_holds(lower, upper, truth)),
        "power": _share(rejects),
        "mse": mse,
        "model_se": (model_se, model_se * of_model_se),
        "model_se_error": (100 * (ratio - 1), 100 * ratio * np.hypot(of_model_se, of_sd)),
        "bias_eliminated_coverage": _share(_holds(lower, upper, mean[0])),
    }


def _side_by_side(measures: Measures) -> dict[str, float]:
    values = {name: float(value) for name, (value, _) in measures.items()}
    return values | {f"{name}_mcse": float(error) for name, (_, error) in measures.items()}


def in_their_order(index: pd.MultiIndex) -> pd.MultiIndex:
    """With each level's values as they first come, so that pandas takes the index to be sorted."""
    each = (index.get_level_values(k) for k in range(index.nlevels))
    codes, levels = zip(*(pd.factorize(x, use_na_sentinel=False) for x in each), strict=True)
    return pd.MultiIndex(levels, codes, names=index.names)


def indexed(found: dict[Hashable, dict[str, float]], keys: list[str]) -> pd.DataFrame:
    index = in_their_order(pd.MultiIndex.from_tuples(list(found), names=keys))
    return pd.DataFrame(list(found.values()), index if len(keys) > 1 else index.get_level_values(0))


def _against(rows: pd.DataFrame, keys: list[str], versus: Hashable) -> pd.DataFrame:
    if "method" not in rows or "replicate" not in rows:
        raise DataError("To pair methods, the frame needs the columns 'method' and 'replicate'.")
    choose("versus", versus, rows["method"].unique().tolist())
    rows = rows[rows["converged"] & rows["estimate"].notna()]
    values = dict(
        difference=rows["estimate"],
        mse_difference=(rows["estimate"] - rows["truth"]) ** 2,
        coverage_difference=_holds(*(rows[x].to_numpy() for x in ("lower", "upper", "truth"))),
        power_difference=rows["rejects"],
    )
    rows, on = rows[[*keys, "replicate"]].assign(**values), [x for x in keys if x != "method"]
    theirs = rows[rows["method"] == versus].drop(columns="method")
    pairs = rows[rows["method"] != versus].merge(theirs, on=[*on, "replicate"], suffixes=("", "_0"))
    if not len(pairs):
        raise DataError(
            f"No other method has a parameter by the same name as {versus!r}. Give a quantity one "
            "name in all of them, as the study's rename= does."
        )
    found = {}
    with np.errstate(all="ignore"):
        for key, own in pairs.groupby(keys, sort=False, dropna=False, observed=True):
            measures = {name: _mean((own[name] - own[f"{name}_0"]).to_numpy()) for name in values}
            one, other = own["difference"].to_numpy(), own["difference_0"].to_numpy()
            ratio = (_sd(other) / _sd(one)) ** 2
            tie = (one - one.mean()) @ (other - other.mean()) / (len(one) - 1.0)
            apart = np.maximum(1 - (tie / (_sd(one) * _sd(other))) ** 2, 0) / (len(one) - 1.0)
            measures["relative_precision"] = 100 * (ratio - 1), 200 * ratio * np.sqrt(apart)
            found[key] = _side_by_side(measures) | {"replicates": len(own)}
    return indexed(found, keys)
