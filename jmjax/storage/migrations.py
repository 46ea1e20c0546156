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
    _fill(content, two_stages=False)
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


def upgrade_checkpoint(content: dict[str, Any]) -> dict[str, Any]:
    """A study's checkpoint once held one method in one scenario, and no labels.

    Default priors follow the starting values, which at first took no account of held ones.
    """
    if "cells" in content:
        return content
    cell: dict[str, Any] = dict(labels=None, names=None, errors={}, optimizer=None) | content
    return {"cells": [cell], "crude_start": content.get("crude_start", True)}


def fill_replicates(rows: dict[str, Any], draws: int | None) -> None:
    """At first no singular fit counted as converged, and no chain went beyond its `draws`."""
    name, value = ("singular", 0) if draws is None else ("draws", draws)
    rows.setdefault(name, np.full(len(rows["outcome"]), float(value)))
