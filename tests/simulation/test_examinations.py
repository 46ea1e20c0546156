"""Designs whose states are seen only at examinations."""

import examined
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jmjax as jm

RATES = dict(zip(examined.CYCLE, [0.4, 0.1, 0.3, 0.25], strict=True))
MODEL = jm.Model(None, dict.fromkeys(RATES, jm.Hazard("~ 1", jm.Exponential(), None)))
TRUTH = {f"{a}->{b}:Intercept": np.log(rate) for (a, b), rate in RATES.items()}


def design(size, **options):
    known = dict(state=0, examined=jnp.array([2.0, 1.0, jnp.nan, 3.0]), exact=["dead"])
    return lambda key: jm.Design(None, jnp.full(size, 3.5), **known | options)


@pytest.fixture(scope="module")
def drawn():
    simulator = jm.Simulator(MODEL, design(4000), time="t", max_transitions=30)
    with jax.enable_x64(True):
        return simulator, simulator(jax.random.key(0), TRUTH)


def test_the_states_found_follow_the_matrix_exponential(drawn):
    simulator, cohort = drawn
    spells, states = simulator.data(cohort).events, list(simulator.states)
    q = np.zeros((3, 3))
    for (a, b), rate in RATES.items():
        q[states.index(a), states.index(b)] = rate
    expected = expm(q - np.diag(q.sum(1)))
    assert (spells.after == spells.start).all() and set(spells.start) == {0, 1, 2, 3}
    assert set(spells.query("stop == 3.5").status) == {"censored"}
    assert not (spells.query("status == 'dead'").stop % 0.5 == 0).any()
    for state, rows in spells.query("start < 3").groupby("state"):
        found = [np.mean(rows.status == each) for each in states]
        np.testing.assert_allclose(found, expected[states.index(state)], atol=0.025)


@pytest.mark.long
def test_the_arrays_and_the_tables_give_one_fit_near_the_truth(drawn):
    simulator, cohort = drawn
    fit = jm.fit(MODEL, simulator.data(cohort))
    assert all(abs(fit.params[k] - x) < 3 * fit.table["se"][k] for k, x in TRUTH.items())
    with jax.enable_x64(True):
        found = jm.marginal_log_likelihood(fit.params, simulator.prepare(cohort))
    assert found == pytest.approx(fit.log_likelihood, abs=1e-6)


@pytest.mark.long
def test_a_study_with_weights_and_clusters_recovers_the_truth():
    options = dict(weights=1.0 + np.arange(300) % 3, cluster=np.arange(300) // 3 * 10)
    simulator = jm.Simulator(MODEL, design(300, **options), time="t")
    study = jm.study(jax.random.key(0), simulator, TRUTH, 40)
    table = study.table
    assert study.replicates["converged"].all()
    assert (table["bias"].abs() < table["empirical_sd"]).all()
    np.testing.assert_allclose(table["mean_se"], table["empirical_sd"], rtol=0.3)


def test_with_no_exact_state_follow_up_ends_at_the_last_examination():
    model = jm.Model(None, jm.Hazard("~ 1", jm.Exponential(), None))
    truth = {"event:Intercept": np.log(0.3)}
    data = jm.simulate(jax.random.key(0), model, design(3000, exact=()), truth, time="t")
    found = data.events.groupby("stop").status.mean()
    assert list(found.index) == [1, 2, 3]
    np.testing.assert_allclose(found, 1 - np.exp(-0.3), atol=0.03)


def test_a_design_that_makes_no_sense_is_refused():
    with pytest.raises(ValueError, match="go with examined"):
        jm.Simulator(MODEL, design(5, examined=None), time="t")
    with pytest.raises(ValueError, match="exact.*dead"):
        jm.Simulator(MODEL, design(5, exact="died"), time="t")
    with pytest.raises(ValueError, match="weights must not be negative"):
        jm.Simulator(MODEL, design(5, weights=-1.0), time="t")
