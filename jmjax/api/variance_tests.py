"""Whether a random effect or a frailty is needed. A variance of 0 is on its range's boundary."""

import warnings

import jax
import numpy as np

from jmjax.api.fit import fit_bound
from jmjax.api.fit_result import ChiSquare, Fit
from jmjax.api.replicas import design_of
from jmjax.api.simulate import Simulator
from jmjax.binding.bind import bind
from jmjax.errors import ConvergenceWarning, DataError
from jmjax.model.events.event_spec import loading_name, variance_name
from jmjax.model.markers import serial
from jmjax.model.parameters.layout import Kind
from jmjax.model.spec import Model
from jmjax.numerics.arrays import Key
from jmjax.numerics.precision import on_host
from jmjax.report.progress import advance, bar


def _free(fit: Fit) -> set[str]:
    source = fit._bound.problem.coordinates.source
    return {name for name, k in zip(fit.params, source, strict=True) if k >= 0}


def new_frailties(small: Fit, large: Fit) -> list[str]:
    """Those whose variance only the larger model estimates."""
    names = large.model.frailties if isinstance(large.model, Model) else []
    free = _free(large)
    return [x for x in names if variance_name(x) in free and not small.params.get(variance_name(x))]


def adds_one_effect(small: Fit, large: Fit) -> bool:
    """Whether the larger model estimates the variance of just one more random effect, or of a
    Brownian process."""

    def variances(fit: Fit) -> int:
        leaders = fit._bound.problem.coordinates.leaders
        return int(np.sum(np.array(fit._layout.kinds)[leaders] == Kind.VARIANCE))

    more = [name.rpartition(":")[2] for name in _free(large) - set(small.params)]
    if more.count(serial.VARIANCE) == 1 and serial.RANGE not in more:
        return variances(large) == variances(small)
    effects = [len(fit._bound.problem.effects) for fit in (small, large)]
    return effects[1] - effects[0] == 1 == variances(large) - variances(small)


def with_one_variance(statistic: float, df: int) -> ChiSquare:
    """An equal mixture of two chi-squares, as that variance's estimate is 0 half the time."""
    fewer = ChiSquare.of(statistic, df - 1).p if df > 1 else float(statistic <= 0)
    return ChiSquare(statistic, df, (fewer + ChiSquare.of(statistic, df).p) / 2)


def at_boundary(small: Fit, large: Fit, statistic: float, key: Key, replicates: int) -> ChiSquare:
    frailties, df = new_frailties(small, large), round(large.df - small.df)
    owners = large.model.graph.owners
    loadings = {loading_name(owner, name) for owner in owners for name in frailties} & _free(large)
    if len(frailties) == 1 and not loadings:
        return with_one_variance(statistic, df)
    if df > len(frailties) + len(loadings):
        raise ValueError(
            "This frailty's test needs a bootstrap, for which the two models must differ in "
            "nothing else. Compare the larger model with itself less the frailty."
        )
    gains = _bootstrap(small, large, key, replicates)
    return ChiSquare(statistic, df, float(1 + np.sum(2 * gains >= statistic)) / (1 + len(gains)))


def _bootstrap(small: Fit, large: Fit, key: Key, replicates: int) -> np.ndarray:
    """The frailty's gain in log-likelihood, in cohorts that are drawn with none."""
    bound = small._bound.with_data("a bootstrap")
    if bound.cohort.weight:
        raise ValueError(
            "This frailty's test needs a bootstrap, which does not take weights. Hold the "
            "loadings with hold=, or repeat each subject's rows."
        )
    with on_host():
        design, cap = design_of(bound)
    simulator, gains = Simulator(small, design, visits=design.visits, max_transitions=cap), []
    with bar(None, "Bootstrap", logged=True, total=replicates, unit=" cohorts") as shown:
        for k in range(replicates):
            with on_host():
                data = simulator.data(simulator(jax.random.fold_in(key, k)))
            try:
                pair = [bind(each.model, data, like=bound.learnt) for each in (small, large)]
            except DataError:  # such as a transition that nobody made
                continue
            null = fit_bound(pair[0], small._settings)
            # With no frailty in truth, this fit often ends on the boundary, which is a maximum too.
            other = fit_bound(pair[1].starting_at(null.params), large._settings)
            gains += [max(other.log_likelihood - null.log_likelihood, 0)] * null.converged
            advance(shown, k + 1, replicates, first=k == 0)
    if len(gains) < 0.95 * replicates:
        message = f"Only {len(gains)} of the bootstrap's {replicates} cohorts could be fitted."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return np.array(gains)
