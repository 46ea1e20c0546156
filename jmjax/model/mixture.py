"""A mixture of latent classes: one model, read at each class's own parameters.

log p(subject) = log Σ P(class | covariates) p(subject | the class's parameters)

The parts know nothing of classes. They are given one class's vector, picked from the whole one.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np
from jaxtyping import Bool, Float, Int

from jmjax.model.parameters.layout import Layout, Place
from jmjax.model.regressors import Regressors
from jmjax.model.subject import Covariates, Subject
from jmjax.numerics.arrays import Array
from jmjax.numerics.backend import namespace
from jmjax.numerics.record import Record, static

ByClass = Float[Array, "... classes"]


def log_total(logs: ByClass) -> Array:
    """The log of the sum over the classes."""
    xp = namespace(logs)
    top = xp.max(logs, -1, keepdims=True)
    top = xp.where(xp.isfinite(top), top, 0)
    return top[..., 0] + xp.log(xp.sum(xp.exp(logs - top), -1))


def as_chances(logs: ByClass) -> ByClass:
    return namespace(logs).exp(logs - log_total(logs)[..., None])


def mixed(chances: ByClass, values: Sequence[Array]) -> Array:
    """The mean of each class's values. An impossible class's may be undefined."""
    xp, total = namespace(chances, values), 0
    for k, own in enumerate(values):
        chance = chances[..., k].reshape(chances.shape[:-1] + (1,) * (own.ndim - chances.ndim + 1))
        total = total + chance * xp.where(chance == 0, 0, own)
    return xp.asarray(total)


def drawn_class(chances: ByClass, uniform: Array) -> Int[Array, "..."]:
    xp = namespace(chances, uniform)
    return xp.sum(xp.cumsum(chances, -1)[..., :-1] < uniform[..., None], -1)


class Mixture(Record):
    within: Layout = static()  # of one class's vector
    places: Place = static()  # [classes, its parameters], in the whole vector
    rooted_places: Place = static()  # the same for rooted vectors
    odds: Place = static()  # [classes after the first, terms]: the membership's coefficients
    effect_labels: tuple[str, ...] = static()  # of the rows of all the classes' covariance
    terms: Regressors
    exchangeable: ClassVar[bool] = True  # whether the classes' labels and starts must be settled

    @property
    def count(self) -> int:
        return len(self.places)

    @cached_property
    def table(self) -> Int[np.ndarray, "classes parameters"]:
        return np.array(self.places, np.int32)

    @cached_property
    def rooted_table(self) -> Int[np.ndarray, "classes parameters"]:
        return np.array(self.rooted_places, np.int32)

    @cached_property
    def odds_table(self) -> Int[np.ndarray, "later terms"]:
        return np.array(self.odds, np.int32).reshape(self.count - 1, len(self.terms))

    @property
    def varies(self) -> Bool[np.ndarray, " parameters"]:
        return np.any(self.table != self.table[0], 0)

    @property
    def size(self) -> int:
        """Of the whole vector."""
        return int(self.table.max()) + 1 + self.odds_table.size

    def vectors(self, params: Array) -> Float[Array, "... classes parameters"]:
        return self.extended(params)[..., self.table]

    @property
    def constants(self) -> Array:
        """What the tables point to beyond the whole vector."""
        return np.zeros(0)

    def extended(self, params: Array) -> Array:
        if not len(self.constants):
            return params
        more = np.broadcast_to(self.constants, (*params.shape[:-1], len(self.constants)))
        return namespace(params).concatenate([params, more.astype(params.dtype)], -1)

    def design_of(self, subjects: Subject) -> Float[Array, "subjects terms"]:
        return self.design(subjects.covariates, subjects.start[:, 0])

    def all_alike(self, vector: Array) -> Array:
        """The whole vector in which every class has these values, and an equal share."""
        whole = np.zeros(self.size, vector.dtype)
        whole[self.table] = vector
        return whole

    def design(self, covariates: Covariates, like: Array) -> Float[Array, "*subjects terms"]:
        """The membership's columns at entry, for subjects in the shape of `like`."""
        xp = namespace(covariates, like, self.terms)
        zero = xp.zeros_like(like)[..., None]
        return xp.moveaxis(self.terms(zero, covariates.at(zero - np.inf))[..., 0], 0, -1)

    def log_shares(self, params: Array, design: Array) -> ByClass:
        """The log of each class's chance before any outcome is seen."""
        xp = namespace(params, design)
        later = design @ xp.swapaxes(params[..., self.odds_table], -1, -2)
        logs = xp.pad(later, [(0, 0)] * (later.ndim - 1) + [(1, 0)])
        return logs - log_total(logs)[..., None]

    def relabelling(self, order: Sequence[int] | Array) -> Float[Array, "parameters parameters"]:
        """The matrix that gives the same model, with the class `order[k]` in place k."""
        xp, unit = namespace(order), np.eye(self.size)
        order, odds = xp.asarray(order), np.pad(unit[self.odds_table], ((1, 0), (0, 0), (0, 0)))
        own, odds = xp.asarray(unit[self.table])[order], xp.asarray(odds)[order]
        rows = xp.concatenate([x.reshape(-1, self.size) for x in (own, odds[1:] - odds[0])])
        return rows[np.unique(np.append(self.table, self.odds_table), return_index=True)[1]]
