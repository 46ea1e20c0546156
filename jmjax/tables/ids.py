"""Matching the subjects of two tables."""

import numpy as np
import pandas as pd

from jmjax.errors import DataError, few
from jmjax.numerics.arrays import Array
from jmjax.tables.headers import require
from jmjax.tables.labels import holds_labels, is_missing, label, label_text, sort_key


def match_ids(
    events: pd.DataFrame, visits: pd.DataFrame, column: str
) -> tuple[Array, Array, Array]:
    """The sorted ids of the events table, and each table's rows as indices into them.

    The ids are as the events table has them. A visit whose id has no event row gets -1.
    """
    (own, known), (theirs, seen) = (
        _distinct(frame, table, column) for table, frame in (("events", events), ("visits", visits))
    )
    if known.dtype.kind in "iu" and (seen.dtype == known.dtype or not len(seen)):
        ids = pd.Index(np.sort(known))
        return ids.to_numpy(), ids.get_indexer(known)[own], ids.get_indexer(seen)[theirs]
    labels = [label(each) for each in known.tolist()]
    # A whole number is given as one, even if its column was of floats.
    spelt = {
        name: name if isinstance(name, int | float) else given
        for name, given in zip(labels[::-1], known.tolist()[::-1], strict=True)
    }
    order = sorted(spelt, key=sort_key)
    by_label = {name: k for k, name in enumerate(order)}
    by_text = {str(name): k for name, k in by_label.items()}  # 7 in one table, "7" in the other
    where = [by_label.get(label(x), by_text.get(label_text(x), -1)) for x in seen.tolist()]
    return (
        _array([spelt[name] for name in order]),
        np.array([by_label[name] for name in labels], int)[own],
        np.array(where, int)[theirs],
    )


def _distinct(frame: pd.DataFrame, table: str, column: str) -> tuple[Array, Array]:
    """Each row's index among the table's distinct ids, and those ids."""
    series = require(frame, table, column)
    if series.dtype.kind == "O" and not holds_labels(series):
        raise DataError(f"In the {table} table, column {column!r} must hold one id in each cell.")
    if (missing := is_missing(series)).any():
        raise DataError(
            f"In the {table} table, column {column!r} is missing in rows "
            f"{few(np.flatnonzero(missing).tolist())}. Fill in the ids or remove those rows."
        )
    if series.dtype.kind in "iu":
        huge = len(series) and series.max() >= 2**63
        return pd.factorize(series.to_numpy(np.uint64 if huge else np.int64))
    codes, uniques = pd.factorize(series)
    return codes, np.fromiter(uniques.tolist(), object)


def _array(ids: list[object]) -> Array:
    """The ids in the plainest type that holds each of them exactly."""
    exact = np.fromiter(ids, object)
    if not all(isinstance(each, int | float) for each in ids):
        return exact
    plain = np.array(ids)
    if plain.dtype.kind == "f" and all(isinstance(each, int) for each in ids) and ids:
        plain = np.array(ids, np.uint64) if exact.min() >= 0 else exact
    return plain if plain.tolist() == ids else exact
