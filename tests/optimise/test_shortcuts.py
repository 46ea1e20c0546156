"""Each shortcut gives what the long way does, and is taken only where it may be."""

from dataclasses import replace

import cohorts
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmjax as jm
from jmjax.numerics.backend import HOST, one_thread
from jmjax.optimise import maximum, second_opinion, settings
from jmjax.optimise.refine import time_error
from jmjax.optimise.settings import Settings
from jmjax.passes import objective
from jmjax.passes.problem import with_cohort
from jmjax.sampling import mcmc, runs

pytestmark = pytest.mark.usefixtures("x64")

V, E = cohorts.tables(150)
MARKER = jm.Marker("y ~ t")


def one_pass(problem, levels=0, check=False):
    own = Settings().objective(problem, HOST)
    own = own.checker if check else own
    return own(problem.initial + 0.1, own.first_levels() + levels, own.first_modes())


def same_rows(first, second):
    for a, b in zip(first[:2], second[:2], strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-7)


def test_a_constant_hazard_needs_one_node_on_each_interval():
    visits, spells = cohorts.wandering(30)
    spells["x"] += spells.start  # a covariate that changes
    hazard = jm.Hazard("~ x", jm.Piecewise([1, 3]), "effects", clock="reset")
    model = jm.Model(MARKER, dict.fromkeys(cohorts.WANDERING, hazard))
    problem = jm.prepare(model, cohorts.data(visits, spells, **cohorts.SPELLS))
    assert problem.density.events.hazards.points == 1
    events = problem.density.events
    hazards = replace(events.hazards, proportional=replace(events.hazards.proportional, points=7))
    finer = replace(
        problem, density=replace(problem.density, events=replace(events, hazards=hazards))
    )
    same_rows(one_pass(problem), one_pass(finer))


@pytest.mark.parametrize(("batch", "check"), [(32, False), (32, True), (2048, False)])
def test_threads_and_batches_change_nothing(monkeypatch, batch, check):
    problem = jm.prepare(jm.Model(MARKER, jm.Hazard("~ x")), cohorts.data(V, E))
    levels = (np.arange(150) < 64).astype(np.int32)
    with one_thread():
        plain = one_pass(problem, levels, check)
    monkeypatch.setattr("jmjax.passes.batches.BATCH", batch)
    monkeypatch.setattr(objective, "WORTH_SHARING", 0)
    monkeypatch.setattr(objective, "cores", lambda: 2)
    same_rows(one_pass(problem, levels, check), plain)


@pytest.mark.parametrize(("baseline", "taken"), [(jm.Exponential(), True), (jm.Weibull(), False)])
def test_a_posterior_takes_a_coarser_time_rule_only_if_it_is_right(monkeypatch, baseline, taken):
    monkeypatch.setattr(maximum, "COSTLY", 0)
    events = E.assign(stop=E.stop**2)  # a Weibull shape near 1/2, which is steep at 0
    data = cohorts.data(V.assign(t=V.t**2), events)
    problem = jm.prepare(jm.Model(MARKER, jm.Hazard("~ x", baseline)), data)
    mode = Settings().solve(problem, HOST)
    mode = maximum.economise(Settings().objective(problem, HOST), mode, mcmc.POSTERIOR_TOLERANCE)
    assert (mode.time_level == -2) == taken
    coarse, fine = (
        Settings(time_level=k).objective(problem, HOST)(mode.free, mode.levels, mode.modes)
        for k in (-2, 2)
    )
    assert (abs(np.sum(coarse.values - fine.values)) < mcmc.POSTERIOR_TOLERANCE) == taken


def test_a_history_too_long_for_its_room_is_never_cut_short():
    visits, spells = cohorts.wandering(30)
    hazards = dict.fromkeys(cohorts.WANDERING, jm.Hazard("~ x", jm.Exponential(), "effects"))
    problem = jm.prepare(jm.Model(MARKER, hazards), cohorts.data(visits, spells, **cohorts.SPELLS))
    (group,) = problem.groups
    intervals, events = problem.density.capacity(group.subjects)
    for room in [(intervals - 1, events), (intervals, events - 1)]:
        cramped = replace(problem, groups=(replace(group, capacity=room),))
        assert np.isnan(one_pass(cramped).values.sum())


def test_a_cohort_with_unlimited_room_still_has_its_time_rule_checked():
    class Kinked(jm.Baseline):
        def parameters(self, rate):
            return {"level": 0.0}

        def log_hazard(self, params, t):
            return params["level"] + (t > 0.9)

    problem = jm.prepare(jm.Model(MARKER, jm.Hazard("~ x", Kinked())), cohorts.data(V, E))
    roomy = with_cohort(problem, problem.groups[0].subjects, None)
    own = Settings().objective(jax.tree.map(np.asarray, roomy), HOST)
    free, levels = problem.initial, own.first_levels()
    rows = own(free, levels, own.first_modes())
    assert time_error(own, free, levels, rows, np.eye(len(free))).log_likelihood > 0.02


class Squared(jm.Value):
    def __call__(self, params, marker, t):
        return marker.value(t) ** 2


class Doubled(jm.Piecewise):
    def log_hazard(self, params, t):
        return super().log_hazard(params, t) + np.log(2)


def test_a_subclass_does_not_inherit_a_shortcut_that_it_breaks():
    parts = [
        (Doubled(pieces=2), Squared()),
        (jm.Piecewise(pieces=2), jm.Value(transform=jnp.square)),
    ]
    ours, plain = (
        jm.fit(jm.Model(MARKER, jm.Hazard("~ x", *each)), cohorts.data(V, E)) for each in parts
    )
    shift = np.log(2) * plain.table.index.str.contains("baseline")
    np.testing.assert_allclose(
        ours.table.estimate.to_numpy() + shift, plain.table.estimate, atol=1e-3
    )


@pytest.mark.parametrize("rare", [False, True])
def test_a_large_cohort_starts_from_part_of_itself_if_that_part_has_a_maximum(monkeypatch, rare):
    visits, events = cohorts.tables(2000)
    model, data = cohorts.model(), cohorts.data(visits, events)
    if rare:  # a covariate that is 0 for every subject of the pilot
        pilot = jm.prepare(model, data)._thinned(120).groups[0].subjects
        outside = ~np.isin(events["x"], pilot.covariates.constant["x"])
        events = events.assign(rare=1.0 * (outside & (np.arange(2000) % 3 == 0)))
        model, data = cohorts.model("~ x + rare"), cohorts.data(visits, events)
    plain = jm.fit(model, data)
    monkeypatch.setattr(settings, "PILOT", 120)
    piloted = jm.fit(model, data)
    assert piloted.converged
    assert piloted.history.iloc[0].equals(plain.history.iloc[0]) == rare
    assert np.max(np.abs(piloted.table.estimate - plain.table.estimate) / plain.table.se) < 0.01
    np.testing.assert_allclose(piloted.table.se, plain.table.se, rtol=0.005)
    assert piloted.log_likelihood == pytest.approx(plain.log_likelihood, abs=0.01)


class Line(jm.Link):
    """It reads only the effects, but it changes with time."""

    reads_trajectory = False

    @property
    def linear(self):
        return True

    def __call__(self, params, marker, t):
        return marker.coefficients["Intercept"] + marker.coefficients["t"] * t


class Mistaken(Line):
    fixed_in_time = True


class Rising:
    def __call__(self, params, marker, t):
        return [marker.effects["Intercept"] * t]


class Mixed(Rising, jm.Effects):
    pass


def test_a_link_is_constant_only_if_it_says_so():
    for link, marker in ((Line(), jm.Marker("y ~ t", "~ t")), (Mixed(), MARKER)):
        model = jm.Model(marker, jm.Hazard("~ x", jm.Exponential(), link))
        assert jm.prepare(model, cohorts.data(V, E)).density.events.hazards.points > 1


@pytest.mark.parametrize("link", [Line(), Mistaken()])
@pytest.mark.slow
def test_a_fit_never_climbs_the_error_of_its_time_rule(link):
    visits, patients = jm.datasets.pbc()
    data = jm.Data(
        visits.rename(columns={"year": "t"}),
        patients,
        id="id",
        time="t",
        stop="years",
        status="died",
    )
    ours, plain = (
        jm.fit(
            jm.Model(jm.Marker("albumin ~ t", "~ t"), jm.Hazard("~ age", jm.Exponential(), each)),
            data,
        )
        for each in (link, "value")
    )
    cohorts.same_fit(ours, plain, 0.02)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_rough_guide_leaves_the_posterior_exact(monkeypatch):
    """The guide here is far out, as a rule never is: it is shifted by a posterior SD or so."""
    model, data = jm.Model(MARKER, None), cohorts.data(V, E)
    plain, target_at = jm.sample(jax.random.key(0), model, data), runs.target_at

    def misguided(*inputs):
        target = target_at(*inputs)
        tilt = np.pad(np.zeros((len(target.centre),) * 2), (1, 0), constant_values=0.4)
        return replace(target, rough=replace(target, correction=tilt))

    monkeypatch.setattr(runs, "target_at", misguided)
    guided = jm.sample(jax.random.key(1), model, data, draws=1500)
    gaps = (guided.table["mean"] - plain.table["mean"]) / plain.table["sd"]
    assert gaps.abs().max() < 0.12
    np.testing.assert_allclose(guided.table["sd"], plain.table["sd"], rtol=0.08)
    assert guided.dic()["dic"] == pytest.approx(plain.dic()["dic"], abs=0.8)


@pytest.mark.slow
@pytest.mark.parametrize("coarse", [0, 1])
def test_standard_errors_from_coarse_rules_are_checked_by_finer_ones(monkeypatch, pbc, coarse):
    """The coarsest rule is too coarse for this marker, so its check must turn it down."""
    model = jm.Model(jm.Marker("ascites ~ year", "~ year", family="bernoulli"), jm.Hazard("~ age"))
    usual = jm.fit(model, pbc)
    for name, value in dict(MANY_COORDINATES=0, AFFORDABLE={True: 0}, COARSE=coarse).items():
        monkeypatch.setattr(second_opinion, name, value)
    fit = jm.fit(model, pbc)
    assert fit.converged and not fit.table["se"].equals(usual.table["se"])
    np.testing.assert_allclose(fit.table["se"], usual.table["se"], rtol=0.015)
    if not coarse:
        monkeypatch.setattr(second_opinion, "MOST_RISES", 0)
        with pytest.warns(jm.ConvergenceWarning, match="still move the standard errors"):
            assert not jm.fit(model, pbc).converged


def test_differences_made_side_by_side_are_those_made_in_turn(pbc, monkeypatch):
    model = jm.Model(jm.Marker("ascites ~ year", family="bernoulli"), jm.Hazard("~ age"))
    fits = []
    for at_once in (True, False):
        monkeypatch.setattr(objective.Objective, "has_idle_cores", at_once)
        fits.append(jm.fit(model, pbc))
    np.testing.assert_allclose(*(each.covariance for each in fits), rtol=1e-6)
