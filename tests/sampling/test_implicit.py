"""The derivatives of a fit, against closed forms and differences of refits."""

from dataclasses import replace

import cohorts
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jmjax as jm

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(12, 3)), RNG.normal(size=12)
WEIGHTS = np.r_[0, RNG.uniform(0.1, 1.2, 11)]
LINEAR = jm.Likelihood(
    lambda p, b, s: norm.logpdf(s["y"], s["x"] @ p["beta"], p["sd"]),
    dict(beta=np.zeros(3), sd=jm.Positive()),
    0,
)


@pytest.mark.slow
def test_every_input_of_a_penalised_regression_has_the_slope_of_its_closed_form():
    def fitted(y, weights, strength, sd, mean, spread):
        model = replace(LINEAR, hold={"sd": sd}, penalty=jm.Ridge("beta[0]", strength))
        problem = jm.prepare(model, dict(x=X, y=y))
        found = jm.maximize(problem, weights=weights, priors={"beta[1]": jm.Normal(mean, spread)})
        return jnp.stack([*(found.params[f"beta[{k}]"] for k in range(3)), found.log_likelihood])

    def exact(y, weights, strength, sd, mean, spread):
        precision = jnp.array([strength, spread**-2, 0])
        matrix = X.T * weights @ X / sd**2 + jnp.diag(precision)
        beta = jnp.linalg.solve(matrix, X.T * weights @ y / sd**2 + precision.at[0].set(0) * mean)
        return jnp.append(beta, weights @ norm.logpdf(y, X @ beta, sd))

    inputs = Y, WEIGHTS, 0.0, 0.8, 0.5, 0.7
    found, wanted = (jax.jit(jax.jacrev(f, range(6)))(*inputs) for f in (fitted, exact))
    np.testing.assert_allclose(np.column_stack(found), np.column_stack(wanted), atol=1e-4)


def test_what_has_no_true_derivative_has_nan():
    problem = jm.prepare(LINEAR, dict(x=X, y=Y))

    @jax.jit
    def slopes(weights):
        found, change = jax.jvp(lambda w: jm.maximize(problem, weights=w), (weights,), (Y,))
        return found, change.params["sd"], change.se["sd"]

    found, of_estimate, of_se = slopes(WEIGHTS)
    up, down = (slopes(WEIGHTS + h * Y * (WEIGHTS > 0))[0] for h in (0.01, -0.01))
    at_zero = (slopes(WEIGHTS + 0.01 * (WEIGHTS == 0))[0].params["sd"] - found.params["sd"]) / 0.01
    difference = (up.params["sd"] - down.params["sd"]) / 0.02 + Y[0] * at_zero
    assert of_estimate == pytest.approx(float(difference), rel=0.01) and np.isnan(of_se)
    for unsound in (np.eye(12)[0], -WEIGHTS):
        found, of_estimate, _ = slopes(unsound)
        assert not found.converged and np.isnan(of_estimate)


@pytest.mark.long
def test_a_second_derivative_is_nan_and_not_zero():
    problem = jm.prepare(LINEAR, dict(x=X, y=Y))
    slope = jax.grad(lambda s: jm.maximize(problem, penalty=jm.Lasso("beta", s)).params["sd"] ** 2)
    value, second = jax.jit(lambda s: jax.jvp(slope, (s,), (1.0,)))(0.1)
    assert np.isfinite(value) and np.isnan(second)


@pytest.mark.long
def test_a_joint_model_has_the_slopes_of_its_refits_and_the_errors_of_its_weights():
    visits, events = cohorts.tables(60, seed=1)
    rng = np.random.default_rng(1)
    weights, (tilt, shift) = rng.uniform(0.5, 2, 60), rng.normal(size=(2, 60))

    def model(strength=2.0, shape=1.1):
        own = dict(penalty=jm.Ridge("event:x", strength), hold={"event:shape": shape})
        return jm.Model(jm.Marker("y ~ t"), jm.Hazard("~ x + offset(u)"), **own)

    def refit(steps):
        table = events.assign(w=weights + 0.2 * steps[0] * tilt, u=steps[1] * shift)
        data = cohorts.data(visits, table, weights="w")
        return jm.fit(model(2 + 5 * steps[2], 1.1 + steps[3]), data)

    def pure(steps):
        data = cohorts.data(visits, events.assign(u=0.0))
        problem = jm.prepare(model(2 + 5 * steps[2], 1.1 + steps[3]), data)
        problem = problem.with_covariates(u=steps[1] * shift)
        found = jm.maximize(problem, weights=weights + 0.2 * steps[0] * tilt, se="sandwich")
        return jnp.stack([found.params[name] for name in problem.names]), found.se

    slopes, se = jax.jit(jax.jacrev(pure, has_aux=True))(np.zeros(4))
    table = refit(np.zeros(4)).table
    np.testing.assert_allclose([se[name] for name in table.index], table["se"], rtol=0.01)
    for k, step in enumerate(0.05 * np.eye(4)):
        difference = (refit(step).table["estimate"] - refit(-step).table["estimate"]) / 0.1
        np.testing.assert_allclose(slopes[:, k], difference, atol=0.01 * difference.abs().max())


def test_bad_weights_holds_and_covariates_are_refused():
    problem = jm.prepare(cohorts.model(), cohorts.data(*cohorts.tables(20)))
    for options, message in [
        (dict(weights=np.ones(3)), "each of the 20 subjects"),
        (dict(weights=-np.ones(20)), "0 or more"),
        (dict(hold={"y:sigma": -1}), "strictly between"),
        (dict(hold={"y:sigma": np.nan}), "strictly between"),
    ]:
        with pytest.raises(ValueError, match=message):
            jm.maximize(problem, **options)
    with pytest.raises(ValueError, match="covariate"):
        problem.with_covariates(z=0.0)
