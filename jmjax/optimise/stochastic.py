"""Stochastic-gradient fitting by Fisher's identity: Algorithm 2 of Laplante et al."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.integrate.conditioning import integrand_of
from jmjax.integrate.integrand import frozen
from jmjax.integrate.metropolis import run_chain
from jmjax.integrate.mode import Peak, find_peak
from jmjax.integrate.quadrature import Quadrature
from jmjax.model.density import Density
from jmjax.numerics.arrays import Array, FreeMatrix, Index, Key, Levels, ParameterVector, PyTree
from jmjax.numerics.keys import check_key
from jmjax.numerics.linalg import inverse_root, product
from jmjax.optimise.ascent import (
    Ascent,
    Progress,
    decrement,
    guarded,
    record,
    rough_inverse,
    visit,
    within_reach,
)
from jmjax.optimise.optax_steps import OptaxOptimiser, refuse_lasso
from jmjax.passes.objective import Objective

SLACK = 0.3  # a stochastic fit has converged within this many standard errors of the maximum
MEMORY = (0.9, 0.99)  # of the stopping rule's first and second moments


def sampled_score(
    density: Density,
    quadrature: Quadrature,
    params: ParameterVector,
    prepared_rows: PyTree,
    chains: Array,
    level: Index,
) -> Array:
    """Move each row's chain, and average the complete-data score along it.

    A row of `chains` is the mode, the position, the stride and then this step's noise. A row of
    the result is the log density, the score, and the new mode, position and stride.
    """
    size = density.dimension

    def row(prepared: PyTree, chain: Array) -> Array:
        guess, x, (stride,), noise = jnp.split(chain, [size, 2 * size, 2 * size + 1])

        def complete(params: ParameterVector) -> tuple[Array, Array]:
            integrand = integrand_of(density, params, prepared)
            peak = find_peak(integrand, guess)
            path, accepted = run_chain(
                frozen(integrand), peak, x, stride, noise.reshape(-1, size + 1)
            )
            # Fisher's identity holds for any latent variable. This one keeps it from varying much.
            moved = peak if integrand.near_normal else Peak(*integrand.carried(*peak))
            values = jax.vmap(integrand.__call__)(moved.centre + product(path, moved.scale))
            tuned = jnp.clip(stride * jnp.exp(0.2 * (accepted - 0.4)), 0.01, 1)
            value = jnp.mean(values) + moved.log_volume(integrand.near_normal)
            return value, jnp.concatenate([peak.centre, path[-1], tuned[None]])

        (value, state), gradient = jax.value_and_grad(complete, has_aux=True)(params)
        return jnp.concatenate([value[None], gradient, state])

    return jax.vmap(row)(prepared_rows, chains)


@partial(jax.jit, static_argnums=(2, 3, 4))
def _draw(key: Key, step: Array, size: int, batch: int, shape: tuple[int, int]) -> Any:
    first, second = jax.random.split(jax.random.fold_in(key, step))
    chosen = jax.random.permutation(first, size) < batch if batch < size else jnp.ones(size, bool)
    return chosen, jax.random.normal(second, shape)


def _updater(optimizer: Any, like: Array) -> Callable[[Array, Any, Array], tuple[Array, Any]]:
    """The optimiser's move, given the gradient, its memory and a noisy value of the loss."""
    import optax

    def update(slope: Array, memory: Any, loss: Array) -> tuple[Array, Any]:
        extended = optax.with_extra_args_support(optimizer)
        return extended.update(slope, memory, 0 * slope, value=loss, grad=slope)

    try:
        jax.eval_shape(update, like, optimizer.init(0 * like), like[0])
    except TypeError as error:
        raise ValueError(
            "This optimiser needs more than a gradient and a noisy value, as a line search does, "
            "so it cannot follow stochastic gradients. Pass it to jm.fit as optimizer= itself."
        ) from error
    return jax.jit(update)


class _State(NamedTuple):
    ascent: Ascent
    chains: Array
    memory: Any  # the optimiser's
    fisher: Array
    moments: Array  # [2, coordinates], of the steps
    taken: Array
    settled: Array  # steps since the stopping rule was met
    mean: Array


@dataclass(frozen=True, eq=False)
class StochasticGradient:
    """Fit by stochastic gradients, with MCMC on the effects. Pass it as `optimizer=`.

    The log-likelihood, the standard errors and the distance left to the maximum come from the
    integrator at the end. While that distance is above 0.3 standard errors, it runs again.

    Args:
        optimizer: any optax optimiser that has no line search. The default is `sgd(0.5)` with
            preconditioning, which is damped Fisher scoring, and `adam(0.05)` without.
        batch_size: how many subjects each step uses. The default is all.
        draws: MCMC steps for each subject at each step.
        precondition: work in coordinates whitened by a running Fisher information.
        tolerance: the stopping rule: every parameter's mean step is within this fraction of its
            root-mean-square step.
        finish: after that, "average" the iterates or "decay" the step, for `finish_steps`. None
            stops at once.
        finish_steps: how many steps that finish takes.
        key: for the random numbers. The default is fixed.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> mixed = jm.Model(jm.Marker("albumin ~ year"), None)
        >>> fit = jm.fit(mixed, data, optimizer=jm.StochasticGradient())
        >>> round(fit.params["albumin:year"], 2)
        -0.07
    """

    optimizer: OptaxOptimiser | None = None
    batch_size: int | None = None
    draws: int = 4
    precondition: bool = True
    tolerance: float = 0.1
    finish: str | None = "average"
    finish_steps: int = 200
    key: Key | None = None

    def __post_init__(self) -> None:
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise TypeError(f"optimizer must be like optax.adam(0.05), not {self.optimizer!r}.")
        if self.finish not in ("average", "decay", None):
            raise ValueError(f"finish must be 'average', 'decay' or None, not {self.finish!r}.")
        counts = (self.draws, self.finish_steps, 1 if self.batch_size is None else self.batch_size)
        if min(counts) < 1 or not self.tolerance > 0:
            raise ValueError("batch_size, draws, finish_steps and tolerance must be positive.")

    def __call__(
        self,
        objective: Objective,
        ascent: Ascent,
        levels: Levels,
        reference: FreeMatrix,
        tolerance: Array,
        progress: Progress | None,
    ) -> Ascent:
        refuse_lasso(objective)
        if not objective.problem.effects:
            raise ValueError("This model has no effects to sample. Leave out optimizer=.")
        far = decrement(objective, ascent.point, ascent.inverse) > (0.8 * SLACK) ** 2
        return objective.backend.cond(
            far, lambda: self._run(objective, ascent, levels, reference, progress), lambda: ascent
        )

    def _run(
        self,
        objective: Objective,
        ascent: Ascent,
        levels: Levels,
        reference: FreeMatrix,
        progress: Any,
    ) -> Ascent:
        import optax

        backend, xp, problem = objective.backend, objective.xp, objective.problem
        size, q, rows = problem.size, len(problem.effects), len(objective.rows.weight)
        batch = min(self.batch_size or size, size)
        optimizer = self.optimizer or (optax.sgd(0.5) if self.precondition else optax.adam(0.05))
        update, key = _updater(optimizer, ascent.point.free), check_key(self.key, default=True)
        whiten = inverse_root(reference)
        # A run that has to be repeated goes on for as long again as all before it.
        finish_steps = 0 if self.finish is None else xp.maximum(self.finish_steps, ascent.steps)

        def step(state: _State) -> _State:
            old, count = state.ascent.point, state.taken + 1
            drawn = _draw(key, state.ascent.steps, size, batch, (rows, self.draws * (q + 1)))
            chosen, noise = map(xp.asarray, drawn)
            chosen = chosen[objective.rows.owner]
            params, jacobian = problem.coordinates.linearise(old.free)
            inputs = xp.concatenate([state.chains, noise], 1)
            results = objective.run(sampled_score, params, chosen.astype(np.int32) - 1, inputs)
            sound = (chosen & xp.all(xp.isfinite(results), 1))[:, None]
            scores = xp.where(sound, results[:, 1 : 1 + len(params)], 0) @ jacobian
            scores = objective.rows.weighted(scores)
            _, slope, curvature = objective.ridge(old.free)
            gradient = xp.sum(scores, 0) * (size / batch) - slope
            outer = objective.outer(scores) * (size / batch) + curvature
            # The information lags one step, or it would be correlated with the gradient and bias
            # it.
            scale = xp.eye(len(gradient), dtype=objective.dtype)
            if self.precondition:
                inner = whiten.T @ guarded(objective, old._replace(outer=state.fisher), reference)
                scale = whiten @ xp.linalg.inv(xp.linalg.cholesky(inner @ whiten)).T * size**0.5
            loss = -objective.rows.total(xp.where(sound[:, 0], results[:, 0], 0)) / batch
            move, memory = update(-gradient @ scale / size, state.memory, loss)
            move = scale @ xp.asarray(move)
            move = move * within_reach(objective, move)
            if self.finish == "decay":
                move = move / (1 + state.settled / 3)
            rates = np.array(MEMORY, objective.dtype)[:, None]
            moments = rates * state.moments + (1 - rates) * xp.stack([move, move**2])
            first, second = moments / (1 - rates**count)
            still = xp.all(
                xp.abs(first) <= (1e-6 * xp.abs(old.free) + self.tolerance * xp.sqrt(second))
            )
            settled = state.settled + ((state.settled > 0) | still & (count >= 20))
            new = old._replace(free=old.free + move, value=np.nan * old.value)
            if progress is not None:
                progress(int(state.ascent.steps), np.nan, np.nan)
            share = max(min(0.3, batch / (20 * len(gradient))), 0.01)
            return _State(
                record(objective, state.ascent, new, ascent.inverse),
                xp.where(sound, results[:, 1 + len(params) :], state.chains),
                memory,
                state.fisher + xp.where(settled > 0, share / 10, share) * (outer - state.fisher),
                moments,
                count,
                settled,
                state.mean + (new.free - state.mean) / xp.maximum(settled, 1),
            )

        def going(state: _State) -> Array:
            return (state.settled <= finish_steps) & (state.ascent.steps + 1 < len(ascent.history))

        start, zero = ascent.point, xp.int32(0)
        chains = xp.concatenate([start.modes, 0 * start.modes, 0 * start.modes[:, :1] + 1], 1)
        moments = xp.zeros((2, len(start.free)), objective.dtype)
        memory = optimizer.init(0 * start.free)
        end = backend.while_loop(
            going,
            step,
            _State(ascent, chains, memory, start.outer, moments, zero, zero, start.free),
        )
        free = end.mean if self.finish == "average" else end.ascent.point.free
        point = visit(objective, free, levels, end.chains[:, :q])
        return end.ascent._replace(point=point, inverse=rough_inverse(objective, point, reference))
