"""Doses that a forecast is told are still to come."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jmjax.binding.records import Changes, Records
from jmjax.errors import DataError, few
from jmjax.model.subject import dose_name
from jmjax.numerics.arrays import Array
from jmjax.tables.frames import Frame, to_pandas
from jmjax.tables.labels import label_text


def with_regimen(records: Records, doses: Frame, landmarks: Array, everyone: Array) -> Records:
    """A table with no ids is for each subject. `everyone` has the ids that a table may name."""
    data, table = records.data, to_pandas(doses, "doses")
    time, columns = data._columns.time, [x for x in records.schema.doses if x in table]
    if not records.schema.doses:
        raise ValueError("doses= is for a model with an OdeMarker that has doses.")
    if time not in table or not columns:
        raise DataError(
            f"The doses table needs the columns {time!r} and {few(records.schema.doses)}, and may "
            f"have {data._columns.id!r}. It has {few(table.columns)}."
        )
    numbers = table[[time, *columns]].apply(pd.to_numeric).astype(float)
    if not np.isfinite(numbers.fillna(dict.fromkeys(columns, 0))).all(axis=None):
        raise DataError("In the doses table, each time and each dose must be a finite number.")
    subject, rows = np.indices((records.size, len(table))).reshape(2, -1)
    if data._columns.id in table:
        ids = table[data._columns.id].map(label_text)
        if unknown := sorted(set(ids) - set(map(label_text, everyone.tolist()))):
            raise DataError(f"The doses table has subjects that the data lack: {few(unknown)}.")
        subject = pd.Index(map(label_text, data.ids.tolist())).get_indexer(ids)
        subject, rows = subject[subject >= 0], np.flatnonzero(subject >= 0)
    when = data._known(numbers[time].to_numpy())[rows]
    if np.any(early := when < np.maximum(landmarks[subject], 0)):
        raise DataError(
            f"The doses table has a dose at time {when[early].min():g}, before the landmark. Those "
            "that were given belong in the visits table."
        )
    steps = dict(records.steps)
    for column in columns:
        old, amounts = steps[dose_name(column)], numbers[column].fillna(0).to_numpy()[rows]
        given = np.diff(old.value, prepend=0) * (old.time >= 0)
        who, times, sizes = map(np.append, (old.subject, old.time, given), (subject, when, amounts))
        steps[dose_name(column)] = Changes.of_doses(who, times, sizes, records.size)
    return replace(records, steps=steps)
