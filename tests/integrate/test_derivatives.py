"""The pure functions' derivatives are those of their values, under every integrator."""

import cohorts
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmjax as jm

pytestmark = pytest.mark.usefixtures("x64")
slow = pytest.mark.long
EVENT = jm.Hazard("~ 1", jm.Exponential())
MODELS = {
    "linear": jm.Model(jm.Marker("y ~ t", "~ t"), EVENT),
    "binary": jm.Model(jm.Marker("flag ~ 1", family="bernoulli"), EVENT),
    "incidence": jm.Model(
        jm.Marker("y ~ t"), dict.fromkeys((1, 2), jm.Incidence("~ 1", jm.Exponential()))
    ),
}


def check(function, x, tolerance):
    """Along one direction, by a single compilation of the value and its two derivatives."""
    v = np.random.default_rng(0).normal(size=len(x)) * (np.abs(x) + 0.01)
    run = jax.jit(lambda x: jax.jvp(jax.value_and_grad(function), (x,), (v,)))
    (_, slope), (_, bend) = run(x)
    up, down = (run(x + h * v)[0] for h in (1e-5, -1e-5))
    assert slope @ v == pytest.approx(float(up[0] - down[0]) / 2e-5, rel=tolerance)
    differences = (up[1] - down[1]) / 2e-5
    np.testing.assert_allclose(bend, differences, atol=tolerance * np.abs(differences).max())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "integrator"),
    [
        ("binary", jm.GaussHermite(3)),
        ("binary", jm.Laplace()),
        pytest.param("binary", jm.ImportanceSampling(64), marks=slow),
        pytest.param("binary", None, marks=slow),
        pytest.param("linear", jm.GaussHermite(3), marks=slow),
        pytest.param("linear", None, marks=slow),
        pytest.param("incidence", jm.GaussHermite(3), marks=slow),
    ],
)
def test_the_marginal_log_likelihood(kind, integrator):
    data = cohorts.data(*cohorts.tables(12, causes=1 + (kind == "incidence")))
    problem = jm.prepare(MODELS[kind], data)
    start = problem.start | {name: 0.4 for name in problem.names if "value" in name}

    def function(x):
        params = dict(zip(problem.names, x, strict=True))
        return jm.marginal_log_likelihood(params, problem, integrator=integrator, time_level=0)

    check(function, np.array([start[name] for name in problem.names]), 1e-6)


@pytest.mark.parametrize(
    "integrator",
    [jm.GaussHermite(3), *(pytest.param(x, marks=slow) for x in (jm.ImportanceSampling(64), None))],
)
def test_any_integral(integrator):
    def function(x):
        def skewed(z):
            return x[0] * z[0] - x[1] * jnp.exp(z[0] + z[1]) - z @ z / 2

        return jm.log_integral(skewed, jnp.zeros(2), integrator)

    check(function, np.array([1.5, 2.0]), 1e-6)


@slow
def test_a_singular_covariance_is_possible_and_an_indefinite_one_is_not():
    data = cohorts.data(*cohorts.tables(20))
    two, one = (jm.prepare(jm.Model(jm.Marker("y ~ t", x), EVENT), data) for x in ("~ t", "~ 1"))
    params = one.start | {"event:value(y)": 0.5, "y:var(Intercept)": 1.0}

    def at(covariance, variance):
        own = {"y:cov(Intercept, t)": covariance, "y:var(t)": variance}
        return float(jm.marginal_log_likelihood(params | own, two))

    assert at(0.0, 0.0) == pytest.approx(float(jm.marginal_log_likelihood(params, one)), abs=2e-3)
    assert at(0.2, 0.04) == pytest.approx(at(0.2, 0.04 + 1e-9), abs=1e-3)
    assert np.isnan([at(0.2, 0.039), at(0.0, -0.1), at(0.1, 0.0)]).all()
    wrong = params | {"y:var(Intercept)": -1.0}
    assert np.isnan(one.log_density(wrong, np.zeros(1), one.subject(0)))
    assert np.isnan(jm.marginal_states(wrong, one, [1.0], points=512)).all()
