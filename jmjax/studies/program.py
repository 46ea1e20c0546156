"""A model that is fitted to each cohort's arrays: its pilot, and then any replicate on the host."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from statistics import NormalDist
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.assess.pure_scores import auc_and_brier, has_pure_scores
from jmjax.binding.padding import by_room, mostly_padding
from jmjax.errors import few
from jmjax.forecast.from_the_end import chances_from_the_end, usual_points
from jmjax.model.classes import Classes
from jmjax.model.parameters.layout import Kind
from jmjax.model.spec import Likelihood, Model
from jmjax.model.two_stage import TwoStage
from jmjax.numerics.arrays import Array, ParameterVector, PyTree
from jmjax.numerics.backend import HOST, Compiled
from jmjax.numerics.mixing import diagnose
from jmjax.optimise.ascent import visit
from jmjax.optimise.class_starts import labelled_like, with_best_start
from jmjax.optimise.limits import LIMITS
from jmjax.optimise.maximum import economise
from jmjax.optimise.verdict import Status
from jmjax.passes.objective import COSTLY
from jmjax.passes.problem import Problem, class_count, in_precision, room_for, with_cohort
from jmjax.report.estimates import wald_intervals
from jmjax.sampling import mcmc
from jmjax.storage.specs import encode
from jmjax.studies import replicate_fits
from jmjax.studies.brief import Brief, Scoring, score_name
from jmjax.studies.jobs import Recipe
from jmjax.studies.on_tables import true_quantities
from jmjax.studies.reading import CohortReader, NeedsTables, bound_to_pilot
from jmjax.studies.replicate_fits import MIXED, Derivation
from jmjax.studies.sources import PILOT, Source, replicate_key
from jmjax.studies.tally import Failure, Replicate
from jmjax.studies.trials import Look

LIKE_THE_PILOT = 8  # of its standard errors, within which another replicate's estimates fall

_read = Compiled(lambda reading, drawn, at: reading(drawn, at), static_argnums=0)


def _scores(
    reading: CohortReader,
    scoring: Scoring,
    problem: Problem,
    params: ParameterVector,
    drawn: PyTree,
) -> dict[str, Array]:
    read, times = reading(drawn, None), jnp.array(scoring.times, problem.dtype)
    problem, points = with_cohort(problem, read.subjects), usual_points(problem)
    chances = chances_from_the_end(problem, params, times, scoring.landmark, points, 2)
    found = auc_and_brier(problem, chances, times, scoring.landmark)
    return jax.tree.map(lambda x: jnp.where(read.fault > 0, jnp.nan, x), found)


_scored = Compiled(_scores, static_argnums=(0, 1))


class Program:
    """`derivations` has the study's `Derivation`, and then one of no quantities."""

    def __init__(
        self,
        source: Source,
        method: Model | Likelihood | TwoStage,
        look: Look | None,
        brief: Brief,
        derivations: tuple[Derivation, Derivation],
        crude_start: bool = False,
    ) -> None:
        staged = isinstance(method, TwoStage)
        self.model = method.model if isinstance(method, TwoStage) else method
        self.source, self.look, self.brief = source, look, brief
        self.at = None if look is None else np.array(look.at, source.dtype)
        self.chains = None if staged else brief.chains
        bound, self.reading = bound_to_pilot(source, self.model, look, crude_start)
        problem = replace(bound.problem, dtype=source.dtype)
        if not problem.density.is_separable or brief.scoring and not has_pure_scores(problem):
            raise NeedsTables
        se = brief.given("fit").get("se", problem._usual_se)
        settings = replace(brief.settings, se=se, two_stages=staged)
        objective = settings.objective(problem, HOST)
        if self.chains:
            mcmc.refuse_unsampled(problem)
            problem = mcmc.with_priors(objective, brief.options.get("priors"))
        self.alike = problem.initial  # in every latent class
        problem = replace(bound, problem=problem).with_class_starts(settings).problem
        objective = objective.with_problem(problem)
        if self.chains:
            found, tolerance = mcmc.posterior_mode(objective), mcmc.POSTERIOR_TOLERANCE
        else:
            found, tolerance = settings.solve(problem, HOST), LIMITS.tolerance / 2
        self.costly = objective.work(found.levels) >= COSTLY
        sound = found.status == Status.CONVERGED
        if self.chains or sound and problem.density.is_regular and not staged:
            found = economise(objective, found, tolerance)
        if sound and not found.singular:
            problem = replace(problem, initial=problem.coordinates.free(found.params))
        known, true = source.truth(problem), source.true_model(problem)[1]
        target = np.array([known.get(name, np.nan) for name in problem.names])
        problem = labelled_like(problem, found, target)
        # Classes that the truth does not have may be anywhere, so each replicate searches for them.
        self.searches = problem.density.has_labels and class_count(problem) != class_count(true)
        fits = 0 if self.searches else mcmc.AS_MANY_FITS if self.chains else 1
        self.seconds = fits * objective.seconds(found.levels)  # that an accelerator could save
        self.capacity = problem.groups[0].capacity and room_for(problem.groups)
        # Each size of group is a compilation, and a posterior's is a long one.
        self.in_groups = self.costly and not self.chains and mostly_padding(problem)
        self.problem = in_precision(replace(problem, groups=()), source.dtype)
        self.settings = replace(settings, time_level=int(found.time_level))
        self.optimizer, self.point = settings.optimizer, np.asarray(problem.initial, float)
        self.objective, self._found, self.derivation = objective, found, derivations[0]
        try:
            self.extra = list(self._derive(self.point))
        except KeyError:
            if not brief.several:
                raise
            self.extra, self.derivation = [], derivations[1]
        if clash := set(self.extra) & {*problem.names, *true.names}:
            raise ValueError(f"derived uses the parameters' names {few(clash)}. Choose others.")
        self.names = [*problem.names, *self.extra]

    def _derive(self, free: Array) -> dict[str, float]:
        derived = self.brief.derived if self.derivation.wanted else None
        params = jnp.asarray(self.problem.coordinates.natural(free), self.problem.dtype)
        found = replicate_fits.quantities(derived, self.problem, params)
        return {name: float(value) for name, value in found.items()}

    def truth(self) -> dict[str, float]:
        derived = true_quantities(self.source, self.problem, self.brief.derived)
        return self.source.truth(self.problem) | derived

    def identity(self) -> Any:
        """What must be the same, to the letter, for a checkpoint to be resumed."""
        settings, brief = self.settings, self.brief
        optimizer = type(settings.optimizer).__name__
        options = settings.integrator, settings.se, settings.max_steps, optimizer, self.chains
        words, priors = (
            np.asarray(jax.random.key_data(self.source.key)),
            brief.options.get("priors"),
        )
        usual = words, self.source.true, self.model, priors, options, tuple(self.names), brief.level
        return encode([*usual, *filter(None, (self.look, brief.scoring, settings.two_stages))])

    def marks(self, point: Array) -> tuple[Array, Array]:
        """Numbers that tell the user's functions apart, and how far rounding could move each.

        They are the pilot's log-likelihood and derived quantities at `point`, and its sums.
        """
        found, dtype = self._found, self.problem.dtype
        rule = self.objective.rule._replace(level=int(found.time_level))
        objective = self.objective.with_rule(rule)
        modes = objective.first_modes() if found.modes is None else found.modes
        value = visit(objective, point.astype(dtype), found.levels, modes).value
        leaves = [np.asarray(x, float) for x in jax.tree.leaves(self.source.cohort(PILOT, False))]
        sums = [np.sum(np.abs(x), where=np.isfinite(x)) for x in leaves]
        marks = np.array([value, *self._derive(point).values(), *sums], float)
        slack = 1e-4 * np.abs(np.nan_to_num(marks))
        slack[0] = 0.05 + 1e5 * np.finfo(dtype).eps * slack[0]
        return marks, slack

    def recipe(self, flying: int) -> Recipe:
        """A trace checks its rule over time by one of the same size, so that cannot be coarse."""
        settings = replace(self.settings, time_level=max(self.settings.time_level, 0))
        fixed = self.chains, self.derivation, self.capacity, flying
        return Recipe(self.reading, settings, *fixed, jax.random.key_impl(self.source.key))

    @property
    def inputs(self) -> PyTree:
        """What `fit_job` shares among its replicates."""
        return self.problem, np.asarray(jax.random.key_data(self.source.key)), self.at

    def again(self, index: int, found: Replicate) -> Replicate:
        """A replicate that the traced form could not finish. Too few are like that to repay
        compiling their passes, and one that only needs a finer rule over time is near its top."""
        own = copy.copy(self)
        own.settings = replace(self.settings, repeated=False)
        params = np.asarray(found.values["estimate"][: len(self.problem.names)])
        coarse = found.values["outcome"] == Status.TIME_ERROR
        if coarse and not found.values.get("singular", True) and self._is_near_the_pilot(params):
            start = self.problem.coordinates.free(params).astype(self.problem.dtype)
            own.problem = replace(self.problem, initial=start)
            own.settings = replace(own.settings, time_level=max(self.settings.time_level, 1))
        return own.replicate(index)

    def _is_near_the_pilot(self, params: ParameterVector) -> bool:
        """A fit that has climbed its rule's error is not, and classes may have changed places."""
        pilot = self._found
        gaps = np.abs(pilot.coordinates.free(params) - pilot.free)
        near = np.all(gaps < LIKE_THE_PILOT * np.sqrt(np.diagonal(pilot.inverse)))
        return bool(near) and not self.problem.density.has_labels

    def replicate(self, index: int) -> Replicate:
        """One replicate, fitted as `jm.fit` or `jm.sample` would, with whatever rules it needs."""
        read = _read.briefly(self.reading, self.source.cohort(index, False), self.at)
        subjects, counted, fault, facts = jax.tree.map(np.asarray, read)
        problem = with_cohort(self.problem, subjects, None, counted)
        derivation = self.derivation.of(problem)  # before the groups, whose sizes vary
        if self.capacity is not None:
            shares = (0.4, 0.7, 1.0) if self.in_groups else (1.0,)
            groups = by_room(problem.density, subjects, self.capacity, shares)
            weights = problem.groups[0].weight
            problem = replace(
                problem, groups=tuple(replace(x, weight=weights[x.index]) for x in groups)
            )
        if self.searches:
            count = cast(Classes, cast(Model, self.model).classes).starts
            problem = with_best_start(replace(problem, initial=self.alike), self.settings, count)[0]
        if self.chains:
            found = self._sample(index, problem, derivation)
        else:
            maximum = self.settings.solve(problem, HOST)
            # Latent classes may have changed places on the way.
            again = labelled_like(problem, maximum, problem.coordinates.natural(problem.initial))
            maximum = maximum if again is problem else self.settings.solve(again, HOST)
            found = replicate_fits.of_maximum(problem, self.settings, derivation, maximum)
        return self.summarised(found | facts | {"status": fault if fault else found["status"]})

    def _sample(self, index: int, problem: Problem, derivation: Derivation) -> dict[str, Array]:
        assert self.chains is not None
        key = jax.random.fold_in(replicate_key(self.source.key, index), PILOT)
        choices = self.settings, self.chains, derivation
        return replicate_fits.by_sampling(key, problem, *choices, HOST)

    def summarised(self, found: Mapping[str, Any]) -> Replicate:
        facts: dict[str, Any] = {name: np.asarray(x, float) for name, x in found.items()}
        outcome, level = int(facts.pop("status")), self.brief.level
        if self.chains is None:
            kinds = np.array([*self.problem.density.layout.kinds, *[Kind.REAL] * len(self.extra)])
            z = NormalDist().inv_cdf((1 + level) / 2)
            lower, upper = wald_intervals(kinds, facts["estimate"], facts["se"], z)
            return Replicate(self.names, facts | dict(lower=lower, upper=upper, outcome=outcome))
        draws, derived = facts.pop("draws"), facts.pop("derived")
        rhat, ess, _ = diagnose(draws[..., self.problem.coordinates.leaders])
        # A posterior is judged by its chains, not by the search for its mode.
        if outcome in (Status.CONVERGED, Status.STEP_LIMIT, Status.STALLED, Status.FLAT):
            mixed = rhat.max() < MIXED.rhat and ess.min() > MIXED.ess
            outcome = Failure.DIVERGED * bool(facts["divergences"]) if mixed else Failure.UNMIXED
        parts = [
            (x.mean(0), x.std(0, ddof=1), *np.quantile(x, [(1 - level) / 2, (1 + level) / 2], 0))
            for x in (draws.reshape(-1, draws.shape[-1]), derived)
        ]
        columns = (np.concatenate(pair) for pair in zip(*parts, strict=True))
        facts |= {"rhat": rhat.max(), "ess": ess.min(), "draws": draws.shape[1]}
        summary = dict(zip(("estimate", "se", "lower", "upper"), columns, strict=True))
        return Replicate(self.names, summary | facts | {"outcome": outcome})

    def with_scores(self, index: int, found: Replicate) -> Replicate:
        """Those of its forecasts for a fresh cohort, at its estimates."""
        if (scoring := self.brief.scoring) is None or found.values["outcome"]:
            return found
        params = np.asarray(found.values["estimate"][: len(self.problem.names)], self.problem.dtype)
        inputs = self.problem, params, self.source.cohort(index, True)
        scores = jax.tree.map(np.asarray, _scored.outermost(self.reading, scoring, *inputs))
        states = self.model.graph.states
        return found.with_values(
            {
                score_name(measure, [states[k]], scoring.times[j]): float(value)
                for measure, values in scores.items()
                for (j, k), value in np.ndenumerate(values)
            }
        )
