"""Means over a population whose rules are measured: for one profile, and for a whole cohort."""

from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise

import numpy as np
from jaxtyping import Float

from jmjax.forecast.bands import as_shares, summarising, with_interval
from jmjax.forecast.grid import Splits, settle_cells
from jmjax.forecast.of_markers import MarkerStates, WeightedMarkers, among_weighted
from jmjax.forecast.of_states import StateChances
from jmjax.forecast.population import LEAST_POINTS, POINTS, Population, Profiles
from jmjax.forecast.quantity import Quantity
from jmjax.forecast.units import Units
from jmjax.model.joint import Joint
from jmjax.numerics.arrays import Array, ParameterVector
from jmjax.numerics.backend import HOST, take

ROUGH, MOST = 2**11, 2**21  # points for one profile: at each draw, and at the estimate
WIDTHS, MEAN_TOLERANCE = (1.0, 1.6, 2.4, 3.4), 1e-3  # as in `Population`; a relative error
CELLS = 40  # over time, at the least
SAMPLE = 512  # profiles, on which a mean's uncertainty is found


def profile_chances(
    profile: Profiles,
    joint: Joint,
    quantity: StateChances | MarkerStates,
    vector: ParameterVector,
    draws: Array | None,
    level: float | None,
    posterior: bool,
    tolerance: float,
) -> tuple[dict[str, Array], float]:
    """One profile's probabilities, with intervals if there are `draws`; and their error."""
    rough = ROUGH * (4 if isinstance(quantity, MarkerStates) and quantity.given else 1)

    def at(vectors: Array, splits: Splits, points: int = rough, seed: int = 0) -> Array:
        population = Population(joint, seed=seed)
        return as_shares(population.means(quantity.split(splits), vectors, profile, points)[:, 0])

    splits, by_cells, error = settle_cells(
        lambda k: np.nan_to_num(at(vector[None], k)[0]),
        joint,
        len(quantity.times),
        CELLS,
        tolerance,
    )
    points, gap = POINTS // 8, np.inf
    while gap > tolerance and points < MOST:  # two scramblings show each other's error
        points *= 4
        one, other = (at(vector[None], splits[-2], points, seed)[0] for seed in (0, 1))
        gap = np.nan_to_num(np.abs(one - other)).max() / 2
    point = as_shares((one + other) / 2 + by_cells[-1] - by_cells[-2])
    if draws is None:
        return {"probability": point}, max(error, gap)
    summary = summarising(level)(at(draws, splits[-2]))
    return with_interval(point, by_cells[-2], summary, posterior), max(error, gap)


class CohortMeans:
    """A quantity's mean over a cohort in each of some groups, and then each later one's difference
    from the first. Each group has the same `shares` of its own profiles.

    The uncertainty needs only a sample of the profiles, and if `thrifty`, a small one.
    """

    def __init__(
        self,
        population: Population,
        quantity: StateChances | WeightedMarkers,
        vector: ParameterVector,
        groups: list[Profiles],
        shares: Array,
        thrifty: bool,
    ) -> None:
        self.vector, self.groups, self.shares = vector, groups, shares
        self.finish = among_weighted if isinstance(quantity, WeightedMarkers) else np.asarray
        self.size = SAMPLE // 4 if thrifty or len(shares) <= SAMPLE // 4 else SAMPLE
        self.sample = self._spread_sample(np.arange(len(shares)))
        self.quantity, finer, self.error = self._settled(population, quantity)
        self.population, self.each = self._with_tails(population)
        mean = np.tensordot(shares, self.each, (0, 1))
        self.point = self._results(mean + finer)
        if not np.all(np.isfinite(self.point)):
            raise ValueError(
                "The means are not finite. Check that every term is defined at those times and "
                "values, and that someone survives that long."
            )
        nudged = self._results(mean[:, None] + 1e-6 * (self.each - mean[:, None]))
        slopes = (nudged - self._results(mean)[:, None]) / 1e-6
        # [profiles, results]: each result's slope in each profile's share.
        self.slopes = slopes.swapaxes(0, 1).reshape(len(shares), -1)
        self.sample = self._spread_sample(np.argsort(self.slopes[:, np.argmax(self.slopes.std(0))]))

    def _results(self, means: Float[Array, "groups ... columns"]) -> Array:
        found = self.finish(means)
        return np.concatenate([found, found[1:] - found[:1]])

    def _spread_sample(self, order: Array) -> tuple[Array, Array]:
        """Some profiles and their weights: a systematic sample along that order, or else all."""
        if len(self.shares) <= self.size:
            return np.arange(len(self.shares)), self.shares
        middles = (np.arange(self.size) + 0.5) / self.size
        places = np.searchsorted(np.cumsum(self.shares[order]), middles)
        return order[places], np.full(self.size, 1 / self.size)

    def _rough(self, population: Population, quantity: Quantity, vector: ParameterVector) -> Array:
        (some, weights), points = self.sample, self.size * LEAST_POINTS
        each = [
            population.means(quantity, vector[None], take(x, some), points) for x in self.groups
        ]
        return np.tensordot(weights, np.concatenate(each), (0, 1))

    def at(self, vector: ParameterVector, shares: Array | None = None) -> Array:
        """The results from the sample, at other parameters and with any `shares` that they give."""
        found = self._rough(self.population, self.quantity, vector)
        if shares is not None:
            found = found + np.tensordot(shares - self.shares, self.each, (0, 1))
        return self._results(found)

    def at_draws(self, at: Callable[[Array], Array], vectors: Array, sampling: Array) -> Array:
        """Centred on the full result, and with normal noise for the `sampling` error."""
        noise = np.random.default_rng(0).normal(size=(len(vectors), 1, 1, 1))
        values = HOST.map(at, vectors) + self.point - at(self.vector)
        return values + (noise - noise.mean()) * sampling

    def sampling_error(self, units: Units, which: Array, factors: Array) -> Array:
        """Of the results, as the covariates are a sample. `which` is each subject's profile, and
        `factors` are their further weights."""
        influence = self.slopes[which] * (factors / (units.weights @ factors))[:, None]
        return np.sqrt(units.variance(influence)).reshape(self.point.shape)

    def _settled(
        self, population: Population, quantity: StateChances | WeightedMarkers
    ) -> tuple[Quantity, Array, float]:
        """With cells that are fine enough; what still finer ones would add; and the error."""
        if quantity.splits is None:
            return quantity, np.zeros(1), 0.0
        scale: list[Array] = []

        def ask(splits: Splits) -> Array:
            found = self._rough(population, quantity.split(splits), self.vector)
            scale.append(np.maximum(np.abs(found).max((0, 1)), 1))
            return np.asarray(np.nan_to_num(found / scale[0]))

        few = len(self.shares) <= POINTS // LEAST_POINTS
        splits, answers, error = settle_cells(
            ask, population.joint, len(quantity.times), CELLS, shared=few
        )
        # The error falls with the square of the cells' width.
        return quantity.split(splits[-2]), 4 / 3 * (answers[-1] - answers[-2]) * scale[0], error

    def _with_tails(self, population: Population) -> tuple[Population, Array]:
        """With its points spread as widely as the markers' means need; and each profile's columns.

        Two widths must agree, since points that all miss a tail would agree with more like them.
        """

        @cache
        def at(width: float, points: int) -> Array:
            means = partial(
                population._replace(width=width).means, self.quantity, self.vector[None]
            )
            return np.concatenate([means(each, points) for each in self.groups])

        def gap(pair: tuple[float, float], points: int) -> float:
            one, other = (np.tensordot(self.shares, at(width, points), (0, 1)) for width in pair)
            sizes = one[..., one.shape[-1] // 2 : -1] / one[..., -1:]
            gaps = np.abs(among_weighted(one) - among_weighted(other)) / (sizes + 1e-300)
            return float(np.max(np.nan_to_num(gaps, nan=np.inf)))

        if population.tails is None:
            return population, at(1.0, POINTS)
        pairs, points = list(pairwise(WIDTHS)), POINTS
        best = next((each for each in pairs if gap(each, points) < MEAN_TOLERANCE), None)
        if best is None:
            best, points = min(pairs, key=partial(gap, points=points)), 16 * POINTS
            if gap(best, points) > 10 * MEAN_TOLERANCE and np.isfinite(at(1.0, POINTS)).all():
                raise ValueError(
                    "A marker's mean comes from so few subjects with extreme effects that it "
                    "cannot be found to 1%, and it may be infinite. Choose earlier times, or "
                    "over='typical'."
                )
        return population._replace(width=best[0]), at(best[0], points)
