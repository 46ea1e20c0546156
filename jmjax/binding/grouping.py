"""The grouping above the subject: which column it is, and each subject's centre in it."""

import hashlib

import numpy as np
import pandas as pd

from jmjax.binding.coding import Coding
from jmjax.errors import DataError, few, suggest
from jmjax.model.spec import Model
from jmjax.model.subject import CENTRE, MEMBER
from jmjax.numerics.arrays import Array
from jmjax.tables.data import Data, ExactData
from jmjax.tables.headers import folded
from jmjax.tables.labels import label_text
from jmjax.tables.table import Table


def centre_column(model: Model, data: Data) -> str | None:
    """A frailty is a centre's if it names a column whose values some subjects share."""
    tables, subject = (data._events, data._visits), folded(data._columns.id)
    found, own = [], [name for name in model._levels if folded(name) == subject]
    for name in (x for x in model._groupings if folded(x) != subject):
        columns = [(t, x) for t in tables for x in t.frame.columns if folded(x) == folded(name)]
        if name not in model._levels:
            found += [name] * any(_is_shared(*each) for each in columns)
        elif columns:
            found.append(name)
        elif isinstance(data, ExactData) and not own:  # whose subjects' column is always "id"
            own.append(name)
        else:
            headers = [header for table in tables for header in table.frame.columns]
            raise DataError(
                f"random= has effects for {name!r}, which is neither the subjects' column, "
                f"{data._columns.id!r}, nor any other. {suggest(name, headers)}"
            )
    if len(found) > 1:
        raise DataError(
            f"The model has effects for the groups of {few(found)}. It can have one grouping "
            "above the subject, and none that are crossed or nested. Make the others covariates or "
            "strata."
        )
    return next(iter(found), None)


def _is_shared(table: Table, header: str) -> bool:
    pairs = pd.DataFrame({"label": table.codes(header), "subject": table.subject})
    return bool(pairs[pairs["label"] >= 0].drop_duplicates()["label"].duplicated().any())


def read_centres(data: Data, name: str, coding: Coding) -> dict[str, Array]:
    """The covariates that say whose centre is which. A coding that has no centres takes these.

    In new data, a centre that is missing or that the fit never saw is a new one.
    """
    tables, size = [x for x in (data._events, data._visits) if name in x], len(data.ids)
    read = [table.labels(name) for table in tables]
    labels = {label_text(x): x for own in (coding.centres, *(x for _, x in read)) for x in own}
    centre, texts = np.full(size, -1), pd.Index(list(labels))
    for table, (codes, own) in zip(tables, read, strict=True):
        codes = np.append(texts.get_indexer([label_text(x) for x in own]), -1)[codes]
        fresh = (codes >= 0) & (centre[table.subject] < 0)
        centre[table.subject[fresh]] = codes[fresh]
        fault = "puts a subject in two centres"
        remedy = (
            "A subject has one centre throughout: keep the first, or give each stay its own id."
        )
        table.refuse((codes >= 0) & (codes != centre[table.subject]), name, fault, remedy)
    pairs = zip(np.append(texts, "")[centre], map(label_text, data.ids.tolist()), strict=True)
    words = b"".join(hashlib.blake2b(repr(x).encode(), digest_size=8).digest() for x in pairs)
    digests = np.frombuffer(words, "<i8")
    if coding.members is None:
        data._events.refuse_missing(centre[data._events.subject] < 0, name)
        _check_design(data, name, centre)
        coding.centres, coding.members = tuple(labels.values()), np.sort(digests)
    centre = np.where(centre < 0, len(labels) + np.arange(size), centre)
    place = np.minimum(np.searchsorted(coding.members, digests), len(coding.members) - 1)
    return {CENTRE: 1.0 * centre, MEMBER: np.where(coding.members[place] == digests, place, -1.0)}


def _check_design(data: Data, name: str, centre: Array) -> None:
    if not centre.any():
        raise DataError(f"Everyone is in one centre of {name!r}, so leave its effects out.")
    if data._has_sampling_weights:
        raise DataError(
            f"With effects for {name!r}, a weight counts identical subjects of one centre, and "
            f"these are not whole numbers. For sampling weights, pass cluster={name!r} to jm.Data "
            "instead."
        )
    if data._columns.cluster is not None:
        spans = pd.Series(data._clusters).groupby(centre).transform("nunique").to_numpy() > 1
        fault = f"cuts across the centres of {name!r}"
        remedy = "Crossed groups are not supported: each centre must lie within one cluster."
        data._events.refuse(spans[data._events.subject], data._columns.cluster, fault, remedy)
