"""The kinds of structure that a part may declare, for an integrator to use.

A `Factor` is one part's log density for one subject at given parameters, as a function of the
effects alone. A plain one can only be evaluated; its subclasses say more. The `Chunk...` classes
say the same of a chunk of subjects at once, and bring their own derivatives.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jmjax.model.events.timegrid import Nodes
from jmjax.numerics.arrays import Array, EffectMatrix, EffectVector, PyTree, Scalar
from jmjax.numerics.backend import namespace, stored
from jmjax.numerics.linalg import capped_exp, product
from jmjax.numerics.record import Record, static

LOG_TWO_PI = math.log(2 * math.pi)
LEAST_IMPORTANCE = 1e-5


class Reduction(NamedTuple):
    """All that the parts with no closed form can see of the effects. The rest need no rule."""

    own: tuple[int, ...]  # effects that some part reads one by one
    sums: int  # how many linear combinations of the others there can be, for one subject

    @property
    def axes(self) -> int:
        return len(self.own) + self.sums


class Sums(NamedTuple):
    """Linear combinations of the effects. There may be many, but they span few directions."""

    loadings: Float[Array, "effects sums ..."]
    importance: Float[Array, "sums ..."]  # about the curvature in each; 0 if it is not read

    @classmethod
    def of_hazards(cls, loadings: Array, log_hazard: Array, weight: Array, used: Array) -> "Sums":
        """A node counts by its share of the cumulative hazard, and an event a little."""
        xp = namespace(log_hazard, used)
        rate = xp.where(used, xp.abs(weight) * capped_exp(log_hazard), 0)
        return cls(loadings, rate / (1 + rate) + LEAST_IMPORTANCE * used.astype(rate.dtype))


class Factor(Record):
    def __call__(self, b: EffectVector) -> Array:
        raise NotImplementedError

    def in_terms_of(self, mean: EffectVector, root: EffectMatrix) -> "Factor":
        """The same function of z, where b = mean + root z."""
        return Composed(self, mean, root)

    def sums(self, b: EffectVector) -> "Sums | None":
        """The sums of the effects that its part declares in `Part.sums_read`, seen from `b`."""
        return None

    @property
    def has_boundary(self) -> bool:
        """Whether the density drops to 0 beyond some surface; then define the next two."""
        return False

    def excess(self, b: EffectVector) -> Scalar:
        """A smooth function that is positive beyond the boundary."""
        raise NotImplementedError

    def relaxed(self) -> "Factor":
        """A like factor with no boundary, whose peak can place a quadrature rule."""
        return self


class Composed(Factor):
    """Another factor at mean + root z, or at z itself. Whatever structure it had is hidden."""

    inner: Factor
    mean: EffectVector | None = None
    root: EffectMatrix | None = None

    def _moved(self, z: EffectVector) -> EffectVector:
        return z if self.mean is None or self.root is None else self.mean + product(self.root, z)

    def __call__(self, z: EffectVector) -> Array:
        return self.inner(self._moved(z))

    @property
    def has_boundary(self) -> bool:
        return self.inner.has_boundary

    def excess(self, z: EffectVector) -> Scalar:
        return self.inner.excess(self._moved(z))

    def relaxed(self) -> Factor:
        return replace(self, inner=self.inner.relaxed())


class NormalDensity(Factor):
    """The effects are normal, with mean 0 and covariance root root'."""

    root: EffectMatrix  # lower triangular

    def __call__(self, b: EffectVector) -> Scalar:
        total = jnp.zeros((), self.root.dtype)
        for j, column in enumerate(self.root.T):
            white = b[j] / column[j]
            b = b - white * column
            total -= white**2 / 2 + jnp.log(jnp.abs(column[j])) + LOG_TWO_PI / 2
        return total


class Quadratic(Factor):
    """The part is Gaussian in the effects: constant + linear · b - b' curvature b / 2."""

    constant: Scalar
    linear: EffectVector
    curvature: EffectMatrix

    def __call__(self, b: EffectVector) -> Scalar:
        return self.constant + self.linear @ b - b @ self.curvature @ b / 2


class OfTotals(Record):
    """A density of events that reads the log hazards only at the last `count` nodes, one for each
    cause, and through each cause's total of weight × exp(log hazard) over the other nodes.

    Arrays have the nodes on their second axis from the end, and subjects on their last.
    """

    count: int = static()

    @property
    def has_boundary(self) -> bool:
        return False

    def given_totals(self, last: Array, event: Array, totals: Float[Array, "causes ..."]) -> Array:
        raise NotImplementedError

    def excess(self, totals: Float[Array, "causes ..."]) -> Array:
        """As for a `Factor`."""
        raise NotImplementedError

    def totals(self, eta: Array, nodes: Nodes) -> Float[Array, "causes ..."]:
        rates = capped_exp(eta)
        weights = [jnp.where(nodes.transition == k, nodes.weight, 0) for k in range(self.count)]
        return jnp.stack([jnp.sum(rates * weight, -2) for weight in weights])

    def log_density(self, eta: Array, nodes: Nodes) -> Array:
        return self.given_totals(eta, nodes.event, self.totals(eta, nodes))


class ChunkScore(NamedTuple):
    """A part's share of each subject's score."""

    slopes: Float[Array, "quantities subjects"]  # in some quantities that the part reads
    # Their slopes in the parameters; or if they are parameters, their places.
    chain: Float[Array, "quantities parameters"] | list[int]


def total_score(shares: Sequence[ChunkScore], size: int) -> Float[Array, "parameters subjects"]:
    xp = namespace(*(each.slopes for each in shares))
    slopes = xp.concatenate([each.slopes for each in shares])
    unit = np.eye(size, dtype=slopes.dtype)
    chains = [unit[each.chain] if isinstance(each.chain, list) else each.chain for each in shares]
    return xp.concatenate(chains).T @ slopes


class ChunkNormal(NamedTuple):
    root: EffectMatrix
    places: Int[np.ndarray, "effects effects"]  # of its entries among the parameters, or -1

    @property
    def entries(self) -> list[int]:
        return self.places[self.places >= 0].tolist()

    def score(self, by_root: Float[Array, "effects effects subjects"]) -> ChunkScore:
        return ChunkScore(by_root[self.places >= 0], self.entries)


class QuadraticBends(NamedTuple):
    """A `ChunkQuadratic`'s second derivatives. Its parameters are the errors' standard deviations,
    and then the coefficients."""

    # Each of the first changes the slope in each effect by this share of itself.
    precisions: Float[Array, "effects deviations"]
    coefficients: Float[Array, "effects coefficients subjects"]  # how those change that slope
    in_own: Float[Array, "parameters parameters subjects"]  # the posterior mean of their Hessian


class HazardSlopes(NamedTuple):
    """The derivatives of the log hazards of a `ChunkEvents`, in some quantities."""

    offset: Float[Array, "quantities nodes subjects"]
    links: int  # how many of the last quantities also change the loadings
    loadings: Float[Array, "pairs nodes subjects"]  # for each of those, on each effect it reads
    link_of: Int[np.ndarray, " pairs"]
    effect_of: Int[np.ndarray, " pairs"]
    chain: Float[Array, "quantities parameters"]
    # From a weight for each node, to the Hessian in the parameters of the weighted sum of offsets.
    bend: Callable[[Array], Array]


class ChunkQuadratic(NamedTuple):
    constant: Float[Array, " subjects"]
    linear: Float[Array, "effects subjects"]
    curvature: Float[Array, "effects effects subjects"]
    # From the effects' posterior mean, and the diagonal of the curvature times their covariance.
    score: Callable[[Array, Array], ChunkScore]
    bends: Callable[[Array], QuadraticBends] | None = None  # from the slopes of that score

    def plus(self, other: "ChunkQuadratic") -> "ChunkQuadratic":
        """Their sum, with the score of the other, which must be one that has none."""
        constant, linear, curvature = (a + b for a, b in zip(self[:3], other[:3], strict=True))
        return ChunkQuadratic(constant, linear, curvature, other.score)


class ChunkEvents(NamedTuple):
    """The log hazards at a row of nodes are offset + b · loadings."""

    offset: Float[Array, "nodes subjects"]
    loadings: Float[Array, "effects nodes subjects"]
    nodes: Nodes
    of_totals: OfTotals | None  # None for a Poisson term at each node: event η - weight exp η
    # From the log-likelihood's slopes in the offset and in the loadings.
    score: Callable[[Array, Array], ChunkScore]
    slopes: Callable[[], HazardSlopes]


class Measured(NamedTuple):
    """A marker's measurements and their density. Nothing here depends on its formulas."""

    y: PyTree  # of arrays [visits, subjects]: the values, and whatever else the terms read
    seen: Bool[Array, "visits subjects"]
    noise: Float[Array, " noise"]  # the other parameters that the terms read
    # A pytree. From the noise and one subject's predictors, y and seen, to the terms.
    terms: Callable[[Array, Array, PyTree, Array], Array]


class ChunkVisits(NamedTuple):
    """The predictors at the visits are offset + b · loadings, and each visit has its own term."""

    offset: Float[Array, "visits subjects"]
    loadings: Float[Array, "own visits subjects"]  # on some of the effects
    first: int  # of those, among all
    measured: Measured
    # From the log-likelihood's slopes in the offset and in the noise.
    score: Callable[[Array, Array], ChunkScore]


ChunkForm = ChunkNormal | ChunkQuadratic | ChunkEvents | ChunkVisits


def subjects_last(prepared: PyTree) -> PyTree:
    """A chunk with its subjects on the last axis, along which the processor's vectors run."""
    moved = jax.tree.map(lambda x: x.transpose(*range(1, x.ndim), 0), prepared)
    if namespace(moved) is np:
        return jax.tree.map(np.ascontiguousarray, moved)
    return stored(moved)


def side_by_side_in_memory(prepared: PyTree) -> PyTree:
    """The same arrays in NumPy, so stored that `subjects_last` need not copy them."""
    moved = subjects_last(jax.tree.map(np.asarray, prepared))
    return jax.tree.map(lambda x: np.moveaxis(x, -1, 0), moved)
