"""Single precision, large counts, unusual holds and forked workers."""

import subprocess
import sys
from dataclasses import replace

import cohorts
import jax
import jax.numpy as jnp
import model_kinds
import numpy as np
import pytest
from scipy import special, stats

import jmjax as jm

COUNTS = np.array([0, 1, 7, 8, 300, 25_000, 2_000_000.0])
FAMILIES = {
    "poisson": (jm.Poisson(), {}, lambda eta: stats.poisson(np.exp(eta))),
    "negative-binomial": (
        jm.NegativeBinomial(),
        {"size": 20.0},
        lambda eta: stats.nbinom(20, 20 / (20 + np.exp(eta))),
    ),
    "binomial": (jm.Binomial(3_000_000), {}, lambda eta: stats.binom(3e6, special.expit(eta))),
}


def near(name):
    mean = COUNTS + 1 + np.sqrt(COUNTS)
    eta = special.logit(mean / 3e6) if name == "binomial" else np.log(mean)
    return eta.astype(np.float32)


@pytest.mark.parametrize("name", FAMILIES)
def test_large_counts_keep_their_digits_in_single_precision(name):
    (family, params, right), eta = FAMILIES[name], near(name)

    def terms(eta):
        return family.log_density(jax.tree.map(jnp.float32, params), jnp.float32(COUNTS), eta)

    np.testing.assert_allclose(terms(eta), right(eta.astype(float)).logpmf(COUNTS), atol=3e-3)
    assert np.all(np.isfinite(jax.grad(lambda eta: terms(eta).sum())(eta)))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "negative-binomial"])
def test_a_fit_of_large_counts_in_single_precision(family):
    visits, events = cohorts.tables(60)
    noise = np.exp(0.2 * visits.w) if family != "poisson" else np.exp(0.1 * (visits.id % 7))
    data = cohorts.data(visits.assign(n=np.random.default_rng(0).poisson(25_000 * noise)), events)
    model = jm.Model(jm.Marker("n ~ t", family=family), None)
    double, single = (jm.fit(model, data, dtype=dtype) for dtype in ("float64", "float32"))
    gaps = (single.table.estimate - double.table.estimate) / double.table.se
    assert single.converged and gaps.abs().max() < 0.1
    np.testing.assert_allclose(single.table.se, double.table.se, rtol=0.05)
    assert jm.residuals(double)["quantile"].std() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_chance_of_a_smaller_count(name):
    (family, params, right), eta = FAMILIES[name], near(name).astype(float)
    np.testing.assert_allclose(family._below(params, COUNTS, eta), right(eta).cdf(COUNTS - 1), 1e-7)


def test_large_poisson_counts_are_drawn_with_their_variance(x64):
    drawn = jm.Poisson().sample(jax.random.key(0), {}, jnp.full(40_000, np.log(1e8)))
    assert drawn.var() / 1e8 == pytest.approx(1, abs=0.03) and abs(drawn.mean() - 1e8) < 200


@pytest.mark.slow
def test_a_study_in_single_precision_at_the_default_batch_size():
    def design(key):
        return jm.Design(jnp.arange(4.0), jnp.full(100, 4.0))

    model, key = jm.Model(jm.Marker("y ~ t"), jm.Hazard("~ 1", jm.Exponential())), jax.random.key(0)
    truth = {"y:Intercept": 0, "y:t": 0.3, "y:sigma": 0.5, "y:var(Intercept)": 1}
    truth |= {"event:Intercept": -2, "event:value(y)": 0.5}
    simulator = jm.Simulator(model, design, time="t", dtype="float32")
    study = jm.study(key, simulator, truth, 2)
    fit = jm.fit(model, simulator.data(simulator(jax.random.fold_in(key, 1), truth)))
    assert not study.failures
    assert np.all((study.estimate.iloc[1] - fit.table.estimate).abs() < 0.1 * fit.table.se)


@pytest.mark.parametrize(
    ("kind", "patterns"),
    [
        ("States seen only at visits", ["well->ill:Intercept"]),
        ("Latent classes", ["y:", "event:Intercept", "event:x", "event:value"]),
    ],
)
def test_holding_parameters_at_their_estimates_changes_nothing(kind, patterns):
    model, data = model_kinds.KINDS[kind][0], model_kinds.KINDS[kind][1]()
    free = jm.fit(model, data)
    hold = {name: x for name, x in free.params.items() if name.startswith(tuple(patterns))}
    held = jm.fit(replace(model, hold=hold), data)
    assert held.log_likelihood == pytest.approx(free.log_likelihood, abs=0.01)


@pytest.mark.parametrize("hold", [{"y:cov*": 0.5}, {"y:cov*": 0.3, "y:var(t)": 0.1}])
def test_the_variances_make_room_for_a_held_covariance(hold):
    fit = jm.fit(cohorts.model(hold=hold), cohorts.data(*cohorts.tables()))
    assert fit.converged and fit.params["y:cov(Intercept, t)"] == hold["y:cov*"]


FORKED = """
import multiprocessing, jax, jmjax as jm
data, model, fit = jm.datasets.pbc_example()
jax.numpy.ones(3).sum()

def job(family):
    try:
        marker = jm.Marker("hepato ~ year", family=family)
        return jm.fit(jm.Model(marker, jm.Hazard()), data).converged
    except RuntimeError as error:
        return str(error)

with multiprocessing.get_context("fork").Pool(1) as pool:
    print(*pool.map_async(job, ["gaussian", "bernoulli"]).get(60), sep="\\n")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not fork safely")
def test_a_forked_worker_does_what_needs_no_jax_and_refuses_the_rest():
    printed = subprocess.run([sys.executable, "-c", FORKED], capture_output=True, text=True).stdout
    assert printed.startswith("True\n") and "get_context('spawn')" in printed
