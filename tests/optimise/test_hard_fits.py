"""Each ends in a sound fit, or in a diagnosis that names the parameter."""

import cohorts
import numpy as np
import pandas as pd
import pytest
import robustness
from scipy import stats

import jmjax as jm

V, E = cohorts.tables(120)
CAUSES = {1: jm.Hazard("~ x"), 2: jm.Hazard("~ x")}


def diagnosed(model, data, name, why, **options):
    with pytest.warns(jm.ConvergenceWarning) as caught:
        fit = jm.fit(model, data, **options)
    top = " ".join(fit.summary().split("\n\n")[0].split())
    assert not fit.converged and top.startswith("*** NOT CONVERGED")
    for text in (top, str(caught[0].message)):
        assert name in text and why in text
    assert all(each in top for each in fit.table.index[fit.table.se.isna()])
    return fit


def regular(effects):
    """The same errors at the same times for everyone, which leaves the effects no room to hide."""
    t = np.tile([0.0, 0.01, 0.02], len(E))
    who = np.repeat(E.id.to_numpy(), 3)
    visits = V.iloc[[0] * len(t)].assign(id=who, t=t * E.stop.min() * 40)
    return visits.assign(
        y=effects(E.x.to_numpy()[who - 1], t * 50) + np.tile([0.3, -0.6, 0.3], len(E))
    )


@pytest.mark.parametrize("random, rare", [("~ 1", "a"), ("~ 1", "z"), (None, "z")])
def test_a_level_that_one_subject_holds(random, rare):
    events = E.assign(site=np.where(E.id == 3, rare, np.where(E.id % 2, "m", "n")))
    fit = jm.fit(jm.Model(jm.Marker("y ~ site", random), None), cohorts.data(V, events))
    rows = V.merge(events[["id", "site"]])
    x = np.column_stack([np.ones(len(rows)), *(rows.site == k for k in np.unique(rows.site)[1:])])
    covariance = fit.params["y:sigma"] ** 2 * np.eye(len(rows))
    covariance += fit.params.get("y:var(Intercept)", 0) * np.equal.outer(*[rows.id.to_numpy()] * 2)
    weighted = np.linalg.solve(covariance, x).T
    se = np.sqrt(np.diagonal(np.linalg.inv(weighted @ x)))
    best = np.linalg.solve(weighted @ x, weighted @ rows.y)
    np.testing.assert_allclose((fit.table.estimate[:3] - best) / se, 0, atol=0.01)
    np.testing.assert_allclose(fit.table.se[:3], se, rtol=0.01)


def test_a_variance_at_zero():
    model = jm.Model(jm.Marker("y ~ t", "~ t", covariance="diagonal"), jm.Hazard("~ group"))
    with pytest.warns(jm.ConvergenceWarning, match=r"variance is 0.*y:var\(t\)"):
        fit = jm.fit(model, cohorts.data(regular(lambda x, t: x), E))
    without = jm.fit(
        jm.Model(jm.Marker("y ~ t"), jm.Hazard("~ group")), cohorts.data(regular(lambda x, t: x), E)
    )
    np.testing.assert_allclose(
        fit.table.drop("y:var(t)")[["estimate", "se"]],
        without.table[["estimate", "se"]],
        rtol=0.01,
        atol=1e-3,
    )


def test_a_correlation_at_one():
    data = cohorts.data(regular(lambda x, t: x * (1 + 2 * t)), E)
    with pytest.warns(jm.ConvergenceWarning, match="rank 1 of 2"):
        fit = jm.fit(cohorts.model("~ group"), data)
    p = fit.params
    assert fit.converged and fit.singular and fit.summary().startswith("*** CAUTION")
    assert p["y:cov(Intercept, t)"] ** 2 == pytest.approx(p["y:var(Intercept)"] * p["y:var(t)"])
    assert np.isfinite(fit.table["se"]).all()


def test_separation():
    events = E.assign(x=1.0 * (E.status == 0) * (E.id % 2))
    fit = diagnosed(cohorts.model(), cohorts.data(V, events), "event:x", "separation")
    assert fit.table.se.drop("event:x").notna().all()


@pytest.mark.parametrize("baseline", [jm.Piecewise([1, 5.8]), jm.BSpline([1, 4, 5])])
@pytest.mark.slow
def test_an_interval_with_no_events(baseline):
    events = E.assign(status=E.status * (E.stop < 4))
    diagnosed(
        jm.Model(jm.Marker("y ~ t", "~ t"), jm.Hazard("~ x", baseline)),
        cohorts.data(V, events),
        "event:baseline[",
        "no events",
    )


def test_running_out_of_steps():
    diagnosed(cohorts.model(), cohorts.data(V, E), "event:", "ran out of steps", max_steps=2)


def test_a_link_that_nothing_identifies():
    model = jm.Model(jm.Marker("y ~ t"), jm.Hazard("~ x", link="slope"))
    diagnosed(model, cohorts.data(V, E), "event:slope(y)", "not identified")


def test_a_transition_with_two_events_and_twenty_subjects():
    events = E.assign(status=E.status + E.index.isin(E.index[E.status == 1][:2]))
    assert (
        robustness.outcome(jm.Model(jm.Marker("y ~ t", "~ t"), CAUSES), cohorts.data(V, events))
        in robustness.SOUND
    )
    assert (
        robustness.outcome(cohorts.model(), cohorts.data(*cohorts.tables(20))) in robustness.SOUND
    )


def test_a_start_that_is_not_finite_names_the_subjects():
    model = jm.Model(jm.Marker("y ~ t", "~ t"), jm.Hazard(link=jm.Value(transform="log")))
    with pytest.raises(ValueError, match="For subjects .*not finite at the starting values"):
        jm.fit(model, cohorts.data(V, E))


@pytest.mark.parametrize("kind", robustness.KINDS)
@pytest.mark.slow
def test_small_random_data_sets(kind):
    assert {robustness.outcome(*robustness.draw(kind, seed)) for seed in range(5)} <= set(
        robustness.SOUND
    )


def test_a_flat_direction_that_barely_moves_any_one_parameter_is_still_named():
    assert robustness.outcome(*robustness.draw("competing causes", 31)) == "diagnosed"


def test_a_weibull_on_an_age_scale_has_a_straight_ridge(tmp_path):
    rng = np.random.default_rng(0)
    ages = 85 * rng.weibull(30, 300)
    events = pd.DataFrame(dict(id=range(300), stop=np.minimum(ages, 88), status=1 * (ages < 88)))
    model, data = jm.Model(None, jm.Hazard(link=None)), cohorts.data(None, events)
    fit = jm.fit(model, data)
    shape, _, scale = stats.weibull_min.fit(
        stats.CensoredData.right_censored(events.stop, ages >= 88), 30, floc=0, scale=85
    )
    assert fit.converged and len(fit.history) < 30
    assert fit.params["event:shape"] == pytest.approx(shape, rel=1e-4)
    assert fit.params["event:Intercept"] == pytest.approx(-shape * np.log(scale), rel=1e-4)
    fit.save(tmp_path / "fit.jm")
    assert jm.load(tmp_path / "fit.jm").summary() == fit.summary()
    coordinates = jm.prepare(model, data).coordinates
    assert coordinates.straight
    for free in np.array([[0, -3.0], [1, 0.2], [-100, 900]]):
        values, slopes = coordinates.linearise(free)
        np.testing.assert_allclose(coordinates.free(values), free)
        assert coordinates.log_jacobian(free) == pytest.approx(np.log(slopes[1, 1]))


@pytest.mark.slow
def test_a_few_steps_that_leap_up_a_rules_error_are_taken_back():
    """A link runs off to 1e7 in five steps, and the log-likelihood with it."""
    model, data = robustness.draw("competing causes", 14)
    with pytest.warns(jm.ConvergenceWarning, match="identif"):
        assert jm.fit(model, data).log_likelihood == pytest.approx(-576.6, abs=0.5)
