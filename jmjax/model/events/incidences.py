"""Competing causes modelled by their cumulative incidences, after Thomadakis et al.

With H the integral of a cause's hazard from time 0, its incidence is F = 1 - (1 + c H)^(-1/c).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jmjax.model.events.competing import CauseSpecific, cause_marks, reported_cause
from jmjax.model.events.occupancy import Cells
from jmjax.model.events.timegrid import Nodes, TimeRule
from jmjax.model.events.transitions import Events
from jmjax.model.subject import Subject
from jmjax.numerics.arrays import Array, EffectVector, Index, ParameterVector, Scalar
from jmjax.numerics.elementary import log, log1p

PAST_POINTS = 20  # on each interval before a landmark
HALVINGS_OF_A_CELL = 24  # to find where in it the incidences add up to 1


class OddsRate(CauseSpecific):
    """The density is 0 where the incidences add up to more than 1, which is a boundary."""

    c: Float[Array, " causes"]

    @property
    def has_boundary(self) -> bool:
        return True

    def _depletion(self, totals: Float[Array, "causes ..."]) -> tuple[Array, Array]:
        """c, and -log(1 - F) = log(1 + c H) / c, which is H at c = 0."""
        c = self.c.reshape(-1, *(1,) * (totals.ndim - 1))
        safe = jnp.where(c > 0, c, 1)
        return c, jnp.where(c > 0, log1p(safe * totals) / safe, totals)

    def incidence(self, totals: Float[Array, "causes ..."]) -> Float[Array, "causes ..."]:
        return -jnp.expm1(-self._depletion(totals)[1])

    def log_damping(self, totals: Float[Array, "causes ..."]) -> Float[Array, "causes ..."]:
        c, depletion = self._depletion(totals)
        return -(1 + c) * depletion

    def survival(self, totals: Float[Array, "causes ..."]) -> Array:
        """1 less the sum of the incidences, which is negative beyond the boundary."""
        return jnp.sum(jnp.exp(-self._depletion(totals)[1]), 0) - (self.count - 1)

    def log_survival(self, totals: Float[Array, "causes ..."]) -> Array:
        survival = self.survival(totals)
        return log(jnp.where(survival > 0, survival, 1))

    def given_totals(self, last: Array, event: Array, totals: Float[Array, "causes ..."]) -> Array:
        inside = self.survival(totals) > 0
        return jnp.where(inside, super().given_totals(last, event, totals), -jnp.inf)

    def excess(self, totals: Float[Array, "causes ..."]) -> Array:
        """The log of the all-cause incidence."""
        return jnp.log(jnp.maximum(jnp.sum(self.incidence(totals), 0), 1e-20))


class Incidences(Events):
    c: Float[Array, " causes"]

    @property
    def of_totals(self) -> OddsRate:
        return OddsRate(len(self.graph.edges), self.c)

    def marks(self, subjects: Subject, rule: TimeRule) -> Nodes:
        own = reported_cause(subjects)[..., None] == np.arange(len(self.graph.edges))
        return cause_marks(self.hazards, subjects, own)

    def occupancy(self, params: ParameterVector, cells: Cells) -> Callable[[EffectVector], Array]:
        rates, every, zero = cells.rates, jnp.arange(len(self.graph.edges)), 0 * cells.edges[0]
        past = rates.integrals(
            params, every, zero, rates.edges(every, zero, zero, cells.edges[0]), PAST_POINTS
        )
        future = cells.integrals(params)

        def at(b: EffectVector) -> Float[Array, "edges states"]:
            gains = jnp.cumsum(jnp.pad(future(b), ((0, 0), (1, 0))), 1)
            return self._among_survivors(jnp.sum(past(b), 1)[:, None] + gains)

        return at

    def cumulative_hazards(
        self, params: ParameterVector, cells: Cells
    ) -> Callable[[EffectVector], Array]:
        chances = self.occupancy(params, cells)

        def at(b: EffectVector) -> Float[Array, "causes cells"]:
            path = chances(b).T
            gains, lost = jnp.diff(path[1:]), -jnp.diff(jnp.log(jnp.maximum(path[0], 1e-30)))
            return lost * gains / jnp.maximum(jnp.sum(gains, 0), 1e-30)

        return at

    def _among_survivors(
        self, totals: Float[Array, "causes edges"]
    ) -> Float[Array, "edges states"]:
        """Each incidence stops where they add up to 1, and is then rescaled to the survivors."""
        causes = self.of_totals
        incidence = causes.incidence(totals)
        inside = jnp.sum(incidence, 0) < 1
        cell = jnp.clip(jnp.sum(inside) - 1, 0, totals.shape[1] - 2)

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = ends
            middle = (low + high) / 2
            under = jnp.sum(causes.incidence(middle)) < 1
            return jnp.where(under, middle, low), jnp.where(under, high, middle)

        ends = totals[:, cell], totals[:, cell + 1]
        final = causes.incidence(jax.lax.fori_loop(0, HALVINGS_OF_A_CELL, halve, ends)[1])
        incidence = jnp.where(inside, incidence, (final / jnp.sum(final))[:, None])
        gained = jnp.maximum(incidence - incidence[:, :1], 0)
        shares = jnp.concatenate([jnp.where(inside, 1 - jnp.sum(incidence, 0), 0)[None], gained])
        return (shares / jnp.maximum(jnp.sum(shares, 0), 1e-30)).T

    def leaving(self, state: Index) -> Int[Array, " ways"]:
        """The causes keep their order, as each has its own `c`."""
        return jnp.where(state == 0, np.arange(len(self.graph.edges)), -1)

    def remembered_from(self, now: Scalar) -> Scalar:
        return 0 * now

    def lost(self, cumulative: Float[Array, " ways"]) -> Scalar:
        return -jnp.log1p(-jnp.minimum(jnp.sum(self.of_totals.incidence(cumulative), 0), 1))

    def log_odds(
        self, log_hazards: Float[Array, " ways"], cumulative: Float[Array, " ways"]
    ) -> Array:
        return log_hazards + self.of_totals.log_damping(cumulative)
