"""Penalties that choose their own strength."""

from dataclasses import replace

import cohorts
import jax
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import jmjax as jm

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 9)) * np.r_[[1] * 5, [300] * 4]
Y = X @ np.r_[0.5, 0.7, 0.6, 1.2, 1.3, 0.002, -0.001, 0, 0.001] + RNG.normal(size=40)
PENALTIES = [jm.Smooth("a", order=1), jm.Ridge("b")]
LINEAR = jm.Likelihood(
    lambda p, _, s: -((s["y"] - s["x"][:5] @ p["a"] - s["x"][5:] @ p["b"]) ** 2) / 2,
    dict(a=np.zeros(5), b=np.zeros(4)),
    0,
    penalty=PENALTIES,
)


def precision(strengths):
    steps, unit = np.diff(np.eye(9)[:5], axis=0), np.eye(9)[5:]
    return strengths[0] * steps.T @ steps + strengths[1] * unit.T @ unit


def best_strengths():
    def loss(logs):
        prior = np.linalg.inv(precision(np.exp(logs)) + 1e-6 * np.diag([1.0] * 5 + [0] * 4))
        return -multivariate_normal(cov=X @ prior @ X.T + np.eye(40)).logpdf(Y)

    return np.exp(minimize(loss, [2, 13], method="Nelder-Mead").x)


def test_the_strengths_maximise_the_exact_marginal_likelihood(tmp_path):
    fit, best = jm.fit(LINEAR, dict(x=X, y=Y)), best_strengths()
    np.testing.assert_allclose(fit.strengths["strength"], best, rtol=0.03)
    degrees = np.diag(np.linalg.solve(X.T @ X + precision(best), X.T @ X))
    np.testing.assert_allclose(
        fit.strengths["df"], [degrees[:5].sum(), degrees[5:].sum()], atol=0.02
    )
    assert fit.aic == pytest.approx(-2 * fit.log_likelihood + 2 * degrees.sum(), abs=0.05)
    fit.save(tmp_path / "fit.jm")
    assert str(jm.load(tmp_path / "fit.jm", model=LINEAR).summary()) == str(fit.summary())
    with pytest.raises(ValueError, match="RandomWalk"):
        jm.sample(jax.random.key(0), LINEAR, dict(x=X, y=Y))


def test_the_errors_average_over_the_strength():
    fit = jm.fit(replace(LINEAR, penalty=jm.Ridge("a")), dict(x=X, y=Y))
    estimate, unit, terms = fit.table["estimate"].to_numpy(), np.diag([1.0] * 5 + [0] * 4), []
    for strength in np.geomspace(1e-4, 1e4, 400):
        covariance = np.linalg.inv(X.T @ X + strength * unit)
        beta = covariance @ X.T @ Y
        log = (beta @ X.T @ Y + np.linalg.slogdet(covariance)[1] + 5 * np.log(strength)) / 2
        terms.append(
            (log, np.trace(covariance @ X.T @ X), np.diag(covariance) + (beta - estimate) ** 2)
        )
    logs, degrees, squares = map(np.array, zip(*terms, strict=True))
    weights = np.exp(logs - logs.max()) * np.gradient(degrees)
    np.testing.assert_allclose(fit.table["se"] ** 2, weights @ squares / weights.sum(), rtol=0.02)


@pytest.mark.slow
def test_a_pure_fit_chooses_them_too(x64):
    found = jax.jit(jm.maximize)(problem := jm.prepare(LINEAR, dict(x=X, y=Y)))
    beta = np.linalg.solve(X.T @ X + precision(best_strengths()), X.T @ Y)
    assert all(
        abs(found.params[k] - x) < 0.03 * found.se[k]
        for k, x in zip(problem.names, beta, strict=True)
    )


def test_a_link_that_is_constant_is_flattened_to_that(pbc, pbc_fit):
    hazard = jm.Hazard("~ drug + age", link=jm.Value(by="0 + bs(year, df=6, intercept=TRUE)"))
    model = jm.Model(pbc_fit.model.markers, hazard, penalty=jm.Smooth("event:value*", order=1))
    curve = jm.link_curve(fit := jm.fit(model, pbc), [9, 0, 4])
    assert curve["time"].tolist() == [9, 0, 4] and fit.df == pytest.approx(pbc_fit.df, abs=0.3)
    np.testing.assert_allclose(
        curve["estimate"], pbc_fit.params["event:value(log(bili))"], atol=0.05
    )


def test_a_curve_adds_up_the_terms_of_its_link():
    hazard = jm.Hazard(link=[jm.Value(), jm.Value(by="0 + t:group")])
    fit = jm.fit(jm.Model(jm.Marker("y ~ t"), hazard), cohorts.data(*cohorts.tables(100)))
    (name,) = (x for x in fit.params if x.startswith("event:value(y):") and "b]" in x)
    wanted = jm.derive(fit, lambda p: p["event:value(y)"] + 2 * p[name])
    found = jm.link_curve(fit, [2], {"group": "b"})
    np.testing.assert_allclose(found[["estimate", "se"]], wanted[["estimate", "se"]], rtol=1e-6)
    with pytest.raises(ValueError, match="group"):
        jm.link_curve(fit, [2])


def test_counts_are_copies_and_the_scale_of_sampling_weights_is_nothing():
    events = cohorts.tables(150, seed=5)[1].assign(w=lambda x: 1 + x.id % 3)
    model = jm.Model(
        None, jm.Hazard("~ x + group", link=None), penalty=jm.Ridge(["*:x", "*:group*"])
    )
    copies = events.loc[events.index.repeat(events.w)].assign(id=lambda x: np.arange(len(x)))

    def fitted(table, **columns):
        fit = jm.fit(model, cohorts.data(None, table, **columns))
        return np.r_[fit.table["estimate"], fit.table["se"], fit.strengths.iloc[0], fit.aic]

    np.testing.assert_allclose(fitted(events, weights="w"), fitted(copies), rtol=0.01)
    small, large = (fitted(events.assign(w=events.w * k), weights="w") for k in (0.01, 70.3))
    np.testing.assert_allclose(small, large, rtol=0.01)
