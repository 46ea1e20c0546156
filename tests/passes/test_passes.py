"""A fit saves passes over the cohort, and its answers do not show it."""

from dataclasses import replace

import cohorts
import numpy as np
import pytest

import jmjax as jm
from jmjax.numerics.backend import HOST
from jmjax.optimise import rounds
from jmjax.optimise.ascent import visit
from jmjax.optimise.refine import error_of
from jmjax.optimise.settings import Settings
from jmjax.passes import gradients, objective

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(
    ("count", "batch", "kept", "longest"),
    [(5, 2048, 2**29, 2e7), (37, 2048, 2**29, 1), (20, 64, 0, 2e7)],
)
def test_gradients_taken_together_are_those_taken_one_by_one(
    monkeypatch, count, batch, kept, longest
):
    """With two rows for each subject, weights, a penalty, and levels that differ."""
    monkeypatch.setattr(objective, "BATCH", batch)
    monkeypatch.setattr(objective, "KEPT_BYTES", kept)
    monkeypatch.setattr(gradients, "LONGEST_CALL", longest)
    rng, (visits, events) = np.random.default_rng(count), cohorts.tables(75, entry=True)
    events = events.assign(copies=rng.integers(1, 4, len(events)))
    data = cohorts.data(visits, events, start="start", weights="copies")
    problem = jm.prepare(cohorts.model(penalty=jm.Ridge("event:x", 40), entry="truncated"), data)
    own = Settings(repeated=True).objective(problem, HOST)
    assert own.takes_several and np.any(own.rows.weight < 0)
    levels, modes = rng.integers(3, size=len(own.rows.weight), dtype=np.int32), own.first_modes()
    points = problem.initial + rng.normal(0, 0.05, (count, len(problem.initial)))
    np.testing.assert_allclose(
        gradients.gradients(own, points, levels, modes),
        [visit(own, free, levels, modes).gradient for free in points],
        rtol=1e-9,
        atol=1e-9,
    )


@pytest.mark.parametrize("size", [40, 400, 3000])
def test_the_error_that_a_fit_reports_is_the_error_where_it_ends(size):
    problem = jm.prepare(cohorts.model(), cohorts.data(*cohorts.tables(size, seed=3, link=1.2)))
    found = Settings().solve(problem, HOST)
    problem = replace(problem, coordinates=found.coordinates)
    own = Settings(time_level=int(found.time_level)).objective(problem, HOST)
    rough, fine = (own(found.free, found.levels + k, found.modes) for k in (0, 1))
    there = error_of(own, rough, fine, found.inverse)[0]
    assert found.effects_error.log_likelihood == pytest.approx(there.log_likelihood, rel=0.1)


def test_a_large_cohort_measures_its_error_once_less_and_gets_the_same_fit(monkeypatch):
    data, refine, calls = cohorts.data(*cohorts.tables(3000, seed=3, link=1.2)), rounds.refine, []
    monkeypatch.setattr(rounds, "refine", lambda *given: calls.append(1) or refine(*given))
    saving, fewer = jm.fit(cohorts.model(), data), len(calls)
    monkeypatch.setattr(rounds, "SAME_ERROR", 0)
    cohorts.same_fit(saving, jm.fit(cohorts.model(), data), 1e-3)
    assert len(calls) - fewer > fewer


def test_one_kernel_serves_one_class_and_several():
    data, sizes = cohorts.data(*cohorts.tables(60)), []
    for model in (cohorts.model(), cohorts.model(classes=jm.Classes(2, "y:t"))):
        own = Settings(repeated=True).objective(problem := jm.prepare(model, data), HOST)
        visit(own, problem.initial, own.first_levels(), own.first_modes())
        sizes.append(objective.sweep_kernel.outermost._cache_size())
    assert sizes[0] == sizes[1]
