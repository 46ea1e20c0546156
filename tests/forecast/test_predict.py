"""Dynamic prediction, scores and fit checks."""

import cohorts
import jax
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.special import expit

import jmjax as jm

KEY = jax.random.key(0)
PBC = dict(id="id", time="year", stop="years", status="died")
REFERENCE = {
    2: [0.05778, 0.22594, 0.5169],
    4: [0.11306, 0.40322, 0.76942],
    6: [0.02807, 0.09274, 0.20957],
    7: [0.02371, 0.08395, 0.21003],
    9: [0.34623, 0.86021, 0.99435],
}


@pytest.fixture(scope="module")
def risks(pbc, pbc_fit):
    return jm.predict_states(pbc_fit, pbc, [5, 7, 10], landmark=4)


def test_the_reference_predictions(pbc, risks):
    dead = risks[risks.state == "event"].set_index("id")
    np.testing.assert_allclose(
        dead.probability[list(REFERENCE)], np.ravel(list(REFERENCE.values())), atol=0.003
    )
    assert set(risks.id) == set(pbc.events.id[pbc.events.years > 4])
    assert np.all((dead.lower < dead.probability) & (dead.probability < dead.upper))


def test_nothing_after_the_landmark_leaks_in(pbc, pbc_fit, risks):
    visits, events = pbc.visits, pbc.events
    later = events.years > 4
    edited = jm.Data(
        visits.assign(bili=visits.bili.mask(visits.year > 4, -1.0)),
        events.assign(
            years=events.years.mask(later, 4.5), died=events.died.mask(later, 1 - events.died)
        ),
        **PBC,
    )
    pd.testing.assert_frame_equal(jm.predict_states(pbc_fit, edited, [5, 7, 10], landmark=4), risks)


@pytest.mark.slow
def test_one_new_subject_and_one_with_no_measurements(pbc, pbc_fit, risks):
    for subject in [9, *risks.id.unique()[::20]]:
        alone = jm.predict_states(pbc_fit, pbc.subset([subject]), [5, 7, 10], landmark=4)
        columns = ["probability", "lower"]
        np.testing.assert_allclose(alone[columns], risks[risks.id == subject][columns], atol=4e-3)
    profile = dict(drug="placebo", age=50)
    new = jm.Data(None, pd.DataFrame([dict(id="new", years=0, died=0, **profile)]), **PBC)
    found = jm.predict_states(pbc_fit, new, [5, 7, 10])
    population = jm.population_states(pbc_fit, profile, [5, 7, 10])
    np.testing.assert_allclose(
        found[["probability", "lower"]], population[["probability", "lower"]], atol=5e-3
    )


@pytest.mark.slow
def test_the_markers_future_is_the_mixed_models_without_a_link():
    visits, events = cohorts.tables(400)
    data = cohorts.data(visits, events)
    fit = jm.fit(jm.Model(jm.Marker("y ~ t", "~ t"), jm.Hazard(link=None)), data)
    p, subject = np.array(list(fit.params.values())), events.id[events.stop > 3].iloc[0]
    seen = visits[(visits.id == subject) & (visits.t <= 2)]
    z, new = np.vander(seen.t, 2, increasing=True), np.array([1, 4.0])
    covariance = np.linalg.inv(np.linalg.inv(p[[[3, 4], [4, 5]]]) + z.T @ z / p[2] ** 2)
    mean = new @ (p[:2] + covariance @ z.T @ (seen.y - z @ p[:2]) / p[2] ** 2)
    for noise in (False, True):
        row = jm.predict_markers(
            fit, data.subset([subject]), [4], 2, measurement=noise, draws=4000
        ).iloc[0]
        assert row["mean"] == pytest.approx(mean, abs=1e-6)
        assert (row.upper - row.lower) / 3.92 == pytest.approx(
            np.sqrt(new @ covariance @ new + noise * p[2] ** 2), rel=0.06
        )


@pytest.fixture(scope="module")
def wandering():
    return cohorts.data(*cohorts.wandering(100), **cohorts.SPELLS)


def test_a_markov_chain_has_its_matrix_exponential(wandering):
    fit = jm.fit(
        jm.Model(None, dict.fromkeys(cohorts.WANDERING, jm.Hazard("~ 1", jm.Exponential(), None))),
        wandering,
    )
    states, rates = ["well", "ill", "dead"], np.zeros((3, 3))
    for a, b in cohorts.WANDERING:
        rates[states.index(a), states.index(b)] += np.exp(fit.params[f"{a}->{b}:Intercept"])
    expected = expm(3 * (rates - np.diag(rates.sum(1))))
    found = (
        jm.predict_states(fit, wandering, [4], 1, level=None).probability.to_numpy().reshape(-1, 3)
    )
    now = wandering.events.query("start <= 1 < stop").state.map(states.index)
    np.testing.assert_allclose(found, expected[now], atol=3e-4)


@pytest.mark.long
def test_probabilities_agree_with_paths_on_a_cycle_with_reset_clocks(wandering):
    hazards = {
        move: jm.Hazard("~ 1", clock="forward" if move[1] == "dead" else "reset")
        for move in cohorts.WANDERING
    }
    hold = {
        "well->ill:shape": 2.0,
        "ill->well:shape": 0.7,
        "ill->ill:shape": 1.5,
        "well->ill:value(y)": 0.5,
    }
    fit = jm.fit(jm.Model(jm.Marker("y ~ t"), hazards, hold=hold), wandering)
    some = wandering.subset(wandering.events.query("start <= 1.5 < stop").id[:4])
    found = (
        jm.predict_states(fit, some, [2.5, 5], 1.5, level=None)
        .set_index(["time", "state", "id"])
        .probability
    )
    np.testing.assert_allclose(found.groupby(["time", "id"]).sum(), 1)
    paths = jm.predict_paths(
        KEY, fit, some, 5, 1.5, draws=2000, uncertainty=False, max_transitions=40
    )
    for (time, state), chances in found.groupby(["time", "state"]):
        np.testing.assert_allclose(
            (paths.state_at(time) == state).mean(axis=1), chances, atol=3.5 * 0.5 / 2000**0.5
        )
    np.testing.assert_allclose(
        paths.time_in(["well", "ill"]), np.minimum(paths.hitting_time("dead"), 5) - 1.5
    )
    assert paths.apply(lambda times, states: states[-1]).equals(paths.state_at(5))


ETM = {  # from R's etm 1.1.1: at times 5, 10 and 15, the probabilities and then their variances
    0: [
        [
            0.6814196916,
            0.3429822747,
            0.1120333427,
            0.0004908540191,
            0.0006505840794,
            0.0004780635906,
        ],
        [
            0.1802555828,
            0.2723210717,
            0.0743218811,
            0.0003349911178,
            0.0005677053629,
            0.0004156338006,
        ],
        [
            0.1383247256,
            0.3846966536,
            0.8136447762,
            0.0002683460732,
            0.0006782466733,
            0.000802419791,
        ],
        [0.9056905385, 0.616197168, 0.1232844116, 0.001829201404, 0.002564854576, 0.001251519328],
        [0.09430946154, 0.383802832, 0.8767155884, 0.001829201404, 0.002564854576, 0.001251519328],
    ],
    1: [
        [
            0.6736244309,
            0.3390586484,
            0.110751711,
            0.0006012561913,
            0.0006665830683,
            0.0004704744514,
        ],
        [
            0.1788174828,
            0.2696303202,
            0.07355659534,
            0.0003870807726,
            0.0005788204635,
            0.0004081340119,
        ],
        [0.1475580864, 0.3913110314, 0.8156916937, 0.000374754735, 0.0007209793352, 0.000790788901],
        [0.9369212467, 0.6374453462, 0.1275355983, 0.0009485381151, 0.002277737338, 0.001320623358],
        [
            0.06307875331,
            0.3625546538,
            0.8724644017,
            0.0009485381151,
            0.002277737338,
            0.001320623358,
        ],
    ],
}


@pytest.mark.parametrize("delayed", [0, 1])
def test_aalen_johansen_matches_etm(shared, delayed):
    spells = shared.illness_death().data().events
    entry = delayed * 0.6 * (spells.id % 7)
    spells = spells.assign(start=np.maximum(spells.start, entry))[spells.stop > entry]
    found = jm.aalen_johansen(
        jm.Data(None, spells, id="id", time="t", **shared.SPELLS), times=[5, 10, 15], origin=delayed
    )
    ours = np.hstack(
        [found.probability.to_numpy().reshape(5, 3), found.se.to_numpy().reshape(5, 3) ** 2]
    )
    np.testing.assert_allclose(ours, ETM[delayed], rtol=1e-7)


@pytest.mark.parametrize(
    (
        "cause",
        "share",
        "expected",
    ),  # from R's riskRegression 2022.11.28: AUC and Brier at two times
    [
        ("transplanted", 0.1, [0.5964261227, 0.5386261624, 0.04894967656, 0.09499920519]),
        ("dead", 0.8, [0.9022587895, 0.8034701651, 0.1267271117, 0.1633354218]),
        ("event", 0.8, [0.9064753692, 0.8138325099, 0.1291402739, 0.1661087088]),
    ],
)
def test_scores_match_risk_regression(pbc, cause, share, expected):
    rows = pbc.events.merge(pbc.visits.drop_duplicates("id")).query("years >= 2")
    risk = expit(np.log(rows.bili) - 1 + (rows.age - 50) / 20) * share
    hazard, data = jm.Hazard(link=None), pbc
    model = jm.Model(None, hazard if cause == "event" else dict(dead=hazard, transplanted=hazard))
    if cause != "event":
        data = jm.Data(None, pbc.events, **PBC | dict(status="status", censored="alive"))
    frames = (
        pd.DataFrame(dict(id=rows.id, time=time, state=state, probability=risk * part))
        for time, part in ((5, 0.5), (8, 1))
        for state in model.graph.states
    )
    found = jm.score(model, data, [5, 8], 2, predictions=pd.concat(frames)).query("state == @cause")
    np.testing.assert_allclose([*found.auc, *found.brier], expected, rtol=1e-7)


def test_calibration_accuracy_and_cross_validation(pbc, pbc_fit):
    table = jm.calibration(pbc_fit, pbc, [7], 4).query("state == 'event'")
    assert np.all((table.lower < table.predicted) & (table.predicted < table.upper + 0.02))
    accuracy = jm.state_accuracy(pbc_fit, pbc, [4, 7], 4)
    scores = jm.score(pbc_fit, pbc, [7], 4).iloc[1]
    assert accuracy[4] == 1 and accuracy[7] == pytest.approx(scores.accuracy, abs=0.05)
    held_out = jm.cross_predict(KEY, pbc_fit.model, pbc, [7], 4, folds=3)
    one = held_out[held_out.fold == 1]
    assert held_out.id.nunique() == scores.at_risk and not set(one.id) & set(
        held_out.id[held_out.fold > 1]
    )
    assert (
        scores.brier
        < jm.score(pbc_fit, pbc, [7], 4, predictions=held_out).brier[1]
        < scores.brier + 0.02
    )


def test_residuals_and_fit_checks(pbc, pbc_fit):
    rows, p = jm.residuals(pbc_fit, effects="mean").query("id == 2"), list(pbc_fit.params.values())
    b = pbc_fit.effects.loc[2].to_numpy()
    np.testing.assert_allclose(rows.marginal_fitted, p[0] + p[1] * rows.time)
    np.testing.assert_allclose(rows.fitted, rows.marginal_fitted + b[0] + b[1] * rows.time)
    variance = p[4] ** 2 + p[5] + 2 * p[6] * rows.time + p[7] * rows.time**2
    np.testing.assert_allclose(
        rows.marginal_standardised, rows.marginal_residual / np.sqrt(variance)
    )
    martingale = jm.martingale_residuals(pbc_fit)
    assert martingale.events.sum() == pytest.approx(140) and abs(martingale.residual.sum()) < 0.05
    deciles = jm.marker_check(pbc_fit)
    assert deciles.visits.sum() == 1945 and np.all(
        (deciles.lower < deciles.fitted) & (deciles.fitted < deciles.upper)
    )
    check = jm.transition_check(pbc_fit, times=[2, 5, 8], ferrer=True)
    assert "model" not in jm.transition_check(pbc_fit, times=[2, 5, 8])
    assert np.all((check.lower < check.model) & (check.model < check.upper))


def test_where_a_forecast_is_not_defined_the_error_says_why(pbc, pbc_fit):
    visits, events = cohorts.tables()
    data = cohorts.data(visits, events)
    flat = jm.jmfit(
        visits[["id", "y", "t"]], events[["id", "stop", "status"]], npieces=1, tmaxi=1
    ).fit
    for fit, message in (
        (flat, "looks ahead"),
        (jm.fit(jm.Model(jm.Marker("y ~ t"), None), data), "no events"),
    ):
        with pytest.raises(ValueError, match=message):
            jm.predict_states(fit, data, [3], 1)
    with pytest.raises(ValueError, match="before the landmark"):
        jm.predict_states(pbc_fit, pbc, [1], 4)
    with pytest.raises(jm.DataError, match="No subject .* at risk"):
        jm.predict_states(pbc_fit, pbc, [30], 20)
