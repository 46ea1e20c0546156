"""Prior distributions."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np

from jmjax.errors import few
from jmjax.model.parameters.layout import Kind, Layout, Place, pick
from jmjax.model.parameters.penalties import differences
from jmjax.numerics.arrays import Array, Number, Numbers
from jmjax.numerics.backend import is_traced
from jmjax.numerics.linalg import cholesky

SCALES = (Kind.POSITIVE, Kind.VARIANCE)
PAIRS = (Kind.COVARIANCE, Kind.CORRELATION)


@dataclass(frozen=True)
class Prior:
    """A density, up to a constant, for the parameters that its name or pattern matches."""

    kinds: ClassVar[tuple[Kind, ...]] = tuple(Kind)  # that it can be put on

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if is_traced(value):
                continue
            if name not in ("mean", "on", "function") and not np.all(np.isfinite(value)):
                raise ValueError(f"{type(self).__name__} needs a finite {name}, not {value!r}.")
            if (
                name in ("sd", "shape", "rate", "df", "concentration", "order")
                and np.min(value) <= 0
            ):
                raise ValueError(f"{type(self).__name__} needs a positive {name}, not {value!r}.")

    def with_settings(self, settings: Mapping[str, Any]) -> Self:
        """The same with other numbers, which are not checked."""
        other = copy.copy(self)
        vars(other).update(settings)
        return other

    def cover(self, layout: Layout, matched: list[int]) -> list[int]:
        """The parameters that it describes, given those that were named."""
        if wrong := [layout.names[k] for k in matched if layout.kinds[k] not in self.kinds]:
            raise ValueError(
                f"A {type(self).__name__} prior does not suit {few(wrong)}. Narrow the pattern."
            )
        return matched

    def log_density(self, layout: Layout, positions: Sequence[int], params: Array) -> Number:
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
    """A prior of independent normals. On a bounded parameter, it is truncated to the range.

    Like every prior, it goes in the `priors` of `sample`, under a name or a pattern.

    Args:
        mean: one number, or one for each parameter that the pattern matches.
        sd: the standard deviation, likewise.

    Examples:
        >>> import jmjax as jm
        >>> priors = {"event:drug*": jm.Normal(0, 0.5)}
    """

    mean: Numbers = 0.0
    sd: Numbers = 1.0

    def log_density(self, layout: Layout, positions: Sequence[int], params: Array) -> Number:
        return (
            -jnp.sum(
                ((pick(params, tuple(positions)) - jnp.array(self.mean)) / jnp.array(self.sd)) ** 2
            )
            / 2
        )


def _powered(
    layout: Layout, positions: Sequence[int], params: Array, on: str | None
) -> tuple[Array, Number]:
    """Scale parameters as an SD, a variance or a precision, and the log Jacobian of that."""
    x = pick(params, tuple(positions))
    if on is None:
        return x, 0.0
    squared = np.array([layout.kinds[k] is Kind.VARIANCE for k in positions])
    power = {"sd": 1, "variance": 2, "precision": -2}[on] / (1.0 + squared)
    return x**power, jnp.sum((power - 1) * jnp.log(x))


@dataclass(frozen=True)
class Gamma(Prior):
    """A gamma prior for a positive parameter. For a gamma marker, use `family="gamma"`.

    Args:
        shape: the distribution's shape.
        rate: its rate, so that its mean is `shape` / `rate`.
        on: for a `sigma` or a variance, whether it is on the "sd", the "variance" or the
            "precision". The default is the parameter as it is reported.

    Examples:
        >>> import jmjax as jm
        >>> priors = {"albumin:sigma": jm.Gamma(0.01, 0.01, on="precision")}
    """

    shape: float
    rate: float
    on: str | None = None
    kinds: ClassVar[tuple[Kind, ...]] = SCALES

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.on not in (None, "sd", "variance", "precision"):
            raise ValueError(f"on must be 'sd', 'variance' or 'precision', not {self.on!r}.")

    def log_density(self, layout: Layout, positions: Sequence[int], params: Array) -> Number:
        x, jacobian = _powered(layout, positions, params, self.on)
        return jnp.sum((self.shape - 1) * jnp.log(x) - self.rate * x) + jacobian


@dataclass(frozen=True)
class HalfT(Prior):
    """A half Student-t prior for a positive parameter; for a variance, it is on the SD.

    Args:
        sd: the distribution's scale.
        df: its degrees of freedom.

    Examples:
        >>> import jmjax as jm
        >>> priors = {"albumin:var(*)": jm.HalfT(1.0)}
    """

    sd: Numbers
    df: float = 3.0
    kinds: ClassVar[tuple[Kind, ...]] = SCALES

    def log_density(self, layout: Layout, positions: Sequence[int], params: Array) -> Number:
        x, jacobian = _powered(layout, positions, params, "sd")
        return jacobian - (self.df + 1) / 2 * jnp.sum(
            jnp.log1p((x / jnp.array(self.sd)) ** 2 / self.df)
        )


def _square(layout: Layout, matched: Sequence[int], prior: Prior) -> Place:
    """The smallest independent block of a covariance matrix that holds the named entries."""
    for square in map(np.array, layout.matrices):
        if set(matched) <= set(square.flat):
            rows = np.isin(square, matched).any(1)
            linked: Array = (square >= 0) & (np.eye(len(square)) == 0)
            for _ in square:
                rows = np.asarray(rows | linked[rows].any(0))
            return square[np.ix_(rows, rows)].tolist()
    names = few(layout.names[k] for k in matched)
    raise ValueError(
        f"{type(prior).__name__} is for the entries of one covariance matrix, not for {names}."
    )


@dataclass(frozen=True)
class InverseWishart(Prior):
    """An inverse-Wishart prior for a whole covariance matrix. Name any of its entries.

    Args:
        df: the degrees of freedom.
        scale: the scale matrix.

    Examples:
        >>> import jmjax as jm
        >>> priors = {"albumin:var(*)": jm.InverseWishart(3, [[0.1, 0], [0, 0.01]])}
    """

    df: float
    scale: Numbers

    def cover(self, layout: Layout, matched: list[int]) -> list[int]:
        square, traced = np.array(_square(layout, matched, self)), is_traced((self.df, self.scale))
        scale = np.eye(len(square)) if traced else np.atleast_2d(self.scale)
        if square.min() < 0 or len(np.unique(square)) < len(np.tril_indices(len(square))[0]):
            raise ValueError(
                "An inverse-Wishart needs a full covariance matrix. Put a Gamma on each precision."
            )
        if (
            scale.shape != square.shape
            or np.linalg.eigvalsh(scale)[0] <= 0
            or (not traced and self.df <= len(square) - 1)
        ):
            size = len(square)
            raise ValueError(
                f"This inverse-Wishart needs a positive-definite {size} by {size} scale and df "
                f"> {size - 1}."
            )
        return np.unique(square).tolist()

    def log_density(self, layout: Layout, positions: Sequence[int], params: Array) -> Number:
        lower, inverse = cholesky(pick(params, _square(layout, positions, self)))
        trace = jnp.sum(inverse @ jnp.atleast_2d(jnp.array(self.scale)) * inverse)
        return -(self.df + len(lower) + 1) * jnp.sum(jnp.log(jnp.diagonal(lower))) - trace / 2


@dataclass(frozen=True)
class LKJ(Prior):
    """The LKJ prior for the correlations of a matrix. Name any of its covariances.

    Args:
        concentration: 1 is uniform over correlation matrices, and more draws them towards 0.

    Examples:
        >>> import jmjax as jm
        >>> priors = {"albumin:cov(*)": jm.LKJ(4)}
    """

    concentration: float = 2.0

    def cover(self, layout: Layout, matched: list[int]) -> list[int]:
        square = np.array(_square(layout, matched, self))
        if not (pairs := [k for k in square[np.tril_indices(len(square), -1)].tolist() if k >= 0]):
            raise ValueError(
                f"{few(layout.names[k] for k in matched)} has no correlations for an LKJ prior."
            )
        return pairs

    def log_density(self, layout: Layout, positions: Sequence[int], params: Array) -> Number:
        square = np.array(_square(layout, positions, self))
        matrix = pick(params, square.tolist()) + np.diag(np.diag(square) < 0)
        log_sd = jnp.log(jnp.diagonal(matrix)) / 2
        log_determinant = 2 * jnp.sum(jnp.log(jnp.diagonal(cholesky(matrix)[0])) - log_sd)
        # A covariance is its correlation times two SDs.
        # One that several classes share has an equal part in each.
        entries, inverse, counts = np.unique(square, return_inverse=True, return_counts=True)
        parts = (np.isin(entries, positions) * 2 / counts)[inverse].reshape(square.shape)
        return (self.concentration - 1) * log_determinant - parts.sum(1) @ log_sd


@dataclass(frozen=True)
class Dirichlet(Prior):
    """A Dirichlet prior for probabilities that share a total of 1, or a beta for one alone.

    Args:
        concentration: one number, or one for each of those probabilities and then for the rest.

    Examples:
        >>> import jmjax as jm
        >>> priors = {"event:cured": jm.Dirichlet([2, 8])}  # a beta whose mean is 0.2
    """

    concentration: Numbers = 1.0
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

    def log_density(self, layout: Layout, positions: Sequence[int], params: Array) -> Number:
        shares = (pick(params, group) for group in self._groups(layout, positions))
        powers = jnp.array(self.concentration) - 1
        return sum(jnp.sum(powers * jnp.log(jnp.append(p, 1 - jnp.sum(p)))) for p in shares)


@dataclass(frozen=True)
class RandomWalk(Prior):
    """A smoothness prior for a spline: its coefficients' differences are normal.

    Args:
        sd: the standard deviation of the differences. Left out, their precision is Gamma(1, 0.005),
            integrated out.
        order: the order of the differences. The level, and at order 2 the trend, have a flat prior.

    Examples:
        >>> import jmjax as jm
        >>> priors = {"event:baseline*": jm.RandomWalk()}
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

    def log_density(self, layout: Layout, positions: Sequence[int], params: Array) -> Number:
        steps = [rows @ params for rows in differences(layout, positions, self.order)]
        if self.sd is not None:
            return -sum(jnp.sum(d**2) for d in steps) / (2 * self.sd**2)
        return -sum((1 + len(d) / 2) * jnp.log(0.005 + jnp.sum(d**2) / 2) for d in steps)


@dataclass(frozen=True)
class ClassOdds(Prior):
    """For one term of the latent classes' membership: the log odds between any two classes are
    normal, with mean 0 and this `sd`. So it does not matter which class is the first."""

    sd: float

    def log_density(self, layout: Layout, positions: Sequence[int], params: Array) -> Number:
        odds = jnp.append(pick(params, tuple(positions)), 0)
        return -jnp.sum((odds - jnp.mean(odds)) ** 2) / self.sd**2


@dataclass(frozen=True)
class Function(Prior):
    """Any log density, of one parameter or of the vector that a pattern matches."""

    function: Callable[[Array], Array]

    def log_density(self, layout: Layout, positions: Sequence[int], params: Array) -> Number:
        return jnp.sum(
            self.function(pick(params, positions[0] if len(positions) == 1 else tuple(positions)))
        )

    def __str__(self) -> str:
        return f"the log density {getattr(self.function, '__name__', 'given')}"
