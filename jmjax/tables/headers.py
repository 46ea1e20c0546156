"""Finding a column by its name, and saying why it is not there."""

import unicodedata
from collections.abc import Collection, Hashable, Iterable

import pandas as pd

from jmjax.errors import DataError, suggest


def folded(header: Hashable) -> str:
    """A header without its case, its surrounding spaces or a byte-order mark, and with its accents
    in one form."""
    return unicodedata.normalize("NFC", str(header).replace("\ufeff", "").strip().casefold())


def respelt(name: str, headers: Iterable[Hashable], taken: Collection[Hashable]) -> Hashable | None:
    """The one header that differs from `name` only in case or spaces, if there is just one.

    A header that is `taken` is asked for under its own spelling, and so means something else.
    """
    like = {header for header in headers if folded(header) == folded(name)}
    return like.pop() if len(like) == 1 and not like & {name, *taken} else None


def check_name(role: str, name: object) -> None:
    """An argument that names one column must not be a list of them, nor the column itself."""
    if isinstance(name, Hashable) and not isinstance(name, tuple):
        return
    if not isinstance(name, list | tuple | set):
        raise TypeError(f"{role}= takes the name of a column, not a {type(name).__name__}.")
    if role == "id":
        why = "Nested or crossed subjects are not supported; make one id for each subject."
    elif role in ("status", "state"):
        why = "For a column for each state, see jm.spells_from_wide."
    else:
        why = (
            "For interval censoring, name the earlier time as after=. "
            "For delayed entry, name the entry time as start=."
        )
    raise DataError(f"{role}= takes one column, not {name!r}. {why}")


def require(frame: pd.DataFrame, table: str, column: str) -> pd.Series:
    if column not in frame.columns:
        hint = misread(frame, table) or suggest(column, frame.columns)
        raise DataError(f"The {table} table has no column {column!r}. {hint}")
    series = frame[column]
    if isinstance(series, pd.DataFrame):
        raise DataError(f"The {table} table has two columns called {column!r}. Rename one.")
    return series


def misread(frame: pd.DataFrame, table: str) -> str:
    """If the headers show that the file was not read as it was written, how to read it."""
    headers = [str(each) for each in frame.columns]
    lead = f"The {table} table looks misread"
    for separator in ";\t|,":
        if len(headers) <= 2 and any(separator in header for header in headers):
            comma = ", and decimal=',' if numbers have commas" * (separator == ";")
            remedy = f"Pass sep={separator!r} to read_csv{comma}."
            return f"{lead}: its header holds {separator!r}. {remedy}"
    blank = [each for each in headers if each.startswith(("Unnamed:", "_duplicated_")) or not each]
    # One unnamed column is only the row numbers that R and pandas write.
    if len(blank) > 1 and 2 * len(blank) >= len(headers):
        return (
            f"{lead}: most columns have no name, as when a title stands above the header. Pass "
            "skiprows= to read_csv, with the number of lines before the header."
        )
    if headers and all(isinstance(each, int) for each in frame.columns):
        return f"{lead}: its columns are numbered. If the file has a header, leave out header=None."
    return ""
