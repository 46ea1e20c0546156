"""Joint models of longitudinal markers and event histories, in JAX."""

from jmjax import datasets
from jmjax.errors import ConvergenceWarning, DataError, DataWarning
from jmjax.fitting import fit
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
from jmjax.pure import log_integral, marginal_log_likelihood, maximize, prepare
from jmjax.results import Fit, likelihood_ratio_test
from jmjax.simulating import Simulator, simulate
from jmjax.simulation.cohort import Design
from jmjax.tables.data import Data
from jmjax.tables.reshape import spells_from_visits, spells_from_wide, transition_table

__version__ = "0.1.0"

__all__ = [
    "Area", "BSpline", "Baseline", "Bernoulli", "ConvergenceWarning", "Covariance", "Data",
    "DataError", "DataWarning", "Design", "Effects", "Estimate", "Exponential", "Family", "Fit",
    "GaussHermite", "Gaussian", "Hazard", "ImportanceSampling", "Incidence", "JMFit", "Laplace",
    "Lasso", "Likelihood", "Link", "Marker", "Misclassification", "Model", "NegativeBinomial",
    "NonlinearMarker", "Piecewise", "Poisson", "Positive", "Probability", "Problem", "Proportional",
    "Real", "Ridge", "Simulator", "Slope", "Smooth", "Status", "Step", "StochasticGradient",
    "StudentT", "Subject", "Term", "Trajectory", "Value", "Weibull", "datasets", "fit", "jmfit",
    "jmfit_table", "likelihood_ratio_test", "log_integral", "marginal_log_likelihood", "maximize",
    "prepare", "simulate", "spells_from_visits", "spells_from_wide", "transition_table",
]  # fmt: skip
