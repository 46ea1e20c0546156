import cohorts
import numpy as np
import pytest
from scipy import stats

import jmjax as jm

VISITS, EVENTS = cohorts.tables(80)


def fits(hazard):
    noise = np.random.default_rng(0).normal(size=(4, 80)) * (np.arange(80) < 25)
    model = jm.Model(jm.Marker("y ~ t"), hazard, hold={"y:t": 0.2})
    return [jm.fit(model, cohorts.data(VISITS, EVENTS.assign(x=EVENTS.x + e))) for e in noise]


def test_it_is_barnard_and_rubins_rule_on_each_intervals_scale():
    each = fits(jm.Hazard("~ x"))
    found = jm.pool(each)
    q, u = np.array([fit.table.loc["event:x", ["estimate", "se"]] for fit in each]).T
    rise = 1.25 * q.var(ddof=1) / np.mean(u**2)
    old, observed = 3 * (1 + 1 / rise) ** 2, 78 / 80 * 77 / (1 + rise)
    df, se = old * observed / (old + observed), np.sqrt(np.mean(u**2) * (1 + rise))
    wanted = (
        q.mean(),
        se,
        *stats.t(df, q.mean(), se).interval(0.95),
        2 * stats.t.sf(q.mean() / se, df),
    )
    np.testing.assert_allclose(
        found.loc["event:x"], [*wanted, df, (rise + 2 / (df + 3)) / (1 + rise)]
    )
    assert found.loc["y:t", ["estimate", "se", "upper"]].tolist() == pytest.approx([0.2, 0, 0.2])
    shapes = [fit.params["event:shape"] for fit in each]
    assert found.loc["event:shape", "estimate"] == pytest.approx(stats.gmean(shapes))
    ratios = jm.pool(
        [jm.derive(x, lambda p: np.exp(p["event:x"]), scale="log") for x in each], df=77
    )
    np.testing.assert_allclose(
        ratios[["lower", "upper", "p"]].iloc[0], [*np.exp(wanted[2:4]), wanted[4]], rtol=1e-4
    )
    means = jm.pool([jm.mean_trajectories(x, [1, 2]) for x in each])
    assert means["time"].tolist() == [1, 2] and means["fmi"].max() < 0.05


def test_coefficients_that_differ_in_meaning_are_refused():
    with pytest.raises(ValueError, match="knots="):
        jm.pool(fits(jm.Hazard("~ scale(x)")))
    model = jm.Model(None, jm.Hazard("~ x", jm.Piecewise(pieces=2), None))
    with pytest.raises(ValueError, match="cuts"):
        jm.pool([jm.fit(model, cohorts.data(None, x)) for x in (EVENTS, EVENTS[:50])])
    with pytest.raises(ValueError, match="two or more"):
        jm.pool(fits(jm.Hazard("~ x"))[:1])


def test_hazard_ratios_are_pooled_and_drawn():
    each = fits(jm.Hazard("~ x"))
    table, ratios = jm.pool(each), jm.pool(each, per={"event:x": "sd", "event:value*": 2})
    spread = np.mean([x.hazard_ratios(per="sd")["per"]["event:x"] for x in each])
    np.testing.assert_allclose(ratios["per"], [spread, 2])
    logs = table.loc[ratios.index, ["estimate", "lower", "upper"]].mul(ratios["per"], axis=0)
    np.testing.assert_allclose(ratios[["hazard_ratio", "lower", "upper"]], np.exp(logs))
    axes = jm.plot.forest(ratios, labels={"event:x": "x, per SD", "event:val*": "Marker"})
    assert [x.get_text() for x in axes.get_yticklabels()] == ["x, per SD", "Marker, per 2"]
    assert [x.get_text() for x in jm.plot.estimates(table).get_yticklabels()] == list(table.index)


def test_centres_are_what_the_degrees_of_freedom_count():
    visits = VISITS.assign(y=VISITS.y + np.sin(VISITS.id % 10))
    data = cohorts.data(visits, EVENTS.assign(site=EVENTS.id % 10))
    fit = jm.fit(jm.Model(jm.Marker("y ~ t", {"site": "~ 1"}), None), data)
    np.testing.assert_allclose(jm.pool([fit, fit])["df"], 9 * 10 / 12)
