"""A model with further terms, by which each hazard's coefficients drift with time."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jmjax.binding.assemble import unfitted
from jmjax.binding.bind import Bound, groups
from jmjax.binding.windows import as_observed
from jmjax.model.classes import Classes
from jmjax.model.events.baselines import Cox
from jmjax.model.events.event_spec import Hazard
from jmjax.model.events.graph import EVENT
from jmjax.model.expression import Tree
from jmjax.model.parameters.layout import in_class, split_class
from jmjax.model.parameters.penalties import Penalties
from jmjax.model.regressors import Regressors
from jmjax.model.spec import Model
from jmjax.numerics.static import shapes_of
from jmjax.optimise.verdict import Maximum
from jmjax.passes.problem import Problem

LEVEL = "<level>"  # stands for the baseline, among a hazard's terms
ALONE = Regressors(("",), (), ((),))  # the design of a link that has no `by`


def drift_name(name: str, number: int) -> str:
    """Of a coefficient's interaction with one of the functions of time."""
    stem, group = split_class(name)
    return f"{stem}<{number}>" if group is None else in_class(f"{stem}<{number}>", group)


def _drifting(terms: Regressors, shapes: Sequence[Tree], level: bool) -> Regressors:
    """The terms, and then each times each shape. With `level`, the shapes alone come too."""
    pairs = [*zip(terms.names, terms.products, strict=True), *[(LEVEL, ())] * level]
    places = list(enumerate(range(len(terms.factors), len(terms.factors) + len(shapes))))
    return replace(
        terms,
        names=(*terms.names, *(drift_name(name, j) for name, _ in pairs for j, _ in places)),
        factors=(*terms.factors, *shapes),
        products=(*terms.products, *((*own, (k, None)) for _, own in pairs for _, k in places)),
    )


def with_drifts(bound: Bound, maximum: Maximum, shapes: Sequence[Tree]) -> Problem:
    """The wider problem, which starts at the maximum with no drift. Its first coordinates are the
    maximum's, so ties and held values stay. It has no penalty."""
    model, records, terms = bound.model, bound.records, dict(bound.learnt.terms)
    assert isinstance(model, Model) and records is not None
    events = {}
    for (key, hazard), owner in zip(model.hazards.items(), model.graph.owners, strict=True):
        if isinstance(hazard, Hazard):
            level, links = not isinstance(hazard.baseline, Cox), []  # which has every drift already
            terms[f"hazard {owner}"] = _drifting(terms[f"hazard {owner}"], shapes, level)
            for link in hazard.links:
                by = ALONE if link.by is None else terms[f"by {link.by}"]
                links.append(link := copy.copy(link))
                vars(link)["by"] = f"{link.by} over time"
                terms[f"by {link.by}"] = _drifting(by, shapes, False)
            hazard = replace(hazard, link=links)
        events[key] = hazard
    old, names = maximum.coordinates, bound.problem.names
    classes = model.classes
    if classes is not None:
        varying = {split_class(name)[0] for name in names if split_class(name)[1]}
        wider = unfitted(_plain(model, events, None), replace(bound.learnt, terms=terms)).names
        varying |= {drift_name(name, j) for name in varying for j in range(len(shapes))}
        classes = replace(classes, vary=[x for x in wider if x in varying or LEVEL in x])
    problem = unfitted(_plain(model, events, classes), replace(bound.learnt, terms=terms))
    layout = problem.density.layout
    places = np.array([layout.position(name) for name in names])
    source, values = np.full(len(layout.names), -2), np.zeros(len(layout.names))
    source[places], values[places] = old.source, old.held
    source[source == -2] = old.size + np.arange(np.sum(source == -2))
    coordinates = replace(problem.coordinates, source=tuple(source.tolist()), held=values)
    if old.unit is not None:
        (unit := np.ones(len(source)))[places] = old.unit
        coordinates = replace(coordinates, unit=unit)
    density = as_observed(problem.density, records)
    made = groups(density, records)
    density = density.as_it_is_now(shapes_of(made[0].subjects, skip=1))
    initial = np.pad(maximum.free, (0, coordinates.size - old.size))
    return Problem(density, made, coordinates, Penalties(), initial)


def _plain(model: Model, events: dict[Hashable, Any], classes: Classes | None) -> Model:
    own = events if isinstance(model.events, Mapping) else events[EVENT]
    return replace(model, events=own, classes=classes, tie=(), hold={}, penalty=None)
