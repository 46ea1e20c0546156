"""Penalties on coefficients, subtracted from the log-likelihood."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np
from jaxtyping import Bool, Float

from jmjax.model.options import listed
from jmjax.model.parameters.coordinates import Coordinates
from jmjax.model.parameters.layout import Kind, Layout
from jmjax.numerics.arrays import Array, FreeMatrix, FreeVector, Number
from jmjax.numerics.backend import is_traced, namespace
from jmjax.numerics.record import Record, static

FIRST_STRENGTH = 1.0  # from which a fit chooses one


@dataclass(frozen=True)
class Penalty:
    parameters: str | Sequence[str]
    strength: Number | None = None

    def __post_init__(self) -> None:
        if self.strength is None:
            if isinstance(self, Lasso):
                raise TypeError(
                    "Give the lasso's strength. Only Ridge and Smooth choose their own."
                )
        elif not is_traced(self.strength) and not 0 <= self.strength < np.inf:
            raise ValueError(f"A penalty's strength must be 0 or more, not {self.strength!r}.")


@dataclass(frozen=True)
class Ridge(Penalty):
    """A penalty that shrinks coefficients: `strength` / 2 times their sum of squares.

    Args:
        parameters: the names or patterns of the parameters to penalise.
        strength: the penalty's weight, which is 0 or more. Left out, the fit chooses it by the
            marginal likelihood.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> model = jm.Model(model.markers, model.events, penalty=jm.Ridge("event:drug*", 50))
        >>> round(jm.fit(model, data).params["event:drug[T.placebo]"], 3)
        0.015
    """


@dataclass(frozen=True)
class Lasso(Penalty):
    """A penalty that sets some coefficients to exactly 0.

    It is `strength` times the sum of their absolute values.

    Args:
        parameters: the names or patterns of the parameters to penalise.
        strength: the penalty's weight, which is 0 or more.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> model = jm.Model(model.markers, model.events, penalty=jm.Lasso("event:drug*", 5))
        >>> abs(jm.fit(model, data).params["event:drug[T.placebo]"])
        0.0
    """


@dataclass(frozen=True)
class Smooth(Penalty):
    """A penalty that smooths a spline: `strength` / 2 times its squared differences.

    Each spline among the parameters, as in `"*:baseline*"`, is differenced on its own.

    Args:
        parameters: the names or patterns of the parameters to penalise.
        strength: the penalty's weight, which is 0 or more. Left out, the fit chooses one for
            each spline, by the marginal likelihood.
        order: the order of the differences. At 2 a straight line is free, and at 1 only a constant.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> hazard = jm.Hazard(baseline=jm.BSpline(8), link=None)
        >>> round(jm.fit(jm.Model(None, hazard, penalty=jm.Smooth("*:baseline*", 10)), data).df, 1)
        4.6
    """

    order: int = 2


class Penalties(Record):
    """All the penalties: strengths · (rows · parameters)² / 2 + lasso · |coordinates|."""

    rows: Float[Array, "terms parameters"] | None = None
    strengths: Float[Array, " terms"] | None = None
    lasso: FreeVector | None = None
    # The name, and the range of terms, of each strength that a fit is to choose.
    chosen: tuple[tuple[str, int, int], ...] = static(default=())
    covered: tuple[int, ...] = static(default=())  # the parameters that are under a ridge

    def value(self, params: Array, free: Array) -> Number:
        ridge: Number = 0
        if self.rows is not None and self.strengths is not None:
            ridge = (params @ self.rows.T) ** 2 @ self.strengths / 2
        return ridge + (0 if self.lasso is None else namespace(free).abs(free) @ self.lasso)

    @property
    def members(self) -> Bool[np.ndarray, "chosen terms"]:
        each = np.arange(0 if self.rows is None else len(self.rows))
        return np.array([(each >= low) & (each < high) for _, low, high in self.chosen])

    def in_coordinates(self, coordinates: Coordinates) -> Float[Array, "terms coordinates"]:
        assert self.rows is not None
        return self.rows @ coordinates.plan.drives.astype(self.rows.dtype)

    def in_networks(self, coordinates: Coordinates) -> Bool[np.ndarray, " coordinates"]:
        """Which coordinates are a network's penalised weights."""
        return np.isin(
            coordinates.leaders, list({*self.covered} & {*coordinates.layout.in_modules})
        )

    def shrinkage(
        self, coordinates: Coordinates, inverse: FreeMatrix, strengths: Array
    ) -> Float[Array, "terms terms"]:
        """Its diagonal has the degrees of freedom that each term takes away.

        Where the likelihood curves the wrong way, as a network's may, it counts as flat.
        """
        xp = namespace(self, inverse, strengths)
        rows = xp.sqrt(strengths)[:, None] * self.in_coordinates(coordinates)
        values, vectors = xp.linalg.eigh(xp.nan_to_num(rows @ inverse @ rows.T))
        return vectors * xp.clip(values, 0, 1) @ vectors.T

    def with_more(self, rows: Float[Array, "terms parameters"]) -> "Penalties":
        """With further terms, whose strength is 1."""
        ones = np.ones(len(rows))
        if self.rows is None or self.strengths is None:
            return replace(self, rows=rows, strengths=ones)
        return replace(
            self, rows=np.vstack([self.rows, rows]), strengths=np.append(self.strengths, ones)
        )

    def times(self, factor: Number) -> "Penalties":
        strengths, lasso = jax.tree.map(lambda x: x * factor, (self.strengths, self.lasso))
        return replace(self, strengths=strengths, lasso=lasso)

    def among(self, kept: Array) -> "Penalties":
        """For some of the coordinates."""
        return self if self.lasso is None else replace(self, lasso=self.lasso[kept])


def differences(layout: Layout, positions: Sequence[int], order: int) -> list[Array]:
    """For each vector among the parameters, the matrix that takes its differences."""
    vectors: dict[tuple[str, str], list[int]] = {}
    for k in positions:
        head, _, rest = layout.names[k].partition("[")
        # A matrix is differenced along its rows, and a pytree along each of its leaves.
        deep = re.fullmatch(r"(.*\[\d+\]\..*\[(?:\d+,)*|.*\[(?:\d+,)+)\d+\](.*)", layout.names[k])
        key = (deep[1], deep[2]) if deep else (head, rest.partition("]")[2])
        vectors.setdefault(key, []).append(k)
    unit = np.eye(len(layout.names))
    for members in vectors.values():
        if len(members) <= order or order < 1:
            raise ValueError(
                f"Cannot take differences of order {order} along {layout.names[members[0]]!r}. "
                "Name all of a spline's coefficients, as in 'event:baseline*', or lower the order."
            )
    return [np.diff(unit[members], order, axis=0) for members in vectors.values()]


def combine(penalties: Sequence[Penalty], coordinates: Coordinates) -> Penalties:
    """Their strengths may be traced."""
    layout, xp = coordinates.layout, namespace([each.strength for each in penalties])
    rows: list[Array] = []
    strengths, chosen, covered, lasso = [], [], [], None
    for penalty in penalties:
        positions, strength = layout.match(penalty.parameters), penalty.strength
        if bounded := [layout.names[k] for k in positions if layout.kinds[k] != Kind.REAL]:
            raise ValueError(f"Only coefficients can be penalised; leave out {bounded}.")
        if isinstance(penalty, Lasso):
            sources = [coordinates.source[k] for k in positions if coordinates.source[k] >= 0]
            if sources and strength is not None and (is_traced(strength) or strength):
                own = np.bincount(sources, minlength=coordinates.size) * 1.0 * strength
                lasso = own if lasso is None else lasso + own
            continue
        if isinstance(penalty, Smooth):
            parts = differences(layout, positions, penalty.order)
        else:
            parts = [np.eye(len(layout.names))[positions]]
            covered += positions if strength is None or is_traced(strength) or strength else []
        for part in parts:
            if strength is None:
                first, last = (layout.names[k] for k in np.flatnonzero(part.any(0))[[0, -1]])
                name = f"{first} to {last}" if parts[1:] else ", ".join(listed(penalty.parameters))
                before = sum(len(each) for each in rows)
                chosen.append((name, before, before + len(part)))
            rows.append(part)
            strengths.append(
                xp.ones(len(part)) * (FIRST_STRENGTH if strength is None else strength)
            )
    if not rows:
        return Penalties(lasso=lasso)
    terms = np.concatenate(rows), xp.concatenate(strengths)
    return Penalties(*terms, lasso, tuple(chosen), tuple(covered))
