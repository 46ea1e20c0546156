"""What a data set's weights and clusters stand for, beside a fit."""

from jmjax.api.result import Result
from jmjax.forecast.units import Units
from jmjax.tables.data import Data


def units_of(data: Data, *fits: object) -> Units:
    """Weights are counts if they are whole numbers, unless a weighted fit was told otherwise."""
    sampled = data._has_sampling_weights
    for fit in (x for x in fits if isinstance(x, Result) and x._bound.cohort.weight):
        if fit._settings.se == "sandwich":
            return Units(data._weights, data._clusters)
        sampled &= not fit._bound.cohort.sampled
    return Units(data._weights, data._clusters if sampled or data._columns.cluster else None)
