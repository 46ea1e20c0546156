"""Joint models of longitudinal markers and event histories, in JAX."""

from jmjax import datasets, plot
from jmjax.checking import (
    aalen_johansen,
    marker_check,
    martingale_residuals,
    residuals,
    transition_check,
)
from jmjax.errors import ConvergenceWarning, DataError, DataWarning
from jmjax.fits import Fit, likelihood_ratio_test
from jmjax.fitting import fit
from jmjax.futures import Paths, predict_paths
from jmjax.infer.estimate import Estimate
from jmjax.infer.maximize import Status
from jmjax.infer.problem import Problem
from jmjax.infer.stochastic import StochasticGradient
from jmjax.integrate.integrators import GaussHermite, ImportanceSampling, Laplace
from jmjax.macro.result import JMFit
from jmjax.macro.run import jmfit, jmfit_table
from jmjax.model.baselines import Baseline, BSpline, Exponential, Piecewise, Proportional, Weibull
from jmjax.model.families import Bernoulli, Family, Gaussian, NegativeBinomial, Poisson, StudentT
from jmjax.model.links import Area, Effects, Link, Slope, Trajectory, Value
from jmjax.model.parameters import Covariance, Positive, Probability, Real
from jmjax.model.penalties import Lasso, Ridge, Smooth
from jmjax.model.priors import LKJ, Dirichlet, Gamma, HalfT, InverseWishart, Normal, RandomWalk
from jmjax.model.spec import (
    Hazard,
    Incidence,
    Likelihood,
    Marker,
    Misclassification,
    Model,
    NonlinearMarker,
    Term,
)
from jmjax.model.subject import Step, Subject
from jmjax.populations import marginal_states, population_states, search_c
from jmjax.posteriors import Posterior
from jmjax.predicting import predict_markers, predict_states
from jmjax.pure import log_integral, marginal_log_likelihood, maximize, prepare
from jmjax.sampling import sample
from jmjax.saving import load
from jmjax.scoring import calibration, cross_predict, score, state_accuracy
from jmjax.simulating import Simulator, simulate
from jmjax.simulation.design import Design
from jmjax.studies import Study, study
from jmjax.tables.data import Data
from jmjax.tables.reshape import spells_from_visits, spells_from_wide, transition_table

__version__ = "0.1.0"


def __dir__() -> list[str]:
    return __all__


__all__ = [
    "Area", "BSpline", "Baseline", "Bernoulli", "ConvergenceWarning", "Covariance", "Data",
    "DataError", "DataWarning", "Design", "Dirichlet", "Effects", "Estimate", "Exponential",
    "Family", "Fit", "Gamma", "GaussHermite", "Gaussian", "HalfT", "Hazard", "ImportanceSampling",
    "Incidence", "InverseWishart", "JMFit", "LKJ", "Laplace", "Lasso", "Likelihood", "Link",
    "Marker", "Misclassification", "Model", "NegativeBinomial", "NonlinearMarker", "Normal",
    "Paths", "Piecewise", "Poisson", "Positive", "Posterior", "Probability", "Problem",
    "Proportional", "RandomWalk", "Real", "Ridge", "Simulator", "Slope", "Smooth", "Status", "Step",
    "StochasticGradient", "StudentT", "Study", "Subject", "Term", "Trajectory", "Value", "Weibull",
    "aalen_johansen", "calibration", "cross_predict", "datasets", "fit", "jmfit", "jmfit_table",
    "likelihood_ratio_test", "load", "log_integral", "marginal_log_likelihood", "marginal_states",
    "marker_check", "martingale_residuals", "maximize", "plot", "population_states",
    "predict_markers", "predict_paths", "predict_states", "prepare", "residuals", "sample", "score",
    "search_c", "simulate", "spells_from_visits", "spells_from_wide", "state_accuracy", "study",
    "transition_check", "transition_table",
]  # fmt: skip
