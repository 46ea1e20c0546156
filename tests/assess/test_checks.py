"""The checks of a fit pass a right model, and show up a wrong one."""

from dataclasses import replace

import cohorts
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jmjax as jm

slow = pytest.mark.long
MOVES = [("well", "ill"), ("well", "dead"), ("ill", "dead")]
MODEL = jm.Model(
    jm.Marker("y ~ t", "~ t"), dict.fromkeys(MOVES, jm.Hazard("~ 1", jm.Exponential()))
)
TRUTH = {"y:Intercept": 0, "y:t": 0.1, "y:sigma": 0.4, "y:var(Intercept)": 1, "y:var(t)": 0.06}
TRUTH |= {"y:cov(Intercept, t)": 0, "well->ill:Intercept": -1.8, "well->ill:value(y)": 1.2}
TRUTH |= {"well->dead:Intercept": -3, "well->dead:value(y)": 0.3}
TRUTH |= {"ill->dead:Intercept": -2.5, "ill->dead:value(y)": 1.2}


def design(key, **more):
    return jm.Design(jnp.arange(7.0), jax.random.uniform(key, (500,), minval=3, maxval=7), **more)


@pytest.fixture(scope="module")
def data():
    return jm.simulate(jax.random.key(0), MODEL, design, TRUTH, time="t")


def within(table):
    return table["probability"].between(table["expected_lower"], table["expected_upper"])


@slow
def test_the_expected_curve_follows_aalen_johansen_where_the_subjects_mean_does_not(data):
    table = jm.transition_check(jm.fit(MODEL, data), ferrer=True)
    later = table.query("`from` == 'ill' and time > 1")
    assert within(table).all() and later["expected"].between(later["lower"], later["upper"]).all()
    assert later["model"].between(later["lower"], later["upper"]).mean() < 0.7
    wrong = replace(
        MODEL, tie=[["well->dead:Intercept", "ill->dead:Intercept"]], hold={"*dead:value(y)": 0}
    )
    assert within(jm.transition_check(jm.fit(wrong, data))).mean() < 0.7


def test_with_constant_intensities_the_expected_curve_is_a_matrix_exponential():
    data = cohorts.data(*cohorts.wandering(200), **cohorts.SPELLS)
    hazard = jm.Hazard("~ 1", jm.Exponential(), None)
    fit = jm.fit(jm.Model(None, dict.fromkeys(cohorts.WANDERING, hazard)), data)
    states, rates = ["well", "ill", "dead"], np.zeros((3, 3))
    for source, target in cohorts.WANDERING:
        rate = np.exp(fit.params[f"{source}->{target}:Intercept"])
        rates[states.index(source)] += rate * (
            np.eye(3)[states.index(target)] - np.eye(3)[states.index(source)]
        )
    table = jm.transition_check(fit, times=[3], origin=1)
    np.testing.assert_allclose(table["expected"], expm(2 * rates)[:2].ravel(), 1e-6)
    # The model's own variance of Aalen-Johansen is near Greenwood's.
    reach = table["expected_upper"] - table["expected"]
    np.testing.assert_allclose(reach, 1.96 * table["se"], 0.25)


@slow
def test_the_predictive_checks_show_up_a_missing_slope(data):
    right = jm.predictive_check(jax.random.key(0), jm.fit(MODEL, data))
    assert right["p"].min() > 0.05 and set(right["of"]) == {"y", *map("->".join, MOVES)}
    assert right["observed"].between(right["lower"], right["upper"]).mean() > 0.95
    visits = data.visits.query("t == 0")
    assert right.query("check == 'mean'")["observed"].iloc[0] == pytest.approx(visits.y.mean())
    wrong = jm.fit(replace(MODEL, markers=jm.Marker("y ~ t")), data)
    wrong = jm.predictive_check(jax.random.key(0), wrong)
    assert wrong.query("check == 'variogram'")["p"].max() < 0.01


@slow
@pytest.mark.parametrize(
    "options",
    [
        dict(visits="first"),
        dict(design=lambda key: design(key, examined=jnp.arange(7.0), exact="dead")),
    ],
)
def test_a_predictive_check_keeps_the_way_that_the_cohort_was_observed(options):
    data = jm.simulate(
        jax.random.key(1), MODEL, params=TRUTH, time="t", **dict(design=design) | options
    )
    fit = jm.fit(MODEL, data.subset(range(1, 300)))
    assert jm.predictive_check(jax.random.key(0), fit, replicates=100)["p"].min() > 0.05
