"""The simulator against closed forms."""

import designs
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.linalg import expm
from scipy.special import expit

import jmjax as jm

KEY, SIZE = jax.random.key(0), 4000


def uniform(values):
    assert stats.kstest(values, "uniform").pvalue > 1e-3


@pytest.mark.slow
def test_event_times_follow_a_gompertz_law_given_the_effects(x64):
    model = jm.Model(
        jm.Marker("y ~ t", "~ t", covariance="diagonal"), jm.Hazard("~ x", jm.Exponential())
    )
    params = {
        "y:Intercept": 0.0,
        "y:t": 1.0,
        "y:sigma": 0.5,
        "y:var(Intercept)": 1.0,
        "y:var(t)": 0.01,
    }
    params |= {"event:Intercept": -3.0, "event:x": 0.5, "event:value(y)": 0.8}
    x, start = np.arange(SIZE) % 2, np.linspace(0, 1, SIZE)
    design = jm.Design(np.arange(3.0), 40.0, {"x": x}, start=start, survived=0.5)
    simulator = jm.Simulator(model, lambda key: design, time="t", visits="all")
    drawn = jax.tree.map(
        lambda a: np.asarray(a[1]), jax.vmap(simulator, (0, None))(jax.random.split(KEY), params)
    )
    b, t = drawn.effects, drawn.subjects.stop[:, 0]
    rate = 0.8 * (1 + b[:, 1])
    cumulative = (
        np.exp(-3 + 0.5 * x + 0.8 * b[:, 0])
        * (np.exp(rate * t) - np.exp(rate * np.maximum(start, 0.5)))
        / rate
    )
    uniform(np.exp(-cumulative))
    uniform(stats.norm.cdf(b[:, 1] / 0.1))
    uniform(stats.norm.cdf((drawn.subjects.values["y"][:, 2] - b[:, 0] - 2 * (1 + b[:, 1])) / 0.5))


@pytest.mark.long
def test_event_times_are_right_however_rough_the_hazard_or_far_the_censoring(x64):
    model = jm.Model(None, jm.Hazard("~ t + sin(6 * t)", link=None))
    simulator = jm.Simulator(model, lambda key: jm.Design(None, np.full(SIZE, 1e6)), time="t")
    u = np.linspace(0, 1, 200_001)
    for level, shape, trend, season in [(-1, 1, -1, 0), (-3, 1, 0, 2), (0, 0.1, 0, 0)]:
        params = {"Intercept": level, "shape": shape, "t": trend, "sin(6 * t)": season}
        drawn = simulator(KEY, {f"event:{name}": x for name, x in params.items()}).subjects
        clock = u * min(200, 1e6**shape)  # t^shape
        t = clock ** (1 / shape)
        hazard = np.exp(level + trend * t + season * np.sin(6 * t))
        law = -np.expm1(-integrate.cumulative_trapezoid(hazard, clock, initial=0))
        times = np.asarray(drawn.stop[drawn.status >= 0])
        assert stats.binomtest(len(times), SIZE, law[-1]).pvalue > 1e-3
        exposure = np.interp(times**shape, clock, -np.log1p(-law))
        uniform(-np.expm1(-exposure) / law[-1])
        # The same key gives the same exponential draws, whatever the hazard.
        plain = simulator(KEY, dict.fromkeys(simulator.names, 0) | {"event:shape": 1}).subjects
        np.testing.assert_allclose(exposure, plain.stop[drawn.status >= 0], atol=5e-4)


@pytest.mark.long
def test_single_precision_inverts_dying_and_soaring_hazards_or_refuses():
    stop = np.geomspace(0.1, 1e6, 3 * SIZE)
    model = jm.Model(None, jm.Hazard("~ t", link=None))
    simulator = jm.Simulator(model, lambda key: jm.Design(None, stop), time="t", dtype="float32")

    def draw(level, shape, trend):
        return simulator(KEY, {"event:Intercept": level, "event:shape": shape, "event:t": trend})

    goal = 1e4 * np.asarray(draw(np.log(1e4), 1, 0).subjects.stop[:, 0], float)
    for level, shape, trend in [(1, 1, -3), (0, 1, -0.2), (-30, 1, 10), (-3, 30, 0), (0, 0.25, 0)]:
        drawn = draw(level, shape, trend)
        t, event = np.asarray(drawn.subjects.stop[:, 0], float), drawn.subjects.status[:, 0] >= 0
        gap = np.exp(level) * (np.expm1(trend * t) / trend if trend else t**shape) - goal
        assert not drawn.failed.any() and np.where(event, np.abs(gap), gap).max() < 5e-4
    with pytest.raises(ValueError, match="too rough"):  # much of this law underflows
        simulator.data(draw(0, 0.03, 0))


def test_the_tables_keep_a_carried_covariate_between_measurements(x64):
    z = np.random.default_rng(0).integers(0, 2, (200, 6)).astype(float)
    z[:, 3], times = np.nan, np.where(np.arange(200)[:, None] % 7 == range(6), np.nan, range(6))
    design = jm.Design(times, 6.0, {"z": z}, observed={"y": np.arange(6) == 2})
    model = jm.Model(
        jm.Marker("y ~ z", None), jm.Hazard("~ z", jm.Exponential(), None), carry_forward=["z"]
    )
    simulator = jm.Simulator(model, lambda key: design, time="t")
    drawn = simulator(KEY, dict.fromkeys(simulator.names, 1.0) | {"event:Intercept": -2.0})
    data = simulator.data(drawn)
    path = pd.DataFrame(z + 0 * times).ffill(axis=1).bfill(axis=1).to_numpy()
    exposure = np.clip(data.events.stop.to_numpy()[:, None] - np.arange(6), 0, 1)
    model = jm.Model(None, model.events, carry_forward=["z"])
    rates = np.exp(np.cumsum(jm.fit(model, data).table.estimate))
    last = path[np.arange(200), np.ceil(data.events.stop).astype(int) - 1]
    for value, rate in enumerate(rates):
        events = data.events.status[last == value].sum()
        assert rate == pytest.approx(events / exposure[path == value].sum(), rel=1e-3)


def test_a_binary_response_keeps_its_labels_and_a_report_reads_the_last_response(x64):
    markers = [jm.Marker("log(y) ~ t", None), jm.Marker("ill ~ 1", None, family="bernoulli")]
    wrong = jm.Misclassification("true", "~ 0 + last( log(y) )")
    causes = dict.fromkeys("ab", jm.Hazard("~ 1", jm.Exponential(), None))
    design = jm.Design([2.0, 0, 1], np.full(SIZE, 9.0), verified=True)
    model = jm.Model(markers, causes, misclassification=wrong)
    simulator = jm.Simulator(model, lambda key: design, time="t", levels={"ill": ["No", "Yes"]})
    params = {name: -1.0 if "Intercept" in name else 1.0 for name in simulator.names}
    data = simulator.data(simulator(KEY, params))
    assert stats.binomtest(sum(data.visits.ill == "Yes"), len(data.visits), expit(-1)).pvalue > 1e-3
    last = data.visits.groupby("id")["log(y)"].last().to_numpy()
    made = data.events.true.notna().to_numpy()
    residual = ((data.events.true != data.events.status) - expit(last))[made]
    assert abs(stats.ttest_1samp(residual * last[made], 0).statistic) < 3.3
    assert jm.prepare(model, data).subject(0)["last(log(y))"] == last[0]


@pytest.mark.long
def test_recurrent_events_on_a_reset_clock_and_the_cap():
    model = jm.Model(None, {("on", "on"): jm.Hazard(link=None, clock="reset")})
    params, options = {"on->on:Intercept": 0.0, "on->on:shape": 0.5}, dict(time="t")
    design = jm.Design([0.0], np.full(1000, 30.0))
    events = jm.simulate(
        KEY, model, lambda key: design, params, max_transitions=150, **options
    ).events
    gaps = (events.stop - events.start)[events.status == "on"]
    room = 30 - events.start[events.status == "on"]
    uniform(np.expm1(-np.sqrt(gaps)) / np.expm1(-np.sqrt(room)))
    with pytest.raises(ValueError, match="more than 20 transitions"):
        jm.simulate(KEY, model, lambda key: design, params, **options)


def test_a_cyclic_chain_with_a_covariate_that_switches():
    rates = {("a", "b"): 0.7, ("b", "a"): 0.4, ("b", "c"): 0.3}
    model = jm.Model(None, dict.fromkeys(rates, jm.Hazard("~ on", jm.Exponential(), None)))
    params = {f"{a}->{b}:Intercept": np.log(r) for (a, b), r in rates.items()}
    params |= {"a->b:on": np.log(3), "b->a:on": 0, "b->c:on": 0}
    design = jm.Design([0.0], np.full(SIZE, 3.0), {"on": jm.Step([2.0], [0, 1])}, state=0)
    events = jm.simulate(KEY, model, lambda key: design, params, time="t").events
    assert np.all(events.on == (events.stop > 2)) and not np.any(
        (events.start < 2) & (events.stop > 2)
    )
    last = events.groupby("id").last()
    final = last.status.where(last.status != "censored", last.state).value_counts()[list("abc")]
    before, after = (np.array([[-r, r, 0], [0.4, -0.7, 0.3], [0, 0, 0]]) for r in (0.7, 2.1))
    assert stats.chisquare(final, SIZE * (expm(2 * before) @ expm(after))[0]).pvalue > 1e-3


def test_truncation_selects_the_effects(x64):
    model = jm.Model(jm.Marker("y ~ 1"), jm.Hazard("~ 1", jm.Exponential()), entry="truncated")
    params = {
        "y:Intercept": 0,
        "y:sigma": 1,
        "y:var(Intercept)": 1,
        "event:Intercept": 0,
        "event:value(y)": 1,
    }
    simulator = jm.Simulator(
        model, lambda key: jm.Design([2.0], np.full(SIZE, 9.0), start=2.0), time="t"
    )
    b = np.linspace(-7, 7, 4001)
    law = np.cumsum(np.exp(-(b**2) / 2 - 2 * np.exp(b)))
    uniform(np.interp(simulator(KEY, params).effects[:, 0], b, law / law[-1]))


@pytest.mark.slow
def test_every_family_and_correlated_errors():
    families = ["gaussian", "gaussian", "student-t", "bernoulli", "poisson", "negative-binomial"]
    markers = [jm.Marker(f"y{k} ~ 1", None, family=family) for k, family in enumerate(families)]
    params = {f"y{k}:Intercept": 0.5 for k in range(6)} | {f"y{k}:sigma": 2.0 for k in range(3)}
    params |= {"y2:df": 4.0, "y5:size": 2.0, "errors:cor(y0, y1)": -0.6}
    model, design = jm.Model(markers, None, correlated_errors=True), jm.Design([0.0], np.ones(SIZE))
    y = jm.simulate(KEY, model, lambda key: design, params, time="t").visits
    uniform(stats.norm.cdf((y.y0 - 0.5 + 0.6 * (y.y1 - 0.5)) / 1.6))
    uniform(stats.t.cdf(y.y2, 4, 0.5, 2))
    mean, jitter = np.exp(0.5), np.random.default_rng(0).uniform(size=SIZE)
    laws = [
        stats.bernoulli(mean / (1 + mean)),
        stats.poisson(mean),
        stats.nbinom(2, 2 / (2 + mean)),
    ]
    for law, values in zip(laws, (y.y3, y.y4, y.y5), strict=True):
        uniform(law.cdf(values) - jitter * law.pmf(values))


def test_incidences_stop_at_their_plateau_and_causes_are_misreported(x64):
    causes = {
        "a": jm.Incidence("~ 1", jm.Exponential(), None),
        "b": jm.Incidence("~ 1", jm.Exponential(), None, c=1),
    }
    model = jm.Model(
        None, causes, misclassification=jm.Misclassification("true", impossible=[("b", "a")])
    )
    params = {
        "a:Intercept": 0.0,
        "b:Intercept": 0.0,
        "misclassification:P(reported a | true a)": 0.7,
    }
    design = jm.Design([0.0], np.full(SIZE, 5.0), verified=np.arange(SIZE) % 2)
    simulator = jm.Simulator(model, lambda key: design, time="t")
    drawn = simulator(KEY, params)
    events, first = simulator.data(drawn).events, np.asarray(drawn.cause) == 1
    plateau = 0.8064659942  # where 1 - exp(-t) + t / (1 + t) = 1
    assert events.stop.max() < plateau and not np.any((events.status == "a") & ~first)
    uniform(np.expm1(-events.stop[first]) / np.expm1(-plateau))
    assert stats.binomtest(first.sum(), SIZE, -np.expm1(-plateau)).pvalue > 1e-3
    assert stats.binomtest(np.sum(events.status == "a"), first.sum(), 0.7).pvalue > 1e-3
    assert (
        events.true[1::2].tolist() == np.where(first, "a", "b")[1::2].tolist()
        and events.true[::2].isna().all()
    )


@pytest.mark.slow
def test_laplantes_design_gives_the_papers_counts():
    scenario = designs.laplante()
    data = jm.simulate(KEY, scenario.model, scenario.design, scenario.truth, **scenario.options)
    counts = jm.transition_table(data).to_numpy()[[0, 0, 1], [1, 2, 2]]
    assert np.all(np.abs(counts - [613, 375, 592]) < 3 * np.sqrt(2 * 1000 * 0.24))


@pytest.mark.long
def test_a_fit_simulates_data_that_it_recovers(pbc_fit):
    def design(key):
        covariates = {
            "drug": jnp.arange(1500) % 2,
            "age": 50 + 10 * jax.random.normal(key, (1500,)),
        }
        return jm.Design(jnp.arange(10.0), 10.0, covariates)

    again = jm.fit(pbc_fit.model, jm.simulate(KEY, pbc_fit, design))
    assert np.all(np.abs(again.table.estimate - pbc_fit.table.estimate) < 3.5 * again.table.se)
