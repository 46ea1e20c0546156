"""One driver fits on the host and under a trace, with one copy of the pass and few loops."""

from collections import Counter
from functools import partial

import cohorts
import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from model_kinds import KINDS, NONLINEAR

import jmjax as jm

pytestmark = pytest.mark.usefixtures("x64")

DATA = cohorts.data(*cohorts.tables(100))


def same_estimates(found, fit, allowed):
    table = fit.table[fit.table["se"] > 0]
    assert found.converged and fit.converged
    for own, column in ((found.params, "estimate"), (found.se, "se")):
        gaps = (np.array([own[name] for name in table.index]) - table[column]) / table["se"]
        assert gaps.abs().max() < allowed


def equations(jaxpr):
    for each in jaxpr.eqns:
        yield each
        for inner in jaxprs_in_params(each.params):
            yield from equations(inner)


def test_a_traced_fit_keeps_within_its_budgets_as_the_cohort_grows():
    budgets = []
    for size in (100, 1600):
        problem = jm.prepare(cohorts.model(), cohorts.data(*cohorts.tables(size)))
        every = list(
            equations(jax.make_jaxpr(partial(jm.maximize, block_size=2048))(problem).jaxpr)
        )
        passes = sum(each.params.get("name") == "_sweep" for each in every)
        longest = max(each.params.get("length", 0) for each in every)
        budgets.append((passes, Counter(each.primitive.name for each in every)["while"], longest))
    assert budgets[0] == budgets[1]
    assert budgets[0][0] == 1 and budgets[0][1] <= 6 and budgets[0][2] <= 2


@pytest.mark.optimised
@pytest.mark.slow
def test_wide_blocks_give_the_same_fit_and_likelihood():
    fit, problem = jm.fit(cohorts.model(), DATA), jm.prepare(cohorts.model(), DATA)
    same_estimates(jax.jit(partial(jm.maximize, block_size=2**14))(problem), fit, 0.01)
    value = jm.marginal_log_likelihood(fit.params, problem, block_size=64)
    assert value == pytest.approx(fit.log_likelihood, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Left truncation", "Cumulative incidences", NONLINEAR])
def test_a_traced_fit_is_the_hosts(kind):
    model, data = KINDS[kind][0], KINDS[kind][1]()
    same_estimates(jm.maximize(jm.prepare(model, data)), jm.fit(model, data), 0.01)


@pytest.mark.slow
def test_a_traced_fit_puts_the_largest_class_first_wherever_it_starts():
    model, data = KINDS["Latent classes"][0], KINDS["Latent classes"][1]()
    fit, problem = jm.fit(model, data), jm.prepare(model, data)
    swapped = problem.density.classes.relabelling([1, 0]) @ fit.table["estimate"].to_numpy()
    same_estimates(jm.maximize(problem, dict(zip(problem.names, swapped, strict=True))), fit, 0.01)


def test_bfgs_finds_the_maximum_that_newtons_method_does():
    newton, bfgs = (jm.fit(cohorts.model(), DATA, optimizer=x) for x in (None, "bfgs"))
    cohorts.same_fit(newton, bfgs, 1e-3)
    with pytest.raises(TypeError, match="'bfgs'"):
        jm.fit(cohorts.model(), DATA, optimizer="newton")
    with pytest.raises(ValueError, match="block_size"):
        jm.fit(cohorts.model(), DATA, block_size=0)


@pytest.mark.filterwarnings("ignore:The fit is singular")
@pytest.mark.parametrize("seed", range(6))
def test_variances_near_0_are_identified(seed):
    """Pure noise, with four effects. No model within it may have a higher likelihood."""
    rng, (visits, events) = np.random.default_rng(seed), cohorts.tables(40, seed=seed)
    noise = dict(zip("yw", rng.normal(size=(2, len(visits))), strict=True))
    data = cohorts.data(visits.assign(**noise), events)
    whole, within = (
        jm.fit(jm.Model([jm.Marker(f"{y} ~ t", random) for y in "yw"], None), data)
        for random in ("~ t", "~ 1")
    )
    assert whole.converged and whole.log_likelihood > within.log_likelihood - 1e-3
    assert np.isfinite(whole.table["se"][["y:Intercept", "y:t", "w:t", "w:sigma"]]).all()
