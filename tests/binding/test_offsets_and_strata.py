"""Offsets, strata and held values, against models that say the same in other words."""

import brute
import cohorts
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jmjax as jm

V, E = cohorts.tables(200)
V = V.assign(z=np.sin(np.arange(len(V))))
E = E.assign(site=E.id % 3, year=1974 + E.id % 11, high=E.x > 0)
DATA, LINE = cohorts.data(V, E), jm.Marker("y ~ t")


def events_only(formula, baseline=None, data=DATA, hold=None, **options):
    hazard = jm.Hazard(formula, baseline or jm.Exponential(), None, **options)
    return jm.fit(jm.Model(None, hazard, hold=hold or {}), data)


def poisson(design, offset=0.0):
    """The exponential model's estimates and log-likelihood."""
    exposure = (E.stop * np.exp(offset)).to_numpy()
    beta, _, value = brute.poisson_regression(
        np.array(design, float), E.status.to_numpy(), exposure
    )
    return beta, value + np.sum(E.status * offset)


def test_a_hazards_offset_is_a_poisson_regressions():
    beta, value = poisson(np.c_[np.ones(200), E.x], (E.year - 1980) / 10)
    fit = events_only("~ x + offset(year / 10)")
    assert fit.converged and fit.log_likelihood == pytest.approx(value, abs=1e-6)
    assert list(fit.params.values()) == pytest.approx(beta - [198, 0], abs=1e-4)


def test_an_offset_that_changes_with_time():
    weibull = events_only("~ x", jm.Weibull(), hold={"event:shape": 2})
    offset = events_only("~ x + offset(log(t)) + offset(log(2))")
    assert offset.log_likelihood == pytest.approx(weibull.log_likelihood, abs=0.01)


def test_a_markers_offset_is_in_its_measurements_and_not_in_its_links():
    hazard = jm.Hazard("~ x")
    with_offset = jm.fit(jm.Model(jm.Marker("y ~ t + offset(z + 5 * x)"), hazard), DATA)
    without = jm.fit(jm.Model(jm.Marker("I(y - z - 5 * x) ~ t"), hazard), DATA)
    cohorts.same_fit(with_offset, without)
    np.testing.assert_allclose(
        jm.residuals(with_offset).residual, jm.residuals(without).residual, atol=1e-5
    )


def test_a_counts_offset_is_a_held_coefficient():
    first = jm.Model(jm.Marker("count ~ t + offset(year / 100)", family="poisson"), None)
    marker = jm.Marker("count ~ t + year", family="poisson")
    fits = jm.fit(first, DATA), jm.fit(jm.Model(marker, None, hold={"count:year": 0.01}), DATA)
    assert all(fit.converged for fit in fits)
    means = [jm.predict_markers(fit, DATA, [2], 1, level=None)["mean"] for fit in fits]
    np.testing.assert_allclose(*means, rtol=1e-4)


def test_offsets_are_simulated_and_saved(tmp_path):
    def design(key):
        return jm.Design(jnp.zeros(1), jnp.full(4000, 1.0), {"x": jnp.arange(4000) % 2})

    hazard = jm.Hazard("~ offset(x)", jm.Exponential(), None)
    model = jm.Model(jm.Marker("y ~ offset(3 * x)", None), hazard)
    truth = {"y:Intercept": 1, "y:sigma": 0.1, "event:Intercept": -1}
    data = jm.simulate(jax.random.key(0), model, design, truth, time="t")
    assert data.visits.y[1::2].mean() == pytest.approx(4, abs=0.01)
    assert data.events.status[1::2].mean() == pytest.approx(1 - np.exp(-1), abs=0.035)
    jm.fit(model, data).save(tmp_path / "fit.jm")
    loaded = jm.load(tmp_path / "fit.jm", data=data)
    expected = jm.martingale_residuals(loaded).expected / data.events.stop
    assert expected[1] / expected[0] == pytest.approx(np.e)


def test_an_offset_on_the_odds_of_a_wrong_report():
    events = cohorts.tables(200, causes=2)[1].assign(year=E.year)
    events["true"] = events.status.where((events.id % 2 == 0) & (events.status > 0))
    events["status"] = events.status.mask(events.id % 5 == 0, -events.status % 3)
    causes = dict.fromkeys([1, 2], jm.Hazard("~ x", jm.Exponential(), None))
    offset, held = (
        jm.fit(
            jm.Model(None, causes, misclassification=jm.Misclassification("true", text), hold=hold),
            cohorts.data(None, events),
        )
        for text, hold in (("~ offset(year / 10)", {}), ("~ year", {"reported*:year": 0.1}))
    )
    assert offset.converged and held.converged
    assert offset.log_likelihood == pytest.approx(held.log_likelihood, abs=1e-5)


@pytest.mark.parametrize("formula", ["x:group", "x * group", "x + x:group"])
def test_strata_on_several_columns(formula):
    cells = pd.get_dummies(E.site.astype(str) + E.group)
    fit = events_only(formula, strata=["site", "group"])
    value = poisson(np.c_[cells, pd.get_dummies(E.group).mul(E.x, axis=0)])[1]
    assert fit.log_likelihood == pytest.approx(value, abs=1e-6)
    assert "event:Intercept[site=2, group=b]" in fit.params


@pytest.mark.parametrize(
    "formula", ["group * factor(site)", "group:factor(site)", "I(group == 'b'):factor(site)"]
)
def test_a_factors_effect_within_strata(formula):
    value = poisson(pd.get_dummies(E.site.astype(str) + E.group))[1]
    assert events_only(formula, strata="site").log_likelihood == pytest.approx(value, abs=1e-6)


def test_a_stratum_that_the_fit_never_saw_has_no_baseline(x64):
    seen = cohorts.data(None, E[(E.site > 0) | (E.group == "a")])
    fit = events_only("~ x", data=seen, strata=["site", "group"])
    with pytest.raises(jm.DataError, match="never saw"):
        jm.predict_states(fit, DATA, [2], 0)
    some = events_only("~ factor(site)", data=cohorts.data(None, E[E.site > 0]))
    with pytest.raises(jm.DataError, match="never saw"):
        jm.predict_states(some, DATA, [2], 0)
    problem = jm.prepare(fit.model, seen)
    assert np.isnan(jm.marginal_states(fit.params, problem, [2], dict(x=0, site=0, group=1))).any()


def test_t_and_f_are_logicals_unless_a_column_has_the_name():
    assert events_only("I(high == T)").log_likelihood == events_only("high").log_likelihood
    data = cohorts.data(None, E.assign(F=E.x))
    fit = events_only("F", data=data)
    assert fit.log_likelihood == events_only("x").log_likelihood
    with pytest.raises(jm.DataError, match="column 'F'"):
        jm.predict_states(fit, DATA, [2], 0)


@pytest.mark.slow
def test_a_study_of_a_fit_keeps_its_logicals():
    def design(key):
        return jm.Design(
            None,
            jnp.full(300, 4.0),
            {"high": jnp.arange(300) % 2, "x": jax.random.normal(key, (300,))},
        )

    simulator = jm.Simulator(events_only("x:high"), design)
    assert jm.study(jax.random.key(0), simulator, None, 2).table.truth.notna().all()
    assert jm.simulate(jax.random.key(0), events_only("x:high"), design).events.high.dtype == bool


def far(**changes):
    return cohorts.data(
        V.assign(**{k: V[k] + x for k, x in changes.items() if k in V}),
        E.assign(**{k: E[k] + x for k, x in changes.items() if k in E}),
    )


HELD = {
    "a hazard's covariate": (
        jm.Model(LINE, jm.Hazard("~ x + year"), hold={"event:year": 0.05}),
        "year",
    ),
    "a link": (jm.Model(LINE, jm.Hazard("~ x"), hold={"event:value(y)": 0.5}), "y"),
    "a marker's covariate": (
        jm.Model(jm.Marker("y ~ t + year"), jm.Hazard("~ x"), hold={"y:year": 0.05}),
        "year",
    ),
    "with strata and a spline": (
        jm.Model(LINE, jm.Hazard("~ year", jm.BSpline(1), strata="group"), hold={"*:year": -0.1}),
        "year",
    ),
}


@pytest.mark.parametrize("what", HELD)
def test_a_held_coefficient_does_not_depend_on_centring(what):
    model, column = HELD[what]
    near, distant = (
        jm.fit(model, far(**{column: x})) for x in ((-1980, 0) if column == "year" else (0, 500))
    )
    assert near.converged and distant.converged
    assert distant.log_likelihood == pytest.approx(near.log_likelihood, abs=0.005)
    assert distant.history.log_likelihood[0] == pytest.approx(
        near.history.log_likelihood[0], abs=0.1
    )


def test_the_other_starting_values_make_room_for_the_users():
    model = jm.Model(LINE, jm.Hazard("~ x + year"))
    given = jm.fit(model, DATA, start={"event:year": 0.1})
    assert given.history["event:year"][0] == 0.1
    cohorts.same_fit(given, jm.fit(model, DATA), 0.01)


def test_a_held_shape_in_days_and_a_held_baseline():
    days = cohorts.data(None, E.assign(stop=E.stop * 365))
    shaped = events_only("~ x", jm.Weibull(), days, {"event:shape": 6})
    level = events_only("~ x + year", hold={"event:Intercept": 60})
    for fit in (shaped, level):
        assert fit.converged and fit.history.log_likelihood[0] > fit.log_likelihood - 200
