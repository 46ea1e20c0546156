"""The No-U-Turn sampler on the parameters, started from the normal approximation at the mode.

Chains advance a block at a time, so that a run can show progress, be judged, and be continued.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.model.parameters.log_prior import Assignment, LogPrior, assign
from jmjax.numerics.arrays import Array, Flag, Index, Key
from jmjax.numerics.backend import HOST, Backend, Compiled, take
from jmjax.numerics.linalg import inverse_root, symmetric_root
from jmjax.optimise.ascent import guarded, visit
from jmjax.optimise.fit_state import Goal
from jmjax.optimise.maximum import find_maximum
from jmjax.optimise.verdict import Maximum
from jmjax.passes.objective import Objective
from jmjax.passes.problem import Problem, pooled
from jmjax.sampling.target import Target, with_slope

DRAWS_PER_BLOCK = 25
SURROGATE_STEPS = 2  # for each test against the true posterior
LONGEST_STEP = 1.1  # radians: three of them go half way round the normal approximation
AS_MANY_FITS = 50  # about what a posterior costs
POSTERIOR_TOLERANCE = (
    0.03  # of the integration, in posterior SDs: about the Monte Carlo error of a mean
)


class Chains(NamedTuple):
    number: int
    warm: int  # blocks
    kept: int
    accept: float


class Chain(NamedTuple):
    position: Array
    log_density: Array
    gradient: Array
    tuning: Array  # [5]: the state of the step size's dual averaging


class _Tested(NamedTuple):
    chain: Chain  # on the surrogate
    true: Array  # the log density there
    measured: Flag  # whether that was computed, or is only the surrogate's


class Draws(NamedTuple):
    """Each is [chains, draws, ...]."""

    free: Array
    log_density: Array
    divergent: Array
    leaps: Array
    energy: Array


class Run(NamedTuple):
    chains: Chain  # stacked
    metric: Array  # the inverse mass matrix
    moments: Array  # of (1, position), over the middle of the warm-up


def with_priors(objective: Objective, given: Any) -> Problem:
    """The problem with the user's priors, and defaults scaled by the scores at its start."""
    problem, classes = objective.problem, objective.problem.density.classes
    classes = classes if problem.density.has_labels else None
    if problem.penalties.chosen:
        raise ValueError(
            "A posterior cannot choose a penalty's strength. Give the strength, or in place of the "
            "penalty use the prior jm.RandomWalk(), which learns it."
        )
    one = (
        problem if classes is None else pooled(problem)
    )  # so that all the classes have the same priors
    own = objective if classes is None else objective.with_problem(one)
    point = visit(own, one.initial, own.first_levels(), own.first_modes())
    start, jacobian = one.coordinates.linearise(one.initial)
    spread = jacobian @ inverse_root(guarded(own, point, 0))
    unit = np.sqrt(problem._total_weight * np.sum(spread**2, 1))
    if classes is not None:
        start, unit, design = *map(classes.all_alike, (start, unit)), objective.membership
        weight = np.maximum(objective.rows.weight, 0)
        moments = design.T * weight @ design / weight.sum()
        unit[classes.odds_table] = np.sqrt(np.diag(np.linalg.pinv(moments)))
    assigned = assign(problem.coordinates, given or {}, start, unit)
    return replace(problem, prior=LogPrior(problem.coordinates, Assignment(assigned)))


def refuse_unsampled(problem: Problem) -> None:
    if problem.density.jumps is not None:
        raise ValueError(
            "A Cox baseline's jumps have no prior, so it cannot be sampled. Use jm.BSpline() or "
            "jm.Piecewise(), with the prior jm.RandomWalk()."
        )
    if problem._is_clustered:
        raise ValueError(
            "A posterior takes its subjects to be independent, so it cannot allow for cluster=. "
            "Use jm.fit, whose sandwich standard errors do, or leave cluster= out of the data."
        )
    if problem.sampled:
        raise ValueError(
            "A posterior takes weights as counts of identical subjects, and these are not whole "
            "numbers. For sampling weights use jm.fit, whose sandwich allows for them."
        )


def posterior_mode(objective: Objective) -> Maximum:
    return find_maximum(objective, Goal(300).within(slack=0.1, tolerance=POSTERIOR_TOLERANCE))


def normal_root(objective: Objective, mode: Maximum) -> Array:
    """A root of the covariance of the normal approximation at the mode."""
    xp = objective.xp
    # Where the mode has no curvature to offer, fall back on the scores.
    bounded = np.diag(objective.problem.coordinates.bounded).astype(objective.dtype)
    fallback = inverse_root(mode.outer + bounded + objective.ridge(mode.free)[2])
    covariance = mode.inverse + xp.any(mode.flat | mode.zeroed) * (fallback @ fallback.T)
    return symmetric_root(covariance)


def fresh_tuning(log_step: Array) -> Array:
    """The state of the step size's dual averaging, begun afresh from that step."""
    xp = np if isinstance(log_step, np.ndarray | np.generic) else jnp
    log_step = xp.minimum(log_step, math.log(LONGEST_STEP))
    return xp.stack([log_step, log_step, 0 * log_step + 10, 0 * log_step, log_step], -1)


def split_integrator(metric: Array) -> Callable[..., Any]:
    """Shahbaba et al.'s splitting: follow the normal with covariance `metric` exactly, as a
    rotation, and kick by what the target adds to it. Near a normal, steps can then be long."""
    precision = jnp.linalg.inv(metric)

    def build(log_density: Callable[[Array], Array], _: Any) -> Callable[..., Any]:
        def step(state: Any, angle: Array) -> Any:
            u, cos, sin = state.position, jnp.cos(angle), jnp.sin(angle)
            p = state.momentum + angle / 2 * (state.logdensity_grad + precision @ u)
            u, p = cos * u + sin * (metric @ p), cos * p - sin * (precision @ u)
            value, gradient = jax.value_and_grad(log_density)(u)
            return type(state)(u, p + angle / 2 * (gradient + precision @ u), value, gradient)

        return step

    return build


def early_turn(metric: Array, angle: Array) -> Any:
    """BlackJAX's metric, which after long steps also stops once the momentum has mostly reversed.

    Another doubling would then only carry the rotation back towards where it began.
    """
    from blackjax.mcmc import metrics

    plain = metrics.default_metric(metric)

    def turning(left: Array, right: Array, *rest: Any, **named: Any) -> Array:
        lengths = jnp.sqrt((left @ metric @ left) * (right @ metric @ right))
        reversed_ = (angle > 0.65) & (left @ metric @ right < -0.3 * lengths)
        return plain.check_turning(left, right, *rest, **named) | reversed_

    return plain._replace(check_turning=turning)


def _advance(
    target: Target,
    chain: Chain,
    guided: tuple[Array, Array] | None,
    metric: Array,
    key: Key,
    name: Array,
    warming: Array,
    accept: Array,
) -> tuple[Chain, Draws]:
    """`guided` is the surrogate's value and gradient at the chain's position, if there is one.
    `warming` is how many blocks of the warm-up are left, with this one."""
    import blackjax
    from blackjax.adaptation import step_size
    from blackjax.mcmc.hmc import HMCState

    kernel = blackjax.nuts.build_kernel(split_integrator(metric))
    _, tune, _ = step_size.dual_averaging_adaptation(accept, gamma=0.1)

    guide, adapt = target.rough or target, warming > 0

    def step(chain: Chain, key: Key) -> tuple[Chain, Draws]:
        tuning = step_size.DualAveragingAdaptationState(*chain.tuning)
        size = jnp.exp(jnp.where(adapt, tuning.log_step_size, tuning.log_step_size_avg))
        size = jnp.minimum(size, LONGEST_STEP)
        start = HMCState(*chain[:3])
        state, info = kernel(key, start, guide.__call__, size, early_turn(metric, size), 8)
        tuned = jnp.where(adapt, jnp.stack(tune(tuning, info.acceptance_rate)), chain.tuning)
        facts = state.logdensity, info.is_divergent, info.num_integration_steps, info.energy
        return Chain(state.position, state.logdensity, state.logdensity_grad, tuned), Draws(
            state.position, *facts
        )

    def corrected(old: _Tested, key: Key) -> tuple[_Tested, Draws]:
        """Steps on the surrogate are reversible, so one Metropolis test makes them exact for the
        true one (Liu, Monte Carlo Strategies in Scientific Computing, 2001, section 9.4)."""
        first, second = jax.random.split(key)
        new, made = jax.lax.scan(step, old.chain, jax.random.split(first, SURROGATE_STEPS))
        ends, rough = (jnp.stack(pair) for pair in zip(new[:2], old.chain[:2], strict=True))
        needed = jnp.log(jax.random.uniform(second, dtype=ends.dtype))
        # Only the end of the warm-up is tested. Its first test finds -inf here, and so passes.
        passes = (warming > 1) | (needed < -guide.largest_error(ends, rough))
        true = jax.lax.fori_loop(
            0,
            jnp.where(passes, 0, 2 - old.measured),
            lambda k, true: true.at[k].set(target(ends[k])),
            jnp.stack([jnp.where(warming > 1, -np.inf, new.log_density), old.true]),
        )
        odds = (true[0] - rough[0]) - (true[1] - rough[1])
        tried, stayed = _Tested(new, true[0], ~passes), _Tested(old.chain, true[1], np.True_)
        kept = jax.tree.map(partial(jnp.where, passes | (needed < odds)), tried, stayed)
        facts = kept.true, jnp.any(made.divergent), made.leaps.sum(), made.energy[-1]
        tuned = kept._replace(chain=kept.chain._replace(tuning=new.tuning))
        return tuned, Draws(kept.chain.position, *facts)

    key = jax.random.fold_in(jax.random.fold_in(key, name[0]), name[1])
    keys = jax.random.split(key, DRAWS_PER_BLOCK)
    if guided is None:
        return jax.lax.scan(step, chain, keys)
    measured = jnp.isinf(guide.error) | jnp.isinf(chain.log_density)
    first = _Tested(Chain(chain.position, *guided, chain.tuning), chain.log_density, measured)
    last, draws = jax.lax.scan(corrected, first, keys)
    return last.chain._replace(log_density=last.true), draws


advance_kernel = Compiled(_advance)


def begin(objective: Objective, mode: Maximum, root: Array, noise: Array) -> Run:
    """Chains at draws from the normal approximation, or at the mode if a draw is impossible."""
    xp, size = objective.xp, len(mode.free)

    def at(u: Array) -> tuple[Array, Array, Array]:
        free = mode.free + root @ u
        point = visit(objective, free, mode.levels, mode.modes)
        lasso = objective.problem.penalties.lasso
        return (
            u,
            point.value,
            (point.gradient - (0 if lasso is None else lasso * xp.sign(free))) @ root,
        )

    tried = objective.backend.each(at, xp.concatenate([0 * noise[:1], noise]))
    sound = tried[1][0] - tried[1] < 20 + 3 * size
    position, density, gradient = take(tried, xp.where(sound[1:], np.arange(1, len(noise) + 1), 0))
    log_step = xp.full(len(noise), 0, objective.dtype)
    unit = xp.eye(size + 1, dtype=objective.dtype)
    return Run(Chain(position, density, gradient, fresh_tuning(log_step)), unit[1:, 1:], 0 * unit)


def block(
    backend: Backend, target: Target, run: Run, key: Key, index: Index, warm: int, accept: float
) -> tuple[Run, Draws]:
    """Block number `index` of every chain; the first `warm` blocks are the warm-up.

    The middle of the warm-up estimates the posterior covariance, which the normal approximation's
    then gives way to by as much as there are draws to support.
    """
    xp, count = backend.xp, len(run.chains.position)

    def one(k: Array) -> tuple[Chain, Draws]:
        name = xp.stack([k, index]).astype(np.int32)
        chain = take(run.chains, k)
        guided = target.rough and with_slope.on(backend, briefly=True)(chain.position, target.rough)
        inputs = chain, guided, run.metric, key, name, xp.asarray(warm - index, np.int32), accept
        moved = advance_kernel.on(backend)(target, *inputs)
        return jax.tree.map(np.asarray, moved) if backend is HOST else moved

    chains, draws = backend.map(one, np.arange(count))
    positions = draws.free.reshape(count * DRAWS_PER_BLOCK, -1)
    extended = xp.pad(positions, ((0, 0), (1, 0)), constant_values=1)
    last = 2 * warm // 3
    moments = run.moments + extended.T @ extended * (index >= warm // 6)
    mean = moments[0, 1:] / xp.maximum(moments[0, 0], 1)
    weight = 20 + 5 * len(mean)
    scatter = moments[1:, 1:] - moments[0, 0] * xp.outer(mean, mean)
    metric = (scatter + weight * run.metric) / (moments[0, 0] + weight)
    now = index + 1 == last
    chains = chains._replace(tuning=xp.where(now, fresh_tuning(chains.tuning[:, 1]), chains.tuning))
    free = xp.asarray(target.centre) + draws.free @ xp.asarray(target.root).T
    return Run(chains, xp.where(now, metric, run.metric), moments), draws._replace(free=free)
