"""The simulator, driven by the same model object that is fitted."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from jmjax.api.arguments import generative, refuse_beyond_events
from jmjax.api.design_needs import allowed_values, require_centres, require_columns, require_levels
from jmjax.api.result import Result
from jmjax.binding.bind import Bound, bind
from jmjax.binding.coding import Coding
from jmjax.binding.export import to_data
from jmjax.binding.responses import ordinal_key
from jmjax.binding.schema import Schema, describe, scope_of
from jmjax.binding.windows import for_examinations, without_windows
from jmjax.errors import few
from jmjax.model.events.graph import Graph
from jmjax.model.joint import Joint
from jmjax.model.markers import moments
from jmjax.model.markers.families import Family, possible_values
from jmjax.model.markers.ordinal import Ordinal
from jmjax.model.options import choose, listed
from jmjax.model.parameters.coordinates import check_range, possible_matrices
from jmjax.model.parameters.layout import Kind, Layout
from jmjax.model.spec import Likelihood, Model
from jmjax.model.subject import CENTRE, Subject
from jmjax.numerics import tracing
from jmjax.numerics.arrays import Array, Key, Number, Option, ParameterVector
from jmjax.numerics.backend import HOST, Compiled, take
from jmjax.numerics.keys import check_key
from jmjax.numerics.precision import float_type, on_host, precision
from jmjax.optimise.settings import refuse_dependence
from jmjax.passes.problem import Problem, in_precision, with_cohort, with_start
from jmjax.simulation.departures import UsersFunction, Visit
from jmjax.simulation.design import Design, Enrolled, complete_design, refuse_faults
from jmjax.simulation.examinations import routes_in
from jmjax.simulation.generator import VISITS, Generator, Simulated
from jmjax.simulation.like_cohort import LikeCohort
from jmjax.simulation.transition_times import transition_cap
from jmjax.tables.data import Data

WORTH_OPTIMISING = 30_000  # subjects to draw, for the simulator to repay its full compilation


@dataclass(frozen=True)
class Drawing:
    """From a key to a cohort. Simulators whose designs compute the same share a compilation."""

    design: UsersFunction
    graph: Graph
    markers: tuple[str, ...]
    carried: tuple[str, ...]
    censored: tuple[str, ...]
    dosed: tuple[str, ...]

    def enrol(self, key: Key) -> Enrolled:
        names = list(self.markers), self.carried, self.graph, self.censored, self.dosed
        return complete_design(self.design(key), *names)

    def __call__(self, key: Key, params: ParameterVector, generator: Generator) -> Simulated:
        first, second = jax.random.split(key)
        return generator(second, params, self.enrol(first))


_enrol = Compiled(Drawing.enrol, static_argnums=0)
draw_cohort = Compiled(lambda drawing, key, *inputs: drawing(key, *inputs), static_argnums=0)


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
        effects: `effects(key, covariance)` draws one subject's effects, in place of the normal
            distribution. They are in the order of `problem.effects`, and `covariance` is the one
            that the parameters give.
        attendance: `attendance(visit)` is the chance that a planned `Visit` is made, which may
            depend on the markers or the effects. A subject's first is always made.

    Attributes:
        names: the parameters that a draw needs.
        problem: the bound model with no subjects, for `marginal_states`.
        states: the states, in the order that indices refer to.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jmjax as jm
        >>> def design(key):
        ...     return jm.Design(times=jnp.arange(5.0), stop=jnp.full(100, 5.0))
        >>> simulator = jm.Simulator(jm.Model(jm.Marker("y ~ t"), None), design, time="t")
        >>> simulator.names
        ('y:Intercept', 'y:t', 'y:sigma', 'y:var(Intercept)')
    """

    def __init__(
        self,
        model: Model | Result,
        design: Callable[[Array], Design],
        *,
        time: str | None = None,
        levels: Mapping[str, Sequence[Hashable]] | None = None,
        visits: str = "end",
        max_transitions: int | None = None,
        dtype: DTypeLike = "float64",
        effects: Callable[[Key, Array], Array] | None = None,
        attendance: Callable[[Visit], Number] | None = None,
    ) -> None:
        if not all(each is None or callable(each) for each in (effects, attendance)):
            raise TypeError("effects and attendance must be functions, or None.")
        self._effects, self._attendance = effects, attendance
        choose("visits", visits, VISITS)
        if not callable(design):
            raise TypeError("design must be a function of a key, as in lambda key: jm.Design(...).")
        bound: Bound | None = getattr(model, "_bound", None)
        self._model = generative(bound.model if bound else model, "simulate")
        self._defaults: dict[str, float] = dict(getattr(model, "params", {}))
        self._design, self._dtype = design, float_type(dtype)
        self._responses = {marker.name: marker.response for marker in self._model._markers}
        self._flags = {m.name: m.censoring for m in self._model._markers if m.censoring}
        coding = Coding({name: tuple(known) for name, known in (levels or {}).items()})
        if bound and bound.schema:
            if levels or time not in (None, bound.schema.time):
                raise ValueError("A fit brings its own time and levels; leave those arguments out.")
            time, coding = bound.schema.time, bound.schema.coding
            bound.problem.density.check_unchanged()
        coding = _with_ordinal_levels(coding, self._model)
        if time is None:
            raise ValueError("Say what the formulas call time, as in time='year'.")
        self._time, self._coding, self._levels, self._fit = time, coding, coding.factors, bound
        with on_host():
            for marker in self._model._markers:
                if type(marker._family).sample is not Family.sample:  # that one refuses by itself
                    moments.require_methods(marker._family, "simulate", "sample")
            self._drawing = self._drawing_now()
            enrolled = _enrol.briefly(self._drawing, check_key(None, default=True))
            enrolled = jax.tree.map(np.asarray, enrolled)
            require_columns(self._schema(self._model, enrolled.subjects), enrolled.subjects)
            refuse_faults(enrolled.fault)
            self._size = len(enrolled.fault)
            for name in () if bound else self._levels:
                known = [*enrolled.subjects.at_visits(), *self._responses.values()]
                choose("A name in levels", name, known)
            self._routes = routes_in(enrolled, self._model.graph)
            pilot = self._to_data(_with_stand_ins(enrolled.subjects, self._model, coding))
        if bound:
            bound.read(pilot)  # only to check the design's covariates
        bound = bound or bind(self._model, pilot, outcomes=False)
        require_levels(bound, self._levels)
        self._learnt = bound.learnt
        watched = without_windows(bound.problem.density)
        self.problem = in_precision(replace(bound.problem, density=watched, groups=()), self._dtype)
        joint = self.problem.density
        assert isinstance(joint, Joint)
        cap = transition_cap(self._model.graph.depth, max_transitions)
        assert bound.schema is not None
        lasts = tuple(bound.schema.lasts.items())
        self._generator = Generator(joint, lasts, allowed_values(bound), cap, visits, self._routes)
        if centre := bound.learnt.centre:
            require_centres(centre, enrolled.subjects)
            numbers = CENTRE if CENTRE in enrolled.subjects.covariates.constant else centre
            self._generator = replace(self._generator, centre=numbers)
        if not isinstance(design, LikeCohort):  # whose follow-up is the fit's own
            refuse_beyond_events(joint, enrolled.subjects.stop)
        self._columns = list(take(enrolled.subjects, 0).at_visits())
        if attendance is not None and not self._responses:
            raise ValueError("attendance decides which visits measure a marker, and there is none.")
        self._generator = self._generator_now()
        self.names, self.states = joint.layout.names, self._model.graph.states

    def _schema(self, model: Model | Likelihood, subjects: Subject) -> Schema:
        """What a model reads of the cohorts that this simulator draws."""
        if self._fit is not None and model is self._model:
            return self._fit.schema_for(model)
        constant, steps = subjects.covariates
        headers = [*constant, *steps, *subjects.visits, *self._responses.values()]
        names = model._groupings if isinstance(model, Model) else []
        centre = next((name for name in names if name in constant), None)
        return describe(model, scope_of(model, self._time, headers, centre))

    def _drawing_now(self) -> "Drawing":
        model, key = self._model, check_key(None, default=True)
        names = self._responses, listed(model.carry_forward), self._flags, model._doses
        return Drawing(UsersFunction.of(self._design, key), model.graph, *map(tuple, names))

    def _generator_now(self) -> Generator:
        """Marked with what the user's functions in it compute, which may depend on globals."""
        joint, number, effects, attendance = self._generator.joint, np.zeros(()), None, None
        if self._effects is not None:
            key, covariance = check_key(None, default=True), np.eye(joint.dimension)
            effects = UsersFunction.of(self._effects, key, covariance)
        if self._attendance is not None:
            names = *[self._responses] * 3, joint.effect_names, self._columns
            visit = Visit(number, number, *(dict.fromkeys(each, number) for each in names))
            attendance = UsersFunction.of(self._attendance, visit)
        joint = joint.as_it_is_now()
        return replace(self._generator, joint=joint, effects=effects, attendance=attendance)

    def _refresh(self) -> None:
        """Compile again if the user's code has changed. A fit's own parts must not have."""

        def digest(drawing: Drawing, generator: Generator) -> str:
            parts = drawing.design, generator.joint.code, generator.effects, generator.attendance
            return "".join(each.digest for each in parts if each is not None)

        before = digest(self._drawing, self._generator)
        if tracing.has_changed(before, lambda: digest(self._drawing_now(), self._generator_now())):
            if self._fit is not None:
                self._fit.problem.density.check_unchanged()
            self._drawing, self._generator = self._drawing_now(), self._generator_now()

    def _draws_briefly(self, count: int) -> bool:
        """Whether that many cohorts are too few to repay a full compilation."""
        return count * self._size < WORTH_OPTIMISING

    def _vector(self, params: Mapping[str, Any] | None) -> Array:
        """Held parameters need no value, and of tied ones, one is enough."""
        layout, coordinates = self.problem.density.layout, self.problem.coordinates
        values = {
            n: coordinates.held[k] for k, n in enumerate(layout.names) if coordinates.source[k] < 0
        }
        given = {
            k: _number(k, x)
            for k, x in layout.spelt_out({} if params is None else dict(params)).items()
        }
        values |= self._defaults | coordinates.with_ties(given) | given
        traced = {k: np.nan for k, x in values.items() if isinstance(x, jax.core.Tracer)}
        _check_truth(layout, np.asarray(layout.pack(values | traced)))
        return layout.pack(values)

    def __call__(self, key: Key, params: Mapping[str, Any] | None = None) -> Simulated:
        with precision(self._dtype, params):
            self._refresh()
            vector = jnp.asarray(self._vector(params))
            return draw_cohort.nested(self._drawing, check_key(key), vector, self._generator)

    def prepare(self, simulated: Simulated, start: Mapping[str, Number] | None = None) -> Problem:
        """One cohort as a `Problem` of the simulator's own model. It is pure.

        `start` has starting values, such as the truth. The default is a fit's estimates, or else
        crude values that know nothing of the data. A cohort in which any subject failed or was
        capped has the log-likelihood `nan`.
        """
        refuse_dependence(self.problem)
        if jnp.ndim(simulated.capped) != 1:
            raise ValueError("These are several cohorts. Use jax.vmap(simulator.prepare).")
        with precision(self._dtype, simulated, start):
            weight = jnp.where(simulated.failed | simulated.capped, jnp.nan, 1).astype(self._dtype)
            problem = with_cohort(self.problem, simulated.subjects, None, weight)
            if self._routes is not None:
                problem = replace(problem, density=for_examinations(problem.density, self._routes))
            values = self._defaults | problem.coordinates.with_ties(start or {})
            return in_precision(with_start(problem, values) if values else problem, self._dtype)

    def data(self, simulated: Simulated) -> Data:
        """One cohort as `Data`, whose `.visits` and `.events` are the tables."""
        simulated = jax.tree.map(np.asarray, simulated)
        if simulated.capped.ndim > 1:
            raise ValueError(
                "These are several cohorts. Take one, as in jax.tree.map(lambda x: x[0], cohorts)."
            )
        refuse_faults(simulated.fault)
        if count := int(simulated.capped.sum()):
            raise ValueError(
                f"{count} paths have more than {self._generator.cap} transitions, and would be cut "
                "short. Raise max_transitions."
            )
        return self._to_data(simulated.subjects)

    def _to_data(self, subjects: Subject) -> Data:
        wrong = self._model.misclassification
        verified = wrong.verified if wrong else None
        names = self._time, self._responses, self._coding, verified
        return to_data(
            subjects, self._model.graph, *names, self._routes, self._flags, self._model._doses
        )


def _with_ordinal_levels(coding: Coding, model: Model) -> Coding:
    """A coding that writes each ordinal response with its own labels, in their order."""
    coding = coding.copy()
    for text in (m.response for m in model._markers if isinstance(m.family, Ordinal)):
        levels = coding.factors.get(text) or coding.factors.get(ordinal_key(text))
        if not levels:
            raise ValueError(
                f"Give the ordinal marker's levels, as in levels={{{text!r}: [0, 1, 2]}}."
            )
        coding.levels[text], coding.orders[text] = levels, coding.orders.get(text, levels)
    return coding


def _with_stand_ins(subjects: Subject, model: Model, coding: Coding) -> Subject:
    """A design as data, with values that each marker's family can take."""
    values = {}
    for marker in model._markers:
        fit = np.array(possible_values(marker._family)[: 1 if marker._family._columns else None])
        if isinstance(marker.family, Ordinal):
            fit = np.arange(1.0 * len(coding.factors[marker.response]))
        seen = subjects.observed[marker.name]
        values[marker.name] = np.resize(fit, seen.size + 1)[np.cumsum(seen)].reshape(seen.shape)
    return subjects._replace(values=values)


def _number(name: str, value: Any) -> Number:
    if isinstance(value, jax.core.Tracer) and not value.shape:
        return value
    if np.ndim(value) or np.asarray(value).dtype.kind not in "biuf" or np.isnan(value):
        raise ValueError(f"The true value of {name!r} must be one number, not {value!r}.")
    return float(value)


def _check_truth(layout: Layout, vector: Array) -> None:
    """A `nan` stands for a traced value, which the draw checks."""
    vanished = (np.array(layout.kinds) == Kind.VARIANCE) & (vector == 0)
    perfect = (np.array(layout.kinds) == Kind.CORRELATION) & (np.abs(vector) == 1)
    check_range(layout, np.where(vanished | perfect, np.nan, vector))
    for places in layout.simplexes:
        if np.sum(vector[list(places)]) >= 1:
            entries = few(layout.names[k] for k in places)
            raise ValueError(f"The values of {entries} must add up to less than 1.")
    for square in map(np.array, layout.matrices):
        own = replace(layout, matrices=(square,))
        if not np.isnan(vector[square[square >= 0]]).any() and not possible_matrices(own, vector):
            entries = few(layout.names[k] for k in square[square >= 0])
            raise ValueError(
                f"The values of {entries} are not a positive-definite matrix, or even a "
                "semidefinite one."
            )


def simulate(
    key: Key,
    model: Model | Result,
    design: Callable[[Array], Design],
    params: Mapping[str, float] | None = None,
    **options: Option,
) -> Data:
    """Draw one data set from a model.

    Args:
        key: a `jax.random.key`.
        model: a `Model`, or a fit or a posterior, whose knots and levels are then used.
        design: a function from a key to a `Design`.
        params: the true values by name. The default is a fit's estimates.
        **options: passed to `Simulator`. A bare model needs `time`, the name of time in its
            formulas.

    Returns:
        A `Data`, whose `visits` and `events` are the tables.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jmjax as jm
        >>> def design(key):
        ...     return jm.Design(times=jnp.arange(5.0), stop=jnp.full(100, 5.0))
        >>> truth = {"y:Intercept": 1, "y:t": 0.5, "y:sigma": 0.3, "y:var(Intercept)": 1}
        >>> model = jm.Model(jm.Marker("y ~ t"), None)
        >>> jm.simulate(jax.random.key(0), model, design, truth, time="t")
        Data(100 subjects, 500 visits, 100 spells)
    """
    simulator = Simulator(model, design, **options)
    with on_host(simulator._dtype):
        vector, key = simulator._vector(params), check_key(key)
        draw = draw_cohort.on(HOST, simulator._draws_briefly(1))
        return simulator.data(draw(simulator._drawing, key, vector, simulator._generator))
