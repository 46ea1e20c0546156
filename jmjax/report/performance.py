"""A study's performance measures and Monte Carlo errors (Morris, White and Crowther, 2019)."""

import numpy as np
import pandas as pd


def performance(
    truth: pd.Series,
    estimate: pd.DataFrame,
    se: pd.DataFrame,
    lower: pd.DataFrame,
    upper: pd.DataFrame,
) -> pd.DataFrame:
    """Each frame has a row for each replicate that counts, and a column for each parameter."""
    count, known = estimate.count(), 1 + 0 * truth  # nan where the truth is not known
    squared = (estimate - truth) ** 2
    sd, rmse = estimate.std(), np.sqrt(squared.mean())
    measures = {
        "mean": (estimate.mean(), sd / np.sqrt(count)),
        "bias": (estimate.mean() - truth, known * sd / np.sqrt(count)),
        "empirical_sd": (sd, sd / np.sqrt(2 * (count - 1).clip(lower=0))),
        "mean_se": (se.mean(), se.std() / np.sqrt(se.count())),
        "rmse": (rmse, (squared.std() / np.sqrt(count) / (2 * rmse)).where(rmse != 0, 0)),
    }
    formed = lower.notna() & upper.notna()
    covered = known * (lower.le(truth) & upper.ge(truth)).sum() / formed.sum()
    power = (((lower > 0) | (upper < 0)) & formed).sum() / formed.sum()
    for name, share in {"coverage": covered, "power": power}.items():
        measures[name] = (share, (share * (1 - share) / formed.sum()) ** 0.5)
    values = {name: value for name, (value, _) in measures.items()}
    errors = {f"{name}_mcse": error for name, (_, error) in measures.items()}
    table = pd.DataFrame({"truth": truth, **values, **errors}).astype(float)
    return table.assign(undefined=(~formed | estimate.isna()).sum()).rename_axis("parameter")
