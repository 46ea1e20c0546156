"""Time jmjax beside its peers, on the same data and one after the other.

Usage: JMJAX_DATA=FOLDER python bench/compare.py [CASE ...] [--repeats N]

A peer must be installed already; JMSTATE_PYTHON may name the Python that has jmstate. Where one is
absent, or too slow to run each time, the row says so. Nothing here names a device, so it runs
unchanged on a GPU.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).parent
PEERS = {
    "pbc-weibull": "JM",
    "pbc-weibull-variational": "VAJointSurv",
    "pbc-slope": "JM",
    "pbc-slope-variational": "VAJointSurv",
    "illness-death": "JMstateModel",
    "affine": "jmstate",
    "two-causes": "FastJM",
    "two-causes-variational": "VAJointSurv",
    "pbc-posterior": "JMbayes2",
    "cif-posterior": "Thomadakis et al.",
    "pbc-two-markers": "VAJointSurv",
    "pbc-three-markers": "VAJointSurv",
    "pbc-five-markers": None,
    "pbc-singular": None,
    "pbc-mixed": "JMbayes2",
    "pbc-mixed-posterior": "JMbayes2",
    "pbc-student": None,
    "pbc-bernoulli": None,
    "pbc-four-effects": None,
    "twelve-markers": None,
    "paquid": None,
    "cav": "msm",
    "pbc-ascites": None,
    "readmission": None,
}
SAMPLED = {
    "pbc-posterior": "pbc_spline",
    "cif-posterior": "cif",
    "pbc-mixed-posterior": "pbc_mixed",
}
LONG = ("cif-posterior", "pbc-mixed-posterior", "twelve-markers", "paquid")  # so only run once
# Seconds and smallest ESS of the two slowest, from single runs on a like machine.
QUOTED = {"illness-death": (139.0, float("nan")), "cif-posterior": (1770.0, 179.0)}


class Run(NamedTuple):
    inner: float  # seconds from tables in memory to standard errors
    ess: float
    whole: float  # seconds as a process
    megabytes: float
    note: str = ""


def work(case: str, warm: int) -> None:
    """In a process of its own: a first fit, and then `warm` more."""
    import warnings

    import cases
    import jax

    import jmjax as jm

    warnings.simplefilter("ignore", jm.DataWarning)
    warnings.filterwarnings("ignore", "The fit is singular")
    case = case.removesuffix("-variational")  # the same fit, beside another peer
    name = SAMPLED.get(case, case.replace("-", "_"))
    model, data = getattr(cases, name)()
    seconds, sizes, note, sound = [], [], "", True
    for seed in range(1 + warm):
        began = time.perf_counter()
        if case.endswith("posterior"):
            priors = cases.designs.cif_priors() if name == "cif" else None
            fit = jm.sample(jax.random.key(seed), model, data(), priors=priors)
            table = (
                fit.table if name == "cif" else fit.table[~fit.table.index.str.contains("baseline")]
            )
            sizes.append(table["ess"].min())
        else:
            fit = jm.fit(model, data())
        seconds.append(time.perf_counter() - began)
        sound &= fit.converged
    if sizes:
        note = f"R-hat {fit.table['rhat'].max():.3f}, tail ESS {fit.table['ess_tail'].min():.0f}"
    if name == "cif":
        note += ", means within {:.2f} SD, SDs within {:.0%}".format(*cases.cif_discrepancy(fit))
    elif case in cases.REFERENCES:
        note = "log-likelihood {:.3f}, estimates {:.3f} SE, SEs {:.2%}".format(
            *cases.discrepancy(fit, case)
        )
    elif not sizes:
        note = f"log-likelihood {fit.log_likelihood:.3f}"
        note += ", measured error {:.1g} and {:.1g} SE".format(*fit.integration_error.sum())
    note += ", singular" * getattr(fit, "singular", False) + ", NOT CONVERGED" * (not sound)
    kept = slice(bool(warm), None)
    print(
        "\nRESULT",
        statistics.median(seconds[kept]),
        statistics.median(sizes[kept]) if sizes else "NA",
        note,
    )


def measure(command: list[str], **environment: str) -> Run | None:
    """None if the command's program or package is not installed, or did not converge."""
    if shutil.which(command[0]) is None:
        return None
    environment = {
        k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"
    } | environment
    with tempfile.TemporaryFile("w+") as output:
        began = time.perf_counter()
        process = subprocess.Popen(command, stdout=output, stderr=output, env=environment)
        _, status, usage = os.wait4(process.pid, 0)
        whole, process.returncode = time.perf_counter() - began, os.waitstatus_to_exitcode(status)
        output.seek(0)
        text = output.read()
    if process.returncode == 3:
        return None
    if process.returncode:
        raise SystemExit(f"{' '.join(command)} failed:\n{text}")
    inner, ess, *note = text.rpartition("\nRESULT")[2].splitlines()[0].split()
    return Run(
        float(inner), float(ess.replace("NA", "nan")), whole, usage.ru_maxrss / 1024, " ".join(note)
    )


def peer(case: str) -> Run | None:
    data = os.environ["JMJAX_DATA"]
    if case in QUOTED:
        return Run(*QUOTED[case], QUOTED[case][0], float("nan"), "quoted")
    if case == "affine":
        return measure(
            [
                os.environ.get("JMSTATE_PYTHON", sys.executable),
                str(HERE / "peers/jmstate_affine.py"),
                data,
            ]
        )
    command = ["Rscript", str(HERE / "peers/peers.R"), data, case]
    if PEERS[case] is None:
        return None
    # VAJointSurv is faster with one thread on some machines and with two on others.
    threads = ("1", "2") if PEERS[case] == "VAJointSurv" else ("1",)
    runs = [
        measure(command, OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", PEER_THREADS=each)
        for each in threads
    ]
    return min(filter(None, runs), default=None)


def middle(runs: Sequence[Run]) -> Run:
    return Run(*(statistics.median(x) for x in list(zip(*runs, strict=True))[:4]), runs[0].note)


def compare(case: str, repeats: int) -> str:
    ours = [sys.executable, __file__, case, "--warm"]
    rounds = []
    for _ in range(repeats):  # in turn, so that a slow spell of the machine falls on both sides
        cold, other = measure([*ours, "0"]), peer(case)
        more = "1" if "posterior" in case else "9"
        rounds.append((cold, other, cold if case in LONG else measure([*ours, more])))
    colds, others, warms = zip(*rounds, strict=True)
    cold, warm = middle(colds), middle(warms)
    cells = [case, f"{warm.inner:.3g} s" * (case not in LONG), f"{cold.inner:.1f} s"]
    cells += [f"{cold.whole:.1f} s", f"{cold.megabytes:.0f} MB"]
    if others[0] is None:
        cells += [f"{PEERS[case]} is absent or did not converge" if PEERS[case] else "none", "", ""]
    else:
        other = middle(others)
        sampled = other.ess == other.ess
        gains = (warm.ess / other.ess, cold.ess / other.ess) if sampled else (1, 1)
        size = f"{other.megabytes:.0f} MB" if other.note != "quoted" else "quoted"
        cells.append(
            f"{PEERS[case]}: {other.inner:.3g} s, {other.whole:.1f} s, {size}"
            + f", ESS {other.ess:.0f}" * sampled
        )
        cells += [
            f"{gains[0] * other.inner / warm.inner:.3g}",
            f"{gains[1] * other.whole / cold.whole:.1f}",
        ]
    return (
        "| "
        + " | ".join([*cells, f"ESS {cold.ess:.0f}, " * (cold.ess == cold.ess) + cold.note])
        + " |"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(PEERS))
    parser.add_argument("--repeats", type=int, default=1, help="runs on each side")
    parser.add_argument("--warm", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if "JMJAX_DATA" not in os.environ or set(options.cases) - set(PEERS):
        parser.error(
            f"Set JMJAX_DATA to the folder of reference data, and choose cases from {list(PEERS)}."
        )
    if options.warm is not None:
        work(options.cases[0], options.warm)
        raise SystemExit
    print(
        "| Case | Warm | First fit | Whole process | Peak memory | Peer: warm, whole, memory | "
        "Ratio, warm | Ratio, whole | Accuracy |"
    )
    print("|---" * 9 + "|")
    for case in options.cases or PEERS:
        print(compare(case, options.repeats), flush=True)
