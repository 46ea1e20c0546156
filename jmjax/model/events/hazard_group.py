"""What a kind of hazard defines.

Transitions come in groups, each of one kind. A group turns intervals at risk and events into a row
of nodes, and gives the log hazard η at each. A node's share of the cumulative hazard is then its
weight × exp(η).
"""

from typing import NamedTuple

from jaxtyping import Float

from jmjax.model.events import timegrid
from jmjax.model.events.timegrid import Clocks, Intervals, Nodes
from jmjax.model.markers.marker_set import Markers
from jmjax.model.markers.trajectory import Context
from jmjax.model.structure import ChunkEvents, Factor
from jmjax.numerics.arrays import Array, Flag, ParameterVector, PyTree, Scalar
from jmjax.numerics.record import Record, static


class Clock(NamedTuple):
    """What the rule over time must know of one transition."""

    reset: bool  # whether it runs on the time in the state
    singular: bool  # whether its hazard may behave like a power of that time near 0
    breaks: Float[Array, " breaks"]  # where on that clock it is not smooth


class NodeRule(NamedTuple):
    """How to put nodes on intervals."""

    clocks: Clocks
    unit: tuple[Array, Array]  # nodes and weights for [0, 1]
    level: int  # of the `TimeRule`
    safe: Scalar
    check: Flag | bool | None = None  # as in a likelihood's `TimeRule`; None for another `unit`

    def nodes(self, at_risk: Intervals, marks: Nodes) -> Nodes:
        spread = timegrid.with_unit_rule(at_risk, self.clocks, self.unit, self.level, self.safe)
        return timegrid.concatenate_nodes(spread, marks)


class HazardGroup(Record):
    """Transitions are known by their index in the graph. A node of another group's, or of padding,
    has the transition -1 and the log hazard 0."""

    markers: Markers
    points: int = static()  # on each interval, at the coarsest rule over time

    def clocks(self) -> dict[int, Clock]:
        """Of each transition in the group."""
        raise NotImplementedError

    def markers_read(self) -> set[int]:
        raise NotImplementedError

    def effects_read(self) -> set[int]:
        """As for a `Part`, and likewise the next. They hold for all times, past and future."""
        return set(range(self.markers.dimension))

    def sums_read(self, own: set[int]) -> int:
        return 0

    def kinks(self, context: Context, span: Array) -> list[Array]:
        """The times, on the data's clock, at which a hazard is not smooth."""
        raise NotImplementedError

    def prepare(
        self, at_risk: Intervals, marks: Nodes, context: Context, rule: NodeRule
    ) -> tuple[Nodes, PyTree]:
        """The nodes, of which the `marks` for events are the last, and all that is then fixed."""
        raise NotImplementedError

    def log_hazard(self, params: ParameterVector, prepared: PyTree) -> Factor:
        """From the effects to η at each node."""
        raise NotImplementedError

    def spread_over(self, shares: Float[Array, "intervals nodes"], weights: Array) -> Array:
        """The nodes' shares of the cumulative hazard, as those of a rule with these weights."""
        return shares

    @property
    def in_numpy(self) -> bool:
        return False

    def in_chunks(
        self, params: ParameterVector, prepared: PyTree, nodes: Nodes
    ) -> ChunkEvents | None:
        return None

    @property
    def has_own_code(self) -> bool:
        return True
