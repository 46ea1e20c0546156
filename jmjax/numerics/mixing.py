"""Rank-normalised R-hat and effective sample sizes (Vehtari et al., 2021), in NumPy.

BlackJAX has these too, but compiling them takes longer than sampling a small model does. Draws
are [chains, draws, parameters].
"""

import numpy as np

from jmjax.numerics.arrays import Array


def _split(draws: Array) -> Array:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Array) -> Array:
    from scipy.special import ndtri

    flat = draws.reshape(-1, draws.shape[-1]).T
    ordered = np.sort(flat)
    ranks = [
        (np.searchsorted(order, x, "left") + np.searchsorted(order, x, "right") + 1) / 2
        for order, x in zip(ordered, flat, strict=True)
    ]
    return ndtri((np.array(ranks).T - 0.375) / (flat.shape[1] + 0.25)).reshape(draws.shape)


def _variances(draws: Array) -> tuple[Array, Array]:
    """Within chains, and overall."""
    within, count = draws.var(1, ddof=1).mean(0), draws.shape[1]
    return within, within * (count - 1) / count + draws.mean(1).var(0, ddof=1)


def _effective_size(draws: Array) -> Array:
    chains, count = draws.shape[:2]
    spectrum = np.abs(np.fft.rfft(draws - draws.mean(1, keepdims=True), 2 * count, 1)) ** 2
    covariance = np.fft.irfft(spectrum.mean(0), axis=0)[:count] / count
    within, overall = _variances(draws)
    correlation = 1 - (within - covariance) / overall
    correlation[0] = 1
    # Geyer's initial monotone sequence: add up pairs of lags while they stay positive.
    even = correlation[: count - 2 : 2]
    pairs = even + correlation[1 : count - 1 : 2]
    positive = np.logical_and.accumulate(pairs > 0)
    after = np.take_along_axis(
        np.asarray(even), np.minimum(positive.sum(0), len(even) - 1)[None], 0
    )[0]
    time = 2 * np.sum(np.minimum.accumulate(pairs) * positive, 0) - 1 + np.maximum(after, 0)
    return chains * count / np.maximum(time, 1 / np.log10(chains * count))


def diagnose(draws: Array) -> tuple[Array, Array, Array]:
    """R-hat, bulk ESS and tail ESS. A parameter that never moves has `nan`."""
    halves = _split(draws)
    with np.errstate(all="ignore"):
        bulk = _normal_scores(halves)
        folded = _normal_scores(np.abs(halves - np.median(draws, (0, 1))))
        ratios = [overall / within for within, overall in map(_variances, (bulk, folded))]
        ends = np.quantile(draws, [0.05, 0.95], (0, 1))
        tail = np.min([_effective_size(1.0 * (halves <= end)) for end in ends], 0)
        moving = np.where(np.ptp(draws, (0, 1)) > 0, 1, np.nan)
        return np.sqrt(np.max(ratios, 0)) * moving, _effective_size(bulk) * moving, tail * moving
