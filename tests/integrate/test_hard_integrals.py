"""Integrals that two like rules would both get wrong, against closed forms and brute force."""

import cohorts
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.special import logsumexp

import jmjax as jm


@pytest.mark.slow
@pytest.mark.parametrize(
    "modes",
    [
        [(0.6, [0], 0.2), (0.3, [3], 0.1), (0.1, [-12], 0.5)],
        pytest.param([(0.9, [0, 0], 0.1), (0.1, [2, -1], 0.15)], marks=pytest.mark.long),
    ],
    ids=["three on a line", "two in a plane"],
)
def test_an_integral_finds_every_mode(x64, modes):
    def log_integral(power):
        def log_density(b):
            logs = [
                power * np.log(share) + norm.logpdf(b, jnp.array(centre, float), sd).sum()
                for share, centre, sd in modes
            ]
            return jax.nn.logsumexp(jnp.array(logs))

        return jm.log_integral(log_density, jnp.zeros(len(modes[0][1])))

    shares = np.array([mode[0] for mode in modes])
    found = jax.jit(jax.value_and_grad(log_integral))(1.0)
    np.testing.assert_allclose(found, [0, shares @ np.log(shares)], atol=1e-5)


@pytest.mark.long
def test_a_fit_with_two_modes_for_each_subject_has_their_likelihood_and_their_means():
    """The data give the size of each subject's level, and cannot give its sign."""
    rng, size = np.random.default_rng(0), 80
    y = rng.normal(0.8, 1, (size, 1)) ** 2 + rng.normal(0, 0.3, (size, 4))
    visits = pd.DataFrame(
        dict(id=np.arange(size).repeat(4), t=np.tile(range(4), size), y=y.ravel())
    )
    events = pd.DataFrame(dict(id=range(size), stop=4, status=0))
    marker = jm.NonlinearMarker("y", lambda t, own: own["a"] ** 2, dict(a=0.8))
    model = jm.Model(marker, None, hold={"y:a": 0.8})
    fit = jm.fit(model, cohorts.data(visits, events))
    b, p = np.linspace(-8, 8, 8001), fit.params
    logs = stats.norm.logpdf(y[..., None], (0.8 + b) ** 2, p["y:sigma"]).sum(1)
    logs += stats.norm.logpdf(b, 0, p["y:var(a)"] ** 0.5) + np.log(b[1] - b[0])
    assert fit.log_likelihood == pytest.approx(logsumexp(logs, 1).sum(), abs=0.02)
    means = np.exp(logs - logsumexp(logs, 1, keepdims=True)) @ b
    np.testing.assert_allclose(fit.effects.iloc[:, 0], means, atol=0.01)


@pytest.mark.slow
def test_a_node_at_which_the_density_overflows_has_no_mass_and_no_slope(x64):
    def log_integral(scale):
        def log_density(b):
            overflowing = jnp.log(jnp.exp(jnp.exp(scale * b[0])) + 1) - jnp.exp(scale * b[0])
            return norm.logpdf(b[0]) + overflowing

        return jm.log_integral(log_density, jnp.zeros(1), jm.GaussHermite(60))

    def right(scale):
        b = np.linspace(-9, 9, 20001)
        logs = stats.norm.logpdf(b) + np.logaddexp(0, -np.exp(scale * b))
        return logsumexp(logs) + np.log(b[1] - b[0])

    found = jax.value_and_grad(log_integral)(1.0)
    np.testing.assert_allclose(found, [right(1), (right(1.001) - right(0.999)) / 0.002], atol=1e-4)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The integral over the effects is not exact")
def test_a_tumour_growth_model_needs_no_cap(pbc):
    def log_size(t, own):
        return own["b"] + jnp.log(jnp.exp(-own["s"] * t) + jnp.exp(own["g"] * t) - 1)

    start = dict(b=0.5, s=jm.Positive(0.1), g=jm.Positive(0.2))
    marker = jm.NonlinearMarker("log(bili)", log_size, start, random=["b", "g"])
    fit = jm.fit(jm.Model(marker, jm.Hazard("~ 1")), pbc.subset(range(1, 61)))
    assert fit.converged and np.all(fit.integration_error < 0.05)


@pytest.mark.parametrize(
    ("baseline", "cycle"),
    [(jm.Exponential(), False), pytest.param(jm.Weibull(), True, marks=pytest.mark.long)],
)
def test_the_pure_likelihood_of_panel_data_solves_kolmogorovs_equation(x64, baseline, cycle):
    rng, moves = np.random.default_rng(0), [(0, 1), (1, 2), (2, 3), *[(1, 0)] * cycle]
    rates, shapes = rng.uniform(0.1, 0.6, len(moves)), rng.uniform(1, 1.5, len(moves)) ** cycle
    gap, found = rng.uniform(2, 10, 200), rng.integers(0, 4, 200)
    spells = pd.DataFrame(dict(id=range(200), after=0.0, stop=gap, state=0, status=found))
    data = cohorts.data(None, spells, state="state", censored="none", after="after")
    problem = jm.prepare(
        jm.Model(None, dict.fromkeys(moves, jm.Hazard("~ 1", baseline, None))), data
    )
    params = {}
    for (a, b), rate, shape in zip(moves, rates, shapes, strict=True):
        params |= {f"{a}->{b}:Intercept": np.log(rate)} | (
            {f"{a}->{b}:shape": shape} if cycle else {}
        )

    def slope(t, chances):
        q = np.zeros((4, 4))
        q[tuple(np.transpose(moves))] = rates * shapes * t ** (shapes - 1)
        return chances @ (q - np.diag(q.sum(1)))

    solved = solve_ivp(slope, (0, 10), [1, 0, 0, 0], dense_output=True, rtol=1e-10, atol=1e-14)
    right = np.log(solved.sol(gap)[found, np.arange(200)]).sum()
    assert jm.marginal_log_likelihood(params, problem) == pytest.approx(right, abs=0.01)


@pytest.mark.filterwarnings("ignore::jmjax.ConvergenceWarning")
def test_a_fit_does_not_climb_the_error_of_its_rules(pbc):
    """As its shape grows, this model becomes a log-normal one, whose maximum is then a bound."""
    visits = pbc.visits.assign(y=np.log(pbc.visits.bili))
    visits["y"] -= visits.groupby("id").y.transform("mean")
    data = jm.Data(visits, pbc.events, id="id", time="year", stop="years", status="died")
    small, large = (
        jm.fit(jm.Model(jm.Marker("y ~ year"), jm.Hazard("~ age", link=link)), data)
        for link in (None, "effects")
    )
    assert not large.converged and large.integration_error.log_likelihood.sum() < 0.5
    assert small.log_likelihood < large.log_likelihood < small.log_likelihood + 15
    assert large.history.log_likelihood.max() < large.log_likelihood + 0.5
