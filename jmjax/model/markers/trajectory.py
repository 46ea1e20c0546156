"""One subject's true marker as a function of time, as links and the user's code see it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jmjax.errors import suggest
from jmjax.model.events.timegrid import TimeRule
from jmjax.model.subject import Covariates
from jmjax.numerics import composite
from jmjax.numerics.arrays import Array, Number, Scalar, Times
from jmjax.numerics.backend import namespace


@dataclass(frozen=True)
class Trajectory:
    """One subject's true marker, as a link sees it.

    Attributes:
        effects: the marker's random effects, by name.
        coefficients: each effect plus the fixed coefficient of the same name.
        covariates: `covariates.at(t)` maps each column's name to its values.
        value: `value(t)` is the true marker at an array of times.
        slope: `slope(t)` is its rate of change.

    Examples:
        >>> import jmjax as jm
        >>> class YearAhead(jm.Link):
        ...     def __call__(self, params, marker: jm.Trajectory, t):
        ...         return marker.value(t) + marker.slope(t)
        >>> hazard = jm.Hazard("~ age", link=YearAhead())
    """

    value: Callable[[Times], Times]
    slope: Callable[[Times], Times]
    effects: dict[str, Array]
    coefficients: dict[str, Array]
    covariates: Covariates
    kinks: Array  # [..., K]
    rule: tuple[Array, Array]  # nodes and weights on [0, 1]

    def area(self, start: Number | Times, stop: Number | Times) -> Times:
        """The integral of the value from `start` to each time in `stop`."""
        xp = namespace(start, stop, self.kinks, self.rule)
        ends = xp.atleast_1d(stop)
        nodes, weights = composite.between(start, ends, self.kinks[..., None, :], self.rule)
        values = self.value(nodes.reshape(*ends.shape[:-1], -1))
        total = xp.sum(values.reshape(*values.shape[:-1], *nodes.shape[-2:]) * weights, -1)
        return total if np.ndim(stop) else total[..., 0]


class Context(NamedTuple):
    """What a subject's trajectories need, besides the parameters and effects."""

    covariates: Covariates
    kinks: tuple[Float[Array, "*subjects kinks"], ...]  # of each marker
    rule: tuple[Array, Array]  # nodes and weights on [0, 1], for integrals of a trajectory
    levels: Array | None = None  # see `solver_levels`; None for a solver's finest steps

    def by_subject(self, like: Array) -> "Context":
        """With a copy of the rule for each subject, as all that a part prepares must have."""
        xp, (x, w) = namespace(like, self), self.rule
        shape = (*like.shape[:-1], len(x))
        return self._replace(rule=(xp.broadcast_to(x, shape), xp.broadcast_to(w, shape)))


def solver_levels(rule: TimeRule, like: Array) -> Float[Array, "*subjects levels"]:
    """A rule over time as an array, for a differential equation's solver. Its length is the level
    plus 3, which fixes shapes. Its values say whether it is the check, which one kernel serves."""
    return namespace(like).full((*like.shape[:-1], rule.level + 3), rule.check, like.dtype)


class Trajectories(dict[str, Trajectory]):
    """Each marker's `Trajectory` by name, as an `Intensity` or a `Term` sees them."""

    def __init__(self, found: Mapping[str, Trajectory], context: Context) -> None:
        super().__init__(found)
        self._context = context

    def __missing__(self, name: str) -> Trajectory:
        raise KeyError(f"The model has no marker {name!r}. {suggest(name, self)}")

    def integrate(
        self,
        function: Callable[[Scalar], Number],
        t: Number,
        start: Number = 0.0,
        *,
        breaks: Sequence[Number] = (),
    ) -> Scalar:
        """The integral of `function(s)` from `start` to the time `t`.

        The rule is split where a marker is not smooth, where a covariate changes, and at `breaks`.
        It allows for a power of s near 0. The fit checks and refines it.
        """
        covariates, kinks, rule, _ = self._context
        changes = (step.changes for step in covariates.steps.values())
        cuts = jnp.concatenate([jnp.array(breaks, rule[0].dtype), *kinks, *changes])
        t = jnp.asarray(t, rule[0].dtype)
        held, every = jax.lax.stop_gradient(t), jax.vmap(function)
        # The second term is 0, but gives the exact slope in t, from which a hazard may be derived.
        value = composite.integral(every, start, held, cuts, rule)
        return value + function(jnp.where(held == 0, 1, held)) * (t - held)
