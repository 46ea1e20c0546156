"""Plots. Each is one call that returns matplotlib axes, and draws on `ax` if you pass some."""

from jmjax.plot.of_baselines import baselines
from jmjax.plot.of_centres import centres
from jmjax.plot.of_checks import (
    marker_check,
    predictive_check,
    prevalence_check,
    proportionality,
    residuals,
    transition_check,
)
from jmjax.plot.of_classes import classes
from jmjax.plot.of_data import graph, trajectories
from jmjax.plot.of_estimates import estimates, forest, history, traces
from jmjax.plot.of_forecasts import calibration, patient, roc, scores, states
from jmjax.plot.of_studies import lollipop, nested_loop, zipper

__all__ = [
    "baselines", "calibration", "centres", "classes", "estimates", "forest", "graph", "history",
    "lollipop", "marker_check", "nested_loop", "patient", "predictive_check", "prevalence_check",
    "proportionality", "residuals", "roc", "scores", "states", "traces", "trajectories",
    "transition_check", "zipper",
]  # fmt: skip
