"""Flat coordinates, problems made under a trace, and studies of a user's own likelihood."""

import cohorts
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jmjax as jm

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(0)
NORMAL = jm.Likelihood(
    lambda p, b, y: jnp.sum(norm.logpdf(y, p["mean"], p["sd"])),
    dict(mean=[0, 0], sd=jm.Positive()),
    0,
)
MODEL = jm.Model(jm.Marker("y ~ 1"), jm.Hazard("~ 1", jm.Exponential(), link=None))
TRUTH = {"y:Intercept": 1.0, "y:sigma": 0.5, "y:var(Intercept)": 1.0, "event:Intercept": -1.0}


def draw(key, params):
    return params["mean"] + params["sd"] * jax.random.normal(key, (50, 2))


def design(key):
    return jm.Design(np.arange(3.0), np.full(60, 3.0))


def test_the_log_posterior_has_its_jacobian():
    y = np.random.default_rng(0).normal([1000, -3], 0.01, (40, 2))
    priors = {"mean*": jm.Normal(0, 2000), "sd": jm.Gamma(2, 3)}
    start = {"mean[0]": 1000, "mean[1]": -3, "sd": 0.01}
    flat = jm.whiten(jm.prepare(NORMAL, y), start, priors=priors)

    def exact(u):
        vector = np.array([flat.unflatten(u)[k] for k in start])
        jacobian = jax.jacfwd(lambda u: jnp.stack([flat.unflatten(u)[k] for k in start]))(u)
        prior = stats.norm(0, 2000).logpdf(vector[:2]).sum() + stats.gamma(2, scale=1 / 3).logpdf(
            vector[2]
        )
        return (
            stats.norm(vector[:2], vector[2]).logpdf(y).sum()
            + prior
            + np.linalg.slogdet(jacobian)[1]
        )

    u = np.array([0.5, -1.0, 2.0])
    change = jax.jit(flat.log_posterior)(u) - flat.log_posterior(flat.start)
    assert change == pytest.approx(exact(u) - exact(flat.start), abs=1e-6)
    np.testing.assert_allclose(flat.flatten(flat.unflatten(u)), u, atol=1e-8)
    assert np.all(
        np.abs(np.log(np.linalg.eigvalsh(-jax.hessian(flat.log_likelihood)(flat.start)))) < 1
    )
    moved = jax.jit(lambda y: flat.on(jm.prepare(NORMAL, y)).log_likelihood(flat.start))(y[:7])
    assert moved == pytest.approx(stats.norm([1000, -3], 0.01).logpdf(y[:7]).sum())


@pytest.mark.long
def test_flat_coordinates_keep_holds_and_penalties_and_start_at_the_fit():
    model = cohorts.model(hold={"event:shape": 1.0}, penalty=jm.Ridge("event:x", 5.0))
    data = cohorts.data(*cohorts.tables(60))
    fit, flat = jm.fit(model, data), jm.whiten(jm.prepare(model, data))
    assert len(flat.start) == len(fit.params) - 1
    assert flat.unflatten(flat.start) == pytest.approx(dict(fit.params), abs=2e-3)
    assert np.abs(jax.grad(flat.log_likelihood)(flat.start)).max() < 0.02


def test_a_simulated_cohort_is_a_problem_under_jit():
    simulator = jm.Simulator(MODEL, design, time="t")

    @jax.jit
    def run(key, params):
        cohort = simulator(key, params)
        problem = simulator.prepare(cohort, TRUTH)
        return cohort, jm.marginal_log_likelihood(TRUTH, problem, integrator=jm.GaussHermite(3))

    cohort, value = run(KEY, TRUTH)
    tables = jm.prepare(MODEL, simulator.data(cohort))
    expected = jm.marginal_log_likelihood(TRUTH, tables, integrator=jm.GaussHermite(3))
    assert value == pytest.approx(float(expected), abs=1e-8)
    assert np.isnan(run(KEY, TRUTH | {"y:sigma": -1.0})[1])
    assert np.isfinite(run(KEY, TRUTH | {"y:var(Intercept)": 0.0})[1])


def test_a_study_of_a_likelihood_with_its_own_simulator(tmp_path):
    truth = dict(mean=np.array([1.0, -2.0]), sd=0.5)
    options = dict(model=NORMAL, checkpoint=tmp_path / "study.jm")
    study = jm.study(
        KEY, draw, truth, 6, derived=lambda p, _: {"variance": p["sd"] ** 2}, **options
    )
    assert study.table["truth"].tolist() == [1, -2, 0.5, 0.25]
    y = draw(jax.random.fold_in(KEY, 4), truth)
    expected = [*y.mean(0), np.sqrt(y.var(0).mean()), y.var(0).mean()]
    np.testing.assert_allclose(study.estimate.loc[4], expected, atol=1e-4)
    with pytest.raises(TypeError, match="model=jm.Likelihood"):
        jm.study(KEY, draw, truth, 6)


@pytest.mark.long
def test_a_study_fits_a_likelihood_to_a_simulators_cohorts():
    def exponential(p, b, subject):
        return (subject.status[0] >= 0) * p["rate"] - subject.integrate(
            lambda t: jnp.exp(p["rate"] + 0 * t)
        )

    simulator, model = (
        jm.Simulator(MODEL, design, time="t"),
        jm.Likelihood(exponential, {"rate": 0}, 0),
    )
    study = jm.study(KEY, simulator, TRUTH, 3, model=model, truth={"rate": -1})
    events = simulator.data(simulator(jax.random.fold_in(KEY, 2), TRUTH)).events
    exact = np.log(np.sum(events["stop"] < 3) / events["stop"].sum())
    assert study.estimate.loc[2, "rate"] == pytest.approx(exact, abs=1e-3)
