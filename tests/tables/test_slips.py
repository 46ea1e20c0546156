"""Natural slips get a message that leads to the model that was meant."""

import re

import cohorts
import pandas as pd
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


def test_baselines_that_do_not_nest_are_refused(recwarn):
    baselines = jm.Exponential(), jm.Piecewise([2]), jm.Piecewise([1, 2, 3]), jm.Piecewise([1.5])
    flat, coarse, fine, other = (
        jm.fit(jm.Model(None, jm.Hazard("~ x", each, None)), DATA) for each in baselines
    )
    assert [jm.likelihood_ratio_test(each, fine).df for each in (flat, coarse)] == [3, 2]
    assert not recwarn
    with pytest.raises(ValueError, match="not nested.*knots of event"):
        jm.likelihood_ratio_test(other, fine)


UNSUPPORTED = {
    "nested, crossed": lambda: jm.prepare(jm.Model(jm.Marker("y ~ t", "~ 1 | x/id"), None), DATA),
    "nested, crossed and": lambda: jm.prepare(jm.Model(jm.Marker("y ~ t + (1|x:id)"), None), DATA),
    "one grouping above": lambda: jm.Marker("y ~ t", dict.fromkeys(["land", "site", "id"], "~ 1")),
    "Nested or crossed": lambda: cohorts.data(V, E, id=["group", "id"]),
    "the earlier time as after=": lambda: cohorts.data(V, E, stop=["start", "stop"]),
    "For interval censoring, write": lambda: jm.spells_from_wide(
        E, id="id", states={1: (("start", "stop"), "status")}, initial=0
    ),
    "the two ends": lambda: cohorts.data(V, E.assign(stop=pd.cut(E.stop, 3))),
    "after= for interval censoring": lambda: jm.prepare(
        cohorts.model("Surv(start, stop) ~ x"), DATA
    ),
    "number of trials": lambda: jm.prepare(jm.Model(jm.Marker("cbind(y, w) ~ t"), None), DATA),
    "'bernoulli'": lambda: jm.Marker("flag ~ t", family="binomial"),
    "one label": lambda: cohorts.data(V, E, censored=[0, 2]),
    "name of a column": lambda: cohorts.data(V, E, stop=E.stop),
    "cannot have an offset": lambda: jm.prepare(
        jm.Model(jm.Marker("y ~ t", "offset(t)"), None), DATA
    ),
    "at one number": lambda: jm.prepare(
        cohorts.model(hold={"event:x": [0, 1]}), cohorts.data(*cohorts.tables(20))
    ),
}


@pytest.mark.parametrize("name", UNSUPPORTED)
def test_what_is_not_supported_is_refused_by_name(name):
    with pytest.raises((TypeError, ValueError), match=name):
        UNSUPPORTED[name]()


@pytest.fixture(scope="module")
def fit():
    return jm.fit(cohorts.model(), DATA)


def test_a_wrong_name_gets_the_nearest_right_one(fit):
    for wrong, right in {"x": "event:x", "y:sgima": "y:sigma"}.items():
        with pytest.raises(ValueError, match=re.escape(f"Did you mean {right!r}")):
            fit.wald_test({wrong: 1})


def test_the_estimates_are_a_plain_dict(fit):
    assert type(fit.params) is dict


def test_a_forecast_after_the_event_says_so(fit):
    dead = DATA.subset(E.id[E.status == 1][:1])
    for landmark in (None, 50):
        with pytest.raises(jm.DataError, match="absorbing state .'event'"):
            jm.predict_states(fit, dead, [60], landmark)


def test_separation_is_blamed_only_where_there_is_some():
    events = E.assign(spared=(E.status == 0) & (E.id % 2 == 0))
    with pytest.warns(jm.ConvergenceWarning, match="because of separation.*'event:spared'"):
        jm.fit(jm.Model(None, jm.Hazard("~ x + spared", link=None)), cohorts.data(None, events))
    with pytest.warns(jm.ConvergenceWarning, match="hardly differs.*'event:value") as seen:
        jm.fit(jm.Model(jm.Marker("y ~ x", None), jm.Hazard("~ x")), DATA)
    assert "separation" not in str(seen[0].message)


def test_a_summary_says_what_a_reader_must_know():
    visits, events = cohorts.tables(entry=True)
    data = cohorts.data(
        visits.assign(flag=visits.flag.map({0: "no", 1: "yes"})), events, start="start"
    )
    alone = jm.fit(jm.Model(jm.Marker("flag ~ t", None, family="bernoulli"), None), data)
    assert "'yes' counts as 1" in alone.summary() and "nan" not in alone.summary()
    assert alone.hazard_ratios().empty
    for entry in ("conditional", "truncated"):
        fit = jm.fit(jm.Model(None, jm.Hazard("~ 1", link=None), entry=entry), data)
        assert f"the likelihood is {entry!r}" in fit.summary() and "nan" not in fit.summary()
