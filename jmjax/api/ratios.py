"""Hazard ratios for a step that means something."""

from collections.abc import Mapping
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from jmjax.api.result import Result
from jmjax.assess.term_spreads import term_spreads
from jmjax.model.joint import Joint
from jmjax.model.parameters.layout import split_class
from jmjax.numerics.keys import check_key
from jmjax.report import estimates
from jmjax.report.progress import working

Step: TypeAlias = float | Literal["sd"]
Per: TypeAlias = Step | Mapping[str, Step] | None


def ratios_per(result: Result, table: pd.DataFrame, centre: str, per: Per) -> pd.DataFrame:
    """From a table of the coefficients, whose `centre` is their estimate."""
    layout = result._layout
    ratios = estimates.hazard_ratios(layout, table, centre)
    if per is None:
        return ratios
    steps: dict[str, Step] = dict.fromkeys(ratios.index, 1.0)
    for pattern, step in (per if isinstance(per, Mapping) else {"*": per}).items():
        if step != "sd" and (isinstance(step, str) or not np.isfinite(step) or step == 0):
            raise ValueError(f"A step must be 'sd' or a number other than 0, not {step!r}.")
        if not (
            names := [layout.names[k] for k in layout.match(pattern) if layout.names[k] in steps]
        ):
            raise ValueError(f"{pattern!r} is no coefficient of a hazard, so it has no ratio.")
        steps |= dict.fromkeys(names, step)
    spreads = _spreads(result) if "sd" in steps.values() else {}
    sizes = pd.Series({k: spreads[split_class(k)[0]] if x == "sd" else x for k, x in steps.items()})
    logs = table.loc[ratios.index, [centre, "lower", "upper"]].mul(sizes, axis=0).to_numpy(float)
    ratios[:] = np.exp(np.column_stack([logs[:, 0], np.sort(logs[:, 1:])]))
    return ratios.assign(per=sizes.astype(float))


def _spreads(result: Result) -> dict[str, float]:
    with working("Averaging"):
        objective = result._objective("the terms' standard deviations", integrator=None)
        found = term_spreads(objective, result._vector, check_key(None, default=True))
    assert isinstance(joint := objective.problem.density.one_class, Joint)
    return {
        name: float(found[k, j])
        for k, owner in enumerate(joint.events.graph.owners)
        for j, name in enumerate(joint.layout.names)
        if name.startswith(f"{owner}:")
    }
