"""The integral over only what the events can see, against the one over all the effects."""

from dataclasses import replace

import cohorts
import jax
import numpy as np
import pytest
from scipy import special, stats

import jmjax as jm
from jmjax.integrate.axes import principal_axes
from jmjax.model.structure import Sums
from jmjax.numerics.backend import HOST
from jmjax.numerics.elementary import log1p, softplus
from jmjax.numerics.linalg import sweep
from jmjax.numerics.rules import graded_grid
from jmjax.optimise.settings import Settings
from jmjax.passes.effect_posteriors import draw_effects

pytestmark = pytest.mark.usefixtures("x64")

V, E = cohorts.tables(40, causes=2)
V = V.assign(u=V.y - V.w + np.cos(np.arange(len(V))), z=np.sin(np.arange(len(V))))
DATA = cohorts.data(V, E.assign(status=np.sign(E.status)))


def lines(*names, random="~ t"):
    return [jm.Marker(f"{name} ~ t", random) for name in names]


THREE, SPLINES = lines("y", "w", "u"), lines("y", "w", "u", random="~ ns(t, 2)")
FLAG = jm.Marker("flag ~ t", "~ t", family="bernoulli")


@pytest.mark.parametrize(
    ("markers", "link", "own", "sums"),
    [
        (THREE, "value", 0, 2),
        (THREE, ["value", "slope", "effects"], 0, 2),
        (THREE, "slope", 0, 1),
        (THREE, ["value", "area"], 0, 3),
        (THREE, [jm.Value(), jm.Value(by="x")], 0, 4),
        (THREE, [jm.Value(lag=1.0), jm.Area(window=1.0)], 0, 4),
        (THREE, [jm.Value("y", transform="exp"), jm.Value("w"), jm.Value("u")], 2, 2),
        (SPLINES, "value", 0, 3),
        (SPLINES, ["value", "slope"], 0, 5),
        (lines("y", "w", "u", random="~ t + I(t^2)"), ["value", "slope"], 0, 3),
        (lines("y", "w", random="~ poly(t, 2)") + lines("u"), "value", 0, 3),
        (lines("y", "w", "u", random="~ t + z"), "slope", 0, 1),
        ([*THREE, FLAG], "value", 2, 2),
    ],
)
def test_the_rank_from_the_formulas_is_never_too_small(markers, link, own, sums):
    model = jm.Model(
        markers, jm.Hazard("~ 1", link=link), carry_forward=["z"] * ("z" in markers[0].random)
    )
    problem = jm.prepare(model, DATA)
    joint, (group,) = problem.density, problem.groups
    assert (len(joint.reduction.own), joint.reduction.sums) == (own, sums)
    # Generic coefficients times the designs, which were made with no thought of the rank.
    prepared = joint.of_events(
        joint.prepare(group.subjects, Settings().objective(problem, HOST).rule)
    )
    rng, hazards = np.random.default_rng(0), joint.events.hazards.proportional
    loadings = np.zeros((40, joint.dimension, prepared.nodes.weight.shape[-1]))
    for (_, marker), design in zip(
        hazards._linear_features, prepared.hazards[0].features, strict=True
    ):
        random = design[:, :, len(marker.places) :]
        loadings[:, marker.slots] += np.tensordot(rng.normal(size=random.shape[1]), random, (0, 1))
    loadings = np.delete(loadings, list(joint.reduction.own), 1)
    assert np.linalg.matrix_rank(loadings, rtol=1e-10).max() <= sums


def test_transitions_add_their_ranks():
    hazards = {1: jm.Hazard("~ 1"), 2: jm.Hazard("~ 1", link="slope")}
    assert jm.prepare(jm.Model(THREE, hazards), cohorts.data(V, E)).density.axes == 3


@pytest.mark.parametrize("rank", [0, 1, 3])
def test_the_axes_are_independent_and_span_what_is_read(rank):
    rng = np.random.default_rng(rank)
    loadings = (
        rng.normal(size=(7, rank))
        * 10.0 ** -np.arange(0, 3 * rank, 3)
        @ rng.normal(size=(rank, 20))
    )
    own, root = rng.normal(size=(7, 2)), rng.normal(size=(7, 7))
    covariance = root @ root.T
    axes = np.array(
        principal_axes(own, Sums(loadings, rng.random(20)), 3, lambda v: covariance @ v)
    )
    used = np.append(np.arange(3) < rank, [True, True])
    np.testing.assert_allclose(axes @ np.linalg.solve(covariance, axes.T), np.diag(used), atol=1e-7)
    read = np.hstack([own, loadings])
    np.testing.assert_allclose(
        (axes @ read).T @ (axes @ read), read.T @ covariance @ read, atol=1e-9
    )
    assert np.abs(axes[:3] @ own).max() < 1e-7
    assert np.all(np.diff(np.linalg.norm(axes[:3] @ loadings, axis=1)) <= 0)


def test_too_few_axes_give_no_answer():
    sums = Sums(np.random.default_rng(0).normal(size=(5, 3)), np.ones(3))
    assert np.isnan(principal_axes(np.zeros((5, 0)), sums, 2)).all()


@pytest.mark.parametrize("dimension", [1, 2, 3, 7, 12])
def test_a_graded_rule_has_a_normals_first_three_moments(dimension):
    nodes, logs = graded_grid((5, 3), dimension)
    x = np.hstack([nodes, np.ones((len(nodes), 1))])
    moments = np.einsum("n,ni,nj,nk->ijk", np.exp(logs), x, x, x)
    np.testing.assert_allclose(moments[-1], np.eye(dimension + 1), atol=1e-12)
    np.testing.assert_allclose(moments[:-1, :-1, :-1], 0, atol=1e-12)


def test_the_sweep_and_the_logarithms_agree_with_numpy():
    root = np.random.default_rng(1).normal(size=(6, 9))
    matrix = root @ root.T
    swept, log_determinant = sweep(matrix, 5)
    np.testing.assert_allclose(-swept[:5, :5], np.linalg.inv(matrix[:5, :5]))
    np.testing.assert_allclose(swept[5, 5], 1 / np.linalg.inv(matrix)[5, 5])
    np.testing.assert_allclose(log_determinant, np.linalg.slogdet(matrix[:5, :5])[1])
    x = np.hstack([0, 10 ** np.linspace(-300, 300, 4001), np.linspace(0, 3, 4001), np.inf, np.nan])
    np.testing.assert_allclose(jax.jit(log1p)(x), np.log1p(x), rtol=1e-15)
    slopes = jax.vmap(jax.grad(log1p.fun))(x[1:-2])
    np.testing.assert_allclose(slopes, 1 / (1 + x[1:-2]), rtol=1e-13)
    x = np.array([-800, -40, -1e-3, 0, 2, 800.0])
    np.testing.assert_allclose(softplus(x), np.logaddexp(0, x), rtol=1e-15)
    second = jax.vmap(jax.grad(jax.grad(softplus)))(x)
    np.testing.assert_allclose(second, special.expit(x) * special.expit(-x), atol=1e-15)


def generic(problem, seed=0):
    """Parameters with every effect correlated and every link at work."""
    rng, links = np.random.default_rng(seed), np.array(problem.density.layout.roles) == "link"
    return problem.initial + np.where(links, 0.4, 0.15 * rng.normal(size=len(links)))


def one_pass(problem, free, level, integrator=None):
    objective = Settings(integrator, time_level=1).objective(problem, HOST)
    return objective(free, objective.first_levels() + level, objective.first_modes())


def covariance(params, effects):
    def entry(a, b):
        (m, e), (n, f) = a.split(":"), b.split(":")
        own = f"{m}:var({e})" if a == b else f"{m}:cov({e}, {f})"
        return params[own if m == n else f"effects:cov({a}, {b})"]

    return np.array([[entry(*sorted((a, b), key=effects.index)) for a in effects] for b in effects])


def by_sampling(params, effects, names, subject, horizon=None):
    """In NumPy, over all the effects: the log-likelihood, and weighted draws from the posterior."""
    own, row = V[V.id == subject], DATA_EVENTS.loc[subject]
    size, prior = len(effects), covariance(params, list(effects))
    x = np.stack([np.ones(len(own)), own.t], 1)
    precision, shift = np.linalg.inv(prior), np.zeros(size)
    beta = np.array([params[name] for name in effects])
    for k, name in enumerate(names):
        if name != "flag":
            at, variance = slice(2 * k, 2 * k + 2), params[f"{name}:sigma"] ** 2
            precision[at, at] += x.T @ x / variance
            shift[at] += x.T @ (own[name] - x @ beta[at]) / variance
    spread = np.linalg.inv(precision)
    proposal = stats.multivariate_normal(spread @ shift, 1.2 * spread)
    z = stats.norm.ppf(stats.qmc.Sobol(size, seed=1).random(2**16))
    b = proposal.mean + z @ np.linalg.cholesky(proposal.cov).T
    logs = stats.multivariate_normal(cov=prior).logpdf(b) - proposal.logpdf(b)
    whole, line = (b + beta).reshape(len(b), -1, 2), 0
    for k, name in enumerate(names):
        m, y = whole[:, k] @ x.T, own[name].to_numpy()
        each = (
            y * m - np.logaddexp(0, m)
            if name == "flag"
            else stats.norm.logpdf(y, m, params[f"{name}:sigma"])
        )
        logs += each.sum(1)
        line = line + params[f"event:value({name})"] * whole[:, k]
    level, slope = params["event:Intercept"] + line[:, 0], line[:, 1]

    def cumulative(t):
        return np.exp(level) * t * special.exprel(slope * t)

    logs += row.status * (level + slope * row.stop) - cumulative(row.stop)
    return special.logsumexp(logs) - np.log(len(b)), b, special.softmax(logs), cumulative


DATA_EVENTS = E.assign(status=np.sign(E.status)).set_index("id")
CONSTANT = jm.Hazard("~ 1", jm.Exponential())


@pytest.mark.parametrize(
    "markers", [THREE, [*lines("y"), FLAG, *lines("w")]], ids=["gaussian", "mixed"]
)
def test_values_match_numpy_and_scores_match_differences(markers):
    problem = jm.prepare(jm.Model(markers, CONSTANT), DATA)
    free = generic(problem)
    params = problem.density.layout.unpack(problem.coordinates.natural(free))
    rows, names = one_pass(problem, free, 3), [marker.name for marker in markers]
    expected = [by_sampling(params, problem.effects, names, k)[0] for k in range(1, 7)]
    np.testing.assert_allclose(rows.values[:6], expected, atol=3e-3)
    for step in 1e-5 * np.random.default_rng(2).normal(size=(4, len(free))):
        above, below = (one_pass(problem, free + h, 3).values for h in (step, -step))
        np.testing.assert_allclose(rows.scores @ step, (above - below) / 2, atol=1e-7)


class Heavy(jm.Family):
    """Laplace errors with a rounded peak, written for a vector of visits."""

    def parameters(self, spread):
        return {"scales": jm.Positive([spread, 1.0])}

    def log_density(self, params, y, predictor):
        z = (y - predictor)[:, None] / params["scales"]
        return -jax.numpy.logaddexp(z, -z).mean(1) - jax.numpy.log(params["scales"]).mean()


KINDS = {
    "two causes": (
        [*lines("y"), jm.Marker("w ~ t")],
        {1: CONSTANT, 2: jm.Hazard("~ x", link="slope")},
        {},
    ),
    "no events": (lines("y", "w"), None, {}),
    "a count with no effect": (
        [*lines("y", "w"), jm.Marker("count ~ t", None, family="poisson")],
        CONSTANT,
        {},
    ),
    "two families": (
        [
            jm.Marker("count ~ t", family="negative-binomial"),
            jm.Marker("y ~ t", family=Heavy()),
            *lines("w"),
        ],
        CONSTANT,
        {},
    ),
    "a family alone": (jm.Marker("y ~ t + offset(x)", "~ t", family="student-t"), None, {}),
    "correlated errors": (lines("y", "w"), CONSTANT, dict(correlated_errors=True)),
    "a curved link": (
        [FLAG, jm.Marker("y ~ t")],
        jm.Hazard("~ 1", link=[jm.Value("flag", transform="expit"), jm.Value("y")]),
        {},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_reduction_matches_the_plain_sum(kind):
    markers, events, options = KINDS[kind]
    data = cohorts.data(V, E) if isinstance(events, dict) else DATA
    problem = jm.prepare(jm.Model(markers, events, **options), data)
    assert problem.density.reduction is not None
    free, plain = generic(problem), replace(problem, density=problem.density.plain())
    ours, reference = one_pass(problem, free, 3), one_pass(plain, free, 0, jm.GaussHermite(13))
    np.testing.assert_allclose(ours.values, reference.values, atol=2e-4)
    np.testing.assert_allclose(ours.scores, reference.scores, atol=3e-3, rtol=1e-3)


@pytest.mark.slow
def test_effects_draws_and_forecasts_have_what_the_events_cannot_see():
    model, names = jm.Model(THREE, CONSTANT), ["y", "w", "u"]
    problem = jm.prepare(model, DATA)
    params = problem.density.layout.unpack(problem.coordinates.natural(generic(problem)))
    with pytest.warns(jm.ConvergenceWarning):
        fit = jm.fit(model, DATA, start=params, max_steps=0)
        alive = DATA_EVENTS.index[DATA_EVENTS.status == 0][:3]
        forecast = jm.predict_states(fit, DATA, times=[8.0]).groupby("id").first()
    objective = Settings().objective(problem, HOST)
    draws = draw_effects(objective, np.tile(fit._vector, (600, 1)), jax.random.key(0))
    for subject in alive:
        _, b, weights, cumulative = by_sampling(fit.params, problem.effects, names, subject)
        mean = weights @ b
        sd = np.sqrt(weights @ (b - mean) ** 2)
        np.testing.assert_allclose((fit.effects.loc[subject] - mean) / sd, 0, atol=0.01)
        np.testing.assert_allclose(fit.effects_sd.loc[subject], sd, rtol=0.01)
        np.testing.assert_allclose(draws[:, subject - 1].std(0), sd, rtol=0.12)
        survival = weights @ np.exp(cumulative(DATA_EVENTS.stop[subject]) - cumulative(8.0))
        assert forecast.probability[subject] == pytest.approx(survival, abs=2e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jmjax.ConvergenceWarning")
def test_a_forecast_sees_effects_that_the_history_has_not():
    """Before the bend, nothing that has happened reads the late slope."""
    bent = "maximum(t - 2, 0)"
    markers = [jm.Marker(f"y ~ {bent}", f"~ {bent}"), jm.Marker("w ~ t")]
    fit = jm.fit(jm.Model(markers, CONSTANT), DATA, start={"event:value(y)": 0.9}, max_steps=0)
    whole = fit._with(
        replace(
            fit._bound,
            problem=replace(fit._bound.problem, density=fit._bound.problem.density.unreduced()),
        )
    )
    ours, reference = (
        jm.predict_states(each, DATA, times=[6.0], landmark=1.5, level=None).probability
        for each in (fit, whole)
    )
    np.testing.assert_allclose(ours, reference, atol=1e-3)


def test_groups_say_which_markers_are_correlated():
    model = jm.Model(THREE, CONSTANT, correlated_effects=[["y", "u"]])
    across = [name for name in jm.prepare(model, DATA).names if name.startswith("effects:")]
    assert len(across) == 4 and all("y:" in name and "u:" in name for name in across)
    assert jm.Model(THREE, CONSTANT, correlated_effects=["y", "u"]).correlated_effects == (
        ("y", "u"),
    )
    for groups, message in [
        ([["y", "v"]], "'v'"),
        ([["y", "w"], ["w", "u"]], "overlap"),
        ("y", "two or more"),
    ]:
        with pytest.raises(ValueError, match=message):
            jm.Model(THREE, CONSTANT, correlated_effects=groups)


def test_a_group_is_the_full_model_with_the_other_covariances_held(tmp_path):
    grouped = jm.Model(THREE, CONSTANT, correlated_effects=[["y", "u"]])
    held = jm.Model(THREE, CONSTANT, hold={"effects:cov(*w:*": 0})
    data = cohorts.data(V, E.assign(status=np.sign(E.status)))
    first, second = jm.fit(grouped, data), jm.fit(held, data)
    assert first.converged and first.log_likelihood == pytest.approx(
        second.log_likelihood, abs=0.01
    )
    first.save(tmp_path / "fit.jm")
    assert jm.load(tmp_path / "fit.jm").model.correlated_effects == (("y", "u"),)
