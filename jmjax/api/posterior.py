"""A posterior's draws, what is computed from them, and how its run is continued."""

import time
import warnings
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jmjax.api import diagnosis
from jmjax.api.arguments import check_counts
from jmjax.api.classification import Classification
from jmjax.api.ratios import Per, ratios_per
from jmjax.api.result import Result, evenly
from jmjax.binding.bind import Bound
from jmjax.errors import ConvergenceWarning, few
from jmjax.model.parameters.priors import Function
from jmjax.model.subject import CENTRE
from jmjax.numerics.arrays import Array, Key
from jmjax.numerics.backend import HOST, segment_sum, take
from jmjax.numerics.keys import check_key
from jmjax.numerics.mixing import diagnose
from jmjax.numerics.precision import on_host
from jmjax.optimise.class_labels import labelled_draws
from jmjax.optimise.settings import Settings
from jmjax.passes.effect_posteriors import draw_effects
from jmjax.passes.objective import COSTLY, Objective
from jmjax.report import estimates
from jmjax.report.files import check_writable
from jmjax.report.progress import advance, bar
from jmjax.report.summary import Section, Summary
from jmjax.sampling import information, mcmc
from jmjax.sampling.mcmc import DRAWS_PER_BLOCK, Draws
from jmjax.sampling.runs import Sampler, Standard, Standing, run_chains
from jmjax.storage import archive
from jmjax.storage.archive import FilePath
from jmjax.storage.saved_model import encode_bound
from jmjax.storage.specs import encode

RHAT, ESS = 1.01, 400
ENOUGH = Standard(RHAT - 0.001, 1.25 * ESS, 1.25 * ESS)  # with a margin, for other estimators
SAVE_CHAINS_EVERY = 20.0  # seconds


def run_until(
    bound: Bound,
    settings: Settings,
    objective: Objective,
    sampler: Sampler,
    kept: Draws | None,
    wanted: int | None,
    checkpoint: FilePath | None,
    shown: Any,
) -> "Posterior":
    """Sample until there are `wanted` draws a chain, or enough if that is None."""
    # A cheap model gets a long run, which costs only seconds.
    usual = 4000 if objective.work(sampler.mode.levels) < COSTLY else 1000
    least = wanted or -(-usual // len(sampler.state.chains.position))
    now, saved = Standing(sampler, (kept,) if kept else (), least), time.monotonic()

    def result(count: int | None = None) -> Posterior:
        return Posterior(bound, settings, now.sampler, now.draws, count or now.count)

    for number, later in enumerate(run_chains(objective, now, None if wanted else ENOUGH)):
        now, done = later, later.sampler.blocks * DRAWS_PER_BLOCK
        advance(shown, done, now.sampler.warm * DRAWS_PER_BLOCK + now.expected, first=not number)
        if checkpoint and now.kept and time.monotonic() > saved + SAVE_CHAINS_EVERY:
            archive.write_or_warn(checkpoint, *result()._saved(False))
            saved = time.monotonic()
    posterior = result(wanted)
    if checkpoint:
        archive.write_or_warn(checkpoint, *posterior._saved(False))
    return posterior


def with_warnings(posterior: "Posterior") -> "Posterior":
    if posterior._warnings:
        warnings.warn(" ".join(posterior._warnings), ConvergenceWarning, stacklevel=3)
    return posterior


def check_checkpoint(path: FilePath | None, bound: Bound) -> None:
    """Refuse a run that could not be saved, before any time is spent on it."""
    if path:
        check_writable(path)
        archive.to_manifest({"bound": encode_bound(bound)})


class Posterior(Result):
    """Draws from a posterior. `jm.sample` makes one.

    Attributes:
        model: the model that was sampled.
        table: `mean`, `median`, `sd`, the 95% interval `lower` and `upper`, the bulk `ess`,
            `ess_tail` and the rank-normalised `rhat`.
        params: the posterior means, by name.
        draws: for each parameter by name, an array [chains, draws].
        divergences: how many draws ended a divergent trajectory.
        converged: whether R-hat, the effective sample sizes and the divergences are all sound.
        priors: each free parameter's prior, in words.

    Examples:
        >>> import jax
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> age_alone = jm.Model(None, jm.Hazard("~ age", link=None))
        >>> posterior = jm.sample(jax.random.key(0), age_alone, data)
        >>> posterior.converged, round(posterior.params["event:age"], 2)
        (True, 0.04)
    """

    def __init__(
        self,
        bound: Bound,
        settings: Settings,
        sampler: Sampler,
        made: Draws,
        count: int,
        classes: Classification | None = None,
    ) -> None:
        super().__init__(bound, settings, sampler.mode)
        self._sampler, self._made, self._count = sampler, made, count
        self._kept = kept = take(made, (slice(None), slice(count)))
        coordinates, layout = bound.problem.coordinates, self._layout
        natural = labelled_draws(bound.problem, sampler.mode, kept.free)
        self._natural = natural.reshape(-1, natural.shape[-1])
        self.draws: dict[str, Array] = layout.unpack(natural)
        self._vector = self._natural.mean(0)
        self.params = dict(zip(layout.names, self._vector.tolist(), strict=True))
        self._diagnostics = diagnose(natural)
        self.table = self.intervals()
        self.divergences = int(kept.divergent.sum())
        self.priors: dict[str, str] = bound.priors
        self._warnings = self._faults(np.array(coordinates.source) >= 0)
        self.converged = not self._warnings
        self._warnings += self._classify(classes)
        self._warnings += diagnosis.cautions(sampler.mode, 2 * mcmc.POSTERIOR_TOLERANCE)

    def _saved(self, data: bool) -> tuple[str, dict[str, Any]]:
        sampler, prior = (
            self._sampler,
            self._bound.problem.prior or self._bound.with_priors().problem.prior,
        )
        assert prior is not None
        parts = prior.assigned.parts
        run = {
            "priors": [[None if isinstance(p, Function) else encode(p), at] for p, at in parts],
            "described": self.priors,
            "draws": self._made._asdict(),
            "count": self._count,
            "chains": sampler.state.chains._asdict(),
            "metric": sampler.state.metric,
            "moments": sampler.state.moments,
        }
        run |= {
            name: getattr(sampler, name) for name in ("seed", "root", "blocks", "warm", "accept")
        }
        return "posterior", super()._saved(data)[1] | {"run": run}

    def _faults(self, free: Array) -> list[str]:
        table, lines = self.table[free], []
        if len(bad := table.index[~(table["rhat"] < RHAT)]):
            lines.append(
                f"The chains disagree: R-hat is {RHAT} or more for {few(bad)}. Extend the run."
            )
        if len(bad := table.index[~(table[["ess", "ess_tail"]].min(axis=1, skipna=False) > ESS)]):
            lines.append(
                f"The effective sample size is below {ESS} for {few(bad)}. Extend the run."
            )
        if self.divergences:
            lines.append(
                f"{self.divergences} draws diverged, so part of the posterior may have "
                "been missed. "
                "Raise target_accept, or use firmer priors."
            )
        return lines

    def __repr__(self) -> str:
        chains, count = self._kept.divergent.shape
        state = "converged" if self.converged else "NOT converged"
        return (
            f"Posterior({len(self.params)} parameters, {chains} chains of {count} draws, {state})"
        )

    def _parameter_draws(self, count: int, key: Key) -> Array:
        return self._natural[evenly(len(self._natural), count)]

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """The `table` at another credible level."""
        estimates.check_level(level)
        lower, median, upper = np.quantile(
            self._natural, [(1 - level) / 2, 0.5, (1 + level) / 2], 0
        )
        rhat, ess, tail = self._diagnostics
        columns = dict(
            mean=self._vector,
            median=median,
            sd=self._natural.std(0, ddof=1),
            lower=lower,
            upper=upper,
        )
        index = estimates.parameter_index(self._layout.names)
        return pd.DataFrame(columns | dict(ess=ess, ess_tail=tail, rhat=rhat), index)

    def hazard_ratios(self, level: float = 0.95, *, per: Per = None) -> pd.DataFrame:
        """As for a `Fit`: each ratio's median and its interval."""
        return ratios_per(self, self.intervals(level), "median", per)

    def extend(
        self,
        draws: int | None = None,
        *,
        checkpoint: FilePath | None = None,
        progress: bool | None = None,
    ) -> "Posterior":
        """The run with `draws` more from each chain; by default, with as many as it needs."""
        check_counts(draws=draws)
        bound = self._bound.with_data("continuing a run").with_priors()
        bound.problem.density.check_unchanged()
        check_checkpoint(checkpoint, bound)
        total = None if draws is None else self._count + draws
        device = self._settings.device(bound.problem, mcmc.AS_MANY_FITS)
        with on_host(device=device), bar(progress, "Sampling", unit=" draws", logged=True) as shown:
            model = bound, self._settings, self._settings.objective(bound.problem, HOST)
            longer = run_until(*model, self._sampler, self._made, total, checkpoint, shown)
        return with_warnings(longer)

    def effect_draws(self, draws: int = 200, key: Key | None = None) -> Array:
        """The effects, [draws, subjects, effects], at parameters spread evenly along the chains."""
        with on_host():
            key = check_key(key, default=True)
            return draw_effects(
                self._objective("drawing the effects"), self._parameter_draws(draws, key), key
            )

    @cached_property
    def _pointwise(self) -> Array:
        free = self._kept.free.reshape(len(self._natural), -1)
        most = int(np.clip(5e7 // self._bound.cohort.size, 200, 2000))
        return self._by_unit(free[evenly(len(free), min(most, len(free)))])

    @property
    def _units(self) -> pd.Series:
        """The independent ones, with their counts: the subjects, or else the centres."""
        if self._bound.problem.density.shared:
            return pd.Series(1.0, self.centre_effects.index)
        return pd.Series(self._weights, self._bound.index)

    def _by_unit(self, free: Array) -> Array:
        """[draws, units]: their log-likelihoods."""
        values, problem = self._log_likelihoods(free), self._bound.problem
        if not problem.density.shared:
            return values
        centre = problem._column(CENTRE).astype(int)
        return segment_sum((values * self._weights).T, centre, len(self._units)).T

    def dic(self) -> dict[str, float]:
        """The marginal deviance information criterion `dic`, and its effective `parameters`."""
        problem = self._bound.with_priors().problem
        plug_in = (
            self._log_likelihoods(problem.coordinates.free(self._vector)[None])[0] @ self._weights
        )
        with on_host():
            free = self._kept.free.reshape(len(self._natural), -1)
            values = self._kept.log_density.ravel() - information.log_priors(problem, free)
        return {name: float(x) for name, x in information.dic(values, plug_in).items()}

    def waic(self) -> dict[str, float]:
        """The marginal `waic` on the deviance scale, its `se` and its effective `parameters`."""
        return information.waic(self._pointwise, self._units.to_numpy())

    def loo(self) -> dict[str, Any]:
        """Leave-one-subject-out cross-validation, by Pareto-smoothed importance sampling.

        It gives `elpd` with its `se`, `looic` (-2 elpd), the effective `parameters`, and
        `pointwise`, a frame of each subject's `elpd` and `pareto_k`. With centres, it is those that
        are left out, as for `waic`.
        """
        count, effective = len(self._pointwise), np.nanmean(self._diagnostics[1])
        # A thinned run loses effective draws only once those that are left are independent.
        efficiency = effective / count if count == len(self._natural) else min(effective / count, 1)
        with on_host():
            found, elpd, shape = information.loo(
                self._pointwise, self._units.to_numpy(), float(efficiency)
            )
        limit = information.pareto_limit(count)
        pointwise = pd.DataFrame({"elpd": elpd, "pareto_k": shape}, self._units.index)
        if len(bad := pointwise.index[pointwise["pareto_k"] > limit]):
            message = (
                f"Pareto k is above {limit:.2g} for subjects {few(bad)}, so their terms are "
                "unreliable."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return {**found, "pointwise": pointwise}

    def to_arviz(self, log_likelihood: bool = False) -> Any:
        """The draws for ArviZ; with `log_likelihood`, also each subject's, labelled by `id`."""
        try:
            import arviz
        except ImportError:
            raise ImportError("This needs ArviZ: install jmjax with the extra [arviz].") from None
        kept = self._kept
        stats = dict(
            diverging=kept.divergent, lp=kept.log_density, n_steps=kept.leaps, energy=kept.energy
        )
        # A slash would name a group in ArviZ's trees.
        groups = {
            "posterior": {k.replace("/", "∕"): x for k, x in self.draws.items()},
            "sample_stats": stats,
        }
        if log_likelihood:
            values = self._by_unit(kept.free.reshape(len(self._natural), -1))
            groups["log_likelihood"] = {"subjects": values.reshape(*kept.divergent.shape, -1)}
        labels: dict[str, Any] = {}
        if log_likelihood:
            labels = {"dims": {"subjects": ["id"]}, "coords": {"id": self._units.index.to_numpy()}}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, **labels)
        return arviz.from_dict(groups, **labels)

    def summary(self) -> Summary:
        """The posterior at a glance: print it, or leave it last in a notebook's cell."""
        chains, count = self._kept.divergent.shape
        line = (
            f"{chains} chains of {count:,} draws, with {self.divergences} divergences. Largest "
            f"R-hat: {self.table['rhat'].max():.3f}. Smallest ESS: {self.table['ess'].min():,.0f}. "
            "Intervals: 95%."
        )
        priors = Section(
            "Priors", lines=[f"{name} ~ {prior}" for name, prior in self.priors.items()]
        )
        shown = self.table.drop(columns=["median", "ess_tail"])
        return self._summary("Joint model, posterior", [line], shown, None, [priors])
