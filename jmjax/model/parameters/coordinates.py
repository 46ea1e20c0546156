"""The map from free, unbounded coordinates to named parameters, with ties and held values."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.errors import few
from jmjax.model.parameters.layout import RANGES, Kind, Layout, Place
from jmjax.numerics.arrays import Array, Flag, ParameterVector, Scalar
from jmjax.numerics.backend import namespace
from jmjax.numerics.linalg import is_semidefinite
from jmjax.numerics.record import Record, static

Given = TypeVar("Given")


class Coordinates(Record):
    """Positive parameters are logged and probabilities are logits. A covariance matrix is its
    log standard deviations and the inverse tanh of its partial correlations, so that any one
    entry can be held and any variances tied."""

    layout: Layout = static()
    source: tuple[int, ...] = static()  # each parameter's coordinate; -1 if held
    held: Array  # [parameters]; read only where `source` is -1

    @classmethod
    def build(
        cls, layout: Layout, tie: Iterable[str | Iterable[str]], hold: Mapping[str, float]
    ) -> "Coordinates":
        leader = np.arange(len(layout.names))
        for group in tie:
            members = layout.match(group)
            kinds = {layout.kinds[k] for k in members}
            if len(members) < 2:
                raise ValueError(
                    f"The tie {group!r} names one parameter. Give each tie as a list of names, "
                    "or as a pattern such as '*:age'."
                )
            if len(kinds) > 1 or kinds & {Kind.COVARIANCE, Kind.CORRELATION}:
                raise ValueError(
                    f"Cannot tie {few(layout.names[k] for k in members)}. Tie coefficients with "
                    "coefficients and variances with variances; covariances can only be held."
                )
            leader[np.isin(leader, leader[members])] = leader[members].min()
        held = np.full(len(leader), np.nan)
        for pattern, value in hold.items():
            for k in layout.match(pattern):
                if not np.isfinite(value) or np.isfinite(held[k]) and held[k] != value:
                    raise ValueError(f"Hold {layout.names[k]!r} and its ties at one finite value.")
                held[leader == leader[k]] = value
        check_range(layout, held)
        free = np.unique(leader[np.isnan(held)])
        source = np.where(np.isnan(held), np.searchsorted(free, leader), -1)
        return cls(layout, tuple(source.tolist()), np.nan_to_num(held))

    @property
    def size(self) -> int:
        return max(self.source, default=-1) + 1

    @property
    def leaders(self) -> Array:
        """For each coordinate, the first parameter that it drives."""
        return np.array([self.source.index(k) for k in range(self.size)], dtype=int)

    @property
    def bounded(self) -> Array:
        """Which coordinates are logs, logits or correlations, and so have no units."""
        return np.array(self.layout.kinds)[self.leaders] != Kind.REAL

    def natural(self, free: Array) -> Array:
        """The parameter vector, for coordinates on the last axis."""
        xp = namespace(free, self.held)
        source, power, real, rivals = _masks(self.layout, self.source)
        raw = free[..., source] if self.size else xp.zeros(free.shape[:-1] + source.shape)
        values = xp.exp(raw * power)
        if rivals is not None:
            left = 1 - xp.where(source < 0, self.held, 0) @ rivals
            values = values * left / (1 + xp.where(source < 0, 0, values) @ rivals)
        values = xp.where(source < 0, self.held, xp.where(real, raw, values))
        return self._correlate(values, raw, forward=True)

    def free(self, values: Array) -> Array:
        """The coordinates of a parameter vector; of tied parameters, the first is read."""
        xp = namespace(values, self.held)
        kinds = np.array(self.layout.kinds)
        logged = np.isin(kinds, [Kind.POSITIVE, Kind.VARIANCE, Kind.PROBABILITY])
        rivals = _masks(self.layout, self.source)[-1]
        odds = values if rivals is None else values / (1 - values @ rivals)
        logs = xp.log(xp.where(logged, odds, 1))
        raw = xp.where(logged, xp.where(kinds == Kind.VARIANCE, logs / 2, logs), values)
        return self._correlate(values, raw, forward=False)[..., self.leaders]

    def linearise(self, free: Array) -> tuple[Array, Array]:
        """The parameter vector and its Jacobian, [parameters, coordinates]."""
        if namespace(free, self.held) is not np:
            return self.natural(free), jax.jacfwd(self.natural)(free)
        # The map is analytic, so a complex step differentiates it to full precision.
        probes = self.natural(free + 1e-40j * np.eye(self.size + 1, self.size))
        return probes[-1].real, 1e40 * probes[:-1].imag.T

    def log_jacobian(self, free: Array) -> Array:
        """The log determinant of `linearise` on the leaders, up to a constant. It is triangular
        but for the simplexes."""
        xp, kinds = namespace(free, self.held), np.array(self.layout.kinds)
        source, _, _, rivals = _masks(self.layout, self.source)
        values, leaders = self.natural(free), self.leaders
        logged = leaders[np.isin(kinds[leaders], [Kind.POSITIVE, Kind.VARIANCE, Kind.PROBABILITY])]
        total = xp.sum(xp.log(values[logged]))
        if rivals is not None:
            shares = np.unique(rivals[logged[kinds[logged] == Kind.PROBABILITY]], axis=0)
            total += xp.sum(xp.log(1 - shares @ values))
        slopes: list[Array] = []
        for square in self.layout.matrices:
            self._one_matrix(square, values, free[source], True, slopes)
        return total + xp.sum(xp.log(xp.stack(slopes))) if slopes else total

    def with_ties(self, values: Mapping[str, Given]) -> dict[str, Given]:
        """The values of free parameters, each also under every name that is tied to it."""
        sources = {self.source[self.layout.position(name)]: x for name, x in values.items()}
        pairs = zip(self.layout.names, self.source, strict=True)
        return {name: sources[k] for name, k in pairs if k >= 0 and k in sources}

    def _correlate(self, values: Array, raw: Array, forward: bool) -> Array:
        """Fill in the off-diagonal entries of `values` (forward) or of `raw` (backward)."""
        xp = namespace(values, raw)
        filled: dict[int, Array] = {}
        for square in self.layout.matrices:
            filled |= self._one_matrix(square, values, raw, forward, [])
        result = values if forward else raw
        if not filled:
            return result
        index = np.arange(len(self.source))
        index[list(filled)] = len(index) + np.arange(len(filled))
        return xp.concatenate([result, xp.stack(list(filled.values()), -1)], -1)[..., index]

    def _one_matrix(
        self, square: Place, values: Array, raw: Array, forward: bool, slopes: list[Array]
    ) -> dict[int, Array]:
        xp = namespace(values, raw)
        sd = [xp.sqrt(values[..., row[i]]) if row[i] >= 0 else 1.0 for i, row in enumerate(square)]
        filled = {}
        factor: list[list[Array]] = []  # the Cholesky factor of the correlation matrix
        for i, places in enumerate(square):
            row: list[Array] = []
            room = 1.0  # the length that this row of the factor has left
            for j, k in enumerate(places[:i]):
                known = sum(a * b for a, b in zip(row, factor[j], strict=False))
                if forward and k >= 0 and self.source[k] >= 0:
                    row.append(xp.tanh(raw[..., k]) * room)
                    filled[k] = (known + row[j] * factor[j][j]) * sd[i] * sd[j]
                    narrowing = xp.cosh(raw[..., k])
                    slopes.append(room * factor[j][j] * sd[i] * sd[j] / narrowing**2)
                    room = room / narrowing
                    continue
                correlation = values[..., k] / (sd[i] * sd[j]) if k >= 0 else 0.0
                row.append((correlation - known) / factor[j][j])
                if not forward and k >= 0:
                    filled[k] = xp.arctanh(row[j] / room)
                left = room**2 - row[j] ** 2
                room = xp.sqrt(xp.where(xp.real(left) > 0, left, np.nan))
                if forward and square[i][i] >= 0:  # an impossible matrix must not pass as sound
                    filled[places[i]] = values[..., places[i]] + 0 * room
            factor.append([*row, xp.asarray(room, values.dtype)])
        return filled


@lru_cache(64)
def _masks(layout: Layout, source: tuple[int, ...]) -> tuple[Array, Array, Array, Array | None]:
    kinds = np.array(layout.kinds)
    power = np.select([kinds == Kind.VARIANCE, kinds == Kind.REAL], [2, 0], 1).astype(np.int8)
    rivals = np.diag(kinds == Kind.PROBABILITY).astype(np.int8)  # who shares a total of 1
    for simplex in layout.simplexes:
        rivals[np.ix_(simplex, simplex)] = 1
    return np.array(source, np.int32), power, kinds == Kind.REAL, rivals if rivals.any() else None


def check_range(layout: Layout, values: Array) -> None:
    """Refuse values outside their parameter's range. A `nan` stands for no value."""
    for name, kind, value in zip(layout.names, layout.kinds, values, strict=True):
        low, high = RANGES[kind]
        if value <= low or value >= high:
            remedy = " To have no variance, drop the effect." if kind is Kind.VARIANCE else ""
            raise ValueError(
                f"{name!r} must lie strictly between {low} and {high}, not at {value}.{remedy}"
            )


def possible_matrices(layout: Layout, params: ParameterVector) -> Flag:
    """Whether every covariance or correlation matrix is positive semidefinite, up to rounding."""
    xp = namespace(params)
    possible = xp.asarray(True)
    for square in map(np.array, layout.matrices):
        unit = np.eye(len(square), dtype=params.dtype)
        possible &= is_semidefinite(xp.where(square < 0, unit, params[square]))
    return possible


def nan_if_impossible(layout: Layout, params: ParameterVector) -> Scalar:
    """1, or `nan` for an impossible covariance. A product with it has no gradient there either."""
    return jnp.where(possible_matrices(layout, params), 1, jnp.nan).astype(params.dtype)


def admissible(layout: Layout, params: ParameterVector) -> Flag:
    """Whether traced parameters are in their ranges. A variance may be 0."""
    low, high = np.array([RANGES[kind] for kind in layout.kinds]).T
    closed = np.isin(layout.kinds, (Kind.VARIANCE, Kind.CORRELATION))
    inside = (params > low) & (params < high) | closed & jnp.isfinite(params)
    sound = [jnp.all(inside), possible_matrices(layout, params)]
    sound += [jnp.sum(params[np.array(each)]) < 1 for each in layout.simplexes]
    return jnp.all(jnp.stack(sound))
