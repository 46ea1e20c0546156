"""A chunk's integral along its few axes, once the formulas have been reduced to numbers.

Nothing here knows how many coefficients the model has. So what is compiled for one model also
serves that model with other covariates.
"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jmjax.integrate.nested import integrate_nested
from jmjax.integrate.poisson import PoissonTerms, integrate_poisson
from jmjax.integrate.quadrature import Quadrature
from jmjax.model.events.timegrid import Nodes
from jmjax.model.structure import Measured, OfTotals
from jmjax.numerics.arrays import Array, Index, Levels, PyTree
from jmjax.numerics.backend import Compiled, in_threads, namespace, on_device

CHUNK = 32  # rows that share a rule, and the processor's vectors
MANY_VISITS = 64  # of a marker, for its padding to cost more than a second compilation


class OnAxes(NamedTuple):
    """The integrands N(z; 0, I) times the parts' terms, at the predictors (1, z) · affine."""

    affine: Float[Array, "1+axes predictors subjects"]
    measured: list[Measured]  # whose predictors come first
    nodes: Nodes | None
    of_totals: OfTotals | None


class AxesIntegral(NamedTuple):
    log_value: Float[Array, " subjects"]
    slope: Float[Array, "1+axes predictors subjects"]  # in `affine`
    by_noise: list[Array]  # for each of `measured`
    modes: Float[Array, "axes subjects"]  # and under a boundary, a row of how close each is to it


def integrate_on_axes(
    terms: OnAxes, quadrature: Quadrature, guesses: Array, level: Index | Levels
) -> AxesIntegral:
    """`guesses` are the modes of an earlier call. In NumPy, a row at the level -1 is not wanted."""
    if namespace(terms.affine) is np and (terms.measured or terms.of_totals):
        return _by_kernel(terms, quadrature, guesses, np.asarray(level))
    affine, start = terms.affine, guesses[: len(terms.affine) - 1]
    if terms.measured:
        found = integrate_nested(affine, terms.measured, terms.nodes, quadrature, start, level)
        return AxesIntegral(*found)
    if terms.nodes is None:
        return AxesIntegral(
            namespace(affine).zeros(affine.shape[-1], affine.dtype), affine, [], start
        )
    level = np.maximum(level, 0) if namespace(affine) is np else level
    hazards = PoissonTerms(affine, terms.nodes, terms.of_totals)
    value, slope, modes = integrate_poisson(hazards, quadrature, start, level)
    return AxesIntegral(value, slope, [], modes)


_kernel = Compiled(integrate_on_axes)


def _by_kernel(
    terms: OnAxes, quadrature: Quadrature, guesses: Array, levels: Levels
) -> AxesIntegral:
    """Terms that only JAX can differentiate go to it a chunk at a time, the costliest first.
    The rows that are not wanted get another's answer."""
    closeness, rules = guesses[len(terms.affine) - 1 :].sum(0), on_device(quadrature)
    counts = np.array([each.seen.sum(0) for each in terms.measured]).reshape(-1, len(levels))
    order = np.lexsort((-counts.sum(0), -levels - closeness, levels < 0))
    wanted = max(int(np.sum(levels >= 0)), 1)

    def run(start: int) -> PyTree:
        rows = order[np.minimum(np.arange(start, start + CHUNK), wanted - 1)]
        chunk, own = jax.tree.map(lambda x: x.take(rows, -1) if x.ndim > 1 else x, (terms, guesses))
        packed, kept = _packed(chunk, counts.max(1))
        found = _kernel.outermost(packed, rules, own, np.int32(max(levels[rows[0]], 0)))
        found = jax.tree.map(np.asarray, found)
        if kept is None:
            return found
        slope = np.zeros_like(chunk.affine)
        np.put_along_axis(slope, np.asarray(kept)[None], found.slope, 1)
        return found._replace(slope=slope)

    found = in_threads(run, range(0, wanted, CHUNK))
    back = np.minimum(np.argsort(order), wanted - 1)
    return jax.tree.map(lambda *x: np.concatenate(x, -1).take(back, -1), *found)


def _packed(chunk: OnAxes, most: Array) -> tuple[OnAxes, Int[Array, "predictors subjects"] | None]:
    """Without most of the visits that did not measure a marker; and the predictors that are kept.

    Each marker has room for the `most` measurements that anyone has, or if all can, for half.
    """
    widths = np.array([len(each.seen) for each in chunk.measured])
    if widths.max(initial=0) < MANY_VISITS:
        return chunk, None
    needed = np.array([each.seen.sum(0).max() for each in chunk.measured])
    rooms = np.minimum(np.maximum(most + -most % MANY_VISITS, 1), widths)
    rooms = rooms // 2 if np.all((needed <= rooms // 2) & (rooms > 1)) else rooms
    kept, measured, ends = [], [], np.cumsum(widths)
    for each, room, width, end in zip(chunk.measured, rooms, widths, ends, strict=True):
        visits = np.argsort(~each.seen, 0, stable=True)[:room]
        y, seen = jax.tree.map(partial(np.take_along_axis, indices=visits, axis=0), each[:2])
        measured.append(each._replace(y=y, seen=seen))
        kept.append(end - width + visits)
    hazards = np.arange(ends[-1], chunk.affine.shape[1])[:, None] + 0 * kept[0][:1]
    rows = np.concatenate([*kept, hazards])
    affine = np.take_along_axis(chunk.affine, rows[None], 1)
    return chunk._replace(affine=affine, measured=measured), rows
