"""The public densities against SciPy, closed forms and the built-in models."""

import cohorts
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmjax as jm
from jmjax import densities

pytestmark = pytest.mark.usefixtures("x64")
B, D = np.array([0.4, -0.1]), np.array([[0.6, 0.05], [0.05, 0.08]])
MARKER = {"y:Intercept": 1.1, "y:t": 0.15, "y:sigma": 0.45, "y:var(Intercept)": 0.6}
MARKER |= {"y:cov(Intercept, t)": 0.05, "y:var(t)": 0.08}


def level(t):
    return 1.1 + B[0] + (0.15 + B[1]) * t


def matches(events, data, params, own):
    """The built-in log density is the effects', the marker's and `own(subject)`."""
    problem = jm.prepare(jm.Model(jm.Marker("y ~ t", "~ t"), events), data)
    subjects = jax.tree.map(lambda *x: np.stack(x), *map(problem.subject, range(problem.size)))

    def composed(s):
        design = jnp.stack([jnp.ones_like(s.times), s.times], 1)
        y, seen = jnp.where(s.observed["y"], s.values["y"], jnp.nan), s.observed["y"]
        marker = densities.linear_mixed(y, design, design, np.array([1.1, 0.15]), B, 0.45, seen)
        return densities.normal_effects(B, D) + marker + own(s)

    built = jax.jit(jax.vmap(lambda s: problem.log_density(MARKER | params, B, s)))(subjects)
    np.testing.assert_allclose(jax.jit(jax.vmap(composed))(subjects), built, atol=1e-6)


def test_piecewise_is_the_built_in_model():
    data, rates = cohorts.data(*cohorts.tables(20, entry=True), start="start"), [-2.0, -1.5, -2.5]
    params = {f"event:baseline[{k}]": x for k, x in enumerate(rates)} | {"event:value(y)": 0.7}

    def own(s):
        event, risk = (s.stop[0], s.status[0] >= 0), lambda t: 0.7 * level(t)
        return densities.piecewise(rates, [1.0, 2.5], *event, risk, start=s.start[0])

    matches(jm.Hazard("~ 1", jm.Piecewise([1.0, 2.5])), data, params, own)


def test_multistate_is_the_built_in_model_on_either_clock():
    data = cohorts.data(*cohorts.wandering(20), **cohorts.SPELLS)
    resets, shapes = np.arange(5) % 2 == 0, np.linspace(0.8, 1.6, 5)
    events, params = {}, {}
    for (a, b), reset, shape in zip(cohorts.WANDERING, resets, shapes, strict=True):
        events[a, b] = jm.Hazard(clock="reset" if reset else "forward")
        params |= {
            f"{a}->{b}:{k}": x
            for k, x in {"Intercept": -2, "shape": shape, "value(y)": 0.3}.items()
        }

    def log_hazard(t, stay):
        clock = jnp.where(resets, stay, t)
        return -2 + np.log(shapes) + (shapes - 1) * jnp.log(clock) + 0.3 * level(t)

    def own(s):
        moves, spells = (
            [(0, 1), (0, 2), (1, 0), (1, 1), (1, 2)],
            (s.start, s.stop, s.state, s.status),
        )
        return densities.multistate(log_hazard, moves, *spells, since=s.since, points=40)

    matches(events, data, params, own)


def test_incidence_is_the_built_in_model():
    data = cohorts.data(*cohorts.tables(20, causes=2))
    events = {k: jm.Incidence("~ 1", jm.Exponential(), c=c) for k, c in ((1, 0.0), (2, 1.5))}
    params = {"1:Intercept": -4.0, "2:Intercept": -3.0, "1:value(y)": 0.5, "2:value(y)": -0.2}

    def log_hazard(t):
        return jnp.array([-4.0, -3.0]) + jnp.array([0.5, -0.2]) * level(t)

    def own(s):
        return densities.incidence(
            log_hazard, [0, 1.5], s.stop[0], jnp.maximum(s.status[0] - 1, -1)
        )

    matches(events, data, params, own)


def test_closed_forms_and_their_slopes():
    assert densities.normal_effects(B, D) == pytest.approx(
        stats.multivariate_normal(cov=D).logpdf(B)
    )
    assert densities.integrate(lambda t: 0.5 / jnp.sqrt(t), 4.0) == pytest.approx(2, rel=1e-4)
    assert densities.integrate(jnp.abs, 2.0, -1.0, breaks=[0]) == pytest.approx(2.5)
    at_cut = jax.value_and_grad(densities.piecewise)(np.log([0.1, 0.2]), [5.0], 5.0, True)
    assert at_cut[0] == pytest.approx(np.log(0.1) - 0.5) and at_cut[1].tolist() == pytest.approx(
        [0.5, 0]
    )

    def padded(shape):  # a Weibull with shape 2 to time 2, then a spell of padding at time 0
        def log_hazard(t, stay):
            return jnp.log(shape * stay ** (shape - 1))[None]

        return densities.multistate(
            log_hazard, [(0, 1)], [0, 0], [2, 0], np.array([0, -1]), np.array([1, -1])
        )

    assert jax.grad(padded)(2.0) == pytest.approx(0.5 - 3 * np.log(2))


def test_what_cannot_be_has_no_density():
    assert np.isnan(densities.normal_effects(B, np.array([[1, 2], [2, 1]])))
    assert np.isnan(densities.normal_effects(B, np.diag([-1, 1])))
    assert np.isnan(densities.piecewise([0, 0, 0], [2, 1], 3.0, True))
    assert densities.multistate(lambda *_: jnp.zeros(1), [(0, 1)], 0, 1, 0, 2) == -np.inf
    assert densities.incidence(lambda t: jnp.zeros(2), [0, 0], 5.0, -1) == -np.inf
    with pytest.raises(ValueError, match="one log rate for each"):
        densities.piecewise([0, 0], [1, 2], 3.0, True)
