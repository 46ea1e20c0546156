"""The likelihood of subjects in centres: an outer rule, with a plain pass at each of its nodes.

The rows are the subjects' own, and then one for each centre. A subject's is their integral at the
middle of the outer rule, and is refined as in any other fit. A centre's is the rest: the log of the
mean, over its effects, of the likelihood's ratio to that at the middle. Most of the inner rules'
error cancels in that ratio, so it needs only coarse ones.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.sparse import csr_array

from jmjax.integrate.centre_rules import (
    POINTS,
    AtNodes,
    Guide,
    Placed,
    at_places,
    centre_integrals,
    centre_rule,
    regression,
    semidefinite,
    times,
)
from jmjax.model.centres import CentreMessages
from jmjax.model.events.transitions import history_in
from jmjax.model.given_centre import GivenCentre, at_centres
from jmjax.model.joint import Joint
from jmjax.model.parameters.layout import pick
from jmjax.model.subject import CENTRE, MEMBER, POWER
from jmjax.numerics.arrays import (
    Array,
    Flag,
    FreeMatrix,
    FreeVector,
    Index,
    Levels,
    Modes,
    ParameterVector,
    PyTree,
)
from jmjax.numerics.backend import concatenate, take
from jmjax.passes.kernel import Batch, grow
from jmjax.passes.layers import (
    Change,
    Expected,
    Layer,
    Unweighted,
    repeated,
    unweighted,
    with_prepared,
)
from jmjax.passes.nuisance import Nuisance
from jmjax.passes.objective import Evaluation, Objective
from jmjax.passes.penalty import prior_curvature
from jmjax.passes.problem import Problem
from jmjax.passes.rows import Rows

MISPLACED = 0.15  # a rule's mean, in its own SDs, or its scale, for it to be laid afresh
LONGEST_MOVE = 2.0  # of that mean, in the SDs between centres
MOST_MOVES = 25
ROWS_AT_ONCE = 2**15
MESSAGE_LEVEL = 2  # the finest outer rule behind what forecasts know of a centre
MOST_TILT = 6.0  # in the log of a node's weight, when one subject is left out


def given_centres(problem: Problem) -> Problem:
    assert isinstance(problem.density, Joint)
    return replace(problem, density=GivenCentre.of(problem.density), prior=None)


class Centred(Layer):
    """`inner` is the plain objective of the problem `given_centres`.

    A centre's modes hold its guide, and then the point at which that was last checked.
    """

    def __init__(self, problem: Problem, inner: Objective) -> None:
        super().__init__(problem, inner)
        own, shared = inner.rows, problem.density.shared
        self.places = np.array(problem.density.layout.root_places)[np.ix_(shared, shared)]
        self.centre, self.is_fixed = problem._column(CENTRE).astype(int)[own.owner], False
        self.centre = np.unique(self.centre, return_inverse=True)[1]
        leaders, count = np.unique(self.centre, return_index=True)[1], len(own.weight)
        self.members = csr_array((own.weight, (self.centre, np.arange(count))))
        power = problem._column(POWER, 1.0)[own.owner]
        cluster = own.cluster if problem._is_clustered else self.centre
        subjects = Rows(own.weight * power, own.owner, cluster)
        centres = Rows(power[leaders], own.owner[leaders], cluster[leaders])
        self.rows = Rows(*map(np.append, subjects, centres))
        self.sizes = np.bincount(self.centre)
        self.batches = [*inner.batches, Batch(None, slice(count, None), len(leaders), 1)]
        self._prior_curvature = prior_curvature(problem, self.backend)

    def with_problem(self, problem: Problem) -> Objective:
        return Centred(problem, self.inner.with_problem(given_centres(problem)))

    def anchored(self, free: FreeVector) -> Objective:
        other = self.around(self.inner.anchored(free))
        other.is_fixed = bool(np.isfinite(free).all())
        return other

    @property
    def gives_information(self) -> bool:
        return False

    def _apart(self, values: Array) -> tuple[Array, Array]:
        """The subjects' rows, and the centres'."""
        return values[: len(self.centre)], values[len(self.centre) :]

    @property
    def finest(self) -> Any:
        outer = np.full(len(self.sizes), len(POINTS[len(self.places)]) - 2)
        return np.append(np.full(len(self.centre), self.inner.finest), outer)

    def finer(self, levels: Levels) -> Levels:
        own, outer = self._apart(levels)
        return np.append(self.inner.finer(own), outer)

    def inner_levels(self, outer: Levels) -> Levels:
        """Of the subjects' rules within an outer one."""
        return np.minimum((outer + 1) // 2, self.inner.finest) - (outer < 0)

    def cost(self, levels: Levels) -> Array:
        own, outer = self._apart(levels)
        nodes = np.array(POINTS[len(self.places)])[outer] ** len(self.places) * self.sizes
        return np.append(self.inner.cost(own), nodes * self.inner.cost(self.inner_levels(outer)))

    def outer(self, scores: Array) -> FreeMatrix:
        """Centres may be fewer than the parameters, so each subject counts apart from the rest."""
        own, rest = self._apart(scores)
        return take(self.rows, slice(len(own))).outer(own, self.problem.size) + rest.T @ rest

    def scatter(self, scores: Array) -> FreeMatrix:
        return self.rows.scatter(scores, self.problem.size)

    @property
    def _shapes(self) -> list[tuple[int, ...]]:
        shared, size = len(self.places), self.problem.density.layout.rooted_size
        return [(shared, shared), (shared,), (shared, size), (size,)]

    def first_modes(self) -> Array:
        width = max(self.inner.first_modes().shape[1], sum(map(math.prod, self._shapes)))
        return np.zeros((len(self.rows.weight), width))

    def guide_in(self, modes: Modes) -> tuple[Guide, Array, Modes]:
        """With the point of each centre's last check, and the subjects' own modes."""
        own, rest = self._apart(modes)
        parts = np.split(rest, np.cumsum([math.prod(x) for x in self._shapes]), 1)
        *guide, at = (x.reshape(-1, *y) for x, y in zip(parts, self._shapes, strict=False))
        return Guide(*guide), at, own[:, : self.inner.first_modes().shape[1]]

    def _as_modes(self, guide: Guide, params: ParameterVector, own: Modes) -> Modes:
        parts = [x.reshape(len(x), -1) for x in (*guide, np.tile(params, (len(self.sizes), 1)))]
        modes, flat = self.first_modes(), np.hstack(parts)
        modes[: len(own), : own.shape[1]], modes[len(own) :, : flat.shape[1]] = own, flat
        return modes

    def _at(self, params: ParameterVector, u: Array, levels: Levels, modes: Modes) -> Unweighted:
        """Plain passes side by side. The centres' effects `u`, the rows' `levels` and all that it
        gives have the nodes on a first axis."""
        node, row = np.nonzero(levels.T >= 0)[::-1]

        def change(prepared: PyTree, pairs: Array) -> PyTree:
            effects = u[node[pairs], self.centre[row[pairs]]]
            return at_centres(prepared, effects.astype(self.dtype))

        vector, wide = np.pad(params, (0, len(self.places))), repeated(self.inner, row, change)
        found = unweighted(wide, vector, levels[node, row], modes[row])

        def spread(values: Array, pairs: Array | slice, rows: slice) -> Array:
            whole = np.zeros((len(u), rows.stop - rows.start, *values.shape[1:]))
            whole[node[pairs], row[pairs] - rows.start] = values
            return whole

        expected = []
        for batch in self.inner.batches if self.problem.density.jumps is not None else ():
            pairs = (row >= batch.rows.start) & (row < batch.rows.stop)
            own = [
                x for x, y in zip(found.expected, wide.batches, strict=True) if pairs[y.rows.start]
            ]
            none = np.zeros((0, history_in(batch.prepared).nodes.weight.shape[1]))
            expected.append(spread(np.concatenate([none, *own]), pairs, batch.rows))
        values, scores, peaks = (spread(x, slice(None), slice(0, len(modes))) for x in found[:3])
        return Unweighted(values, scores, peaks, expected)

    def _over_nodes(
        self, params: ParameterVector, placed: Placed, outer: Levels, modes: Modes, keep: bool
    ) -> tuple[AtNodes, Unweighted]:
        """And the rows' own results. Unless it is to `keep` them all, those are only at the middle,
        apart from what the rows expect."""
        rules = [centre_rule(len(self.places), k) for k in range(outer.max() + 1)]
        count = max(len(nodes) for nodes, _ in rules)
        x = np.stack([grow(nodes, count) for nodes, _ in rules], 1)[:, outer]
        weights = [np.pad(w, (0, count - len(w)), constant_values=-np.inf) for _, w in rules]
        log_weights = np.where(outer >= 0, np.stack(weights, 1)[:, outer], -np.inf)
        z, wanted = placed.mean + times(placed.scale, x), np.isfinite(log_weights)
        sums, passes, step = [], [], max(ROWS_AT_ONCE // len(self.centre), 1)
        for block in (slice(k, k + step) for k in range(0, count, step)):
            levels = np.where(wanted[block], self.inner_levels(outer), -1)[:, self.centre]
            found = self._at(params, z[block] @ placed.root.T, levels, modes)
            sums += [(self.members @ a, self.members @ b) for a, b in zip(*found[:2], strict=True)]
            kept = slice(None if keep else int(not block.start))
            value, score, mode = (each[kept].copy() for each in found[:3])
            passes.append(Unweighted(value, score, mode, found.expected))
        values, scores = map(np.stack, zip(*sums, strict=True))
        at = AtNodes.of(z, log_weights + np.sum(x**2, 2) / 2, values, scores)
        return at, concatenate(passes)

    def _learnt(self, params: ParameterVector, placed: Placed, at: AtNodes) -> Guide:
        """The guide through the slopes at the nodes. Far from its top, it only points the way."""
        root, x = placed.root, times(np.linalg.inv(placed.scale), at.z - placed.mean)
        weights = np.exp(at.log_weights - np.sum(x**2, 2) / 2) + 1e-300
        level, slopes = regression(at.z @ root.T, at.scores, weights)
        middle, cut = placed.mean @ root.T, len(params)
        slope = level[:, cut:] + times(slopes[:, cut:], middle)
        precision, slopes = semidefinite(-slopes[:, cut:], root), slopes[:, :cut].mT
        move = np.linalg.solve(
            np.eye(len(root)) + root.T @ precision @ root, (slope @ root)[..., None]
        )
        slope = (
            slope / np.maximum(np.abs(move[..., 0] - placed.mean).max(1) / LONGEST_MOVE, 1)[:, None]
        )
        return Guide(precision, slope + times(precision, middle) - slopes @ params, slopes)

    def _settled(
        self, params: ParameterVector, guide: Guide, outer: Levels, modes: Modes, learns: bool
    ) -> tuple[Placed, AtNodes, Unweighted]:
        """The nodes, once each centre's rule is where its posterior is."""
        root, pending = pick(params, self.places), outer >= 0
        placed = guide.placed(params, root)
        at, passes = self._over_nodes(params, placed, outer, modes, False)
        for _ in range(MOST_MOVES * learns):
            learnt = self._learnt(params, placed, at)
            sound = np.isfinite(learnt.linear.sum(1))
            learnt = _chosen(sound, learnt, guide)
            there, inverse = learnt.placed(params, root), np.linalg.inv(placed.scale)
            gaps = (
                times(inverse, there.mean - placed.mean),
                inverse @ there.scale - np.eye(len(root)),
            )
            pending &= np.maximum(np.abs(gaps[0]).max(1), np.abs(gaps[1]).max((1, 2))) > MISPLACED
            # A guide that still serves keeps its place, and learns only how that moves.
            kept = guide.linear + (guide.slopes - learnt.slopes) @ params
            guide = _chosen(pending, learnt, Guide(guide.precision, kept, learnt.slopes))
            placed = guide.placed(params, root)
            if not pending.any():
                break
            again = np.where(pending, outer, -1)
            at, passes = self._merged(pending, at, passes, params, placed, again, modes)
        return placed, at, passes

    def _merged(
        self, chosen: Array, old: AtNodes, passes: Unweighted, *inputs: Any
    ) -> tuple[AtNodes, Unweighted]:
        """With the chosen centres' nodes found again."""
        (new, others), rows = partial(self._over_nodes, keep=False)(*inputs), chosen[self.centre]
        places = *[chosen] * len(old), *[rows] * 3, *(rows[x.rows] for x in self.inner.batches)
        pairs = (jax.tree.leaves(x) for x in ((old, passes), (new, others)))
        for to, source, own in zip(*pairs, places, strict=False):
            to[: len(source), own] = source[:, own]
        return old, passes

    def _of_subjects(self, placed: Placed, scores: Array, size: int) -> Array:
        """Their scores, with each centre's effects moving with the middle of its rule."""
        guide, mean, scale, slope = take((placed.guide, *placed[2:]), self.centre)
        own, slope = Placed(guide, placed.root, mean, scale, slope), scores[:, size:]
        direct = at_places(slope[:, :, None] * own.mean[:, None], self.places, size)
        return scores[:, :size] + direct + own.following(slope @ placed.root, self.places, size)

    def with_expected(
        self, free: FreeVector, levels: Levels, modes: Modes, change: Change | None = None
    ) -> tuple[Evaluation, Expected]:
        if change is not None:
            return self.around(with_prepared(self.inner, change)).with_expected(free, levels, modes)
        params, jacobian = self.problem.coordinates.linearise_rooted(free)
        params, (guide, checked, guesses) = params.astype(float), self.guide_in(modes)
        (own, outer), size = self._apart(levels), len(params)
        if not np.isfinite(params.sum()):
            blank = np.nan * self.rows.weight
            expected = take(
                self._at(params, guide.linear[None], 0 * own[None], guesses), 0
            ).expected
            return Evaluation(blank, np.outer(blank, free), modes), expected
        # Passes that are to be compared must share their rules' places.
        point, fixed = params, self.is_fixed or self.rule.check
        if self.problem.density.jumps is not None:  # which are part of the point
            point = params + np.sum(history_in(self.inner.batches[0].prepared).nodes.weight)
        learns = not checked.any() or np.any(checked != point) and not fixed
        learns = bool(learns and np.all(levels >= 0))
        placed, rest, expected = guide.placed(params, pick(params, self.places)), None, []
        values: Array = np.zeros(len(outer))
        scores: Array = np.zeros((len(outer), size))
        if outer.max() >= 0:
            placed, at, passes = self._settled(params, guide, outer, guesses, learns)
            rest = take(passes, 0)
        fine = rest
        if fine is None or np.any(own != self.inner_levels(outer)[self.centre]) and own.max() >= 0:
            fine = take(self._at(params, placed.mean[None] @ placed.root.T, own[None], guesses), 0)
        if rest is not None:
            values, scores = centre_integrals(placed, at, self.places)
            values = values - at.values[0]
            scores = scores - self.members @ self._of_subjects(placed, rest.scores, size)
            values, scores = _chosen(outer >= 0, (values, scores), (0 * outer, 0 * outer[:, None]))
            if self.problem.density.jumps is not None:
                expected = self._expected(placed, at, passes, fine)
        values = np.append(fine.values, values)
        scores = np.vstack([self._of_subjects(placed, fine.scores, size), scores])
        found = self._as_modes(
            placed.guide, point, np.where(own[:, None] >= 0, fine.modes, guesses)
        )
        rows = Evaluation(self.rows.weighted(values), self.rows.weighted(scores) @ jacobian, found)
        return rows, expected or fine.expected

    def _expected(
        self, placed: Placed, at: AtNodes, passes: Unweighted, fine: Unweighted
    ) -> Expected:
        """The mean over the nodes, corrected by the subjects' finer rules at the middle."""
        tilt = (self.members @ (fine.scores - passes.scores[0]))[:, -len(self.places) :]
        values = at.values + np.sum((at.z - placed.mean) * (tilt @ placed.root), 2)
        chances, found = placed.integrals(at.z, values, at.log_weights)[1][:, self.centre], []
        for k, batch in enumerate(self.inner.batches):
            own, every = chances[:, batch.rows, None], passes.expected[k]
            found.append(np.sum(np.where(own > 0, own * every, 0), 0) + fine.expected[k] - every[0])
        return found

    def informed(
        self,
        free: FreeVector,
        levels: Levels,
        modes: Modes,
        finest: Index,
        informs: Flag | None = None,
    ) -> tuple[Evaluation, Array]:
        return self.with_expected(free, levels, modes)[0], free[:0]

    def nuisance(self, free: FreeVector, levels: Levels, modes: Modes) -> Nuisance:
        coordinates, layout = self.problem.coordinates, self.problem.density.layout
        params, (guide, _, guesses) = coordinates.rooted(free).astype(float), self.guide_in(modes)
        outer = np.clip(self._apart(levels)[1], 1, MESSAGE_LEVEL)
        placed = guide.placed(params, root := pick(params, self.places))
        at, passes = self._over_nodes(params, placed, outer, guesses, True)
        chances, u, cut = (
            placed.integrals(at.z, at.values, at.log_weights)[1],
            at.z @ root.T,
            len(params),
        )
        # The score of the Cox baselines' level is the events less those that are expected.
        expected = np.hstack([0 * passes.values[:, :0], *(x.sum(2) for x in passes.expected)])
        levelled = -(self.members @ expected.T).T if passes.expected else 0 * at.values
        responses = np.concatenate([np.nan_to_num(levelled)[..., None], at.scores], 2)
        linear, precision, slopes = _message(u, responses, chances, root)
        slopes = np.roll(slopes[:, : 1 + len(layout.names)], -1, 1)
        # A forecast may be given the covariance or its root, so neither moves a message.
        slopes[:, np.setdiff1d(layout.effects, [-1])] = 0
        moves = np.linalg.pinv(precision, hermitian=True) @ slopes.mT
        # One subject is left out by reweighting the nodes, and taking away their own slopes.
        rows, size = self.inner.rows, self.problem.size
        own = np.concatenate([passes.values[..., None], passes.scores[..., cut:]], 2)
        own = own.swapaxes(0, 1) * np.sign(rows.weight)[:, None, None]
        own = np.nan_to_num(rows.by_subject(own, size), posinf=0, neginf=0).swapaxes(0, 1)
        centre = np.zeros(size, int)
        centre[rows.owner] = self.centre
        tilt = np.exp(np.clip(own[0, :, 0] - own[..., 0], -MOST_TILT, MOST_TILT))
        others = at.scores[..., cut:][:, centre] - own[..., 1:]
        apart = _message(u[:, centre], others, chances[:, centre] * tilt, root)
        order = np.argsort(self.problem._column(MEMBER))
        linear, precision = (
            np.concatenate([x, y[order]]) for x, y in zip((linear, precision), apart, strict=False)
        )
        return Nuisance(centres=CentreMessages(precision, linear, moves, coordinates.natural(free)))


def _message(u: Array, responses: Array, weights: Array, root: Array) -> tuple[Array, Array, Array]:
    """From responses whose last are a likelihood's slopes in u: a normal likelihood's linear term
    and its precision, and the slopes of the other responses."""
    level, slopes = regression(u, responses, weights + 1e-300)
    cut, middle = -len(root), np.sum(weights[..., None] * u, 0) / (weights.sum(0)[:, None] + 1e-300)
    precision = semidefinite(-slopes[:, cut:], root)
    return level[:, cut:] + times(slopes[:, cut:] + precision, middle), precision, slopes[:, :cut]


def _chosen(which: Array, new: Any, old: Any) -> Any:
    parts = [
        np.where(which, np.transpose(a), np.transpose(b)).T for a, b in zip(new, old, strict=True)
    ]
    return Guide(*parts) if isinstance(new, Guide) else parts
