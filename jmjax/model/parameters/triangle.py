"""A covariance matrix as L L', with L lower triangular and built from one number for each entry.

A row of L has the length of its standard deviation. Its entries take shares of that length in turn,
so that any entry of the matrix can be held and any variances tied. In open coordinates a share is
a tanh, and a singular matrix is infinitely far away, as a prior needs. In closed coordinates it is
an ordinary point, which a maximum can reach: a share is a sine, and in a row whose variance is free
of all constraint, the entries of L are the numbers themselves.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from jmjax.numerics.arrays import Array
from jmjax.numerics.backend import namespace


def filled_in(places: Int[np.ndarray, "size size"]) -> Bool[np.ndarray, "size size"]:
    """Where L can differ from 0, if the matrix is 0 wherever it has no place."""
    used = np.tril(places >= 0) | np.eye(len(places), dtype=bool)
    for j in range(len(places)):
        used[j:, j:] |= np.tril(used[j:, j, None] & used[j:, j])
    return used


def repeats(places: Int[np.ndarray, "size size"]) -> dict[tuple[int, int], tuple[int, int]]:
    """For each covariance that latent classes share, where it first appears."""
    first: dict[int, tuple[int, int]] = {}
    pairs = [(i, j) for j, i in np.argwhere(np.triu(places >= 0, 1)).tolist()]
    found = {pair: first.setdefault(places[pair], pair) for pair in pairs}
    return {pair: origin for pair, origin in found.items() if pair != origin}


@dataclass(frozen=True, eq=False)
class Triangle:
    places: Int[np.ndarray, "size size"]  # as in `Layout.matrices`
    free: Bool[np.ndarray, "size size"]  # below the diagonal
    closed: bool
    direct: Bool[np.ndarray, " size"]  # the rows whose entries of L are the numbers themselves

    @cached_property
    def copies(self) -> dict[tuple[int, int], tuple[int, int]]:
        return repeats(self.places)

    @property
    def shares(self) -> Bool[np.ndarray, "size size"]:
        return self.free & ~self.direct[:, None]

    @property
    def solved(self) -> Bool[np.ndarray, "size size"]:
        """The entries of L that follow from a covariance that is held, repeated or 0."""
        return np.tril(filled_in(self.places), -1) & ~self.free

    def _table(self, vector: Array) -> Float[Array, "... size size"]:
        unit = np.eye(len(self.places), dtype=np.int8)
        return namespace(vector).where(self.places < 0, unit, vector[..., self.places])

    def root(self, numbers: Array) -> Float[Array, "... size size"]:
        """L, which has a `nan` if the held values are impossible.

        In `numbers`, a variance's place has a standard deviation, and a held covariance's has that.
        """
        xp, table, index = namespace(numbers), self._table(numbers), np.arange(len(self.places))
        room = table[..., index, index]  # the length that each row has left
        columns: list[Array] = []
        for j, (shares, solved) in enumerate(zip(self.shares.T, self.solved.T, strict=True)):
            x = table[..., j]
            column = xp.where(index == j, room, xp.where(self.free[:, j], x, 0))
            if shares.any():
                own = xp.where(shares, x, 0)
                share = xp.sin(own) if self.closed else xp.tanh(own)
                column = xp.where(shares, share * room, column)
                room = room * xp.cos(own) if self.closed else room / xp.cosh(own)
            if solved.any():
                for i, (a, b) in ((i, at) for (i, k), at in self.copies.items() if k == j):
                    earlier = sum(each[..., a, None] * each[..., b, None] for each in columns)
                    x = xp.where(index == i, earlier, x)
                known = sum(each * each[..., j, None] for each in columns)
                column = xp.where(solved, (x - known) / room[..., j, None], column)
                shortened = solved & ~self.direct
                left = xp.where(shortened, room**2 - column**2, 1)
                room = xp.where(shortened, _positive_root(left), room)
            columns.append(column)
        return xp.stack(columns, -1)

    def matrix(self, numbers: Array) -> Float[Array, "... size size"]:
        xp, root = namespace(numbers), self.root(numbers)
        product = root @ xp.swapaxes(root, -1, -2)
        # Tied variances stay equal to the last digit, and an impossible matrix keeps its nan.
        given = np.diag(~self.direct)
        return xp.where(given, self._table(numbers) ** 2 + 0 * product, product)

    def numbers(self, values: Array) -> Float[Array, "... size size"]:
        """The inverse of `matrix`, but on the diagonal only for the direct rows."""
        xp, rest, index = namespace(values), self._table(values), np.arange(len(self.places))
        columns = []
        for j in index:
            columns.append(xp.where(index >= j, rest[..., j], 0))
            columns[j] = columns[j] / _positive_root(rest[..., j, j, None])
            rest = rest - columns[j][..., None] * columns[j][..., None, :]
        root = xp.stack(columns, -1)
        share = xp.where(self.shares, root, 0) / xp.sqrt(xp.where(self.shares, _left(root), 1))
        return xp.where(self.shares, xp.arcsin(share) if self.closed else xp.arctanh(share), root)

    def log_slopes(self, numbers: Array) -> Array:
        """In open coordinates: the sum of the logs of each covariance's slope in its own number."""
        xp, root = namespace(numbers), self.root(numbers)
        rows, columns = np.nonzero(self.free)
        left = _left(root)
        slopes = root[columns, columns] * left[rows, columns + 1] / xp.sqrt(left[rows, columns])
        return xp.sum(xp.log(slopes))


def _left(root: Array) -> Array:
    """The squared length of each row from each entry on."""
    return (root * root) @ np.tri(root.shape[-1], dtype=np.int8)


def _positive_root(x: Array) -> Array:
    xp = namespace(x)
    return xp.sqrt(xp.where(xp.real(x) > 0, x, np.nan))
