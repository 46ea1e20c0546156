"""Where the libraries underneath do not do what one would assume."""

import subprocess
import sys

import arviz
import cohorts
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jmjax as jm
from jmjax.sampling.information import pareto_limit

V, E = cohorts.tables()
DATA = cohorts.data(V, E)


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_any_kind_of_key_draws_independent_paths_and_counts(impl):
    def design(key):
        return jm.Design(jnp.zeros(1), jnp.full(400, 100.0).at[0].set(1e-3))

    hazard = jm.Hazard("~ 1", jm.Exponential(), None)
    model = jm.Model(
        jm.Marker("n ~ 1", None, family="poisson"), {(k, k + 1): hazard for k in range(3)}
    )
    truth = {f"{k}->{k + 1}:Intercept": 0 for k in range(3)} | {"n:Intercept": 1}
    data = jm.simulate(jax.random.key(0, impl=impl), model, design, truth, time="t")
    stays = (data.events.stop - data.events.start)[1:].to_numpy().reshape(-1, 3)
    assert np.max(np.abs(np.corrcoef(stays.T) - np.eye(3))) < 0.2
    assert data.visits.n.mean() == pytest.approx(np.e, abs=0.3)


@pytest.mark.slow
def test_threads_keep_the_callers_device():
    check = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
import time
from jmjax.numerics.backend import in_threads
with jax.default_device(jax.devices()[1]):
    found = in_threads(lambda _: time.sleep(0.1) or jax.numpy.zeros(1).device, range(4))
assert set(found) == {jax.devices()[1]}, found
"""
    subprocess.run([sys.executable, "-c", check], check=True)


def test_an_optimiser_that_wants_the_value_gets_it_and_a_line_search_is_refused():
    model = jm.Model(jm.Marker("y ~ t"), None)
    plateau = optax.chain(optax.sgd(0.5), optax.contrib.reduce_on_plateau(patience=200))
    noisy = jm.fit(model, DATA, optimizer=jm.StochasticGradient(plateau), start={"y:t": 0.0})
    assert noisy.log_likelihood == pytest.approx(jm.fit(model, DATA).log_likelihood, abs=0.1)
    with pytest.raises(ValueError, match="line search"):
        jm.fit(model, DATA, optimizer=jm.StochasticGradient(optax.lbfgs()), start={"y:t": 0.0})


@pytest.mark.filterwarnings("ignore::jmjax.ConvergenceWarning")
@pytest.mark.slow
def test_leave_one_out_agrees_with_arviz_and_labels_the_subjects():
    events = E.assign(id=E.id.map("p{}".format), x=E.x**3)
    model = jm.Model(None, jm.Hazard("~ x", jm.Exponential(), None))
    posterior = jm.sample(jax.random.key(0), model, cohorts.data(None, events), draws=250)
    exported = posterior.to_arviz(log_likelihood=True)
    assert exported.log_likelihood["subjects"].sel(id="p1").shape == (4, 250)
    ours = posterior.loo()["pointwise"]
    theirs = arviz.loo(exported, pointwise=True, reff=posterior.table["ess"].mean() / 1000)
    assert [pareto_limit(draws) for draws in (100, 1000, 4000)] == pytest.approx([0.5, 2 / 3, 0.7])
    assert np.median(np.abs(ours["pareto_k"] - theirs.pareto_k.to_numpy())) < 0.02


def test_the_kernels_options_compile_a_product_that_wide_vectors_never_finish():
    """With JAX 0.10 and AVX-512, it took all the memory there was. Six markers have such shapes."""
    code = """
import jax, numpy as np
from jmjax.numerics.backend import Compiled
jax.config.update("jax_enable_x64", True)
print(Compiled(jax.numpy.matmul).outermost(np.ones((32, 17, 17)), np.ones((32, 17, 12))).max())
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=30)
    assert done.stdout.strip() == "17.0"
