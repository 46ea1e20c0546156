"""Joint models of longitudinal markers and event histories, in JAX."""

from jmjax import datasets, densities, plot
from jmjax.api.calibration import calibration
from jmjax.api.check import (
    aalen_johansen,
    martingale_residuals,
    transition_table,
)
from jmjax.api.compare import compare, likelihood_ratio_test
from jmjax.api.cross_validation import cross_predict
from jmjax.api.derive import derive
from jmjax.api.fit import fit
from jmjax.api.fit_result import Fit
from jmjax.api.group_means import mean_trajectories, overall_effect
from jmjax.api.influence import influence
from jmjax.api.jmfit.macro import jmfit, jmfit_table
from jmjax.api.jmfit.output import JMFit
from jmjax.api.link_curve import link_curve
from jmjax.api.marker_residuals import marker_check, residuals
from jmjax.api.paths import Paths, predict_paths
from jmjax.api.pooling import pool
from jmjax.api.populations import population_states
from jmjax.api.posterior import Posterior
from jmjax.api.predict import predict_markers, predict_states
from jmjax.api.predictive import predictive_check
from jmjax.api.prevalence import prevalence_check
from jmjax.api.proportionality import proportionality_check
from jmjax.api.pure import log_integral, marginal_log_likelihood, maximize, prepare
from jmjax.api.pure_forecasts import forecast_scores, marginal_states, state_probabilities
from jmjax.api.sample import sample
from jmjax.api.score import compare_scores, roc, score, state_accuracy
from jmjax.api.search import search_c
from jmjax.api.simulate import Simulator, simulate
from jmjax.api.transition_check import transition_check
from jmjax.api.whiten import Whitened, whiten
from jmjax.errors import ConvergenceWarning, DataError, DataWarning
from jmjax.integrate.integrators import GaussHermite, ImportanceSampling, Laplace
from jmjax.loading import load
from jmjax.model.classes import Classes
from jmjax.model.events.baselines import (
    Baseline,
    BSpline,
    Cox,
    Exponential,
    Gompertz,
    Piecewise,
    Proportional,
    Weibull,
)
from jmjax.model.events.event_spec import Hazard, Incidence, Misclassification
from jmjax.model.events.intensity import Intensity
from jmjax.model.events.links import Area, Effects, Link, Slope, Value
from jmjax.model.extra import Term
from jmjax.model.markers.counts import Binomial
from jmjax.model.markers.curve_spec import NonlinearMarker, OdeMarker
from jmjax.model.markers.families import (
    Bernoulli,
    Family,
    Gaussian,
    NegativeBinomial,
    Poisson,
    StudentT,
)
from jmjax.model.markers.marker_spec import Marker, Predictor
from jmjax.model.markers.trajectory import Trajectory
from jmjax.model.parameters.layout import Covariance, Positive, Probability, Real
from jmjax.model.parameters.penalties import Lasso, Ridge, Smooth
from jmjax.model.parameters.priors import (
    LKJ,
    Dirichlet,
    Gamma,
    HalfT,
    InverseWishart,
    Normal,
    RandomWalk,
)
from jmjax.model.spec import Likelihood, Model
from jmjax.model.subject import Step, Subject
from jmjax.model.two_stage import TwoStage
from jmjax.optimise.estimate import Estimate
from jmjax.optimise.stochastic import StochasticGradient
from jmjax.optimise.verdict import Status
from jmjax.passes.problem import Problem
from jmjax.simulation.departures import Visit
from jmjax.simulation.design import Design
from jmjax.studies.bootstrap import Bootstrap, bootstrap
from jmjax.studies.measures import performance
from jmjax.studies.results import Study
from jmjax.studies.scenario_grid import scenarios
from jmjax.studies.study import study
from jmjax.studies.trials import Looks
from jmjax.tables.data import Data
from jmjax.tables.reshape import spells_from_long, spells_from_wide
from jmjax.tables.sightings import spells_from_visits

__version__ = "0.3.0"


def __dir__() -> list[str]:
    return __all__


__all__ = [
    "Area", "BSpline", "Baseline", "Bernoulli", "Binomial", "Bootstrap", "Classes",
    "ConvergenceWarning", "Covariance", "Cox", "Data", "DataError", "DataWarning", "Design",
    "Dirichlet", "Effects", "Estimate", "Exponential", "Family", "Fit", "Gamma", "GaussHermite",
    "Gaussian", "Gompertz", "HalfT", "Hazard", "ImportanceSampling", "Incidence", "Intensity",
    "InverseWishart", "JMFit", "LKJ", "Laplace", "Lasso", "Likelihood", "Link", "Looks", "Marker",
    "Misclassification", "Model", "NegativeBinomial", "NonlinearMarker", "Normal", "OdeMarker",
    "Paths", "Piecewise", "Poisson", "Positive", "Posterior", "Predictor", "Probability", "Problem",
    "Proportional", "RandomWalk", "Real", "Ridge", "Simulator", "Slope", "Smooth", "Status", "Step",
    "StochasticGradient", "StudentT", "Study", "Subject", "Term", "Trajectory", "TwoStage", "Value",
    "Visit", "Weibull", "Whitened", "aalen_johansen", "bootstrap", "calibration", "compare",
    "compare_scores", "cross_predict", "datasets", "densities", "derive", "fit", "forecast_scores",
    "influence", "jmfit", "jmfit_table", "likelihood_ratio_test", "link_curve", "load",
    "log_integral", "marginal_log_likelihood", "marginal_states", "marker_check",
    "martingale_residuals", "maximize", "mean_trajectories", "overall_effect", "performance",
    "plot", "pool", "population_states", "predict_markers", "predict_paths", "predict_states",
    "predictive_check", "prepare", "prevalence_check", "proportionality_check", "residuals", "roc",
    "sample", "scenarios", "score", "search_c", "simulate", "spells_from_long",
    "spells_from_visits", "spells_from_wide", "state_accuracy", "state_probabilities", "study",
    "transition_check", "transition_table", "whiten",
]  # fmt: skip
