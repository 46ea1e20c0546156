"""The cells into which a forecast cuts time, and the search for ones that are fine enough."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jmjax.model.events.rates import Rates
from jmjax.model.joint import Joint
from jmjax.numerics.arrays import Array, Index, Times
from jmjax.numerics.backend import namespace
from jmjax.numerics.record import Record, static

COARSEST_CELLS = 12  # besides those that the horizons and the kinks make
TOLERANCE = 5e-4  # in a probability, unless the user asks for another


class Splits(Record):
    """Each coarse cell is cut into `count` parts. The arrays have `room` for more, so that one
    compilation can serve both a grid and the finer one that checks it."""

    count: Index
    room: int = static()

    @classmethod
    def of(cls, count: int, room: int = 0) -> "Splits":
        return cls(np.array(count, np.int32), max(count, room))


def cell_edges(
    rates: Rates, since: Array, landmark: Array, times: Times, splits: Splits
) -> tuple[Float[Array, "*subjects edges"], Int[Array, "*subjects times"]]:
    """The edges, and each time's place among them. Doubling the splits checks each of the times."""
    xp = namespace(rates.kinks, landmark, times, splits)
    first, last = xp.asarray(landmark)[..., None], xp.max(times, -1, keepdims=True)
    # The cells start narrow: a hazard may be singular there, and least is known of what follows.
    even = first + (last - first) * (np.arange(COARSEST_CELLS) / COARSEST_CELLS) ** 1.5
    coarse = xp.sort(xp.concatenate([even, times], -1))
    shares = (np.arange(splits.room) * splits.count // splits.room).astype(coarse.dtype)
    fine = coarse[..., :-1, None] + xp.diff(coarse)[..., None] * (shares / splits.count)
    kinks = rates.edges(every_transition(rates), since, landmark, last[..., 0])[..., 1:]
    edges = xp.sort(xp.concatenate([kinks, fine.reshape(*coarse.shape[:-1], -1)], -1))
    return edges, xp.sum(edges[..., None, :] < times[..., None], -1)


def every_transition(rates: Rates) -> Int[np.ndarray, " transitions"]:
    return np.arange(len(rates.hazards.graph.edges))


def without_repeats(edges: np.ndarray, places: np.ndarray) -> tuple[Array, Array]:
    """A cohort's cells, with as few empty ones as the subject with the most cells allows; and some
    places among the old edges, as places among the new."""
    place = np.cumsum(np.diff(edges, prepend=edges[:, :1]) > 0, 1, dtype=int)
    kept = np.repeat(edges[:, -1:], max(place.max(), 1) + 1, 1)
    np.put_along_axis(kept, place, edges, 1)
    return kept, np.take_along_axis(place, places, 1)


class Settled(NamedTuple):
    """Answers under ever finer cells, of which the last two agree."""

    splits: list[Splits]
    answers: list[Array]
    error: float  # of the last


def settle_cells(
    ask: Callable[[Splits], Array],
    joint: Joint,
    horizons: int,
    least: int = 0,
    tolerance: float = TOLERANCE,
    shared: bool = True,
) -> Settled:
    """There are `least` cells to begin with. If `shared`, the first two grids have one shape."""
    coarse = COARSEST_CELLS + horizons
    first, most = max(-(-least // coarse), 1), 256 if joint.events.hazards.renewed else 2048
    splits, answers, gaps = [], [], []
    for k in range(max(most // coarse // first, 2).bit_length()):
        splits.append(Splits.of(first << k, 2 * first * shared))
        answers.append(ask(splits[-1]))
        gaps += [float(np.max(np.abs(answers[-1] - answers[-2])))] if k else []
        if gaps and gaps[-1] <= tolerance:
            break
    # The gaps shrink fourfold once the cells are fine enough, and more slowly until then.
    before = gaps[-2] if len(gaps) > 1 else 4 * gaps[-1]
    ratio = np.clip(gaps[-1] / max(before, 1e-300), 0.25, 0.95)
    return Settled(splits, answers, float(gaps[-1] * ratio / (1 - ratio)))
