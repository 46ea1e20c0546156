"""The events as they were observed: their counts, Aalen-Johansen, and martingale residuals."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jmjax.api.arguments import check_times
from jmjax.api.result import Result
from jmjax.api.units_of import units_of
from jmjax.assess import empirical
from jmjax.errors import DataWarning
from jmjax.model.events.entry import Truncation
from jmjax.model.events.graph import Graph
from jmjax.model.joint import Joint
from jmjax.model.spec import Model
from jmjax.numerics.arrays import Array, Times
from jmjax.passes.effect_posteriors import event_counts
from jmjax.passes.objective import Objective
from jmjax.report.progress import working
from jmjax.tables.data import Data
from jmjax.tables.landmark import check_landmark
from jmjax.tables.reshape import CENSORED
from jmjax.tables.spells import code_spells, observed_graph

Z = 1.959964
USE_PREVALENCE = "Check the fit with jm.prevalence_check."


def on_data(fit: Result, data: Data | None, purpose: str) -> tuple[Result, Joint, Objective]:
    """The fit on its own data or on others."""
    if not isinstance(fit, Result) or not isinstance(fit._bound.problem.density, Joint):
        raise TypeError(f"For {purpose}, pass a fit or a posterior of a jm.Model.")
    joint = fit._bound.problem.density
    fit = fit if data is None else fit._on(data)
    return fit, joint, fit._objective(purpose, integrator=None)


def martingale_residuals(fit: Result, data: Data | None = None) -> pd.DataFrame:
    """Compare each subject's number of events with the number that the fit expects.

    Plot the residuals against a covariate to see whether the hazard needs it. The cumulative hazard
    is averaged over the subject's random effects given their data, so at a maximum the residuals of
    a transition add up to 0.

    Args:
        fit: the result of `fit`, `sample` or `load`.
        data: other subjects. The default is the fit's own.

    Returns:
        A frame by subject and transition, with the `events`, the number `expected` and
        the `residual`. Under misclassification, `events` are posterior probabilities.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> jm.martingale_residuals(fit).head(2).round(2)
           id transition  events  expected  residual
        0   1      event     1.0      0.79      0.21
        1   2      event     0.0      1.93     -1.93
    """
    with working("Finding residuals"):
        fit, joint, objective = on_data(fit, data, "martingale residuals")
        assert fit._bound.records is not None
        fit._bound.records.data._refuse_unwatched("a martingale residual", USE_PREVALENCE)
        if (
            joint.has_boundary
            or isinstance(joint.entry, Truncation)
            or not joint.events.graph.edges
        ):
            raise ValueError(
                "Martingale residuals need hazards that run from entry, "
                "which an incidence model and "
                "entry='truncated' do not give. Use transition_check or calibration."
            )
        counts = event_counts(objective, fit._vector)
    index = pd.MultiIndex.from_product(
        [fit._bound.index, joint.events.graph.owners], names=["id", "transition"]
    )
    frame = pd.DataFrame(counts.swapaxes(1, 2).reshape(-1, 2), index, ["events", "expected"])
    return frame.assign(residual=frame["events"] - frame["expected"]).reset_index()


def by_pair(graph: Graph, times: Array, **columns: Array) -> pd.DataFrame:
    """From arrays [times, from, to], for the states that can be left and reached."""
    reach = graph.reach
    wanted = np.broadcast_to(
        (reach & ~graph.absorbing[:, None])[..., None], (*reach.shape, len(times))
    )
    source, target, when = np.nonzero(wanted)
    labels = pd.Series(list(graph.states)).to_numpy()
    keys = {"from": labels[source], "to": labels[target], "time": times[when]}
    return pd.DataFrame(keys | {name: x[when, source, target] for name, x in columns.items()})


def nonparametric(
    data: Data, graph: Graph, times: Any, origin: float | None, fit: Result | None = None
) -> tuple[float, Array, dict[str, Array], Array]:
    """The origin, the times, the columns of `aalen_johansen`, and its design effects."""
    data._refuse_unwatched("Aalen-Johansen", USE_PREVALENCE)
    data = data._weighing()
    spells = code_spells(data, graph).one_move_at_a_time()
    check_landmark(origin)
    origin = float(spells.start.min() if origin is None else data._known(origin))
    rows = spells.start, spells.stop, spells.state, spells.status
    units = units_of(data, fit).among(spells.subject)
    found = empirical.product_limit(*rows, units, len(graph.states), origin)
    steps = found.times
    known = steps
    if times is not None:
        check_times(times, origin)
        known = np.maximum(data._known(np.atleast_1d(times)), origin)
    times = steps if times is None else check_times(times, None)
    at = np.searchsorted(steps, known, "right") - 1
    p, se = found.matrices[at], np.sqrt(found.variances[at])
    # Past the end of follow-up there is no estimate, except from a state whose way has ended.
    unknown = (known > spells.stop.max())[:, None] & (p @ ~graph.absorbing > 0)
    if unknown.any():
        message = (
            f"Nobody is followed beyond time {spells.stop.max():g}, so Aalen-Johansen's estimate "
            "is nan from there."
        )
        warnings.warn(message, DataWarning, stacklevel=3)
        p, se = (np.where(unknown[..., None], np.nan, x) for x in (p, se))
    factor = np.exp(Z * se / np.where(p > 0, p, np.inf))
    columns = dict(probability=p, se=se, lower=p / factor, upper=np.minimum(p * factor, 1))
    return origin, times, columns, found.design_effects[at]


def aalen_johansen(
    data: Data,
    model: Model | None = None,
    times: Sequence[float] | Times | None = None,
    origin: float | None = None,
) -> pd.DataFrame:
    """Estimate the transition probabilities with no model, by Aalen and Johansen's method.

    With one event this is the Kaplan-Meier curve, and with competing causes it gives their
    cumulative incidences.

    Args:
        data: the subjects, with every transition's time known.
        model: only names the states and transitions. The default is those in the data.
        times: the times at which to report. The default is every time of a transition.
        origin: the time from which the probabilities run. The default is the first entry.

    Returns:
        A frame with `from`, `to`, `time`, `probability`, its `se`, and a 95% band on the log
        scale, `lower` and `upper`. The `se` is Greenwood's, or with clusters or sampling weights
        the infinitesimal jackknife's.

    Examples:
        >>> import jmjax as jm
        >>> visits, patients = jm.datasets.pbc()
        >>> columns = dict(id="id", time="year", stop="years", status="status", censored="alive")
        >>> data = jm.Data(visits, patients, **columns)
        >>> jm.aalen_johansen(data, times=[5]).round(3)
                 from            to  time  probability     se  lower  upper
        0  event-free    event-free   5.0        0.669  0.027  0.619  0.723
        1  event-free          dead   5.0        0.283  0.026  0.237  0.338
        2  event-free  transplanted   5.0        0.048  0.012  0.029  0.079
    """
    if not isinstance(data, Data) or not isinstance(model, Model | None):
        raise TypeError("Call aalen_johansen(data, model, times=...), with a jm.Model or None.")
    graph = observed_graph(data) if model is None else model.graph
    _, times, columns, _ = nonparametric(data, graph, times, origin)
    return by_pair(graph, times, **columns)


def transition_table(data: Data, model: Model | None = None) -> pd.DataFrame:
    """Count the transitions in the data, to see that they were read as you meant.

    Rows are counted without their weights, and an unwatched spell counts by its two ends.

    Args:
        data: the subjects.
        model: names the states. With none, they are those in the data; with no `state` column
            either, subjects start in a state called "event-free".

    Returns:
        A frame of how often each state (a row) was left for each other (a column), and how many
        histories end censored in it.

    Examples:
        >>> import jmjax as jm
        >>> visits, patients = jm.datasets.pbc()
        >>> columns = dict(id="id", time="year", stop="years", status="status", censored="alive")
        >>> data = jm.Data(visits, patients, **columns)
        >>> jm.transition_table(data)
        to            event-free  dead  transplanted  censored
        from
        event-free             0   140            29       143
        dead                   0     0             0         0
        transplanted           0     0             0         0
    """
    graph = observed_graph(data) if model is None else model.graph
    spells = code_spells(data, graph)
    counts = np.zeros((len(graph.states), len(graph.states) + 1), int)
    counted = (spells.status >= 0) | np.roll(data._first, -1)
    np.add.at(counts, (spells.state[counted], spells.status[counted]), 1)
    index = pd.Index(graph.states, name="from")
    return pd.DataFrame(counts, index, pd.Index([*graph.states, CENSORED], name="to"))
