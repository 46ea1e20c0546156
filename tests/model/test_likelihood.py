"""The marginal likelihood against brute force, and its gradient against differences."""

from dataclasses import replace

import brute
import cohorts
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.interpolate import BSpline
from scipy.special import expit

import jmjax as jm
from jmjax.numerics.backend import HOST
from jmjax.optimise.settings import Settings

pytestmark = pytest.mark.usefixtures("x64")

LINEAR = {"y:Intercept": 1.1, "y:t": 0.15, "y:sigma": 0.45, "y:var(Intercept)": 0.6}
LINEAR |= {"y:cov(Intercept, t)": 0.05, "y:var(t)": 0.08}
D = [[0.6, 0.05], [0.05, 0.08]]
B, MASS = brute.grid(D, 141)
WEIBULL = {"event:Intercept": -2.2, "event:shape": 0.7, "event:x": 0.3, "event:value(y)": 0.7}


def level(t):
    return 1.1 + B[:, :1] + (0.15 + B[:, 1:]) * t


def measured(visits, subject):
    own = visits[visits.id == subject]
    return brute.normal(own.y.to_numpy(), level(own.t.to_numpy()), 0.45)


def evaluate(problem, params, level=4, time_level=2, integrator=None):
    """Each subject's log-likelihood and the score, by the kernel that fits use."""
    objective = Settings(integrator, time_level=time_level).objective(problem, HOST)
    free = problem.coordinates.free(problem.density.layout.pack(params))
    rows = objective(free, objective.first_levels() + level, objective.first_modes())
    return objective.rows.by_subject(rows.values, problem.size), rows.scores.sum(0)


def differences(problem, params, **options):
    coordinates, layout = problem.coordinates, problem.density.layout
    free = coordinates.free(layout.pack(params))

    def at(x):
        return evaluate(problem, layout.unpack(coordinates.natural(x)), **options)[0].sum()

    return np.array([at(free + h) - at(free - h) for h in 1e-5 * np.eye(len(free))]) / 2e-5


def agrees(model, data, params, expected, tolerance=2e-5, **options):
    problem = jm.prepare(model, data)
    values, score = evaluate(problem, params, **options)
    np.testing.assert_allclose(values, expected, atol=tolerance)
    np.testing.assert_allclose(score, differences(problem, params, **options), atol=100 * tolerance)
    return problem


def weibull(t, row):
    return -2.2 + np.log(0.7) - 0.3 * np.log(t) + 0.3 * row.x + 0.7 * level(t)


@pytest.mark.parametrize("entry", ["conditional", "truncated"])
def test_delayed_entry(entry):
    visits, events = cohorts.tables(10, entry=True)
    expected = []
    for subject, own in events.assign(state=0).groupby("id"):
        hazards, divisor = {(0, 1): weibull}, 0
        if entry == "truncated":
            before = own.assign(stop=own.start, start=0.0, status=0)
            own, divisor = (
                own.assign(start=0.0),
                brute.marginal(brute.history(before, hazards), MASS),
            )
        expected.append(
            brute.marginal(measured(visits, subject) + brute.history(own, hazards), MASS) - divisor
        )
    data, params = cohorts.data(visits, events, start="start"), LINEAR | WEIBULL
    problem = agrees(cohorts.model("~ x", entry=entry), data, params, expected)
    if entry == "truncated":
        values = jm.marginal_log_likelihood(params, problem, by_subject=True)
        np.testing.assert_allclose(values, expected, atol=1e-3)


def test_a_graph_with_cycles_clocks_and_every_baseline():
    visits, spells = cohorts.wandering(14, seed=3)
    spline = np.array([-1.0, -2.0, -1.2, -0.8, -1.5])
    baseline = BSpline([0.5] * 4 + [2] + [5] * 4, spline, 3)
    hazards = {
        ("well", "ill"): jm.Hazard("~ x", jm.BSpline([2], boundary=[0.5, 5])),
        ("well", "dead"): jm.Hazard("~ x:t", jm.Proportional(("well", "ill")), "slope"),
        ("ill", "well"): jm.Hazard("~ 1", jm.Weibull(), "value", clock="reset"),
        ("ill", "ill"): jm.Hazard("~ 1", jm.Piecewise([1]), None, clock="reset"),
        ("ill", "dead"): jm.Hazard("~ 1", jm.Exponential(), "effects"),
    }
    params = LINEAR | {f"well->ill:baseline[{k}]": value for k, value in enumerate(spline)}
    params |= {"well->ill:x": 0.3, "well->ill:value(y)": 0.2, "well->dead:Intercept": -0.5}
    params |= {"well->dead:x:t": 0.1, "well->dead:slope(y)": 1.0, "ill->well:Intercept": -1.0}
    params |= {"ill->well:shape": 1.4, "ill->well:value(y)": -0.3, "ill->ill:baseline[0]": -1.5}
    params |= {"ill->ill:baseline[1]": -1.0, "ill->dead:Intercept": -2.0}
    params |= {"ill->dead:effect(y, Intercept)": 0.4, "ill->dead:effect(y, t)": -0.6}
    logs = {
        ("well", "ill"): lambda t, r: baseline(np.clip(t, 0.5, 5)) + 0.3 * r.x + 0.2 * level(t),
        ("well", "dead"): lambda t, r: (
            baseline(np.clip(t, 0.5, 5)) - 0.35 + 0.1 * r.x * t + B[:, 1:]
        ),
        ("ill", "well"): lambda t, r: (
            -1 + np.log(1.4 * (t - r.start + 1e-300) ** 0.4) - 0.3 * level(t)
        ),
        ("ill", "ill"): lambda t, r: np.where(t - r.start > 1, -1.0, -1.5) + 0 * B[:, :1],
        ("ill", "dead"): lambda t, r: -2 + B @ [[0.4], [-0.6]] + 0 * t,
    }
    expected = [
        brute.marginal(
            measured(visits, k) + brute.history(own, logs, lambda r: [0.5, 2, 5, r.start + 1]), MASS
        )
        for k, own in spells.groupby("id")
    ]
    model = jm.Model(jm.Marker("y ~ t", "~ t"), hazards)
    agrees(model, cohorts.data(visits, spells, **cohorts.SPELLS), params, expected)


@pytest.mark.slow
def test_links_with_a_time_varying_covariate_and_strata():
    visits, events = cohorts.tables(10, seed=1)
    early = events.assign(stop=events.stop / 2, status=0, on=0)
    spells = pd.concat([early, events.assign(start=events.stop / 2, on=1)]).assign(state=0)
    links = [
        jm.Area(),
        jm.Value(lag=0.5),
        jm.Slope(by="on"),
        jm.Value(transform="expit"),
        jm.Area(window=1),
    ]
    model = jm.Model(
        jm.Marker("y ~ t", "~ t"), jm.Hazard("~ on", jm.Exponential(), links, strata="group")
    )
    params = LINEAR | {
        "event:Intercept[group=a]": -2.5,
        "event:Intercept[group=b]": -2.0,
        "event:on": 0.3,
    }
    names = ["area(y)", "value(y, lag=0.5)", "slope(y):on", "expit(value(y))", "area(y, window=1)"]
    params |= {f"event:{n}": a for n, a in zip(names, [0.1, 0.3, 0.8, -0.7, 0.2], strict=True)}

    def log_hazard(t, row):
        since = np.maximum(t - 1, 0)
        total = (-2.5 if row.group == "a" else -2.0) + row.on * (0.3 + 0.8 * (0.15 + B[:, 1:]))
        total = total + 0.1 * t * level(t / 2) + 0.3 * level(np.maximum(t - 0.5, 0))
        return total - 0.7 * expit(level(t)) + 0.2 * (t - since) * level((t + since) / 2)

    expected = [
        brute.marginal(
            measured(visits, k) + brute.history(own, {(0, 1): log_hazard}, [0.5, 1]), MASS
        )
        for k, own in spells.groupby("id")
    ]
    agrees(model, cohorts.data(visits, spells, start="start"), params, expected)


FAMILIES = {
    "bernoulli": ("flag", {}, lambda y, m: stats.bernoulli.logpmf(y, expit(m))),
    "poisson": ("count", {}, lambda y, m: stats.poisson.logpmf(y, np.exp(m))),
    "negative-binomial": (
        "count",
        {"v:size": 3.0},
        lambda y, m: stats.nbinom.logpmf(y, 3, 3 / (3 + np.exp(m))),
    ),
    "student-t": ("w", {"v:sigma": 0.6, "v:df": 5.0}, lambda y, m: stats.t.logpdf(y, 5, m, 0.6)),
}


def two_markers(visits, events, density):
    b, mass = brute.grid([[0.6, 0.2], [0.2, 0.5]], 141)
    params = {
        "y:Intercept": 1.1,
        "y:t": 0.15,
        "y:sigma": 0.45,
        "y:var(Intercept)": 0.6,
        "v:Intercept": 0.2,
    }
    params |= {"v:var(Intercept)": 0.5, "effects:cov(y:Intercept, v:Intercept)": 0.2}
    params |= {"event:Intercept": -2.0, "event:value(y)": 0.5, "event:value(v)": -0.4}
    expected = []
    for subject, own in events.assign(state=0).groupby("id"):
        seen = visits[visits.id == subject]
        hazard = {
            (0, 1): lambda t, r: -2 + 0.5 * (1.1 + 0.15 * t + b[:, :1]) - 0.4 * (0.2 + b[:, 1:])
        }
        markers = density(seen, 1.1 + 0.15 * seen.t.to_numpy() + b[:, :1], 0.2 + b[:, 1:])
        expected.append(brute.marginal(markers + brute.history(own, hazard), mass))
    return params, expected


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.long
def test_a_continuous_marker_with_another_kind(family):
    column, own, log_density = FAMILIES[family]
    visits, events = cohorts.tables(8, seed=2)
    visits.loc[::3, column], visits.loc[1::4, "y"] = np.nan, np.nan

    def density(seen, first, second):
        y, v = seen.y.to_numpy(), seen[column].to_numpy()
        gaussian = brute.normal(y[y == y], first[:, y == y], 0.45)
        return gaussian + log_density(v[v == v], second).sum(-1)

    params, expected = two_markers(visits, events, density)
    markers = [jm.Marker("y ~ t"), jm.Marker(f"{column} ~ 1", family=family, name="v")]
    model = jm.Model(markers, jm.Hazard("~ 1", jm.Exponential()))
    agrees(model, cohorts.data(visits, events), params | own, expected, level=6)


@pytest.mark.slow
@pytest.mark.parametrize("nonlinear", [False, True])
def test_correlated_errors_where_markers_are_measured_together(nonlinear):
    visits, events = cohorts.tables(8, seed=2)
    visits.loc[::3, "w"], visits.loc[1::4, "y"] = np.nan, np.nan
    errors = np.array([[0.45**2, 0.4 * 0.45 * 0.6], [0.4 * 0.45 * 0.6, 0.36]])

    def density(seen, first, second):
        total = 0
        for k, y in enumerate(seen[["y", "w"]].to_numpy()):
            if (known := y == y).any():
                residual = (y - np.column_stack([first[:, k], second]))[:, known]
                total += stats.multivariate_normal(cov=errors[known][:, known]).logpdf(residual)
        return total

    params, expected = two_markers(visits, events, density)
    second = jm.Marker("w ~ 1", name="v")
    if nonlinear:
        second = jm.NonlinearMarker("w", lambda t, p: p["Intercept"], {"Intercept": 0.0}, name="v")
    model = jm.Model(
        [jm.Marker("y ~ t"), second], jm.Hazard("~ 1", jm.Exponential()), correlated_errors=True
    )
    params |= {"v:sigma": 0.6, "errors:cor(y, v)": 0.4}
    agrees(model, cohorts.data(visits, events), params, expected)


@pytest.mark.long
def test_a_nonlinear_marker_with_slope_and_area_links():
    visits, events = cohorts.tables(8, seed=4)
    b, mass = brute.grid(np.diag([0.4, 0.3]), 201)
    top, rate = 1.5 + b[:, :1], 0.8 * np.exp(b[:, 1:])
    expected = []
    for subject, own in events.assign(state=0).groupby("id"):
        seen = visits[visits.id == subject]
        curve = top * (1 - 0.5 * np.exp(-rate * seen.t.to_numpy()))

        def log_hazard(t, row):
            slope, area = (
                top * 0.5 * rate * np.exp(-rate * t),
                top * (t + 0.5 * np.expm1(-rate * t) / rate),
            )
            return -2 + 0.3 * slope + 0.1 * area

        density = brute.normal(seen.y.to_numpy(), curve, 0.7) + brute.history(
            own, {(0, 1): log_hazard}
        )
        expected.append(brute.marginal(density, mass))
    marker = jm.NonlinearMarker(
        "y",
        lambda t, p: p["top"] * (1 - 0.5 * jax.numpy.exp(-p["rate"] * t)),
        {"top": 1.0, "rate": jm.Positive(1.0)},
        covariance="diagonal",
    )
    model = jm.Model(marker, jm.Hazard("~ 1", jm.Exponential(), ["slope", "area"]))
    params = {"y:top": 1.5, "y:rate": 0.8, "y:sigma": 0.7, "y:var(top)": 0.4, "y:var(rate)": 0.3}
    params |= {"event:Intercept": -2.0, "event:slope(y)": 0.3, "event:area(y)": 0.1}
    agrees(
        model, cohorts.data(visits, events), params, expected, level=6, time_level=0, tolerance=1e-4
    )


def test_laplace_has_the_exact_gradient_of_its_own_value():
    problem, params = (
        jm.prepare(cohorts.model("~ x"), cohorts.data(*cohorts.tables(30))),
        LINEAR | WEIBULL,
    )
    options = dict(level=0, integrator=jm.Laplace())
    values, score = evaluate(problem, params, **options)
    np.testing.assert_allclose(score, differences(problem, params, **options), atol=1e-6)
    assert 1e-4 < np.abs(values - evaluate(problem, params)[0]).max() < 0.05


def test_importance_sampling_agrees_with_the_grid():
    problem, params = (
        jm.prepare(cohorts.model("~ x"), cohorts.data(*cohorts.tables(30))),
        LINEAR | WEIBULL,
    )
    sampled = evaluate(problem, params, level=4, integrator=jm.ImportanceSampling())
    for ours, exact in zip(sampled, evaluate(problem, params), strict=True):
        np.testing.assert_allclose(ours, exact, atol=2e-3)


@pytest.mark.slow
def test_the_fast_path_is_the_general_one():
    visits, spells = cohorts.wandering(30)
    markers = [jm.Marker("y ~ t + x", "~ t"), jm.Marker("w ~ t")]
    model = jm.Model(
        markers, dict.fromkeys(cohorts.WANDERING, jm.Hazard("~ x", link=["value", jm.Slope("y")]))
    )
    problem = jm.prepare(model, cohorts.data(visits, spells, **cohorts.SPELLS))
    params = {
        name: 0.2 if "(y)" in name or "(w)" in name else value
        for name, value in problem.start.items()
    }
    joint = problem.density
    general = replace(problem, density=joint.plain())
    # The two place their nodes differently, so they agree only where both rules have settled.
    both = (evaluate(each, params, level=5) for each in (problem, general))
    for fast, slow in zip(*both, strict=True):
        np.testing.assert_allclose(fast, slow, atol=1e-5)


def test_the_log_density_of_one_subject():
    visits, events = cohorts.tables(10)
    problem = jm.prepare(cohorts.model("~ x"), cohorts.data(visits, events))
    expected = measured(visits, 3) + brute.history(
        events[events.id == 3].assign(state=0), {(0, 1): weibull}
    )
    expected = expected + stats.multivariate_normal(cov=D).logpdf(B)
    rows = np.flatnonzero(np.abs(B).max(1) < 1)[::500]
    ours = jax.jit(jax.vmap(problem.log_density, (None, 0, None)))(
        LINEAR | WEIBULL, B[rows], problem.subject(2)
    )
    np.testing.assert_allclose(ours, expected[rows], atol=1e-6)
