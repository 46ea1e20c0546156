"""Whatever frame the user has, as pandas."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jmjax.tables.labels import XPORT_ZERO, is_missing, label, sort_key

LARGEST_EXACT = 2**53  # double precision holds every whole number up to this


Frame: TypeAlias = Any  # a table of pandas, Polars, Arrow or any other library that Narwhals reads


def to_pandas(frame: Any, table: str) -> pd.DataFrame:
    """Any supported frame as pandas, with a fresh index and without its wholly empty rows."""
    if not isinstance(frame, pd.DataFrame):
        frame = _convert(frame, table)
    frame = frame.reset_index(drop=True)
    for k, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.ArrowDtype) and dtype.kind == "O":
            frame.isetitem(k, _from_arrow(frame.iloc[:, k].array.__arrow_array__()))
        elif dtype.kind == "f" and (zeros := _is_xport_zero(frame.iloc[:, k])).any():
            frame.isetitem(k, frame.iloc[:, k].mask(zeros, 0.0))
    empty = np.ones(len(frame), bool)
    for _, series in frame.items():
        empty &= is_missing(series)
        if not empty.any():
            return frame
    return frame[~empty].reset_index(drop=True)


def _is_xport_zero(series: pd.Series) -> np.ndarray:
    return series.to_numpy(float, na_value=np.nan) == XPORT_ZERO


def _convert(native: Any, table: str) -> pd.DataFrame:
    import narwhals as nw

    frame = nw.from_native(native, eager_only=True, pass_through=True)
    if not isinstance(frame, nw.DataFrame):
        raise TypeError(
            f"The {table} table must be a pandas, polars or pyarrow table in memory, not "
            f"{type(native).__name__}."
        )
    columns: dict[str, Any] = {}
    for name, dtype in frame.schema.items():
        series = frame[name]
        if dtype.is_integer() or dtype.is_float():
            columns[name] = _numbers(series)
        elif frame.implementation.is_pyarrow():
            columns[name] = _from_arrow(series.to_native())
        elif isinstance(dtype, nw.Enum):
            columns[name] = pd.Categorical(series.to_list(), list(dtype.categories), ordered=True)
        elif isinstance(dtype, nw.Categorical):  # in polars, its levels have no order of their own
            values = series.to_list()
            levels = sorted(set(values) - {None}, key=lambda each: sort_key(label(each)))
            columns[name] = pd.Categorical(values, levels)
        elif isinstance(dtype, nw.Datetime | nw.Duration):
            columns[name] = series.to_numpy()
        else:
            columns[name] = pd.Series(series.to_list(), dtype=object)
    return pd.DataFrame(columns)


def _numbers(series: Any) -> Any:
    """Whole numbers with gaps would become floats, in which a long id loses its last digits."""
    if series.dtype.is_integer():
        largest = max(abs(series.max() or 0), abs(series.min() or 0))
        wide = "128" in str(series.dtype)  # which NumPy has no type for
        if largest > LARGEST_EXACT and (series.null_count() or wide):
            return pd.Series(series.to_list(), dtype=object)
        if wide:
            return np.array(series.to_list(), float if series.null_count() else int)
    return series.to_numpy()


def _from_arrow(column: Any) -> pd.Series:
    """An Arrow column that is not of numbers. A dictionary keeps the order of its levels."""
    import pyarrow as pa

    if pa.types.is_dictionary(column.type):
        column = column.unify_dictionaries().combine_chunks()
        levels = _from_arrow(column.dictionary)
        codes = column.indices.cast(pa.int64()).fill_null(-1).to_numpy()
        # Unlike pandas, Arrow allows a level that is empty or repeated.
        places, distinct = pd.factorize(levels)
        factor = pd.Categorical.from_codes(
            np.append(places, -1)[codes], distinct, column.type.ordered
        )
        return pd.Series(factor)
    try:
        return column.to_pandas()
    except pa.ArrowException:  # a type that pandas lacks
        return pd.Series(column.to_pylist(), dtype=object)
