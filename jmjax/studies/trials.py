"""Interim looks at a simulated trial, and what stopping boundaries make of them."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jmjax.model.events.looks import as_they_stood
from jmjax.model.options import choose, listed
from jmjax.model.subject import Subject
from jmjax.numerics.arrays import Array
from jmjax.tables.calendar import calendar_of, events_in_rows
from jmjax.tables.data import Data

FACTS = ("duration", "events", "subjects")  # of each replicate at a look
SIDES = ("both", "lower", "upper")


@dataclass(frozen=True)
class Looks:
    """When a simulated trial is analysed. Pass it to `study` as `looks=`.

    Each look has the data that `Data.until` gives. If a trial never has that many events, the look
    is at the end of its follow-up.

    Args:
        times: the looks' calendar times.
        events: or else, how many events each waits for.
        enrolled: the design's covariate that is each subject's calendar time of enrolment. With
            none, the data's own time is the calendar's.
        of: the states or causes that count as events. The default is every transition.

    Examples:
        >>> import jmjax as jm
        >>> looks = jm.Looks(events=[50, 100, 150], enrolled="enrolled")
    """

    times: Sequence[float] | None = None
    events: Sequence[int] | None = None
    enrolled: str | None = None
    of: Hashable | Collection[Hashable] = ()

    def __post_init__(self) -> None:
        if (self.times is None) == (self.events is None):
            raise TypeError("Give the looks' times or their numbers of events, and not both.")
        given = np.atleast_1d(np.asarray(self.times if self.events is None else self.events))
        sound = given.dtype.kind in ("iuf" if self.events is None else "iu") and given.ndim == 1
        if not (sound and len(given) and np.isfinite(given).all() and np.all(np.diff(given) > 0)):
            raise ValueError(f"The looks must be increasing times or counts, not {given.tolist()}.")
        if self.events is not None and given[0] < 1:
            raise ValueError("A look must wait for at least one event.")

    def each(self) -> list["Look"]:
        by_events = self.events is not None
        given = np.atleast_1d(np.asarray(self.events if by_events else self.times)).tolist()
        return [Look(x, by_events, self.enrolled, tuple(listed(self.of))) for x in given]


class Look(NamedTuple):
    at: float
    by_events: bool
    enrolled: str | None
    of: tuple[Hashable, ...]

    def of_tables(self, data: Data) -> tuple[Data, dict[str, float]]:
        """And the `FACTS`."""
        calendar = calendar_of(data, self.enrolled)
        counts = events_in_rows(data, self.of, strict=False)
        time = calendar.time_of_event(int(self.at), counts) if self.by_events else self.at
        time = float(calendar.ends.max()) if time is None else time
        cut = data.until(time, enrolled=self.enrolled)
        facts = time, counts[calendar.ends <= time].sum(), len(cut.ids)
        return cut, dict(zip(FACTS, map(float, facts), strict=True))


def at_a_look(
    subjects: Subject, at: Array, by_events: bool, enrolled: str | None, counted: Sequence[int]
) -> tuple[Subject, Array, dict[str, Array]]:
    """`Look.of_tables`, on the arrays of watched histories; and who has been enrolled."""
    entry = subjects.start[:, 0]
    began = entry if enrolled is None else subjects.covariates.constant[enrolled]
    ends = began[:, None] + (subjects.stop - entry[:, None])
    dates = jnp.where(jnp.isin(subjects.status, np.array(counted, int)), ends, jnp.inf).ravel()
    time = at
    if by_events:
        chosen = jnp.sort(dates).at[at.astype(int) - 1].get(mode="fill", fill_value=np.inf)
        time = jnp.minimum(chosen, jnp.max(ends))
    reached = jnp.max(jnp.where(ends <= time, subjects.stop, -jnp.inf), 1)
    cut = as_they_stood(subjects, jnp.maximum(entry + (time - began), reached))
    facts = time, jnp.sum(dates <= time), jnp.sum(began <= time)
    return cut, began <= time, dict(zip(FACTS, facts, strict=True))


def stopping(
    z: Float[np.ndarray, "looks replicates"],
    facts: dict[str, Float[np.ndarray, "looks replicates"]],
    boundaries: Sequence[float],
    futility: Sequence[float] | None,
    side: str,
) -> dict[str, float]:
    """A design's measures and their Monte Carlo errors. A look with no z cannot stop the trial."""
    choose("side", side, SIDES)
    high = _bounds("boundaries", boundaries, len(z))
    low = -np.inf if futility is None else _bounds("futility", futility, len(z))
    if np.any(high <= 0):
        raise ValueError("The boundaries are positive values of z. Choose the direction by side=.")
    evidence = {"both": np.abs(z), "lower": -z, "upper": z}[side]
    rejects, futile = evidence >= high, evidence < low
    last = np.argmax(rejects | futile | (np.arange(len(z)) == len(z) - 1)[:, None], 0)
    each = np.arange(z.shape[1])
    rejected = rejects[last, each]
    values = {"power": rejected} | {name: x[last, each] for name, x in facts.items()}
    values |= {f"stop_at_{k + 1}": last == k for k in range(len(z) - 1)}
    found = {name: float(np.mean(x)) for name, x in values.items()}
    # A share's error is the binomial one.
    errors = {
        f"{name}_mcse": float(np.std(x, ddof=x.dtype != bool) / len(x) ** 0.5)
        for name, x in values.items()
    }
    failed = np.isnan(z) & (np.arange(len(z))[:, None] <= last)
    return found | errors | {"with_a_failed_look": int(failed.any(0).sum())}


def _bounds(name: str, given: Sequence[float], looks: int) -> Array:
    found = np.atleast_1d(np.asarray(given, float))
    if found.shape != (looks,) or np.isnan(found).any():
        raise ValueError(f"{name} needs a value of z for each of the {looks} looks, not {given!r}.")
    return found[:, None]
