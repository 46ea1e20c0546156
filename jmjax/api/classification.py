"""How well a cohort divides into latent classes: the table, the entropy and what to warn of."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jmjax.numerics.arrays import Array
from jmjax.optimise.class_starts import SAME_TOP
from jmjax.report.summary import Section

EMPTY, SMALL = 0.5, 5.0  # expected subjects in a class


class Classification(NamedTuple):
    """It holds nothing of any one subject, so it is saved with a result."""

    assigned: Float[Array, " classes"]  # the weight of those for whom each is the likeliest
    means: Float[Array, "classes classes"]  # their mean chances
    shares: Float[Array, " classes"]  # everyone's
    expected: Float[Array, " classes"]  # the same, as a number of subjects
    entropy: Float[Array, ""]

    @classmethod
    def of(cls, chances: Float[Array, "subjects classes"], weights: Array) -> "Classification":
        count = chances.shape[1]
        members = (chances.argmax(1) == np.arange(count)[:, None]) * weights
        assigned, shares = members.sum(1), np.average(chances, 0, weights)
        means = members @ chances / np.where(assigned > 0, assigned, np.nan)[:, None]
        doubt = -np.sum(chances * np.log(np.maximum(chances, 1e-300)), 1)
        entropy = 1 - np.average(doubt, 0, weights) / np.log(max(count, 2))
        expected = shares * max(weights.sum(), np.count_nonzero(weights))
        return cls(assigned, means, shares, expected, np.array(entropy))

    def table(self) -> pd.DataFrame:
        labels = class_index(len(self.shares))
        whole = np.all(self.assigned % 1 == 0)
        counts = {"share": self.shares, "subjects": self.assigned.astype(int if whole else float)}
        means = {f"P(class {k})": column for k, column in zip(labels, self.means.T, strict=True)}
        return pd.DataFrame(counts | means, labels)

    @property
    def has_empty_class(self) -> bool:
        return bool(np.any(self.expected < EMPTY))

    def doubts(self, starts: tuple[float, ...]) -> list[str]:
        lines = []
        for k, size in enumerate(self.expected, 1):
            if size < EMPTY:
                lines.append(
                    f"Class {k} is empty, so its parameters mean nothing. Fit fewer classes, or "
                    "let other parameters vary."
                )
            elif size < SMALL:
                lines.append(
                    f"Class {k} holds only about {size:.0f} of the subjects, so its estimates and "
                    "their intervals are unreliable. Look at them for outliers, or fit fewer "
                    "classes."
                )
        if len(starts) > 1 and _reached(starts) == 1:
            lines.append(
                f"Only one of {len(starts)} starts reached the best maximum, so a higher one may "
                f"have been missed. Try more, as in jm.Classes(..., starts={4 * len(starts)})."
            )
        return lines

    def section(self, starts: tuple[float, ...]) -> Section:
        lines = [f"Relative entropy: {float(self.entropy):.3f}"]
        if starts:
            lines.append(f"Starts: {len(starts)}, of which {_reached(starts)} reached the best.")
        table = self.table().round(3).rename(index="class {}".format).rename_axis(None)
        return Section("Latent classes", table, lines)


def class_index(count: int) -> pd.Index:
    return pd.RangeIndex(1, count + 1, name="class")


def _reached(starts: tuple[float, ...]) -> int:
    return int(np.sum(np.array(starts) > max(starts) - SAME_TOP))
