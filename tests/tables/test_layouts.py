"""Readers for panel data and for mstate's long layout."""

import pandas as pd
import pytest

import jmjax as jm

SPELL = ["id", "start", "stop", "state", "status"]
LONG = pd.DataFrame(
    [
        (2, 1, 2, 0, 4.0, 0, 1, 60),
        (2, 1, 3, 0, 4.0, 0, 2, 60),
        (1, 2, 3, 1.5, 3.0, 1, 3, 50),
        (1, 1, 2, 0, 1.5, 1, 1, 50),
        (1, 1, 3, 0, 1.5, 0, 2, 50),
    ],
    columns=["id", "from", "to", "Tstart", "Tstop", "status", "trans", "age"],
)


def test_visits_become_a_spell_between_each_two():
    states = ["censored", "well", "well", None, "censored", "ill", "dead", "ill"]
    visits = pd.DataFrame({"id": [1] * 7 + [2], "t": range(8), "s": states})
    spells = jm.spells_from_visits(visits, id="id", time="t", state="s", unwatched=True)
    assert spells[SPELL].to_numpy().tolist() == [
        [1, 1, 2, "well", "well"],
        [1, 2, 4, "well", "censored"],
        [1, 4, 5, "well", "ill"],
        [1, 5, 6, "ill", "dead"],
        [2, 7, 7, "ill", "censored"],
    ]
    assert spells.after.equals(spells.start)


def test_the_long_layout_becomes_a_row_for_each_spell():
    assert jm.spells_from_long(LONG)[[*SPELL, "age"]].to_numpy().tolist() == [
        [1, 0, 1.5, 1, 2, 50],
        [1, 1.5, 3, 2, 3, 50],
        [2, 0, 4, 1, "censored", 60],
    ]
    with pytest.warns(jm.DataWarning, match="age.1"):
        jm.spells_from_long(LONG.assign(**{"age.1": LONG.age * (LONG.trans == 1)}))


def test_a_long_table_that_is_not_whole_is_refused():
    with pytest.raises(jm.DataError, match="each transition.*2"):
        jm.spells_from_long(LONG[1:])
    with pytest.raises(jm.DataError, match="two transitions"):
        jm.spells_from_long(LONG.assign(status=1))


def test_bosms3_keeps_its_transitions(shared):
    long = shared.read("bosms3")
    data = jm.Data(None, jm.spells_from_long(long), id="id", time="t", **shared.SPELLS)
    counts = jm.transition_table(data)
    for (source, target), made in long.groupby(["from", "to"]).status.sum().items():
        assert counts.loc[source, target] == made
