"""How much each subject moves each estimate."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jmjax.api.fit_result import Fit, warn_unless_converged
from jmjax.model.options import choose
from jmjax.model.subject import CENTRE
from jmjax.numerics.backend import HOST
from jmjax.optimise.sensitivity import as_maximised, sensitivity
from jmjax.optimise.settings import Settings
from jmjax.passes.problem import Problem
from jmjax.report import estimates
from jmjax.report.progress import working


def as_fitted(fit: Fit, purpose: str) -> tuple[Problem, Settings]:
    """The problem and the settings behind a fit that has its data."""
    if not isinstance(fit, Fit):
        raise TypeError(f"For {purpose}, pass what jm.fit returns, not {type(fit).__name__}.")
    bound = fit._bound.with_data(purpose)
    bound.problem.density.check_unchanged()
    warn_unless_converged(fit)
    settings = replace(fit._settings, time_level=int(fit._maximum.time_level), optimizer=None)
    return replace(bound.problem, dtype=np.dtype(float)), settings


def clusters_of(fit: Fit) -> pd.Series | None:
    """Each subject's cluster if the data have them, or else their centre if the model has."""
    if (records := fit._bound.records) is None:
        return None
    if not fit._bound.problem._is_clustered:
        if (name := records.schema.scope.centre) is None:
            return None
        labels = pd.Index(records.schema.coding.centres)[records.constant[CENTRE].astype(int)]
        return pd.Series(labels, fit._bound.index, name=name)
    data = records.data
    return data.events.groupby(data._columns.id)[data._columns.cluster].first()[fit._bound.index]


def unit_of(fit: Fit, by: str | None, usual: str) -> str:
    """ "subject" or "cluster". A centre is a cluster, and its subjects cannot be taken apart."""
    if not fit._bound.problem.density.shared:
        choose("by", by := usual if by is None else by, ("subject", "cluster"))
        return by
    if by not in (None, "cluster"):
        raise ValueError("A centre's subjects are not independent, so leave out by=.")
    return "cluster"


def influence(fit: Fit, *, by: str | None = None, standardize: bool = False) -> pd.DataFrame:
    """Each subject's influence on each estimate: about how much it would fall without them.

    This is the slope of the estimate in the subject's weight, or "dfbeta". It takes one pass and no
    refit. A row with a count gives the influence of one of its copies, and one with a sampling
    weight that of the whole row. Any penalty stays as it is.

    Args:
        fit: from `fit`, or from `load` with its data.
        by: "subject", which is the default, or "cluster" for the influence of each of the data's
            clusters. With centres, it is always by those.
        standardize: whether to divide by the standard errors, which gives "dfbetas".

    Returns:
        A frame with a row for each subject or cluster, and a column for each parameter.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> moves = jm.influence(fit, standardize=True)["event:age"]
        >>> int(moves.abs().idxmax()), round(float(moves.abs().max()), 1)
        (253, 0.9)
    """
    problem, settings = as_fitted(fit, "the subjects' influence")
    by = unit_of(fit, by, "subject")
    if settings.two_stages:
        raise ValueError("A fit in two stages has no one likelihood to move. Use jm.bootstrap.")
    if (clusters := clusters_of(fit)) is None and by == "cluster":
        raise ValueError("The data have no clusters. Name their column in jm.Data(cluster=).")
    with working("Measuring the influence"):
        maximum = fit._maximum
        own = sensitivity(as_maximised(problem, settings, maximum), settings, maximum, HOST)
        weights, moves = problem._weights[:, None], own.scores @ own.inverse
        moves = moves @ maximum.coordinates.linearise(maximum.free)[1].T
        moves = moves * weights if problem.sampled or by == "cluster" else moves
        moves = np.where(np.isnan(fit._se), np.nan, moves)
        moves = moves / np.where(fit._se > 0, fit._se, 1) if standardize else moves
    frame = pd.DataFrame(moves, fit._bound.index, estimates.parameter_index(problem.names))
    return frame if by == "subject" else frame.groupby(clusters).sum(min_count=1)
