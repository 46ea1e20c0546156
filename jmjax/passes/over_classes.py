"""A pass with latent classes: the same pass at each class's parameters, and then a sum.

A row's score is the mean of the classes' scores under their posterior chances.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jmjax.model.mixture import Mixture, as_chances, log_total
from jmjax.numerics.arrays import Array, Index, Modes, ParameterVector
from jmjax.numerics.backend import Backend
from jmjax.passes.kernel import Anchored


def over_classes(
    classes: Mixture,
    backend: Backend,
    run: Callable[[Any, Modes], Array],
    given: ParameterVector | Anchored,
    modes: Modes,
    design: Float[Array, "rows terms"],
) -> Array:
    """What `score_rows` or `value_rows` would give for the mixture, at a rooted vector.

    `run` gives that for one class. A row's modes are those of its classes, side by side.
    """
    xp, table = backend.xp, classes.rooted_table
    params = given.params if isinstance(given, Anchored) else given
    guesses = xp.stack(xp.split(modes, classes.count, 1))

    def one(k: Index) -> Array:
        return run(
            jax.tree.map(lambda x: classes.extended(x)[xp.asarray(table)[k]], given), guesses[k]
        )

    results, shares = (
        backend.each(one, np.arange(classes.count)),
        classes.log_shares(params, design),
    )
    logs = results[..., 0].T + shares
    if results.shape[-1] == 1:
        return log_total(logs)[:, None]
    _, scores, found = xp.split(results, [1, 1 + table.shape[1]], 2)
    chances = as_chances(logs).T[..., None]
    by_odds = (chances - xp.exp(shares).T[..., None]) * design
    slopes = xp.concatenate([*(chances * xp.where(chances == 0, 0, scores)), *by_odds[1:]], 1)
    unit = np.eye(len(params) + len(classes.constants), len(params), dtype=slopes.dtype)
    chain = unit[np.append(table, classes.odds_table)]
    return xp.concatenate([log_total(logs)[:, None], slopes @ chain, *found], 1)
