"""The functional layer under jit, vmap and grad."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import cohorts
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from scipy.special import gammaln

import jmjax as jm


@pytest.mark.slow
def test_the_whole_fit_maps_over_data_sets_with_a_status_each(x64):
    sets = [cohorts.tables(size, seed) for seed, size in enumerate((90, 120, 100))]
    sets[2][1]["x"] = 1.0 * (sets[2][1].status == 0) * (sets[2][1].id % 2)  # separation
    datas = [cohorts.data(*each) for each in sets]
    found = jax.jit(jax.vmap(jm.maximize))(jm.prepare(cohorts.model(), datas))
    assert found.status.tolist() == [0, 0, jm.Status.FLAT] and found.converged.tolist() == [
        True,
        True,
        False,
    ]
    assert (
        np.isnan(found.se["event:x"][2]) and "Hold them" in jm.Status(int(found.status[2])).message
    )
    for k in range(2):
        fit = jm.fit(cohorts.model(), datas[k])
        for name, row in fit.table.iterrows():
            assert found.params[name][k] == pytest.approx(row.estimate, abs=5e-3 * row.se)
            assert found.se[name][k] == pytest.approx(row.se, rel=5e-3)


@pytest.mark.slow
def test_the_marginal_log_likelihood_differentiates_twice(x64):
    data = cohorts.data(*cohorts.tables(60))
    fit, problem = jm.fit(cohorts.model(), data), jm.prepare(cohorts.model(), data)

    def at(x):
        params = dict(zip(problem.names, x, strict=True))
        return jm.marginal_log_likelihood(params, problem, integrator=jm.GaussHermite(7))

    def gradient(x):
        value, slope = jax.value_and_grad(at)(x)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jit(jax.jacfwd(gradient, has_aux=True))(
        fit.table["estimate"].to_numpy()
    )
    assert value == pytest.approx(fit.log_likelihood, abs=0.01)
    np.testing.assert_allclose(slope * fit.table["se"].to_numpy(), 0, atol=0.02)
    np.testing.assert_allclose(
        np.sqrt(np.diag(np.linalg.inv(-hessian))), fit.table["se"], rtol=0.01
    )


@pytest.mark.slow
def test_the_integrators_take_any_function(x64):
    def log_gamma(shape, integrator=None):
        return jm.log_integral(lambda u: shape * u[0] - jnp.exp(u[0]), jnp.zeros(1), integrator)

    shapes = jnp.array([2.0, 7.5])
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(log_gamma)))(shapes)
    np.testing.assert_allclose(value, gammaln(shapes), atol=1e-5)
    np.testing.assert_allclose(slope, jax.scipy.special.digamma(shapes), atol=1e-4)
    stirling = 6.5 * np.log(7.0) - 7 + np.log(2 * np.pi) / 2
    assert log_gamma(7.0, jm.Laplace()) == pytest.approx(stirling)


def test_single_precision_is_refused_unless_it_was_asked_for():
    problem = jm.prepare(cohorts.model(), cohorts.data(*cohorts.tables(40)))

    def inside(params):
        with jax.enable_x64(True):
            return jm.marginal_log_likelihood(params, problem)

    for call in (lambda: jm.maximize(problem), lambda: jax.jit(inside)(problem.start)):
        with pytest.raises(RuntimeError, match="jax_enable_x64"):
            call()


@pytest.mark.parametrize(("platform", "dtype"), [("cuda", "float64"), ("tpu", "float32")])
def test_everything_lowers_for_accelerators(platform, dtype):
    def design(key):
        return jm.Design(
            jnp.arange(4.0), jax.random.uniform(key, (30,), maxval=4), {"x": jnp.arange(30) % 2}
        )

    with jax.enable_x64(dtype == "float64"):
        problem = jm.prepare(cohorts.model("~ x"), cohorts.data(*cohorts.tables(40)), dtype=dtype)
        simulator = jm.Simulator(cohorts.model("~ x"), design, time="t", dtype=dtype)
        calls = [
            (jax.grad(jm.marginal_log_likelihood), problem.start, problem),
            (lambda p: jm.maximize(p).params, problem),
            (
                lambda key, params: simulator(key, params).subjects.stop,
                jax.random.key(0),
                problem.start,
            ),
        ]
        for function, *inputs in calls:
            text = jax.jit(function).trace(*inputs).lower(lowering_platforms=(platform,)).as_text()
            assert "lapack" not in text and ("f64" in text) == (dtype == "float64")
            products = [line for line in text.splitlines() if "dot_general" in line]
            assert dtype == "float64" or all("HIGHEST" in line for line in products)


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    check = (
        "import sys, jax, jmjax; assert not jax.config.jax_enable_x64; "
        "assert not {'matplotlib', 'arviz', 'blackjax', 'optax', 'scipy.stats'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", check], check=True)


def test_a_fit_gives_blas_its_threads_back():
    def threads():
        return {pool["filepath"]: pool["num_threads"] for pool in threadpoolctl.threadpool_info()}

    before = threads()
    model, data = cohorts.model("~ x"), cohorts.data(*cohorts.tables(120))
    with ThreadPoolExecutor(2) as pool:
        others = [pool.submit(jm.fit, model, data) for _ in range(3)]
        assert jm.fit(model, data).converged and all(each.result().converged for each in others)
    assert before.items() <= threads().items()
