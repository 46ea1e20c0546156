"""Where to cut a time axis: the quantile partitions of Zhang et al.'s JMFit."""

from fractions import Fraction

import numpy as np

from jmjax.numerics.arrays import Array

PARTITIONS = ("ESQP", "LBSQP", "MBSQP", "RBSQP")


def partition_name(partition: str | int) -> str:
    """A partition's name, from its name or from its number in the SAS macro."""
    known = {str(k + 1): name for k, name in enumerate(PARTITIONS)} | {n: n for n in PARTITIONS}
    if str(partition).upper() not in known:
        raise ValueError(f"partition must be one of {PARTITIONS}, or 1 to 4, not {partition!r}.")
    return known[str(partition).upper()]


def probabilities(pieces: int, partition: str) -> list[Fraction]:
    """The quantiles to cut at. The bisectional partitions halve 2^K equal pieces one by one:
    from the left, from the middle outwards, or from the right."""
    if partition == "ESQP":
        return [Fraction(j, pieces) for j in range(1, pieces)]
    whole = 1 << (pieces.bit_length() - 1)
    extra = range(1, pieces - whole + 1)
    halves = {
        "LBSQP": [2 * m - 1 for m in extra],
        "MBSQP": [whole - m if m % 2 else whole + m - 1 for m in extra],
        "RBSQP": [2 * whole - (2 * m - 1) for m in extra],
    }[partition]
    return sorted(probabilities(whole, "ESQP") + [Fraction(h, 2 * whole) for h in halves])


def quantile_cuts(times: Array, pieces: int, partition: str = "ESQP") -> Array:
    """Interior cuts at quantiles of `times`, with ties merged.

    The quantile is the averaged inverse of the empirical distribution, in exact arithmetic, as
    whether p n is whole decides between one order statistic and the mean of two.
    """
    times = np.sort(times)
    cuts = []
    for p in probabilities(pieces, partition) if len(times) else []:
        rank = p * len(times)
        below = int(rank)
        cuts.append((times[below - 1] + times[below]) / 2 if rank == below else times[below])
    return np.unique(np.array(cuts, dtype=float))
