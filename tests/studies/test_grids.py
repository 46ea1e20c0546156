"""Several methods, scenarios and looks in one study."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from compiling import compilations
from scipy import stats

import jmjax as jm
from jmjax.studies.grid_of_methods import Grid

KEY, LINK = jax.random.key(3), "event:value(y)"
JOINT = jm.Model(jm.Marker("y ~ t"), jm.Hazard("~ x", jm.Exponential()))
LAST = jm.Model(None, jm.Hazard("~ y + x", jm.Exponential(), None), carry_forward=["y"])
TRUTH = {"y:Intercept": 0.0, "y:t": 0.3, "y:sigma": 0.8, "y:var(Intercept)": 1.0}
TRUTH |= {"event:Intercept": -2.0, "event:x": 0.5, LINK: 0.7}


def make(link=0.7, size=120, **options):
    def design(key):
        first, second = jax.random.split(key)
        given = {"x": jax.random.normal(first, (size,))}
        given["enrolled"] = jax.random.uniform(second, (size,), maxval=3)
        return jm.Design(jnp.arange(5.0), 5.0, given)

    return jm.Simulator(JOINT, design, time="t", **options), TRUTH | {LINK: link}


def cohort(k, **factors):
    simulator, truth = make(**factors)
    with jax.enable_x64(True):
        return simulator.data(simulator(jax.random.fold_in(KEY, k), truth))


def mean_stop(data):
    if data.events.stop[0] < 2:
        raise ZeroDivisionError("too soon")
    return pd.DataFrame(dict(estimate=data.events.stop.mean(), se=0.1), index=["follow-up"])


METHODS = {"joint": None, "two": jm.TwoStage(JOINT), "last": LAST, "mine": mean_stop}
METHODS["squared"] = jm.Model(jm.Marker("I(y**2) ~ t"), None)  # which only the tables can give


def grid_study(replicates=4, **options):
    with pytest.warns(jm.ConvergenceWarning, match="mine: such as ZeroDivisionError: too soon"):
        grid, rename = jm.scenarios(make, link=[0, 0.7]), {"event:y": LINK}
        return jm.study(KEY, grid, None, replicates, model=METHODS, rename=rename, **options)


@pytest.fixture(scope="module")
def grid():
    return grid_study()


@pytest.mark.parametrize("method", ["joint", "two", "last", "squared"])
def test_a_row_is_the_fit_of_that_replicates_cohort(grid, method):
    fit = jm.fit(METHODS[method] or JOINT, cohort(2))
    rows = grid.long().query("link == 0.7 and replicate == 2 and method == @method")
    for name in ("estimate", "se", "lower", "upper"):
        np.testing.assert_allclose(
            (rows[name] - fit.table[name].to_numpy()) / rows.se, 0, atol=0.02
        )


def test_the_frames_have_their_form_and_an_exception_stops_nothing(grid):
    long = grid.long()
    assert (
        list(long)
        == "link method replicate parameter truth estimate se lower upper converged".split()
    )
    pd.testing.assert_frame_equal(jm.performance(long), grid.table)
    assert grid.table.truth[0.7, "last", LINK] == 0.7 and grid.table.truth[0, "two", LINK] == 0
    assert np.isnan(grid.table.power[0, "joint", "y:sigma"])
    raised = [cohort(k).events.stop[0] < 2 for k in range(4)]
    assert list(grid.replicates.outcome[0.7, "mine"] == "raised an exception") == raised
    assert set(grid.failures) == {"raised an exception"} and "too soon" in grid.summary()
    gaps = grid.estimate[LINK][0.7, "last"] - grid.estimate[LINK][0.7, "joint"]
    assert grid.compare("joint").difference[0.7, "last", LINK] == pytest.approx(gaps.mean())


def test_a_saved_study_is_the_same(grid, tmp_path):
    grid.save(tmp_path / "study.jm")
    loaded = jm.load(tmp_path / "study.jm")
    for name in ("table", "replicates", "estimate"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(grid, name))
    assert loaded.summary() == grid.summary()


def test_a_grid_that_is_interrupted_resumes_to_the_same_table(grid, tmp_path, monkeypatch):
    path, advance, calls = tmp_path / "grid.jm", Grid.advance, []

    def until_interrupted(self, column, stop):
        calls.append(stop)
        if len(calls) == 2:
            raise KeyboardInterrupt
        advance(self, column, stop)

    monkeypatch.setattr(Grid, "advance", until_interrupted)
    with pytest.raises(KeyboardInterrupt):
        jm.study(KEY, jm.scenarios(make, link=[0, 0.7]), None, 4, model=METHODS, checkpoint=path)
    pd.testing.assert_frame_equal(grid_study(checkpoint=path).table, grid.table)
    assert len(calls) == 3  # so the first scenario was not run again
    with pytest.raises(ValueError, match="another key"):
        jm.study(KEY, jm.scenarios(make, link=[0]), None, 4, model=METHODS, checkpoint=path)


def test_another_truth_compiles_nothing_more(grid):
    with compilations() as compiled:
        models = {name: METHODS[name] for name in ("joint", "two", "last")}
        jm.study(KEY, jm.scenarios(make, link=[0.2, 0.4]), None, 2, model=models)
    assert not compiled


@pytest.mark.long
def test_compiled_programs_are_shared_and_agree_with_the_host(grid):
    with compilations() as compiled:
        batched = grid_study(batch_size=2)
    assert compiled.count("jit(fit_job)") == 3
    np.testing.assert_allclose(
        ((batched.estimate - grid.estimate) / grid.se).fillna(0), 0, atol=0.02
    )
    np.testing.assert_allclose(batched.se, grid.se, rtol=0.01)


def test_two_stages_are_a_mixed_model_and_then_a_hazard_of_its_predictions(tmp_path):
    data = cohort(0)
    fit, mixed = jm.fit(jm.TwoStage(JOINT), data), jm.fit(jm.Model(JOINT.markers, None), data)
    events = data.events.assign(b=mixed.effects.to_numpy()[:, 0] + mixed.params["y:Intercept"])
    known = jm.Data(None, events, id="id", time="t", stop="stop", status="status")
    hazard = jm.Hazard(f"~ x + I(b + {mixed.params['y:t']} * t)", jm.Exponential(), None)
    expected = pd.concat([mixed.table, jm.fit(jm.Model(None, hazard), known).table])
    np.testing.assert_allclose(fit.table.iloc[:, :2], expected.iloc[:, :2], rtol=2e-3, atol=1e-4)
    fit.save(tmp_path / "two.jm")
    assert jm.load(tmp_path / "two.jm").summary() == fit.summary() and "two stages" in repr(fit)
    with pytest.raises(ValueError, match="no likelihood"):
        jm.compare([fit, jm.fit(JOINT, data)])


def test_a_python_simulator_feeds_a_built_in_model_until_the_errors_are_small():
    def draw(key, p):
        stop = np.random.default_rng(jax.random.key_data(key).tolist()).exponential(size=50)
        events = pd.DataFrame(dict(id=range(50), stop=stop / np.exp(p["event:Intercept"]), died=1))
        return jm.Data(None, events, id="id", time="t", stop="stop", status="died")

    def rate(data):
        return pd.DataFrame({"estimate": -np.log(data.events.stop.mean())}, ["event:Intercept"])

    model, truth = jm.Model(None, jm.Hazard("~ 1", jm.Exponential(), None)), {"event:Intercept": 1}
    both = jm.study(KEY, draw, truth, 3, model={"fit": model, "closed": rate})
    np.testing.assert_allclose(both.estimate.loc["fit"], both.estimate.loc["closed"], atol=1e-4)
    study = jm.study(KEY, draw, truth, 1000, model=rate, until={"bias": 0.009})
    assert len(study.replicates) == 300 and study.table.bias_mcse.max() < 0.009


def test_effects_and_visits_follow_the_users_functions(x64):
    def skewed(key, covariance):
        return jnp.sqrt(covariance[0]) * (jax.random.exponential(key) - 1)

    def attendance(visit):
        return jnp.where(visit.last["y"] > 0, 1.0, 0.25 * visit.gap)

    simulator, truth = make(size=4000, effects=skewed, attendance=attendance, visits="all")
    drawn = simulator(KEY, truth | {"y:var(Intercept)": 4.0})
    assert stats.kstest(np.ravel(drawn.effects) / 2 + 1, "expon").pvalue > 0.01
    seen, y = (np.asarray(x["y"]) for x in (drawn.subjects.observed, drawn.subjects.values))
    low = y[:, 0] <= 0
    assert seen[:, 0].all() and seen[~low, 1].all()
    assert seen[low, 1].mean() == pytest.approx(0.25, abs=0.03)
    assert seen[low & ~seen[:, 1], 2].mean() == pytest.approx(0.5, abs=0.04)
    with pytest.raises(ValueError, match="one subject's 1 effects"):
        make(effects=lambda key, covariance: jnp.zeros(5))[0](KEY, truth)


def test_until_gives_the_tables_as_they_stood():
    data = cohort(0)
    events = data.events.assign(ends=lambda x: x.enrolled + x.stop)
    time = np.sort(events.ends[events.status == 1])[11]
    begun = events[events.enrolled <= time]
    for cut in data.until(events=12, enrolled="enrolled"), data.until(time, enrolled="enrolled"):
        np.testing.assert_allclose(cut.events.stop, np.minimum(begun.stop, time - begun.enrolled))
        assert list(cut.events.status) == list(begun.status * (begun.ends <= time))
        assert sum(cut.events.status) == 12 and len(begun) < len(events)
        calendar = data.visits.t + data.visits.id.map(events.set_index("id").enrolled)
        np.testing.assert_array_equal(cut.visits.y, data.visits.y[calendar <= time])
    with pytest.raises(jm.DataError, match="have only"):
        data.until(events=500)
    with pytest.raises(jm.DataError, match="Nobody is enrolled"):
        data.until(-1, enrolled="enrolled")


def test_a_look_is_the_fit_of_the_data_until_then_and_boundaries_stop_the_trial():
    looks = jm.Looks(events=[25, 45, 999], enrolled="enrolled")
    methods = {"arrays": JOINT, "tables": lambda data: jm.fit(JOINT, data)}
    study = jm.study(KEY, *make(), 5, model=methods, looks=looks, null={"event:x": 0.1})
    ours, theirs = (study.estimate.xs(name, level="method") for name in methods)
    np.testing.assert_allclose(ours, theirs, atol=3e-3)
    fit = jm.fit(JOINT, cohort(1).until(events=25, enrolled="enrolled"))
    np.testing.assert_allclose(ours.loc[1, 1], fit.table.estimate, atol=3e-3)
    facts = study.replicates[["duration", "events", "subjects"]]
    np.testing.assert_allclose(*(facts.xs(name, level="method") for name in methods))

    z = ((ours - 0.1) / study.se.xs("arrays", level="method"))["event:x"].unstack().to_numpy()
    stops = np.argmax((z >= np.array([[3], [2.5], [-np.inf]])), 0)
    durations = facts.duration.xs("arrays", level="method").unstack().to_numpy()
    found = study.trial("event:x", [3, 2.5, 2], side="upper").loc["arrays"]
    assert found.duration == pytest.approx(durations[stops, range(5)].mean())
    assert found.power == np.mean((stops < 2) | (z[2] >= 2)) and found.stop_at_1 == np.mean(
        stops == 0
    )


@pytest.mark.long
def test_forecasts_are_scored_on_a_fresh_cohort():
    methods = {"arrays": JOINT, "tables": lambda data: jm.fit(JOINT, data), "last": LAST}
    methods["last on tables"] = lambda data: jm.fit(LAST, data)
    study = jm.study(KEY, *make(), 2, model=methods, forecasts=dict(landmark=1.5, times=[4]))
    scores = study.estimate[["auc(event at 4)", "brier(event at 4)"]]
    np.testing.assert_allclose(scores.loc["arrays"], scores.loc["tables"], atol=2e-3)
    np.testing.assert_allclose(scores.loc["last"], scores.loc["last on tables"], atol=2e-3)
    own = jm.score(jm.fit(JOINT, data := cohort(0)), data, [4], 1.5).brier[0]
    assert abs(scores.iloc[0, 1] - own) > 1e-3
