"""The program behind a study: a pilot on the host, then one compiled function of the index."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.sharding import Mesh

from jmjax.api.arguments import check_chains
from jmjax.api.sources import DIVERGED, UNMIXED, Source
from jmjax.errors import few
from jmjax.infer import mcmc, replicate_fits
from jmjax.infer.ascent import visit
from jmjax.infer.problem import in_precision, room_for, with_cohort
from jmjax.infer.replicate_fits import Derived
from jmjax.infer.settings import Settings
from jmjax.infer.sharding import SPLIT, gathered, mapped, scatter
from jmjax.infer.verdict import Status
from jmjax.model.events.timegrid import FINEST_TIME
from jmjax.model.options import choose
from jmjax.model.parameters.layout import Kind
from jmjax.numerics.arrays import Array, Index, Key, ParameterVector
from jmjax.numerics.backend import HOST, Compiled, concatenate, in_threads, take
from jmjax.numerics.keys import check_key
from jmjax.numerics.mixing import diagnose
from jmjax.report.estimates import check_level, wald_intervals
from jmjax.storage.specs import encode

# Looser than for one posterior: sampling errors average out over replicates.
STUDY_RHAT, STUDY_ESS = 1.05, 100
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
        batch: int,
        crude_start: bool = False,
    ) -> None:
        choose("method", method, OPTIONS)
        check_level(level)
        for name in options:
            choose(f"With method={method!r}, an option", name, OPTIONS[method])
        self.words, self.impl = np.asarray(jax.random.key_data(key)), jax.random.key_impl(key)
        self.source, self.crude_start = source, crude_start
        self.derived, self.level, self.mesh, self.batch = derived, level, mesh, batch
        self.chains = None
        if method == "sample":
            given = CHAINS | {name: x for name, x in options.items() if x is not None}
            self.chains = check_chains(**{name: given[name] for name in CHAINS})
        settings = Settings(**{name: options[name] for name in OPTIONS["fit"] if name in options})

        self.pilot, bound = source.pilot(self._key(PILOT_INDEX), crude_start)
        problem = replace(bound.problem, dtype=source.dtype)
        objective = settings.objective(problem, HOST)
        if self.chains:
            problem = mcmc.with_priors(objective, options.get("priors"))
            objective = objective.with_problem(problem)
            found = mcmc.economise(objective, mcmc.posterior_mode(objective)[0])
        else:
            found = settings.solve(problem, HOST)
        if found.status == Status.CONVERGED and not found.singular:
            problem = replace(problem, initial=problem.coordinates.free(found.params))
        self.capacity = problem.groups[0].capacity and room_for(problem.groups)
        self.problem = in_precision(replace(problem, groups=()), source.dtype)
        self.settings = replace(settings, time_level=int(found.time_level))
        self.priors, self.point = options.get("priors"), np.asarray(problem.initial, float)
        self._objective, self._found = objective, found
        self.extra = list(self._derive(self.problem, problem.coordinates.natural(self.point)))
        if clash := set(self.extra) & {*problem.names, *source.truth(problem)[1].names}:
            raise ValueError(f"derived uses the parameters' names {few(clash)}. Choose others.")
        self._compiled: dict[bool, Any] = {}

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

    def _one(self, roomy: bool, index: Array) -> dict[str, Array]:
        key = self._key(index)
        subjects, fault = self.source.draw(key)
        problem = with_cohort(self.problem, subjects, None if roomy else self.capacity)
        problem = jax.tree.map(jnp.asarray, problem)
        settings = replace(
            self.settings, time_level=min(self.settings.time_level + 2 * roomy, FINEST_TIME)
        )
        if self.chains:
            found = replicate_fits.by_sampling(
                jax.random.fold_in(key, PILOT_INDEX), problem, settings, self.chains, self.derived
            )
        else:
            found = replicate_fits.by_likelihood(problem, settings, self.derived)
        return found | {"status": jnp.where(fault > 0, fault, found["status"])}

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
        outcome[(outcome == 0) & ~((rhat.max(1) < STUDY_RHAT) & (ess.min(1) > STUDY_ESS))] = UNMIXED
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
