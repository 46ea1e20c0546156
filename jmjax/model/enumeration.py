"""Discrete latent variables, which are summed over as latent classes are.

Each combination of their values is a class, with its own integral over the effects. So a mixture of
effects needs no rule that can cover several modes. A class's vector is the parameters, and then
those values.
"""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import jax
import numpy as np
from jaxtyping import Float, Int

from jmjax.model.mixture import ByClass, Mixture
from jmjax.model.parameters.layout import Kind, Layout
from jmjax.model.regressors import Regressors
from jmjax.numerics.arrays import Array, PyTree
from jmjax.numerics.backend import namespace
from jmjax.numerics.record import static


class Enumeration(Mixture):
    counts: tuple[tuple[str, int], ...] = static()  # how many values each variable has
    exchangeable: ClassVar[bool] = False

    @classmethod
    def of(cls, layout: Layout, counts: Mapping[str, int]) -> "Enumeration":
        size, more = len(layout.names), len(counts)
        within = replace(
            layout,
            names=(*layout.names, *counts),
            kinds=(*layout.kinds, *[Kind.REAL] * more),
            roles=(*layout.roles, *["other"] * more),
        )
        each = itertools.product(*map(range, counts.values()))
        places = tuple((*range(size), *(size + x for x in values)) for values in each)
        return cls(within, places, places, (), (), Regressors((), (), ()), tuple(counts.items()))

    @property
    def size(self) -> int:
        return len(self.within.names) - len(self.counts)

    @cached_property
    def constants(self) -> Int[np.ndarray, " values"]:
        return np.arange(max(count for _, count in self.counts))

    @property
    def combinations(self) -> Int[np.ndarray, "classes variables"]:
        return self.table[:, self.size :] - self.size

    def design_of(self, subjects: PyTree) -> Float[Array, "subjects 0"]:
        return np.zeros((len(jax.tree.leaves(subjects)[0]), 0), np.float32)

    def log_shares(self, params: Array, design: Array) -> ByClass:
        """The user's density has the variables' own chances in it."""
        return namespace(params, design).zeros((*design.shape[:-1], self.count), params.dtype)
