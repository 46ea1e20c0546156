"""Fitting: the separate models, standard errors, tests, restrictions and optimisers."""

import brute
import cohorts
import numpy as np
import optax
import pytest
from scipy import optimize, stats

import jmjax as jm


@pytest.fixture(scope="module")
def frames():
    return cohorts.tables(150)


@pytest.fixture(scope="module")
def data(frames):
    return cohorts.data(*frames)


@pytest.fixture(scope="module")
def fit(data):
    return jm.fit(cohorts.model(), data)


def hessian(function, x, step=1e-4):
    h = step * np.eye(len(x))
    rows = [
        [
            function(x + a + b) - function(x + a - b) - function(x - a + b) + function(x - a - b)
            for b in h
        ]
        for a in h
    ]
    return np.array(rows) / (4 * step**2)


def test_with_no_link_it_is_the_two_separate_fits(frames, data):
    visits, events = frames
    own = [(np.vander(g.t, 2, increasing=True), g.y.to_numpy()) for _, g in visits.groupby("id")]

    def mixed(x):
        covariance, terms = np.array([[x[3], x[4]], [x[4], x[5]]]), []
        for z, y in own:
            marginal, r = z @ covariance @ z.T + x[2] ** 2 * np.eye(len(y)), y - z @ x[:2]
            terms.append(
                np.linalg.slogdet(2 * np.pi * marginal)[1] + r @ np.linalg.solve(marginal, r)
            )
        return -np.array(terms) / 2

    def survival(x):
        eta, t = x[0] + x[2] * events.x, events.stop
        return (
            events.status * (eta + np.log(x[1] * t ** (x[1] - 1))) - t ** x[1] * np.exp(eta)
        ).to_numpy()

    model = jm.Model(jm.Marker("y ~ t", "~ t"), jm.Hazard("~ x", link=None))
    fit, robust = jm.fit(model, data), jm.fit(model, data, se="sandwich")
    x, total = fit.table["estimate"].to_numpy(), 0
    for function, part in ((mixed, slice(6)), (survival, slice(6, 9))):
        scores = optimize.approx_fprime(x[part], function, 1e-7)
        covariance = np.linalg.inv(-hessian(lambda x, f=function: f(x).sum(), x[part]))
        se = np.sqrt(np.diag(covariance))
        np.testing.assert_allclose(covariance @ scores.sum(0) / se, 0, atol=1e-3)
        np.testing.assert_allclose(fit.table["se"][part], se, rtol=2e-3)
        sandwich = np.sqrt(np.diag(covariance @ scores.T @ scores @ covariance))
        np.testing.assert_allclose(robust.table["se"][part], sandwich, rtol=2e-3)
        total += function(x[part]).sum()
    assert fit.log_likelihood == pytest.approx(total, abs=1e-4)
    assert fit.aic == pytest.approx(18 - 2 * total, abs=1e-3)
    assert fit.bic == pytest.approx(9 * np.log(150) - 2 * total, abs=1e-3)


def test_each_subjects_effects(frames, fit):
    (visits, events), p = frames, list(fit.params.values())
    b, mass = brute.grid([[p[3], p[4]], [p[4], p[5]]])
    for subject in (1, 2, 3):
        seen, own = visits[visits.id == subject], events[events.id == subject].assign(state=0)

        def level(t):
            return p[0] + b[:, :1] + (p[1] + b[:, 1:]) * t

        def hazard(t, row):
            return (
                p[6]
                + np.log(p[7] * t ** (p[7] - 1))
                + p[8] * row.x
                + p[9] * (row.group == "b")
                + p[10] * level(t)
            )

        logs = (
            mass
            + brute.normal(seen.y.to_numpy(), level(seen.t.to_numpy()), p[2])
            + brute.history(own, {(0, 1): hazard})
        )
        weights = np.exp(logs - logs.max())
        mean = np.average(b, 0, weights)
        np.testing.assert_allclose(fit.effects.loc[subject], mean, atol=1e-3)
        np.testing.assert_allclose(
            fit.effects_sd.loc[subject], np.average((b - mean) ** 2, 0, weights) ** 0.5, atol=1e-3
        )


def test_intervals_ratios_and_summary(fit):
    row = fit.table.loc["event:shape"]
    assert np.log(row.upper / row.estimate) == pytest.approx(1.959964 * row.se / row.estimate)
    assert fit.intervals(0.5).loc["event:x", "upper"] == pytest.approx(
        fit.params["event:x"] + 0.67449 * fit.table.se["event:x"], abs=1e-6
    )
    assert fit.hazard_ratios().loc["event:x", "hazard_ratio"] == pytest.approx(
        np.exp(fit.params["event:x"])
    )
    assert fit.integration_error.to_numpy().max() < 0.005
    summary = fit.summary()
    assert all(name in summary and name in summary._repr_html_() for name in fit.params)


def test_likelihood_ratio_and_wald_tests(frames, data, fit):
    held = jm.fit(cohorts.model(hold={"event:x": 0, "*group*": 0}), data)
    ratio = jm.likelihood_ratio_test(fit, held)
    assert held.log_likelihood == pytest.approx(
        jm.fit(cohorts.model("~ 1"), data).log_likelihood, abs=1e-3
    )
    assert ratio.df == 2 and ratio.p == pytest.approx(
        stats.chi2.sf(2 * (fit.log_likelihood - held.log_likelihood), 2)
    )
    assert fit.wald_test(["event:x", "*group*"]).statistic == pytest.approx(
        ratio.statistic, rel=0.1
    )
    assert fit.wald_test("event:x").p == pytest.approx(fit.table.p["event:x"])
    assert fit.wald_test({"event:x": 2}, 2 * fit.params["event:x"]).statistic == pytest.approx(0)
    with pytest.raises(ValueError, match="no standard error"):
        held.wald_test("event:x")
    with pytest.raises(ValueError, match="different subjects"):
        jm.likelihood_ratio_test(held, jm.fit(cohorts.model(), data.subset(range(1, 140))))


def test_a_tie_is_a_shared_column(frames, data):
    tied = jm.fit(cohorts.model(tie=[["event:x", "event:group[T.b]"]]), data)
    summed = jm.fit(cohorts.model('~ I(x + (group == "b"))'), data)
    np.testing.assert_allclose(tied.table.drop("event:x"), summed.table, rtol=1e-3)
    assert tied.df == summed.df and "Tied: event:x = " in tied.summary()


def test_any_entry_of_a_covariance_can_be_held(data, fit):
    for name in ("y:cov(Intercept, t)", "y:var(t)"):
        held = jm.fit(cohorts.model(hold={name: fit.params[name]}), data)
        np.testing.assert_allclose(held.table["estimate"], fit.table["estimate"], atol=1e-3)
    scalar = jm.fit(
        jm.Model(jm.Marker("y ~ t", "~ t", covariance="scalar"), jm.Hazard("~ x + group")), data
    )
    same = jm.fit(cohorts.model(tie="y:var*", hold={"y:cov*": 0}), data)
    assert (
        scalar.log_likelihood == pytest.approx(same.log_likelihood, abs=1e-3)
        and scalar.df == same.df == 9
    )


def slope(data, fit, name):
    """Of the profile log-likelihood, by refitting on either side."""
    values = [fit.params[name] + h for h in (-1e-2, 1e-2)]
    low, high = (
        jm.fit(cohorts.model(hold={name: x}), data, integrator=jm.GaussHermite(7)) for x in values
    )
    return (high.log_likelihood - low.log_likelihood) / 2e-2


def test_penalties_meet_their_optimality_conditions(data):
    ridge = jm.fit(cohorts.model(penalty=jm.Ridge("event:x", 40)), data)
    assert (
        slope(data, ridge, "event:x") == pytest.approx(40 * ridge.params["event:x"], rel=0.01)
        and 10 < ridge.df < 11
    )
    lasso = jm.fit(cohorts.model(penalty=jm.Lasso(["event:x", "*group*"], 12)), data)
    assert lasso.converged and lasso.params["event:group[T.b]"] == 0 and lasso.df == 10
    only = jm.fit(cohorts.model(penalty=jm.Lasso("event:x", 12)), data)
    assert slope(data, only, "event:x") == pytest.approx(12, rel=0.01)


def test_a_heavy_smoothness_penalty_flattens_the_baseline(data):
    def model(baseline, **options):
        return jm.Model(jm.Marker("y ~ t", "~ t"), jm.Hazard("~ x", baseline), **options)

    smooth = jm.fit(model(jm.BSpline(2), penalty=jm.Smooth("event:baseline*", 1e6, order=1)), data)
    flat = jm.fit(model(jm.Exponential()), data)
    assert smooth.aic == pytest.approx(flat.aic, abs=0.01)


@pytest.mark.parametrize(
    "optimizer", [optax.adam(0.1), optax.sgd(0.3), optax.lbfgs()], ids=["adam", "sgd", "lbfgs"]
)
@pytest.mark.slow
def test_any_optax_optimiser_finds_the_maximum(data, fit, optimizer):
    cohorts.same_fit(fit, jm.fit(cohorts.model(), data, optimizer=optimizer), 5e-3)


@pytest.mark.parametrize(
    "options",
    [{}, dict(batch_size=75, finish="decay"), dict(optimizer=optax.adam(0.02), precondition=False)],
)
def test_stochastic_gradients(data, fit, options):
    found = jm.fit(
        cohorts.model(), data, optimizer=jm.StochasticGradient(**options), max_steps=20_000
    )
    assert found.converged and np.all(
        np.abs(found.table.estimate - fit.table.estimate) < 0.3 * fit.table.se
    )


def test_a_rough_rule_is_reported(pbc, pbc_fit):
    with pytest.warns(jm.ConvergenceWarning, match="not exact"):
        rough = jm.fit(pbc_fit.model, pbc, integrator=jm.Laplace())
    gap = abs(rough.log_likelihood - pbc_fit.log_likelihood)
    assert rough.integration_error.loc["effects", "log_likelihood"] == pytest.approx(gap, rel=0.2)


@pytest.mark.slow
def test_an_undeclared_kink_is_found_by_the_check_over_time(data):
    class Bent(jm.Baseline):
        def parameters(self, rate):
            return {"level": np.log(rate), "bend": 0.0}

        def log_hazard(self, params, t):
            return params["level"] + params["bend"] * 4 * abs(t - 1)

    marker = jm.Marker("y ~ t", "~ t")
    blind = jm.fit(jm.Model(marker, jm.Hazard("~ 1", Bent()), hold={"event:bend": -0.2}), data)
    known = jm.fit(
        jm.Model(marker, jm.Hazard("~ abs(t - 1)", jm.Exponential()), hold={"*abs*": -0.8}), data
    )
    assert blind._maximum.time_level > 0 and blind.log_likelihood == pytest.approx(
        known.log_likelihood, abs=0.02
    )


def test_a_progress_bar_on_request(data, capsys):
    jm.fit(cohorts.model(), data, progress=True)
    assert "Fitting" in capsys.readouterr().err
