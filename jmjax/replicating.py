"""The program behind a study: a pilot on the host, then one compiled function of the index."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.sharding import Mesh

from jmjax.errors import few, suggest
from jmjax.infer import mcmc, replicates
from jmjax.infer.ascent import visit
from jmjax.infer.maximize import FINEST_TIME, Status
from jmjax.infer.problem import in_precision, room_for
from jmjax.infer.replicates import Derived
from jmjax.infer.settings import Settings
from jmjax.infer.sharding import SPLIT, gathered, mapped, scatter
from jmjax.model.parameters import Kind
from jmjax.model.spec import Model, choose
from jmjax.model.subject import Subject
from jmjax.numerics.backend import HOST, Array, Compiled, concatenate, in_threads, take
from jmjax.numerics.chains import diagnose
from jmjax.numerics.keys import check_key
from jmjax.posteriors import plan_chains
from jmjax.report.tables import check_level, wald_intervals
from jmjax.simulating import Simulator, allowed_values, require_columns, require_levels
from jmjax.simulation.cohort import with_lasts
from jmjax.simulation.design import unknown_levels
from jmjax.storage.specs import encode
from jmjax.tables.bind import bind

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
RHAT, ESS = 1.05, 100  # looser than for one posterior: sampling errors average out over replicates
PILOT = 2**31 - 1  # the index of the pilot cohort
CHAINS = dict(draws=500, chains=2, warmup=100, target_accept=0.8)
OPTIONS = {
    "fit": ("integrator", "optimizer", "se", "max_steps"),
    "sample": ("integrator", "priors", *CHAINS),
}


class Program:
    def __init__(
        self,
        key: Array,
        simulator: Simulator,
        params: Mapping[str, float] | None,
        model: Model | None,
        method: str,
        derived: Derived | None,
        level: float,
        options: dict[str, Any],
        mesh: Mesh,
        batch: int,
        crude_start: bool = False,
    ) -> None:
        choose("method", method, OPTIONS)
        check_level(level)
        for name in options:
            choose(f"With method={method!r}, an option", name, OPTIONS[method])
        self.words, self.impl = np.asarray(jax.random.key_data(key)), jax.random.key_impl(key)
        self.simulator, self.crude_start = simulator, crude_start
        simulator._refresh()
        self.derived, self.level, self.mesh, self.batch = derived, level, mesh, batch
        self.true = np.asarray(simulator._vector(params), simulator._dtype)
        self.model = simulator._model if model is None else model
        self._match(self.model)
        self.chains = None
        if method == "sample":
            given = CHAINS | {name: x for name, x in options.items() if x is not None}
            self.chains = plan_chains(**{name: given[name] for name in CHAINS})
        settings = Settings(**{name: options[name] for name in OPTIONS["fit"] if name in options})

        self.pilot = jax.tree.map(
            np.asarray, simulator._draw.outermost(self._key(PILOT), self.true, simulator._generator)
        )
        require_columns(simulator._schema(self.model, self.pilot.subjects), self.pilot.subjects)
        bound = bind(
            self.model,
            simulator.data(self.pilot),
            like=simulator._learnt,
            part_of=simulator._fit if self.model is simulator._model else None,
            crude_start=crude_start,
        )
        require_levels(bound, simulator._levels)
        assert bound.schema is not None
        designed = {*take(self.pilot.subjects, 0).at_visits(), *bound.schema.lasts}
        if drawn := set(bound.schema.covariates) - designed:
            raise ValueError(
                f"The fitted model's covariates must come from the design, and {few(drawn)} does "
                "not. Model it as a marker, or fit each cohort's tables with jm.fit."
            )
        self.allowed = allowed_values(bound)
        self.lasts = tuple(bound.schema.lasts.items())
        problem = replace(bound.problem, dtype=simulator._dtype)
        objective = settings.objective(problem, HOST)
        if self.chains:
            problem = mcmc.with_priors(objective, options.get("priors"))
            objective = objective.with_problem(problem)
            found = mcmc.economise(objective, mcmc.find_mode(objective)[0])
        else:
            found = settings.solve(problem, HOST)
        if found.status == Status.CONVERGED:
            problem = replace(problem, initial=found.free)
        self.capacity = room_for(problem.groups)
        self.problem = in_precision(replace(problem, groups=()), simulator._dtype)
        self.settings = replace(settings, time_level=int(found.time_level))
        self.priors, self.point = options.get("priors"), np.asarray(problem.initial, float)
        self._objective, self._found = objective, found
        self.extra = list(self._derive(self.problem, problem.coordinates.natural(self.point)))
        if clash := set(self.extra) & {*problem.names, *simulator.names}:
            raise ValueError(f"derived uses the parameters' names {few(clash)}. Choose others.")
        self._compiled: dict[bool, Any] = {}

    def _key(self, index: Array) -> Array:
        key = jax.random.wrap_key_data(jnp.asarray(self.words), impl=self.impl)
        return check_key(jax.random.fold_in(key, index))

    def _derive(self, problem: Any, params: Array) -> dict[str, float]:
        found = replicates.quantities(self.derived, problem, jnp.asarray(params, problem.dtype))
        return {name: float(value) for name, value in found.items()}

    def _match(self, model: Any) -> None:
        """Find the simulated markers and states that the fitted model's stand for."""
        if not isinstance(model, Model):
            raise TypeError(
                "A study fits a jm.Model. For a likelihood of your own, "
                "map jm.maximize over your data."
            )
        true = self.simulator._model
        responses = {text: name for name, text in self.simulator._responses.items()}
        for marker in model.markers:
            if marker.response not in responses:
                raise ValueError(
                    f"The simulator has no response {marker.response!r}. "
                    f"{suggest(marker.response, responses)}"
                )
        self.markers = {marker.name: responses[marker.response] for marker in model.markers}
        if model.hazards and set(model.hazards) != set(true.hazards):
            raise ValueError(
                f"The fitted model must have the simulator's transitions: {few(true.hazards, 20)}."
            )
        if not set(model.carry_forward) <= set(true.carry_forward):
            raise ValueError("Give the simulator's model the same carry_forward as the fitted one.")
        states = model.graph.states
        self.states = np.array(
            [states.index(s) if s in states else -1 for s in true.graph.states] + [-1], np.int32
        )
        if model.misclassification and states != true.graph.states:
            raise ValueError("Under misclassification, list the causes in the simulator's order.")

    def truth(self, given: Mapping[str, float]) -> pd.Series:
        simulator, layout = self.simulator, self.problem.density.layout
        known = dict(zip(simulator.names, self.true.tolist(), strict=True))
        # A baseline's coefficients mean something else if its kind or its knots differ.
        joints: list[Any] = [simulator.problem.density, self.problem.density]
        kinds = [
            dict(
                zip(
                    j.hazards.graph.owners,
                    (encode(t.baseline) for t in j.hazards.transitions),
                    strict=True,
                )
            )
            for j in joints
        ]
        for name, role in zip(layout.names, layout.roles, strict=True):
            if role == "baseline" and any(
                name.startswith(f"{o}:") and kinds[0].get(o) != kind for o, kind in kinds[1].items()
            ):
                known.pop(name, None)
        try:
            known |= self._derive(simulator.problem, self.true)
        except KeyError:  # it reads a parameter that only the fitted model has
            pass
        names = [*layout.names, *self.extra]
        for name in given:
            choose("A name in truth", name, names)
        return pd.Series(known | dict(given), dtype=float).reindex(names)

    def identity(self) -> Any:
        """What must be the same, to the letter, for a checkpoint to be resumed."""
        settings = self.settings
        optimizer = type(settings.optimizer).__name__
        options = settings.integrator, settings.se, settings.max_steps, optimizer, self.chains
        names = *self.problem.names, *self.extra
        return encode([self.words, self.true, self.model, self.priors, options, names, self.level])

    def marks(self, point: Array) -> tuple[Array, Array]:
        """Numbers that tell the user's functions apart, and how far rounding could move each.

        They are the pilot's log-likelihood and derived quantities at `point`, and its sums.
        """
        found, dtype = self._found, self.problem.dtype
        objective = self._objective.with_rule(
            self._objective.rule._replace(level=int(found.time_level))
        )
        value = visit(objective, point.astype(dtype), found.levels, found.modes).value
        derived = self._derive(self.problem, self.problem.coordinates.natural(point))
        leaves = [np.asarray(x, float) for x in jax.tree.leaves(self.pilot)]
        sums = [np.sum(np.abs(x), where=np.isfinite(x)) for x in leaves]
        marks = np.array([value, *derived.values(), *sums], float)
        slack = 1e-4 * np.abs(np.nan_to_num(marks))
        slack[0] = 0.05 + 1e5 * np.finfo(dtype).eps * slack[0]
        return marks, slack

    def _subjects(self, subjects: Subject) -> tuple[Subject, Array]:
        """The cohort as the fitted model reads it, and whether there is any subject it cannot."""
        subjects = subjects._replace(
            values={name: subjects.values[source] for name, source in self.markers.items()},
            observed={name: subjects.observed[source] for name, source in self.markers.items()},
            state=jnp.asarray(self.states)[subjects.state],
            status=jnp.asarray(self.states)[subjects.status],
        )
        subjects, lacking = jax.vmap(partial(with_lasts, lasts=self.lasts))(subjects)
        return subjects, jnp.any(lacking | unknown_levels(subjects, self.allowed))

    def _one(self, roomy: bool, index: Array) -> dict[str, Array]:
        key = self._key(index)
        drawn = self.simulator._sample(
            key, jnp.asarray(self.true), jax.tree.map(jnp.asarray, self.simulator._generator)
        )
        capacity: Any = None if roomy else self.capacity
        subjects, unreadable = self._subjects(drawn.subjects)
        problem = replicates.with_cohort(self.problem, subjects, capacity)
        settings = replace(
            self.settings, time_level=min(self.settings.time_level + 2 * roomy, FINEST_TIME)
        )
        if self.chains:
            found = replicates.by_sampling(
                jax.random.fold_in(key, PILOT), problem, settings, self.chains, self.derived
            )
        else:
            found = replicates.by_likelihood(problem, settings, self.derived)
        faults = [jnp.any(drawn.failed), jnp.any(drawn.capped), unreadable]
        status = jnp.select(faults, [UNSIMULATED, CAPPED, UNREADABLE], found["status"])
        return found | {"status": status}

    def _many(self, roomy: bool, indices: Array) -> dict[str, Array]:
        one = partial(self._one, roomy)
        return (
            jax.vmap(one)(indices)
            if self.batch > 1
            else jax.tree.map(lambda x: x[None], one(indices[0]))
        )

    def _execute(self, roomy: bool, indices: Array) -> dict[str, Array]:
        width = self.batch * self.mesh.size
        jobs = np.resize(indices, (-(-len(indices) // width), width)).astype(np.int32)
        if roomy not in self._compiled:
            many = partial(self._many, roomy)
            if self.mesh.size > 1:
                shared = mapped(many, self.mesh, SPLIT)
                self._compiled[roomy] = lambda job: gathered(shared(scatter(self.mesh, job)))
            else:
                put = partial(jax.device_put, device=self.mesh.devices[0])
                single = Compiled(many).outermost.lower(put(jobs[0])).compile()
                self._compiled[roomy] = lambda job: jax.tree.map(np.asarray, single(put(job)))
        run = self._compiled[roomy]
        found = in_threads(run, list(jobs)) if self.mesh.size == 1 else list(map(run, jobs))
        return jax.tree.map(np.array, take(concatenate(found), slice(len(indices))))

    def run(self, indices: Array) -> dict[str, Array]:
        found = self._execute(False, indices)
        # The pilot's sizes suit nearly every replicate. The others get a roomier program.
        again = np.isin(found["status"], [Status.NOT_FINITE, Status.TIME_ERROR])
        if again.any():
            for name, x in self._execute(True, indices[again]).items():
                found[name][again] = x
        outcome = found.pop("status")
        rows = self._posteriors(found, outcome) if self.chains else self._intervals(found)
        return {name: x.astype(float) for name, x in rows.items()} | {
            "outcome": outcome.astype(int)
        }

    def _intervals(self, found: dict[str, Array]) -> dict[str, Array]:
        kinds = np.array([*self.problem.density.layout.kinds, *[Kind.REAL] * len(self.extra)])
        lower, upper = wald_intervals(
            kinds, found["estimate"], found["se"], NormalDist().inv_cdf((1 + self.level) / 2)
        )
        return found | {"lower": lower, "upper": upper}

    def _posteriors(self, found: dict[str, Array], outcome: Array) -> dict[str, Array]:
        """Summarise the draws. A posterior is judged by its chains, not by the mode's search."""
        draws, derived = found.pop("draws"), found.pop("derived")
        free = np.array(self.problem.coordinates.source) >= 0
        rhat, ess, _ = np.array(
            [diagnose(each[..., free].astype(float)) for each in draws]
        ).swapaxes(0, 1)
        outcome[np.isin(outcome, [Status.STEP_LIMIT, Status.STALLED, Status.FLAT])] = 0
        outcome[(outcome == 0) & ~((rhat.max(1) < RHAT) & (ess.min(1) > ESS))] = UNMIXED
        outcome[(outcome == 0) & (found["divergences"] > 0)] = DIVERGED
        tails = [(1 - self.level) / 2, (1 + self.level) / 2]
        parts = [
            (x.mean(1), x.std(1, ddof=1), *np.quantile(x, tails, 1))
            for x in (draws.reshape(len(draws), -1, len(free)), derived)
        ]
        columns = (np.concatenate(pair, 1) for pair in zip(*parts, strict=True))
        return (
            dict(zip(("estimate", "se", "lower", "upper"), columns, strict=True))
            | found
            | {"rhat": rhat.max(1), "ess": ess.min(1)}
        )
