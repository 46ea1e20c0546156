from types import SimpleNamespace

import cohorts
import matplotlib
import numpy as np
import pytest

import jmjax as jm

matplotlib.use("Agg")
DATA = cohorts.data(*cohorts.tables(100))


@pytest.fixture(scope="module")
def fit():
    return jm.fit(
        jm.Model(jm.Marker("y ~ t", name="$y^{$"), jm.Hazard("~ x", strata="group")), DATA
    )


PLOTS = {
    "patient": lambda fit: jm.plot.patient(fit, DATA, 3, 5),
    "states": lambda fit: jm.plot.states(jm.predict_states(fit, DATA, [1, 2, 3], 1, level=None)),
    "trajectories": lambda fit: jm.plot.trajectories(DATA, fit),
    "baselines": jm.plot.baselines,
    "forest": jm.plot.forest,
    "residuals": jm.plot.residuals,
    "marker_check": jm.plot.marker_check,
    "transition_check": jm.plot.transition_check,
    "calibration": lambda fit: jm.plot.calibration(jm.calibration(fit, DATA, [2, 3], 1)),
    "history": jm.plot.history,
    "traces": lambda fit: jm.plot.traces(
        jm.load(cohorts.__file__.replace("cohorts.py", "fixtures/posterior-v1.jm"))
    ),
}


@pytest.mark.parametrize("name", PLOTS)
def test_a_plot_draws_on_labelled_axes(fit, name):
    axes = np.ravel(PLOTS[name](fit))
    assert all(ax.get_xlabel() and ax.get_ylabel() and ax.has_data() for ax in axes)
    axes[0].figure.canvas.draw()
    matplotlib.pyplot.close("all")


def test_the_graph_shows_each_count():
    data = cohorts.data(*cohorts.wandering(), **cohorts.SPELLS)
    texts = {text.get_text() for text in jm.plot.graph(data).texts}
    assert {str(jm.transition_table(data).loc[move]) for move in cohorts.WANDERING} <= texts


def test_a_narrow_forest_has_a_scale(fit):
    ratios = fit.hazard_ratios()
    for power in (0.05, 1, 2, 10):
        stand_in = SimpleNamespace(
            hazard_ratios=lambda power=power: ratios[["hazard_ratio", "lower", "upper"]] ** power
        )
        axes = jm.plot.forest(stand_in)
        low, high = axes.get_xlim()
        assert sum(low <= tick <= high for tick in axes.get_xticks()) >= 3
