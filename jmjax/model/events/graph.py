"""The state graph. One event and competing causes are its smallest cases."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jmjax.numerics.arrays import Array

EVENT_FREE = "event-free"
EVENT = "event"


@dataclass(frozen=True)
class Graph:
    states: tuple[Hashable, ...]
    edges: tuple[tuple[int, int], ...]  # each transition's source and target
    owners: tuple[str, ...]  # each transition's prefix in parameter names
    form: str  # "none", "single", "competing" or "multi-state"

    @classmethod
    def build(cls, keys: Sequence[Hashable], single: bool = False) -> "Graph":
        pairs = [key for key in keys if isinstance(key, tuple)]
        if pairs and (len(pairs) < len(keys) or any(len(pair) != 2 for pair in pairs)):
            raise ValueError(
                f"Key the hazards all by cause or all by (source, target), not by {list(keys)}."
            )
        if pairs:
            states = tuple(dict.fromkeys(state for pair in pairs for state in pair))
            edges = tuple((states.index(a), states.index(b)) for a, b in pairs)
            return cls(states, edges, tuple(f"{a}->{b}" for a, b in pairs), "multi-state")
        if EVENT_FREE in keys:
            raise ValueError(f"{EVENT_FREE!r} names the starting state. Rename that cause.")
        form = "single" if single else "competing" if keys else "none"
        edges = tuple((0, k + 1) for k in range(len(keys)))
        return cls((EVENT_FREE, *keys), edges, tuple(map(str, keys)), form)

    @cached_property
    def transition(self) -> Array:
        """[source, target] -> transition, or -1. A last row and column serve the index -1."""
        table = np.full((len(self.states) + 1,) * 2, -1, np.int32)
        for k, edge in enumerate(self.edges):
            table[edge] = k
        return table

    @cached_property
    def leaving(self) -> Array:
        """[state, slot] -> the transitions out of it, padded with -1; a last row serves -1."""
        ordered = -np.sort(-self.transition, 1)
        return ordered[:, : max((ordered >= 0).sum(1).max(), 1)]

    @cached_property
    def reach(self) -> np.ndarray:
        """[states, states]: whether one can lead to another, or is that one."""
        steps = np.eye(len(self.states), dtype=bool) | (self.transition[:-1, :-1] >= 0)
        return np.linalg.matrix_power(steps, len(steps))

    @cached_property
    def absorbing(self) -> Array:
        return self.leaving[:-1, 0] < 0

    @cached_property
    def initial(self) -> list[int]:
        """The states that no other state leads to."""
        entered = {target for source, target in self.edges if source != target}
        return [state for state in range(len(self.states)) if state not in entered]

    @cached_property
    def depth(self) -> int | None:
        """The most transitions that a path can make, or None if the graph has a cycle."""
        step = self.transition[:-1, :-1] >= 0
        reach = np.eye(len(step), dtype=bool)
        for length in range(len(step) + 1):
            reach = reach @ step
            if not reach.any():
                return length
        return None
