"""A fit saves passes over the cohort, and its answers do not show it."""

from dataclasses import replace

import cohorts
import pytest

import jmjax as jm
from jmjax.numerics.backend import HOST
from jmjax.optimise.ascent import visit
from jmjax.optimise.refine import error_of
from jmjax.optimise.settings import Settings
from jmjax.passes import objective

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("size", [40, 400, 3000])
def test_the_error_that_a_fit_reports_is_the_error_where_it_ends(size):
    problem = jm.prepare(cohorts.model(), cohorts.data(*cohorts.tables(size, seed=3, link=1.2)))
    found = Settings().solve(problem, HOST)
    problem = replace(problem, coordinates=found.coordinates)
    own = Settings(time_level=int(found.time_level)).objective(problem, HOST)
    rough, fine = (own(found.free, found.levels + k, found.modes) for k in (0, 1))
    there = error_of(own, rough, fine, found.inverse)[0]
    assert found.effects_error.log_likelihood == pytest.approx(there.log_likelihood, rel=0.1)


@pytest.mark.slow
def test_one_kernel_serves_one_class_and_several():
    data, sizes = cohorts.data(*cohorts.tables(60)), []
    for model in (cohorts.model(), cohorts.model(classes=jm.Classes(2, "y:t"))):
        own = Settings(repeated=True).objective(problem := jm.prepare(model, data), HOST)
        visit(own, problem.initial, own.first_levels(), own.first_modes())
        sizes.append(objective.sweep_kernel.outermost._cache_size())
    assert sizes[0] == sizes[1]
