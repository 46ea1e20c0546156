"""Cumulative-incidence models and misclassified causes."""

from dataclasses import replace

import brute
import cohorts
import designs
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from test_likelihood import LINEAR, MASS, agrees, evaluate, level, measured

import jmjax as jm
from jmjax.integrate.boundary import NEAR
from jmjax.numerics.backend import HOST
from jmjax.optimise.settings import Settings
from jmjax.passes.problem import with_start

KEY = jax.random.key(0)
# Two causes with constant rates exp(a + alpha b), and so steep that many subjects near the bound.
HELD = {
    "y:Intercept": 0.0,
    "y:sigma": 1.0,
    "y:var(Intercept)": 1.0,
    "2:Intercept": -1.0,
    "2:value(y)": 0.5,
}
CAUSES = {1: jm.Incidence("~ 1", jm.Exponential()), 2: jm.Incidence("~ 1", jm.Exponential(), c=1)}
MODEL = jm.Model(jm.Marker("y ~ 1"), CAUSES, hold=HELD)


@pytest.fixture(scope="module")
def walled():
    truth = {"1:Intercept": -0.7, "1:value(y)": 0.8}
    return jm.simulate(KEY, MODEL, lambda key: jm.Design([0.0], np.full(60, 2.0)), truth, time="t")


def test_a_rule_that_does_not_slide_is_the_same_far_from_the_boundary(walled, x64):
    """A posterior's surrogate takes one, to be spared the search for the boundary."""
    problem = with_start(jm.prepare(MODEL, walled), {"1:Intercept": -0.7, "1:value(y)": 0.8})
    sliding = Settings().objective(problem, HOST)
    plain = sliding.with_quadrature(replace(sliding.quadrature, slides=False))
    inputs = problem.initial, sliding.first_levels(), sliding.first_modes()
    right, rough = sliding(*inputs), plain(*inputs)
    distance = 1 / sliding.costly(right.modes) - 2
    far, gaps = distance > NEAR, np.abs(rough.values - right.values)
    assert far.sum() > 5 and gaps[far].max() < 1e-10 and gaps[distance < 2].max() > 1e-3
    np.testing.assert_allclose(rough.scores[far], right.scores[far], atol=1e-9)


def incidences(a, alpha, b, t):
    first, second = t * np.exp(a + alpha * b), t * np.exp(-1 + 0.5 * b)
    return -np.expm1(-first), second / (1 + second)


def by_brute_force(data, a, alpha):
    """Each subject's log-likelihood, by Gauss-Legendre up to its bound, and the mass beyond it."""
    t, status, y = (
        x.to_numpy()[:, None] for x in (data.events.stop, data.events.status, data.visits.y)
    )
    low, high = np.full(t.shape, -12.0), np.full(t.shape, 12.0)
    for _ in range(45):
        inside = sum(incidences(a, alpha, (low + high) / 2, t)) < 1
        low, high = (
            np.where(inside, (low + high) / 2, low),
            np.where(inside, high, (low + high) / 2),
        )
    x, w = np.polynomial.legendre.leggauss(70)
    b, w = -8 + (low + 8) * (x + 1) / 2, w * (low + 8) / 2
    first, second = incidences(a, alpha, b, t)
    densities = [np.exp(a + alpha * b) * (1 - first), np.exp(-1 + 0.5 * b) * (1 - second) ** 2]
    events = np.select([status == 1, status == 2], densities, 1 - first - second)
    values = np.log(np.sum(w * events * np.exp(-(b**2 + (y - b) ** 2) / 2) / (2 * np.pi), 1))
    return values, stats.norm.sf(low, y / 2, 0.5**0.5)


def test_the_bound_under_fit(walled):
    fit = jm.fit(MODEL, walled)
    best = optimize.minimize(
        lambda x: -by_brute_force(walled, *x)[0].sum(), [-0.7, 0.8], method="Nelder-Mead", tol=1e-7
    )
    assert np.mean(by_brute_force(walled, *best.x)[1] > 0.05) > 0.3
    steps = 1e-3 * np.eye(2)

    def at(x):
        return by_brute_force(walled, *x)[0].sum()

    hessian = [
        [
            at(best.x + h + k) - at(best.x + h - k) - at(best.x - h + k) + at(best.x - h - k)
            for h in steps
        ]
        for k in steps
    ]
    se, table = (
        np.sqrt(np.diag(np.linalg.inv(-np.array(hessian) / 4e-6))),
        fit.table.loc[["1:Intercept", "1:value(y)"]],
    )
    assert fit.converged and fit.log_likelihood == pytest.approx(-best.fun, abs=0.01)
    np.testing.assert_allclose((table.estimate - best.x) / se, 0, atol=0.02)
    np.testing.assert_allclose(table.se, se, rtol=0.02)


@pytest.mark.long
def test_the_bound_on_the_general_path(walled, x64):
    problem = jm.prepare(MODEL, walled)
    joint, params = problem.density, HELD | {"1:Intercept": -0.5, "1:value(y)": 0.6}
    general = replace(problem, density=joint.plain())
    fast, slow = (evaluate(each, params, level=6) for each in (problem, general))
    np.testing.assert_allclose(slow[0], by_brute_force(walled, -0.5, 0.6)[0], atol=1e-5)
    np.testing.assert_allclose(slow[1], fast[1], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["~ 1", "~ x + t + last(y)"])
def test_misclassified_causes_of_hazards(x64, formula):
    visits, events = cohorts.tables(14, seed=1, causes=3)
    events["true"] = events.status.where((events.status > 0) & (events.id % 3 == 0))
    wrong = jm.Misclassification("true", formula, impossible=[(3, 1), (3, 2), (2, 1)])
    model = jm.Model(
        jm.Marker("y ~ t", "~ t"),
        dict.fromkeys([1, 2, 3], jm.Hazard("~ 1", jm.Exponential())),
        misclassification=wrong,
    )
    params = (
        LINEAR
        | {f"{k}:Intercept": -2 - k / 4 for k in (1, 2, 3)}
        | {f"{k}:value(y)": k / 5 for k in (1, 2, 3)}
    )
    slopes = {(1, 2): [-1, 0.5, 0.1, -0.2], (1, 3): [-2, 0, 0.2, 0.3], (2, 3): [-1, 0.3, 0, 0.1]}
    if formula == "~ 1":
        chances = {"1 | true 1": 0.7, "2 | true 1": 0.2, "2 | true 2": 0.6}
        params |= {f"misclassification:P(reported {k})": p for k, p in chances.items()}
    else:
        terms = ["Intercept", "x", "t", "last(y)"]
        params |= {
            f"reported {j} | true {k}:{n}": x
            for (k, j), xs in slopes.items()
            for n, x in zip(terms, xs, strict=True)
        }
    expected = []
    for row in events.itertuples():
        matrix = np.array([[0.7, 0.2, 0.1], [0, 0.6, 0.4], [0, 0, 1]])
        if formula != "~ 1":
            matrix, x = np.eye(3), [1, row.x, row.stop, visits.y[visits.id == row.id].iloc[-1]]
            for (k, j), xs in slopes.items():
                matrix[k - 1, j - 1] = np.exp(np.dot(x, xs))
            matrix /= matrix.sum(1, keepdims=True)
        rates = [lambda t, k=k: np.exp(-2 - k / 4 + k / 5 * level(t)) for k in (1, 2, 3)]
        density = measured(visits, row.id) - sum(
            brute.integral(rate, 0, row.stop) for rate in rates
        )
        if row.status:
            causes = [k for k in (1, 2, 3) if np.isnan(row.true) or row.true == k]
            density += np.log(
                sum(
                    rates[k - 1](np.array([row.stop]))[:, 0] * matrix[k - 1, row.status - 1]
                    for k in causes
                )
            )
        expected.append(brute.marginal(density, MASS))
    agrees(model, cohorts.data(visits, events), params, expected)


TABLE_1 = {  # the "True" column, in percent, by group and cause
    1: [[8.175, 11.533, 13.495, 14.774, 15.604], [11.525, 20.352, 27.328, 32.937, 37.431]],
    0: [[7.106, 10.062, 11.799, 12.935, 13.673], [13.260, 23.228, 30.982, 37.130, 41.997]],
}


@pytest.mark.long
def test_the_papers_true_incidences(x64):
    scenario = designs.thomadakis()
    problem = jm.Simulator(scenario.model, scenario.design, **scenario.options).problem
    for group, expected in TABLE_1.items():
        found = jm.marginal_states(
            scenario.truth, problem, [2, 4, 6, 8, 10], {"group": group}, points=2**16
        )
        np.testing.assert_allclose(100 * found[:, 1:].T, expected, atol=0.015)


@pytest.mark.long
def test_population_states_are_those_of_a_large_simulation(x64):
    model = replace(
        MODEL, markers=jm.Marker("y ~ t"), misclassification=jm.Misclassification("true")
    )
    truth = {"y:t": 0.5, "1:Intercept": -1.0, "1:value(y)": 0.6}
    truth |= {f"misclassification:P(reported {k} | true {k})": 0.7 + k / 10 for k in (1, 2)}

    def design(key):
        return jm.Design([0.0, 0.5], np.full(20_000, 2.0), verified=np.arange(20_000) % 2)

    data = jm.simulate(KEY, model, design, truth, time="t")
    fit = jm.fit(model, data.subset(range(1, 1500)))
    assert np.all(
        np.abs(fit.table.estimate - pd.Series(truth)).dropna()
        < 3.5 * fit.table.se[list(truth)].sort_index()
    )
    causes, events = fit.cause_probabilities(), data.events.set_index("id")
    known = events.true.reindex(causes.index)
    np.testing.assert_allclose(causes[1][known.notna()], known.dropna() == 1, atol=1e-9)
    reported = events.status.reindex(causes.index)
    assert causes[1][known.isna() & (reported == 2)].mean() == pytest.approx(
        (known.dropna()[reported == 2] == 1).mean(), abs=0.07
    )

    simulator = jm.Simulator(fit, design, visits="all")
    drawn = jax.tree.map(np.asarray, simulator(KEY))
    b, y, stop = drawn.effects[:, 0], drawn.subjects.values["y"], drawn.subjects.stop[:, 0]
    side = np.array(["< 0.3", "≥ 0.3"])
    latent = side[1 * (b + 1.5 * fit.params["y:t"] >= 0.3)]
    rows = pd.DataFrame(
        {
            "state": np.where(stop > 1.5, latent, drawn.cause.astype(str)),
            "baseline": side[1 * (b >= 0.3)],
        }
    )
    observed = rows.assign(
        baseline=side[1 * (y[:, 0] >= 0.3)], at_landmark=side[1 * (y[:, 1] >= 0.3)]
    )
    questions = [
        (dict(given="latent"), rows),
        (dict(given="observed", landmark=0.5), observed[stop > 0.5]),
        (
            dict(reported=True),
            rows.assign(
                state=np.where(stop > 1.5, latent, drawn.subjects.status[:, 0].astype(str))
            )[["state"]],
        ),
    ]
    for options, sample in questions:
        found, by = (
            jm.population_states(fit, {}, [1.5], cuts=[0.3], draws=4, **options),
            list(sample)[1:],
        )
        shares = (sample.groupby(by).state if by else sample.state).value_counts(normalize=True)
        ours = found.astype({"state": str}).set_index([*by, "state"])
        np.testing.assert_allclose(
            ours.probability, shares.reindex(ours.index, fill_value=0), atol=0.025
        )
        assert ours.probability.sum() == pytest.approx(2 ** len(by)) and np.all(
            ours.lower <= ours.upper
        )


def test_the_search_over_c_ranks_by_aic(walled):
    table = jm.search_c(MODEL, walled, {2: [0, 1]})
    assert table.aic.is_monotonic_increasing and table.aic[0, 1] == pytest.approx(
        jm.fit(MODEL, walled).aic
    )


def test_what_the_bound_rules_out_is_refused(walled):
    with pytest.raises(ValueError, match="boundary"):
        jm.fit(MODEL, walled, integrator=jm.Laplace())
    with pytest.raises(jm.DataError, match="truncated"):
        jm.fit(MODEL, cohorts.data(*cohorts.tables(entry=True, causes=2), start="start"))


@pytest.mark.optimised
@pytest.mark.long
def test_the_bound_under_sample(walled):
    priors = {"1:Intercept": jm.Normal(-1, 1), "1:value(y)": jm.Normal(0.8, 0.2)}
    table = jm.sample(KEY, MODEL, walled, priors=priors).table.loc[list(priors)]
    grid = np.stack(
        np.meshgrid(np.linspace(-1.8, 0.3, 29), np.linspace(0.05, 1.7, 29)), -1
    ).reshape(-1, 2)
    logs = np.array([by_brute_force(walled, *x)[0].sum() for x in grid]) + stats.norm(
        [-1, 0.8], [1, 0.2]
    ).logpdf(grid).sum(1)
    weights = np.exp(logs - logs.max())
    mean = np.average(grid, 0, weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, 0, weights))
    np.testing.assert_allclose((table["mean"] - mean) / sd, 0, atol=0.08)
    np.testing.assert_allclose(table["sd"], sd, rtol=0.06)
