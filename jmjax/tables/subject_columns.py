"""The columns that say how a subject counts: a weight and a cluster."""

import numpy as np

from jmjax.numerics.arrays import Array
from jmjax.tables.table import Table


def check_weights(events: Table, first: Array, weights: str | None, cluster: str | None) -> None:
    """`first` marks each subject's first row, of rows in order."""
    if weights is not None:
        values = events.numbers(weights)
        events.refuse_missing(np.isnan(values), weights)
        events.refuse(values < 0, weights, "is negative", "A weight must be 0 or more.")
        _refuse_changes(events, first, values, weights)
    if cluster is not None:
        codes = events.labels(cluster)[0]
        events.refuse_missing(codes < 0, cluster)
        _refuse_changes(events, first, codes, cluster)


def _refuse_changes(events: Table, first: Array, values: Array, column: str) -> None:
    events.refuse(
        ~first & (values != np.roll(values, 1)),
        column,
        "changes between a subject's rows",
        "It belongs to the subject as a whole, so give it the same value in each.",
    )
