"""What a data set's weights, clusters and centres stand for, beside a fit."""

from contextlib import suppress

import numpy as np

from jmjax.api.result import Result
from jmjax.binding.coding import Coding
from jmjax.binding.grouping import centre_column, read_centres
from jmjax.errors import DataError
from jmjax.forecast.units import Units
from jmjax.model.spec import Model
from jmjax.model.subject import CENTRE
from jmjax.numerics.arrays import Array
from jmjax.tables.data import Data


def units_of(data: Data, *fits: object) -> Units:
    """Weights are counts if they are whole numbers, unless a weighted fit was told otherwise."""
    sampled, models = data._has_sampling_weights, [getattr(x, "model", x) for x in fits]
    if (centres := centres_of(data, *models)) is not None:
        return Units(data._weights, centres)
    for fit in (x for x in fits if isinstance(x, Result) and x._bound.cohort.weight):
        if fit._settings.se == "sandwich":
            return Units(data._weights, data._clusters)
        sampled &= not fit._bound.cohort.sampled
    return Units(data._weights, data._clusters if sampled or data._columns.cluster else None)


def centres_of(data: Data, *models: object) -> Array | None:
    """Each subject's, if a model has effects for them and the data have no wider clusters."""
    for model in (x for x in models if isinstance(x, Model) and data._columns.cluster is None):
        with suppress(DataError):  # new subjects need not have centres
            if (name := centre_column(model, data)) is not None:
                known = Coding(members=np.zeros(1, int))
                centres = read_centres(data._with_headers([name]), name, known)[CENTRE]
                return np.unique(centres, return_inverse=True)[1] if np.ptp(centres) else None
    return None
