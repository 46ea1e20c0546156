"""Unwatched spells as a model meets them: the part that reads them, and crude dates for a start."""

from dataclasses import replace

import numpy as np

from jmjax.binding.records import Records
from jmjax.errors import DataError
from jmjax.model.density import Density
from jmjax.model.events.baselines import Exponential
from jmjax.model.events.routes import OPEN, Routes
from jmjax.model.events.transitions import Events
from jmjax.model.events.unwatched import Unwatched
from jmjax.model.joint import Joint
from jmjax.numerics.arrays import Array
from jmjax.tables.spells import routes_of


def as_observed(density: Density, records: Records) -> Density:
    """The model, with the events' part that suits how these histories were observed."""
    if not records.spells.unwatched.any():
        return without_windows(density)
    routes, spells = _routes(records), records.spells
    joint, ending = with_windows(density, routes), np.where(spells.open, OPEN, spells.status)
    entered = routes.passes[spells.state, ending]
    unseen = routes.makes[spells.state, ending][:, routes.hidden]
    targets = np.array([routes.graph.edges[k][1] for k in routes.hidden], int)
    for k in renewing(joint):
        source = routes.graph.edges[k][0]
        records.data._events.refuse(
            spells.unwatched & entered[:, source] & unseen[:, targets == source].any(1),
            str(records.data._columns.after),
            f"lets {routes.graph.states[source]!r} be entered unseen, so the reset clock of "
            f"{routes.graph.owners[k]!r} has no known start",
            "Give that transition the forward clock, or name the state in exact= if its entry is "
            "always timed.",
        )
    return joint


def for_examinations(density: Density, routes: Routes) -> Joint:
    """The model for any histories that a design's examinations may give."""
    joint, edges = with_windows(density, routes), routes.graph.edges
    for k in renewing(joint):
        if edges[k][0] in {edges[j][1] for j in routes.hidden}:
            raise ValueError(
                f"The reset clock of {routes.graph.owners[k]!r} has no known start, as its state "
                "is entered unseen. Give it the forward clock, or name the state in exact=."
            )
    return joint


def without_windows(density: Density) -> Density:
    if isinstance(density, Joint) and isinstance(density.events, Unwatched):
        return replace(density, events=density.events.as_they_happen())
    return density


def with_windows(density: Density, routes: Routes) -> Joint:
    if not isinstance(density, Joint) or density.extra:
        raise DataError(
            "These data have unwatched spells, which a Likelihood or an extra Term would take for "
            "exact times. Write the transition as an Intensity in a jm.Model."
        )
    if density.jumps is not None:
        raise DataError(
            "These data have unwatched spells, and a Cox baseline needs the time of every "
            "transition. Use jm.BSpline() or jm.Piecewise()."
        )
    if type(density.events) not in (Events, Unwatched):
        raise DataError(
            "These data have unwatched spells, and neither Incidence nor Misclassification allows "
            "for those. Use a Hazard for each cause; population_states then gives the incidences."
        )
    return replace(density, events=Unwatched(density.events.hazards, routes))


def renewing(joint: Joint) -> list[int]:
    """The transitions whose hazard depends on when their state was entered."""
    transitions = joint.events.hazards.proportional.transitions.items()
    return [k for k, x in transitions if x.reset and type(x.baseline) is not Exponential]


def _routes(records: Records) -> Routes:
    return routes_of(records.data, records.schema.graph)


def may_be_in(records: Records, states: list[int]) -> Array:
    """Which rows have time at risk in any of these states, or may have."""
    spells = records.spells
    found = np.isin(spells.state, states)
    if spells.unwatched.any():
        # A window that goes on has no status yet, so it may pass anywhere.
        passes = _routes(records).passes[
            spells.state, np.where(spells.continued, OPEN, spells.status)
        ]
        found |= spells.unwatched & passes[:, states].any(1)
    return found & (spells.stop > spells.start)


def may_be_made(records: Records) -> Array:
    """Which transitions may have been made in some window."""
    spells = records.spells.joined()
    if not spells.unwatched.any():
        return np.zeros(len(records.schema.graph.edges), bool)
    return _routes(records).makes[spells.state, spells.status][spells.unwatched].any(0)


def dated_events(records: Records) -> tuple[Array, Array, Array]:
    """Each transition's row, index and time. Those in a window are the fewest that explain it,
    evenly spaced, so they serve only for starting values and for placing knots."""
    spells, graph = records.spells, records.schema.graph
    (rows,) = np.nonzero(~spells.unwatched & (spells.status >= 0))
    found = [(rows, graph.transition[spells.state[rows], spells.status[rows]], spells.stop[rows])]
    unseen = spells.unwatched & (spells.status >= 0)
    routes, widths = _routes(records), spells.stop - spells.after
    for (state, status), path in routes.shortest.items() if unseen.any() else ():
        (rows,) = np.nonzero(unseen & (spells.state == state) & (spells.status == status))
        width = widths[rows]
        gaps = len(path) + 1 - routes.enters[state, status]
        for step, k in enumerate(path, 1):
            found.append(
                (rows, np.full(len(rows), k), spells.stop[rows] - width * (1 - step / gaps))
            )
    rows, transitions, times = map(np.concatenate, zip(*found, strict=True))
    return rows, transitions, times
