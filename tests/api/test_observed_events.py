"""Unwatched spells, frailties and weights, in combination with the other features."""

import cohorts
import examined
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from examined import ILLNESS, Oracle
from scipy.interpolate import BSpline

import jmjax as jm

pytestmark = pytest.mark.long
VISITS, SPELLS = examined.tables(ILLNESS, ["dead"])
DATA = examined.data(VISITS, SPELLS, ["dead"])
MODEL = examined.model(ILLNESS, jm.Exponential())


class Linked(jm.Intensity):
    columns = ("x",)

    def parameters(self):
        return {"Intercept": -1.5, "x": 0.0, "value(y)": 0.0}

    def log_hazard(self, p, t, markers, covariates):
        return p["Intercept"] + p["x"] * covariates["x"] + p["value(y)"] * markers["y"].value(t)


@pytest.fixture(scope="module")
def fit():
    return jm.fit(MODEL, DATA)


def test_an_intensity_of_ones_own_gives_the_same_fit(fit):
    own = jm.fit(jm.Model(MODEL.markers, MODEL.events | {("ill", "dead"): Linked()}), DATA)
    assert own.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.01)


def test_a_spline_baseline_with_slope_and_area_links():
    baseline = jm.BSpline([2.0], boundary=[0, 7])
    model = examined.model(ILLNESS, baseline, link=["value", "slope", "area"])
    problem, rng = jm.prepare(model, DATA), np.random.default_rng(0)
    params = {k: float(x) + 0.1 * rng.normal() * ("->" in k) for k, x in problem.start.items()}

    class Curved(Oracle):
        def rates(self, t, x):
            found, p = np.zeros((len(self.b), len(t), 3, 3)), self.p
            area = (self.marker(0 * t) + self.marker(t)) * t / 2
            for (source, target), own in zip(self.moves, self.owners, strict=True):
                levels = [p[f"{own}:baseline[{k}]"] for k in range(5)]
                eta = BSpline([0] * 4 + [2] + [7] * 4, levels, 3)(t) + p[f"{own}:x"] * x
                eta = eta + p[f"{own}:value(y)"] * self.marker(t) + p[f"{own}:area(y)"] * area
                eta = eta + p[f"{own}:slope(y)"] * p["y:t"]
                found[:, :, self.states.index(source), self.states.index(target)] = np.exp(eta)
            return found

    with jax.enable_x64(True):
        found = jm.marginal_log_likelihood(params, problem)
    expected = Curved(params, ILLNESS, ["dead"], cuts=(2.0,)).log_likelihood(VISITS, SPELLS)
    assert float(found) == pytest.approx(expected, abs=0.01)


def test_a_covariate_that_changes_between_visits():
    inside = (SPELLS.after == SPELLS.start) & (SPELLS.id % 2 == 0)
    middle = (SPELLS.start + SPELLS.stop) / 2
    early = SPELLS[inside].assign(stop=middle, status="censored")
    late = SPELLS[inside].assign(start=middle, after=middle, x=SPELLS.id // 2 % 2)
    spells = pd.concat([SPELLS[~inside], early, late]).dropna(subset="id").sort_values("start")
    model = jm.Model(MODEL.markers, MODEL.events, tie="*:x")
    found = jm.fit(model, examined.data(VISITS, spells, ["dead"]))
    expected = Oracle(found.params, ILLNESS, ["dead"]).log_likelihood(VISITS, spells)
    assert found.log_likelihood == pytest.approx(expected, abs=0.01)


def test_truncation_divides_by_the_chance_of_reaching_entry():
    moves = [("free", "event")]
    visits, spells = examined.tables(moves, [])
    spells["status"] = spells.status.replace("free", "censored")
    model = jm.Model(jm.Marker("y ~ t"), jm.Hazard("~ x"), entry="truncated")
    found = jm.fit(model, examined.data(visits, spells, [], state=None))
    oracle, first = Oracle(found.params, moves, [], ["event"]), spells.groupby("id").head(1)
    before = first.assign(start=0.0, stop=first.start, after=np.nan, status="censored")
    whole = pd.concat([before.query("stop > 0"), spells]).sort_values("start")
    expected = oracle.log_likelihood(visits, whole)
    expected -= oracle.log_likelihood(visits[:0], before.query("stop > 0"))
    expected += np.log(np.exp(oracle.mass).sum()) * len(before.query("stop > 0"))
    assert found.log_likelihood == pytest.approx(expected, abs=0.01)


def test_a_population_and_new_watched_subjects_are_forecast(fit):
    oracle = Oracle(fit.params, ILLNESS, ["dead"])
    start = np.exp(oracle.mass)[:, None] * np.eye(3)[0]
    expected = oracle.carry(start, 0, 2.0, 1, []).sum(0)
    found = jm.population_states(fit, {"x": 1}, [2.0], level=None).set_index("state")
    np.testing.assert_allclose(found.probability[oracle.states], expected, atol=1e-3)
    new = pd.DataFrame(dict(id=[0], start=0.0, stop=0.0, state="well", status="censored", x=1))
    data = examined.data(None, new, [], after=None)
    found = jm.predict_states(fit, data, [2.0], level=None).set_index("state")
    np.testing.assert_allclose(found.probability[oracle.states], expected, atol=1e-3)
    assert fit.decompose()["log_likelihood"] == pytest.approx(fit.log_likelihood)


def test_single_precision_gives_the_same_fit(fit):
    single = jm.fit(MODEL, DATA, dtype="float32")
    assert ((single.table["estimate"] - fit.table["estimate"]) / fit.table["se"]).abs().max() < 0.05


def test_a_study_as_one_program_is_that_of_the_host(fit):
    def design(key):
        times, stop = jnp.arange(5.0), jnp.full(150, 4.5)
        return jm.Design(times, stop, {"x": jnp.arange(150) % 2}, examined=times, exact="dead")

    simulator = jm.Simulator(fit, design)
    host, whole = (
        jm.study(jax.random.key(0), simulator, None, 2, batch_size=k).table for k in (1, 2)
    )
    assert ((whole["mean"] - host["mean"]) / host["mean_se"]).abs().max(skipna=False) < 0.03


def test_a_weighted_frailty_fit_is_saved_and_forecasts_unweighted_data(tmp_path):
    visits, spells = cohorts.wandering(120)
    hazard = jm.Hazard("~ 1", jm.Exponential(), frailty="u")
    model = jm.Model(
        jm.Marker("y ~ t"),
        dict.fromkeys(cohorts.WANDERING, hazard),
        tie="*:frailty(u)",
        hold={"frailty:var(u)": 0.3},
    )
    plain = cohorts.data(visits, spells, **cohorts.SPELLS)
    double = cohorts.data(visits, spells.assign(w=2), weights="w", **cohorts.SPELLS)
    once, twice = jm.fit(model, plain), jm.fit(model, double)
    twice.save(tmp_path / "fit.jm", data=True)
    loaded = jm.load(tmp_path / "fit.jm")
    pd.testing.assert_frame_equal(loaded.effects, once.effects, atol=0.01)
    first, second = (jm.predict_states(x, plain, [2], 1, level=None) for x in (loaded, once))
    pd.testing.assert_frame_equal(first, second, atol=0.002)
    for name, value in once.decompose().items():
        if "log_likelihood" in name:
            assert twice.decompose()[name] == pytest.approx(2 * value, abs=0.05)


def test_weights_reach_the_stochastic_gradient():
    visits, events = cohorts.tables(400)
    data = cohorts.data(visits, events.assign(w=1 + 3 * events.status), weights="w")
    exact, rough = (
        jm.fit(cohorts.model(), data, optimizer=x) for x in (None, jm.StochasticGradient())
    )
    assert (
        (rough.table["estimate"] - exact.table["estimate"]) / exact.table["se"]
    ).abs().max() < 0.5
