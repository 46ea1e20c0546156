"""A weight of 2 is two copies, and the sandwich by cluster is that of R's survival package."""

import cohorts
import jax
import numpy as np
import pandas as pd
import pytest

import jmjax as jm


@pytest.fixture(scope="module")
def pair():
    visits, events = cohorts.tables(90)
    events["w"] = events.id % 4

    def repeated(table):
        copies = [
            table[table.id % 4 > k].assign(id=lambda f, k=k: f.id + 100 * k) for k in range(3)
        ]
        return pd.concat(copies)

    both = cohorts.data(visits, events, weights="w"), cohorts.data(*map(repeated, (visits, events)))
    model = jm.Model(jm.Marker("y ~ t", "~ t"), jm.Hazard("~ x", jm.Piecewise(pieces=3)))
    return [(jm.fit(model, data), data) for data in both]


def test_the_fit_is_that_of_the_copies(pair):
    (weighted, _), (copied, _) = pair
    cohorts.same_fit(weighted, copied, 0.01)
    np.testing.assert_allclose(weighted.table["se"], copied.table["se"], rtol=5e-3)
    assert weighted.bic == pytest.approx(copied.bic, abs=0.01)
    assert "counts of identical subjects" in str(weighted.summary())


@pytest.mark.parametrize(
    ("check", "counts"),
    [
        (lambda fit, data: jm.aalen_johansen(data, times=[1, 2, 3]), []),
        (lambda fit, data: jm.score(fit, data, [3], 1), ["at_risk", "cases"]),
        (lambda fit, data: jm.calibration(fit, data, [3], 1, groups=2), ["subjects"]),
        (lambda fit, data: jm.marker_check(fit, data, groups=4), ["visits"]),
        (lambda fit, data: jm.prevalence_check(fit, data, [1, 3]), []),
        pytest.param(
            lambda fit, data: jm.transition_check(fit, data, [1, 3]), [], marks=pytest.mark.slow
        ),
    ],
)
def test_the_checks_are_those_of_the_copies(pair, check, counts):
    first, second = (check(pair[0][0], data).drop(columns=counts) for _, data in pair)
    pd.testing.assert_frame_equal(first, second, atol=1e-3)


@pytest.mark.long
def test_the_posterior_is_that_of_the_copies(pair):
    model = jm.Model(jm.Marker("y ~ t"), jm.Hazard("~ x", jm.Exponential()))
    first, second = (jm.sample(jax.random.key(0), model, data) for _, data in pair)
    gaps = (first.table["mean"] - second.table["mean"]) / second.table["sd"]
    assert gaps.abs().max() < 0.25
    for name in ("dic", "waic"):
        assert getattr(first, name)()[name] == pytest.approx(getattr(second, name)()[name], abs=1.5)


def centres(scale=1.0):
    patients = jm.datasets.pbc()[1]
    patients = patients.assign(centre=patients.id % 25, w=scale * (1 + patients.id % 3) / 2)
    columns = dict(id="id", time="year", stop="years", status="died")
    return jm.Data(None, patients, weights="w", cluster="centre", **columns)


@pytest.mark.parametrize("scale", [1.0, 1e-4, 1e4])
def test_the_sandwich_by_cluster_is_survregs_whatever_the_weights_scale(scale):
    """From R's exponential survreg: its weighted dfbeta residuals, summed within centres."""
    fit = jm.fit(jm.Model(None, jm.Hazard("~ age", jm.Exponential(), None)), centres(scale))
    np.testing.assert_allclose(fit.table["estimate"], [-4.826426, 0.04267208], rtol=1e-3)
    np.testing.assert_allclose(fit.table["se"], [0.4615258, 0.008639417], rtol=1e-3)
    assert "sandwich, by cluster" in str(fit.summary())


def test_with_no_weights_it_is_what_survreg_reports():
    patients = jm.datasets.pbc()[1].assign(centre=lambda table: table.id % 25)
    data = jm.Data(None, patients, id="id", time="t", stop="years", status="died", cluster="centre")
    fit = jm.fit(jm.Model(None, jm.Hazard("~ age", jm.Exponential(), None)), data)
    np.testing.assert_allclose(fit.table["se"], [0.41733, 0.007819452], rtol=1e-3)


def test_what_needs_independent_subjects_refuses_clusters():
    small, large = (jm.Model(None, jm.Hazard(x, link=None)) for x in ("~ 1", "~ age"))
    with pytest.raises(ValueError, match="cannot allow for cluster="):
        jm.sample(jax.random.key(0), large, centres())
    with pytest.raises(ValueError, match="wald_test"):
        jm.likelihood_ratio_test(jm.fit(small, centres()), jm.fit(large, centres()))
    with pytest.raises(jm.DataError, match="one cluster"):
        jm.fit(large, centres().subset(range(25, 312, 25)))


def test_fractional_weights_are_sampling_weights_unless_the_fit_is_told_otherwise():
    events = cohorts.tables(90)[1].assign(w=lambda table: 0.5 + table.id % 3)
    data, model = cohorts.data(None, events, weights="w"), jm.Model(None, jm.Hazard(link=None))
    usual, robust, counted = (jm.fit(model, data, se=x) for x in (None, "sandwich", "observed"))
    assert usual.table.equals(robust.table) and not usual.table.equals(counted.table)
    doubled = cohorts.data(None, events.assign(w=2 * events.w), weights="w")
    ratios = [
        jm.prevalence_check(first, times=[2]).eval("upper - lower")[0]
        / jm.prevalence_check(jm.fit(model, doubled, se=se), times=[2]).eval("upper - lower")[0]
        for first, se in ((usual, "sandwich"), (counted, None))
    ]
    np.testing.assert_allclose(ratios, [1, np.sqrt(2)], rtol=1e-3)


def test_knots_and_penalties_do_not_follow_the_scale_of_sampling_weights():
    events = cohorts.tables(120)[1]
    hazard = jm.Hazard("~ ns(x, 2)", jm.Piecewise(pieces=3), None)
    model = jm.Model(None, hazard, penalty=jm.Ridge("event:ns*", 2.0))
    tables = (events.assign(w=scale * (1 + events.id % 5)) for scale in (1, 0.037))
    first, second = (
        jm.fit(model, cohorts.data(None, x, weights="w"), se="sandwich") for x in tables
    )
    pd.testing.assert_frame_equal(first.table, second.table, rtol=1e-4)
    assert first.aic == pytest.approx(second.aic)


def test_aic_counts_each_parameter_by_its_design_effect():
    fit = jm.fit(jm.Model(None, jm.Hazard("~ 1", jm.Exponential(), None)), centres())
    events = centres().events.assign(w=lambda table: table.w / table.w.mean())
    expected = events.years * np.exp(fit.params["event:Intercept"])
    value = events.w @ (events.died * fit.params["event:Intercept"] - expected)
    scores = (events.w * (events.died - expected)).groupby(events.centre).sum()
    assert fit.aic == pytest.approx(-2 * value + 2 * (scores @ scores) / (events.w @ expected))


def test_aalen_johansen_by_cluster_is_the_infinitesimal_jackknife():
    spells = cohorts.wandering(80)[1].assign(site=lambda x: x.id % 5, w=lambda x: 1 + x.id % 3 / 2)

    def estimate(weights, **more):
        data = cohorts.data(None, spells.assign(w=weights), **cohorts.SPELLS, weights="w", **more)
        return jm.aalen_johansen(data, times=[1, 3], origin=0.5)

    found = estimate(spells.w, cluster="site")
    nudged = [estimate(spells.w * (1 + 1e-6 * (spells.site == k))).probability for k in range(5)]
    slopes = (np.array(nudged) - found.probability.to_numpy()) / 1e-6
    np.testing.assert_allclose(found.se, np.sqrt(np.sum(slopes**2, 0)), rtol=1e-4)


def test_cross_validation_holds_out_whole_clusters():
    model = jm.Model(None, jm.Hazard("~ age", link=None))
    found = jm.cross_predict(jax.random.key(0), model, centres(), [5], 1, folds=3)
    assert found.groupby(found.id % 25).fold.nunique().max() == 1 and found.fold.nunique() == 3


@pytest.mark.parametrize(("value", "message"), [(-1, "negative"), (np.nan, "missing")])
def test_a_bad_weight_is_refused_with_its_id(value, message):
    visits, events = cohorts.tables(20)
    with pytest.raises(jm.DataError, match=f"{message}.*17"):
        cohorts.data(visits, events.assign(w=np.where(events.id == 17, value, 1)), weights="w")
