"""Several visits tables as one, in which each row is empty in the other tables' columns."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jmjax.errors import DataError
from jmjax.tables.frames import Frame, to_pandas
from jmjax.tables.headers import require, respelt

TABLE = "(table)"  # the column that says which table a row came from, counting from 1


def stacked(tables: Sequence[Frame], id: str, time: str) -> pd.DataFrame:
    frames = []
    for number, table in enumerate(tables, 1):
        frame = to_pandas(table, name := f"visits ({number})")
        frame = frame.rename(columns={respelt(x, frame.columns, [id, time]): x for x in (id, time)})
        for header in (id, time):
            require(frame, name, header)
        frames.append(frame.reset_index(drop=True).assign(**{TABLE: number}))
    if not frames:
        raise DataError("The list of visits tables is empty. With no marker, pass None.")
    offsets, columns = np.cumsum([0, *map(len, frames)]), {}
    for header in dict.fromkeys(header for frame in frames for header in frame.columns):
        parts = [
            require(frame, "visits", header).set_axis(frame.index + offset)
            for frame, offset in zip(frames, offsets, strict=False)
            if header in frame.columns and len(frame)
        ]
        if not parts:
            continue
        kinds = {str(part.dtype) for part in parts}
        if header == time and "float32" in kinds:  # ties are settled at the coarsest precision
            parts = [part.astype("float32") if part.dtype.kind in "fiu" else part for part in parts]
        if header == id and len(kinds) > 1:  # a common type could round long numbers
            parts = [part.astype(object) for part in parts]
        differ = any(repr(part.dtype) != repr(parts[0].dtype) for part in parts)
        if header != id and "category" in kinds and differ:
            raise DataError(
                f"Column {header!r} has different categories in the visits tables. Give it the "
                "same ones in each, or keep it in one table."
            )
        column = pd.concat(parts)
        if len(column) < offsets[-1] and column.dtype.kind in "biu":
            column = column.convert_dtypes()  # to a type that can be empty
        columns[header] = column.reindex(range(offsets[-1]))
    return pd.DataFrame({id: [], time: []} if not offsets[-1] else columns)
