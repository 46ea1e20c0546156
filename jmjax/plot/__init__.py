"""Plots. Each is one call that returns matplotlib axes, and draws on `ax` if you pass some."""

from jmjax.plot.of_checks import (
    marker_check,
    predictive_check,
    prevalence_check,
    residuals,
    transition_check,
)
from jmjax.plot.of_classes import classes
from jmjax.plot.of_data import graph, trajectories
from jmjax.plot.of_estimates import baselines, estimates, forest, history, traces
from jmjax.plot.of_forecasts import calibration, patient, roc, scores, states

__all__ = [
    "baselines", "calibration", "classes", "estimates", "forest", "graph", "history",
    "marker_check", "patient", "predictive_check", "prevalence_check", "residuals", "roc", "scores",
    "states", "traces", "trajectories", "transition_check",
]  # fmt: skip
