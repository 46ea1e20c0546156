"""First calls compile little or nothing, and what they do instead gives the same numbers."""

from functools import partial

import cohorts
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from compiling import compilations

import jmjax as jm
from jmjax.forecast import direct
from jmjax.integrate import product_rules
from jmjax.integrate.integrators import quadrature_for
from jmjax.numerics.backend import HOST, one_thread
from jmjax.numerics.precision import on_host
from jmjax.optimise.settings import Settings
from jmjax.passes import objective, uncompiled
from jmjax.passes.kernel import Unprepared
from jmjax.studies import jobs, program

V, E = cohorts.tables(90, causes=2)
LINE, BOTH = jm.Marker("y ~ t", "~ t"), ["value", jm.Slope("y")]
WANDERING = cohorts.data(*cohorts.wandering(40), **cohorts.SPELLS)
ONE_CAUSE = cohorts.data(V, E.assign(status=E.status > 0))
CASES = {
    "one event": (jm.Model(LINE, jm.Hazard("~ x + offset(x)", link=jm.Value(by="x"))), ONE_CAUSE),
    "two markers and causes": (
        jm.Model(
            [LINE, jm.Marker("w ~ t + x", "~ 1")],
            {1: jm.Hazard("~ x", jm.Piecewise([2.0]), BOTH), 2: jm.Hazard(strata="group")},
        ),
        cohorts.data(V, E),
    ),
    "a cycle": (
        jm.Model(LINE, dict.fromkeys(cohorts.WANDERING, jm.Hazard("~ x", jm.Exponential()))),
        WANDERING,
    ),
    "no event": (jm.Model(LINE, None), ONE_CAUSE),
}


def test_a_first_analysis_compiles_nothing(pbc):
    jax.clear_caches()
    marker = jm.Marker("log(bili) ~ year * drug", random="~ year")
    with compilations() as compiled:
        fit = jm.fit(jm.Model(marker, jm.Hazard("~ drug + age")), pbc)
        jm.fit(jm.Model(marker, jm.Hazard("~ drug + age + sex")), pbc)
        jm.fit(jm.Model(jm.Marker("log(bili) ~ year + sex", "~ year"), jm.Hazard("~ drug")), pbc)
        jm.predict_states(fit, pbc, [5, 7, 10], 4)
        jm.plot.patient(fit, pbc, 2, 12, 4)
        jm.plot.marker_check(fit)
        assert not compiled
        jax.jit(jnp.negative)(1.0)
    plt.close("all")
    assert len(compiled) == 1  # so the count works


def test_another_family_compiles_once_whatever_its_covariates():
    def fitted(marker, hazard):
        model = jm.Model(jm.Marker(marker, "~ 1", family="poisson"), jm.Hazard(hazard))
        return jm.fit(model, ONE_CAUSE)

    fitted("count ~ t", "~ 1")
    with compilations() as compiled:
        assert fitted("count ~ t * group + x", "~ x + group").converged
    assert not compiled


@pytest.mark.slow
def test_a_study_compiles_its_derived_quantities_once(monkeypatch):
    """Though costly replicates are split into groups, whose sizes vary."""
    monkeypatch.setattr(program, "COSTLY", 0)
    monkeypatch.setattr(program, "mostly_padding", lambda problem: True)

    def design(key):
        return jm.Design(jnp.arange(4.0), jax.random.uniform(key, (80,), minval=0.5, maxval=4))

    model = jm.Model(jm.Marker("y ~ t"), jm.Hazard("~ 1", jm.Piecewise([0.5, 1, 2])))
    simulator = jm.Simulator(model, design, time="t")
    truth = {name: -1.0 if "baseline" in name else 0.5 for name in simulator.names}
    with compilations() as compiled, one_thread():
        jm.study(jax.random.key(0), simulator, truth, 4, derived=lambda p, _: {"b": p["y:t"]})
    assert compiled.count("jit(with_slopes)") == 1


def one_pass(problem, **options):
    with on_host():
        own = Settings(**options).objective(problem, HOST)
        levels = (np.arange(len(own.rows.weight)) < 32).astype(np.int32) * 2
        return own, own(problem.initial + 0.05, levels, own.first_modes())


def same_rows(first, second):
    for a, b in zip(first[:2], second[:2], strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_a_pass_in_numpy_is_the_compiled_one(case):
    problem = jm.prepare(*CASES[case])
    (first, ours), (second, theirs) = one_pass(problem), one_pass(problem, repeated=True)
    assert isinstance(first, uncompiled.Uncompiled) != isinstance(second, uncompiled.Uncompiled)
    same_rows(ours, theirs)


@pytest.mark.parametrize("integrator", [jm.GaussHermite(), jm.ImportanceSampling(), None])
@pytest.mark.parametrize("axes", [1, 2, 4])
def test_a_rule_taken_as_a_product_is_the_same_rule(integrator, axes):
    quadrature = quadrature_for(integrator, axes, np.dtype(float), None if integrator else 0)
    slopes = np.linspace(0.2, 0.9, axes)
    for level in range(3):
        blocks, rule = (
            slice(*quadrature.edges[level:][:2]),
            product_rules.product_rule(quadrature, level),
        )
        nodes = quadrature.nodes[blocks]
        plain = np.exp(quadrature.log_weights[blocks] + nodes @ slopes - (nodes**2).sum(-1))
        x = rule.points[1:]
        assert np.exp(rule.log_weights + slopes @ x - (x**2).sum(0)).sum() == pytest.approx(
            plain.sum()
        )


def test_rows_that_the_kernel_prepares_are_the_same(monkeypatch):
    problem = jm.prepare(*CASES["two markers and causes"])
    kept, rows = one_pass(problem)
    monkeypatch.setattr("jmjax.passes.batches.KEPT_BYTES", 0)
    own, afresh = one_pass(problem, repeated=True)
    assert isinstance(own.batches[0].prepared, Unprepared)
    same_rows(rows, afresh)

    # So are they under the rule that checks the integral over time, for which nothing is compiled.
    inputs = own.problem.initial + 0.3, own.first_levels(), own.first_modes()
    with on_host(), compilations() as compiled:
        changes = [x.checker(*inputs).values - x(*inputs).values for x in (kept, own)]
    assert np.abs(changes[0]).max() > 1e-9 and not compiled
    np.testing.assert_allclose(*changes, atol=1e-11)


def test_an_accelerator_keeps_the_data_and_is_waited_for_once_a_pass(monkeypatch):
    problem, waits = jm.prepare(*CASES["one event"]), []
    plain = one_pass(problem)[1]
    for module in (objective, uncompiled):
        monkeypatch.setattr(module, "on_processor", lambda: False)
    monkeypatch.setattr("jmjax.passes.batches.BATCH", 32)
    monkeypatch.setattr(objective, "dealt_out", None)
    monkeypatch.setattr(jax, "device_get", lambda x: waits.append(x) or jax.tree.map(np.asarray, x))
    own, queued = one_pass(problem)
    assert len(own.batches) == 3 and len(waits) == 1
    assert all(isinstance(x, jax.Array) for b in own.batches for x in jax.tree.leaves(b.prepared))
    same_rows(plain, queued)


@pytest.mark.slow
@pytest.mark.parametrize("case", [*CASES][:3])
def test_a_forecast_in_numpy_is_the_compiled_one(monkeypatch, case):
    model, data = CASES[case]
    fit, some = jm.fit(model, data), data.subset(data.ids[:12])

    def both():
        states = jm.predict_states(fit, some, [2.5, 1.0, 4], 1.0, level=None)["probability"]
        return states, jm.predict_markers(fit, some, [0.5, 3], 1.0, draws=1500)

    states, markers = both()
    monkeypatch.setattr(direct, "has_direct_histories", lambda joint: False)
    theirs = both()
    np.testing.assert_allclose(states, theirs[0], atol=2e-5)
    np.testing.assert_allclose(markers["mean"], theirs[1]["mean"], atol=1e-4)
    # The intervals rest on other random numbers.
    width = markers["upper"] - markers["lower"]
    for end in ("lower", "upper"):
        gaps = (markers[end] - theirs[1][end]) / width
        assert abs(gaps.mean()) < 0.015 and gaps.abs().max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(("platform", "dtype"), [("cuda", "float64"), ("tpu", "float32")])
def test_a_study_lowers_for_accelerators(platform, dtype, monkeypatch):
    def design(key):
        return jm.Design(jnp.arange(4.0), jnp.full(60, 4.0), {"x": jnp.arange(60) % 2})

    simulator = jm.Simulator(cohorts.model("~ x"), design, time="t", dtype=dtype)
    truth = dict.fromkeys(simulator.names, 0.1) | {"event:shape": 1.0, "y:cov(Intercept, t)": 0.0}
    texts = []

    def lowered(self, function, fixed, shared, own):
        traced = jax.jit(partial(function, fixed)).trace(shared, own)
        texts.append(traced.lower(lowering_platforms=(platform,)).as_text())
        if len(texts) == 2:  # the simulator's program, and the fits'
            raise InterruptedError

    monkeypatch.setattr(jobs, "is_one_processor", lambda mesh: False)
    monkeypatch.setattr(jobs.Programs, "compiled", lowered)
    with pytest.raises(InterruptedError):
        jm.study(jax.random.key(0), simulator, truth, 8, batch_size=4)
    assert len(texts) == 2 and not any("callback" in x or "lapack" in x for x in texts)
