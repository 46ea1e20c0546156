"""The information that a pass writes out is the slope of its score, on any executor."""

import cohorts
import numpy as np
import pytest
from model_kinds import FRAIL, recurrent

import jmjax as jm
from jmjax.integrate import moves
from jmjax.numerics.backend import HOST
from jmjax.optimise.ascent import visit
from jmjax.optimise.settings import Settings
from jmjax.passes.problem import closed

pytestmark = pytest.mark.usefixtures("x64")

SLOPED, SECOND = jm.Marker("y ~ t + x", "~ t"), jm.Marker("w ~ t", "~ t")


def weighted():
    visits, events = cohorts.tables(75, entry=True)
    data = cohorts.data(visits, events.assign(n=1 + events.id % 3), start="start", weights="n")
    options = dict(penalty=jm.Ridge("event:x", 40), hold={"y:var(t)": 0.1, "event:Intercept": -2})
    return cohorts.model(entry="truncated", **options), data


def causes():
    first = jm.Hazard("~ x", link=["value", "slope"])
    hazards = {1: first, 2: jm.Hazard("~ group", jm.Proportional(1), "effects")}
    return jm.Model(SLOPED, hazards), cohorts.data(*cohorts.tables(90, causes=2))


def unseen():
    """The hazard reads fewer sums of the effects than there are effects."""
    model = jm.Model([SLOPED, SECOND], jm.Hazard("~ x", jm.Piecewise([2])), tie=["*:sigma"])
    return model, cohorts.data(*cohorts.tables(70))


def many():
    """Enough effects that their moves are kept as outer products."""
    markers = [jm.Marker("y ~ t + x", "~ t + I(t**2)"), SECOND]
    return jm.Model(markers, jm.Hazard("~ x")), cohorts.data(*cohorts.tables(70))


def far_apart_in_scale():
    """A few sums of six effects, some of which are in units a thousand times the others'."""
    markers = [jm.Marker("y ~ t + x", "~ I(1000 * t) + I(t**2)"), SECOND, jm.Marker("count ~ t")]
    hazards = {1: jm.Hazard("~ x", link=[jm.Slope("y"), jm.Value("w")]), 2: jm.Hazard(link=None)}
    return jm.Model(markers, hazards), cohorts.data(*cohorts.tables(70, causes=2))


def unlinked():
    return jm.Model([SLOPED, SECOND], jm.Hazard(link=None)), cohorts.data(*cohorts.tables(50))


def frail():
    return FRAIL, recurrent()


def markers_alone():
    return jm.Model([SLOPED, SECOND], None), cohorts.data(*cohorts.tables(50))


def gap_from_differences(make, **options):
    problem = closed(jm.prepare(*make()))
    own, rng = Settings(**options).objective(problem, HOST), np.random.default_rng(0)
    free = problem.initial + rng.normal(0, 0.1, len(problem.initial))
    levels, modes = own.first_levels() + min(4, own.quadrature.finest), own.first_modes()
    assert own.gives_information
    found = own.in_coordinates(free, own.informed(free, levels, modes, levels[0])[1])
    steps = 1e-5 * np.eye(len(free))
    low, high = ([visit(own, x, levels, modes).gradient for x in free + k * steps] for k in (-1, 1))
    right = (np.array(low) - high) / 2e-5
    scale = np.sqrt(np.abs(np.diag(right)))
    return np.max(np.abs(found - right) / np.outer(scale, scale))


@pytest.mark.parametrize("few", [moves.FEW_EFFECTS, 0], ids=["written out", "outer products"])
@pytest.mark.parametrize(
    "make", [weighted, causes, unseen, far_apart_in_scale, unlinked, frail, markers_alone]
)
def test_in_numpy(monkeypatch, make, few):
    monkeypatch.setattr(moves, "FEW_EFFECTS", few)
    assert gap_from_differences(make) < 1e-3


@pytest.mark.parametrize(
    ("make", "kept"), [(weighted, 2**29), pytest.param(many, 0, marks=pytest.mark.slow)]
)
def test_compiled_in_several_batches_with_rows_to_spare(monkeypatch, make, kept):
    monkeypatch.setattr("jmjax.passes.batches.BATCH", 64)
    monkeypatch.setattr("jmjax.passes.batches.KEPT_BYTES", kept)
    assert gap_from_differences(make, repeated=True) < 1e-3
