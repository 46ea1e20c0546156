"""Prior distributions, and their density in the free coordinates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jmjax.errors import few
from jmjax.model.coordinates import Coordinates
from jmjax.model.parameters import Kind, Layout, Place, pick
from jmjax.model.penalties import differences
from jmjax.numerics import tracing
from jmjax.numerics.backend import Array, all_digits
from jmjax.numerics.linalg import cholesky
from jmjax.numerics.record import Record, static

SCALES = (Kind.POSITIVE, Kind.VARIANCE)
PAIRS = (Kind.COVARIANCE, Kind.CORRELATION)


@dataclass(frozen=True)
class Prior:
    """A density, up to a constant, for the parameters that its name or pattern matches."""

    kinds: ClassVar[tuple[Kind, ...]] = tuple(Kind)  # that it can be put on

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name not in ("mean", "on", "function") and not np.all(np.isfinite(value)):
                raise ValueError(f"{type(self).__name__} needs a finite {name}, not {value!r}.")
            if (
                name in ("sd", "shape", "rate", "df", "concentration", "order")
                and np.min(value) <= 0
            ):
                raise ValueError(f"{type(self).__name__} needs a positive {name}, not {value!r}.")

    def cover(self, layout: Layout, matched: list[int]) -> list[int]:
        """The parameters that it describes, given those that were named."""
        if wrong := [layout.names[k] for k in matched if layout.kinds[k] not in self.kinds]:
            raise ValueError(
                f"A {type(self).__name__} prior does not suit {few(wrong)}. Narrow the pattern."
            )
        return matched

    def log_density(self, layout: Layout, positions: Sequence[int], params: Array) -> Array:
        raise NotImplementedError

    def __str__(self) -> str:
        def shown(value: Any) -> str:
            text = np.array2string(
                np.asarray(value), separator=", ", formatter={"float_kind": "{:.3g}".format}
            )
            return " ".join(text.split())

        values = (f"{name}={shown(x)}" for name, x in vars(self).items() if x is not None)
        return f"{type(self).__name__}({', '.join(values)})"


@dataclass(frozen=True)
class Normal(Prior):
    """Independent normals. On a bounded parameter, it is truncated to the parameter's range."""

    mean: Any = 0.0
    sd: Any = 1.0

    def log_density(self, layout: Layout, positions: Sequence[int], params: Array) -> Array:
        return (
            -jnp.sum(
                ((pick(params, tuple(positions)) - np.array(self.mean)) / np.array(self.sd)) ** 2
            )
            / 2
        )


def _powered(
    layout: Layout, positions: Sequence[int], params: Array, on: str | None
) -> tuple[Array, Array]:
    """Scale parameters as an SD, a variance or a precision, and the log Jacobian of that."""
    x = pick(params, tuple(positions))
    if on is None:
        return x, 0.0
    squared = np.array([layout.kinds[k] is Kind.VARIANCE for k in positions])
    power = {"sd": 1, "variance": 2, "precision": -2}[on] / (1.0 + squared)
    return x**power, jnp.sum((power - 1) * jnp.log(x))


@dataclass(frozen=True)
class Gamma(Prior):
    """A gamma distribution for a positive parameter.

    For a `sigma` or a variance, `on` may put it on the "sd", the "variance" or the "precision".
    """

    shape: float
    rate: float
    on: str | None = None
    kinds: ClassVar[tuple[Kind, ...]] = SCALES

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.on not in (None, "sd", "variance", "precision"):
            raise ValueError(f"on must be 'sd', 'variance' or 'precision', not {self.on!r}.")

    def log_density(self, layout: Layout, positions: Sequence[int], params: Array) -> Array:
        x, jacobian = _powered(layout, positions, params, self.on)
        return jnp.sum((self.shape - 1) * jnp.log(x) - self.rate * x) + jacobian


@dataclass(frozen=True)
class HalfT(Prior):
    """A half Student-t for a positive parameter; for a variance, it is on the SD."""

    sd: Any
    df: float = 3.0
    kinds: ClassVar[tuple[Kind, ...]] = SCALES

    def log_density(self, layout: Layout, positions: Sequence[int], params: Array) -> Array:
        x, jacobian = _powered(layout, positions, params, "sd")
        return jacobian - (self.df + 1) / 2 * jnp.sum(
            jnp.log1p((x / np.array(self.sd)) ** 2 / self.df)
        )


def _square(layout: Layout, matched: Sequence[int], prior: Prior) -> Place:
    """The smallest independent block of a covariance matrix that holds the named entries."""
    for square in map(np.array, layout.matrices):
        if set(matched) <= set(square.flat):
            rows = np.isin(square, matched).any(1)
            linked: Array = (square >= 0) & (np.eye(len(square)) == 0)
            for _ in square:
                rows |= linked[rows].any(0)
            return square[np.ix_(rows, rows)].tolist()
    names = few(layout.names[k] for k in matched)
    raise ValueError(
        f"{type(prior).__name__} is for the entries of one covariance matrix, not for {names}."
    )


@dataclass(frozen=True)
class InverseWishart(Prior):
    """An inverse-Wishart for a whole covariance matrix. Name any of its entries, as "y:var(*)"."""

    df: float
    scale: Any

    def cover(self, layout: Layout, matched: list[int]) -> list[int]:
        square, scale = np.array(_square(layout, matched, self)), np.atleast_2d(self.scale)
        if square.min() < 0 or len(np.unique(square)) < len(np.tril_indices(len(square))[0]):
            raise ValueError(
                "An inverse-Wishart needs a full covariance matrix. Put a Gamma on each precision."
            )
        if (
            scale.shape != square.shape
            or np.linalg.eigvalsh(scale)[0] <= 0
            or self.df <= len(square) - 1
        ):
            size = len(square)
            raise ValueError(
                f"This inverse-Wishart needs a positive-definite {size} by {size} scale and df "
                f"> {size - 1}."
            )
        return np.unique(square).tolist()

    def log_density(self, layout: Layout, positions: Sequence[int], params: Array) -> Array:
        lower, inverse = cholesky(pick(params, _square(layout, positions, self)))
        trace = jnp.sum(inverse @ np.atleast_2d(self.scale) * inverse)
        return -(self.df + len(lower) + 1) * jnp.sum(jnp.log(jnp.diagonal(lower))) - trace / 2


@dataclass(frozen=True)
class LKJ(Prior):
    """The LKJ distribution for the correlations of a matrix. Name any of its covariances."""

    concentration: float = 2.0

    def cover(self, layout: Layout, matched: list[int]) -> list[int]:
        square = np.array(_square(layout, matched, self))
        if not (pairs := [k for k in square[np.tril_indices(len(square), -1)].tolist() if k >= 0]):
            raise ValueError(
                f"{few(layout.names[k] for k in matched)} has no correlations for an LKJ prior."
            )
        return pairs

    def log_density(self, layout: Layout, positions: Sequence[int], params: Array) -> Array:
        square = np.array(_square(layout, positions, self))
        matrix = pick(params, square.tolist()) + np.diag(np.diag(square) < 0)
        log_sd = jnp.log(jnp.diagonal(matrix)) / 2
        log_determinant = 2 * jnp.sum(jnp.log(jnp.diagonal(cholesky(matrix)[0])) - log_sd)
        # A covariance is its correlation times two SDs.
        return (self.concentration - 1) * log_determinant - np.isin(square, positions).sum(
            1
        ) @ log_sd


@dataclass(frozen=True)
class Dirichlet(Prior):
    """A Dirichlet for probabilities that share a total of 1, or a beta for one alone.

    `concentration` is one number, or one for each of those probabilities and then for the rest.
    """

    concentration: Any = 1.0
    kinds: ClassVar[tuple[Kind, ...]] = (Kind.PROBABILITY,)

    def _groups(self, layout: Layout, positions: Sequence[int]) -> list[tuple[int, ...]]:
        whole = {k: simplex for simplex in layout.simplexes for k in simplex}
        return list(dict.fromkeys(whole.get(k, (k,)) for k in positions))

    def cover(self, layout: Layout, matched: list[int]) -> list[int]:
        groups = self._groups(layout, super().cover(layout, matched))
        for group in groups:
            if np.size(self.concentration) not in (1, len(group) + 1):
                raise ValueError(
                    f"The Dirichlet for {layout.names[group[0]]!r} needs {len(group) + 1} "
                    "concentrations."
                )
        return [k for group in groups for k in group]

    def log_density(self, layout: Layout, positions: Sequence[int], params: Array) -> Array:
        shares = (pick(params, group) for group in self._groups(layout, positions))
        powers = np.array(self.concentration) - 1
        return sum(jnp.sum(powers * jnp.log(jnp.append(p, 1 - jnp.sum(p)))) for p in shares)


@dataclass(frozen=True)
class RandomWalk(Prior):
    """A smoothness prior for a spline: its coefficients' differences are normal.

    Args:
        sd: of the differences. Left out, their precision is Gamma(1, 0.005), integrated out.
        order: of the differences. The level, and at order 2 the trend, have a flat prior.
    """

    sd: float | None = None
    order: int = 2
    kinds: ClassVar[tuple[Kind, ...]] = (Kind.REAL,)

    def __post_init__(self) -> None:
        if self.sd is not None:
            super().__post_init__()

    def cover(self, layout: Layout, matched: list[int]) -> list[int]:
        differences(layout, matched, self.order)
        return super().cover(layout, matched)

    def log_density(self, layout: Layout, positions: Sequence[int], params: Array) -> Array:
        steps = [rows @ params for rows in differences(layout, positions, self.order)]
        if self.sd is not None:
            return -sum(jnp.sum(d**2) for d in steps) / (2 * self.sd**2)
        return -sum((1 + len(d) / 2) * jnp.log(0.005 + jnp.sum(d**2) / 2) for d in steps)


@dataclass(frozen=True)
class Function(Prior):
    """Any log density, of one parameter or of the vector that a pattern matches."""

    function: Callable[[Array], Array]

    def log_density(self, layout: Layout, positions: Sequence[int], params: Array) -> Array:
        return jnp.sum(
            self.function(pick(params, positions[0] if len(positions) == 1 else tuple(positions)))
        )

    def __str__(self) -> str:
        return f"the log density {getattr(self.function, '__name__', 'given')}"


Assigned = tuple[tuple[Prior, tuple[int, ...]], ...]


def assign(
    coordinates: Coordinates, given: Mapping[str, Any], start: Array, unit: Array
) -> Assigned:
    """The user's priors, and a default for each free parameter that they leave out.

    `unit` is each parameter's standard error from one subject's information at the values `start`,
    so the defaults follow the data's units.
    """
    layout, source = coordinates.layout, coordinates.source
    assigned: list[tuple[Prior, tuple[int, ...]]] = []
    covered: dict[int, str] = {}
    for pattern, prior in given.items():
        if isinstance(prior, type) or not (isinstance(prior, Prior) or callable(prior)):
            raise TypeError(
                f"The prior for {pattern!r} must be like jm.Normal(0, 1), or a function, "
                f"not {prior!r}."
            )
        prior = prior if isinstance(prior, Prior) else Function(prior)
        positions = prior.cover(layout, layout.match(pattern))
        if all(source[k] < 0 for k in positions):
            raise ValueError(f"{pattern!r} is held, so it cannot have a prior.")
        if isinstance(prior, Normal | Gamma | HalfT):  # tied parameters are one, and count once
            positions = list({source[k]: k for k in positions if source[k] >= 0}.values())
        for k in positions:
            if source[k] >= 0 and covered.setdefault(source[k], pattern) != pattern:
                raise ValueError(
                    f"{layout.names[k]!r} gets a prior from both {covered[source[k]]!r} and "
                    f"{pattern!r}."
                )
        assigned.append((prior, tuple(positions)))
    left = [int(k) for k in coordinates.leaders if source[k] not in covered]
    return (*assigned, *_defaults(layout, left, start, unit))


def _defaults(layout: Layout, left: list[int], start: Array, unit: Array) -> Assigned:
    def of(*kinds: Kind) -> tuple[int, ...]:
        return tuple(k for k in left if layout.kinds[k] in kinds)

    roles, real = np.array(layout.roles), list(of(Kind.REAL))
    mean = np.where(roles == "baseline", start, 0)
    sd = np.where(np.isin(roles, ("marker", "other")), 10 * (unit + np.abs(start)), 2.5 * unit)
    squared: Array = np.array(layout.kinds) == Kind.VARIANCE
    typical: Array = np.where(squared, np.sqrt(np.abs(start)), start)
    spread = 2.5 * typical
    defaults: list[tuple[Prior, tuple[int, ...]]] = []
    if real:
        defaults.append((Normal(tuple(mean[real].tolist()), tuple(sd[real].tolist())), tuple(real)))
    if scales := of(*SCALES):
        defaults.append((HalfT(tuple(spread[list(scales)].tolist())), scales))
    for square in layout.matrices:
        if pairs := tuple(k for k in of(*PAIRS) if k in np.array(square)):
            defaults.append((LKJ(), pairs))
    if probabilities := of(Kind.PROBABILITY):
        defaults.append((Dirichlet(), probabilities))
    # A log hazard does not leap by orders of magnitude from one coefficient to the next.
    curves: dict[tuple[str, str], list[int]] = {}
    for k in (k for k in real if roles[k] == "baseline" and ":baseline[" in layout.names[k]):
        head, _, rest = layout.names[k].partition(":baseline[")
        curves.setdefault((head, rest.partition("]")[2]), []).append(k)
    return (*defaults, *((RandomWalk(5.0, 1), tuple(c)) for c in curves.values() if len(c) > 1))


class LogPrior(Record):
    """The priors together, as a density in the free coordinates."""

    coordinates: Coordinates
    assigned: Any = static()

    def __call__(self, free: Array) -> Array:
        params, layout = self.coordinates.natural(free), self.coordinates.layout
        total = sum(
            prior.log_density(layout, positions, params) for prior, positions in self.assigned.parts
        )
        return total + self.coordinates.log_jacobian(free)


class Assignment:
    """Priors as a static field. They may hold arrays, so they are compared by what they print."""

    def __init__(self, parts: Assigned) -> None:
        self.parts = parts
        with np.printoptions(precision=17, threshold=10**6):
            self.key = repr(parts), self._digest()

    def _digest(self) -> str:
        """Of the user's own prior functions, which may read globals."""
        with all_digits(True):
            return " ".join(
                tracing.digest(prior.function, np.zeros(len(at) if len(at) > 1 else ()))
                for prior, at in self.parts
                if isinstance(prior, Function)
            )

    def check_unchanged(self) -> None:
        if tracing.has_changed(self.key[1], self._digest):
            raise ValueError(
                "A prior function of your own no longer computes what it did when the run began, "
                "so a global that it reads must have changed. Set that back, or sample again."
            )

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Assignment) and self.key == other.key

    def describe(self, layout: Layout) -> dict[str, str]:
        """Each parameter's prior in words."""
        words: dict[str, list[str]] = {}
        for prior, positions in self.parts:
            for j, k in enumerate(positions):
                own = prior
                if isinstance(prior, Normal | HalfT):
                    values = (np.broadcast_to(x, len(positions))[j] for x in vars(prior).values())
                    own = type(prior)(*values)
                words.setdefault(layout.names[k], []).append(str(own))
        return {name: " × ".join(words[name]) for name in layout.names if name in words}
