"""Starting values for the markers. They follow the data's units."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jmjax.binding.contrasts import Sample
from jmjax.binding.padding import covariates_of
from jmjax.binding.records import Records
from jmjax.model.markers.marker import Values
from jmjax.model.markers.nonlinear import CurvedMarker
from jmjax.model.parameters.layout import Kind, positions
from jmjax.numerics.arrays import Array
from jmjax.numerics.linalg import inverse_root
from jmjax.numerics.tracing import as_it_is_now

MOST_VISITS = 50_000  # plenty for a first guess


class Guess(NamedTuple):
    fixed: Array
    covariance: Array
    spread: float  # of the errors
    own: Mapping[str, float] | None = None  # for the family's parameters, if not its own choice
    memory: float = 1.0  # the time over which a serial process forgets


def _solve(matrix: Array, right: Array) -> Array:
    """`matrix⁻¹ right` for cross-products in any units, which may be singular."""
    scale = 1 / np.sqrt(np.where(np.diagonal(matrix) > 0, np.diagonal(matrix), 1))
    inverse = np.linalg.pinv(scale[:, None] * matrix * scale, rcond=1e-14, hermitian=True)
    return (scale[:, None] * inverse * scale) @ right


def _off_centre(scores: Array, information: Array, fixed: Array, firsts: Array) -> Array:
    """A standard error along each direction that rests on a subject or two, whose scores vanish.

    That is so at the best fit of a level that one subject holds, and the climb takes its units
    from the scores at the start.
    """
    root = inverse_root(information)
    values, vectors = np.linalg.eigh(root.T @ scores @ scores.T @ root)
    axes = root @ vectors[:, values < 0.01]
    axes = axes[:, np.sum(axes * (information @ axes), 0) > 0.5]
    shares = np.add.reduceat((axes.T @ fixed) ** 2, firsts, 1)
    subjects = np.sum(shares, 1) ** 2 / np.sum(shares**2, 1)  # in effect
    return axes @ (subjects <= 3 * len(shares))


def mixed_model(fixed: Array, random: Array, y: Array, subject: Array) -> Guess:
    """A few rounds of generalised least squares and EM on the linear mixed model alone."""
    beta = _solve(fixed @ fixed.T, fixed @ y)
    residual = y - beta @ fixed
    variance = float(np.mean(residual**2)) or 1.0
    p, q = len(fixed), len(random)
    if not q:
        firsts = np.flatnonzero(np.diff(subject, prepend=-1))
        scores = np.add.reduceat(fixed * residual, firsts, 1)
        beta += _off_centre(scores / variance, fixed @ fixed.T / variance, fixed, firsts)
        return Guess(beta, np.zeros((0, 0)), np.sqrt(variance))
    variance /= 2
    prior = variance / q * _solve(random @ random.T / len(y), np.eye(q))
    prior += np.diag(np.where(np.diagonal(prior) > 0, 1e-9 * np.diagonal(prior), 1))
    every = max(1, len(y) // MOST_VISITS)
    keep = subject % every == subject[0] % every
    columns = np.concatenate([x[:, keep] for x in (random, fixed, residual[None])])
    firsts = np.flatnonzero(np.diff(subject[keep], prepend=-1))
    cross = np.add.reduceat(columns[:q, None] * columns, firsts, axis=2).transpose(2, 0, 1)
    total = columns[q:] @ columns[q:].T
    covariance, shift = prior, np.zeros(p)
    for _ in range(4):
        root = np.linalg.cholesky(covariance)
        inner = np.eye(q) + root.T @ cross[..., :q] @ root / variance
        posterior = root @ np.linalg.inv(inner) @ root.T
        shrunk = posterior @ cross[..., q:] / variance
        weighted = total - np.einsum("nqa,nqb->ab", cross[..., q:], shrunk)
        shift = np.asarray(_solve(weighted[:p, :p], weighted[:p, p]))
        contrast = np.append(-shift, 1)
        mean = shrunk @ contrast
        second = posterior + mean[:, :, None] * mean[:, None]
        squares = contrast @ total @ contrast - 2 * np.sum(mean * (cross[..., q:] @ contrast))
        variance = max((squares + np.sum(cross[..., :q] * second)) / keep.sum(), 1e-6 * variance)
        covariance = (second.sum(0) + 0.1 * prior) / (len(second) + 0.1)
    scores = np.add.reduceat(columns[q:-1] * (contrast @ columns[q:]), firsts, 1)
    scores -= np.einsum("nqa,nq->an", cross[..., q:-1], mean)
    shift += _off_centre(scores / variance, weighted[:p, :p] / variance, columns[q:-1], firsts)
    return Guess(beta + shift, (covariance + covariance.T) / 2, np.sqrt(variance))


def memory_of(residual: Array, time: Array, subject: Array, spread: float) -> float:
    """From how alike neighbouring measurements are. If that says little, it is half of a typical
    subject's span."""
    if not (pairs := (np.diff(subject) == 0) & (np.diff(time) > 0)).any():
        return 1.0
    gaps, unlike = np.diff(time)[pairs], np.mean(np.diff(residual)[pairs] ** 2) / 2 / spread**2
    if 0 < unlike < 0.5:
        return float(np.median(gaps) / -np.log1p(-unlike))
    return float(gaps.sum() / len(np.unique(subject)) / 2)


def level_predictor(fixed: Array, random: Array) -> Guess:
    """For another parameter of a family: the coefficients that give 1, and small effects."""
    squares = np.mean(random**2, 1) * len(random)
    covariance = np.diag(0.1 / np.where(squares > 0, squares, 1))
    return Guess(_solve(fixed @ fixed.T, fixed.sum(1)), covariance, 1.0)


def curved_marker(
    marker: CurvedMarker, params: Array, records: Records, sample: Sample, y: Array
) -> Guess:
    """Keep the user's values, and let each effect explain a like share of what is left."""
    rows = np.linspace(0, len(y) - 1, 512).astype(int)
    values: Values = {name: sample.values[name][rows, None] for name in marker.columns}
    if marker.has_solver:
        values = marker.with_past(
            values, covariates_of(records, sample.table.subject[sample.rows[rows]])
        )
    zero = np.zeros(marker.slots.stop)
    inputs = marker, params, zero, sample.time[rows], values
    try:
        fitted, slopes = map(np.asarray, as_it_is_now(_tangents, *inputs))
    except TypeError as error:
        if "custom_vjp" not in str(error):
            raise
        raise TypeError(
            f"The trajectory of {marker.name!r} has derivatives only in reverse mode, and a fit "
            "needs forward ones too. For a differential equation, use jm.OdeMarker."
        ) from error
    bad = np.zeros(len(y), bool)
    bad[rows] = ~np.isfinite(fitted + slopes.sum(1))
    fault = "has a trajectory that is not finite, or has no slope, at the starting values"
    sample.refuse(bad, marker.name, fault, "Give its parameters other starting values.")
    spread = float(np.sqrt(np.mean((y[rows] - fitted) ** 2) / 2)) or 1.0
    reach = np.sqrt(np.mean(slopes[:, marker.slots] ** 2, 0) * len(marker.effects))
    kinds = {name: kind for (name, _), kind in zip(marker.block, marker.kinds, strict=True)}
    widest = np.max(np.abs(params[list(positions(marker.block))]), initial=1.0)
    limits = [
        widest if marker.individual else np.inf if kinds[name] is Kind.REAL else 1.0
        for name in marker.effects
    ]
    sd = np.where(reach > 0, np.minimum(spread / np.where(reach > 0, reach, 1), limits), 1)
    return Guess(np.zeros(0), np.diag(sd**2), spread)


def _tangents(
    marker: CurvedMarker, params: Array, b: Array, t: Array, values: Values
) -> tuple[Array, Array]:
    def predictor(b: Array) -> Array:
        return jax.vmap(partial(marker.predictor, params, b))(t[:, None], values)[:, 0]

    return predictor(b), jax.jacfwd(predictor)(b)
