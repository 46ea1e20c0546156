"""Spells that are not watched throughout, against Kolmogorov's equation solved in NumPy."""

import examined
import jax
import numpy as np
import pandas as pd
import pytest
from examined import CYCLE, ILLNESS, Oracle

import jmjax as jm

slow = pytest.mark.long
CHAIN = [("a", "b"), ("b", "c"), ("a", "c"), ("c", "d"), ("b", "d")]


@pytest.fixture(scope="module")
def illness():
    visits, spells = examined.tables(ILLNESS, ["dead"])
    data = examined.data(visits, spells, ["dead"])
    fit = jm.fit(examined.model(ILLNESS), data)
    return visits, spells, data, fit, Oracle(fit.params, ILLNESS, ["dead"])


def test_illness_death_matches_brute_force(illness):
    visits, spells, _, fit, oracle = illness
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(oracle.log_likelihood(visits, spells), abs=0.01)


@pytest.mark.parametrize(
    ("moves", "exact", "cuts"),
    [
        pytest.param(CYCLE, ["dead"], (), marks=slow),
        pytest.param(CYCLE, [], (2.5,), marks=slow),
        pytest.param(CHAIN, ["b"], (1.5,), marks=slow),
    ],
)
def test_any_graph_matches_brute_force(moves, exact, cuts):
    visits, spells = examined.tables(moves, exact, 160)
    model = examined.model(moves, jm.Piecewise(cuts) if cuts else None)
    fit = jm.fit(model, examined.data(visits, spells, exact))
    expected = Oracle(fit.params, moves, exact, cuts=cuts).log_likelihood(visits, spells)
    assert fit.converged and fit.log_likelihood == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("causes", [["event"], pytest.param(["first", "second"], marks=slow)])
def test_interval_censoring_matches_brute_force(causes):
    moves = [("free", cause) for cause in causes]
    visits, spells = examined.tables(moves, [])
    spells["status"] = spells.status.replace("free", "censored")
    hazard = jm.Hazard("~ x")
    model = jm.Model(jm.Marker("y ~ t"), dict.fromkeys(causes, hazard) if causes[1:] else hazard)
    fit = jm.fit(model, examined.data(visits, spells, [], state=None))
    expected = Oracle(fit.params, moves, [], causes).log_likelihood(visits, spells)
    assert fit.converged and fit.log_likelihood == pytest.approx(expected, abs=0.01)


@slow
def test_a_frailty_beside_a_marker_and_unseen_illness():
    visits, spells = examined.tables(ILLNESS, ["dead"], 40)
    model = examined.model(ILLNESS, frailty="u")
    problem = jm.prepare(model, examined.data(visits, spells, ["dead"]))
    params = {name: float(x) for name, x in problem.start.items()}
    params |= {"frailty:var(u)": 0.3, "ill->dead:frailty(u)": -0.5, "well->ill:value(y)": 0.4}
    with jax.enable_x64(True):
        found = jm.marginal_log_likelihood(params, problem, integrator=jm.GaussHermite(9))
    expected = Oracle(params, ILLNESS, ["dead"], frailty=True).log_likelihood(visits, spells)
    assert found == pytest.approx(expected, abs=0.01)


def known_at(visits, spells, who, landmark):
    own = spells[(spells.id == who) & (spells.start < landmark)].copy()
    cut = own.stop > landmark
    own.loc[cut, ["stop", "status"]] = landmark, "censored"
    own["after"] = own.after.clip(upper=landmark)
    return visits[(visits.id == who) & (visits.t <= landmark)], own


@pytest.mark.slow
def test_a_forecast_averages_over_the_unseen_state_and_ignores_what_came_later(illness):
    visits, spells, data, fit, oracle = illness
    found = jm.predict_states(fit, data, [1.7, 3.0], 1.7, level=None)
    found = found.pivot(index="id", columns=["time", "state"], values="probability")
    assert found[1.7, "ill"].between(0.01, 0.99).sum() > 10
    for who in found.index[:12]:
        now = oracle.history(*known_at(visits, spells, who, 1.7))
        for time, mass in {1.7: now, 3.0: oracle.carry(now, 1.7, 3.0, who % 2, [])}.items():
            expected = mass.sum(0) / now.sum()
            np.testing.assert_allclose(found.loc[who, time][oracle.states], expected, atol=1e-3)


@slow
def test_paths_start_from_the_unseen_state(illness):
    _, _, data, fit, _ = illness
    few = data.subset(data.ids[:12])
    paths = jm.predict_paths(jax.random.key(0), fit, few, 3.0, 1.7, draws=600, uncertainty=False)
    expected = jm.predict_states(fit, few, [1.7, 3.0], 1.7, level=None).query("state == 'ill'")
    for time, rows in expected.groupby("time"):
        np.testing.assert_allclose(
            (paths.state_at(time) == "ill").mean(axis=1), rows.probability, atol=0.07
        )


@slow
def test_prevalence_is_each_subjects_chance_given_all_their_data(illness):
    visits, spells, _, fit, oracle = illness
    time, observed, expected = 1.7, [], []
    for who, own in spells.groupby("id"):
        seen, x = visits[visits.id == who], who % 2
        first = np.exp(oracle.mass)[:, None] * np.eye(3)[0]
        expected.append(oracle.carry(first, own.start.min(), time, x, []).sum(0))
        if own.stop.max() <= time:
            odds = oracle.carry(oracle.history(seen, own), own.stop.max(), time, x, []).sum(0)
        elif not (row := own[own.stop > time].iloc[:1]).after.item() < time:
            odds = np.array(oracle.states) == row.state.item()
        else:
            odds = np.zeros(3)
            for k, state in enumerate(["well", "ill"]):
                halves = row.assign(stop=time, status=state), row.assign(start=time, after=time)
                cut = pd.concat([own.drop(row.index), *halves]).sort_values("start")
                odds[k] = oracle.history(seen, cut).sum()
        observed.append(odds / odds.sum())
    table = jm.prevalence_check(fit, times=[time]).set_index("state").loc[oracle.states]
    np.testing.assert_allclose(table.observed, np.mean(observed, 0), atol=1e-3)
    np.testing.assert_allclose(table.expected, np.mean(expected, 0), atol=1e-3)
    assert table.expected.between(table.lower, table.upper).all()


def test_it_is_saved_with_its_data(illness, tmp_path):
    _, _, data, fit, _ = illness
    fit.save(tmp_path / "fit.jm", data=True)
    loaded = jm.load(tmp_path / "fit.jm")
    assert loaded.summary() == fit.summary()
    ask = lambda each: jm.predict_states(each, data, [1.7, 3.0], 1.7, level=None)  # noqa: E731
    pd.testing.assert_frame_equal(ask(loaded), ask(fit))
    assert loaded._bound.cohort.fingerprint == fit._bound.cohort.fingerprint


@pytest.mark.long
@slow
def test_a_posterior_agrees_with_the_maximum():
    data = examined.data(*examined.tables(ILLNESS, ["dead"], 300), ["dead"])
    model = jm.Model(None, dict.fromkeys(ILLNESS, jm.Hazard("~ x", jm.Exponential(), None)))
    fit, posterior = jm.fit(model, data), jm.sample(jax.random.key(0), model, data)
    gaps = (posterior.table["mean"] - fit.table["estimate"]) / fit.table["se"]
    assert posterior.converged and gaps.abs().max() < 0.6


def test_what_needs_exact_times_is_refused_by_name(illness):
    visits, spells, data, fit, _ = illness
    for name, call in {
        "Aalen-Johansen": lambda: jm.transition_check(fit),
        "a score": lambda: jm.calibration(fit, data, [3], 1),
        "a martingale residual": lambda: jm.martingale_residuals(fit),
        "reset clock": lambda: jm.fit(examined.model(ILLNESS, clock="reset"), data),
    }.items():
        with pytest.raises(jm.DataError, match=name):
            call()
    first = spells.groupby("id").head(1).replace({"status": {"well": "censored"}})
    incidences = jm.Model(None, dict.fromkeys(["ill", "dead"], jm.Incidence("~ 1", link=None)))
    with pytest.raises(jm.DataError, match="Incidence"):
        jm.fit(incidences, examined.data(None, first.assign(start=0.0), [], state=None))


@pytest.mark.parametrize(
    ("rows", "exact", "message"),
    [
        ([(0, 2.5, 2, "well", "ill")], ["dead"], "outside its spell"),
        ([(0, 0, 2, "ill", "well")], ["dead"], "cannot be reached"),
        ([(0, 0, 1, "well", "censored"), (1, np.nan, 2, "well", "ill")], ["dead"], "known state"),
        ([(0, 0, 1, "well", "censored"), (1, 1, 2, "well", "dead")], [], "not supported"),
    ],
)
def test_an_impossible_table_is_refused_with_its_id(rows, exact, message):
    spells = pd.DataFrame(rows, columns=["start", "after", "stop", "state", "status"])
    with pytest.raises(jm.DataError, match=message) as error:
        data = examined.data(None, spells.assign(id="patient 7"), exact)
        jm.transition_table(data, examined.model(ILLNESS))
    assert "patient 7" in str(error.value)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("name", "log_likelihood", "estimates"),
    [
        (
            "cav",
            -3968.7979 / 2,
            {
                "1->2:Intercept": (-2.0567, 0.0706),
                "2->1:Intercept": (-1.4912, 0.1507),
                "2->4:Intercept": (-3.2122, 0.6470),
                "3->4:Intercept": (-1.1827, 0.1285),
            },
        ),
        ("psor", -1112.6133 / 2, {"1->2:hieffusn": (0.8492, 0.3876)}),
        ("paq1000", -3053.648, {"well->ill:certif": (-0.4117, 0.1827)}),
    ],
)
def test_msm_and_smoothhazard_agree(shared, name, log_likelihood, estimates):
    model, data = getattr(shared, name)()
    fit = jm.fit(model, data())
    assert fit.converged and fit.log_likelihood == pytest.approx(log_likelihood, abs=0.02)
    for name, (estimate, se) in estimates.items():
        assert fit.params[name] == pytest.approx(estimate, abs=0.02 * se)
        assert fit.table["se"][name] == pytest.approx(se, rel=0.02)
