"""One form for each label, however a table stored it."""

import datetime
import numbers
import unicodedata
from collections.abc import Hashable

import numpy as np
import pandas as pd

XPORT_ZERO = 2.0**-260  # what pandas reads for each 0 of a SAS transport file


def label(value: object) -> Hashable:
    """A label as a number or as text, so that it can be compared, printed and saved.

    7, 7.0 and np.int8(7) are 7. Text and bytes lose their surrounding spaces, an accent is joined
    to its letter, and a blank is None. A date is written as 2020-01-31, and an interval as
    (20, 45].
    """
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    elif isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bytes):
        value = _decoded(value)
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value.strip()) or None
    if isinstance(value, numbers.Number):
        return _number(value)
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    return str(value)


def _number(value: numbers.Number) -> int | float | None:
    if isinstance(value, int):
        return int(value)
    number = float(value)  # type: ignore[arg-type]
    if number != number:
        return None
    if number == XPORT_ZERO:
        return 0
    return int(value) if number.is_integer() else number  # type: ignore[call-overload]


def _decoded(value: bytes) -> str:
    try:
        return value.decode()
    except UnicodeDecodeError:  # SAS files are usually in a Western code page
        return value.decode("latin-1")


def label_text(value: object) -> str:
    """Labels match by their text, so that 1, 1.0, True and "1" are one state."""
    return str(label(value))


def sort_key(value: Hashable) -> tuple[int, float | str, str]:
    """Numbers in order, and then text in alphabetical order, whatever its case."""
    if isinstance(value, int | float):
        return 0, value, ""
    return 1, str(value).casefold(), str(value)


def factorize(series: pd.Series) -> tuple[np.ndarray, list[Hashable]]:
    """Each row's index among the labels as they come, or -1 if it is missing."""
    codes, uniques = pd.factorize(series)
    return codes, [label(value) for value in uniques.tolist()]


def is_missing(series: pd.Series) -> np.ndarray:
    """Which values are empty: None, `nan` or blank text."""
    if series.dtype.kind in "OUS" and holds_labels(series):
        codes, labels = factorize(series)
        return np.array([each is None for each in labels] + [True])[codes]
    missing = np.asarray(series.isna())
    if series.dtype.kind == "f":
        return missing | np.isnan(series.to_numpy(float, na_value=np.nan))
    return missing


def holds_labels(series: pd.Series) -> bool:
    """False if the cells are lists, records or the like."""
    try:
        set(pd.factorize(series)[1].tolist())
    except (TypeError, NotImplementedError):
        return False
    return True
