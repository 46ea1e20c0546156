"""Where a study's cohorts come from: a `Simulator`, or a function of the user's."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.api.simulate import Simulator, allowed_values, require_columns, require_levels
from jmjax.binding.bind import Bound, bind
from jmjax.binding.records import STATES
from jmjax.errors import few, suggest
from jmjax.model.density import Density
from jmjax.model.events.intensity import OwnHazard
from jmjax.model.joint import Joint
from jmjax.model.likelihood import OwnDensity
from jmjax.model.options import listed
from jmjax.model.parameters.layout import split_class
from jmjax.model.spec import Likelihood, Model
from jmjax.model.subject import Subject
from jmjax.numerics.arrays import Array, Index, Key, ParameterVector, PyTree
from jmjax.numerics.backend import HOST, Backend, Compiled, take
from jmjax.numerics.precision import on_host
from jmjax.passes.problem import Problem, class_count
from jmjax.simulation.design import unknown_levels
from jmjax.simulation.generator import Simulated, with_lasts
from jmjax.storage.specs import encode
from jmjax.tables.labels import label_text

OUTCOMES = (
    "converged",
    "ran out of steps",
    "stalled",
    "not finite at the start",
    "on a boundary or not identified",
    "inaccurate over the effects",
    "inaccurate over time",
    "a path passed max_transitions",
    "could not be simulated",
    "chains did not mix",
    "draws diverged",
    "had a level that the pilot lacks, or no value for last()",
)


CAPPED, UNSIMULATED, UNMIXED, DIVERGED, UNREADABLE = range(7, 12)


class Source:
    model: Model | Likelihood  # to fit
    true: PyTree  # the parameters that the cohorts are drawn at
    dtype: np.dtype

    def pilot(self, key: Key, crude_start: bool) -> tuple[PyTree, Bound]:
        """One cohort on the host, and the model bound to it."""
        raise NotImplementedError

    def draw(self, key: Key, backend: Backend) -> tuple[PyTree, Index]:
        """A cohort as the fitted model reads it, and 0 or why it is unsound."""
        raise NotImplementedError

    def truth(self, fitted: Problem) -> tuple[dict[str, float], Problem, ParameterVector | None]:
        """The true values by the fitted model's names; and the true model, for derived ones."""
        raise NotImplementedError


def source_of(
    simulator: Simulator | Callable[[Key, PyTree], PyTree],
    params: PyTree,
    model: Model | Likelihood | None,
    replicates: int = 1,
) -> Source:
    if isinstance(simulator, Simulator):
        return FromModel(
            simulator, params, simulator._model if model is None else model, replicates
        )
    if not callable(simulator) or not isinstance(model, Likelihood):
        raise TypeError(
            "study needs a jm.Simulator(model, design, ...), or else a function simulator(key, "
            f"params) with model=jm.Likelihood(...). It got {type(simulator).__name__}."
        )
    return FromFunction(simulator, params, model)


class FromFunction(Source):
    def __init__(
        self, function: Callable[[Key, PyTree], PyTree], params: PyTree, model: Likelihood
    ) -> None:
        if not isinstance(params, Mapping):
            raise TypeError(f"params must be a dict of the true values, not {params!r}.")
        self.function, self.model, self.dtype = function, model, np.dtype(float)
        self.true = {name: np.asarray(x)[()] for name, x in params.items()}
        self._compiled = Compiled(self._arrays)

    def _arrays(self, key: Key) -> PyTree:
        return self.function(key, jax.tree.map(jnp.asarray, self.true))

    def pilot(self, key: Key, crude_start: bool) -> tuple[PyTree, Bound]:
        try:
            arrays = self.draw(key, HOST)[0]
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "A study compiles its simulator, so write that with jax.numpy and jax.random, and "
                "return arrays with the subjects on their first axis."
            ) from error
        return arrays, bind(self.model, arrays)

    def draw(self, key: Key, backend: Backend) -> tuple[PyTree, Index]:
        return jax.tree.map(backend.xp.asarray, self._compiled.on(backend)(key)), 0

    def truth(self, fitted: Problem) -> tuple[dict[str, float], Problem, ParameterVector | None]:
        assert isinstance(fitted.density, OwnDensity)
        known = {
            name: float(self.true[name])
            for name in fitted.names
            if np.shape(self.true.get(name, [0])) == ()
        }
        for name, place in fitted.density.part.block:
            if name in self.true and np.shape(self.true[name]) == np.shape(place):
                pairs = zip(np.ravel(place), np.ravel(self.true[name]), strict=True)
                known |= {fitted.names[k]: float(x) for k, x in pairs}
        whole = set(known) == set(fitted.names)
        return known, fitted, fitted.density.layout.pack(known) if whole else None


class FromModel(Source):
    def __init__(
        self,
        simulator: Simulator,
        params: Mapping[str, float] | None,
        model: Model | Likelihood,
        replicates: int,
    ) -> None:
        self.replicates = replicates
        self.simulator, self.model, self.dtype = simulator, model, simulator._dtype
        with on_host(self.dtype):
            simulator._refresh()
            self.true = np.asarray(simulator._vector(params), self.dtype)
        self._match(model)
        self._as_read = Compiled(self._subjects)

    def _match(self, model: Model | Likelihood) -> None:
        """Find the simulated markers and states that the fitted model's stand for."""
        if not isinstance(model, Model | Likelihood):
            raise TypeError(
                f"A study fits a jm.Model or a jm.Likelihood, not {type(model).__name__}."
            )
        true, graph = self.simulator._model, model.graph
        responses = {text: name for name, text in self.simulator._responses.items()}
        if isinstance(model, Model):
            wanted = {marker.name: marker.response for marker in model._markers}
        else:
            wanted = {text: text for text in listed(model.responses)}
        for text in wanted.values():
            if text not in responses:
                raise ValueError(
                    f"The simulator has no response {text!r}. {suggest(text, responses)}"
                )
        self.markers = {name: responses[text] for name, text in wanted.items()}
        own = isinstance(model, Likelihood) and (true.hazards or model.states)
        if (own or isinstance(model, Model) and model.hazards) and set(graph.owners) != set(
            true.graph.owners
        ):
            raise ValueError(
                f"The fitted model must have the simulator's transitions: {few(true.hazards, 20)}."
            )
        states = graph.states
        self.states = np.array(
            [states.index(s) if s in states else -1 for s in true.graph.states] + [-1], np.int32
        )
        if isinstance(model, Likelihood):
            return
        if not set(listed(model.carry_forward)) <= set(listed(true.carry_forward)):
            raise ValueError("Give the simulator's model the same carry_forward as the fitted one.")
        if model.misclassification and states != true.graph.states:
            raise ValueError("Under misclassification, list the causes in the simulator's order.")

    def pilot(self, key: Key, crude_start: bool) -> tuple[PyTree, Bound]:
        simulator = self.simulator
        drawn = jax.tree.map(np.asarray, simulator._cohort(key, self.true, HOST, self.replicates))
        require_columns(simulator._schema(self.model, drawn.subjects), drawn.subjects)
        bound = bind(
            self.model,
            simulator.data(drawn),
            like=simulator._learnt,
            part_of=simulator._fit if self.model is simulator._model else None,
            crude_start=crude_start,
        )
        require_levels(bound, simulator._levels)
        assert bound.schema is not None
        designed = {*take(drawn.subjects, 0).at_visits(), *bound.schema.lasts}
        if missing := set(bound.schema.covariates) - designed:
            raise ValueError(
                f"The fitted model's covariates must come from the design, and {few(missing)} does "
                "not. Model it as a marker, or fit each cohort's tables with jm.fit."
            )
        self.allowed, self.lasts = allowed_values(bound), tuple(bound.schema.lasts.items())
        if states := bound.schema.coding.levels.get(STATES):  # as a Term with no events sees them
            found = [label_text(each) for each in states]
            labels: Iterable[Hashable] = (
                [1] if simulator._model.graph.form == "single" else simulator.states[1:]
            )
            labels = map(label_text, (simulator.states[0], *labels))
            self.states = np.array(
                [*(found.index(x) if x in found else -1 for x in labels), -1], np.int32
            )
        return drawn, bound

    def draw(self, key: Key, backend: Backend) -> tuple[PyTree, Index]:
        drawn = self.simulator._cohort(key, self.true, backend, self.replicates)
        return jax.tree.map(backend.xp.asarray, self._as_read.on(backend)(drawn))

    def _subjects(self, drawn: Simulated) -> tuple[Subject, Array]:
        subjects, flags = drawn.subjects, drawn.subjects.censoring or {}
        subjects = subjects._replace(
            values={name: subjects.values[source] for name, source in self.markers.items()},
            observed={name: subjects.observed[source] for name, source in self.markers.items()},
            censoring={name: flags[k] for name, k in self.markers.items() if k in flags} or None,
            state=jnp.asarray(self.states)[subjects.state],
            status=jnp.asarray(self.states)[subjects.status],
        )
        subjects, lacking = jax.vmap(partial(with_lasts, lasts=self.lasts))(subjects)
        unreadable = jnp.any(lacking | unknown_levels(subjects, self.allowed))
        faults = [jnp.any(drawn.failed), jnp.any(drawn.capped), unreadable]
        return subjects, jnp.select(faults, [UNSIMULATED, CAPPED, UNREADABLE], 0)

    def truth(self, fitted: Problem) -> tuple[dict[str, float], Problem, ParameterVector | None]:
        simulator, layout = self.simulator, fitted.density.layout
        known = dict(zip(simulator.names, self.true.tolist(), strict=True))
        # A baseline's coefficients mean something else if its kind or its knots differ.
        ours, theirs = _forms(simulator.problem.density), _forms(fitted.density)
        changed = tuple(f"{owner}:" for owner, form in theirs.items() if ours.get(owner) != form)
        for name, role in zip(layout.names, layout.roles, strict=True):
            if role in ("baseline", "transition") and name.startswith(changed):
                known.pop(name, None)
        if class_count(fitted) != class_count(simulator.problem):
            known = {name: x for name, x in known.items() if split_class(name)[1] is None}
        return known, simulator.problem, self.true


def _forms(density: Density) -> dict[str, PyTree]:
    """Each transition's baseline, or else the user's own class for it, as plain data."""
    if not isinstance(density, Joint):
        return {}
    hazards, owners = density.events.hazards, density.events.graph.owners
    forms: dict[int, object] = {k: x.baseline for k, x in hazards.proportional.transitions.items()}
    forms |= {x.transition: x.intensity for x in hazards.others if isinstance(x, OwnHazard)}
    return {owners[k]: encode(form) for k, form in forms.items()}
