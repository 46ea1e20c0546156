"""What the two ends of an unwatched spell say about the way between them.

The unwatched stretch of a spell is its window. Within one, a subject may make any transition that
does not enter an exact state, since such an entry would have been known.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool

from jmjax.model.events.graph import Graph

# A status for a window that a landmark cuts short. Unlike a censored one, it may end in an
# absorbing state that nobody has yet seen.
OPEN = -2


@dataclass(frozen=True)
class Routes:
    """The tables are indexed by a spell's state and status. Their last row serves padding, and
    their last two columns the statuses `OPEN` and censored."""

    graph: Graph
    exact: tuple[int, ...]  # the states whose time of entry is always known

    @cached_property
    def hidden(self) -> list[int]:
        """The transitions that can change the state unseen."""
        return [k for k, (a, b) in enumerate(self.graph.edges) if a != b and b not in self.exact]

    @cached_property
    def timed(self) -> list[int]:
        """The transitions into exact states."""
        return [k for k, (_, target) in enumerate(self.graph.edges) if target in self.exact]

    @cached_property
    def _steps(self) -> Bool[np.ndarray, "states states"]:
        return np.isin(self.graph.transition[:-1, :-1], self.hidden)

    @cached_property
    def reach(self) -> Bool[np.ndarray, "states states"]:
        """Whether one state can lead to another unseen, or is that one."""
        size = len(self.graph.states)
        return np.linalg.matrix_power(self._steps | np.eye(size, dtype=bool), size)

    @cached_property
    def has_cycle(self) -> bool:
        return bool(np.any(self._steps & self.reach.T))

    @cached_property
    def tracked(self) -> list[int]:
        """The states that a window can hold. With no cycle, each is after those that lead to it."""
        order = np.argsort(self.reach.sum(0), stable=True).tolist()
        return [k for k in order if not (k in self.exact and self.graph.absorbing[k])]

    @cached_property
    def enters(self) -> Bool[np.ndarray, "states+1 states+2"]:
        """Whether the window ends with an entry into an exact state. A subject who is found in the
        exact state that they began in has stayed there, unless it has a transition to itself."""
        size = len(self.graph.states)
        stays = np.eye(size, dtype=bool) & (self.graph.transition[:-1, :-1] < 0)
        return np.pad(np.isin(np.arange(size), self.exact) & ~stays, ((0, 1), (0, 2)))

    @cached_property
    def ends(self) -> Bool[np.ndarray, "states+1 states+2 states"]:
        """The states that the subject may be in just before the window ends."""
        size, graph = len(self.graph.states), self.graph
        before = (graph.transition[:-1, :-1] >= 0).T
        found = np.where(self.enters[:-1, :-2, None], before, np.eye(size, dtype=bool))
        unknown = np.broadcast_to([np.ones(size, bool), ~graph.absorbing], (size, 2, size))
        return np.pad(np.hstack([found, unknown]) & self.reach[:, None], ((0, 1), (0, 0), (0, 0)))

    @cached_property
    def passes(self) -> Bool[np.ndarray, "states+1 states+2 states"]:
        """The states that the subject may be in at some time in the window."""
        return np.pad(self.reach, ((0, 1), (0, 0)))[:, None] & (self.ends @ self.reach.T)

    @cached_property
    def certain(self) -> Bool[np.ndarray, "states+1 states+2"]:
        """Whether nothing can have happened unseen, so that the window is as good as watched."""
        repeats = np.diagonal(self.graph.transition)[:-1] >= 0
        repeats &= ~np.isin(np.arange(len(repeats)), self.exact)
        return (self.passes.sum(-1) == 1) & ~np.append(repeats, True)[:, None]

    @cached_property
    def makes(self) -> Bool[np.ndarray, "states+1 states+2 transitions"]:
        """The transitions that may have been made in the window, or at its end."""
        sources, targets = np.array(self.graph.edges).T
        unseen = self.passes[..., sources] & self.passes[..., targets]
        unseen &= np.isin(np.arange(len(sources)), self.hidden)
        last = self.enters[..., None] & self.ends[..., sources]
        return unseen | last & (targets == np.arange(self.enters.shape[1])[:, None])

    @cached_property
    def shortest(self) -> dict[tuple[int, int], list[int]]:
        """The fewest transitions that take a window from each state to each status."""
        pairs = np.argwhere(self.ends[:-1, :-2].any(2)).tolist()
        return {(state, status): self._way(state, status) for state, status in pairs}

    def _way(self, state: int, status: int) -> list[int]:
        paths: dict[int, list[int]] = {state: []}
        table = self.graph.transition
        while not (arrived := [k for k in paths if self.ends[state, status, k]]):
            for source in list(paths):
                for target in np.flatnonzero(self._steps[source]).tolist():
                    paths.setdefault(target, [*paths[source], int(table[source, target])])
        last = [int(table[arrived[0], status])] if self.enters[state, status] else []
        return paths[arrived[0]] + last
