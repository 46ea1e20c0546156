"""Long tables are read a slice at a time, with the results that they would give whole."""

import cohorts
import numpy as np
import pytest

import jmjax as jm
from jmjax.numerics import ties


def test_a_long_table_is_checked_to_its_last_row():
    visits, events = cohorts.tables(4000)
    last = np.arange(len(visits)) == len(visits) - 1
    visits = visits.assign(dose=1.0 - last, twice=2 * visits.t, nearly=2 * visits.t + last)

    def prepare(term):
        return jm.prepare(
            jm.Model(jm.Marker(f"y ~ t + {term}"), None), cohorts.data(visits, events)
        )

    assert "y:nearly" in prepare("nearly").names
    with pytest.raises(jm.DataError, match="'twice' is collinear with 't'"):
        prepare("twice")
    with pytest.raises(jm.DataError, match="not finite.*4000"):
        prepare("log(dose)")


def test_ties_are_settled_wherever_they_fall_in_a_long_column():
    rng = np.random.default_rng(0)
    exact = 1 + np.arange(20_000) / 7
    times = rng.permutation(np.concatenate([exact, exact, exact * (1 + 1e-14)]))
    (settled,) = ties.settle([times], [False], 1.0)
    np.testing.assert_array_equal(np.sort(settled), np.repeat(exact, 3))
    np.testing.assert_allclose(settled, times, rtol=1e-13)
