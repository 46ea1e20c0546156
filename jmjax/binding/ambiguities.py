"""Names and flags that could be read in two ways, and so are refused.

A saved result keeps the reading that it was fitted with, so its own data are not checked again.
"""

import numpy as np

from jmjax.binding.records import Records
from jmjax.errors import DataError
from jmjax.model.spec import Model
from jmjax.numerics.arrays import Array
from jmjax.tables.reshape import SINCE

# Exact measurements lie on the near side of a detection limit, or of most limits if these vary.
FEW_ON_NEAR_SIDE, ENOUGH_MEASURED = 0.2, 10
FLAGS = "Give -1 where the true value is at most the one recorded, 1 where it is at least that"


def refuse_ambiguous_names(records: Records) -> None:
    data, time = records.data, records.schema.time
    if records.schema.timed and data._columns.time in data._events:
        raise DataError(
            f"In a hazard's formula, {time!r} could be the current time or the events table's "
            "column of that name. Rename that column: the formula can then use either."
        )


def refuse_ambiguous_values(model: Model, records: Records) -> None:
    _refuse_unnamed_since(model, records)
    visits, responses = records.data._visits, records.schema.responses
    for name, side in records.censoring.items() if len(visits) else ():
        column = str(responses[name].censoring)
        flags = visits.read(column)
        flagged = np.nan_to_num(visits.numbers(column)) != 0
        visits.refuse(
            flagged & flags.logical,
            column,
            "is True or False, which does not say on which side of a limit a value is",
            f"{FLAGS}, and otherwise 0. For a lower limit, that is -1 * {column}.",
        )
        for other, y in records.responses.items():
            if responses[other].censoring == column:
                flagged[records.rows[~np.isnan(y)]] = False
        visits.refuse(
            flagged,
            column,
            f"flags a measurement of {name!r} that is empty",
            "Record the limit itself as the measurement.",
        )
        for sign, way, end in ((1, "above", "lowest"), (-1, "below", "highest")):
            if _contradicted(sign * records.responses[name], sign * side):
                fault = f"has flags of {sign}, for {way} a limit, on the {end} values of {name!r}"
                visits.refuse(records.rows[side == sign], column, fault, f"{FLAGS}.")


def _contradicted(y: Array, side: Array) -> bool:
    """Whether the values that are flagged as above a limit lie under nearly all the exact ones."""
    exact, limits = np.sort(y[(side == 0) & ~np.isnan(y)]), y[side > 0]
    if len(exact) < ENOUGH_MEASURED or not len(limits):
        return False
    return bool(np.mean(np.searchsorted(exact, limits)) < FEW_ON_NEAR_SIDE * len(exact))


def _refuse_unnamed_since(model: Model, records: Records) -> None:
    """`spells_from_wide` writes a column for clocks that were running at entry."""
    events, spells = records.data._events, records.spells
    reset = [model.graph.edges[k][0] for k, x in model.proportional.items() if x.clock == "reset"]
    unnamed = records.data._columns.since is None and SINCE not in records.schema.columns
    if reset and unnamed and SINCE in events and events.frame[SINCE].dtype.kind == "f":
        earlier = events.numbers(SINCE) < spells.since - records.data._rounding.at(spells.since)
        events.refuse(
            earlier & np.isin(spells.state, reset),
            SINCE,
            "starts a reset clock before the subject's entry, but jm.Data was not told of it",
            f"Pass since={SINCE!r}. If the column means something else, rename it.",
        )
