"""A run of chains on the host, which goes on until they have mixed."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jmjax.numerics.arrays import Array
from jmjax.numerics.backend import HOST
from jmjax.numerics.keys import from_words
from jmjax.numerics.mixing import diagnose
from jmjax.optimise.class_labels import labelled_draws
from jmjax.optimise.verdict import Maximum
from jmjax.passes.objective import Objective
from jmjax.sampling import mcmc
from jmjax.sampling.mcmc import DRAWS_PER_BLOCK, Draws, Run
from jmjax.sampling.surrogate import target_at

MOST_DRAWS = 5000  # from each chain, unless more are asked for
MOST_RESTARTS, SHORTER = 2, 0.55  # after a divergence, each with steps that share of the last


class Sampler(NamedTuple):
    """All that the chains need to go on."""

    seed: Array
    mode: Maximum
    root: Array
    state: Run
    blocks: int  # done so far, the warm-up's included
    warm: int
    accept: float

    def restarted(self) -> "Sampler":
        """With shorter steps, and all the draws so far counted as warm-up."""
        chains = self.state.chains
        tuning = mcmc.fresh_tuning(np.minimum(chains.tuning[:, 1], 0) + np.log(SHORTER))
        state = self.state._replace(chains=chains._replace(tuning=tuning))
        return self._replace(state=state, warm=self.blocks)


class Standard(NamedTuple):
    """What every free parameter's draws must reach."""

    rhat: float
    ess: float
    tail_ess: float

    def shortfall(self, draws: Array) -> float:
        """About how many times as many draws it would take. Below 1, these are enough."""
        rhat, ess, tail = diagnose(draws)
        ratios = (rhat - 1) / (self.rhat - 1), self.ess / ess, self.tail_ess / tail
        return float(np.nan_to_num(np.max(ratios), nan=np.inf))


class Standing(NamedTuple):
    """A run after some blocks."""

    sampler: Sampler
    kept: tuple[Draws, ...]
    expected: int  # draws from each chain at the end, as far as can be told

    @property
    def count(self) -> int:  # type: ignore[override]
        return (self.sampler.blocks - self.sampler.warm) * DRAWS_PER_BLOCK

    @property
    def draws(self) -> Draws:
        return jax.tree.map(lambda *x: np.concatenate(x, 1), *self.kept)


def run_chains(
    objective: Objective, now: Standing, standard: Standard | None
) -> Iterator[Standing]:
    """The run after each block, until it has the draws that it expects and meets the standard.

    Under a standard, a new run whose draws diverge starts again with shorter steps.
    """
    sampler, coordinates = now.sampler, objective.problem.coordinates
    target, key = target_at(objective, sampler.mode, sampler.root), from_words(sampler.seed)
    least = goal = now.expected
    restarts = MOST_RESTARTS if standard and not now.kept else 0
    while True:
        while now.count < goal:
            sampler = now.sampler
            settings = sampler.blocks, sampler.warm, sampler.accept
            state, draws = mcmc.block(HOST, target, sampler.state, key, *settings)
            kept = (*now.kept, draws) if now.count >= 0 else ()
            now = Standing(
                sampler._replace(state=state, blocks=sampler.blocks + 1), kept, now.expected
            )
            if kept and restarts and draws.divergent.any():
                now, goal, restarts = (
                    Standing(now.sampler.restarted(), (), least),
                    least,
                    restarts - 1,
                )
            yield now
        if standard is None or now.count >= MOST_DRAWS:
            return
        natural = labelled_draws(objective.problem, now.sampler.mode, now.draws.free)
        natural = natural[..., coordinates.leaders]
        if (shortfall := standard.shortfall(natural.astype(float))) < 1:
            return
        goal = min(now.count + max(now.count // 8, DRAWS_PER_BLOCK), MOST_DRAWS)
        now = now._replace(expected=int(np.clip(shortfall * now.count, goal, MOST_DRAWS)))
