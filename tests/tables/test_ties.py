"""Times that differ only by rounding are one time, for every purpose."""

import cohorts
import numpy as np
import pandas as pd
import pytest

import jmjax as jm
from jmjax.numerics import ties

V, E = cohorts.tables(150)
E = E.assign(stop=np.ceil(E.stop * 2) / 2)
V = V.assign(t=np.round(V.t * 2) / 2).query("t <= id.map(@E.set_index('id').stop)")
MODEL = jm.Model(
    jm.Marker("y ~ t + I(t > 1)"), jm.Hazard("~ x + I(t >= 3):x", jm.Piecewise([1, 2.5]))
)


def jittered(frame, seed, *columns):
    rng = np.random.default_rng(seed)
    return frame.assign(**{x: frame[x] + rng.uniform(-1e-13, 1e-13, len(frame)) for x in columns})


def everything(data, shift=0.0):
    fit = jm.fit(MODEL, data)
    times, landmark = np.array([1, 2, 3.5]) + shift, 1 - shift
    return {
        "estimate": fit.table["estimate"] / fit.table["se"],
        "notes": [len(fit.summary().sections[-1].lines), *fit._bound.cohort.notes.values()],
        "markers": jm.predict_markers(fit, data, times, landmark, level=None)["mean"],
        "own landmarks": jm.predict_states(fit, data, times, level=None)["probability"],
        "score": jm.score(fit, data, times, landmark).drop(columns="state"),
        "accuracy": jm.state_accuracy(fit, data, times, landmark),
        "aalen-johansen": jm.aalen_johansen(data, MODEL, times, landmark)["probability"],
        "cuts": jm.prepare(jm.Model(None, jm.Hazard("~ 1", jm.Piecewise(pieces=9), None)), data)
        .density.events.hazards.proportional.transitions[0]
        .baseline.cuts,
    }


@pytest.fixture(scope="module")
def clean():
    return everything(cohorts.data(V, E, start="start"))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_jitter_in_every_time_changes_nothing(clean, seed):
    data = cohorts.data(jittered(V, seed, "t"), jittered(E, seed, "start", "stop"), start="start")
    for name, found in everything(data, (seed - 1) * 1e-13).items():
        np.testing.assert_allclose(found, clean[name], atol=2e-3, err_msg=name)


@pytest.mark.parametrize("single", [["t"], ["stop"], ["t", "stop"]])
def test_a_single_precision_column_meets_the_others(single):
    def results(visits, events):
        data = cohorts.data(visits, events, drop_late_visits=True)
        model = jm.Model(
            jm.Marker("y ~ t + I(t > 0.1)"), jm.Hazard("~ x", jm.Piecewise([0.1, 0.3]))
        )
        fit = jm.fit(model, data)
        return fit.log_likelihood, *jm.score(fit, data, [0.3], 0.1).iloc[0, 2:]

    tenths = V.assign(t=V.t / 10), E.assign(stop=E.stop / 10)
    coarse = (f.astype({name: "float32" for name in single if name in f}) for f in tenths)
    assert results(*coarse) == pytest.approx(results(*tenths), abs=1e-3)


def test_double_precision_keeps_small_real_differences():
    events = pd.DataFrame(dict(id=[1, 2, 3], stop=[2000, 2000 + 1e-6, 2001], status=1, start=1999))
    visits = pd.DataFrame(dict(id=[3], t=np.float32([2000.5])))
    steps = jm.aalen_johansen(cohorts.data(visits, events, start="start"))["time"].unique()
    assert len(steps) == 4


@pytest.mark.parametrize("seed", range(5))
def test_ties_never_chain(seed):
    rng = np.random.default_rng(seed)
    times = rng.permutation(1 + np.cumsum(rng.uniform(0, 0.6 * ties.DOUBLE, 500)))
    (settled,) = ties.settle([times], [False], 1.0)
    assert np.max(np.abs(settled - times)) <= 1.001 * ties.DOUBLE and len(set(settled)) < 250
    assert np.all(np.diff(settled[np.argsort(times)]) >= 0) and set(settled) <= set(times)


@pytest.mark.parametrize("baseline", [jm.Piecewise([0.3, 0.7]), jm.Piecewise(pieces=6)])
def test_stays_of_equal_length_are_tied_on_a_reset_clock(baseline):
    stay, entry = E.stop / 5, np.round(50 + 7 * E.x, 1)
    model = jm.Model(None, jm.Hazard("~ x", baseline, None, clock="reset"))
    late, plain = (
        jm.fit(model, cohorts.data(None, E.assign(start=t, stop=t + stay), start="start"))
        for t in (entry, 0)
    )
    cohorts.same_fit(late, plain)


def test_a_lag_lands_on_the_change_that_it_means():
    dose = V.assign(dose=1.0 * (V.t >= 1) * (V.id % 2), y=V.y + (V.t >= 1) * (V.id % 2))
    fits = []
    for unit in (1, 0.7):
        hazard = jm.Hazard("~ x", jm.Exponential(), jm.Value(lag=0.5 * unit))
        model = jm.Model(jm.Marker("y ~ dose"), hazard, carry_forward="dose")
        data = cohorts.data(dose.assign(t=(dose.t + 1) * unit), E.assign(stop=(E.stop + 1) * unit))
        fits.append(jm.fit(model, data).params["event:value(y, lag=%g)" % (0.5 * unit)])
    assert fits[0] == pytest.approx(fits[1], abs=1e-4)


def test_a_rounded_instant_of_entry_is_that_instant():
    events = E.assign(stop=E.stop.mask(E.id == 3, 0.1 + 0.2 - 0.3), status=1)
    with pytest.raises(jm.DataError, match="instant of entry.*ids 3"):
        jm.prepare(jm.Model(None, jm.Hazard("~ x", link=None)), cohorts.data(None, events))
    wide = pd.DataFrame(dict(id=[1], a=[0.1 + 0.2], b=[0.3], yes=[1]))
    with pytest.raises(jm.DataError, match="two states entered at once"):
        states = {1: ("b", "yes"), 2: ("a", "yes")}
        jm.spells_from_wide(wide, id="id", states=states, initial=0, absorbing=[])


@pytest.mark.parametrize("model", ["SPM2L", "TVC"])
def test_the_macro_settles_ties_too(model):
    long, surv = V[["id", "y", "t"]].drop_duplicates(["id", "t"]), E[["id", "stop", "status", "x"]]
    plain = jm.jmfit(long, surv, model, npieces=4)
    noisy = jm.jmfit(jittered(long, 0, "t"), jittered(surv, 1, "stop"), model, npieces=4)
    assert noisy.statistics == pytest.approx(plain.statistics, abs=1e-4)


def test_those_censored_at_the_horizon_are_known_to_be_free_of_events():
    closed = E.assign(stop=np.minimum(E.stop, 2), status=E.status * (E.stop <= 2))
    model, data = jm.Model(None, jm.Hazard("~ x", link=None)), cohorts.data(None, closed)
    assert (closed.stop[closed.status == 0] == 2).all()  # so every weight is 1
    risk = 1 / (1 + np.exp(-E.x))
    chances = {"event": risk, "event-free": 1 - risk}
    given = pd.concat(
        E[["id"]].assign(time=2.0, state=k, probability=x) for k, x in chances.items()
    )
    row = jm.score(model, data, [2], 0, predictions=given).iloc[1]
    pairs = np.subtract.outer(*(risk[closed.status == k].to_numpy() for k in (1, 0)))
    assert row.auc == pytest.approx(np.mean(pairs > 0))
    assert row.brier == pytest.approx(np.mean((closed.status - risk) ** 2))
    table = jm.calibration(model, data, [2], 0, groups=1, predictions=given)
    assert table.observed.iloc[1] == pytest.approx(closed.status.mean())
    with pytest.raises(jm.DataError, match="Nobody is followed beyond time 2"):
        jm.score(model, data, [2.1], 0, predictions=given.assign(time=2.1))
