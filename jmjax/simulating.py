"""The simulator, driven by the same model object that is fitted."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.errors import few
from jmjax.infer.problem import in_precision
from jmjax.model.coordinates import check_range
from jmjax.model.joint import Joint
from jmjax.model.spec import Model, choose
from jmjax.model.subject import Subject
from jmjax.numerics.backend import Array, Compiled
from jmjax.numerics.precision import float_type, on_host, precision
from jmjax.simulation.cohort import VISITS, Design, Generator, Plan, Simulated, complete_design
from jmjax.simulation.paths import transition_cap
from jmjax.tables.bind import Bound, bind
from jmjax.tables.data import Data
from jmjax.tables.export import to_data
from jmjax.tables.records import read_records


def generative(model: Any, purpose: str) -> Model:
    """The model, if it says how its data arise."""
    if not isinstance(model, Model):
        raise TypeError(
            f"To {purpose}, jmjax needs a jm.Model: a bare log density does not say what the "
            "markers and hazards are. Write the new part as a baseline, link, family or trajectory."
        )
    if model.extra:
        raise ValueError(
            f"A model with extra= terms cannot {purpose}: they say nothing of new data."
        )
    if any(link.looks_ahead for hazard in model.hazards.values() for link in hazard.links):
        raise ValueError(
            f"This model cannot {purpose}: its t-max adjustment looks ahead to each subject's last "
            "visit, so it is only a device for fitting. Fit it again with tmaxi=0."
        )
    return model


class Simulator:
    """Draws cohorts from a model. `simulator(key, params)` is pure, for `jit` and `vmap`.

    Args:
        model: a `Model`, or a fit or a posterior, whose knots and levels are then used and whose
            estimates are the default parameters. A bare model needs explicit cuts and knots.
        design: `design(key)` returns a `Design`. It must be traceable.
        time: the name of time in the formulas. A fit knows its own.
        levels: for each factor among the covariates, its labels.
        visits: which visits are kept: up to the "end" of follow-up, the "first" transition or the
            "censoring" time, or "all".
        max_transitions: the cap on a path. The default is the graph's depth, or 20 with a cycle.
        dtype: "float32" simulates in single precision.

    Attributes:
        names: the parameters that a draw needs.
        problem: the bound model with no subjects, for `marginal_states`.
        states: the states, in the order that indices refer to.
    """

    def __init__(
        self,
        model: Any,
        design: Callable[[Array], Design],
        *,
        time: str | None = None,
        levels: Mapping[str, Sequence[Hashable]] | None = None,
        visits: str = "end",
        max_transitions: int | None = None,
        dtype: Any = "float64",
    ) -> None:
        choose("visits", visits, VISITS)
        bound: Bound | None = getattr(model, "_bound", None)
        self._model = generative(bound.model if bound else model, "simulate")
        self._defaults: dict[str, float] = dict(model.params) if bound else {}
        self._design, self._dtype = design, float_type(dtype)
        self._responses = {marker.name: marker.response for marker in self._model.markers}
        if bound and bound.schema:
            if levels or time not in (None, bound.schema.time):
                raise ValueError("A fit brings its own time and levels; leave those arguments out.")
            time, levels = bound.schema.time, {k: v for k, v in bound.schema.levels.items() if v}
        if time is None:
            raise ValueError("Say what the formulas call time, as in time='year'.")
        self._time, self._levels = time, dict(levels or {})
        with on_host():
            blank = jax.tree.map(
                np.asarray, Compiled(self._plan).outermost(jax.random.key(0)).subjects
            )
            pilot = self._to_data(blank)
        if bound and bound.schema:
            read_records(bound.schema, pilot)  # only to check the design's covariates
        bound = bound or bind(self._model, pilot, outcomes=False)
        require_levels(bound, self._levels)
        self.problem = in_precision(replace(bound.problem, groups=()), self._dtype)
        joint = self.problem.density
        assert isinstance(joint, Joint)
        cap = transition_cap(self._model.graph.depth, max_transitions)
        self._generator = Generator(joint, tuple(self._responses.values()), cap, visits)
        self._draw = Compiled(self._sample)
        self.names, self.states = joint.layout.names, self._model.graph.states

    def _plan(self, key: Array) -> Plan:
        model = self._model
        design = self._design(key)
        return complete_design(
            design, list(self._responses), model.carry_forward, model.graph.initial
        )

    def _sample(self, key: Array, params: Array, generator: Generator) -> Simulated:
        first, second = jax.random.split(key)
        return generator(second, params, self._plan(first))

    def _vector(self, params: Mapping[str, Any] | None) -> Array:
        """Held parameters need no value, and of tied ones, one is enough."""
        layout, coordinates = self.problem.density.layout, self.problem.coordinates
        values = {
            n: coordinates.held[k] for k, n in enumerate(layout.names) if coordinates.source[k] < 0
        }
        values |= self._defaults | coordinates.with_ties(params or {})
        vector = layout.pack(values | dict(params or {}))
        if isinstance(vector, np.ndarray):
            check_range(layout, vector)
            for square in layout.matrices:
                matrix = np.where(
                    np.array(square) < 0, np.eye(len(square)), vector[np.array(square)]
                )
                if not np.linalg.eigvalsh(matrix)[0] > 0:
                    entries = few(layout.names[k] for row in square for k in row if k >= 0)
                    raise ValueError(f"The values of {entries} are not a positive-definite matrix.")
        return vector

    def __call__(self, key: Array, params: Mapping[str, Any] | None = None) -> Simulated:
        with precision(self._dtype, params):
            return self._draw.nested(key, jnp.asarray(self._vector(params)), self._generator)

    def data(self, simulated: Simulated) -> Data:
        """One cohort as `Data`, whose `.visits` and `.events` are the tables."""
        simulated = jax.tree.map(np.asarray, simulated)
        if count := int(simulated.capped.sum()):
            raise ValueError(
                f"{count} paths have more than {self._generator.cap} transitions, and would be cut "
                "short. Raise max_transitions."
            )
        if count := int(simulated.failed.sum()):
            raise ValueError(
                f"{count} subjects could not be simulated. Check that their censoring times are "
                "finite, that the model is finite throughout, and that they can survive to entry."
            )
        return self._to_data(simulated.subjects)

    def _to_data(self, subjects: Subject) -> Data:
        wrong = self._model.misclassification
        verified = wrong.verified if wrong else None
        return to_data(
            subjects, self._model.graph, self._time, self._responses, self._levels, verified
        )


def require_levels(bound: Bound, levels: Mapping[str, Sequence[Hashable]]) -> None:
    """Simulated factors are indices, so a model must know every level, in the same order."""
    for name, known in bound.schema.levels.items() if bound.schema else ():
        if known is not None and name in levels and len(known) != len(levels[name]):
            raise ValueError(
                f"A pilot draw of the design has only the levels {list(known)} of {name!r}. Use "
                "more subjects, or drop the other levels."
            )


def simulate(
    key: Array,
    model: Any,
    design: Callable[[Array], Design],
    params: Mapping[str, float] | None = None,
    **options: Any,
) -> Data:
    """Draw one data set. `params` are the true values by name; `options` go to `Simulator`."""
    simulator = Simulator(model, design, **options)
    with on_host(simulator._dtype):
        vector = simulator._vector(params)
        return simulator.data(simulator._draw.outermost(key, vector, simulator._generator))
