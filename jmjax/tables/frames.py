"""Reading columns from whatever frame the user has."""

import numbers
import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jmjax.errors import DataError, few, suggest
from jmjax.numerics.backend import Array

NUMBER_LIKE = re.compile(r"\s*[<>≤≥=~]*\s*[-+−]?(\d[\d\s,.']*|[.,]\d+)([eE][-+]?\d+)?\s*%?\s*")
DATE_LIKE = re.compile(r"\s*\d{1,4}[-/.]\d{1,2}[-/.]\d{2,4}([ T].*)?")
MISSING_LIKE = {".", "NA", "N/A", "NaN", "nan", "NULL", "null", "#N/A"}
MOST_LEVELS = 100


def to_pandas(frame: Any, table: str) -> pd.DataFrame:
    """Any supported frame as pandas, with a fresh index and without its wholly empty rows."""
    if not isinstance(frame, pd.DataFrame):
        frame = _convert(frame, table)
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()]
        raise DataError(f"The {table} table has two columns called {few(repeated)}. Rename one.")
    frame = frame.reset_index(drop=True)
    empty = np.ones(len(frame), bool)
    for name in frame.columns:
        empty &= is_missing(frame[name])
        if not empty.any():
            return frame
    return frame[~empty].reset_index(drop=True)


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
        if isinstance(dtype, nw.Enum):
            columns[name] = pd.Categorical(series.to_list(), list(dtype.categories))
        elif dtype.is_numeric() or dtype.is_temporal():
            columns[name] = series.to_numpy()
        else:
            columns[name] = pd.Series(series.to_list(), dtype=object)
    return pd.DataFrame(columns)


def is_missing(series: pd.Series) -> Array:
    missing = series.isna().to_numpy()
    if series.dtype.kind in "OU":
        codes, labels = _factorize(series)
        return np.array([each is None for each in labels] + [True])[codes]
    return (
        missing | np.isnan(series.to_numpy(float, na_value=np.nan))
        if series.dtype.kind == "f"
        else missing
    )


def label(value: Any) -> Hashable:
    """One form for a label however it was stored: 7, 7.0 and np.int8(7) are 7; blank is None."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str):
        return value if value.strip() else None
    if isinstance(value, numbers.Number):
        number: Any = value
        return None if number != number else int(number) if number % 1 == 0 else float(number)
    return value


def _factorize(series: pd.Series) -> tuple[Array, list[Any]]:
    codes, uniques = pd.factorize(series)
    return codes, [label(value) for value in uniques.tolist()]


class Column(NamedTuple):
    """Numbers, or for a factor the index of each row's level. Missing is `nan`."""

    values: Array
    levels: tuple[Hashable, ...] | None = None


class Table:
    """A frame whose rows know their subject, so that every fault can name the ids."""

    def __init__(self, name: str, frame: pd.DataFrame, subject: Array, ids: Array) -> None:
        self.name, self.frame, self.subject, self.ids = name, frame, subject, ids

    def __contains__(self, column: str) -> bool:
        return column in self.frame.columns

    def __len__(self) -> int:
        return len(self.frame)

    def rows(self, index: Array) -> "Table":
        frame = self.frame.iloc[index].reset_index(drop=True)
        return Table(self.name, frame, self.subject[index], self.ids)

    def series(self, column: str) -> pd.Series:
        return require(self.frame, self.name, column)

    def refuse(self, bad: Array, column: str, fault: str, remedy: str) -> None:
        """Raise if any row is `bad`."""
        if np.any(bad):
            raise DataError(self.describe(bad, column, fault, remedy))

    def describe(self, bad: Array, column: str, fault: str, remedy: str) -> str:
        who = few(self.ids[np.unique(self.subject[bad])].tolist())
        return f"In the {self.name} table, column {column!r} {fault} (ids {who}). {remedy}"

    def refuse_missing(self, bad: Array, column: str) -> None:
        if np.any(bad):
            remedy = "Fill it in, or pass drop_incomplete=True to jm.Data to drop those subjects."
            raise Incomplete(self.describe(bad, column, "is missing", remedy), self.subject[bad])

    def labels(self, column: str) -> tuple[Array, list[Hashable]]:
        """Each row's index among the labels that occur, in their natural order; -1 if missing."""
        series = self.series(column)
        codes, found = _factorize(series)
        if isinstance(series.dtype, pd.CategoricalDtype):
            order = [label(level) for level in series.cat.categories]
        else:
            order = sorted(set(found) - {None}, key=sort_key)
        present = set(found) - {None}
        place = {each: k for k, each in enumerate(x for x in order if x in present)}
        codes = np.array([place.get(each, -1) for each in found] + [-1])[codes]
        seen: dict[str, Hashable] = {}
        for each in place:
            twin = seen.setdefault(" ".join(str(each).split()).casefold(), each)
            if twin != each:
                fault = f"has the labels {twin!r} and {each!r}, which differ only in case or spaces"
                self.refuse(codes == place[each], column, fault, "Spell each label one way.")
        return codes, list(place)

    def read(self, column: str, factor: bool = False) -> Column:
        """A covariate or a measurement. `factor` says that the user has asked for one."""
        series = self.series(column)
        every = np.ones(len(self), bool)
        kind = series.dtype.kind
        if kind in "mM" or kind == "O" and _holds_dates(series):
            remedy = "Give a duration as a number, such as (date - entry).dt.days / 365.25."
            self.refuse(every, column, "holds dates or time spans", remedy)
        if kind in "biuf":
            return self._finite(column, series.to_numpy(float, na_value=np.nan))
        codes, levels = self.labels(column)
        declared = isinstance(series.dtype, pd.CategoricalDtype)
        if not declared and all(isinstance(each, numbers.Number) for each in levels):
            return self._finite(column, np.array([*levels, np.nan], float)[codes])
        numeric = [bool(NUMBER_LIKE.fullmatch(str(each))) for each in levels]
        share = np.mean(np.array(numeric)[codes[codes >= 0]]) if levels else 0
        marked = [str(each).strip() in MISSING_LIKE for each in levels]
        if not factor and (not declared or len(levels) > MOST_LEVELS // 4):
            if share > 0.5 or any(numeric) and all(np.array(numeric) | marked):
                odd = [k for k, each in enumerate(levels) if not _is_plain_number(each)]
                odd = odd or list(range(len(levels)))
                self.refuse(
                    np.isin(codes, odd),
                    column,
                    f"has numbers stored as text, such as {few(str(levels[k]) for k in odd)}",
                    "Convert it to numbers, with missing values empty; if it is a factor, write "
                    f"factor({column}).",
                )
            if len(levels) > MOST_LEVELS:
                remedy = f"If it is meant as a factor, write factor({column})."
                self.refuse(every, column, f"is text with {len(levels)} different values", remedy)
        return Column(np.where(codes < 0, np.nan, codes), tuple(levels))

    def _finite(self, column: str, values: Array) -> Column:
        self.refuse(np.isinf(values), column, "is infinite", "Give finite numbers.")
        return Column(values)

    def numbers(self, column: str) -> Array:
        values, levels = self.read(column)
        if levels and all(isinstance(each, numbers.Number) for each in levels):
            return np.array([*levels, np.nan], float)[np.nan_to_num(values, nan=-1).astype(int)]
        if levels:
            fault = f"must hold numbers, not text such as {few(levels)}"
            self.refuse(~np.isnan(values), column, fault, "Convert it to numbers.")
        return values


class Incomplete(DataError):
    """A missing value, which `drop_incomplete` answers by dropping these subjects."""

    def __init__(self, message: str, subjects: Array = ()) -> None:
        super().__init__(message)
        self.subjects = subjects


def require(frame: pd.DataFrame, table: str, column: str) -> pd.Series:
    if column not in frame.columns:
        raise DataError(
            f"The {table} table has no column {column!r}. {suggest(column, frame.columns)}"
        )
    return frame[column]


def sort_key(value: Hashable) -> tuple[Any, ...]:
    return (0, value) if isinstance(value, int | float) else (1, str(value).casefold(), str(value))


def _is_plain_number(value: Hashable) -> bool:
    try:
        return bool(np.isfinite(float(str(value))))
    except ValueError:
        return False


def _holds_dates(series: pd.Series) -> bool:
    sample = series.dropna().head(20).tolist()
    return bool(sample) and all(
        hasattr(x, "isoformat") or hasattr(x, "total_seconds") or DATE_LIKE.fullmatch(str(x))
        for x in sample
    )


def match_ids(
    events: pd.DataFrame, visits: pd.DataFrame, column: str
) -> tuple[Array, Array, Array]:
    """The sorted ids of the events table, and each table's rows as indices into them.

    A visit whose id has no event row gets -1.
    """
    found = []
    for table, frame in (("events", events), ("visits", visits)):
        series = require(frame, table, column)
        if (missing := is_missing(series)).any():
            raise DataError(
                f"In the {table} table, column {column!r} is missing in rows "
                f"{few(np.flatnonzero(missing).tolist())}. Fill in the ids or remove those rows."
            )
        if series.dtype.kind in "iu":
            codes, uniques = pd.factorize(series.to_numpy(np.int64))
            found.append((codes, pd.Index(uniques)))
        else:
            codes, labels = _factorize(series)
            found.append((codes, pd.Index(labels)))
    (own, known), (theirs, seen) = found
    ids = known.unique()
    ids = ids.sort_values() if ids.dtype.kind in "iuf" else pd.Index(sorted(ids, key=sort_key))
    where = ids.get_indexer(seen)
    if (where < 0).any() and ids.astype(str).is_unique:  # 7 in one table and "7" in the other
        where = ids.astype(str).get_indexer(seen.astype(str))
    return ids.to_numpy(), ids.get_indexer(known)[own], where[theirs]
