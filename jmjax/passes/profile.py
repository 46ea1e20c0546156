"""The profile likelihood under Cox baselines: at each point, their jumps are at their best.

By Breslow's equation, a jump is its events over the sum of the mean relative hazards of those at
risk. The effects' posteriors depend on the jumps, so that is a fixed point, which Broyden's method
reaches in a few passes. The score there is the profile's, and so its differences give an
information that allows for the jumps (Murphy and van der Vaart, 2000).
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float

from jmjax.model.events.jumps import Jumps
from jmjax.model.events.timegrid import TimeRule
from jmjax.model.events.transitions import history_in, with_node_weights
from jmjax.numerics.arrays import Array, Flag, FreeMatrix, FreeVector, Index, Levels, Modes, PyTree
from jmjax.numerics.backend import segment_sum, take
from jmjax.numerics.linalg import differenced, inverse_root
from jmjax.numerics.rules import legendre
from jmjax.numerics.stretches import Stretches
from jmjax.passes.kernel import Batch
from jmjax.passes.layers import Layer, unweighted, with_prepared
from jmjax.passes.nuisance import FoundJumps, Nuisance
from jmjax.passes.objective import Evaluation, Objective
from jmjax.passes.problem import Problem

# Distances are in standard errors. The jumps are solved to a share of how far they began from their
# best, or else to the least that matters.
SHARE, NEGLIGIBLE, FURTHEST = 0.01, 2e-4, 0.05
NUDGE, NUDGE_SHARE = 1e-3, 3e-3  # the step for the information, and the share of it to solve to
MOST_PASSES, MOST_UPDATES, MOST_POINTS = 60, 40, 32
RESHAPE = 1.0  # the most that one update moves the log of a jump, against the others
MOST_GROUPS = 128  # of clusters, whose scores stand for the jumps' robust variance

ByJump = Float[Array, " jumps"]


class _Pass(NamedTuple):
    logs: ByJump  # of the jumps' sizes
    rows: Evaluation
    residual: ByJump  # the change in those logs that Breslow's equation asks for
    relative: Float[Array, "pieces nodes"]  # the mean relative hazards, times their rows' weights


@dataclass
class _Memory:
    """What has been learnt of the jumps, which copies of an objective share."""

    logs: ByJump
    solved: dict[bytes, ByJump] = field(default_factory=dict)  # at recent points
    updates: list[tuple[ByJump, ByJump]] = field(default_factory=list)  # Broyden's, of rank one
    secants: list[tuple[ByJump, ByJump]] = field(default_factory=list)  # since the last information
    slopes: Float[Array, "jumps coordinates"] | None = None  # of the best logs
    at: FreeVector | None = None  # where `logs` are best

    def step(self, residual: ByJump) -> ByJump:
        return sum((u * (v @ residual) for u, v in self.updates), residual)


class Profiled(Layer):
    def __init__(self, problem: Problem, inner: Objective, memory: _Memory | None = None) -> None:
        super().__init__(problem, inner)
        jumps = cast(Jumps, problem.density.jumps)
        self.memory, self.plain = memory or _Memory(np.log(jumps.sizes)), _plain(inner)
        self.histories: dict[int, tuple[Array, Array]] = {}
        firsts: list[Array] = []
        lasts: list[Array] = []
        owners, made = [], []
        for batch in self.plain.batches:
            history, rows = history_in(batch.prepared), np.arange(batch.rows.start, batch.rows.stop)
            design = history.hazards[0]
            first, last, marks = map(np.asarray, take(design.jumps, slice(len(rows))))
            count = (design.transition.shape[1] - marks.shape[1]) // first.shape[1]
            row, piece = np.nonzero(last > first)
            places = row[:, None], piece[:, None] * count + np.arange(count)
            self.histories[batch.rows.start] = np.asarray(history.nodes.weight), cast(Any, places)
            firsts, lasts = [*firsts, first[row, piece]], [*lasts, last[row, piece]]
            owners.append(rows[row])
            made.append((rows[np.nonzero(marks >= 0)[0]], marks[marks >= 0]))
        ends = np.concatenate(firsts), np.concatenate(lasts)
        self.stretches = Stretches(jumps.clocks, *ends, legendre(count, bool(self.rule.check))[0])
        self.piece_rows, self.splits = np.concatenate(owners), np.cumsum([*map(len, owners)])[:-1]
        self.event_rows, self.made = map(np.concatenate, zip(*made, strict=True))
        self.events = self._by_jump(self.rows.weight[self.event_rows])

    def _by_jump(self, of_events: Array) -> ByJump:
        return np.bincount(self.made, of_events, self.stretches.size)

    def with_rule(self, rule: TimeRule) -> Objective:
        """A check is made at the same jumps, and any other rule finds its own."""
        memory = self.memory if rule.check else _Memory(self.memory.logs)
        return Profiled(self.problem, self.inner.with_rule(rule), memory)

    def with_problem(self, problem: Problem) -> Objective:
        return Profiled(problem, self.inner.with_problem(problem), _Memory(self.memory.logs))

    @property
    def gives_information(self) -> bool:
        return True

    @property
    def finest(self) -> Any:
        return self.inner.finest

    def finer(self, levels: Levels) -> Levels:
        return self.inner.finer(levels)

    def cost(self, levels: Levels) -> Array:
        return self.inner.cost(levels)

    def first_modes(self) -> Array:
        return self.inner.first_modes()

    def outer(self, scores: Array) -> FreeMatrix:
        return self.inner.outer(scores)

    def scatter(self, scores: Array) -> FreeMatrix:
        return self.inner.scatter(scores)

    def _changing(self, weights: Array) -> Callable[[Batch], PyTree]:
        parts = dict(zip(self.histories, np.split(weights, self.splits), strict=True))

        def change(batch: Batch) -> PyTree:
            old, places = self.histories[batch.rows.start]
            (new := np.array(old, order="K"))[places] = parts[batch.rows.start]
            return with_node_weights(batch.prepared, new)

        return change

    def _pass(self, free: FreeVector, levels: Levels, modes: Modes, logs: ByJump) -> _Pass:
        live, weight = self.events > 0, self.rows.weight
        weights = self.stretches.weights(np.exp(logs) * live)
        if isinstance(self.inner, Layer):
            rows, expected = self.inner.with_expected(free, levels, modes, self._changing(weights))
        else:
            params, jacobian = self.problem.coordinates.linearise_rooted(free)
            changed = with_prepared(self.inner, self._changing(weights))
            values, scores, modes, expected = unweighted(changed, params, levels, modes)
            values = self.rows.weighted(values) + 0 * params.sum()
            rows = Evaluation(values, self.rows.weighted(scores) @ jacobian, modes)
        pairs = zip(expected, self.histories.values(), strict=True)
        counts = np.concatenate([own[places] for own, (_, places) in pairs])
        counted = (weights != 0) & (weight[self.piece_rows, None] != 0)
        relative = np.where(counted, counts / weights, 0) * weight[self.piece_rows, None]
        at_risk = np.maximum(self.stretches.at_points(relative), 1e-300)
        residual = np.where(live, np.log(self.events / at_risk) - logs, 0)
        at_events = np.bincount(self.event_rows, logs[self.made], len(weight)) * weight
        return _Pass(logs, rows._replace(values=rows.values + at_events), residual, relative)

    def _solved(
        self,
        run: Callable[[Modes, ByJump], _Pass],
        now: _Pass,
        enough: Callable[[_Pass], float],
        base: ByJump | float = 0.0,
    ) -> _Pass:
        """The pass whose residual is near `enough` to the `base`."""
        memory, events = self.memory, self.events
        for _ in range(MOST_PASSES):
            step = memory.step(residual := now.residual - base)
            size = np.sqrt(np.maximum(events @ residual**2, np.abs(events @ (residual * step))))
            if not size > enough(now):
                break
            step = step / max(np.abs(step).max() / max(np.abs(residual).max(), 1), 1)
            # While the jumps are far too small, the effects' tails give them a wild shape.
            step = np.clip(step, *(np.median(step[events > 0]) + np.array([-RESHAPE, RESHAPE])))
            new = run(now.rows.modes, now.logs + step)
            fall, now = now.residual - new.residual, new
            if events @ (residual - fall) ** 2 > 4 * events @ residual**2:
                memory.updates.clear()
            elif events @ step**2 < events.sum() and events @ fall**2 > 0:  # else it is not linear
                if len(memory.updates) >= MOST_UPDATES:
                    memory.updates.clear()
                update = step - memory.step(fall), events * fall / (events @ fall**2)
                memory.updates.append(update)
                memory.secants = [*memory.secants[-3 * MOST_UPDATES :], (step, fall)]
        return now

    def _best(self, free: FreeVector, levels: Levels, modes: Modes, again: bool = False) -> _Pass:
        """Passes that check the rules at a point must all have the same jumps. So a point is solved
        only once, unless it is asked for `again`."""
        memory, key, run = self.memory, free.tobytes(), partial(self._pass, free, levels)
        logs = memory.logs
        if memory.slopes is not None and memory.at is not None:
            logs = logs + np.clip(memory.slopes @ (free - memory.at), -1, 1)
        found = run(modes, memory.solved.get(key, logs))
        if key in memory.solved and not again:
            return found
        far = np.sqrt(self.events @ found.residual**2) * (not again)
        # Finer rules check the information of ragged posteriors over tiny steps.
        least = NEGLIGIBLE * (1e-3 if self.takes_an_anchor and memory.slopes is not None else 1)
        found = self._solved(run, found, lambda _: float(np.clip(SHARE * far, least, FURTHEST)))
        if np.isfinite(found.residual.sum() + found.rows.values.sum()):
            memory.logs, memory.at = found.logs, free
        else:
            memory.updates.clear()
        memory.solved = dict([*memory.solved.items(), (key, found.logs)][-MOST_POINTS:])
        return found

    def _efficient(self, found: _Pass, slopes: Array) -> Evaluation:
        """With each row's score along the path on which the jumps keep to their best."""
        sizes, weight = np.exp(found.logs) * (self.events > 0), self.rows.weight
        by_piece = [np.sum(self.stretches.weights(sizes * h) * found.relative, 1) for h in slopes.T]
        gained = segment_sum(slopes[self.made], self.event_rows, len(weight)) * weight[:, None]
        lost = np.stack([np.bincount(self.piece_rows, each, len(weight)) for each in by_piece], 1)
        return found.rows._replace(scores=found.rows.scores + gained - lost)

    def informed(
        self,
        free: FreeVector,
        levels: Levels,
        modes: Modes,
        finest: Index,
        informs: Flag | None = None,
    ) -> tuple[Evaluation, Array]:
        """The information is in the free coordinates. Only with it are the rows' scores efficient:
        otherwise just their sum is."""
        if finest >= 0:
            return cast(Profiled, self.anchored(free))._with_information(free, levels, modes)
        found, slopes = self._best(free, levels, modes), self.memory.slopes
        if slopes is None or np.any(levels < 0):
            return found.rows, free[:0]
        left = (self.events * found.residual) @ slopes / len(levels)
        return found.rows._replace(scores=found.rows.scores + left), free[:0]

    def _with_information(
        self, free: FreeVector, levels: Levels, modes: Modes
    ) -> tuple[Evaluation, FreeMatrix]:
        base, memory = self._best(free, levels, modes, again=True), self.memory
        outer = self.outer(base.rows.scores) + np.diag(self.problem.coordinates.bounded) / 4
        steps, slope, memory.secants = NUDGE * inverse_root(outer), base.rows.scores.sum(0), []

        def changes(found: _Pass) -> tuple[FreeVector, ByJump, ByJump]:
            """In the score, in the logs, and in the score of those."""
            left = self.events * (found.residual - base.residual)
            return found.rows.scores.sum(0) - slope, found.logs - base.logs, left

        def along(step: FreeVector) -> tuple[FreeVector, ByJump, ByJump]:
            def enough(found: _Pass) -> float:
                score, logs, left = changes(found)
                return NUDGE_SHARE * float(max(-score @ step - left @ logs, 1e-8 * NUDGE**2)) ** 0.5

            run = partial(self._pass, free + step, levels)
            logs = base.logs + (0 if memory.slopes is None else memory.slopes @ step)
            return changes(self._solved(run, run(base.rows.modes, logs), enough, base.residual))

        scores, logs, left = self.map(along, steps.T, levels)
        # What is left unsolved counts along the path, so its error is of second order.
        inverse = np.linalg.inv(steps)
        information = -inverse.T @ (scores @ steps + left @ logs.T) @ inverse
        slopes = np.nan_to_num(
            (logs + left / np.where(self.events > 0, self.events, 1)).T @ inverse
        )
        memory.slopes = slopes
        return self._efficient(base, slopes), (information + information.T) / 2

    def in_coordinates(self, free: FreeVector, found: Array) -> FreeMatrix:
        return found + differenced(lambda x: self.ridge(x)[1] + 0 * x, free, range(len(free)))

    def nuisance(self, free: FreeVector, levels: Levels, modes: Modes) -> Nuisance:
        secants, events = list(self.memory.secants), self.events
        found, slopes = self._best(free, levels, modes, again=True), self.memory.slopes
        slopes = np.zeros((len(events), len(free))) if slopes is None else slopes
        sizes, counts = np.exp(found.logs) * (events > 0), np.where(events > 0, events, np.inf)
        own, shared = 1 / np.sqrt(counts), _missing_information(secants, events)
        weight = self.rows.weight
        if self.problem._is_clustered:
            scores = self._by_cluster(found, sizes)
            own, shared = 0 * own, scores / counts[:, None] + shared @ (shared.T @ scores)
        elif self.problem.sampled:
            own = np.sqrt(self._by_jump(weight[self.event_rows] ** 2)) / counts
            shared = shared * np.sqrt(weight @ weight / np.abs(weight).sum())
        rest = Nuisance()
        if isinstance(self.inner, Layer):
            change = self._changing(self.stretches.weights(sizes))
            inner = self.inner.around(with_prepared(self.plain, change))
            rest = inner.nuisance(free, levels, found.rows.modes) or rest
        outer = self.scatter(self._efficient(found, slopes).scores)
        return rest._replace(outer=outer, jumps=FoundJumps(sizes, slopes, own, shared))

    def _by_cluster(self, found: _Pass, sizes: ByJump) -> Float[Array, "jumps groups"]:
        """The scores of the jumps' logs, for groups of clusters."""
        group = np.unique(self.rows.cluster, return_inverse=True)[1] % MOST_GROUPS

        def of(k: int) -> ByJump:
            made = self._by_jump((self.rows.weight * (group == k))[self.event_rows])
            own = found.relative * (group == k)[self.piece_rows, None]
            return made - sizes * self.stretches.at_points(own)

        return np.stack([of(k) for k in range(group.max() + 1)], 1)


def _plain(objective: Objective) -> Objective:
    return _plain(objective.inner) if isinstance(objective, Layer) else objective


def _missing_information(secants: list[tuple[ByJump, ByJump]], events: ByJump) -> Array:
    """A root of what the unknown effects add to the variance of the jumps' logs, as far as some
    steps in those, each with its fall in the residual, can show it."""
    if not secants:
        return np.zeros((len(events), 0))
    steps, falls = (np.stack(each, 1) for each in zip(*secants, strict=True))
    excess, falls = (x / np.sqrt(events @ falls**2) for x in (steps - falls, falls))
    inner = np.nan_to_num(excess.T * events @ falls)
    values, vectors = np.linalg.eigh((inner + inner.T) / 2)
    kept = values > max(1e-3, -3 * values[0])  # a negative value is noise
    return excess @ vectors[:, kept] / np.sqrt(values[kept])
