"""The program behind a study: a pilot, and then each replicate as a function of its index.

That function is either driven from the host, or traced whole. The second has a long compilation,
which an accelerator, several devices or very many small replicates repay.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from statistics import NormalDist
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.sharding import Mesh

from jmjax.api.arguments import check_chains
from jmjax.api.sources import DIVERGED, UNMIXED, Source
from jmjax.binding.padding import by_room
from jmjax.errors import few
from jmjax.model.classes import Classes
from jmjax.model.options import choose
from jmjax.model.parameters.layout import Kind
from jmjax.model.spec import Model
from jmjax.numerics.arrays import Array, Index, Key, ParameterVector, PyTree
from jmjax.numerics.backend import (
    HOST,
    TRACED,
    Backend,
    Compiled,
    concatenate,
    cores,
    in_threads,
    take,
)
from jmjax.numerics.keys import check_key
from jmjax.numerics.mixing import diagnose
from jmjax.optimise.ascent import visit
from jmjax.optimise.class_starts import labelled_like, with_best_start
from jmjax.optimise.limits import LIMITS
from jmjax.optimise.maximum import economise
from jmjax.optimise.pool import find_maxima
from jmjax.optimise.settings import Settings
from jmjax.optimise.verdict import Maximum, Status
from jmjax.passes.objective import COSTLY
from jmjax.passes.problem import Problem, class_count, in_precision, room_for, with_cohort
from jmjax.passes.sharding import SPLIT, gathered, mapped, scatter
from jmjax.report.estimates import check_level, wald_intervals
from jmjax.sampling import mcmc, replicate_fits
from jmjax.sampling.replicate_fits import MIXED, Derivation, Derived
from jmjax.storage.specs import encode

WORTH_A_KERNEL = 30_000  # subjects in all the replicates, for passes to be compiled
WORTH_A_PROGRAM = 1000  # small replicates, for a processor to be given the traced form
ROWS_IN_FLIGHT = 2**15  # subjects in all the replicates that an accelerator fits together
QUEUE = 4  # replicates in a job, for each place in its pool
NEED_THE_HOST = (Status.NOT_FINITE, Status.TIME_ERROR, UNMIXED, DIVERGED)
PILOT_INDEX = 2**31 - 1  # the index of the pilot cohort
CHAINS = dict(draws=500, chains=2, warmup=100, target_accept=0.8)
OPTIONS = {
    "fit": ("integrator", "optimizer", "se", "max_steps"),
    "sample": ("integrator", "priors", *CHAINS),
}


class Program:
    def __init__(
        self,
        key: Key,
        source: Source,
        method: str,
        derived: Derived | None,
        level: float,
        options: dict[str, Any],
        mesh: Mesh,
        batch: int | None,
        replicates: int,
        crude_start: bool = False,
    ) -> None:
        choose("method", method, OPTIONS)
        check_level(level)
        for name in options:
            choose(f"With method={method!r}, an option", name, OPTIONS[method])
        self.words, self.impl = np.asarray(jax.random.key_data(key)), jax.random.key_impl(key)
        self.source = source
        self.derived, self.level, self.mesh = derived, level, mesh
        self.chains = None
        if method == "sample":
            given = CHAINS | {name: x for name, x in options.items() if x is not None}
            self.chains = check_chains(**{name: given[name] for name in CHAINS})
        chosen = {name: options[name] for name in OPTIONS["fit"] if options.get(name) is not None}
        settings = Settings(**chosen)

        self.pilot, bound = source.pilot(self._key(PILOT_INDEX), crude_start)
        problem = replace(bound.problem, dtype=source.dtype)
        settings = replace(settings, se=chosen.get("se", problem._usual_se))
        objective = settings.objective(problem, HOST)
        if self.chains:
            mcmc.refuse_sandwich(problem)
            problem = mcmc.with_priors(objective, options.get("priors"))
        self.alike = problem.initial  # in every latent class
        problem = replace(bound, problem=problem).with_class_starts(settings).problem
        objective = objective.with_problem(problem)
        if self.chains:
            found, tolerance = mcmc.posterior_mode(objective), mcmc.POSTERIOR_TOLERANCE
        else:
            found, tolerance = settings.solve(problem, HOST), LIMITS.tolerance / 2
        self.costly = objective.work(found.levels) >= COSTLY
        if self.chains or found.status == Status.CONVERGED and problem.density.is_regular:
            found = economise(objective, found, tolerance)
        if found.status == Status.CONVERGED and not found.singular:
            problem = replace(problem, initial=problem.coordinates.free(found.params))
        known, true, _ = source.truth(problem)
        target = np.array([known.get(name, np.nan) for name in problem.names])
        problem = labelled_like(problem, found, target)
        # Classes that the truth does not have may be anywhere, so each replicate searches for them.
        self.searches = class_count(problem) not in (1, class_count(true))
        many = replicates * problem.size >= WORTH_A_KERNEL
        self.capacity = problem.groups[0].capacity and room_for(problem.groups)
        self.problem = in_precision(replace(problem, groups=()), source.dtype)
        self.settings = replace(settings, time_level=int(found.time_level), repeated=many)
        self.priors, self.point = options.get("priors"), np.asarray(problem.initial, float)
        self._objective, self._found = objective, found
        self.extra = list(self._derive(self.problem, problem.coordinates.natural(self.point)))
        if clash := set(self.extra) & {*problem.names, *source.truth(problem)[1].names}:
            raise ValueError(f"derived uses the parameters' names {few(clash)}. Choose others.")
        self.derivation = Derivation(derived)
        small = not self.costly and self.chains is None
        processor = mesh.devices[0].platform == "cpu"
        share = -(-replicates // mesh.size)
        wide = min(max(ROWS_IN_FLIGHT // problem.size, 1), share)
        self.batch = batch or (1 if processor else wide)
        # A job is the replicates that a device is given at once. A pool has some of them waiting.
        self.pooled = self.batch > 1 and self.chains is None
        self.job = min(QUEUE * self.batch, max(share, self.batch)) if self.pooled else self.batch
        alone = processor and mesh.size == 1
        self.whole = not alone or self.batch > 1 or small and replicates >= WORTH_A_PROGRAM
        self.whole &= not self.searches
        # One processor device leaves the other cores to threads.
        self.at_once = self.job * (4 * cores() if alone else mesh.size)

    def _key(self, index: Index) -> Array:
        key = jax.random.wrap_key_data(jnp.asarray(self.words), impl=self.impl)
        return check_key(jax.random.fold_in(key, index))

    def _derive(self, problem: Any, params: ParameterVector) -> dict[str, float]:
        found = replicate_fits.quantities(self.derived, problem, jnp.asarray(params, problem.dtype))
        return {name: float(value) for name, value in found.items()}

    def truth(self, given: Mapping[str, float]) -> pd.Series:
        known, model, params = self.source.truth(self.problem)
        with suppress(KeyError):  # it reads a parameter that only the fitted model has
            known |= {} if params is None else self._derive(model, params)
        names = [*self.problem.names, *self.extra]
        for name in given:
            choose("A name in truth", name, names)
        return pd.Series(known | dict(given), dtype=float).reindex(names)

    def identity(self) -> Any:
        """What must be the same, to the letter, for a checkpoint to be resumed."""
        settings = self.settings
        optimizer = type(settings.optimizer).__name__
        options = settings.integrator, settings.se, settings.max_steps, optimizer, self.chains
        names = *self.problem.names, *self.extra
        return encode(
            [
                self.words,
                self.source.true,
                self.source.model,
                self.priors,
                options,
                names,
                self.level,
            ]
        )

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

    def _settings_for(self, backend: Backend) -> Settings:
        """A trace checks its rule over time by one of the same size, so that cannot be coarse."""
        level = self.settings.time_level
        return replace(self.settings, time_level=level if backend is HOST else max(level, 0))

    def _sample(
        self, backend: Backend, index: Index, problem: Problem, derivation: Derivation
    ) -> dict[str, Array]:
        assert self.chains is not None
        key = jax.random.fold_in(self._key(index), PILOT_INDEX)
        choices = self._settings_for(backend), self.chains, derivation
        return replicate_fits.by_sampling(key, problem, *choices, backend)

    def traced(self, indices: Array) -> dict[str, Array]:
        """Some replicates as one program, with the pilot's sizes and rule over time."""

        def each(function: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
            if len(indices) > 1:
                return jax.vmap(function)(*inputs)
            return jax.tree.map(lambda x: x[None], function(*take(inputs, 0)))

        def problem_of(subjects: PyTree) -> Problem:
            return jax.tree.map(jnp.asarray, with_cohort(self.problem, subjects, self.capacity))

        def sampled(subjects: PyTree, index: Array) -> dict[str, Array]:
            problem = problem_of(subjects)
            return self._sample(TRACED, index, problem, self.derivation.of(problem))

        def fitted(subjects: PyTree, maximum: Maximum | None) -> dict[str, Array]:
            problem = problem_of(subjects)
            maximum = settings.solve(problem, TRACED) if maximum is None else maximum
            return replicate_fits.of_maximum(
                problem, settings, self.derivation.of(problem), maximum
            )

        settings = self._settings_for(TRACED)
        cohorts, faults = each(lambda index: self.source.draw(self._key(index), TRACED), indices)
        if self.chains:
            found = each(sampled, cohorts, indices)
        else:
            maxima = find_maxima(problem_of, cohorts, settings, self.batch) if self.pooled else None
            found = each(fitted, cohorts, maxima)
        return found | {"status": jnp.where(faults > 0, faults, found["status"])}

    @cached_property
    def _compiled(self) -> Callable[[Array], dict[str, Array]]:
        if self.mesh.size > 1:
            shared = mapped(self.traced, self.mesh, SPLIT)
            return lambda job: gathered(shared(scatter(self.mesh, job)))
        put = partial(jax.device_put, device=self.mesh.devices[0])
        example = put(np.zeros(self.job, np.int32))
        single = Compiled(self.traced).outermost.lower(example).compile()
        return lambda job: jax.tree.map(np.asarray, single(put(job)))

    def _on_devices(self, indices: Array) -> list[dict[str, Array]]:
        width = self.job * self.mesh.size
        jobs = list(np.resize(indices, (-(-len(indices) // width), width)).astype(np.int32))
        run = self._compiled
        found = concatenate(in_threads(run, jobs) if self.mesh.size == 1 else list(map(run, jobs)))
        return [self._row(take(found, k)) for k in range(len(indices))]

    def _on_host(self, index: int) -> dict[str, Array]:
        """One replicate, fitted as `jm.fit` or `jm.sample` would, with whatever rules it needs."""
        subjects, fault = self.source.draw(self._key(index), HOST)
        problem = with_cohort(self.problem, subjects)
        derivation = self.derivation.of(problem)  # before the groups, whose sizes vary
        if self.capacity is not None:
            # Each size of group is a compilation, and a posterior's is a long one.
            shares = (0.4, 0.7, 1.0) if self.costly and self.chains is None else (1.0,)
            groups = by_room(problem.density, subjects, self.capacity, shares)
            problem = replace(problem, groups=groups)
        if self.searches:
            count = cast(Classes, cast(Model, self.source.model).classes).starts
            problem = with_best_start(replace(problem, initial=self.alike), self.settings, count)[0]
        if self.chains:
            found = self._sample(HOST, index, problem, derivation)
        else:
            maximum = self.settings.solve(problem, HOST)
            # Latent classes may have changed places on the way.
            again = labelled_like(problem, maximum, problem.coordinates.natural(problem.initial))
            maximum = maximum if again is problem else self.settings.solve(again, HOST)
            found = replicate_fits.of_maximum(problem, self.settings, derivation, maximum)
        return self._row(found | {"status": fault if fault else found["status"]})

    def run(self, indices: Array) -> dict[str, Array]:
        rows: list[Any] = self._on_devices(indices) if self.whole else [None] * len(indices)
        # The host also takes over those that one program's fixed sizes do not suit.
        left = [k for k, row in enumerate(rows) if row is None or row["outcome"] in NEED_THE_HOST]
        for k, row in zip(left, in_threads(self._on_host, indices[left].tolist()), strict=True):
            rows[k] = row
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def _row(self, found: Mapping[str, Any]) -> dict[str, Array]:
        facts: dict[str, Any] = {name: np.asarray(x, float) for name, x in found.items()}
        outcome = int(facts.pop("status"))
        if self.chains is None:
            kinds = np.array([*self.problem.density.layout.kinds, *[Kind.REAL] * len(self.extra)])
            z = NormalDist().inv_cdf((1 + self.level) / 2)
            lower, upper = wald_intervals(kinds, facts["estimate"], facts["se"], z)
            return facts | {"lower": lower, "upper": upper, "outcome": np.array(outcome)}
        draws, derived = facts.pop("draws"), facts.pop("derived")
        rhat, ess, _ = diagnose(draws[..., self.problem.coordinates.leaders])
        # A posterior is judged by its chains, not by the search for its mode.
        if outcome in (Status.CONVERGED, Status.STEP_LIMIT, Status.STALLED, Status.FLAT):
            mixed = rhat.max() < MIXED.rhat and ess.min() > MIXED.ess
            outcome = UNMIXED if not mixed else DIVERGED if facts["divergences"] else 0
        tails = [(1 - self.level) / 2, (1 + self.level) / 2]
        parts = [
            (x.mean(0), x.std(0, ddof=1), *np.quantile(x, tails, 0))
            for x in (draws.reshape(-1, draws.shape[-1]), derived)
        ]
        columns = (np.concatenate(pair) for pair in zip(*parts, strict=True))
        facts |= {"rhat": rhat.max(), "ess": ess.min(), "draws": np.array(1.0 * draws.shape[1])}
        summary = dict(zip(("estimate", "se", "lower", "upper"), columns, strict=True))
        return summary | facts | {"outcome": np.array(outcome)}
