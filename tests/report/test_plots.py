import cohorts
import jax
import matplotlib
import measured
import mixtures
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jmjax as jm

matplotlib.use("Agg")
DATA = cohorts.data(*cohorts.tables(100))


@pytest.fixture(scope="module")
def fit():
    return jm.fit(
        jm.Model(jm.Marker("y ~ t", name="$y^{$"), jm.Hazard("~ x", strata="group")), DATA
    )


def drawn(axes):
    """The axes as a list, once they are seen to be labelled, to render and to hold no legend."""
    axes = list(np.ravel(axes))
    assert all(ax.get_xlabel() and ax.get_ylabel() for ax in axes)
    axes[0].figure.canvas.draw()
    for legend in filter(None, (ax.get_legend() for ax in axes)):
        assert not any(
            legend.get_window_extent().overlaps(ax.bbox.shrunk(0.99, 0.99)) for ax in axes
        )
    matplotlib.pyplot.close("all")
    return axes


def has_line(ax, x, y):
    wanted = np.column_stack([x, y])
    lines = (line.get_xydata() for line in ax.lines)
    return any(found.shape == wanted.shape and np.allclose(found, wanted) for found in lines)


def has_corners(ax, x, y):
    """Whether a band, a layer or some bars have a corner at each of these points."""
    corners = np.vstack([path.vertices for each in ax.collections for path in each.get_paths()])
    return all(np.isclose(corners, point).all(1).any() for point in zip(x, y, strict=True))


def has_estimates(ax, x, rows, centre):
    ends = (has_corners(ax, x, rows[end]) for end in ("lower", "upper"))
    return has_line(ax, x, rows[centre]) and all(ends)


@pytest.mark.long
def test_a_patient(fit):
    left, right = drawn(jm.plot.patient(fit, DATA, 3, 5, 1))
    own = DATA.visits.query("id == 3 and t <= 1")
    risks = jm.predict_states(fit, DATA.subset([3]), np.linspace(1, 5, 20), 1).query(
        "state == 'event'"
    )
    assert has_line(left, own["t"], own["y"])
    assert has_estimates(right, risks["time"], risks, "probability")
    assert "parameters' uncertainty only" in right.get_title()


def test_stacked_states(fit):
    risks = jm.predict_states(fit, DATA, [1, 2, 3], 1, level=None)
    (ax,) = drawn(jm.plot.states(risks))
    free = risks.query("state == 'event-free'").groupby("time")["probability"].mean()
    assert has_corners(ax, [1, 2, 3], free) and has_corners(ax, [1, 2, 3], [1, 1, 1])


def test_trajectories_are_in_the_panel_of_their_outcome(fit):
    axes = drawn(jm.plot.trajectories(DATA, fit))
    for subject, own in list(DATA.visits.groupby("id"))[:10]:
        assert has_line(axes[DATA.events.set_index("id")["status"][subject]], own["t"], own["y"])


def test_baselines(fit):
    t = np.array([0.5, 1, 2])
    p, stop = fit.params, np.sort(DATA.events.stop)[49] / 2
    levels, shapes = (
        fit.table["estimate"].filter(like=f"event:{x}") for x in ("Intercept", "shape")
    )
    assert len(levels) == 2
    for chosen, x, effect in [
        ({}, np.sort(DATA.events.x)[49], 0),
        (dict(covariates={"x": 2}), 2, 0),
        (dict(subject=3), DATA.events.x[2], fit.effects.loc[3].item()),
    ]:
        (ax,) = drawn(jm.plot.baselines(fit, t, **chosen))
        marker = p["$y^{$:Intercept"] + p["$y^{$:t"] * stop + effect
        terms = p["event:x"] * x + p["event:value($y^{$)"] * marker
        for level, shape in zip(levels, shapes, strict=True):
            assert has_line(ax, t, np.exp(level + terms) * shape * t ** (shape - 1))


def test_a_cox_baseline_is_drawn_as_a_cumulative_hazard():
    cox = jm.fit(jm.Model(None, jm.Hazard("~ x", jm.Cox(), None)), DATA)
    (ax,) = drawn(jm.plot.baselines(cox, [1, 2], covariates={"x": 1}))
    alive = jm.population_states(cox, {"x": 1}, [1, 2], level=None).probability[::2]
    assert has_line(ax, [1, 2], -np.log(alive))


def test_centres_are_drawn_in_order():
    data = cohorts.data(
        DATA.visits,
        DATA.events.assign(site=DATA.visits.groupby("id").y.mean().rank().to_numpy() // 10),
    )
    mixed = jm.fit(jm.Model(jm.Marker("y ~ t", {"site": "~ 1"}), None), data)
    (ax,) = drawn(jm.plot.centres(mixed))
    assert has_line(ax, np.sort(mixed.centre_effects.iloc[:, 0]), np.arange(11))


def test_a_forest(fit):
    (ax,), ratios = drawn(jm.plot.forest(fit)), fit.hazard_ratios()
    assert (
        has_line(ax, ratios["hazard_ratio"], [1, 0])
        and ax.get_yticklabels()[0].get_text() == "event:x"
    )
    assert has_corners(ax, ratios["lower"], [1, 0]) and has_corners(ax, ratios["upper"], [1, 0])


def test_residuals(fit):
    (left, right), rows = drawn(jm.plot.residuals(fit)), jm.residuals(fit)
    assert has_line(left, rows["fitted"], rows["standardised"])
    quantiles = stats.norm.ppf((np.arange(len(rows)) + 0.5) / len(rows))
    assert has_line(right, quantiles, np.sort(rows["standardised"]))


def test_the_checks(fit):
    (ax,), rows = drawn(jm.plot.marker_check(fit)), jm.marker_check(fit)
    assert has_estimates(ax, rows["time"], rows, "observed") and has_line(
        ax, rows["time"], rows["fitted"]
    )
    ax = drawn(jm.plot.transition_check(fit, ferrer=True))[1]
    rows = jm.transition_check(fit, ferrer=True).query("to == 'event'")
    band = rows.assign(lower=rows["expected_lower"], upper=rows["expected_upper"])
    assert has_estimates(ax, rows["time"], band, "expected")
    steps = jm.aalen_johansen(DATA, fit.model).query("to == 'event'")
    assert has_line(ax, steps["time"], steps["probability"]) and has_line(
        ax, rows["time"], rows["model"]
    )
    assert ax.lines[1].get_drawstyle() == "steps-post"
    table = jm.calibration(fit, DATA, [2, 3], 1)
    ax, rows = drawn(jm.plot.calibration(table))[1], table.query("time == 3 and state == 'event'")
    assert has_estimates(ax, rows["predicted"], rows, "observed")


def test_estimates_scores_and_roc_curves(fit):
    curve = jm.derive(fit, lambda p, t: t * p["event:x"], [1, 2])
    assert has_estimates(drawn(jm.plot.estimates(curve))[0], [1, 2], curve, "estimate")
    pair = jm.derive(fit, lambda p: {"a": p["event:x"], "b": 2 * p["event:x"]})
    (ax,) = drawn(jm.plot.estimates(pair))
    assert has_line(ax, pair["estimate"], [1, 0]) and ax.get_yticklabels()[1].get_text() == "b"
    table = jm.score(fit, DATA, [2, 3], 1)
    rows = table.query("state == 'event'")
    rows = rows.assign(lower=rows["brier_lower"], upper=rows["brier_upper"])
    assert has_estimates(drawn(jm.plot.scores(table))[1], [2, 3], rows, "brier")
    table = jm.roc(fit, DATA, [3], 1)
    rows = table.query("state == 'event'")
    assert has_line(drawn(jm.plot.roc(table))[0], 1 - rows["specificity"], rows["sensitivity"])


@pytest.mark.long
def test_effects_predictive_checks_and_classes(fit):
    table = jm.overall_effect(fit, "group", [1, 2])
    rows = table.query("quantity == 'probability' and state == 'event'").dropna()
    assert has_estimates(drawn(jm.plot.estimates(table))[1], [1, 2], rows, "estimate")
    table = jm.predictive_check(jax.random.key(0), fit, replicates=20)
    rows, ax = table.query("check == 'mean'"), drawn(jm.plot.predictive_check(table))[1]
    assert has_estimates(ax, rows["x"], rows, "expected") and has_line(
        ax, rows["x"], rows["observed"]
    )
    two = jm.fit(mixtures.model(), measured.data(*measured.tables()))
    marker, _ = drawn(jm.plot.classes(two, times=[0, 2]))
    for own in (mixtures.of_class(two.params, k) for k in (1, 2)):
        assert has_line(marker, [0, 2], own["y:Intercept"] + own["y:year"] * np.array([0, 2]))
    assert len(drawn(jm.plot.baselines(two))[0].lines) == 2


def test_histories_and_traces(fit):
    ax = drawn(jm.plot.history(fit, "event:x"))[1]
    assert has_line(ax, fit.history.index, fit.history["event:x"])
    posterior = jm.load(cohorts.__file__.replace("cohorts.py", "fixtures/posterior-v1.jm"))
    for ax in drawn(jm.plot.traces(posterior)):
        assert all(has_line(ax, range(len(x)), x) for x in posterior.draws[ax.get_title()])


def test_the_graph_shows_each_count():
    data = cohorts.data(*cohorts.wandering(), **cohorts.SPELLS)
    texts = {text.get_text() for text in jm.plot.graph(data).texts}
    assert {str(jm.transition_table(data).loc[move]) for move in cohorts.WANDERING} <= texts


def test_a_narrow_forest_has_a_scale(fit):
    for power in (0.05, 1, 2, 10):
        axes = jm.plot.forest(fit, per=power)
        low, high = axes.get_xlim()
        assert sum(low <= tick <= high for tick in axes.get_xticks()) >= 3


def test_prevalence(fit):
    rows = jm.prevalence_check(fit, times=[1, 3]).query("state == 'event'")
    _, ax = drawn(jm.plot.prevalence_check(fit, times=[1, 3]))
    assert has_line(ax, rows["time"], rows["expected"])
    assert has_estimates(ax, rows["time"], rows, "observed")


@pytest.mark.long
def test_a_binomial_patient_is_drawn_as_shares():
    visits, patients = measured.tables(60)
    data = measured.data(visits, patients)
    left, _ = drawn(jm.plot.patient(jm.fit(measured.model("binomial"), data), data, 2, 9, 6))
    own = visits.query("id == 2 and year <= 6")
    assert has_line(left, own["year"], own["signs"] / own["examined"])


def test_calibration_has_a_panel_for_each_landmark(fit):
    table = jm.calibration(fit, DATA, [1], [1, 2], ahead=True)
    later = table.query("landmark == 2").drop(columns="landmark").reset_index(drop=True)
    assert later.equals(jm.calibration(fit, DATA, [3], 2))
    titles = [ax.get_title() for ax in drawn(jm.plot.calibration(table))]
    assert titles == ["At time 2, from 1", "At time 3, from 2"]


def test_a_perfect_coverage_has_wilsons_interval():
    frame = pd.DataFrame(dict(parameter="b", truth=1, estimate=np.linspace(0.9, 1.1, 15), se=0.2))
    wanted = stats.binomtest(15, 15).proportion_ci(method="wilson")
    np.testing.assert_allclose(
        jm.plot.lollipop(frame, "b", "coverage").lines[1].get_xdata(), wanted, 1e-6
    )
