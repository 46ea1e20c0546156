"""Markers that observe a differential equation, against closed forms and SciPy's solver."""

import cohorts
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.special import logsumexp

import jmjax as jm
from jmjax.numerics.ode_steps import affine_step, is_affine_field

KEY, SIZE = jax.random.key(0), 40
RATES = dict(absorbed=jm.Positive(2.0), cleared=jm.Positive(0.5))
TRUTH = {"y:absorbed": 2.0, "y:cleared": 0.5, "y:sigma": 0.2, "y:var(cleared)": 0.1}


def absorption(t, state, own):
    moved = own["absorbed"] * state[0]
    return jnp.array([-moved, moved - own["cleared"] * state[1]])


def in_blood(state, own):
    return state[1]


DOSED = jm.OdeMarker(
    "y", absorption, lambda own: [0, 0], RATES, observe=in_blood, doses={"mg": 0}, random="cleared"
)


def superposed(times, doses, cleared, absorbed=2.0):
    """[..., times], for rates of clearance of any shape."""
    since = np.maximum(np.asarray(times)[:, None] - doses.t.to_numpy(), 0)
    k = np.asarray(cleared)[..., None, None]
    each = absorbed / (absorbed - k) * (np.exp(-k * since) - np.exp(-absorbed * since))
    return each @ doses.mg.to_numpy()


def dosed_tables():
    """Doses of any size at irregular times, some with a measurement and some on rows alone."""
    rng, rows = np.random.default_rng(0), []
    for k in range(SIZE):
        times = np.r_[0, np.sort(rng.uniform(0, 6, 4 + k % 5))]
        given = (rng.random(len(times)) < 0.4) | (times == 0)
        own = pd.DataFrame(dict(id=k, t=times, mg=rng.uniform(2, 6, len(times)) * given))
        level = superposed(times, own, 0.5 * np.exp(0.3 * rng.normal()))
        own["y"] = level + 0.2 * rng.normal(size=len(times))
        rows.append(own.assign(y=own.y.mask(given & (k % 2 == 0)), mg=own.mg.where(given)))
    return pd.concat(rows), pd.DataFrame(dict(id=range(SIZE), stop=6.0, status=0))


def brute_force(fit, visits, level, effect):
    """For each subject, the nodes of their one rate and the log of the integrand at each."""
    p, z = fit.params, np.linspace(-6, 6, 401)
    rates = p[f"y:{effect}"] * np.exp(np.sqrt(p[f"y:var({effect})"]) * z)
    for _, own in visits.groupby("id"):
        seen = own.dropna(subset="y")
        given = stats.norm.logpdf(seen.y, level(seen.t, own, rates), p["y:sigma"]).sum(1)
        yield rates, given + stats.norm.logpdf(z) + np.log(z[1] - z[0])


@pytest.mark.long
def test_repeated_doses_superpose_in_a_fit_and_in_a_forecast(tmp_path):
    visits, events = dosed_tables()
    data = cohorts.data(visits.sample(frac=1, random_state=0), events)
    fit = jm.fit(jm.Model(DOSED, None), data)

    def level(times, own, rates):
        return superposed(times, own.dropna(subset="mg"), rates, fit.params["y:absorbed"])

    integrands = list(brute_force(fit, visits, level, "cleared"))
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(sum(logsumexp(x) for _, x in integrands), abs=0.01)
    for name in ("y:absorbed", "y:cleared", "y:sigma"):
        assert fit.params[name] == pytest.approx(TRUTH[name], abs=3 * fit.table.se[name])

    fit.save(tmp_path / "fit.jm")
    loaded, one = jm.load(tmp_path / "fit.jm", model=fit.model), data.subset([3])
    planned, times = pd.DataFrame(dict(t=[6.0, 7.5], mg=[3.0, 8.0])), [6.5, 7.5, 9]
    found = jm.predict_markers(loaded, one, times, 6, level=None, doses=planned)
    rates, logs = integrands[3]
    curves = level(times, pd.concat([visits.query("id == 3"), planned]), rates)
    np.testing.assert_allclose(found["mean"], np.exp(logs - logsumexp(logs)) @ curves, atol=0.005)
    with pytest.raises(jm.DataError, match="before the landmark"):
        jm.predict_markers(fit, one, times, 6, doses=planned.assign(t=[5.0, 7.0]))
    with pytest.raises(ValueError, match="a population has none"):
        jm.mean_trajectories(fit, times)


def test_a_design_gives_doses():
    times, mg = np.arange(8.0), np.array([[4.0, 0, 0, 2, 0, 0, 1, 0], [1, 1, 1, 1, 0, 0, 0, 0]])
    still = TRUTH | {"y:sigma": 1e-6, "y:var(cleared)": 1e-12}
    design = jm.Design(times, np.full(2, 8.0), {"mg": mg})
    data = jm.simulate(KEY, jm.Model(DOSED, None), lambda key: design, still, time="t")
    for given, (_, own) in zip(mg, data.visits.groupby("id"), strict=True):
        doses = pd.DataFrame(dict(t=times, mg=given))
        np.testing.assert_allclose(own.y.dropna(), superposed(times, doses, 0.5), atol=1e-3)
        np.testing.assert_allclose(own.mg[own.mg > 0], given[given > 0])


def test_a_covariate_that_changes_is_an_infusion():
    marker = jm.OdeMarker(
        "y",
        lambda t, state, own: own["drip"] - own["cleared"] * state,
        lambda own: 0.0,
        dict(cleared=0.5),
        random=[],
        individual=lambda params, effects, covariates: params | covariates,
        columns="drip",
    )
    times, truth = np.arange(6.0), {"y:cleared": 0.5, "y:sigma": 1e-6}
    design = jm.Design(times, np.full(1, 6.0), {"drip": jm.Step([2.5], [3.0, 0.0])})
    data = jm.simulate(KEY, jm.Model(marker, None), lambda key: design, truth, time="t")
    risen = 6 * (1 - np.exp(-0.5 * np.minimum(times, 2.5)))
    wanted = risen * np.exp(-0.5 * np.maximum(times - 2.5, 0))
    np.testing.assert_allclose(data.visits.y.dropna(), wanted, atol=1e-4)


def logistic(t, state, own):
    return own["rate"] * state * (1 - state / 4)


def logistic_curve(t, own):
    return 4 / (1 + (4 / own["level"] - 1) * jnp.exp(-own["rate"] * t))


@pytest.mark.long
def test_links_to_a_bent_equation_give_the_events_of_its_closed_form():
    start = dict(level=jm.Positive(1.5), rate=0.2)
    options = dict(random="level", formulas={"rate": "~ x"})
    solved = jm.OdeMarker("y", logistic, lambda own: own["level"], start, **options)
    closed = jm.NonlinearMarker("y", logistic_curve, start, **options)
    hazard = jm.Hazard("~ 1", jm.Exponential(), ["value", "slope", "area"])
    truth = {"y:level": 1, "y:rate": 0.8, "y:rate:x": 0.3, "y:sigma": 0.3, "y:var(level)": 0.2}
    truth |= {"event:Intercept": -4, "event:value(y)": 0.5, "event:slope(y)": 1}
    truth |= {"event:area(y)": 0.1}
    design = jm.Design(np.arange(5.0), 6.0, {"x": np.linspace(-1, 1, SIZE)})
    first, second = (
        jm.simulate(KEY, jm.Model(each, hazard), lambda key: design, truth, time="t")
        for each in (solved, closed)
    )
    assert first.events.stop.nunique() > SIZE / 2
    np.testing.assert_allclose(first.events.stop, second.events.stop, atol=1e-4)
    np.testing.assert_allclose(first.visits.y, second.visits.y, atol=1e-4)


@pytest.mark.long
def test_two_markers_observe_one_stiff_system():
    def field(t, state, own):
        """The second entry follows the square of the first, a thousand times as fast."""
        return [-own["rate"] * state[0] * (1 + 0.5 * t), 1000 * (state[0] ** 2 - state[1])]

    def solved(times, rate):
        rule = dict(method="Radau", rtol=1e-8, atol=1e-10, t_eval=times, args=({"rate": rate},))
        return solve_ivp(field, (0, 3), [2, 0], **rule).y

    rng, times = np.random.default_rng(0), np.array([0.2, 1, 2, 3])
    exact = solved(times, 0.4)
    noisy = {
        k: (x + 0.05 * rng.normal(size=(20, 4))).ravel() for k, x in zip("yw", exact, strict=True)
    }
    visits = pd.DataFrame(dict(id=np.repeat(range(20), 4), t=np.tile(times, 20), **noisy))
    data = cohorts.data(visits, pd.DataFrame(dict(id=range(20), stop=3.0, status=0)))
    first = jm.OdeMarker("y", field, lambda own: [2, 0], dict(rate=jm.Positive(1.0)), random=[])
    fit = jm.fit(jm.Model([first, jm.OdeMarker("w", individual="y", observe=in_blood)], None), data)
    total = sum(
        stats.norm.logpdf(visits[k], np.tile(x, 20), fit.params[f"{k}:sigma"]).sum()
        for k, x in zip("yw", solved(times, fit.params["y:rate"]), strict=True)
    )
    assert fit.converged and fit.log_likelihood == pytest.approx(total, abs=0.01)
    assert fit.params["y:rate"] == pytest.approx(0.4, abs=3 * fit.table.se["y:rate"])


@pytest.mark.parametrize(
    "field, affine",
    [
        (lambda t, x: [2 - 3 * x[0]], True),
        (lambda t, x: [-x[0] * x[0]], False),
        (lambda t, x: [t - x[0]], False),
        (lambda t, x: [jnp.where(t < 1, 1.0, 0.0) - x[0]], False),
        (lambda t, x: [jnp.floor(x[0]) - x[0]], False),
        (lambda t, x: [jnp.maximum(x[0], 0.0)], False),
    ],
)
def test_only_an_affine_field_is_solved_in_one_step(field, affine):
    assert is_affine_field(field, jnp.array(0.5), [jnp.array(1.0)]) == affine


def test_the_check_of_an_affine_step_sees_the_error_of_many_oscillations(x64):
    def error(check, level):
        inputs = jnp.zeros(()), list(jnp.array([1.0, 0])), jnp.array(300.0)
        return affine_step(lambda t, x: [x[1], -x[0]], *inputs, check, level)[1] + np.sin(300)

    assert abs(error(1, 0) - error(0, 0)) > abs(error(0, 0)) > 0.01
    assert abs(error(0, 6)) < 1e-6


def test_mistakes_in_an_equation_are_named():
    data = cohorts.data(*dosed_tables())
    for options, message in (
        (dict(initial=lambda own: [0, 0, 0]), "a slope for each"),
        (dict(doses={"mg": 2}), "names entry 2"),
        (dict(doses={"grams": 0}), "grams"),
    ):
        usual = dict(field=absorption, initial=lambda own: [0, 0], parameters=RATES)
        with pytest.raises(ValueError, match=message):
            jm.fit(jm.Model(jm.OdeMarker("y", **usual | options), None), data)


def waving(**options):
    """Its solution is the level, plus the sine of three times the time."""
    marker = jm.OdeMarker(
        "y",
        lambda t, x, own: 3 * jnp.cos(3 * t),
        lambda own: own["level"],
        {"level": 0.0},
        **options,
    )
    return jm.Model(marker, None)


WAVES = {"y:level": 1.0, "y:sigma": 0.1, "y:var(level)": 0.01}


@pytest.mark.slow
def test_a_simulation_that_the_solver_cannot_follow_is_refused():
    design = jm.Design(np.linspace(0, 90, 7), np.full(3, 90.0))
    with pytest.raises(ValueError, match="changes too quickly"):
        jm.simulate(KEY, waving(), lambda key: design, WAVES, time="t")
    cut, still = waving(kinks=np.arange(10.0, 90, 10)), {"y:sigma": 1e-6, "y:var(level)": 1e-12}
    visits = jm.simulate(KEY, cut, lambda key: design, WAVES | still, time="t").visits
    np.testing.assert_allclose(visits.y, 1 + np.sin(3 * visits.t), atol=1e-3)


@pytest.mark.long
def test_a_forecast_that_the_solver_cannot_follow_is_refused():
    design = jm.Design(np.linspace(0, 1, 4), np.full(SIZE, 1.0))
    data = jm.simulate(KEY, waving(), lambda key: design, WAVES, time="t")
    fit = jm.fit(waving(), data)
    near = jm.predict_markers(fit, data, [6], level=None)["mean"]
    assert near.mean() == pytest.approx(fit.params["y:level"] + np.sin(18), abs=2e-3)
    with pytest.raises(ValueError, match="'y' changes too quickly"):
        jm.predict_markers(fit, data, [90], level=None)
    with pytest.raises(ValueError, match="'y' changes too quickly"):
        jm.mean_trajectories(fit, [90])
