"""What a subject's entry into the study says about their effects."""

import numpy as np

from jmjax.model.subject import Subject
from jmjax.numerics.arrays import Scalar
from jmjax.numerics.backend import namespace
from jmjax.numerics.record import Record


class Entry(Record):
    """Nothing: the hazards start at entry, and the effects describe those who enter."""

    def rows(self, subjects: Subject) -> list[tuple[float, Subject]]:
        """As for `Density.rows`."""
        return [(1.0, subjects)]

    def survived_from(self, start: Scalar) -> Scalar | None:
        """From when a subject must have had no event, to enter at `start`."""
        return None


class Truncation(Entry):
    """Only those who survived from time 0 enter, so the likelihood is divided by that chance."""

    def rows(self, subjects: Subject) -> list[tuple[float, Subject]]:
        xp = namespace(subjects)
        first = np.arange(subjects.start.shape[-1]) == 0
        whole = subjects._replace(start=xp.where(first, 0, subjects.start))
        before = whole._replace(
            observed={name: xp.zeros_like(seen) for name, seen in subjects.observed.items()},
            stop=xp.where(first, subjects.start, whole.start),
            status=xp.full_like(subjects.status, -1),
        )
        if subjects.after is not None:
            before = before._replace(after=before.stop)
        return [(1.0, whole), (-1.0, before)]

    def survived_from(self, start: Scalar) -> Scalar:
        return 0 * start
