"""What Cox baselines take from the data: where they jump, and whose hazard they are."""

from collections.abc import Mapping

import numpy as np

from jmjax.binding.contrasts import checked_columns
from jmjax.binding.records import Records
from jmjax.binding.windows import dated_events
from jmjax.model.events.baselines import Cox
from jmjax.model.events.jumps import Jumps
from jmjax.model.events.links import Value
from jmjax.model.regressors import Regressors
from jmjax.model.spec import Model

SAME_TIME = 1e-10  # as a share of the latest event's


def first_lines(model: Model, terms: Mapping[str, Regressors]) -> dict[int, int]:
    """For each transition with a Cox baseline of its own, the line of its first stratum."""
    found, count = {}, 0
    for k, hazard in model.proportional.items():
        if isinstance(hazard.baseline, Cox):
            found[k], count = count, count + len(terms.get(f"strata {model.graph.owners[k]}", "."))
    return found


def jumps_of(model: Model, records: Records, terms: Mapping[str, Regressors]) -> Jumps | None:
    if not (lines := first_lines(model, terms)):
        return None
    data, spells = records.data, records.spells
    data._refuse_unwatched("a Cox baseline", "Use jm.BSpline() or jm.Piecewise().")
    rows, transitions, times = dated_events(records)
    leader, sample = np.array(model._leaders)[transitions], records.at_spells()
    line, clocks = np.full(len(rows), -1), np.array(times)
    slack = SAME_TIME * float(np.abs(times).max())
    for k, first in lines.items():
        own = leader == k
        line[own] = first
        if strata := terms.get(f"strata {model.graph.owners[k]}"):
            line[own] += np.argmax(checked_columns(strata, sample.where(rows[own])), 0)
        if model.proportional[k].clock == "reset":  # equal stays differ by their ends' rounding
            clocks[own] -= spells.since[rows[own]]
            slack = max(slack, 2 * float(data._rounding.at(times).max()) * data._settles)
    return Jumps.of(clocks[line >= 0], line[line >= 0], slack, float(times[line >= 0].max()))


def typical_terms(
    model: Model, records: Records, terms: Mapping[str, Regressors]
) -> dict[str, float]:
    """By coefficient: the mean of each hazard's terms, and of the markers whose values it reads.

    A Cox baseline is the hazard there. At terms of 0, such as the year 0, it could overflow.
    """
    found: dict = {}
    sample, weights = records.at_spells(), records.data._weights
    weights = weights[records.spells.subject] * (records.spells.stop - records.spells.start)
    visits = records.at_visits()
    for k, hazard in model.proportional.items():
        owner = model.graph.owners[k]
        own, some = terms[f"hazard {owner}"], weights > 0
        if some.any():
            means = np.average(checked_columns(own, sample.where(some)), 1, weights[some])
            found |= {f"{owner}:{name}": x for name, x in zip(own.names, means, strict=True)}
        for link in (x for x in hazard.links if type(x) is Value and not (x.by or x.transform)):
            for marker in (m for m in model._markers if m.name in model._linked(link)):
                seen = ~np.isnan(records.responses[marker.name])
                known = marker._family._known(visits.where(seen).values)
                y = marker._family.linearise(records.responses[marker.name][seen], **known)
                counts = records.data._weights[records.subject[seen]][~np.isnan(y)]
                label = link.labels(marker.name, ())[0]
                found[f"{owner}:{label}"] = np.average(y[~np.isnan(y)], 0, counts)
    return {name: float(x) for name, x in found.items() if not name.endswith(":Intercept")}
