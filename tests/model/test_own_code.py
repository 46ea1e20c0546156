"""A result never comes from code that the user has since changed, nor from another's."""

import cohorts
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from fixtures import kinds

import jmjax as jm
from jmjax.optimise.optax_steps import characteristic_moves

DATA, LINE = cohorts.data(*cohorts.tables(60)), jm.Marker("y ~ t")
SETTING = {}  # stands for a script's globals


class Scaled(jm.Link):
    def __call__(self, params, marker, t):
        return SETTING["k"] * marker.value(t)


class Level(jm.Baseline):
    def parameters(self, rate):
        return {"level": 0.0}

    def log_hazard(self, params, t):
        return np.array([SETTING["k"]])[0] * params["level"] + 0 * t


class Noise(jm.Family):
    def log_density(self, params, y, predictor):
        return -((y - SETTING["k"] * predictor) ** 2) / 2


class Pull(jm.Term):
    def parameters(self):
        return {"pull": 0.0}

    def log_density(self, params, markers, subject):
        return -((SETTING["k"] * params["pull"] - subject.stop[0]) ** 2)


def scaled(x):
    return SETTING["k"] * x


def curve(t, own):
    return scaled(own["level"])


def density(p, b, subject):
    return -((subject.stop[0] - scaled(p["mean"])) ** 2)


FIXED = jm.Marker("y ~ t", None)
# Each model has a parameter that halves when the setting doubles.
MODELS = {
    "event:scaled(y)": jm.Model(LINE, jm.Hazard("~ 1", jm.Exponential(), Scaled())),
    "event:scaled(value(y))": jm.Model(
        LINE, jm.Hazard("~ 1", jm.Exponential(), jm.Value(transform=scaled))
    ),
    "event:level": jm.Model(None, jm.Hazard("~ 1", Level(), None)),
    "y:t": jm.Model(jm.Marker("y ~ t", None, family=Noise()), None),
    "y:level": jm.Model(jm.NonlinearMarker("y", curve, {"level": 1.0}, random=[]), None),
    "pull": jm.Model(FIXED, None, extra=Pull()),
    "mean": jm.Likelihood(density, {"mean": 0.0}, 0),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_changed_global_gives_a_new_fit_and_spoils_the_old(name):
    fits = []
    for SETTING["k"] in (1.0, 2.0):
        fits.append(jm.fit(MODELS[name], DATA))
    assert fits[0].params[name] == pytest.approx(2 * fits[1].params[name], rel=0.01)
    with pytest.raises(ValueError, match="global that it reads"):
        _ = fits[0].effects


def test_unchanged_code_is_not_compiled_again():
    SETTING["k"] = 1.0
    first, second = (
        jm.prepare(MODELS["event:scaled(y)"], DATA.subset(range(1, n))) for n in (40, 60)
    )
    assert jax.tree.structure(first.density) == jax.tree.structure(second.density)


def test_the_pure_functions_follow_a_changed_global(x64):
    def normal(u):
        return -(scaled(u[0]) ** 2) / 2

    SETTING["k"], found = 1.0, []
    problem = jm.prepare(MODELS["mean"], DATA)
    for SETTING["k"] in (1.0, 2.0):
        value = jm.marginal_log_likelihood({"mean": 1 / SETTING["k"]}, problem)
        found.append(
            [value, jm.log_integral(normal, jnp.zeros(1), jm.Laplace()) + np.log(SETTING["k"])]
        )
    np.testing.assert_allclose(*found)


def test_a_simulator_follows_a_changed_design(x64):
    SETTING["k"] = 1.0
    model = jm.Model(None, jm.Hazard("~ 1", jm.Exponential(), None))
    simulator = jm.Simulator(model, lambda key: jm.Design(None, scaled(jnp.ones(5))), time="t")
    for SETTING["k"] in (1.0, 2.0):
        stop = simulator(jax.random.key(0), {"event:Intercept": -30}).subjects.stop
        assert np.all(stop == SETTING["k"])


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jmjax.ConvergenceWarning")
def test_a_changed_prior_gives_a_new_posterior():
    def prior(x):
        return -1e4 * (x - SETTING["k"]) ** 2

    model, runs = jm.Model(None, jm.Hazard("~ x", jm.Exponential(), None)), []
    for SETTING["k"] in (1.0, 2.0):
        runs.append(
            jm.sample(jax.random.key(0), model, DATA, priors={"*:x": prior}, draws=25, chains=1)
        )
        assert runs[-1].params["event:x"] == pytest.approx(SETTING["k"], abs=0.02)
    with pytest.raises(ValueError, match="prior function"):
        runs[0].extend(25)


def test_optimisers_are_told_apart_by_what_they_do():
    def every():
        late = optax.piecewise_constant_schedule(0.1, {2000: 0.5})
        plain = [optax.adam(0.1), optax.adam(0.11), optax.adam(late), optax.sgd(0.1), optax.lbfgs()]
        noisy = [dict(), dict(batch_size=9), dict(key=jax.random.key(1)), dict(optimizer=plain[0])]
        return [
            characteristic_moves(x) for x in plain + [jm.StochasticGradient(**k) for k in noisy]
        ]

    first, again = every(), every()
    same = [[a.shape == b.shape and np.allclose(a, b, 1e-3, 0) for a in first] for b in again]
    np.testing.assert_array_equal(same, np.eye(len(first)))


@pytest.mark.long
def test_another_optimisers_checkpoint_is_refused(tmp_path):
    kinds.study(tmp_path / "study.jm", 2, optimizer=optax.adam(0.1))
    kinds.study(tmp_path / "study.jm", 2, optimizer=optax.adam(0.1))
    with pytest.raises(ValueError, match="another"):
        kinds.study(tmp_path / "study.jm", 2, optimizer=optax.adam(0.05))


class Exponential(jm.Family):
    def log_density(self, params, y, predictor):
        return jnp.where(y >= 0, -predictor - y * jnp.exp(-predictor), -jnp.inf)


class Inflated(jm.Poisson):
    def log_density(self, params, y, predictor):
        return jnp.log(0.3 * (y == 0) + 0.7 * jnp.exp(super().log_density(params, y, predictor)))


@pytest.mark.parametrize("family", [Exponential(), Inflated()])
def test_an_inherited_mean_that_is_wrong_is_refused(family):
    fit = jm.fit(jm.Model(jm.Marker("count ~ t", None, family=family), None), DATA)
    for call in (lambda: jm.predict_markers(fit, DATA, [1]), lambda: jm.residuals(fit)):
        with pytest.raises(NotImplementedError, match="must define mean"):
            call()
    with pytest.raises(NotImplementedError, match="must define sample"):
        jm.simulate(jax.random.key(0), fit, lambda key: jm.Design(jnp.zeros(1), jnp.ones(5)))


def test_an_inherited_mean_that_is_right_is_used():
    fit = jm.fit(jm.Model(jm.Marker("y ~ t", None, family=kinds.Logistic()), None), DATA)
    mean = jm.predict_markers(fit, DATA, [1], level=None)["mean"]
    np.testing.assert_allclose(mean, fit.params["y:Intercept"] + fit.params["y:t"])
