"""Check jmjax's answers on a device against the processor's, and time it there.

Usage: python bench/accelerator.py [PATTERN ...] [--out FOLDER] [--trace]

A pattern, such as 'fit/*' or time/ferrer, chooses among the cases that --list shows. Each case has
a process and a time limit of its own, and adds its figures to FOLDER/figures.jsonl as it finds
them. Timed cases run alone, and comparisons side by side. The exit status is 1 unless every
chosen case ended and held.

For the processor's times at an accelerator's sizes, run
    JAX_PLATFORMS=cpu python bench/accelerator.py 'time/*' --size full
"""

import argparse
import json
import os
import platform
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from fnmatch import fnmatch
from functools import partial
from pathlib import Path
from typing import Any

import jax
from device_cases import COMPARISONS, TIMES

import jmjax as jm

CASES = TIMES | COMPARISONS
LIMITS = {"time": 75, "comparison": 120}  # seconds for one case


def report(folder: Path, case: str, figures: dict[str, Any]) -> None:
    with open(folder / "figures.jsonl", "a") as file:
        file.write(json.dumps({"case": case} | figures) + "\n")
    words = [f"{k} {x:.3g}" if isinstance(x, float) else f"{k} {x}" for k, x in figures.items()]
    print(f"{case:45} {'; '.join(words)}", flush=True)


def work(case: str, options: argparse.Namespace) -> bool:
    """Run one case in this process, and say whether it held."""
    jax.config.update("jax_enable_x64", True)
    device, held = jax.devices()[0], True
    full = options.size == "full" if options.size else device.platform != "cpu"
    tracing = jax.profiler.trace(options.out / "traces" / case, create_perfetto_trace=True)
    with tracing if options.trace else nullcontext():
        for figures in CASES[case](full):
            report(options.out, case, figures | {"device": device.device_kind})
            held &= figures["holds"]
    return held


def supervise(options: argparse.Namespace, deadline: float, case: str) -> bool:
    """Run one case in another process, which a crash or a hang cannot take this one down with."""
    usual = LIMITS["time" if case in TIMES else "comparison"]
    limit = min(options.limit or usual, deadline - time.monotonic())
    if limit < 1:
        report(options.out, case, {"holds": False, "fault": "no time was left to start it"})
        return False
    log = options.out / f"{case.replace('/', '.')}.log"
    command = [sys.executable, __file__, *sys.argv[1:], "--worker", case]
    # Otherwise the first worker takes most of the device's memory from the others.
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    try:
        ended = subprocess.run(command, stderr=subprocess.PIPE, timeout=limit, env=environment)
        errors, fault = ended.stderr, f"exit status {ended.returncode}" * bool(ended.returncode)
    except subprocess.TimeoutExpired as late:
        errors, fault = late.stderr, f"stopped after {limit:.0f} s"
    if fault and errors:
        log.write_bytes(errors)
        fault += f"; {errors.decode(errors='replace').strip().splitlines()[-1][:200]}; see {log}"
    if fault:
        report(options.out, case, {"holds": False, "fault": fault})
    return not fault


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("patterns", nargs="*", default=["*"], help="the cases to run (default: all)")
    add("--list", action="store_true", help="name the chosen cases, and run none")
    add("--out", type=Path, default=Path("accelerator-results"), help="a folder for the figures")
    add("--size", choices=["small", "full"], help="of the timed cases (default: small on a CPU)")
    add("--limit", type=float, help=f"seconds for each case (default: {LIMITS})")
    add("--minutes", type=float, default=7.75, help="for the whole run (default: 7.75)")
    add("--jobs", type=int, default=min(os.cpu_count() or 1, 8), help="comparisons at once")
    add("--trace", action="store_true", help="save each case's profile, for Perfetto or XProf")
    add("--worker", help=argparse.SUPPRESS)
    options = parser.parse_args()
    for pattern in options.patterns:
        if not any(fnmatch(case, pattern) for case in CASES):
            parser.error(f"No case matches {pattern!r}. See --list.")
    return options


def main() -> int:
    options = arguments()
    chosen = [case for case in CASES if any(fnmatch(case, each) for each in options.patterns)]
    if options.worker:
        return int(not work(options.worker, options))
    if options.list:
        print("\n".join(chosen))
        return 0
    options.out.mkdir(parents=True, exist_ok=True)
    began = time.monotonic()
    versions = dict(jmjax=jm.__version__, jax=jax.__version__, python=platform.python_version())
    report(options.out, "start", versions | {"cores": os.cpu_count()})
    run = partial(supervise, options, began + 60 * options.minutes)
    held = {case: run(case) for case in chosen if case in TIMES}
    with ThreadPoolExecutor(options.jobs) as pool:
        others = [case for case in chosen if case in COMPARISONS]
        held |= dict(zip(others, pool.map(run, others), strict=True))
    failed = [case for case in chosen if not held[case]]
    totals = dict(held=len(chosen) - len(failed), failed=failed, seconds=time.monotonic() - began)
    report(options.out, "end", totals)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
