"""The tables as plain data, for a result that is saved with them."""

from typing import Any

import numpy as np
import pandas as pd

from jmjax.binding.bind import Bound
from jmjax.storage.specs import decode, encode
from jmjax.tables.data import Data, ExactData
from jmjax.tables.labels import label
from jmjax.tables.several import TABLE
from jmjax.tables.sorted_tables import Roles


def encode_data(bound: Bound) -> dict[str, Any]:
    """Only the columns that the model reads."""
    if bound.records is None:
        arrays = bound.problem.groups[0].subjects
        if not isinstance(arrays, dict) or not all(
            isinstance(x, np.ndarray) for x in arrays.values()
        ):
            raise ValueError(
                "data=True can save tables or a flat dict of arrays. Pass these to jm.load instead."
            )
        return {"arrays": arrays}
    data = bound.records.data
    wanted = {TABLE, *data._columns, *bound.records.schema.columns}

    def column(series: pd.Series) -> Any:
        dtype = getattr(series.dtype, "numpy_dtype", series.dtype)
        if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
            if dtype.kind == "f" or not series.hasnans:
                return series.to_numpy(dtype, **{"na_value": np.nan} if series.hasnans else {})
        codes, found = pd.factorize(series)
        written = _as_given if series.name == data._columns.id else _as_label
        return {"codes": codes, "labels": [written(each) for each in found.tolist()]}

    frames = {"visits": data._visits.frame, "events": data._events.frame}
    saved: dict[str, Any] = {
        table: [[name, column(x)] for name, x in frame.items() if name in wanted]
        for table, frame in frames.items()
    }
    return saved | {
        "columns": data._columns._asdict(),
        "censored": data._censored,
        "exact": encode(data._exact),
    }


def _as_label(value: object) -> Any:
    """Text keeps its spaces, which may be all that tells it for a column of numbers."""
    return value if isinstance(value, str) else label(value)


def _as_given(id: object) -> Any:
    try:
        return encode(id)
    except TypeError:
        return label(id)


def decode_data(saved: dict[str, Any], settled: bool) -> Any:
    if "arrays" in saved:
        return saved["arrays"]

    def column(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        labels = np.fromiter([*map(decode, value["labels"]), None], object)
        return pd.Series(labels[value["codes"]], dtype=object)

    frames = (
        pd.DataFrame({name: column(x) for name, x in saved[table]})
        for table in ("visits", "events")
    )
    names = {role: name for role, name in saved["columns"].items() if role in Roles._fields}
    names |= {"censored": saved.get("censored", 0), "exact": decode(saved.get("exact", []))}
    return (Data if settled else ExactData)(*frames, **names)
