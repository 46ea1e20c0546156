"""Bringing what an older release wrote up to the current format.

A field that a file lacks takes the value that gives the behaviour of the release that wrote it.
"""

import copy
from typing import Any

import numpy as np

from jmjax.tables.data import Data


def upgrade(content: dict[str, Any]) -> dict[str, Any]:
    """The content of a saved fit or posterior."""
    bound, maximum = content["bound"], content["maximum"]
    _fill(content, integrator=None, se="observed", data=None, separated=False, classes=None)
    _fill(
        bound, dtype="float64", terms={}, baselines={}, centres={}, levels={}, ordinal={}, late=[]
    )
    _fill(
        bound, synonyms=[], constants=[], logical=[], orders={}, reduced=False, starts=np.zeros(0)
    )
    _fill(bound["cohort"], notes={}, only_at_visits=[], remarks=[], settled=False)
    _fill(bound["cohort"], weight=None, clusters=None, sampled=False, entry=None, moves=None)
    _fill(maximum, penalty=np.zeros(()), time_level=np.zeros((), int))
    none = np.zeros(np.shape(maximum["free"]), bool)
    _fill(maximum, zeroed=none, boundary=none, unit=None)  # in open coordinates
    if content["version"] == 1:
        _name_strata(bound["terms"])
    return content


def upgrade_study(content: dict[str, Any], draws: int | None) -> dict[str, Any]:
    """The content of a study's checkpoint. `draws` is the length of a chain that was asked for.

    The marks of a study begun in version 1 were taken in other coordinates and under other default
    priors. They are left out, and the study is then known by its first replicate.
    """
    rows, count = dict(content["rows"]), len(content["rows"]["outcome"])
    _fill(
        rows, **{"draws": np.full(count, 1.0 * draws)} if draws else {"singular": np.zeros(count)}
    )
    if content.get("crude_start", "optimizer" not in content):
        return {"identity": content["identity"], "rows": rows}
    return content | {"rows": rows}


def unsettled(data: Data) -> Data:
    """The data with no tie between times settled, which is how version 1 fitted them."""
    plain = copy.copy(data)
    plain._settles = False
    plain._read()
    return plain


def _fill(saved: dict[str, Any], **defaults: Any) -> None:
    saved.update(defaults | saved)


def _name_strata(terms: dict[str, Any]) -> None:
    """Version 1 called a stratum factor(sex)[male], which is now sex=male."""
    for key, saved in terms.items():
        if key.startswith("strata "):
            saved["names"] = [
                name.removeprefix("factor(")[:-1].replace(")[", "=", 1) for name in saved["names"]
            ]
