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
from jmjax.posteriors import plan_chains
from jmjax.report.tables import check_level, wald_intervals
from jmjax.simulating import Simulator, require_levels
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
)
CAPPED, UNSIMULATED, UNMIXED, DIVERGED = 7, 8, 9, 10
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
    ) -> None:
        choose("method", method, OPTIONS)
        check_level(level)
        for name in options:
            choose(f"With method={method!r}, an option", name, OPTIONS[method])
        self.words, self.simulator = np.asarray(jax.random.key_data(key)), simulator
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
        bound = bind(self.model, simulator.data(self.pilot))
        require_levels(bound, simulator._levels)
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
        # The derived quantities at an arbitrary point: their names, and a mark of their function.
        elsewhere = bound.problem.initial + np.linspace(0.05, 0.1, problem.coordinates.size)
        self.extra = self._derive(self.problem, problem.coordinates.natural(elsewhere))
        self._compiled: dict[bool, Any] = {}

    def _key(self, index: Array) -> Array:
        return jax.random.fold_in(jax.random.wrap_key_data(jax.numpy.asarray(self.words)), index)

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
        """What must be the same for a checkpoint to be resumed."""
        sums = [f"{np.sum(x, dtype=float):.5g}" for x in jax.tree.leaves(self.pilot)]
        prior, settings = self.problem.prior, self.settings
        described = prior and prior.assigned.describe(self.problem.density.layout)
        options = [
            settings.integrator,
            settings.se,
            settings.max_steps,
            type(settings.optimizer).__name__,
            self.chains,
        ]
        return [
            encode(x)
            for x in (
                self.words,
                self.true,
                self.model,
                sums,
                described,
                options,
                [f"{name} {value:.4g}" for name, value in self.extra.items()],
                self.level,
            )
        ]

    def _subjects(self, subjects: Subject) -> Subject:
        return subjects._replace(
            values={name: subjects.values[source] for name, source in self.markers.items()},
            observed={name: subjects.observed[source] for name, source in self.markers.items()},
            state=jnp.asarray(self.states)[subjects.state],
            status=jnp.asarray(self.states)[subjects.status],
        )

    def _one(self, roomy: bool, index: Array) -> dict[str, Array]:
        key = self._key(index)
        drawn = self.simulator._sample(
            key, jnp.asarray(self.true), jax.tree.map(jnp.asarray, self.simulator._generator)
        )
        capacity: Any = None if roomy else self.capacity
        problem = replicates.with_cohort(self.problem, self._subjects(drawn.subjects), capacity)
        settings = replace(
            self.settings, time_level=min(self.settings.time_level + 2 * roomy, FINEST_TIME)
        )
        if self.chains:
            found = replicates.by_sampling(
                jax.random.fold_in(key, PILOT), problem, settings, self.chains, self.derived
            )
        else:
            found = replicates.by_likelihood(problem, settings, self.derived)
        faults = [jnp.any(drawn.capped), jnp.any(drawn.failed)]
        return found | {"status": jnp.select(faults, [CAPPED, UNSIMULATED], found["status"])}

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
