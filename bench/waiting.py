"""How long the first calls take, each in a new process with no compilation cache.

The unit is the time that a process takes to import jax, equinox, pandas and formulaic, measured in
the same run. Usage: python bench/waiting.py [--repeats N] [--case NAME] [STEP ...]
"""

import argparse
import json
import os
import re
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from io import StringIO
from pathlib import Path
from typing import Any

UNIT = "import jax, equinox, pandas, formulaic"
TARGETS = {
    "first fit": 0.5,
    "another covariate in the hazard": 0.15,
    "another covariate in the marker": 0.15,
    "first predict_states": 0.8,
    "first plot.patient": 0.8,
    "docs/index.md": 3,
    "jit(marginal_log_likelihood)": 1,
    "its gradient": 2,
    "jit(maximize)": 3,
    "a study of 20 replicates": 4,
}
# For each case: the marker's response, the baseline and the links.
CASES = {
    "bilirubin": ("log(bili)", "Weibull", ["value"]),
    "albumin": ("albumin", "Piecewise", ["value", "slope"]),
    "prothrombin": ("log(protime)", "BSpline", ["value"]),
}


class Stopwatch:
    """Records the seconds that each step takes, and the programs that it compiles."""

    def __init__(self) -> None:
        import jax

        self.steps: dict[str, tuple[float, int]] = {}
        self.programs = 0
        jax.monitoring.register_event_duration_secs_listener(self._hear)

    def _hear(self, event: str, seconds: float, **_: Any) -> None:
        self.programs += event.endswith("backend_compile_duration")

    @contextmanager
    def step(self, name: str) -> Iterator[None]:
        before, began = self.programs, time.perf_counter()
        yield
        self.steps[name] = time.perf_counter() - began, self.programs - before


def pbc(case: str, marker: str = "", hazard: str = "") -> tuple[Any, Any]:
    import jmjax as jm

    response, baseline, links = CASES[case]
    model = jm.Model(
        jm.Marker(f"{response} ~ year * drug {marker}", random="~ year"),
        jm.Hazard(f"~ drug + age {hazard}", getattr(jm, baseline)(), links),
    )
    return model, jm.Data(*jm.datasets.pbc(), id="id", time="year", stop="years", status="died")


def fits(watch: Stopwatch, case: str) -> None:
    import jmjax as jm

    for name, more in {
        "first fit": {},
        "another covariate in the hazard": {"hazard": "+ sex"},
        "another covariate in the marker": {"marker": "+ sex + age"},
    }.items():
        model, data = pbc(case, **more)
        with watch.step(name):
            jm.fit(model, data)


def states(watch: Stopwatch, case: str) -> None:
    import jmjax as jm

    model, data = pbc(case)
    fit = jm.fit(model, data)
    with watch.step("first predict_states"):
        jm.predict_states(fit, data, [5, 7, 10], 4)


def patient(watch: Stopwatch, case: str) -> None:
    import matplotlib.pyplot  # noqa: F401

    import jmjax as jm

    model, data = pbc(case)
    fit = jm.fit(model, data)
    with watch.step("first plot.patient"):
        jm.plot.patient(fit, data, 2, 12, 4)


def manual(watch: Stopwatch, case: str) -> None:
    import matplotlib.pyplot  # noqa: F401

    import jmjax  # noqa: F401

    page = (Path(__file__).parents[1] / "docs/index.md").read_text("utf-8")
    code = "\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL))
    with watch.step("docs/index.md"), redirect_stdout(StringIO()):
        exec(code, {})


def pure(name: str, transform: Callable[[Any, Any], Any]) -> Callable[[Stopwatch, str], None]:
    def measure(watch: Stopwatch, case: str) -> None:
        import jax

        import jmjax as jm

        jax.config.update("jax_enable_x64", True)
        problem = jm.prepare(*pbc(case))
        inputs = (problem,) if name == "jit(maximize)" else (problem.start, problem)
        with watch.step(name):
            jax.block_until_ready(jax.jit(transform(jax, jm))(*inputs))

    return measure


def study(watch: Stopwatch, case: str) -> None:
    import jax

    import jmjax as jm

    def design(key: Any) -> jm.Design:
        keys = jax.random.split(key, 3)
        covariates = {
            "drug": jax.random.bernoulli(keys[0], 0.5, (300,)),
            "age": 50 + 10 * jax.random.normal(keys[1], (300,)),
        }
        stop = jax.random.uniform(keys[2], (300,), minval=4, maxval=14)
        return jm.Design(jax.numpy.arange(14.0), stop, covariates)

    # The truth comes from another process, so that the study finds nothing compiled.
    truth, knots = in_new_process("truth", case)
    response, baseline, links = CASES[case]
    fixed = {
        "Weibull": lambda: jm.Weibull(),
        "Piecewise": lambda: jm.Piecewise(knots),
        "BSpline": lambda: jm.BSpline(knots[1:-1], boundary=[knots[0], knots[-1]]),
    }[baseline]()
    model = jm.Model(
        jm.Marker(f"{response} ~ year * drug", random="~ year"),
        jm.Hazard("~ drug + age", fixed, links),
    )
    truth = {re.sub(r"\[T\..*?\]", "", name): value for name, value in truth.items()}
    with watch.step("a study of 20 replicates"):
        jm.study(jax.random.key(0), jm.Simulator(model, design, time="year"), truth, 20)


PROCESSES = {
    "fit": fits,
    "states": states,
    "patient": patient,
    "manual": manual,
    "value": pure("jit(marginal_log_likelihood)", lambda jax, jm: jm.marginal_log_likelihood),
    "gradient": pure("its gradient", lambda jax, jm: jax.grad(jm.marginal_log_likelihood)),
    "maximize": pure("jit(maximize)", lambda jax, jm: jm.maximize),
    "study": study,
}


def python(*arguments: str) -> str:
    settings = {k: x for k, x in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    settings["MPLBACKEND"] = "Agg"
    command = [sys.executable, *arguments]
    return subprocess.run(
        command, env=settings, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def in_new_process(name: str, case: str) -> Any:
    return json.loads(python(__file__, "--child", name, "--case", case))


def unit() -> float:
    began = time.perf_counter()
    python("-c", UNIT)
    return time.perf_counter() - began


def child(name: str, case: str) -> Any:
    import jmjax as jm

    warnings.simplefilter("ignore", jm.DataWarning)
    if name == "truth":
        fit = jm.fit(*pbc(case))
        return dict(fit.params), fit.knots["event"]
    watch = Stopwatch()
    PROCESSES[name](watch, case)
    return watch.steps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("steps", nargs="*", metavar="STEP", help=", ".join(PROCESSES))
    parser.add_argument("--repeats", type=int, default=3, help="the median of these is shown")
    parser.add_argument("--case", choices=CASES, default="bilirubin")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        print(json.dumps(child(options.child, options.case)))
        return
    units, runs = [], {}
    for _ in range(options.repeats):
        for name in options.steps or PROCESSES:
            units.append(unit())
            for step, found in in_new_process(name, options.case).items():
                runs.setdefault(step, []).append(found)
    one = statistics.median(units)
    print(f"One unit is {one:.2f} s.\n")
    print("| Step | Seconds | Units | Target | Programs compiled |\n|---|---|---|---|---|")
    for step, found in runs.items():
        seconds, programs = map(statistics.median, zip(*found, strict=True))
        print(f"| {step} | {seconds:.2f} | {seconds / one:.2f} | {TARGETS[step]} | {programs:g} |")


if __name__ == "__main__":
    main()
