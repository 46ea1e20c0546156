"""What the plots share: their arguments, checked, and their result."""

from collections.abc import Hashable
from typing import Any, TypeAlias

import pandas as pd

from jmjax.api.result import Result
from jmjax.errors import DataError, few, suggest
from jmjax.model.options import choose
from jmjax.model.spec import Model

Axes: TypeAlias = Any  # matplotlib's, or an array of them; it is imported only when a plot is made


def one_or_all(axes: Any) -> Axes:
    return axes[0] if len(axes) == 1 else axes


def model_in(model: Model | Result) -> Model:
    found = model.model if isinstance(model, Result) else model
    if not isinstance(found, Model):
        raise TypeError(
            f"This plot needs a jm.Model, or a fit or a posterior of one, where it got a "
            f"{type(found).__name__}. Check the order of the arguments."
        )
    return found


def check_table(table: Any, source: str, *columns: str) -> None:
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"This plot takes the table from {source}, not a {type(table).__name__}.")
    if missing := [name for name in columns if name not in table]:
        raise ValueError(
            f"This plot takes the table from {source}; this one has no {few(missing)}."
        )


def split_by(table: pd.DataFrame, *columns: str) -> list[tuple[str, pd.DataFrame]]:
    """A table's rows by those of the columns that it has, with a title of the ones that vary."""
    names = [name for name in columns if name in table and table[name].nunique(dropna=False) > 1]
    if not names:
        return [("", table)]
    texts = {"time": "at {:g}", "landmark": "from {:g}"}
    return [
        (
            ", ".join(
                texts.get(k, "{}").format(x) for k, x in zip(names, key, strict=True) if pd.notna(x)
            ),
            rows,
        )
        for key, rows in table.groupby(names, sort=False, dropna=False)
    ]


def without_event_free(table: pd.DataFrame, state: Hashable) -> pd.DataFrame:
    """One state's rows, or those of all but "event-free", which only mirrors the others."""
    if "state" not in table:
        return table
    shown = (
        table[table["state"] != "event-free"] if state is None else table[table["state"] == state]
    )
    if not len(shown) and state is not None:
        raise DataError(f"The table has no state {state!r}. {suggest(state, table['state'])}")
    return shown if len(shown) else table


def with_moves(table: pd.DataFrame) -> pd.DataFrame:
    """Scores on a state graph, with each state named along with the one held at the landmark."""
    if "from" not in table:
        return table
    return table.assign(state=table["from"].astype(str) + " to " + table["state"].astype(str))


def marker_in(model: Model, name: str | None) -> str:
    names = [marker.name for marker in model._markers]
    choose("marker", name or next(iter(names), None), names)
    return name or names[0]


def time_of(fit: Result) -> str:
    return fit._bound.schema.time if fit._bound.schema else "time"
