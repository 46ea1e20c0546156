"""Checks and forecasts on cohorts as they are often kept: by age, in one table, or with only the
examinations on either side of an illness."""

import cohorts
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jmjax as jm

KEY = jax.random.key(0)
MOVES = [("well", "ill"), ("well", "dead"), ("ill", "dead")]


@pytest.fixture(scope="module")
def by_age():
    _, events = cohorts.tables(200, entry=True)
    data = cohorts.data(
        None, events.assign(start=events.start + 6, stop=events.stop + 6), start="start"
    )
    return jm.fit(jm.Model(None, jm.Hazard("~ x", link=None)), data), data


def test_a_population_can_start_at_a_later_age(by_age):
    fit, _ = by_age
    found = jm.population_states(fit, {"x": 0.5}, [7, 9], start=7, level=None)
    p = fit.params
    rate = np.exp(p["event:Intercept"] + 0.5 * p["event:x"])
    alive = np.exp(-rate * (9 ** p["event:shape"] - 7 ** p["event:shape"]))
    np.testing.assert_allclose(found.probability, [1, 0, alive, 1 - alive], atol=1e-4)
    with pytest.raises(ValueError, match="times"):
        jm.population_states(fit, {"x": 0.5}, [6], start=7)


def test_a_patient_with_no_marker_has_one_panel(by_age):
    import matplotlib.pyplot as plt

    fit, data = by_age
    who = data.events.query("stop > 8").id.iloc[0]
    axes = jm.plot.patient(fit, data, who, horizon=10, landmark=8)
    risk = jm.predict_states(fit, data.subset([who]), [10], 8).probability.iloc[1]
    assert axes.lines[0].get_ydata()[-1] == pytest.approx(risk, abs=1e-3)
    plt.close(axes.figure)


def test_a_covariate_in_the_visits_is_known_before_the_first_visit():
    visits, events = cohorts.tables(100)
    visits = visits[(visits.id % 3 > 0) | (visits.t > 1)]
    events = events[events.id.isin(visits.id)]
    apart = cohorts.data(visits, events)
    together = cohorts.data(
        visits.merge(events[["id", "x", "group"]]), events[["id", "stop", "status"]]
    )
    fit = jm.fit(cohorts.model(), together)
    for verb in (jm.predict_states, jm.score):
        pd.testing.assert_frame_equal(verb(fit, together, [3], 0.8), verb(fit, apart, [3], 0.8))


def test_residuals_at_drawn_effects_have_no_trend():
    rng, who = np.random.default_rng(0), np.repeat(np.arange(600), 3)
    y = rng.normal(size=600)[who] + rng.normal(size=1800)
    visits = pd.DataFrame(dict(id=who, t=np.tile([0.0, 1, 2], 600), y=y))
    data = cohorts.data(visits, pd.DataFrame(dict(id=range(600), stop=2.0, status=0)))
    fit = jm.fit(jm.Model(jm.Marker("y ~ t"), None), data)
    shrunk, drawn = (jm.residuals(fit, effects=each) for each in ("mean", "draw"))
    assert shrunk["quantile"].corr(shrunk.fitted) > 0.25 and shrunk["quantile"].std() < 0.9
    assert abs(drawn["quantile"].corr(drawn.fitted)) < 0.06
    assert stats.kstest(drawn["quantile"], "norm").pvalue > 0.05


def sightings(size=400):
    """Illness and death at constant rates, with an examination every year."""
    rng, rows = np.random.default_rng(0), []
    for k in range(size):
        ill, dead, later = rng.exponential([6, 10, 4])
        dead = ill + later if ill < dead else dead
        rows += [(k, t, "ill" if t > ill else "well") for t in range(8) if t < dead]
        rows.append((k, min(dead, 7.5), "dead" if dead < 7.5 else "censored"))
    return pd.DataFrame(rows, columns=["id", "t", "state"])


@pytest.mark.long
@pytest.mark.parametrize("whole", [True, False])
def test_a_true_model_passes_its_predictive_check_whichever_examinations_are_kept(whole):
    seen = sightings()
    if not whole:
        own = seen.groupby(["id", "state"]).t
        last_well = (seen.state == "well") & (seen.t == own.transform("max"))
        seen = seen[last_well | (seen.t == own.transform("min"))]
    spells = jm.spells_from_visits(seen, id="id", time="t", state="state", unwatched=True)
    columns = dict(start="start", state="state", censored="censored", after="after", exact="dead")
    model = jm.Model(None, dict.fromkeys(MOVES, jm.Hazard("~ 1", jm.Exponential(), None)))
    fit = jm.fit(model, cohorts.data(None, spells, **columns))
    if whole:
        found = jm.predictive_check(KEY, fit, replicates=60)
    else:
        with pytest.warns(jm.DataWarning, match="prevalence_check"):
            found = jm.predictive_check(KEY, fit, replicates=60)
    assert set(found.of) == ({f"{a}->{b}" for a, b in MOVES} if whole else {"any->dead"})
    assert found.p.min() > 0.05


def test_paths_count_recurrences():
    data = cohorts.data(*cohorts.wandering(), **cohorts.SPELLS)
    hazard = jm.Hazard("~ 1", jm.Exponential(), None)
    fit = jm.fit(jm.Model(None, dict.fromkeys(cohorts.WANDERING, hazard)), data)
    paths = jm.predict_paths(KEY, fit, data, 6, landmark=1, draws=300, uncertainty=False)
    # At a constant rate, the expected number is that rate times the expected time at risk.
    expected = np.exp(fit.params["ill->ill:Intercept"]) * paths.time_in("ill").mean(axis=None)
    assert paths.count("ill", "ill").mean(axis=None) == pytest.approx(expected, rel=0.04)
