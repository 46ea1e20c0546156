"""Comparing fits of the same data: a table of criteria, and the likelihood-ratio test."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jmjax.api.arguments import check_positive
from jmjax.api.fit_result import ChiSquare, Fit, require_likelihoods, warn_unless_converged
from jmjax.api.forecaster import require_result
from jmjax.api.nesting import require_nested
from jmjax.api.posterior import Posterior
from jmjax.api.result import Result
from jmjax.api.units_of import units_of
from jmjax.api.variance_tests import adds_one_effect, at_boundary, new_frailties, with_one_variance
from jmjax.binding.cohort import fingerprint, moves_of
from jmjax.forecast.units import Units
from jmjax.model.markers.bounded import TwoPart
from jmjax.model.markers.curve_spec import AnyMarker
from jmjax.model.spec import Model
from jmjax.numerics.arrays import Key
from jmjax.numerics.keys import check_key
from jmjax.optimise.verdict import Status
from jmjax.passes.problem import class_count
from jmjax.sampling import information

CRITERIA = ("aic", "bic", "dic", "waic", "looic")


def _outcomes(fit: Result) -> tuple[str, bool, int]:
    """What a likelihood is of. Causes that are told apart, or verified, are more than events."""
    cohort, graph = fit._bound.cohort, fit.model.graph
    verified = "events with a verified cause" in cohort.notes
    return cohort.fingerprint, verified, len(graph.states) if isinstance(fit.model, Model) else 0


def _require_same_data(*fits: Result) -> None:
    prints, verified, states = map(set, zip(*map(_outcomes, fits), strict=True))
    bounds = [each._bound for each in fits if isinstance(each.model, Model) and each.model.hazards]
    moves = {moves_of(x.records) if x.records else x.cohort.moves for x in bounds} - {None}
    if len(prints) > 1 or len(moves) > 1 or len(verified) > 1 or len(states - {0}) > 1:
        message = (
            "These fits are of different subjects, responses or events, so their likelihoods "
            "cannot be compared. Fit them to the same rows, with each response on the same scale."
        )
        if len({len(each._bound.cohort.measurements) for each in fits}) > 1:
            message += " To ask whether a marker matters, keep it in both and leave out its link."
        raise ValueError(message)
    _require_same_measures(fits)
    _require_same_jumps(fits)


def compare(fits: Mapping[str, Result] | Sequence[Result]) -> pd.DataFrame:
    """A table of information criteria for fits, or for posteriors, of the same data.

    Args:
        fits: fits or posteriors by name, or in a list, where they are numbered from 1.

    Returns:
        A frame with a row for each `model`, in their order. Fits have `log_likelihood`,
        `parameters`, `aic` and `bic`; posteriors have `parameters` (DIC's), `dic`, `waic` and
        `looic`, and the largest `pareto_k`. Lower is better. Each criterion has its excess over the
        best, as `delta_aic`, and all but DIC the standard error of that, as `delta_aic_se`. Latent
        classes add their `entropy`. AIC and BIC allow for any sampling weights or clusters.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> slope = jm.Model(model.markers, jm.Hazard("~ drug + age", link="slope"))
        >>> jm.compare({"value": fit, "slope": jm.fit(slope, data)})[["aic", "delta_aic"]].round(1)
                  aic  delta_aic
        model
        value  3809.1        0.0
        slope  3875.9       66.7
    """
    if isinstance(fits, Result) or not len(fits):
        raise TypeError("Pass the fits as one dict or list, as in jm.compare({'a': a, 'b': b}).")
    named = dict(fits.items() if isinstance(fits, Mapping) else enumerate(fits, 1))
    results = list(named.values())
    require_likelihoods(*results)
    for each in results:
        require_result(each, "compare fits")
    if len({isinstance(each, Fit) for each in results}) > 1:
        raise ValueError("A fit's criteria are not a posterior's. Compare each kind on its own.")
    _require_same_data(*results)
    centres = {x._bound.learnt.centre for x in results if isinstance(x, Posterior)}
    if len(centres) > 1:
        raise ValueError(
            "With centres, a posterior's criteria leave out a centre at a time, and otherwise a "
            "subject. Compare posteriors that have the same centres, or compare fits."
        )
    designs = {
        (each._mean_sampling_weight is None, each._bound.cohort.clusters)
        for each in results
        if isinstance(each, Fit)
    }
    if len(designs) > 1:
        raise ValueError(
            "These fits do not allow for the same clusters or sampling weights, so their criteria "
            "differ. Fit them all with the same cluster= and se=."
        )

    rows, terms = zip(*map(_criteria, results), strict=True)
    table = pd.DataFrame(rows, pd.Index(list(named), name="model"))
    for name in (each for each in CRITERIA if each in table):
        best = int(np.argmin(table[name]))
        table[f"delta_{name}"] = table[name] - table[name].iloc[best]
        if name != "dic":
            gaps = (
                _paired_se(results[best], results, each.get(name), terms[best].get(name))
                for each in terms
            )
            table[f"delta_{name}_se"] = list(gaps)
    if any(each._classes for each in results):
        table["entropy"] = [each.entropy if each._classes else np.nan for each in results]
    return table.assign(converged=[each.converged for each in results])


def _criteria(fit: Result) -> tuple[dict[str, float], dict[str, pd.Series]]:
    """And each subject's term in those that have one, on the same scale."""
    if isinstance(fit, Fit):
        row = dict(log_likelihood=fit.log_likelihood, parameters=fit.df, aic=fit.aic, bic=fit.bic)
        if not fit._bound.problem.groups:
            return row, {}
        own = (
            -2 * fit._log_likelihoods(fit._maximum.free[None])[0] / (fit._mean_sampling_weight or 1)
        )
        return row, dict.fromkeys(("aic", "bic"), pd.Series(own, fit._bound.index))
    assert isinstance(fit, Posterior)
    dic, loo = fit.dic(), fit.loo()
    row = dict(parameters=dic["parameters"], dic=dic["dic"], waic=fit.waic()["waic"])
    row |= dict(looic=loo["looic"], pareto_k=loo["pointwise"]["pareto_k"].max())
    waic = pd.Series(information.waic_terms(fit._pointwise), loo["pointwise"].index)
    return row, {"waic": waic, "looic": -2 * loo["pointwise"]["elpd"]}


def _paired_se(
    best: Result, every: Sequence[Result], own: pd.Series | None, theirs: pd.Series | None
) -> float:
    """It is `nan` for a fit that was saved without its data."""
    if own is None or theirs is None:
        return np.nan
    records = best._bound.records
    units = units_of(records.data, best, *every) if records else Units(best._weights)
    if isinstance(best, Posterior) and best._bound.problem.density.shared:
        units = Units(np.ones(len(theirs)))
    gaps = (own.reindex(theirs.index) - theirs).to_numpy()
    return float(units.se_of_mean(gaps) * units.weights.sum())


def _require_same_jumps(fits: Sequence[Result]) -> None:
    """A Cox baseline gives an event time a probability, and is not counted among the parameters."""
    found = set()
    for fit in fits:
        jumps, model = fit._bound.problem.density.jumps, fit.model
        if jumps is None or not isinstance(model, Model):
            found.add("")
            continue
        each = np.split(jumps.clocks, np.flatnonzero(np.diff(jumps.lines)) + 1)
        found.add(fingerprint(*each))
    if len(found) > 1:
        raise ValueError(
            "A Cox baseline's likelihood cannot be compared with a parametric baseline's, or with "
            "another's that has other strata or another clock. Compare forecasts with jm.score."
        )


def _require_same_measures(fits: Sequence[Result]) -> None:
    """A probability is not a density: only one of them changes with the response's unit."""
    markers = [each.model._markers for each in fits if isinstance(each.model, Model)]
    by_response = len({frozenset(x.response for x in each) for each in markers}) == 1

    def measure(marker: AnyMarker) -> tuple[str, bool, bool]:
        family = marker._family
        return marker.response * by_response, family.is_discrete, isinstance(family, TwoPart)

    if len({tuple(sorted(map(measure, each))) for each in markers}) > 1:
        raise ValueError(
            "A measurement has a probability in one model and a density in another, as when a "
            "marker is discrete in one and continuous in the other. Their likelihoods cannot be "
            "compared; use jm.predictive_check."
        )


def likelihood_ratio_test(
    first: Fit, second: Fit, *, key: Key | None = None, replicates: int = 199
) -> ChiSquare:
    """Test whether the larger of two nested fits is needed.

    A variance of 0 is on the boundary of its range, and the p value allows for that. For one more
    random effect, or a frailty with no loading to estimate, it is from a mixture of chi-squares.
    For other frailties it is from a parametric bootstrap. If the larger fit has several more random
    effects, it is an upper bound. A Brownian process counts as one effect. For an
    Ornstein-Uhlenbeck one, whose range means nothing if it is absent, the p value is only
    approximate. Fits that are not nested are refused.

    Args:
        first: one of the fits.
        second: the other, of the same data. Either may be the larger.
        key: for the bootstrap. The default is fixed.
        replicates: how many cohorts the bootstrap draws.

    Returns:
        A named tuple of `statistic`, `df` and `p`.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> smaller = jm.fit(jm.Model(model.markers, jm.Hazard("~ age")), data)
        >>> round(jm.likelihood_ratio_test(smaller, fit).p, 2)
        0.82
    """
    check_positive(replicates=replicates)
    require_likelihoods(first, second)
    small, large = sorted((first, second), key=lambda each: each.df)
    _require_same_data(small, large)
    if class_count(small._bound.problem) != class_count(large._bound.problem):
        raise ValueError(
            "The test does not hold between different numbers of latent classes, as the smaller "
            "model leaves some of the larger's parameters undefined. Compare their BIC."
        )
    if small.model.penalty or large.model.penalty:
        raise ValueError(
            "The test does not hold under a penalty. Compare AIC, or refit without it."
        )
    cohort, robust = large._bound.cohort, "sandwich" in (small._settings.se, large._settings.se)
    if cohort.clusters or small._bound.cohort.clusters or cohort.weight and robust:
        raise ValueError(
            "The test does not hold with clusters or sampling weights. Use the larger fit's "
            "wald_test, which rests on the sandwich."
        )
    gain = large.log_likelihood - small.log_likelihood
    if small.df == large.df or gain < -0.05:
        raise ValueError(
            "These fits are not nested: the one with more parameters must fit at least as well. "
            "Compare their AIC instead."
        )
    require_nested(small, large)
    if new_frailties(small, large):
        # A frailty that is not needed has no proper maximum, and that is no fault here.
        warn_unless_converged(small, *[large] * (large.status != Status.FLAT))
        return at_boundary(small, large, max(2 * gain, 0), check_key(key, default=True), replicates)
    warn_unless_converged(small, large)
    test = with_one_variance if adds_one_effect(small, large) else ChiSquare.of
    return test(max(2 * gain, 0), round(large.df - small.df))
