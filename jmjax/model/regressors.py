"""A formula's right-hand side as a traceable function of time and covariates."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from jmjax.model import expression
from jmjax.model.expression import Tree
from jmjax.model.subject import Covariates
from jmjax.numerics.arrays import Array, Number, Times
from jmjax.numerics.backend import backend_of, namespace
from jmjax.numerics.record import Record, static


class Regressors(Record):
    """Design columns. Each is a product of factors; the empty product is the intercept."""

    names: tuple[str, ...] = static()
    factors: tuple[Tree, ...] = static()
    # For each column, its (factor, column of that factor's basis or None) pairs.
    products: tuple[tuple[tuple[int, int | None], ...], ...] = static()
    state: tuple[Array, ...] = ()  # knots and the like, learnt from the data

    def __len__(self) -> int:
        return len(self.names)

    @property
    def columns(self) -> set[str]:
        return set().union(*map(expression.columns, self.factors))

    @property
    def levels(self) -> list[tuple[str, tuple[float, ...]]]:
        """Each column that is coded as a factor, with the values that it may take."""
        return [(x[1][1], x[2]) for x in self.factors if x[0] == "levels" and x[1][0] == "column"]

    def coded_like(self, other: "Regressors") -> "Regressors":
        """These terms, with the other's knots and scales in each column that has the same name."""
        state, theirs = list(self.state), dict(zip(other.names, other.products, strict=True))
        for name, parts in zip(self.names, self.products, strict=True):
            for (own, _), (same, _) in zip(parts, theirs.get(name, ()), strict=False):
                slots = map(expression.slots, (self.factors[own], other.factors[same]))
                for to, source in zip(*slots, strict=True):
                    state[to] = other.state[source]
        return replace(self, state=tuple(state))

    def beside(self, other: "Regressors", names: Iterable[str]) -> "Regressors":
        """These columns, and then the other's under those names."""
        factors = (expression.with_slots_after(x, len(self.state)) for x in other.factors)
        products = (tuple((k + len(self.factors), j) for k, j in own) for own in other.products)
        return Regressors(
            (*self.names, *names),
            (*self.factors, *factors),
            (*self.products, *products),
            (*self.state, *other.state),
        )

    def __call__(self, t: Times, values: Mapping[str, Array], slope: bool = False) -> Array:
        """The columns, or their slopes in time, as [columns, *t.shape]."""
        xp = namespace(t, dict(values), self.state)
        factors = [expression.evaluate(f, t, values, self.state, xp, slope) for f in self.factors]
        columns = []
        for parts in self.products:
            value: Number = 1.0
            rate: Number = 0.0
            for factor, index in parts:
                x, dx = (a if a is None or index is None else a[index] for a in factors[factor])
                if slope:
                    rate = rate * x + (0.0 if dx is None else value * dx)
                value = value * x
            columns.append(xp.broadcast_to(xp.asarray(rate if slope else value, t.dtype), t.shape))
        return xp.stack(columns) if columns else xp.zeros((0, *t.shape), t.dtype)

    def kinks(self, covariates: Covariates, span: Array) -> list[Array]:
        """Times at which a column is not smooth, as arrays [..., K]; `span` is [..., 2]."""
        found = [
            covariates.steps[name].changes for name in covariates.steps if name in self.columns
        ]
        return found + [self._root(tree, covariates, span) for tree in self._switches]

    def thresholds(self, covariates: Covariates, span: Array) -> list[Array]:
        """Those kinks that a formula states outright, as `t > 2` does, and so are exact."""
        stated = (tree for tree in self._switches if _solvable(tree, covariates))
        return [self._root(tree, covariates, span) for tree in stated]

    @property
    def _switches(self) -> list[Tree]:
        trees = (g for factor in self.factors for g in expression.switches(factor, self.state))
        return list(dict.fromkeys(trees))

    def _root(self, tree: Tree, covariates: Covariates, span: Array) -> Array:
        backend = backend_of(covariates, span, self.state)
        xp = backend.xp

        def at(t: Times, slope: bool = False) -> tuple[Array, Array]:
            return expression.evaluate(tree, t, covariates.at(t), self.state, xp, slope)

        low, high = span[..., :1], span[..., 1:]
        if _solvable(tree, covariates):
            value, rate = at(0 * low, slope=True)
            return xp.where(rate == 0, np.inf, -value / xp.where(rate == 0, 1, rate))

        # The zero may be a whole stretch, as in maximum(minimum(t, 5), 5); any point of it will do.
        sign = at(high)[0] > 0

        def halve(state: tuple[int, Array, Array]) -> tuple[int, Array, Array]:
            count, low, high = state
            middle = (low + high) / 2
            same = (at(middle)[0] > 0) == sign
            return count + 1, xp.where(same, low, middle), xp.where(same, middle, high)

        _, root, _ = backend.while_loop(lambda state: state[0] < 45, halve, (0, low, high))
        return xp.where(root > low, root, np.inf)


def _solvable(tree: Tree, covariates: Covariates) -> bool:
    return expression.is_affine(tree) and expression.columns(tree) <= set(covariates.constant)
