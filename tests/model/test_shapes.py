"""Parameters that are arrays or pytrees, and discrete latent variables."""

from dataclasses import replace

import cohorts
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats
from scipy.special import logsumexp

import jmjax as jm

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
X = RNG.normal(size=(60, 3))
Y = X[:, :2] * [1, -2] + 0.5 * RNG.normal(size=(60, 2))


def regression(p, b, s):
    return norm.logpdf(s["y"], p["line"]["layer"](s["x"]), p["line"]["noise"][0]).sum()


def test_a_module_in_a_dict_is_least_squares_and_comes_back_whole(tmp_path):
    line = dict(layer=eqx.nn.Linear(3, 2, key=KEY), noise=(jm.Positive(1.0),))
    model = jm.Likelihood(regression, {"line": line}, 0)
    fit = jm.fit(model, dict(x=X, y=Y))
    exact = np.linalg.lstsq(np.c_[X, np.ones(60)], Y)[0]
    assert fit.params["line.layer.weight[1,0]"] == pytest.approx(exact[0, 1], abs=1e-3)
    assert "line.layer.bias[1]" in str(fit.summary()) and fit.params["line.noise[0]"] > 0.4
    fit.save(tmp_path / "fit.jm")
    found = jm.load(tmp_path / "fit.jm", model=model).parameter("line")
    np.testing.assert_allclose(
        np.c_[found["layer"].weight, found["layer"].bias].T, exact, atol=1e-3
    )
    assert jm.fit(model, dict(x=X, y=Y), start={"line": found}).history.index[-1] <= 1
    with pytest.raises(ValueError, match="shapes"):
        jm.fit(model, dict(x=X, y=Y), start={"line": found | {"noise": ()}})
    with pytest.raises(ValueError, match="nothing to estimate"):
        jm.fit(replace(model, parameters={"line": jnp.tanh}), dict(x=X, y=Y))


def test_a_matrix_can_be_held_penalised_and_smoothed_along_its_rows():
    def density(p, b, s):
        return -jnp.sum((s["y"] - p["w"] @ s["x"] - p["shift"]) ** 2) / 2

    own = dict(hold={"shift": np.array([0.1, -0.2])}, penalty=jm.Smooth("w", 30.0, order=1))
    model = jm.Likelihood(density, dict(w=np.zeros((2, 3)), shift=[0, 0]), 0, **own)
    steps = np.diff(np.eye(3), axis=0)
    exact = np.linalg.solve(X.T @ X + 30 * steps.T @ steps, X.T @ (Y - [0.1, -0.2]))
    np.testing.assert_allclose(jm.fit(model, dict(x=X, y=Y)).parameter("w"), exact.T, atol=1e-4)


class Net(jm.Link):
    net: eqx.nn.MLP = eqx.field(kw_only=True)

    def parameters(self):
        return {"net": self.net}

    def __call__(self, params, marker, t):
        return jax.vmap(params["net"])(marker.value(t)[:, None])


@pytest.mark.long
def test_a_penalised_network_is_a_sound_fit_that_forecasts(x64):
    link = Net(net=eqx.nn.MLP(1, "scalar", 3, 1, jnp.tanh, key=KEY))
    hazard = jm.Hazard("~ x", jm.Exponential(), link)
    model = jm.Model(jm.Marker("y ~ t"), hazard, penalty=jm.Ridge("event:net*", 0.3))
    fit = jm.fit(model, data := cohorts.data(*cohorts.tables(150, link=1.0)))
    straight = jm.fit(jm.Model(model.markers, jm.Hazard("~ x", jm.Exponential())), data)
    assert fit.converged and fit.log_likelihood > straight.log_likelihood - 2
    assert straight.df < fit.df < 0.8 * len(fit.params) and "weight[" not in str(fit.summary())
    own, other = (
        jm.predict_states(x, data, [3.0], landmark=1.0, level=None) for x in (fit, straight)
    )
    assert np.abs(own["probability"] - other["probability"]).mean() < 0.04
    value = jax.jit(jm.marginal_log_likelihood)(fit.params, jm.prepare(model, data))
    assert value == pytest.approx(fit.log_likelihood, abs=0.02)


class Level(jm.Baseline):
    def parameters(self, rate):
        return {"own": {"level": np.log(rate)}}

    def log_hazard(self, params, t):
        return params["own"]["level"] + 0 * t


class Normal(jm.Family):
    def parameters(self, spread):
        return {"own": {"sd": jm.Positive(spread)}}

    def log_density(self, params, y, predictor):
        return norm.logpdf(y, predictor, params["own"]["sd"])


@pytest.mark.long
def test_a_baseline_a_family_and_a_trajectory_take_pytrees():
    start = dict(a=0.0, line=dict(slope=np.zeros((1, 1))))
    marker = jm.NonlinearMarker(
        "y", lambda t, p: p["a"] + p["line"]["slope"][0, 0] * t, start, family=Normal()
    )
    data = cohorts.data(*cohorts.tables(60))
    own = jm.fit(jm.Model(marker, jm.Hazard("~ x", Level())), data)
    usual = jm.fit(jm.Model(jm.Marker("y ~ t"), jm.Hazard("~ x", jm.Exponential())), data)
    assert own.log_likelihood == pytest.approx(usual.log_likelihood, abs=0.01)
    assert own.params["y:line.slope[0,0]"] == pytest.approx(usual.params["y:t"], abs=1e-3)


def mixture(p, b, y, z):
    share = jnp.where(z == 1, p["share"], 1 - p["share"])
    return (
        jnp.log(share) + norm.logpdf(b[0], p["mean"][z], 0.3) + norm.logpdf(y, b[0], p["sd"]).sum()
    )


TWO_HUMPS = jm.Likelihood(
    mixture, dict(mean=[-1, 1], share=jm.Probability(), sd=jm.Positive()), 1, discrete={"z": 2}
)
HUMPED = RNG.choice([-1.5, 1.5], (80, 1), p=[0.7, 0.3]) + RNG.normal(0, 1.5, (80, 2))


def exact_logs(p):
    covariance, shares = 0.09 + p["sd"] ** 2 * np.eye(2), (1 - p["share"], p["share"])
    each = [stats.multivariate_normal([p[f"mean[{z}]"]] * 2, covariance) for z in (0, 1)]
    return np.log(shares) + np.stack([x.logpdf(HUMPED) for x in each], 1)


@pytest.mark.slow
def test_a_mixture_of_effects_is_exact(tmp_path):
    fit = jm.fit(TWO_HUMPS, HUMPED)
    logs = exact_logs(fit.params)
    assert fit.converged and fit.log_likelihood == pytest.approx(logsumexp(logs, 1).sum(), abs=1e-4)
    for name, step in (0.1 * fit.table["se"]).items():
        for moved in (fit.params | {name: fit.params[name] + x} for x in (-step, step)):
            assert logsumexp(exact_logs(moved), 1).sum() < fit.log_likelihood
    fit.save(tmp_path / "fit.jm")
    chances = jm.load(tmp_path / "fit.jm", model=TWO_HUMPS, data=HUMPED).class_probabilities()
    np.testing.assert_allclose(chances[1], np.exp(logs[:, 1] - logsumexp(logs, 1)), atol=1e-5)
    means = fit.parameter("mean")
    gain = 0.18 / (0.18 + fit.params["sd"] ** 2)
    wanted = (1 - gain) * (chances @ means) + gain * HUMPED.mean(1)
    np.testing.assert_allclose(fit.effects.iloc[:, 0], wanted, atol=1e-3)
    with pytest.raises(ValueError, match="combinations"):
        replace(TWO_HUMPS, discrete=dict(z=20, w=20))


@pytest.mark.long
def test_discrete_variables_in_the_pure_functions_and_a_posterior(x64):
    params = {"mean[0]": -1.4, "mean[1]": 1.2, "share": 0.3, "sd": 1.4}
    problem = jm.prepare(TWO_HUMPS, HUMPED)
    found = jm.marginal_log_likelihood(params, problem, by_subject=True)
    np.testing.assert_allclose(found, logsumexp(exact_logs(params), 1), atol=1e-6)
    assert np.isfinite(problem.log_density(params, [0.0], problem.subject(0)))
    priors = {"mean[0]": jm.Normal(-1.5, 0.3), "mean[1]": jm.Normal(1.5, 0.3)}
    options = dict(priors=priors, chains=4, draws=400, integrator=jm.GaussHermite(3))
    posterior = jm.sample(KEY, TWO_HUMPS, HUMPED, **options)
    assert posterior.params["share"] == pytest.approx(0.3, abs=0.12)
