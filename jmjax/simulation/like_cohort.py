"""The design that a cohort seems to have had, for simulating others like it.

Whoever was absorbed has no known censoring time, nor any later visits. They take both from a donor
who was followed for longer, drawn by the reverse Kaplan-Meier estimate of the length of follow-up.
"""

from collections.abc import Collection

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jmjax.model.events.misclassified import VERIFIED
from jmjax.model.events.routes import Routes
from jmjax.model.subject import Subject
from jmjax.numerics.arrays import Array, Key
from jmjax.numerics.record import Record, static
from jmjax.simulation.design import Design


class Donors(Record):
    length: Float[Array, " subjects"]  # of follow-up
    cut_short: Bool[Array, " subjects"]  # by an outcome
    order: Int[Array, " subjects"]  # by length
    going_on: Float[Array, " subjects"]  # the chance that it would have gone on, in that order

    @classmethod
    def of(cls, length: Array, cut_short: Array) -> "Donors":
        order = np.lexsort((~cut_short, length))
        going_on = np.cumprod(1 - ~cut_short[order] / np.arange(len(order), 0, -1))
        return cls(length, cut_short, order, going_on)

    def __call__(self, key: Key) -> Int[Array, " subjects"]:
        size, place = len(self.order), jnp.argsort(self.order)
        drawn = jax.random.uniform(key, (size,)) * jnp.asarray(self.going_on)[place]
        later = jnp.clip(jnp.searchsorted(-self.going_on, -drawn), place, size - 1)
        return jnp.where(self.cut_short, jnp.asarray(self.order)[later], np.arange(size))


class LikeCohort(Record):
    """From a key to a `Design`. Entry, the `covariates` and the schedules are kept, and no
    outcome is."""

    subjects: Subject
    follow_up: Donors
    measuring: Donors | None  # if the visits stop at a subject's first change of state
    routes: Routes = static()
    covariates: frozenset[str] = static()

    @classmethod
    def of(cls, subjects: Subject, routes: Routes, covariates: Collection[str]) -> "LikeCohort":
        entry, end = subjects.start[:, 0], subjects.stop.max(1)
        absorbing = np.append(routes.graph.absorbing, False)[subjects.status]
        changes = (subjects.status >= 0) & (subjects.status != subjects.state)
        first = np.min(np.where(changes, subjects.stop, end[:, None]), 1)
        later = np.any(_measured(subjects) & (subjects.times > first[:, None]))
        stops = subjects.observed and np.any(first < end) and not later
        measuring = Donors.of(first - entry, np.asarray(changes.any(1))) if stops else None
        follow_up = Donors.of(end - entry, np.asarray(absorbing.any(1)))
        return cls(subjects, follow_up, measuring, routes, frozenset(covariates))

    @property
    def visits(self) -> str:
        """As for a `Simulator`."""
        return "first" if self.measuring else "end" if self.routes.graph.edges else "all"

    def __call__(self, key: Key) -> Design:
        subjects, routes = jax.tree.map(jnp.asarray, self.subjects), self.routes
        (constant, steps), entry = subjects.covariates, subjects.start[:, :1]
        measuring = self.measuring or self.follow_up
        donor, visitor = self.follow_up(key), measuring(key)

        def with_donor(x: Array) -> Array:
            return jnp.concatenate([x, x[visitor]], 1)

        def schedule(times: Array, held: Array, donors: Donors, donor: Array) -> Array:
            since_entry = jnp.where(held, times - entry, jnp.nan)[donor]
            wanted = (since_entry > donors.length[:, None]) & donors.cut_short[:, None]
            theirs = jnp.where(wanted, entry + since_entry, jnp.nan)
            own = held & ~(donors.cut_short[:, None] & (times - entry > donors.length[:, None]))
            return jnp.concatenate([jnp.where(own, times, jnp.nan), theirs], 1)

        given = {**constant, **steps, **{k: with_donor(x) for k, x in subjects.visits.items()}}
        examined = None
        if subjects.after is not None:
            found = (subjects.status >= 0) & ~jnp.isin(subjects.status, np.array(routes.exact, int))
            held = jnp.hstack([found, subjects.after > subjects.start])
            times = jnp.hstack([subjects.stop, subjects.after])
            examined = schedule(times, held, self.follow_up, donor)
        borrowed = entry[:, 0] + jnp.asarray(self.follow_up.length)[donor]
        return Design(
            schedule(subjects.times, _measured(subjects), measuring, visitor),
            jnp.where(self.follow_up.cut_short, borrowed, subjects.stop.max(1)),
            {name: x for name, x in given.items() if name in self.covariates},
            start=entry[:, 0],
            state=subjects.state[:, 0],
            since=subjects.since[:, 0],
            observed={name: with_donor(x) for name, x in subjects.observed.items()},
            verified=constant.get(VERIFIED, -1) >= 0,
            examined=examined,
            exact=[routes.graph.states[k] for k in routes.exact if examined is not None],
        )


def _measured(subjects: Subject) -> Bool[Array, "subjects visits"]:
    return sum(subjects.observed.values(), np.zeros(subjects.times.shape, int)) > 0
