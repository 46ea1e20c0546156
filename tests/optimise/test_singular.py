"""A maximum at a singular covariance is a result, and a boundary that is no maximum is left."""

from dataclasses import replace

import cohorts
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jmjax as jm
from jmjax.numerics.backend import HOST
from jmjax.optimise.fit_state import Goal
from jmjax.optimise.maximum import find_maximum
from jmjax.optimise.settings import Settings
from jmjax.passes.problem import closed

pytestmark = pytest.mark.usefixtures("x64")

TIMES, SIZE = np.arange(4.0), 60
DESIGN = np.stack([np.ones(4), TIMES], 1)


def balanced(root, seed):
    rng = np.random.default_rng(seed)
    y = (1 + rng.normal(size=(SIZE, 2)) @ np.transpose(root)) @ DESIGN.T + rng.normal(
        size=(SIZE, 4)
    )
    visits = pd.DataFrame(
        {"id": np.repeat(range(SIZE), 4), "t": np.tile(TIMES, SIZE), "y": y.ravel()}
    )
    events = pd.DataFrame({"id": range(SIZE), "stop": 3 + rng.exponential(size=SIZE), "status": 1})
    return y, cohorts.data(visits, events)


def by_scipy(y, root_of, size):
    """The mixed model's maximum over any root, from several starts, and the root there."""

    def loss(x):
        spread = DESIGN @ root_of(x[3:])
        marginal = spread @ spread.T + np.exp(2 * x[2]) * np.eye(4)
        return -stats.multivariate_normal(DESIGN @ x[:2], marginal).logpdf(y).sum()

    starts = np.random.default_rng(0).normal(size=(3, size + 3)) * 0.3 + 0.5
    best = min((optimize.minimize(loss, x) for x in starts), key=lambda found: found.fun)
    return -best.fun, root_of(best.x[3:])


FORMS = {
    "full": ({}, {}, 3, lambda x: np.array([[x[0], 0], [x[1], x[2]]])),
    "diagonal": ({"covariance": "diagonal"}, {}, 2, np.diag),
    "scalar": ({"covariance": "scalar"}, {}, 1, lambda x: x[0] * np.eye(2)),
    "held": (
        {},
        {"hold": {"y:var(t)": 0.02}},
        2,
        lambda x: np.array([[x[0], 0], 0.02**0.5 * np.array([np.sin(x[1]), np.cos(x[1])])]),
    ),
    "tied": (
        {},
        {"tie": ["y:var(*)"]},
        2,
        lambda x: x[0] * np.array([[1, 0], [np.sin(x[1]), np.cos(x[1])]]),
    ),
}


@pytest.mark.filterwarnings("ignore:The fit is singular")
@pytest.mark.parametrize("form", FORMS)
def test_the_maximum_and_its_rank_are_scipys(form):
    options, limits, size, root_of = FORMS[form]
    model, singular = jm.Model(jm.Marker("y ~ t", "~ t", **options), None, **limits), []
    for seed in range(6):
        y, data = balanced([[0.25 * (seed % 3), 0], [0.05 * (seed % 3), 0]], seed)
        fit, (best, root) = jm.fit(model, data), by_scipy(y, root_of, size)
        assert fit.converged and fit.log_likelihood == pytest.approx(best, abs=1e-3)
        rank = np.linalg.matrix_rank(root, tol=1e-3)
        assert fit.singular == (rank < 2)
        assert not fit.singular or f"rank {rank} of 2" in str(fit.summary())
        assert np.isfinite(fit.table["se"][["y:Intercept", "y:t", "y:sigma"]]).all()
        singular.append(fit.singular)
    assert any(singular)


DIAGONAL = jm.Marker("y ~ t", "~ t", covariance="diagonal")
HAZARD = jm.Hazard("~ 1", jm.Exponential())


@pytest.fixture(scope="module")
def vanished():
    data = balanced([[1, 0], [0, 0]], 3)[1]
    with pytest.warns(jm.ConvergenceWarning, match=r"singular.*variance is 0.*y:var\(t\)"):
        return jm.fit(jm.Model(DIAGONAL, HAZARD), data), data


def _design(key):
    return jm.Design(TIMES, np.full(80, 6.0))


def test_a_variance_of_0_leaves_the_fit_of_the_model_without_it(vanished):
    fit, data = vanished
    without = jm.fit(jm.Model(jm.Marker("y ~ t"), HAZARD), data)
    assert fit.converged and fit.singular and not without.singular
    assert fit.params["y:var(t)"] == 0 and fit.table.loc["y:var(t)"][1:].isna().all()
    table = fit.table.drop("y:var(t)")
    np.testing.assert_allclose(table["se"], without.table["se"], rtol=0.005)
    assert np.max(np.abs(table["estimate"] - without.table["estimate"]) / table["se"]) < 0.01


def test_a_singular_fit_is_saved_and_starts_another(vanished, tmp_path):
    fit, data = vanished
    fit.save(tmp_path / "fit.jm")
    loaded = jm.load(tmp_path / "fit.jm")
    assert loaded.singular and str(loaded.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(loaded.table, fit.table)
    with pytest.warns(jm.ConvergenceWarning, match="singular"):
        again = jm.fit(fit.model, data, start=fit.params)
    assert again.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-3)


@pytest.mark.slow
def test_a_singular_fit_predicts_simulates_and_is_kept_in_a_study(vanished):
    fit, data = vanished
    without = jm.fit(jm.Model(jm.Marker("y ~ t"), HAZARD), data)
    ours, plain = (
        jm.predict_states(each, data, times=[4.0], landmark=2.5) for each in (fit, without)
    )
    np.testing.assert_allclose(ours.probability, plain.probability, atol=1e-3)
    np.testing.assert_allclose(ours.upper, plain.upper, atol=0.03)
    np.testing.assert_allclose(fit.effects_sd["y:t"], 0, atol=1e-8)
    with pytest.warns(jm.ConvergenceWarning, match=r"y:var\(t\)"):
        study = jm.study(
            jax.random.key(0),
            jm.Simulator(fit, _design),
            None,
            12,
            derived=lambda p, _: {"twice": 2 * p["y:t"]},
        )
    count = study.replicates["singular"].sum()
    assert (
        not study.failures and 0 < count < 12 and f"{count} have a singular" in str(study.summary())
    )
    assert study.table["undefined"]["y:var(t)"] == count == study.table["undefined"].sum()
    np.testing.assert_allclose(study.se["twice"], 2 * study.se["y:t"])


@pytest.mark.parametrize(
    "start", [{"y:var(t)": 1e-12, "y:cov(Intercept, t)": 0}, {"y:var(t)": 1e3}]
)
def test_a_boundary_that_is_no_maximum_is_left(start):
    y, data = balanced([[1, 0], [0, 0.5]], 0)
    fit = jm.fit(jm.Model(jm.Marker("y ~ t", "~ t"), None), data, start=start)
    assert fit.converged and not fit.singular
    assert fit.log_likelihood == pytest.approx(by_scipy(y, FORMS["full"][3], 3)[0], abs=1e-3)


def test_a_saddle_on_the_boundary_itself_is_left():
    y, data = balanced([[1, 0], [0, 0.5]], 0)
    problem = closed(jm.prepare(jm.Model(jm.Marker("y ~ t", "~ t"), None), data))
    on_it = problem.initial * (np.array(problem.names) != "y:var(t)")
    found = find_maximum(Settings().objective(replace(problem, initial=on_it), HOST), Goal(200))
    assert found.status == 0 and not found.singular
    assert found.log_likelihood == pytest.approx(by_scipy(y, FORMS["full"][3], 3)[0], abs=1e-3)


def test_a_ridge_is_still_no_maximum():
    visits, events = cohorts.tables(60)
    data = cohorts.data(visits.groupby("id").head(1), events)
    with pytest.warns(jm.ConvergenceWarning, match="not identified"):
        fit = jm.fit(jm.Model(jm.Marker("y ~ 1"), None), data)
    assert not fit.converged and not fit.singular


@pytest.mark.parametrize("seed", range(8))
def test_both_kinds_of_coordinates_keep_holds_and_ties(seed):
    rng, (visits, events) = np.random.default_rng(seed), cohorts.tables(30)
    kinds = rng.choice(["full", "diagonal", "scalar"], 2)
    markers = [jm.Marker(f"{y} ~ t", "~ t", covariance=k) for y, k in zip("yw", kinds, strict=True)]
    names = jm.prepare(jm.Model(markers, None), cohorts.data(visits, events)).names
    variances, pairs = ([n for n in names if word in n] for word in (":var", ":cov"))
    hold = {rng.choice(pairs): 0.01} | ({variances[0]: 0.7} if seed % 2 else {})
    model = jm.Model(markers, None, hold=hold, tie=[variances[-2:]] * (seed > 3))
    opened = jm.prepare(model, cohorts.data(visits, events))
    for problem in (opened, closed(opened)):
        coordinates, layout = problem.coordinates, problem.density.layout
        free = problem.initial + 0.05 * rng.normal(size=coordinates.size)
        values, rooted = coordinates.natural(free), coordinates.rooted(free)
        np.testing.assert_allclose(coordinates.free(values), free, atol=1e-9)
        named, places = layout.unpack(values), np.array(layout.root_places)
        assert all(named[name] == x for name, x in hold.items())
        assert seed <= 3 or named[variances[-1]] == named[variances[-2]]
        root, square = np.where(places < 0, 0, rooted[places]), np.array(layout.effects)
        np.testing.assert_allclose(
            root @ root.T, np.where(square < 0, 0, values[square]), atol=1e-12
        )

    def gap(free):
        jacobian = opened.coordinates.linearise(free)[1][opened.coordinates.leaders]
        return np.linalg.slogdet(jacobian)[1] - opened.coordinates.log_jacobian(free)

    assert gap(opened.initial) == pytest.approx(gap(opened.initial + 0.05))


def test_an_effect_with_no_variance_may_still_move_with_a_later_one():
    y, data = balanced([[0, 0], [0, 1.5]], 359)
    with pytest.warns(jm.ConvergenceWarning, match="rank 1 of 2"):
        fit = jm.fit(jm.Model(jm.Marker("y ~ t", "~ t"), None), data)
    assert fit.params["y:var(Intercept)"] > 0
    assert fit.log_likelihood == pytest.approx(by_scipy(y, FORMS["full"][3], 3)[0], abs=1e-3)
