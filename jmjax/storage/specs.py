"""Models, priors and formulas as plain data. Only the classes named here can be rebuilt."""

import dataclasses
import datetime
import inspect
import uuid
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jmjax.integrate import integrators
from jmjax.model import expression, spec
from jmjax.model.classes import Classes
from jmjax.model.events import baselines, links, polynomial
from jmjax.model.events.event_spec import Hazard, Incidence, Misclassification
from jmjax.model.markers import bounded, counts, families, scaled_errors
from jmjax.model.markers.curve_spec import NonlinearMarker, OdeMarker
from jmjax.model.markers.marker_spec import FAMILIES, Marker, Predictor
from jmjax.model.markers.ordinal import Ordinal
from jmjax.model.parameters import penalties, priors
from jmjax.model.parameters.layout import Covariance, Positive, Probability, Real
from jmjax.model.regressors import Regressors
from jmjax.storage.archive import Absurd

# Each class's name in a file, with the arguments that rebuild it. These are part of the format.
_LINK, _MARKER, _LIMITS = (
    ("marker", "by"),
    ("covariance", "family", "name"),
    ("tie", "hold", "penalty"),
)
_HAZARD, _PENALTY = ("formula", "baseline", "link", "clock", "strata"), ("parameters", "strength")
_MODEL = (
    "misclassification",
    "correlated_effects",
    "correlated_errors",
    "entry",
    "carry_forward",
    "extra",
)
CLASSES: dict[str, tuple[type, tuple[str, ...]]] = {
    "Model": (spec.Model, ("markers", "events", *_MODEL, *_LIMITS)),
    "Likelihood": (
        spec.Likelihood,
        ("log_density", "parameters", "effects", "responses", "columns", "states", *_LIMITS),
    ),
    "Marker": (Marker, ("formula", "random", *_MARKER)),
    "NonlinearMarker": (
        NonlinearMarker,
        (
            "response",
            "trajectory",
            "parameters",
            "random",
            "individual",
            "columns",
            "kinks",
            *_MARKER,
        ),
    ),
    "OdeMarker": (
        OdeMarker,
        (
            *("response", "field", "initial", "parameters", "observe", "doses", "random"),
            *("individual", "columns", "kinks", "formulas", "censoring", "predictors", *_MARKER),
        ),
    ),
    "Hazard": (Hazard, _HAZARD),
    "Incidence": (Incidence, (*_HAZARD, "c")),
    "Misclassification": (Misclassification, ("verified", "formula", "impossible")),
    "Exponential": (baselines.Exponential, ()),
    "Weibull": (baselines.Weibull, ()),
    "Cox": (baselines.Cox, ()),
    "Gompertz": (baselines.Gompertz, ()),
    "Piecewise": (baselines.Piecewise, ("cuts", "pieces", "partition")),
    "BSpline": (baselines.BSpline, ("knots", "boundary")),
    "Proportional": (baselines.Proportional, ("to",)),
    "Value": (links.Value, (*_LINK, "lag", "origin", "transform")),
    "Slope": (links.Slope, (*_LINK, "lag", "origin", "transform")),
    "Area": (links.Area, (*_LINK, "origin", "window")),
    "Effects": (links.Effects, (*_LINK, "terms", "mean")),
    "Polynomial": (polynomial.Polynomial, _LINK),
    "HeldPolynomial": (polynomial.HeldPolynomial, _LINK),
    "Gaussian": (families.Gaussian, ()),
    "StudentT": (families.StudentT, ()),
    "Bernoulli": (families.Bernoulli, ()),
    "Poisson": (families.Poisson, ()),
    "NegativeBinomial": (families.NegativeBinomial, ()),
    "Binomial": (counts.Binomial, ("trials",)),
    "ZeroInflatedPoisson": (counts.ZeroInflatedPoisson, ()),
    "ZeroInflatedNegativeBinomial": (counts.ZeroInflatedNegativeBinomial, ()),
    "Ordinal": (Ordinal, ()),
    "Beta": (bounded.Beta, ()),
    "GammaFamily": (bounded.GammaFamily, ()),
    "TwoPart": (bounded.TwoPart, ()),
    "ProportionalErrors": (scaled_errors.ProportionalErrors, ()),
    "CombinedErrors": (scaled_errors.CombinedErrors, ()),
    "Predictor": (Predictor, ("formula", "random")),
    "Classes": (Classes, ("count", "vary", "membership", "starts")),
    "Real": (Real, ("start",)),
    "Positive": (Positive, ("start",)),
    "Probability": (Probability, ("start",)),
    "Covariance": (Covariance, ("start",)),
    "Ridge": (penalties.Ridge, _PENALTY),
    "Lasso": (penalties.Lasso, _PENALTY),
    "Smooth": (penalties.Smooth, (*_PENALTY, "order")),
    "Normal": (priors.Normal, ("mean", "sd")),
    "Gamma": (priors.Gamma, ("shape", "rate", "on")),
    "HalfT": (priors.HalfT, ("sd", "df")),
    "InverseWishart": (priors.InverseWishart, ("df", "scale")),
    "LKJ": (priors.LKJ, ("concentration",)),
    "Dirichlet": (priors.Dirichlet, ("concentration",)),
    "RandomWalk": (priors.RandomWalk, ("sd", "order")),
    "ClassOdds": (priors.ClassOdds, ("sd",)),
    "GaussHermite": (integrators.GaussHermite, ("points",)),
    "Laplace": (integrators.Laplace, ()),
    "ImportanceSampling": (integrators.ImportanceSampling, ("draws", "seed")),
}
NAMES = {kind: name for name, (kind, _) in CLASSES.items()}
# An argument that a file lacks takes its default, so a new argument's default must give the old
# behaviour. List it here, with that default, and not above: it is then written only where it is
# used, and the digests in older checkpoints still match.
ADDED: dict[str, dict[str, Any]] = {
    "Model": {"classes": None},
    "Likelihood": {"discrete": None},
    **{name: {"frailty": None, "random": None} for name in ("Hazard", "Incidence")},
    "Marker": {"censoring": None, "predictors": None, "serial": None},
    "NonlinearMarker": {"censoring": None, "predictors": None, "formulas": None},
    **{name: {"of": None} for name in ("Value", "Slope", "Area", "Effects")},
}
MOST_EFFECTS, MOST_DEGREE = 10_000, 100

# Labels that JSON has no type for: each one's class, and how it is written and read.
LABELS: dict[str, tuple[Any, Any, Any]] = {
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "datetime": (datetime.datetime, lambda x: x.isoformat(), pd.Timestamp),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "duration": (datetime.timedelta, lambda x: pd.Timedelta(x).isoformat(), pd.Timedelta),
    "interval": (pd.Interval, lambda x: [x.left, x.right, x.closed], lambda x: pd.Interval(*x)),
    "period": (pd.Period, lambda x: [str(x), x.freqstr], lambda x: pd.Period(*x)),
    "uuid": (uuid.UUID, str, uuid.UUID),
}


class NeedsUsersCode(Exception):
    """The description names a function or a class of the user's."""


def _arguments(value: Any, names: tuple[str, ...]) -> dict[str, Any]:
    arguments = {name: getattr(value, name) for name in names}
    for name, default in ADDED.get(NAMES[type(value)], {}).items():
        if encode(getattr(value, name)) != encode(default):
            arguments[name] = getattr(value, name)
    if isinstance(value, baselines.Piecewise) and value.cuts is not None:
        arguments["partition"] = None
    if isinstance(value, baselines.BSpline) and value.knots is None:
        arguments["knots"] = value.count
    return arguments


def encode(value: Any) -> Any:
    for name, (kind, written, _) in LABELS.items():
        if isinstance(value, kind):
            return {"label": name, "value": encode(written(value))}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    if type(value) in NAMES:
        name = NAMES[type(value)]
        return {
            "class": name,
            **{k: encode(x) for k, x in _arguments(value, CLASSES[name][1]).items()},
        }
    if isinstance(value, Mapping):
        return {"items": [[encode(k), encode(x)] for k, x in value.items()]}
    if isinstance(value, list | tuple | range):
        return [encode(x) for x in value]
    if dataclasses.is_dataclass(value):
        return {
            "own": type(value).__name__,
            "numbers": [encode(x) for x in jax.tree.leaves(value) if _numeric(x)],
        }
    if callable(value):
        return {"own": "function"}
    raise TypeError(f"Cannot save {value!r}. Labels and settings must be text or numbers.")


def _numeric(value: Any) -> bool:
    return isinstance(value, int | float | np.ndarray | jax.Array)


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(decode, value))
    if not isinstance(value, dict):
        return value
    if "own" in value:
        raise NeedsUsersCode(value["own"])
    if "items" in value:
        return {decode(k): decode(x) for k, x in value["items"]}
    if "label" in value:
        return LABELS[value["label"]][2](decode(value["value"]))
    kind, names = CLASSES[value["class"]]
    names = (*names, *ADDED.get(value["class"], ()))
    arguments = {name: decode(value[name]) for name in names if name in value}
    if isinstance(count := arguments.get("effects"), int) and count > MOST_EFFECTS:
        raise Absurd(f"it has {count:,} effects")
    return kind(**arguments)


def matches(given: Any, saved: Any) -> bool:
    """Whether two encoded values are the same, but for defaults that the saved one leaves out."""
    if isinstance(given, list) and isinstance(saved, list):
        return len(given) == len(saved) and all(map(matches, given, saved))
    if not (isinstance(given, dict) and isinstance(saved, dict)):
        return given == saved
    if "class" in given and given["class"] == saved.get("class"):
        kind = CLASSES[given["class"]][0]
        saved = {name: _default(kind, name) for name in set(given) - set(saved)} | saved
    return set(given) == set(saved) and all(matches(given[name], saved[name]) for name in given)


def _default(kind: type, name: str) -> Any:
    """An argument's default, encoded as the class would hold it."""
    factories = {each.name: each.default_factory for each in dataclasses.fields(kind)}
    factory = factories.get(name)
    default = factory() if callable(factory) else inspect.signature(kind).parameters[name].default
    if name == "family":
        default = FAMILIES[default]
    return encode(() if name == "penalty" else "ESQP" if name == "partition" else default)


def encode_terms(terms: Regressors) -> dict[str, Any]:
    return {
        "names": terms.names,
        "factors": terms.factors,
        "products": terms.products,
        "state": terms.state,
    }


def decode_terms(value: dict[str, Any]) -> Regressors:
    factors = decode(value["factors"])
    allowed = {
        *expression.UNARY,
        *expression.BINARY,
        *expression.TESTS,
        *expression.WITH_SETTINGS,
        *expression.LEAVES,
        "ifelse",
    }
    for node in (node for tree in factors for node in expression.walk(tree)):
        if node[0] not in allowed:
            raise ValueError(
                f"The file has a formula with {node[0]!r}, "
                "which is not a function that jmjax allows."
            )
        if (
            node[0] in ("powers", "bs")
            and not 0 < node[2 if node[0] == "powers" else 3] <= MOST_DEGREE
        ):
            raise Absurd("a basis has an absurd degree")
    return Regressors(
        tuple(value["names"]), factors, decode(value["products"]), tuple(value["state"])
    )
