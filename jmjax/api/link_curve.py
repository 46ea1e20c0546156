"""A link's coefficient as a function of time."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from jmjax.api.arguments import check_times
from jmjax.api.derive import derive
from jmjax.api.result import Result
from jmjax.errors import few
from jmjax.model.joint import Joint
from jmjax.model.options import choose
from jmjax.model.parameters.layout import in_class
from jmjax.numerics.arrays import Array, Times


def link_curve(
    fit: Result,
    times: Sequence[float] | Times,
    covariates: Mapping[str, Hashable] | None = None,
    *,
    level: float = 0.95,
) -> pd.DataFrame:
    """Each link's whole coefficient at some times, where its `by` makes that change.

    Args:
        fit: from `fit`, `sample` or `load`.
        times: when to give it.
        covariates: a value for each covariate in a link's `by`.
        level: the coverage of the intervals, which are pointwise.

    Returns:
        A frame as from `derive`, for `plot.estimates`. Its `quantity` names the link.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> hazard = jm.Hazard("~ age", link=[jm.Value(), jm.Value(by="0 + year")])
        >>> curve = jm.link_curve(jm.fit(jm.Model(model.markers, hazard), data), [0, 10])
        >>> curve[["time", "estimate", "se"]].round(1)
           time  estimate   se
        0   0.0       1.4  0.1
        1  10.0       1.3  0.1
    """
    joint = fit._bound.problem.density if isinstance(fit, Result) else None
    if not isinstance(joint, Joint) or not joint.events.hazards.proportional.features:
        raise ValueError("Pass a fit or a posterior of a model whose hazards have links.")
    grid, names, classes = check_times(times, None), joint.one_class.layout.names, joint.classes
    curves: dict[str, Array] = {}  # [times, one class's parameters]
    for feature in joint.events.hazards.proportional.features:
        columns: Array = np.ones((1, len(grid)))
        endings = [""]
        if (by := feature.by) is not None:
            columns = by(grid, _coded(fit, by.columns, covariates or {}))
            endings = [f":{term}" for term in by.names]
        for row in feature.places:
            for j, k in ((j % len(endings), k) for j, k in enumerate(row) if k >= 0):
                name = names[k].removesuffix(endings[j])
                curves.setdefault(name, np.zeros((len(grid), len(names))))[:, k] += columns[j]

    def at(params: Mapping[str, float], t: float) -> dict[str, Array]:
        vector, j = np.array(list(params.values())), np.searchsorted(grid, t, sorter=order)
        found: dict[str, Array] = {}
        for name, weights in curves.items():
            if classes is None or not classes.varies[weights.any(0)].any():
                own = vector if classes is None else classes.vectors(vector)[0]
                found[name] = weights[order[j]] @ own
            else:
                each = enumerate(classes.vectors(vector) @ weights[order[j]], 1)
                found |= {in_class(name, g): x for g, x in each}
        return found

    order = np.argsort(grid)
    return derive(fit, at, grid, level=level)


def _coded(fit: Result, needed: set[str], given: Mapping[str, Hashable]) -> dict[str, Array]:
    if missing := sorted(needed - set(given)):
        raise ValueError(f"A link changes with {few(missing)}. Give each a value in covariates=.")
    assert fit._bound.schema is not None
    factors = fit._bound.schema.coding.factors
    values: dict[str, Array] = {}
    for name in needed:
        value = given[name]
        if labels := factors.get(name):
            choose(name, value, labels)
            value = list(labels).index(value)
        values[name] = np.array([value], float)
    return values
