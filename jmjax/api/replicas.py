"""Cohorts like a fit's own: the same subjects, visits and censoring, with new outcomes."""

from typing import cast

import jax
import numpy as np

from jmjax.api.design_needs import allowed_values
from jmjax.binding import padding
from jmjax.binding.bind import Bound, groups
from jmjax.binding.records import Records
from jmjax.binding.windows import without_windows
from jmjax.model.joint import Joint
from jmjax.model.subject import CENTRE, Subject, dose_name
from jmjax.numerics.arrays import Array, Key, ParameterVector
from jmjax.numerics.backend import Compiled, take
from jmjax.simulation.design import complete_design
from jmjax.simulation.generator import Generator, Simulated
from jmjax.simulation.like_cohort import LikeCohort
from jmjax.simulation.transition_times import transition_cap
from jmjax.tables.spells import routes_of


def design_of(bound: Bound, rows: Array | slice = slice(None)) -> tuple[LikeCohort, int | None]:
    """Of these subjects. And on a graph with a cycle, a generous cap on the transitions."""
    records = cast(Records, bound.records)
    (group,) = groups(bound.problem.density, records, padding.counts(records).max(1))
    graph, subjects = records.schema.graph, take(group.subjects, rows)
    kept, constant = (
        [*records.schema.covariates, *map(dose_name, records.schema.doses)],
        subjects.covariates.constant,
    )
    if (centre := records.schema.scope.centre) is not None:
        constant.setdefault(centre, constant[CENTRE])
        kept = [*kept, centre, CENTRE]
    design = LikeCohort.of(subjects, routes_of(records.data, graph), kept)
    return design, None if graph.depth is not None else 20 + 3 * subjects.stop.shape[1]


def _draw(
    carried: frozenset[str],
    key: Key,
    params: ParameterVector,
    generator: Generator,
    like: LikeCohort,
) -> Simulated:
    first, second = jax.random.split(key)
    markers, graph = list(like.subjects.observed), like.routes.graph
    return generator(second, params, complete_design(like(first), markers, carried, graph))


_kernel = Compiled(_draw, static_argnums=0)


class Replicas:
    """Unlike a `Simulator`, it has nothing more to compile for another fit of the same shape."""

    def __init__(self, bound: Bound, rows: Array) -> None:
        (design, cap), schema = design_of(bound, rows), cast(Records, bound.records).schema
        self.observed: Subject = design.subjects
        self.routes, self._carried = design.routes, schema.carried
        generator = Generator(
            cast(Joint, without_windows(bound.problem.density)),
            tuple(schema.lasts.items()),
            allowed_values(bound),
            transition_cap(schema.graph.depth, cap),
            design.visits,
            None if self.observed.after is None else self.routes,
            centre=schema.scope.centre and CENTRE,
        )
        self._fixed = jax.device_put((generator, design))

    def __call__(self, key: Key, params: ParameterVector) -> Simulated:
        return jax.tree.map(np.asarray, _kernel.outermost(self._carried, key, params, *self._fixed))
