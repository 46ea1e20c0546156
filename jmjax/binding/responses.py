"""What a marker's family asks of its measurements."""

from collections.abc import Hashable

import numpy as np

from jmjax.binding.coding import Coding
from jmjax.binding.contrasts import Sample
from jmjax.binding.schema import Response
from jmjax.errors import DataError, few
from jmjax.numerics.arrays import Array
from jmjax.tables.labels import label
from jmjax.tables.table import Table

MOST_ORDINAL_LEVELS = 50


def check_support(response: Response, sample: Sample, y: Array) -> None:
    """Refuse values that the family cannot take, and name one that can."""
    if response.family is None:
        return
    known = response.family._known(sample.values)
    if (bad := ~response.family.supports(y, **known)).any():
        kind = type(response.family).__name__.removesuffix("Family")
        fault = f"has values that a {kind} marker cannot take: {few(y[bad].tolist())}"
        remedy = "Check that each is a whole number from 0 to its trials, which must be whole too."
        if not known:
            remedy = f"Correct them, or choose another family, such as {_suited(y)}."
        sample.refuse(bad, response.text, fault, remedy)


def _suited(y: Array) -> str:
    whole = np.all(y % 1 == 0)
    if np.all(np.isin(y, (0, 1))):
        return "'bernoulli'"
    if whole and y.min() >= 0:
        return "'negative-binomial', 'ordinal' or jm.Binomial(trials)"
    if y.min() > 0:
        return "'beta'" if y.max() < 1 else "'gamma'"
    return "'two-part'" if y.min() == 0 else "'gaussian'"


def ordinal_key(response: str) -> str:
    """Where a coding keeps an ordinal response's levels."""
    return f"(levels of {response})"


def labelled_levels(response: Response, coding: Coding) -> tuple[Hashable, ...] | None:
    """Those of an ordinal response that is a column of labels, whose codes are then its values."""
    if response.tree[0] != "column" or (name := response.tree[1]) not in coding.factors:
        return None
    levels = coding.factors[name]
    numbers = all(isinstance(each, int | float) for each in levels)
    if name not in coding.orders and not (numbers and np.all(np.diff(np.array(levels)) > 0)):
        raise DataError(
            f"In the visits table, column {name!r} has labels with no order, so it cannot be "
            "ordinal. Make it an ordered categorical, or whole numbers."
        )
    return levels


def as_levels(response: Response, coding: Coding, sample: Sample, y: Array) -> Array:
    """An ordinal response as indices among the levels that the model first saw."""
    key = ordinal_key(response.text)
    if labels := labelled_levels(response, coding):
        coding.levels[key] = labels
        return y
    levels = coding.levels.setdefault(key, tuple(map(label, np.unique(y).tolist()))) or ()
    if len(levels) > MOST_ORDINAL_LEVELS:
        raise DataError(
            f"In the visits table, {response.text!r} has {len(levels)} different values, too many "
            "for an ordinal marker. Group them, or choose a family for counts."
        )
    new = ~np.isin(y, np.array(levels))
    fault = f"has levels that the fit never saw: {few(np.unique(y[new]).tolist())}"
    sample.refuse(new, response.text, fault, f"Merge them with one of {few(levels, 20)}.")
    return 1.0 * np.searchsorted(np.array(levels), y)


def read_censoring(visits: Table, column: str, seen: Array) -> Array:
    side = np.where(seen, np.nan_to_num(visits.numbers(column)), 0) if len(visits) else 0.0 * seen
    remedy = "Give -1 for at most the value recorded, 1 for at least it, and otherwise 0."
    visits.refuse(~np.isin(side, (-1, 0, 1)), column, "is not -1, 0, 1 or empty", remedy)
    return side
