"""Rules for posteriors far from normal, against brute force and closed forms."""

import cohorts
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jmjax as jm
from jmjax.integrate.mode import Peak
from jmjax.integrate.orientation import SlopeMoments, oriented
from jmjax.integrate.pilot import _with_the_prior
from jmjax.numerics.backend import HOST, all_digits
from jmjax.numerics.rules import hermite_grid
from jmjax.optimise import refine
from jmjax.optimise.settings import Settings
from jmjax.passes.objective import Objective
from jmjax.passes.problem import closed

pytestmark = pytest.mark.usefixtures("x64")

NAMES, SIGMA = ("depth", "rate", "centre"), 0.15
ROOT = np.array([[0.5, 0, 0], [-0.3, 0.6, 0], [0.2, 0.3, 0.4]])


def decline(t, p, xp=jnp):
    return p["depth"] * xp.tanh(xp.exp(p["rate"]) * (p["centre"] - t))


def curves(b, t):
    return decline(t, dict(zip(NAMES, (b + [1, 0.3, 0.5]).T[..., None], strict=True)), np)


@pytest.fixture(scope="module")
def sparse():
    """Three visits each to a curve with three effects."""
    rng = np.random.default_rng(3)
    t = np.sort(rng.uniform(0, 2, (12, 3)))
    y = curves(rng.normal(size=(12, 3)) @ ROOT.T, t) + rng.normal(0, SIGMA, t.shape)
    visits = pd.DataFrame({"id": np.repeat(np.arange(12), 3), "t": t.ravel(), "y": y.ravel()})
    marker = jm.NonlinearMarker("y", decline, dict(depth=1.0, rate=0.3, centre=0.5))
    ends = pd.DataFrame({"id": np.arange(12), "stop": 2.0, "status": 0})
    data = jm.Data(visits, ends, id="id", time="t", stop="stop", status="status")
    with all_digits(True):
        problem = jm.prepare(jm.Model(marker, None), data)
        return Settings(block_size=4).objective(closed(problem), HOST), t, y


def coordinates_at(objective, root):
    covariance = root @ root.T
    values = [1.0, 0.3, 0.5, SIGMA, *covariance[np.tril_indices(3)]]
    return np.asarray(objective.problem.coordinates.free(np.array(values)))


@pytest.mark.slow
@pytest.mark.parametrize("pivot", [0.4, 1e-3])
def test_lopsided_rules_reach_brute_force(sparse, pivot):
    objective, t, y = sparse
    assert objective.quadrature.lopsided
    root = np.where(np.arange(3) == 2, pivot * np.eye(3), ROOT)
    axis = np.linspace(-6, 6, 81)
    z = np.stack(np.meshgrid(axis, axis, axis), -1).reshape(-1, 3)
    prior = stats.norm.logpdf(z).sum(1) + 3 * np.log(axis[1] - axis[0])
    right = [
        special.logsumexp(prior + stats.norm.logpdf(seen, curves(z @ root.T, when), SIGMA).sum(1))
        for when, seen in zip(t[:6], y[:6], strict=True)
    ]
    levels = objective.first_levels() + 6
    found = objective(coordinates_at(objective, root), levels, objective.first_modes())
    np.testing.assert_allclose(found.values[:6], right, atol=5e-3 if pivot > 0.1 else 1e-3)


def test_an_anchored_score_is_the_derivative_of_the_value(sparse):
    objective, levels = sparse[0], sparse[0].first_levels() + 2
    free, modes = coordinates_at(objective, ROOT), objective.first_modes()
    anchored, step = objective.anchored(free), np.random.default_rng(0).normal(size=len(free))
    for other in (anchored, objective.anchored(np.nan * free)):
        np.testing.assert_allclose(
            other(free, levels, modes).scores, objective(free, levels, modes).scores, atol=1e-10
        )
    low, middle, high = (
        anchored(free + h * step, levels, modes) for h in 0.01 + 1e-6 * np.r_[-1:2]
    )
    np.testing.assert_allclose((high.values - low.values) / 2e-6, middle.scores @ step, atol=1e-5)


def test_a_refinement_that_leaves_out_known_rows_gives_the_whole_pass(sparse):
    objective = sparse[0]
    free, modes = coordinates_at(objective, ROOT), objective.first_modes()
    levels, rows = refine.refine(objective, free, modes, np.eye(len(free)) / 1e4, 0.01)
    assert len(set(levels)) > 1
    for part, whole in zip(rows, objective(free, levels, modes), strict=True):
        np.testing.assert_allclose(part, whole, atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_the_last_axis_is_the_normal_direction_however_poor_the_pilot(seed):
    rng = np.random.default_rng(seed)
    turn = stats.ortho_group.rvs(3, random_state=rng)
    z, weights = 1.15 * rng.normal(size=(3, 90)), rng.dirichlet(np.ones(90))
    u = turn @ z  # the last is N(0.1, 1.1²), and the others are anything
    slopes = turn.T @ np.stack([-(u[0] ** 3), np.sin(3 * u[1]), -(u[2] - 0.1) / 1.1**2])
    moments = SlopeMoments.of(z, slopes, weights)
    centre, scale = oriented(Peak(np.zeros(3), np.eye(3)), moments, 0.12 * np.eye(3))
    np.testing.assert_allclose(np.abs(scale @ turn[2]), [0, 0, 1.1], atol=1e-3)
    assert centre @ turn[2] == pytest.approx(0.1, abs=1e-3)


def test_a_pilot_finds_mass_that_is_far_from_a_narrow_mode():
    nodes, log_weights = hermite_grid(25, 1)
    log_weights = log_weights - stats.norm.logpdf(nodes[:, 0])
    z, log_weights = _with_the_prior(Peak(np.array([3.0]), np.array([[0.05]])), nodes, log_weights)
    density = 0.6 * stats.norm.pdf(z[0], 3, 0.04) + 0.4 * stats.norm.pdf(z[0], -0.5, 0.8)
    masses = np.exp(log_weights) * density
    assert (masses.sum(), masses @ z[0]) == pytest.approx((1, 1.6), abs=0.01)


@pytest.mark.long
@pytest.mark.parametrize("level", [2, 3])
def test_a_parabola_written_as_a_curve_has_the_linear_models_singular_fit(level, monkeypatch):
    def first_levels(self):
        return np.full(len(self.rows.weight), level * self.quadrature.lopsided, np.int32)

    monkeypatch.setattr(Objective, "first_levels", first_levels)
    visits, events = cohorts.tables(150, seed=2)
    data, hazard = cohorts.data(visits, events), jm.Hazard("~ x")
    curve = jm.NonlinearMarker(
        "y", lambda t, p: p["a"] + p["b"] * t + p["c"] * t**2, dict(a=0.0, b=0.0, c=0.0)
    )
    with pytest.warns(jm.ConvergenceWarning, match="singular"):
        linear, curved = (
            jm.fit(jm.Model(marker, hazard), data)
            for marker in (jm.Marker("y ~ t + I(t^2)", "~ t + I(t^2)"), curve)
        )
    assert curved.converged and curved.singular
    assert curved.log_likelihood == pytest.approx(linear.log_likelihood, abs=0.01)
    moved = (curved.table["estimate"].to_numpy() - linear.table["estimate"]) / linear.table["se"]
    assert np.abs(moved).max() < 0.03
    np.testing.assert_allclose(curved.table["se"], linear.table["se"], rtol=0.02)
