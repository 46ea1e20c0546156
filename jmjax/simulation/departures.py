"""Ways for a simulated cohort to break the model's assumptions: its effects, and its visits."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jmjax.model.subject import Subject
from jmjax.numerics import tracing
from jmjax.numerics.arrays import Array, EffectMatrix, EffectVector, Flag, Key, PyTree, Scalar
from jmjax.numerics.backend import all_digits, take


@dataclass(frozen=True)
class UsersFunction:
    """Two are equal if they trace to the same operations, and so can share a compilation."""

    function: Callable[..., Any] = field(compare=False)
    digest: str

    @classmethod
    def of(cls, function: Callable[..., Any], *examples: PyTree) -> "UsersFunction":
        with all_digits(True):
            return cls(function, tracing.digest(function, *examples))

    def __call__(self, *inputs: PyTree) -> PyTree:
        return self.function(*inputs)


class Visit(NamedTuple):
    """One subject's planned visit, as a `Simulator`'s `attendance` sees it.

    Attributes:
        time: when it is planned for.
        gap: the time since the last visit that was made.
        last: each marker's last measurement, by name.
        values: the measurements that this visit would give.
        levels: the markers' true values now, on the scale of their formulas.
        effects: the subject's random effects, by name.
        covariates: their values now.

    Examples:
        >>> import jax
        >>> import jmjax as jm
        >>> def attendance(visit: jm.Visit):  # those who were worse come back sooner
        ...     return jax.nn.sigmoid(visit.last["y"] + visit.gap - 2)
    """

    time: Scalar
    gap: Scalar
    last: Mapping[str, Scalar]
    values: Mapping[str, Scalar]
    levels: Mapping[str, Scalar]
    effects: Mapping[str, Scalar]
    covariates: Mapping[str, Scalar]


def own_effects(draw: UsersFunction, key: Key, covariance: EffectMatrix) -> EffectVector:
    effects = jnp.atleast_1d(jnp.asarray(draw(key, covariance), covariance.dtype))
    if effects.shape != covariance.shape[:1]:
        raise ValueError(
            f"effects(key, covariance) must give one subject's {len(covariance)} effects, not an "
            f"array of shape {effects.shape}."
        )
    return effects


def attended(
    chance: UsersFunction,
    key: Key,
    subject: Subject,
    levels: Mapping[str, Array],
    effects: Mapping[str, Scalar],
) -> tuple[Array, Flag]:
    """Which of a subject's planned visits are made, and whether any chance was undefined.

    The first is always made. The subject has the values that every visit would give.
    """
    planned = jnp.any(jnp.stack(list(subject.observed.values())), 0)
    order = jnp.argsort(jnp.where(planned, subject.times, jnp.inf))
    covariates = {name: x + 0 * subject.times for name, x in subject.at_visits().items()}
    rows = subject.times, planned, subject.observed, subject.values, levels, covariates

    def step(before: PyTree, row: PyTree) -> tuple[PyTree, PyTree]:
        (then, last), ((time, planned, seen, values, levels, covariates), luck) = before, row
        first = jnp.isnan(then)
        own = chance(Visit(time, time - then, last, values, levels, effects, covariates))
        if jnp.shape(own):
            raise ValueError(f"attendance must give one chance, not an array {jnp.shape(own)}.")
        made = planned & (first | (luck < own))
        last = {name: jnp.where(made & seen[name], values[name], x) for name, x in last.items()}
        return (jnp.where(made, time, then), last), (made, planned & ~first & jnp.isnan(1.0 * own))

    never = jnp.nan * subject.times[0]
    lucks = jax.random.uniform(key, order.shape, never.dtype)
    start = never, dict.fromkeys(subject.values, never)
    made, undefined = jax.lax.scan(step, start, (take(rows, order), lucks))[1]
    return made[jnp.argsort(order)], jnp.any(undefined)
