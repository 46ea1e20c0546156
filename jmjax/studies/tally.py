"""One method's replicates so far, in one scenario and at one look."""

import enum
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jmjax.numerics.arrays import Array

PARTS = ("estimate", "se", "lower", "upper")
OUTCOMES = (
    "converged",
    "ran out of steps",
    "stalled",
    "not finite at the start",
    "on a boundary or not identified",
    "inaccurate over the effects",
    "inaccurate over time",
    "a path passed max_transitions",
    "could not be simulated",
    "chains did not mix",
    "draws diverged",
    "had a level that the pilot lacks, or no value for last()",
    "raised an exception",
    "did not converge",
)


class Failure(enum.IntEnum):
    """Places among the `OUTCOMES`. The earlier ones are those of a `Status`."""

    CAPPED = 7
    UNSIMULATED = 8
    UNMIXED = 9
    DIVERGED = 10
    UNREADABLE = 11
    RAISED = 12
    NOT_CONVERGED = 13


class Replicate(NamedTuple):
    names: Sequence[str]
    values: dict[str, Any]  # the `PARTS` by those names, the outcome, and any other facts
    error: str | None = None  # of an exception

    @classmethod
    def failed(cls, outcome: int, error: Exception | None = None) -> "Replicate":
        text = None if error is None else f"{type(error).__name__}: {error}"
        return cls((), dict.fromkeys(PARTS, []) | {"outcome": outcome}, text)

    def with_values(self, more: dict[str, float]) -> "Replicate":
        """With further quantities that have no interval."""
        extra = dict.fromkeys(PARTS, [np.nan] * len(more)) | {"estimate": list(more.values())}
        values = {name: np.append(self.values[name], extra[name]) for name in PARTS}
        return self._replace(names=[*self.names, *more], values=self.values | values)


@dataclass
class Tally:
    labels: dict[str, Hashable]  # the factors, any look, and the method
    names: list[str] = field(default_factory=list)
    rows: dict[str, Array] = field(default_factory=dict)  # with the replicates on a first axis
    errors: dict[str, str] = field(default_factory=dict)  # by the replicate's number

    def __len__(self) -> int:
        return len(self.rows.get("outcome", ()))

    def add(self, replicates: Sequence[Replicate]) -> None:
        """A function of the user's may give other quantities in each."""
        done = len(self)
        names = list(dict.fromkeys([*self.names, *(x for r in replicates for x in r.names)]))
        place, size = {name: k for k, name in enumerate(names)}, done + len(replicates)
        rows: dict[str, Array] = {}
        for column in dict.fromkeys([*self.rows, *(x for r in replicates for x in r.values)]):
            new = np.full((size, len(place)) if column in PARTS else size, np.nan)
            if column in self.rows:
                new[tuple(map(slice, self.rows[column].shape))] = self.rows[column]
            for k, each in enumerate(replicates, done):
                at = (k, [place[name] for name in each.names]) if column in PARTS else k
                new[at] = each.values.get(column, np.nan)
            rows[column] = new.astype(int) if column == "outcome" else new
        self.names, self.rows = names, rows
        self.errors |= {str(k): x.error for k, x in enumerate(replicates, done) if x.error}

    def first(self, count: int) -> "Tally":
        errors = {k: text for k, text in self.errors.items() if int(k) < count}
        return Tally(self.labels, self.names, {k: x[:count] for k, x in self.rows.items()}, errors)

    def commonest_error(self) -> str | None:
        return next((text for text, _ in Counter(self.errors.values()).most_common(1)), None)
