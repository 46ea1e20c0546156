"""A user's own likelihood, and their own parts of a built-in model."""

import cohorts
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal, norm

import jmjax as jm

V, E = cohorts.tables(100)
DATA = cohorts.data(V, E)


@pytest.mark.long
def test_the_built_in_model_written_by_hand():
    def log_density(p, b, subject):
        def level(t):
            return p["beta"][0] + b[0] + (p["beta"][1] + b[1]) * t

        def log_hazard(t):
            weibull = p["rate"] + jnp.log(p["shape"]) + (p["shape"] - 1) * jnp.log(t)
            return weibull + p["x"] * subject["x"] + p["link"] * level(t)

        marker = jnp.sum(
            subject.observed["y"]
            * norm.logpdf(subject.values["y"], level(subject.times), p["sigma"])
        )
        events = jnp.sum((subject.status >= 0) * log_hazard(subject.stop))
        prior = multivariate_normal.logpdf(b, jnp.zeros(2), p["D"])
        return marker + events - subject.integrate(lambda t: jnp.exp(log_hazard(t))) + prior

    parameters = dict(
        beta=[0, 0],
        sigma=jm.Positive(),
        D=jm.Covariance(np.eye(2)),
        rate=-1,
        shape=jm.Positive(),
        x=0,
        link=0,
    )
    own = jm.fit(jm.Likelihood(log_density, parameters, 2, responses="y", columns="x"), DATA)
    built = jm.fit(cohorts.model("~ x"), DATA)
    cohorts.same_fit(own, built, 5e-3)
    np.testing.assert_allclose(own.effects, built.effects, atol=2e-3)
    with pytest.raises(TypeError, match="bare log density"):
        jm.predict_states(own, DATA, [2], 1)


def test_a_likelihood_of_plain_arrays():
    y = np.random.default_rng(0).normal(size=(50, 1)) + np.random.default_rng(1).normal(
        size=(50, 4)
    )

    def log_density(p, b, y):
        return jnp.sum(norm.logpdf(y, p["mean"] + b[0], p["within"])) + norm.logpdf(
            b[0], 0, p["between"]
        )

    fit = jm.fit(
        jm.Likelihood(log_density, dict(mean=0, within=jm.Positive(), between=jm.Positive()), 1), y
    )
    within = y.var(1, ddof=1).mean()
    assert list(fit.params.values()) == pytest.approx(
        [y.mean(), within**0.5, (y.mean(1).var() - within / 4) ** 0.5], abs=1e-5
    )


class Power(jm.Baseline):
    singular = True

    def parameters(self, rate):
        return {"Intercept": np.log(rate), "shape": jm.Positive()}

    def log_hazard(self, params, t):
        return params["Intercept"] + jnp.log(params["shape"] * t ** (params["shape"] - 1))


class Ahead(jm.Link):
    def parameters(self):
        return {"lead": 0.5}

    def __call__(self, params, marker, t):
        return marker.value(t) + params["lead"] * marker.slope(t)


class Bell(jm.Family):
    def parameters(self, spread):
        return {"sigma": jm.Positive(spread)}

    def log_density(self, params, y, predictor):
        return norm.logpdf(y, predictor, params["sigma"])


@pytest.mark.long
def test_a_baseline_a_link_with_a_parameter_and_a_family():
    own = jm.fit(
        jm.Model(jm.Marker("y ~ t", "~ t", family=Bell()), jm.Hazard("~ x", Power(), Ahead())), DATA
    )
    built = jm.fit(
        jm.Model(jm.Marker("y ~ t", "~ t"), jm.Hazard("~ x", link=["value", "slope"])), DATA
    )
    assert own.converged and own.log_likelihood == pytest.approx(built.log_likelihood, abs=0.01)
    assert own.params["event:ahead(y)"] * own.params["event:lead(y)"] == pytest.approx(
        built.params["event:slope(y)"], abs=0.01
    )
    ours, theirs = (
        jm.predict_states(fit, DATA, [3], 1, level=None).probability for fit in (own, built)
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-3)


@pytest.mark.slow
def test_an_extra_term_and_shared_individual_parameters():
    class Baseline(jm.Term):
        columns = ("x",)

        def parameters(self):
            return {"mean": 0.0, "sd": jm.Positive()}

        def log_density(self, params, markers, subject):
            return norm.logpdf(
                subject["x"], params["mean"] + 0.3 * markers["y"].effects["a"], params["sd"]
            )

    first = jm.NonlinearMarker(
        "y",
        lambda t, p: p["a"] + p["b"] * t,
        dict(a=0.0, b=0.0, c=0.0),
        random="a",
        individual=lambda p, e, _: {**p, "a": p["a"] + e["a"], "e": e["a"]},
        name="y",
    )
    second = jm.NonlinearMarker("x", lambda t, p: p["c"] + 0.3 * p["e"], individual="y")
    visits = V.assign(x=E.set_index("id").x[V.id].where(~V.id.duplicated().to_numpy()).to_numpy())
    shared = jm.fit(jm.Model([first, second], None), cohorts.data(visits, E.drop(columns="x")))
    extra = jm.fit(jm.Model(first, None, extra=Baseline(), hold={"y:c": 0}), DATA)
    assert extra.log_likelihood == pytest.approx(shared.log_likelihood, abs=1e-4)
    assert extra.params["sd"] == pytest.approx(shared.params["x:sigma"], abs=1e-4)


def test_standard_errors_survive_noise_in_the_score():
    y = np.random.default_rng(0).normal(3, 2, 400)

    def log_density(p, b, y):
        ripple = 1e-12 * jnp.sin(1e8 * (p["mean"] + y * p["sd"]))
        return norm.logpdf(y, p["mean"], p["sd"]) + ripple

    fit = jm.fit(jm.Likelihood(log_density, dict(mean=0, sd=jm.Positive()), 0), y)
    assert fit.converged
    assert fit.table["se"].tolist() == pytest.approx(y.std() / np.sqrt([400, 800]), rel=0.01)
