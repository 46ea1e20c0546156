"""What a model needs of a design: its columns, its centres and its factors' levels."""

from collections.abc import Collection, Hashable, Mapping, Sequence

import numpy as np

from jmjax.binding.bind import Bound
from jmjax.binding.schema import Schema
from jmjax.errors import few
from jmjax.model import expression
from jmjax.model.subject import Subject
from jmjax.simulation.design import Allowed


def require_columns(schema: Schema, subjects: Subject, carried: Collection[str] = ()) -> None:
    """The design must give what the model reads, and nothing that it draws. `carried` are markers
    whose last values are covariates."""
    constant, steps = subjects.covariates
    given = {*constant, *steps, *subjects.visits}
    for each in schema.responses.values():
        raw = expression.columns(each.tree)
        if (
            each.text in given
            or raw <= given
            or raw - given <= set(schema.covariates) - set(carried)
        ):
            raise ValueError(
                f"The simulator draws {each.text!r}, so that cannot also be a covariate. To relate "
                "two markers, correlate their effects or their errors."
            )
    if schema.time in given:
        raise ValueError(f"{schema.time!r} is time, so it cannot be a covariate of the design.")
    if needed := (schema.at_any_time | schema.at_event) & set(subjects.visits) - set(steps):
        raise ValueError(
            f"The design gives {few(sorted(needed))} at the visits, but the events need it at "
            "every time. Give one value for each subject or a Step, or use carry_forward=."
        )
    for name, source in schema.lasts.items():
        if source not in schema.responses and source not in subjects.visits:
            raise ValueError(
                f"To simulate, {name} must name a covariate given at the visits, or a response as "
                f"it is written: {few(f'last({r.text})' for r in schema.responses.values())}."
            )


def require_centres(name: str, subjects: Subject) -> None:
    labels = subjects.covariates.constant.get(name)
    if labels is None or np.any(labels % 1 != 0) or np.abs(labels).max() >= 2**31:
        raise ValueError(
            f"The model has effects for {name!r}, so the design needs that among its covariates, "
            "as a whole number for each subject. Every cohort's centres are new ones."
        )


def allowed_values(bound: Bound) -> Allowed:
    """The values that each factor among the covariates may take."""
    assert bound.schema is not None
    levels = bound.schema.coding.levels
    found: dict[str, set[float]] = {
        k: set(range(len(x))) for k in bound.schema.covariates if (x := levels.get(k))
    }
    for name, known in (each for terms in bound.learnt.terms.values() for each in terms.levels):
        if name not in bound.schema.lasts:
            found[name] = found.get(name, set(known)) & set(known)
    return tuple((name, tuple(sorted(map(float, known)))) for name, known in found.items())


def require_levels(bound: Bound, levels: Mapping[str, Sequence[Hashable]]) -> None:
    """Simulated factors are indices, so a model must know every level, in the same order."""
    for name, known in bound.schema.coding.levels.items() if bound.schema else ():
        if known is not None and name in levels and len(known) != len(levels[name]):
            raise ValueError(
                f"A pilot draw of the design has only the levels {list(known)} of {name!r}. Use "
                "more subjects, or drop the other levels."
            )
