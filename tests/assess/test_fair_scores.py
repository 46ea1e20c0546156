"""Scores within the state held at the landmark, and of causes that only some had checked."""

from functools import partial

import cohorts
import numpy as np
import pandas as pd
import pytest

import jmjax as jm

EVERY = ["auc", "brier", "skill", "concordance"]


def test_each_state_at_the_landmark_is_scored_on_its_own():
    spells = cohorts.wandering(300)[1]
    data = cohorts.data(None, spells, **cohorts.SPELLS)
    model = jm.Model(
        None, dict.fromkeys(cohorts.WANDERING, jm.Hazard("~ 1", jm.Exponential(), None))
    )
    fit = jm.fit(model, data)
    scores = jm.score(fit, data, [2], 1)
    assert len(scores) == 6 and np.all(scores.auc == 0.5)
    assert np.all(scores.skill.between(-0.05, 1e-12))
    ill = spells.query("start <= 1 < stop and state == 'ill'").id
    for verb in (jm.score, jm.roc, jm.calibration):
        whole, alone = (verb(fit, each, [2], 1) for each in (data, data.subset(ill)))
        own = whole[whole["from"] == "ill"].reset_index(drop=True)
        pd.testing.assert_frame_equal(own, alone, atol=1e-4)
    assert set(jm.compare_scores(fit, fit, data, [2], 1)["from"]) == {"well", "ill"}


def misreported(size, chance):
    """Two causes, of which a third are reported wrongly; and the true forecasts at time 3."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=size)
    rates = 0.15 * np.exp(np.outer(x, [1, -1]))
    times = rng.exponential(1 / rates)
    stop = np.minimum(times.min(1), rng.uniform(1, 9, size))
    true = np.where(stop == times.min(1), times.argmin(1) + 1, 0)
    status = np.where((rng.random(size) < 1 / 3) & (true > 0), 3 - true, true)
    checked = np.where((true > 0) & (rng.random(size) < chance(status, x)), true, np.nan)
    events = pd.DataFrame(dict(id=range(size), x=x, stop=stop, status=status, checked=checked))
    risks = rates / rates.sum(1, keepdims=True) * -np.expm1(-3 * rates.sum(1, keepdims=True))
    given = [
        pd.DataFrame(dict(id=range(size), state=k, probability=risks[:, k - 1])) for k in (1, 2)
    ]
    return events, true, pd.concat(given).assign(time=3.0)


HAZARDS = dict.fromkeys([1, 2], jm.Hazard("~ x", jm.Exponential(), None))
WRONG = jm.Model(None, HAZARDS, misclassification=jm.Misclassification("checked"))


@pytest.mark.parametrize("formula", [None, "~ x"])
def test_verified_causes_stand_for_the_rest(formula):
    def chance(status, x):
        return 1 / (1 + np.exp(-np.where(status == 1, 1, -1.5) - x * bool(formula)))

    events, true, given = misreported(2000, chance)
    when = dict(times=[3], landmark=0, predictions=given, measures=EVERY)
    found = jm.score(WRONG, cohorts.data(None, events), **when, verification=formula)
    plain = jm.Model(None, HAZARDS)
    right, naive = (
        jm.score(plain, cohorts.data(None, events.assign(status=x)), **when)
        for x in (true, events.status)
    )
    pd.testing.assert_frame_equal(
        found[:1].drop(columns="accuracy"), right[:1].drop(columns="accuracy")
    )
    for name in EVERY:
        assert np.all((found[name] - right[name]).abs() < 3 * found[f"{name}_se"])
    assert np.all((naive.auc - right.auc)[1:] < -3 * found.auc_se[1:])


def test_their_standard_errors_are_the_infinitesimal_jackknifes():
    events, _, given = misreported(300, lambda status, x: 0.3 * status)

    def scores(weights, **more):
        data = cohorts.data(None, events.assign(w=weights, site=events.id % 4), weights="w", **more)
        options = dict(predictions=given, measures=EVERY, verification="~ x")
        return jm.score(WRONG, data, [3], 0, **options).iloc[1]

    found = scores(1.0, cluster="site")
    nudged = np.array([scores(1 + 1e-4 * (events.id % 4 == k))[EVERY] for k in range(4)], float)
    slopes = (nudged - found[EVERY].to_numpy(float)) / 1e-4
    expected = np.sqrt(4 / 3 * np.sum(slopes**2, 0))
    np.testing.assert_allclose(found[[f"{x}_se" for x in EVERY]].astype(float), expected, 5e-3)


def test_a_report_that_was_never_checked_is_refused():
    events, _, given = misreported(300, lambda status, x: status == 1)
    with pytest.raises(jm.DataError, match="No event reported as 2 by time 3"):
        jm.score(WRONG, cohorts.data(None, events), [3], 0, predictions=given)


def test_either_model_can_say_that_causes_are_misreported():
    data = cohorts.data(None, misreported(300, lambda status, x: 0.5)[0])
    fits = [jm.fit(model, data) for model in (WRONG, jm.Model(None, HAZARDS))]
    one, other = (jm.compare_scores(*pair, data, [3], 0) for pair in (fits, fits[::-1]))
    np.testing.assert_allclose(one.estimate, -other.estimate)


def test_time_off_risk_censors_a_score():
    events = cohorts.tables(200)[1]
    away = (events.id % 2 == 0) & (events.stop > 2)
    early = events[away].assign(stop=1.0, status=0)
    broken = pd.concat([events[~away], early, events[away].assign(start=2.0)])
    whole, cut = (
        cohorts.data(None, x, start="start") for x in (broken, broken.query("start == 0"))
    )
    fit = jm.fit(jm.Model(None, jm.Hazard("~ x", jm.Exponential(), None)), whole)
    for verb in (jm.calibration, partial(jm.score, measures="concordance"), jm.state_accuracy):
        first, second = (pd.DataFrame(verb(fit, each, [3], 0.5)) for each in (whole, cut))
        pd.testing.assert_frame_equal(first, second)
    with pytest.raises(jm.DataError, match="time off risk"):
        jm.prevalence_check(fit, times=[3])
