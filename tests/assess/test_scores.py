"""Scores with their standard errors: against R, against their own slopes, and by definition."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jmjax as jm

VISITS, PATIENTS = jm.datasets.pbc()
ROWS = PATIENTS.merge(VISITS.drop_duplicates("id")).query("years >= 2")
COLUMNS = dict(id="id", time="year", stop="years", status="status", censored="alive")
CAUSES = jm.Model(None, dict.fromkeys(["dead", "transplanted"], jm.Hazard(link=None)))
DATA = jm.Data(None, PATIENTS, **COLUMNS)
EVERY = ["auc", "brier", "skill", "concordance", "integrated_brier"]


def forecasts(risk, times=(5, 8), state="dead"):
    return pd.concat(
        pd.DataFrame(dict(id=ROWS.id, time=t, state=state, probability=0.8 * risk * (t - 2) / 6))
        for t in times
    )


FIRST, SECOND = expit(np.log(ROWS.bili) - 1 + (ROWS.age - 50) / 20), expit((ROWS.age - 50) / 20 - 1)


# From Score() in R's riskRegression 2022.11.28, at two times: the AUC and the Brier score, their
# standard errors, those of their differences, and the Brier score with no covariates.
@pytest.mark.parametrize(
    ("censoring", "expected"),
    [
        (
            None,
            [0.902259, 0.803470, 0.126727, 0.163335, 0.023013, 0.033582, 0.013321, 0.012531]
            + [0.043028, 0.043363, 0.006100, 0.010859, 0.159190, 0.218469],
        ),
        (
            "~ age",
            [0.902325, 0.804225, 0.126704, 0.162928, 0.023011, 0.033401, 0.013320, 0.012478]
            + [0.043016, 0.043116, 0.006099, 0.010855, 0.159172, 0.218234],
        ),
    ],
)
def test_the_standard_errors_match_risk_regression(censoring, expected):
    first, second, options = forecasts(FIRST), forecasts(SECOND), dict(censoring=censoring)
    own = jm.score(CAUSES, DATA, [5, 8], 2, predictions=first, **options)
    gaps = jm.compare_scores(first, second, DATA, [5, 8], 2, model=CAUSES, **options)
    gaps = gaps.sort_values(["measure", "time"])
    found = [*own.auc, *own.brier, *own.auc_se, *own.brier_se, *gaps.se, *own.null_brier]
    np.testing.assert_allclose(found, expected, atol=3e-5)
    np.testing.assert_allclose(gaps["first"], [*own.auc, *own.brier])


def test_the_concordance_matches_survivals(pbc):
    """concordance(timewt = "n/G2", ymax = 8), whose error takes the weights as known."""
    model, given = jm.Model(None, jm.Hazard(link=None)), forecasts(FIRST, state="event")
    found = jm.score(model, pbc, [8], 2, predictions=given, measures="concordance")
    np.testing.assert_allclose(found["concordance"], 0.7905637927)
    np.testing.assert_allclose(found["concordance_se"], 0.02605, rtol=0.01)


@pytest.mark.parametrize("censoring", [None, "~ age + sex"])
def test_each_standard_error_is_that_of_the_infinitesimal_jackknife(censoring):
    """With tied times, and with every subject's weight nudged in a few clusters."""
    patients = PATIENTS.assign(years=np.ceil(2 * PATIENTS.years) / 2, site=PATIENTS.id % 4)
    patients, given = patients[patients.id.isin(ROWS.id)], forecasts(FIRST, np.arange(3, 9))

    def scores(weights, **more):
        data = jm.Data(None, patients.assign(w=weights), **COLUMNS, weights="w", **more)
        return jm.score(
            CAUSES, data, [8], 2, predictions=given, measures=EVERY, censoring=censoring
        )

    found = scores(1.0, cluster="site").iloc[0]
    nudged = np.array([scores(1 + 1e-5 * (patients.site == k))[EVERY].iloc[0] for k in range(4)])
    slopes = (nudged - found[EVERY].to_numpy(float)) / 1e-5
    expected = np.sqrt(4 / 3 * np.sum(slopes**2, 0))
    np.testing.assert_allclose(found[[f"{x}_se" for x in EVERY]].astype(float), expected, 1e-3)


def test_the_integrated_brier_score_and_the_roc_curve_agree_with_the_scores():
    times = np.arange(3.0, 9)
    given = dict(predictions=forecasts(FIRST, times))
    each = jm.score(CAUSES, DATA, times, 2, **given)
    whole = jm.score(CAUSES, DATA, [8], 2, **given, measures="integrated_brier")
    assert whole.integrated_brier[0] == pytest.approx(np.trapezoid([0, *each.brier]) / 6)
    curve = jm.roc(CAUSES, DATA, [8], 2, **given)
    assert np.trapezoid(curve.sensitivity, curve.specificity) == pytest.approx(whole.auc[0])
    assert curve.sensitivity_lower[0] < curve.sensitivity[0] == pytest.approx(1)
    with pytest.raises(jm.DataError, match="5 or more times"):
        jm.score(CAUSES, DATA, [5], 2, **given, measures="integrated_brier")


def test_several_landmarks_are_each_on_its_own(pbc, pbc_fit):
    both = jm.score(pbc_fit, pbc, [3], [1, 4], ahead=True)
    alone = jm.score(pbc_fit, pbc, [7], 4)
    assert list(both.time) == [4, 4, 7, 7] and list(alone.columns[:2]) == ["time", "state"]
    pd.testing.assert_frame_equal(both[2:].drop(columns="landmark").reset_index(drop=True), alone)
    own = jm.predict_states(pbc_fit, pbc, [7], 4, level=None).query("state == 'event'")
    assert jm.compare_scores(pbc_fit, own, pbc, [7], 4)["estimate"].abs().max() < 1e-9
    with pytest.raises(ValueError, match="not known at the landmark"):
        jm.score(pbc_fit, pbc, [7], 4, censoring="~ years")
