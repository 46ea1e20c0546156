"""What `accelerator.py` runs. Each case is a generator that gives its figures as it finds them."""

import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import designs
import jax
import jax.numpy as jnp
import numpy as np
import scale

import jmjax as jm

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from model_kinds import KINDS  # noqa: E402

Figures = Iterator[dict[str, Any]]
Case = Callable[[bool], Figures]  # of whether to run at full size

# The largest gaps allowed: in standard errors, and for a forecast in a probability.
DOUBLE, SINGLE, FORECAST = 0.02, 0.1, 0.002
# Chains that part by a rounding error are then independent, so their means differ by chance.
MONTE_CARLO_ERRORS = 4.5
FEW_KINDS = ("One event", "A state graph", "A marker of another family")


def processor() -> Any:
    return jax.default_device(jax.devices("cpu")[0])


def device() -> Any:
    """Left to themselves, the verbs would keep these small cases on the processor."""
    return jax.default_device(jax.devices()[0])


def fit_on_device(model: Any, data: jm.Data, **options: Any) -> jm.Fit:
    """With no accelerator, `devices=` at least sets the compiled kernel against NumPy's passes."""
    devices = jax.devices() if jax.default_backend() == "cpu" else None
    with device():
        return jm.fit(model, data, devices=devices, **options)


def verdict(gap: Any, allowed: float, unit: str, sound: bool = True) -> dict[str, Any]:
    largest = float(np.max(np.abs(np.asarray(gap, float))))
    return dict(gap=largest, allowed=allowed, unit=unit, holds=bool(sound and largest <= allowed))


def against(reference: jm.Fit, estimate: Any, se: Any, converged: Any, allowed: float) -> Figures:
    """The gap is the largest in any estimate or in any standard error."""
    table = reference.table[reference.table["se"] > 0]
    gaps = [
        (float(found[name]) - table.loc[name, column]) / table.loc[name, "se"]
        for found, column in ((estimate, "estimate"), (se, "se"))
        for name in table.index
    ]
    yield verdict(gaps, allowed, "SE", reference.converged and bool(converged))


def compare_fit(kind: str, dtype: str, full: bool) -> Figures:
    model, data = KINDS[kind][0], KINDS[kind][1]()
    with processor():
        reference = jm.fit(model, data)
    fit, allowed = fit_on_device(model, data, dtype=dtype), DOUBLE if dtype == "float64" else SINGLE
    yield from against(reference, fit.params, fit.table["se"], fit.converged, allowed)


def compare_pure_fit(kind: str, full: bool) -> Figures:
    model, data = KINDS[kind][0], KINDS[kind][1]()
    with processor():
        reference = jm.fit(model, data)
    found = jax.jit(jm.maximize)(jm.prepare(model, data))
    yield from against(reference, found.params, found.se, found.converged, DOUBLE)


def compare_forecast(kind: str, full: bool) -> Figures:
    model, data = KINDS[kind][0], KINDS[kind][1]()
    with processor():
        fit = jm.fit(model, data)
        reference = jm.predict_states(fit, data, [2, 3], 1.2, level=None)
    with device():
        found = jm.predict_states(fit, data, [2, 3], 1.2, level=None)
    yield verdict(found["probability"] - reference["probability"], FORECAST, "probability")


def compare_posterior(kind: str, full: bool) -> Figures:
    model, data = KINDS[kind][0], KINDS[kind][1]()

    def table() -> Any:
        return jm.sample(jax.random.key(0), model, data, chains=2, draws=200, warmup=50).table

    with processor():
        reference = table()
    with device():
        found = table()
    error = np.hypot(*(each["sd"] / np.sqrt(each["ess"]) for each in (reference, found)))
    gaps = (found["mean"] - reference["mean"]) / error
    yield verdict(gaps, MONTE_CARLO_ERRORS, "Monte Carlo errors")


def small_trial() -> designs.Scenario:
    def design(key: Any) -> jm.Design:
        stop = jax.random.uniform(key, (300,), minval=3, maxval=8)
        return jm.Design(jnp.arange(8.0), stop, {"arm": jnp.arange(300) % 2})

    model = jm.Model(jm.Marker("y ~ t", "~ t"), jm.Hazard("~ arm"))
    truth = designs.named("y", ["Intercept", "t", "sigma"], [0, 0.3, 0.5])
    truth |= designs.covariance("y", ["Intercept", "t"], [[1, 0.05], [0.05, 0.05]])
    truth |= designs.named("event", ["Intercept", "shape", "arm", "value(y)"], [-3, 1.2, -0.3, 0.6])
    return designs.Scenario(model, truth, design, dict(time="t"), model)


def study_of(scenario: designs.Scenario, replicates: int, **options: Any) -> jm.Study:
    simulator = jm.Simulator(scenario.model, scenario.design, **scenario.options)
    key, model = jax.random.key(2016), scenario.fitted
    return jm.study(
        key, simulator, scenario.truth, replicates, model=model, progress=False, **options
    )


def compare_study(full: bool) -> Figures:
    with processor():
        reference = study_of(small_trial(), 8, devices=jax.devices("cpu")[:1])
    # With a batch, it is one program on any device.
    found = study_of(small_trial(), 8, batch_size=8, devices=jax.devices()[:1])
    gaps = (found.estimate - reference.estimate) / reference.se
    yield verdict(gaps, DOUBLE, "SE", not found.failures and not reference.failures)


def timed(step: str, work: Callable[[], Any]) -> tuple[dict[str, Any], Any]:
    """The figures and the result of some work. Its `compiling` is the time during which any thread
    was tracing, lowering or compiling, and its `running` is the rest."""
    spans: list[tuple[float, float]] = []

    def note(event: str, start: float, end: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile"):
            spans.append((start, end))

    jax.monitoring.register_event_time_span_listener(note)
    began = time.perf_counter()
    result = jax.block_until_ready(work())
    seconds = time.perf_counter() - began
    jax.monitoring.unregister_event_time_span_listener(note)
    compiling = reached = 0.0
    for start, end in sorted(spans):
        compiling += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return dict(step=step, compiling=compiling, running=seconds - compiling), result


def twice(step: str, work: Callable[[], Any], sound: Callable[[Any], Any]) -> Figures:
    for which in ("first", "repeated"):
        figures, result = timed(f"{step}, {which}", work)
        yield figures | dict(holds=bool(sound(result)))


def pbc() -> tuple[jm.Model, jm.Data]:
    visits, patients = jm.datasets.pbc()
    model = jm.Model(jm.Marker("log(bili) ~ year * drug", "~ year"), jm.Hazard("~ drug + age"))
    return model, jm.Data(visits, patients, id="id", time="year", stop="years", status="died")


def cohort(size: int) -> jm.Data:
    return jm.Data(*scale.tables(size), id="id", time="t", stop="stop", status="status")


def time_pbc(full: bool) -> Figures:
    yield from twice("jm.fit, where it chooses", partial(jm.fit, *pbc()), lambda fit: fit.converged)


def time_study(scenario: designs.Scenario, replicates: int) -> Figures:
    work = partial(study_of, scenario, replicates, devices=jax.devices()[:1])
    figures, study = timed(f"{replicates:,} replicates", work)
    failed = sum(study.failures.values())
    yield figures | dict(failed=failed, holds=failed <= replicates / 100)


def time_ferrer(full: bool) -> Figures:
    yield from time_study(designs.ferrer(), 500 if full else 8)


def time_replicates(full: bool) -> Figures:
    yield from time_study(small_trial(), 10_000 if full else 100)


def time_million(full: bool) -> Figures:
    size = 1_000_000 if full else 10_000
    problem = jax.device_put(jm.prepare(scale.MODEL, cohort(size)))
    work = partial(jax.jit(jm.maximize), problem)
    yield from twice(f"jit(maximize), {size:,} subjects", work, lambda found: found.converged)


def time_posterior(full: bool) -> Figures:
    size = 30_000 if full else 1_000
    work = partial(jm.sample, jax.random.key(0), scale.MODEL, cohort(size), progress=False)
    with device():
        figures, posterior = timed(f"jm.sample, {size:,} subjects", work)
    yield figures | dict(holds=posterior.converged)


def time_gradient(full: bool) -> Figures:
    problem = jm.prepare(*pbc())
    inputs = jax.device_put((problem.start, problem))
    work = partial(jax.jit(jax.grad(jm.marginal_log_likelihood)), *inputs)
    yield from twice("PBC", work, lambda slopes: np.isfinite(sum(slopes.values())))


def named(prefix: str, compare: Callable[..., Figures], kinds: Any, *more: Any) -> dict[str, Case]:
    return {
        f"{prefix}/{kind.lower().replace(' ', '-')}": partial(compare, kind, *more)
        for kind in kinds
    }


TIMES: dict[str, Case] = {
    "time/pbc": time_pbc,
    "time/gradient": time_gradient,
    "time/ferrer": time_ferrer,
    "time/replicates": time_replicates,
    "time/million": time_million,
    "time/posterior": time_posterior,
}
# The slowest come first, so that the workers end together.
COMPARISONS: dict[str, Case] = {
    "study/small-trial": compare_study,
    **named("posterior", compare_posterior, FEW_KINDS[:1]),
    **named("maximize", compare_pure_fit, FEW_KINDS[:1]),
    **named("fit", compare_fit, KINDS, "float64"),
    **named("float32", compare_fit, FEW_KINDS, "float32"),
    **named("forecast", compare_forecast, FEW_KINDS),
}
