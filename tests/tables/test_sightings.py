"""Sightings and wide tables as spells: changing covariates, ties, and clocks that are running."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import jmjax as jm

SPELLS = dict(id="id", time="t", start="start", stop="stop", state="state", status="status")
MOVES = [("well", "ill"), ("well", "dead"), ("ill", "dead")]
RATES = dict(zip(MOVES, (0.2, 0.1, 0.5), strict=True))
CONSTANT = jm.Hazard("~ 1", jm.Exponential(), link=None)
RESET = jm.Hazard("~ 1", link=None, clock="reset")
SHAPES = {f"{a}->{b}:shape": 2.0 for a, b in MOVES}
WIDE = dict(id="id", states={"ill": ("t_ill", "ill"), "dead": ("t_dead", "dead")}, initial="well")


def data_of(spells, **options):
    return jm.Data(None, spells, **SPELLS, censored="censored", **options)


def sightings(*histories, **options):
    rows = [(k, *row) for k, history in enumerate(histories) for row in history]
    frame = pd.DataFrame(rows, columns=["id", "t", "state", "x"][: len(rows[0])])
    found = [
        jm.spells_from_visits(
            frame.sample(frac=1, random_state=seed), id="id", time="t", state="state", **options
        )
        for seed in range(8)
    ]
    for other in found[1:]:
        pd.testing.assert_frame_equal(other, found[0])
    return found[0]


def log_likelihoods(data, hazard=CONSTANT, **params):
    params |= {f"{a}->{b}:Intercept": np.log(rate) for (a, b), rate in RATES.items()}
    with jax.enable_x64(True):
        problem = jm.prepare(jm.Model(None, dict.fromkeys(MOVES, hazard)), data)
        return np.asarray(jm.marginal_log_likelihood(params, problem, by_subject=True))


def test_it_must_be_told_whether_changes_were_watched():
    with pytest.raises(TypeError, match="unwatched=True"):
        sightings([(0, "well"), (1, "ill")])


def test_a_covariate_holds_from_each_visit_that_has_it():
    history = [(0, "well", 1), (1, "well", 1), (2, None, 2), (3, "well", None), (4, "dead", 9)]
    watched = sightings(history, keep=["x"], unwatched=False, absorbing=["dead"])
    assert watched.values.tolist() == [
        [0, 1, 0, 2, "well", "censored"],
        [0, 2, 2, 4, "well", "dead"],
    ]
    unseen = sightings(history, keep=["x"], unwatched=True)
    assert unseen[["x", "stop", "status"]].values.tolist() == [
        [1, 1, "well"],
        [1, 2, "censored"],
        [2, 3, "well"],
        [2, 4, "dead"],
    ]


def test_a_value_at_the_last_visit_serves_a_forecast():
    histories = [[(0, "a", k % 2), (1 + k, "b" if k % 3 else "a", 1 - k % 2)] for k in range(12)]
    histories += [[(0, "a", 0), (1, "a", 0), (2, "b", 0)]]
    data = data_of(sightings(*histories, keep="x", unwatched=False))
    fit = jm.fit(jm.Model(None, {("a", "b"): jm.Hazard("~ x", jm.Exponential(), None)}), data)
    found = jm.predict_states(fit, data.subset([0]), [3], level=None)["probability"][0]
    assert found == pytest.approx(np.exp(-2 * np.exp(sum(fit.params.values()))), abs=1e-4)


def test_two_values_or_two_states_at_one_time_are_refused():
    with pytest.raises(jm.DataError, match="'x' has two values at one time"):
        sightings([(0, "a", 1), (0, "a", 2), (1, "a", 2)], keep=["x"], unwatched=True)
    with pytest.raises(jm.DataError, match="two states at one time"):
        sightings([(0, "a"), (1, "a"), (1, "b"), (2, "b"), (3, "c")], unwatched=True)


@pytest.mark.parametrize("absorbing", [["dead"], []])
def test_sightings_at_one_time_give_the_matrix_exponentials_likelihood(absorbing):
    spells = sightings(
        [(0, "well"), (3, "ill"), (3, "dead")],
        [(0, "well"), (3, "well"), (3, "dead")],
        [(0, "well"), (0, "well"), (3, "well"), (3, "censored")],
        [(0, "well"), (1, "ill"), (3, "ill"), (3, "dead"), (3, "censored")],
        unwatched=True,
        absorbing=absorbing,
    )
    one, two, three = (expm(np.array([[-0.3, 0.2], [0, -0.5]]) * t) for t in (1, 2, 3))
    right = [three[0, 1] * 0.5, three[0, 0] * 0.1, three[0, 0], one[0, 1] * two[1, 1] * 0.5]
    found = log_likelihoods(data_of(spells, after="after", exact=["dead"]))
    np.testing.assert_allclose(found, np.log(right), atol=1e-6)
    with pytest.raises(jm.DataError, match="two states found at one time"):
        log_likelihoods(data_of(spells, after="after"))


def wide_table():
    columns = ["id", "entry", "t_ill", "ill", "t_dead", "dead"]
    rows = [(1, 5, 3, 1, 9, 1), (2, 5, 5, 1, 7, 0), (3, 5, 8, 1, 8, 1), (4, 5, 6, 0, 6, 1)]
    return pd.DataFrame(rows, columns=columns)


def test_illness_at_entry_and_on_the_day_of_death():
    spells = jm.spells_from_wide(wide_table(), **WIDE, start="entry")
    right = [np.log(0.5) - 2, -1, np.log(0.2 * 0.5) - 0.9, np.log(0.1) - 0.3]
    np.testing.assert_allclose(log_likelihoods(data_of(spells)), right, atol=1e-9)
    seen = jm.aalen_johansen(data_of(spells), times=[8]).set_index(["from", "to"])["probability"]
    assert (seen["well", "dead"], seen["ill", "dead"]) == (1, 0)
    with pytest.raises(jm.DataError, match="no later than entry .ids 4"):
        jm.spells_from_wide(wide_table().assign(entry=[5, 5, 5, 6]), **WIDE, start="entry")


def test_a_clock_that_was_running_at_entry_is_used_or_asked_for():
    table = wide_table()
    with pytest.raises(jm.DataError, match="hazard is 0 or infinite"):
        log_likelihoods(data_of(jm.spells_from_wide(table, **WIDE, start="entry")), RESET, **SHAPES)
    spells = jm.spells_from_wide(table.assign(t_ill=[3, 5, 7, 6]), **WIDE, start="entry")
    with pytest.raises(jm.DataError, match="since='since'"):
        log_likelihoods(data_of(spells), RESET, **SHAPES)
    found = log_likelihoods(data_of(spells, since="since"), RESET, **SHAPES)[0]
    assert found == pytest.approx(np.log(0.5 * 2 * 6) - 0.5 * (6**2 - 2**2))


def test_a_clock_restarts_in_a_gap_and_nowhere_else():
    rows = [
        (1, 0, 2, "well", "ill", None),
        (1, 3, 4, "ill", "censored", 2.5),
        (1, 4, 5, "ill", "censored", None),
        (1, 7, 8, "ill", "dead", 7),
        (2, 0, 1, "well", "dead", None),
    ]
    spells = pd.DataFrame(rows, columns=["id", "start", "stop", "state", "status", "back"])
    found = log_likelihoods(data_of(spells, since="back"), RESET, **SHAPES)[0]
    right = np.log(0.2 * 2 * 2) - 0.3 * 4 - 0.5 * (2.5**2 - 0.5**2) + np.log(0.5 * 2) - 0.5
    assert found == pytest.approx(right)
    spells.loc[2, "back"] = 4
    with pytest.raises(jm.DataError, match="only at a transition, or in a gap"):
        log_likelihoods(data_of(spells, since="back"), RESET, **SHAPES)


def test_follow_up_for_an_illness_that_ends_before_the_rest():
    rows = [(1, 2, 0, 5, 1), (2, 1, 1, 3, 1), (3, 4, 0, 4, 1)]
    table = pd.DataFrame(rows, columns=["id", "t_ill", "ill", "t_dead", "dead"])
    with pytest.raises(jm.DataError, match="'t_ill' ends the follow-up.*ids 1"):
        jm.spells_from_wide(table, **WIDE)
    spells = jm.spells_from_wide(table, **WIDE, absorbing="dead", unwatched=True)
    chances = expm(np.array([[-0.3, 0.2], [0, -0.5]]) * 3)[0]
    found = log_likelihoods(data_of(spells, after="after", exact=["dead"]))
    assert found[0] == pytest.approx(-0.6 + np.log(chances @ [0.1, 0.5]), abs=1e-6)
    spells = jm.spells_from_wide(table, **WIDE, unwatched=False)
    assert log_likelihoods(data_of(spells))[0] == pytest.approx(-1.5 + np.log(0.1))


def test_an_absorbing_state_is_never_lost():
    options = dict(unwatched=False, progressive=True)
    spells = sightings([(0, 1), (1, 2), (2, 1), (3, 0)], absorbing=0, **options)
    assert spells["status"].tolist() == [2, 0]
    rows = pd.DataFrame(dict(id=1, t=[0, 1, 2], state=pd.Categorical(["well", "ill", "dead"])))
    for absorbing, message in (("dead", "has no order"), ("Dead", "Did you mean 'dead'")):
        with pytest.raises(jm.DataError, match=message):
            jm.spells_from_visits(
                rows, id="id", time="t", state="state", absorbing=absorbing, **options
            )
