"""The design that a cohort seems to have had, for simulating others like it.

Whoever was absorbed has no known censoring time, nor any later visits. They take both from a donor
who was followed for longer, drawn by the reverse Kaplan-Meier estimate of the length of follow-up.
"""

from collections.abc import Callable, Collection

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.model.events.misclassified import VERIFIED
from jmjax.model.events.routes import Routes
from jmjax.model.subject import Subject
from jmjax.numerics.arrays import Array, Key
from jmjax.simulation.design import Design


def design_like(
    subjects: Subject, routes: Routes, covariates: Collection[str]
) -> Callable[[Key], Design]:
    """Entry, the `covariates` and the schedules are kept, and no outcome is."""
    graph, (constant, steps) = routes.graph, subjects.covariates
    entry, end = subjects.start[:, 0], subjects.stop.max(1)
    absorbed = np.asarray(np.append(graph.absorbing, False)[subjects.status].any(1))
    length, size = end - entry, len(end)
    order = np.lexsort((~absorbed, length))
    # The chance that follow-up would have gone on beyond each subject's, in order of length.
    going_on = np.cumprod(1 - ~absorbed[order] / np.arange(size, 0, -1))
    place = np.argsort(order)

    def design(key: Key) -> Design:
        drawn = jax.random.uniform(key, (size,)) * going_on[place]
        later = jnp.clip(jnp.searchsorted(-going_on, -drawn), place, size - 1)
        donor = jnp.where(absorbed, jnp.asarray(order)[later], np.arange(size))

        def with_donor(x: Array) -> Array:
            return jnp.concatenate([x, jnp.asarray(x)[donor]], 1)

        def schedule(times: Array, held: Array) -> Array:
            since_entry = jnp.asarray(np.where(held, times - entry[:, None], np.nan))[donor]
            theirs = jnp.where(since_entry > length[:, None], since_entry, jnp.nan)
            return jnp.concatenate([np.where(held, times, np.nan), entry[:, None] + theirs], 1)

        given = {**constant, **steps, **{k: with_donor(x) for k, x in subjects.visits.items()}}
        measured = np.any([np.zeros(subjects.times.shape, bool), *subjects.observed.values()], 0)
        examined = None
        if subjects.after is not None:
            found = (subjects.status >= 0) & ~np.isin(subjects.status, routes.exact)
            left = subjects.after > subjects.start
            examined = schedule(
                np.hstack([subjects.stop, subjects.after]), np.hstack([found, left])
            )
        return Design(
            schedule(subjects.times, measured),
            jnp.where(absorbed, entry + jnp.asarray(length)[donor], end),
            {name: x for name, x in given.items() if name in covariates},
            start=entry,
            state=subjects.state[:, 0],
            since=subjects.since[:, 0],
            observed={name: with_donor(x) for name, x in subjects.observed.items()},
            verified=constant.get(VERIFIED, -1) >= 0,
            examined=examined,
            exact=[graph.states[k] for k in routes.exact if examined is not None],
        )

    return design
