"""Influence and the bootstrap."""

import cohorts
import jax
import numpy as np
import pandas as pd
import pytest

import jmjax as jm

KEY = jax.random.key(0)
VISITS, EVENTS = cohorts.tables(80, seed=2)
EVENTS = EVENTS.assign(centre=EVENTS.id % 20, w=1 + EVENTS.id % 3)
RATE = jm.Model(None, jm.Hazard("~ 1", jm.Exponential(), None))


def test_the_influence_is_survivals_dfbeta(pbc):
    """From R's `residuals(survreg(Surv(years, died) ~ age), "dfbeta")`, for log T."""
    fit = jm.fit(jm.Model(None, jm.Hazard("~ age", link=None)), pbc)
    moves, shape = jm.influence(fit).loc[[1, 2, 3, 253]], fit.params["event:shape"]
    log_scale = -moves["event:shape"] / shape
    age = -(moves["event:age"] + fit.params["event:age"] * log_scale) / shape
    np.testing.assert_allclose(age, [-4.54237e-4, 5.45625e-5, -5.25467e-4, 2.314386e-3], rtol=1e-3)
    wanted = [5.045282e-3, 5.195105e-3, -2.294255e-3, 4.18135e-4]
    np.testing.assert_allclose(log_scale, wanted, atol=5e-6)


@pytest.mark.parametrize("entry", ["conditional", "truncated"])
def test_the_influence_is_the_slope_of_refits_in_a_weight(entry):
    visits, events = cohorts.tables(80, seed=4, entry=True)
    model = cohorts.model(entry=entry, penalty=jm.Ridge("event:x", 3.0))

    def fitted(change):
        table = events.assign(w=2 + change * (events.id == events.id.iloc[5]))
        return jm.fit(model, cohorts.data(visits, table, start="start", weights="w"), se="observed")

    fit, up, down = map(fitted, (0, 0.2, -0.2))
    difference = (up.table["estimate"] - down.table["estimate"]) / 0.4 / fit.table["se"]
    np.testing.assert_allclose(jm.influence(fit, standardize=True).iloc[5], difference, atol=0.004)


def test_the_clusters_influences_make_up_the_sandwich():
    events = EVENTS.assign(w=EVENTS.w * 0.37)
    fit = jm.fit(cohorts.model(), cohorts.data(VISITS, events, weights="w", cluster="centre"))
    moves = jm.influence(fit, by="cluster")
    assert moves.index.tolist() == list(range(20))
    np.testing.assert_allclose(np.sqrt((moves**2).sum()), fit.table["se"], rtol=0.02)


@pytest.mark.parametrize(
    "columns, scale", [({}, 1), (dict(weights="w"), 1), (dict(weights="w"), 0.3)]
)
def test_the_bootstrap_of_a_rate_is_that_of_its_closed_form(columns, scale):
    events = EVENTS.assign(w=EVENTS.w * scale)
    fit = jm.fit(RATE, cohorts.data(None, events, **columns))
    found = jm.bootstrap(KEY, fit, lambda p: {"rate": np.exp(p["event:Intercept"])}, 250)
    rows = events.loc[events.index.repeat(events.w)] if columns and scale == 1 else events
    w = rows.w if scale != 1 else 1
    died, time = ((w * x).to_numpy() for x in (rows.status > 0, rows.stop))
    picks = np.random.default_rng(0).integers(len(rows), size=(4000, len(rows)))
    rates = died[picks].sum(1) / time[picks].sum(1)
    assert found.table.loc["rate", "se"] == pytest.approx(rates.std(), rel=0.13)
    assert found.table.loc["rate", "estimate"] == pytest.approx(died.sum() / time.sum(), rel=1e-4)


def test_a_cluster_of_twins_is_resampled_as_one_subject():
    twins = pd.concat([EVENTS, EVENTS.assign(id=EVENTS.id + 1000)]).assign(
        pair=lambda x: x.id % 1000
    )
    single, double = (
        jm.bootstrap(KEY, jm.fit(RATE, data), replicates=5).draws
        for data in (cohorts.data(None, EVENTS), cohorts.data(None, twins, cluster="pair"))
    )
    np.testing.assert_allclose(single, double, atol=1e-3)


def test_a_resample_with_no_maximum_is_counted_and_left_out():
    events = EVENTS.assign(rare=EVENTS.id.isin([*EVENTS.id[EVENTS.status > 0][:1], 7, 8, 9]) * 1.0)
    events.loc[events.id.isin([7, 8, 9]), "status"] = 0
    fit = jm.fit(jm.Model(None, jm.Hazard("~ rare", link=None)), cohorts.data(None, events))
    with pytest.warns(jm.ConvergenceWarning, match="left out"):
        found = jm.bootstrap(KEY, fit, replicates=12)
    assert 0 < sum(found.failures.values()) == found.draws["event:rare"].isna().sum()
    assert found.draws["event:rare"].min() > -5


@pytest.mark.slow
def test_resamples_side_by_side_are_those_fitted_one_by_one():
    fit = jm.fit(jm.Model(jm.Marker("y ~ t"), jm.Hazard("~ x")), cohorts.data(VISITS, EVENTS))
    one, many = (jm.bootstrap(KEY, fit, replicates=7, batch_size=k).draws for k in (1, 3))
    assert ((one - many).abs() < 0.03 * fit.table["se"]).all(axis=None)
