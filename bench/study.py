"""Reproduce a paper's simulation study, and print a CSV with a row for each parameter.

Usage: python bench/study.py {ferrer,laplante,jmfit,thomadakis} --replicates N

Times, failures and other remarks go to standard error.
"""

import argparse
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import designs
import jax
import jax.numpy as jnp
import pandas as pd

import jmjax as jm

TIMES = [2, 4, 6, 8, 10]
NAIVE = 30  # replicates that ignore misclassification: plenty for so large a bias
DRAWS = 250  # of each posterior, before its chain is extended until it has mixed


def log_sigma(params: Any, problem: jm.Problem) -> dict[str, Any]:
    return {"y:log(sigma)": jnp.log(params["y:sigma"])}


def log_precision_factors(params: Any, problem: jm.Problem) -> dict[str, Any]:
    variances = [value for name, value in params.items() if name.startswith("y:var")]
    found = {f"Q~{k}": -jnp.log(value) / 2 for k, value in enumerate(variances, 1)}
    return found | {"R~": -jnp.log(params["y:sigma"])}


def incidences(params: Any, problem: jm.Problem) -> dict[str, Any]:
    """In percent, as in the paper's Table 1."""
    found = {}
    for group in (1, 0):
        chances = 100 * jm.marginal_states(params, problem, TIMES, {"group": group}, points=1024)
        for cause in (1, 2):
            found |= {
                f"CIF{cause}(t={t} group={group})": chances[k, cause] for k, t in enumerate(TIMES)
            }
    return found


def run(
    label: str, scenario: designs.Scenario, replicates: int, folder: Path | None, **options: Any
) -> jm.Study:
    began = time.perf_counter()
    simulator = jm.Simulator(scenario.model, scenario.design, **scenario.options)
    checkpoint = folder and folder / f"{label}.jm"
    options = {"model": scenario.fitted} | options
    study = jm.study(
        jax.random.key(2016),
        simulator,
        scenario.truth,
        replicates,
        checkpoint=checkpoint,
        **options,
    )
    converged, seconds = study.replicates["converged"].sum(), time.perf_counter() - began
    print(f"{label}: {converged} of {replicates} converged, in {seconds:.0f} s", file=sys.stderr)
    return study


def by_likelihood(c: int, replicates: int, folder: Path | None) -> dict[str, pd.DataFrame]:
    """A scenario of Thomadakis et al., with and without the model for misclassification."""
    scenario, name = designs.thomadakis(c), f"SPM-{c + 1}"
    study = run(name, scenario, replicates, folder, derived=incidences)
    model = designs.incidence_model(c, misclassified=False)
    naive = run(f"{name} naive", scenario, min(replicates, NAIVE), folder, model=model)
    return {"maximum likelihood": study.table, "ignoring misclassification": naive.table}


def by_sampling(
    c: int, replicates: int, folder: Path | None, wrong_link: int
) -> dict[str, pd.DataFrame]:
    """The same scenario's posteriors; and of the first few cohorts, those under the wrong link."""
    scenario, name = designs.thomadakis(c), f"SPM-{c + 1}"
    options = dict(method="sample", priors=designs.cif_priors(), chains=1, draws=DRAWS, warmup=50)
    right = run(f"{name} Bayesian", scenario, replicates, folder, derived=incidences, **options)
    lengths = right.replicates["draws"]
    print(
        f"{name}: {(lengths > DRAWS).sum()} chains were extended, up to {lengths.max():.0f} draws",
        file=sys.stderr,
    )
    if not wrong_link:
        return {"Bayesian": right.table}
    model = designs.incidence_model(1 - c)
    wrong = run(f"{name} wrong link", scenario, wrong_link, folder, model=model, **options)
    sound = (each.replicates.query("converged")["dic"] for each in (right, wrong))
    gap = pd.Series.sub(*sound).dropna()
    print(
        f"{name}: DIC picks the right link in {(gap < 0).sum()} of {len(gap)}; "
        f"right less wrong has mean {gap.mean():.1f} and SD {gap.std():.1f}",
        file=sys.stderr,
    )
    # Under the wrong link, the events' coefficients have no true values.
    shared = wrong.table[~wrong.table.index.str.match("[12]:(?!value)")]
    return {"Bayesian": right.table, "Bayesian with the wrong link": shared}


def thomadakis(options: argparse.Namespace) -> pd.DataFrame:
    sampling = partial(by_sampling, wrong_link=options.wrong_link)
    tables = {
        (f"SPM-{c + 1}", fit): table
        for part, count in ((by_likelihood, options.replicates), (sampling, options.bayesian))
        for c in ((0, 1) if count else ())
        for fit, table in part(c, count, options.checkpoints).items()
    }
    table = pd.concat(tables, names=["scenario", "fit"]).reset_index(["scenario", "fit"])
    return table[~table.index.str.contains(r"baseline|sigma|var\(|cov\(")]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("name", choices=["ferrer", "laplante", "jmfit", "thomadakis"])
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument(
        "--bayesian", type=int, default=0, help="for thomadakis: replicates to sample too"
    )
    parser.add_argument(
        "--wrong-link", type=int, default=0, help="of those, how many under the wrong link too"
    )
    parser.add_argument(
        "--checkpoints", type=Path, help="a folder to keep results in, and resume from"
    )
    options = parser.parse_args()
    if options.bayesian and options.name != "thomadakis":
        parser.error("--bayesian is for thomadakis.")
    if options.name == "thomadakis":
        table = thomadakis(options)
    else:
        derived, untabulated = {
            "ferrer": (log_sigma, "baseline|y:sigma"),
            "laplante": (log_precision_factors, r"->\d:Intercept|y:sigma|y:var"),
            "jmfit": (None, "^$"),
        }[options.name]
        scenario = getattr(designs, options.name)()
        table = run(
            options.name, scenario, options.replicates, options.checkpoints, derived=derived
        ).table
        table = table[~table.index.str.contains(untabulated)]
    table.to_csv(sys.stdout, float_format="%.5g")


if __name__ == "__main__":
    main()
