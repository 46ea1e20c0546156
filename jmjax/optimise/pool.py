"""Many like fits in one traced loop, with a pool of them in flight.

Under `vmap`, a loop runs until its slowest member ends. Here each turn takes one step of the first
few fits that have not ended, so a new one takes the place of each that does.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

from jmjax.numerics.arrays import Flag, PyTree
from jmjax.numerics.backend import TRACED, take
from jmjax.optimise import driver
from jmjax.optimise.fit_state import State
from jmjax.optimise.settings import Settings
from jmjax.optimise.verdict import Maximum, judge
from jmjax.optimise.weighting import at_unit_weight, with_unit_weight
from jmjax.passes.objective import Objective
from jmjax.passes.problem import Problem


def find_maxima(
    problem_of: Callable[[PyTree], Problem], cohorts: PyTree, settings: Settings, width: int
) -> Maximum:
    """The maxima for some cohorts, which are stacked, with `width` of them in flight."""
    goal = settings.goal()

    def objective_of(cohort: PyTree) -> Objective:
        return settings.to_climb(with_unit_weight(problem_of(cohort), settings.se)[0], TRACED)

    def begin(cohort: PyTree) -> tuple[State, PyTree]:
        objective = objective_of(cohort).with_checks()
        return driver.init(objective, goal), [batch.prepared for batch in objective.batches]

    def advance(cohort: PyTree, prepared: PyTree, state: State, informs: Flag) -> State:
        # What this prepares afresh is never read, so the compiler drops it.
        objective = objective_of(cohort)
        pairs = zip(objective.batches, prepared, strict=True)
        objective.batches = [batch._replace(prepared=own) for batch, own in pairs]
        new = driver.step(objective, goal.suited(objective.problem), state, informs)
        return jax.tree.map(lambda a, b: jnp.where(driver.done(state), a, b), state, new)

    def turn(states: State) -> State:
        # A Hessian is computed for all in flight or for none. So those that want one wait while
        # there are enough others to fill the pool, and then they go first.
        live = ~driver.done(states)
        waiting = live & (states.request.finest >= 0)
        informs = jnp.any(waiting) & (jnp.sum(live & ~waiting) < width)
        flying = jnp.argsort(2 * ~live + (waiting != informs), stable=True)[:width]
        one = partial(advance, informs=informs)
        moved = jax.vmap(one)(*take((cohorts, prepared, states), flying))
        return jax.tree.map(lambda every, own: every.at[flying].set(own), states, moved)

    def end(cohort: PyTree, state: State) -> Maximum:
        def judged(problem: Problem) -> Maximum:
            return judge(settings.to_climb(problem, TRACED), goal.suited(problem), state)

        return at_unit_weight(problem_of(cohort), settings.se, judged)

    states, prepared = jax.vmap(begin)(cohorts)
    states = jax.lax.while_loop(lambda states: ~jnp.all(driver.done(states)), turn, states)
    return jax.vmap(end)(cohorts, states)
