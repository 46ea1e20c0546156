"""The map from free, unbounded coordinates to named parameters, with ties and held values."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.errors import few
from jmjax.model.parameters.layout import RANGES, Kind, Layout, with_entries
from jmjax.model.parameters.plan import Plan, plan_of
from jmjax.model.parameters.trees import is_numbers
from jmjax.model.parameters.triangle import Triangle
from jmjax.numerics.arrays import Array, Flag, Number, ParameterVector, Scalar
from jmjax.numerics.backend import is_traced, namespace
from jmjax.numerics.linalg import is_semidefinite
from jmjax.numerics.record import Record, static

Given = TypeVar("Given")


class Coordinates(Record):
    """Positive parameters are logged and probabilities are logits. A covariance matrix is its
    log standard deviations and the inverse tanh of its partial correlations.

    Those are the open coordinates. In the `closed` ones, the effects' covariance can be singular.
    `triangle.py` has both.
    """

    layout: Layout = static()
    source: tuple[int, ...] = static()  # each parameter's coordinate; -1 if held
    held: Array  # [parameters]; read only where `source` is -1
    # [parameters], or None if open. A standard deviation, or an entry of a covariance's root, is
    # its unit times the sinh of its coordinate: linear through 0, and like a log far from it.
    unit: Array | None = None
    # Positive parameters that are log(1 + exp x) of their coordinate, and so straight above 1. A
    # Weibull's shape on a scale such as age moves in step with its intercept, along a narrow ridge
    # that a log would bend.
    straight: tuple[int, ...] = static(default=())
    tied_to: tuple[int, ...] = static(default=())  # the first of each one's tie, held or not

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
            if not is_numbers(value) or np.ndim(value):
                raise ValueError(f"Hold {pattern!r} at one number, not at {value!r}.")
            for k in layout.match(pattern):
                if not np.isfinite(value) or np.isfinite(held[k]) and held[k] != value:
                    raise ValueError(f"Hold {layout.names[k]!r} and its ties at one finite value.")
                held[leader == leader[k]] = value
        check_range(layout, held)
        free = np.unique(leader[np.isnan(held)])
        source = np.where(np.isnan(held), np.searchsorted(free, leader), -1)
        return cls(
            layout, tuple(source.tolist()), np.nan_to_num(held), tied_to=tuple(leader.tolist())
        )

    def holding(self, hold: Mapping[str, Number]) -> "Coordinates":
        """With more parameters held, or the same at other values, which may be traced."""
        source, held, ties = np.array(self.source), self.held, np.array(self.tied_to)
        for pattern, value in self.layout.spelt_out(hold).items():
            if np.ndim(value):
                raise ValueError(f"Hold {pattern!r} at one number, not at {value!r}.")
            chosen = np.isin(ties, ties[self.layout.match(pattern)])
            if not is_traced(value):
                check_range(self.layout, np.where(chosen, np.nan_to_num(value, nan=np.inf), np.nan))
            held = namespace(held, value).where(chosen, value, held).astype(self.held.dtype)
            source[chosen] = -1
        source = np.where(source < 0, -1, np.searchsorted(np.unique(source[source >= 0]), source))
        return replace(self, source=tuple(source.tolist()), held=held)

    @cached_property
    def size(self) -> int:
        return max(self.source, default=-1) + 1

    @property
    def leaders(self) -> Array:
        """For each coordinate, the first parameter that it drives."""
        return self.plan.leaders

    @cached_property
    def bounded(self) -> Array:
        """Which coordinates are logs, logits or correlations, and so have no units."""
        return ~(self.plan.real | self.plan.straight)[self.leaders]

    @property
    def coefficients(self) -> Array:
        """Which coordinates are the parameters themselves."""
        return self.plan.real[self.leaders]

    @cached_property
    def plan(self) -> Plan:
        return plan_of(self.layout, self.source, self.unit is not None, self.straight)

    def closed(self, values: ParameterVector) -> "Coordinates":
        """Closed coordinates, in the units of the effects' standard deviations at some values."""
        if not self.layout.effects:
            return self
        xp, square = namespace(values), np.array(self.layout.effects)
        sd = xp.sqrt(values[np.diagonal(square)])
        by_row = xp.broadcast_to(sd[:, None], square.shape)
        unit = with_entries(xp.ones_like(values), _lower(square), by_row)
        first = np.pad(self.leaders, (0, 1))[np.array(self.source)]  # tied variances share a unit
        return replace(self, unit=unit[first])

    def _numbers(self, free: Array) -> Array:
        """The parameters, with each matrix still as the numbers that its `Triangle` takes."""
        xp, plan = namespace(free, self.held), self.plan
        source, rivals = plan.source, plan.rivals
        raw = free[..., source] if self.size else xp.zeros(free.shape[:-1] + source.shape)
        values = xp.exp(raw * plan.logged)
        if rivals is not None:
            left = 1 - xp.where(source < 0, self.held, 0) @ rivals
            values = values * left / (1 + xp.where(source < 0, 0, values) @ rivals)
        if self.unit is not None:
            raw = xp.where(plan.scaled, self.unit * xp.sinh(raw * plan.scaled), raw)
        if self.straight:
            above = xp.where(plan.straight & (xp.real(raw) > 0), raw, 0)
            rest = xp.log(1 + xp.exp(raw * plan.straight - 2 * above))
            raw = xp.where(plan.straight, above + rest, raw)
        held = xp.where(plan.variance, xp.sqrt(xp.abs(self.held)), self.held)
        return xp.where(source < 0, held, xp.where(plan.logged, values, raw))

    def natural(self, free: Array) -> Array:
        """The parameter vector, for coordinates on the last axis."""
        return self._with_matrices(self._numbers(free), skip=None)

    def rooted(self, free: Array) -> Array:
        """The same as a rooted vector: see `Layout.root_places`."""
        numbers, effects = self._numbers(free), self.plan.effects
        values = self._with_matrices(numbers, skip=effects)
        if effects is None or self.plan.elementwise:
            return values
        return with_entries(values, self.layout.root_places, effects.root(numbers))

    def _with_matrices(self, numbers: Array, skip: Triangle | None) -> Array:
        xp, values = namespace(numbers), numbers
        for each in (each for each in self.plan.triangles if each is not skip):
            matrix, places = each.matrix(numbers), _lower(each.places)
            held = xp.asarray(self.held)[places] + 0 * matrix
            matrix = xp.where(self.plan.source[places] < 0, held, matrix)
            values = with_entries(values, places, matrix)
        return values

    def free(self, values: Array) -> Array:
        """The coordinates of a parameter vector; of tied parameters, the first is read."""
        xp, plan = namespace(values, self.held), self.plan
        odds = values if plan.rivals is None else values / (1 - values @ plan.rivals)
        raw = xp.where(plan.variance, xp.sqrt(xp.where(plan.variance, odds, 1)), odds)
        for each in plan.triangles:
            own = np.where(each.free | np.diag(each.direct), each.places, -1)
            raw = with_entries(raw, own, each.numbers(values))
        raw = xp.where(plan.logged, xp.log(xp.where(plan.logged, raw, 1)), raw)
        if self.straight:
            raw = raw + xp.log(1 - xp.exp(-xp.where(plan.straight, raw, np.inf)))
        if self.unit is not None:
            raw = xp.where(plan.scaled, xp.arcsinh(raw / self.unit), raw)
        return raw[..., self.leaders]

    def linearise(self, free: Array) -> tuple[Array, Array]:
        """The parameter vector and its Jacobian, [parameters, coordinates]."""
        return self._with_jacobian(self.natural, free)

    def linearise_rooted(self, free: Array) -> tuple[Array, Array]:
        if self.plan.elementwise and namespace(free, self.held) is np:
            probe = self.rooted(free.astype(float) + 1e-40j)  # single precision loses that step
            return probe.real, 1e40 * probe.imag[:, None] * self.plan.drives
        return self._with_jacobian(self.rooted, free)

    def _with_jacobian(
        self, function: Callable[[Array], Array], free: Array
    ) -> tuple[Array, Array]:
        if namespace(free, self.held) is not np:
            return function(free), jax.jacfwd(function)(free)
        # The map is analytic, so a complex step differentiates it to full precision.
        probes = function(free + 1e-40j * np.eye(self.size + 1, self.size))
        return probes[-1].real, 1e40 * probes[:-1].imag.T

    def log_jacobian(self, free: Array) -> Array:
        """In open coordinates, the log determinant of `linearise` on the leaders, up to a constant.
        It is triangular but for the simplexes."""
        assert self.unit is None
        xp, kinds, plan = namespace(free, self.held), np.array(self.layout.kinds), self.plan
        values, logged = self.natural(free), self.leaders[plan.logged[self.leaders]]
        total = xp.sum(xp.log(values[logged]))
        if self.straight:
            total += xp.sum(xp.log(-xp.expm1(-values[self.leaders[plan.straight[self.leaders]]])))
        if plan.rivals is not None:
            shares = np.unique(plan.rivals[logged[kinds[logged] == Kind.PROBABILITY]], axis=0)
            total += xp.sum(xp.log(1 - shares @ values))
        numbers = self._numbers(free)
        return total + sum(each.log_slopes(numbers) for each in plan.triangles if each.free.any())

    def with_ties(self, values: Mapping[str, Given]) -> dict[str, Given]:
        """The values of free parameters, each also under every name that is tied to it."""
        sources = {self.source[self.layout.position(name)]: x for name, x in values.items()}
        pairs = zip(self.layout.names, self.source, strict=True)
        return {name: sources[k] for name, k in pairs if k >= 0 and k in sources}


def _lower(square: Array) -> Array:
    return np.where(np.tri(len(square), dtype=bool), square, -1)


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
