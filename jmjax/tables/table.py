"""Reading a frame's columns as numbers or as factors, with faults that name the subjects."""

import numbers
import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jmjax.errors import DataError, few
from jmjax.numerics.arrays import Array
from jmjax.tables.frames import LARGEST_EXACT
from jmjax.tables.headers import require
from jmjax.tables.labels import factorize, holds_labels, is_missing, label, sort_key

NUMBER_LIKE = re.compile(r"\s*[<>≤≥=~]*\s*[-+−]?(\d[\d\s,.']*|[.,]\d+)([eE][-+]?\d+)?\s*%?\s*")
DATE_LIKE = re.compile(r"\s*\d{1,4}[-/.]\d{1,2}[-/.]\d{2,4}([ T].*)?")
MISSING_LIKE = {".", "NA", "N/A", "NaN", "nan", "NULL", "null", "#N/A"}
MOST_LEVELS = 100  # text with more different values than this is not taken for a factor


class Column(NamedTuple):
    """Numbers, or for a factor the index of each row's level. Missing is `nan`."""

    values: Array
    levels: tuple[Hashable, ...] | None = None  # those that occur
    logical: bool = False
    order: tuple[Hashable, ...] | None = None  # of an ordered factor's levels, unused ones too


class Incomplete(DataError):
    """A missing value, which `drop_incomplete` answers by dropping these subjects."""

    def __init__(self, message: str, subjects: Array | tuple[()] = ()) -> None:
        super().__init__(message)
        self.subjects = subjects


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

    def with_frame(self, frame: pd.DataFrame) -> "Table":
        return Table(self.name, frame, self.subject, self.ids)

    def series(self, column: str) -> pd.Series:
        series = require(self.frame, self.name, column)
        if series.dtype.kind == "c" or series.dtype.kind == "O" and not holds_labels(series):
            remedy = "Give one real number or one label in each cell."
            self.refuse(np.ones(len(self), bool), column, "holds lists or the like", remedy)
        return series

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

    def codes(self, column: str) -> Array:
        """A number for each row that is the same where the values are; -1 if missing."""
        series = self.series(column)
        return np.where(is_missing(series), -1, pd.factorize(series)[0])

    def labels(self, column: str) -> tuple[Array, list[Hashable]]:
        """Each row's index among the labels that occur, in their natural order; -1 if missing."""
        series = self.series(column)
        codes, found = factorize(series)
        present = set(found) - {None}
        order = _declared(series) or sorted(present, key=sort_key)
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
        kind, declared = series.dtype.kind, _declared(series)
        if not (factor or declared) and (kind in "mM" or kind == "O" and _holds_dates(series)):
            remedy = "Give a duration as a number, such as (date - entry).dt.days / 365.25."
            self.refuse(np.ones(len(self), bool), column, "holds dates or time spans", remedy)
        if kind in "biuf":
            found = self._finite(column, series.to_numpy(float, na_value=np.nan), kind == "b")
            if not (factor and np.any(np.abs(found.values) >= LARGEST_EXACT)):
                return found
        codes, levels = self.labels(column)
        if not declared and (values := _as_numbers(series, levels)) is not None:
            if not (factor and np.any(np.abs(values) >= LARGEST_EXACT)):  # long codes are labels
                logical = pd.api.types.infer_dtype(series) == "boolean"
                return self._finite(column, np.append(values, np.nan)[codes], logical)
        if declared and not factor:
            self._refuse_value_labels(column, codes, levels)
        if not factor and (not declared or len(levels) > MOST_LEVELS // 4):
            self._refuse_text(column, codes, levels)
        order = declared if declared and series.cat.ordered else None
        return Column(np.where(codes < 0, np.nan, codes), tuple(levels), order=order)

    def _refuse_value_labels(self, column: str, codes: Array, levels: list[Hashable]) -> None:
        """pandas reads a Stata or SPSS column as a categorical if any one value has a label."""
        words = [k for k, each in enumerate(levels) if isinstance(each, str)]
        if words and len(levels) - len(words) > max(len(words), 2):
            self.refuse(
                np.isin(codes, words),
                column,
                f"is a categorical of numbers with value labels: {few(levels[k] for k in words)}",
                "Read the file with convert_categoricals=False, and make any code for a missing "
                f"value empty. If it is a factor, write factor({column}) or make each label text.",
            )

    def _refuse_text(self, column: str, codes: Array, levels: list[Hashable]) -> None:
        """Text that was meant to be numbers must never become a factor."""
        numeric = [bool(NUMBER_LIKE.fullmatch(str(each))) for each in levels]
        share = np.mean(np.array(numeric)[codes[codes >= 0]]) if levels else 0
        marked = [each in MISSING_LIKE for each in levels]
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
            self.refuse(codes >= 0, column, f"is text with {len(levels)} different values", remedy)

    def _finite(self, column: str, values: Array, logical: bool) -> Column:
        self.refuse(np.isinf(values), column, "is infinite", "Give finite numbers.")
        return Column(values, logical=logical)

    def numbers(self, column: str) -> Array:
        values, levels, *_ = self.read(column)
        if levels and all(isinstance(each, numbers.Number) for each in levels):
            return np.array([*levels, np.nan], float)[np.nan_to_num(values, nan=-1).astype(int)]
        if levels:
            fault = f"must hold numbers, not text such as {few(levels)}"
            self.refuse(~np.isnan(values), column, fault, "Convert it to numbers.")
        return values

    def times(self, column: str) -> Array:
        series = self.series(column)
        dtype = getattr(series.dtype, "categories", series).dtype
        if isinstance(dtype, pd.IntervalDtype):
            remedy = (
                "Give each time as one number. "
                "For interval censoring, pass the two ends to jm.Data as after= and stop=."
            )
            self.refuse(np.ones(len(self), bool), column, "holds intervals", remedy)
        return self.numbers(column)


def _declared(series: pd.Series) -> tuple[Hashable, ...]:
    """A categorical column's levels, in its own order."""
    if not isinstance(series.dtype, pd.CategoricalDtype):
        return ()
    return tuple(dict.fromkeys(map(label, series.cat.categories)))


def _as_numbers(series: pd.Series, levels: list[Hashable]) -> Array | None:
    """The labels as numbers, if they are numbers or only stray spaces have kept them as text."""
    if all(isinstance(each, numbers.Number) for each in levels):
        return np.array(levels, float)
    if all(map(_is_plain_number, levels)):
        if any(isinstance(x, str) and x != x.strip() for x in series.unique()):
            return np.array([float(str(each)) for each in levels])
    return None


def _is_plain_number(value: Hashable) -> bool:
    try:
        return "_" not in str(value) and bool(np.isfinite(float(str(value))))
    except ValueError:
        return False


def _holds_dates(series: pd.Series) -> bool:
    sample = series.dropna().head(20).tolist()
    return bool(sample) and all(
        hasattr(x, "isoformat") or hasattr(x, "total_seconds") or DATE_LIKE.fullmatch(str(x))
        for x in sample
    )
