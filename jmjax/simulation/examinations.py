"""What examinations show of a true history."""

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.model.events.graph import Graph
from jmjax.model.events.routes import Routes
from jmjax.model.subject import Subject
from jmjax.numerics.arrays import Array, Times
from jmjax.simulation.design import Enrolled
from jmjax.simulation.transition_times import Path


def as_examined(blank: Subject, path: Path, examined: Times, routes: Routes) -> Subject:
    """One subject's unwatched spells. `blank` has a single spell, from entry to censoring."""
    graph, start, stop = routes.graph, blank.start[0], blank.stop[0]
    examined = jnp.where((examined > start) & (examined <= stop), examined, jnp.inf)
    timed = jnp.where(jnp.isin(path.states, np.array(routes.exact, int)), path.times, jnp.inf)
    last = stop if routes.exact else jnp.inf
    # An exact state that is absorbing takes the place of the censoring time.
    count = len(examined) + 1 + len(timed) * (not graph.absorbing[list(routes.exact)].all())
    ends = jnp.sort(jnp.concatenate([examined, timed, jnp.array([last])]))
    ends = jnp.sort(jnp.where(ends == jnp.append(-jnp.inf, ends[:-1]), jnp.inf, ends))[:count]

    def state_at(t: Times) -> Array:
        made = jnp.sum((path.times <= t[:, None]) & (path.states >= 0), 1)
        return jnp.concatenate([blank.state, path.states])[made]

    begins, absorbing = jnp.append(start, ends[:-1]), jnp.asarray(graph.absorbing)
    state, found = state_at(begins), state_at(ends)
    real = (ends < jnp.inf) & ~absorbing[state]
    entry = jnp.isin(ends, timed)
    # To be found still in an exact state would read as an event that recurs in it.
    recurs = jnp.asarray(routes.enters)[state, found] & ~entry
    seen = real & (entry | absorbing[found] | jnp.isin(ends, examined) & ~recurs)
    end = jnp.max(jnp.where(real, ends, start))
    begins, ends = jnp.where(real, begins, end), jnp.where(real, ends, end)
    changes = jnp.where(seen & (entry | (found != state)), ends, -jnp.inf)
    return blank._replace(
        start=begins,
        stop=ends,
        since=jax.lax.cummax(jnp.concatenate([blank.since, changes[:-1]])),
        state=jnp.where(real | (np.arange(count) == 0), state, -1).astype(jnp.int32),
        status=jnp.where(seen, found, -1).astype(jnp.int32),
        after=begins,
    )


def first_change(subject: Subject) -> Array:
    """When a change of state is first seen, or else the end of follow-up."""
    if subject.after is None:
        return subject.stop[0]
    changed = (subject.status >= 0) & (subject.status != subject.state)
    return jnp.min(jnp.where(changed, subject.stop, jnp.max(subject.stop)))


def routes_in(enrolled: Enrolled, graph: Graph) -> Routes | None:
    """How a design's states are seen; None if they are watched."""
    if enrolled.examined is None or enrolled.exact is None:
        return None
    routes = Routes(graph, tuple(np.flatnonzero(enrolled.exact).tolist()))
    states = np.arange(len(graph.states))
    if np.any(routes.enters[states, states] & (routes.ends[states, -1].sum(1) > 1)):
        raise ValueError(
            "A state with a recurrent event at exact times cannot also be left unseen in a "
            "simulation. Name the states that follow it in exact= too."
        )
    return routes
