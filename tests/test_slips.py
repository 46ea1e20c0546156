"""Natural slips get a message that leads to the model that was meant."""

import cohorts
import pytest

import jmjax as jm

V, E = cohorts.tables()
DATA, MARKER = cohorts.data(V, E), jm.Marker("y ~ t")


@pytest.mark.parametrize(
    ("marker", "hazard"), [("y ~ stop", "~ x"), ("y ~ t", "~ log(stop)"), ("y ~ t + status", "~ 1")]
)
def test_the_outcome_as_a_covariate_is_pointed_out(marker, hazard):
    with pytest.warns(jm.DataWarning, match="not known in advance"):
        jm.prepare(jm.Model(jm.Marker(marker), jm.Hazard(hazard)), DATA)


def test_tables_in_different_units_are_pointed_out():
    with pytest.warns(jm.DataWarning, match="same unit"):
        jm.prepare(cohorts.model(), cohorts.data(V.assign(t=365 * V.t), E))


SLIPS = {
    "through link=": lambda: jm.fit(jm.Model(MARKER, jm.Hazard("~ y")), DATA),
    "Merge them.*{1: jm.Hazard": lambda: jm.fit(
        cohorts.model(), cohorts.data(*cohorts.tables(causes=2))
    ),
    "swapped": lambda: cohorts.data(E, V),
    "pass a dict": lambda: jm.Model(MARKER, [jm.Hazard("~ x")] * 2),
    "pieces=5": lambda: jm.Piecewise(5),
    "order of the arguments": lambda: jm.plot.trajectories(cohorts.model(), DATA),
    "table from jm.calibration": lambda: jm.plot.calibration(DATA),
    "predictions=": lambda: jm.score(cohorts.model(), DATA, [2], 1),
}


@pytest.mark.parametrize("remedy", SLIPS)
def test_the_error_names_the_remedy(remedy):
    with pytest.raises((TypeError, ValueError), match=remedy):
        SLIPS[remedy]()


def test_baselines_that_do_not_nest_are_pointed_out(recwarn):
    baselines = jm.Exponential(), jm.Piecewise([2]), jm.Piecewise([1, 2, 3]), jm.Piecewise([1.5])
    flat, coarse, fine, other = (
        jm.fit(jm.Model(None, jm.Hazard("~ x", each, None)), DATA) for each in baselines
    )
    assert [jm.likelihood_ratio_test(each, fine).df for each in (flat, coarse)] == [3, 2]
    assert not recwarn
    with pytest.warns(UserWarning, match="knots of event"):
        jm.likelihood_ratio_test(other, fine)
