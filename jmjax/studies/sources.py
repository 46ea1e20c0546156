"""Where a study's cohorts come from: a `Simulator`, or a function of the user's."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from jmjax.api.simulate import Simulator, draw_cohort
from jmjax.model.density import Density
from jmjax.model.events.intensity import OwnHazard
from jmjax.model.joint import Joint
from jmjax.model.likelihood import OwnDensity
from jmjax.model.parameters.layout import split_class
from jmjax.numerics.arrays import Array, Index, Key, ParameterVector, PyTree
from jmjax.numerics.keys import check_key
from jmjax.numerics.precision import on_host
from jmjax.passes.problem import Problem, class_count
from jmjax.simulation.departures import UsersFunction
from jmjax.storage.specs import encode
from jmjax.studies.tally import Failure
from jmjax.tables.data import Data

PILOT = 2**31 - 1  # the index of the pilot cohort
FRESH = PILOT - 1  # folded into a replicate's key, for the cohort on which its forecasts are scored
KEPT_COHORTS = 8  # so that several methods can share one draw


def replicate_key(key: Key, index: Index, fresh: bool = False) -> Array:
    own = check_key(jax.random.fold_in(key, index))
    return jax.random.fold_in(own, FRESH) if fresh else own


class Source:
    """A cohort is `draw_cohort(drawing, key, *inputs)`, unless there is no traceable `drawing`."""

    true: PyTree  # the parameters that the cohorts are drawn at
    dtype = np.dtype(float)
    drawing: Any = None
    inputs: tuple[PyTree, ...] = ()
    briefly = False  # as in `Compiled`

    def __init__(self, key: Key) -> None:
        self.key, self.cohort = key, lru_cache(KEPT_COHORTS)(self._cohort)

    def _cohort(self, index: int, fresh: bool) -> PyTree:
        draw = draw_cohort.briefly if self.briefly else draw_cohort.outermost
        found = draw(self.drawing, replicate_key(self.key, index, fresh), *self.inputs)
        return jax.tree.map(np.asarray, found)

    def data(self, index: int, fresh: bool = False) -> Any:
        """A cohort as `jm.fit` takes it."""
        return self.cohort(index, fresh)

    def fault(self, index: int) -> int:
        """0, or why a cohort is unsound."""
        return 0

    def truth(self, fitted: Problem | None) -> dict[str, float]:
        """The true values that mean the same in a fitted model, or in any."""
        return {name: float(x) for name, x in self.true.items() if np.shape(x) == ()}

    def true_model(self, fitted: Problem) -> tuple[Problem | None, Problem, ParameterVector | None]:
        """For derived quantities: what to give them, whose names the true vector has, and that."""
        known = self.truth(fitted)
        whole = set(known) >= set(fitted.names)
        vector = np.array([known[name] for name in fitted.names]) if whole else None
        return fitted, fitted, vector


def source_of(key: Key, simulator: Any, params: Any, replicates: int = 1) -> Source:
    if isinstance(simulator, Simulator):
        return FromModel(key, simulator, params, replicates)
    if not callable(simulator):
        raise TypeError(
            "study needs a jm.Simulator(model, design, ...), jm.scenarios(...), or a function "
            f"simulator(key, params). It got {type(simulator).__name__}."
        )
    if not isinstance(params, Mapping):
        raise TypeError(f"params must be a dict of the true values, not {params!r}.")
    with on_host():
        is_table = isinstance(simulator(replicate_key(key, PILOT), dict(params)), Data)
        return (FromTables if is_table else FromArrays)(key, simulator, params)


class FromTables(Source):
    """Any Python function that gives a `Data`."""

    def __init__(self, key: Key, function: Callable[..., Data], params: Mapping[str, Any]) -> None:
        super().__init__(key)
        self.function, self.true = function, dict(params)

    def _cohort(self, index: int, fresh: bool) -> Data:
        return self.function(replicate_key(self.key, index, fresh), dict(self.true))


class FromArrays(Source):
    """A traceable function that gives the arrays of a `Likelihood`."""

    def __init__(self, key: Key, function: Callable[..., Any], params: Mapping[str, Any]) -> None:
        super().__init__(key)
        self.true = {name: np.asarray(x)[()] for name, x in params.items()}
        self.inputs = (self.true,)
        self.drawing = UsersFunction.of(function, check_key(None, default=True), self.true)
        try:
            self.cohort(PILOT, False)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError, TypeError) as error:
            raise TypeError(
                "A study compiles a simulator of arrays, so write that with jax.numpy and "
                "jax.random, and return arrays with the subjects on their first axis. One that "
                "returns a jm.Data can be any Python function."
            ) from error

    def truth(self, fitted: Problem | None) -> dict[str, float]:
        known = super().truth(fitted)
        if fitted is not None and isinstance(fitted.density, OwnDensity):
            for name, place in fitted.density.part.block:
                if name in self.true and np.shape(self.true[name]) == np.shape(place):
                    pairs = zip(np.ravel(place), np.ravel(self.true[name]), strict=True)
                    known |= {fitted.names[k]: float(x) for k, x in pairs}
        return known


class FromModel(Source):
    def __init__(self, key: Key, simulator: Simulator, params: Any, replicates: int) -> None:
        super().__init__(key)
        self.simulator, self.dtype = simulator, simulator._dtype
        with on_host(self.dtype):
            simulator._refresh()
            self.true = np.asarray(simulator._vector(params), self.dtype)
        self.drawing, self.inputs = simulator._drawing, (self.true, simulator._generator)
        self.briefly = simulator._draws_briefly(replicates)

    def data(self, index: int, fresh: bool = False) -> Data:
        return self.simulator.data(self.cohort(index, fresh))

    def fault(self, index: int) -> int:
        drawn = self.cohort(index, False)
        return Failure.UNSIMULATED if drawn.failed.any() else Failure.CAPPED * drawn.capped.any()

    def truth(self, fitted: Problem | None) -> dict[str, float]:
        simulator = self.simulator
        known = dict(zip(simulator.names, self.true.tolist(), strict=True))
        if fitted is None:
            return known
        # A baseline's coefficients mean something else if its kind or its knots differ.
        ours, theirs, layout = (
            _forms(simulator.problem.density),
            _forms(fitted.density),
            fitted.density.layout,
        )
        changed = tuple(f"{owner}:" for owner, form in theirs.items() if ours.get(owner) != form)
        for name, role in zip(layout.names, layout.roles, strict=True):
            if role in ("baseline", "transition") and name.startswith(changed):
                known.pop(name, None)
        if class_count(fitted) != class_count(simulator.problem):
            known = {name: x for name, x in known.items() if split_class(name)[1] is None}
        return known

    def true_model(self, fitted: Problem) -> tuple[Problem | None, Problem, ParameterVector | None]:
        # A problem has normal effects, so it is not the truth if the simulator has others.
        problem, normal = self.simulator.problem, self.simulator._generator.effects is None
        return problem if normal else None, problem, self.true


def _forms(density: Density) -> dict[str, PyTree]:
    """Each transition's baseline, or else the user's own class for it, as plain data."""
    if not isinstance(density, Joint):
        return {}
    hazards, owners = density.events.hazards, density.events.graph.owners
    forms: dict[int, object] = {k: x.baseline for k, x in hazards.proportional.transitions.items()}
    forms |= {x.transition: x.intensity for x in hazards.others if isinstance(x, OwnHazard)}
    return {owners[k]: encode(form) for k, form in forms.items()}
