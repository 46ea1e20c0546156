"""Every JMFit model on every numeric marker of four real data sets, against brute force.

Usage: JMJAX_DATA=FOLDER python bench/jmfit_markers.py [MARKER ...]

The likelihood is written again here in NumPy. Each line gives the gap between the two at jmjax's
estimate, and the largest slope of the NumPy one there, for each standard error, in four directions.
"""

import sys
import warnings
from collections.abc import Iterator
from typing import Any

import cases
import numpy as np
import pandas as pd
from scipy.special import logsumexp

import jmjax as jm

MODELS: list[dict[str, Any]] = [
    dict(model=model, two_stage=staged, tmaxi=tmaxi, weight=0.5 * (tmaxi == 2))
    for model in ("SPM1L", "SPM1Q", "SPM2L", "SPM2Q")
    for staged in (False, True)
    for tmaxi in ((0, 1, 2) if model.startswith("SPM1") else (0,))
] + [dict(model="TVC", two_stage=False, tmaxi=0, weight=0)]


def markers() -> Iterator[tuple[str, pd.DataFrame, pd.DataFrame]]:
    """Each with the columns id, y, t and id, stop, event, x."""
    valve, (labs, patients) = cases.read("heart_valve"), jm.datasets.pbc()
    aids, prothro = cases.tables("aids"), cases.tables("prothro")
    pbc = patients[["id", "years", "died", "age"]]
    sources = [
        (labs, "year", pbc, "bili albumin protime ast alk.phos platelet chol"),
        (aids[0], "obstime", aids[1].iloc[:, :3].assign(x=aids[1]["drug"] == "ddI"), "CD4"),
        (
            prothro[0],
            "time",
            prothro[1].iloc[:, :3].assign(x=prothro[1]["treat"] == "placebo"),
            "pro",
        ),
        (
            valve,
            "time",
            valve.drop_duplicates("num")[["num", "fuyrs", "status", "age"]],
            "grad log.grad lvmi log.lvmi ef",
        ),
    ]
    for visits, time, subjects, names in sources:
        for name in names.split():
            long = (
                visits[[visits.columns[0], name, time]].set_axis(["id", "y", "t"], axis=1).dropna()
            )
            surv = subjects.set_axis(["id", "stop", "event", "x"], axis=1).astype({"x": float})
            yield name, long, surv[surv["id"].isin(long["id"])]


def coefficients(p: dict[str, float], terms: list[str], rows: pd.DataFrame) -> tuple[Any, ...]:
    """log p(y), and the mean and a root of the covariance of the polynomial given y."""
    prior = np.array(
        [
            [
                p[f"y:var({a})"] if a == b else p.get(f"y:cov({a}, {b})", p.get(f"y:cov({b}, {a})"))
                for b in terms
            ]
            for a in terms
        ]
    )
    design, mean = (
        rows["t"].to_numpy()[:, None] ** np.arange(len(terms)),
        np.array([p[f"y:{a}"] for a in terms]),
    )
    spread = design @ prior @ design.T + p["y:sigma"] ** 2 * np.eye(len(rows))
    residual = rows["y"].to_numpy() - design @ mean
    gain = np.linalg.solve(spread, design @ prior).T
    values, vectors = np.linalg.eigh(prior - gain @ design @ prior)
    fit = residual @ np.linalg.solve(spread, residual) + np.linalg.slogdet(2 * np.pi * spread)[1]
    return -fit / 2, mean + gain @ residual, vectors * np.sqrt(np.abs(values))


def log_likelihood(p: dict[str, float], result: jm.JMFit, how: Any, long: Any, surv: Any) -> float:
    terms = ["Intercept", "t", "I(t^2)"][: 2 + how["model"].endswith("Q")]
    axis, mass = np.polynomial.hermite_e.hermegauss(31 if len(terms) == 2 else 13)
    index = np.indices([len(axis)] * len(terms)).reshape(len(terms), -1).T
    z, log_mass = axis[index], np.log(mass / mass.sum())[index].sum(1)
    x, w = np.polynomial.legendre.leggauss(16)
    levels = np.array([p[f"event:baseline[{k}]"] for k in range(len(result.cuts) + 1)])
    total, last = 0.0, surv["stop"].max()
    for subject, (_, rows) in zip(
        surv.sort_values("id").itertuples(), long.groupby("id"), strict=True
    ):
        held = rows["t"].max() + how["weight"] * max(subject.stop - rows["t"].max(), 0)
        breaks = [0, *result.cuts, *(rows["t"] if how["model"] == "TVC" else [held]), subject.stop]
        edges = np.unique(np.clip(breaks, 0, subject.stop))
        t = np.append(edges[:-1, None] + np.diff(edges)[:, None] * (x + 1) / 2, subject.stop)
        weight = np.append(np.diff(edges)[:, None] * w / 2, 0)
        eta = levels[np.searchsorted(result.cuts, t)] + p["event:x"] * subject.x
        own, masses = 0.0, np.zeros(1)
        if how["model"] == "TVC":
            rows = rows.sort_values("t")
            latest = np.maximum(np.searchsorted(rows["t"], t, "right") - 1, 0)
            eta = (eta + p["event:y"] * rows["y"].to_numpy()[latest])[None]
        else:
            if how["two_stage"]:
                theta = coefficients(result.first_stage.params, terms, rows)[1][None]
            else:
                own, mean, root = coefficients(p, terms, rows)
                theta, masses = mean + z @ root.T, log_mass
            if how["model"].startswith("SPM2"):
                eta = eta + (theta @ [p[f"event:coefficient(y, {a})"] for a in terms])[:, None]
            else:
                at = np.minimum(t, held) if how["tmaxi"] else t
                fade = 1 - (t - at) / (last - held) if how["tmaxi"] == 2 and last > held else 1
                path = theta @ at ** np.arange(len(terms))[:, None] * fade
                eta = eta + p["event:trajectory(y)"] * path
        events = subject.event * eta[:, -1] - np.exp(np.minimum(eta, 200)) @ weight
        total += own + logsumexp(events + masses)
    return total


def check(how: dict[str, Any], long: pd.DataFrame, surv: pd.DataFrame) -> tuple[bool, float, float]:
    result = jm.jmfit(long, surv, npieces=3, **how)
    names, best = list(result.fit.params), result.fit.table["estimate"].to_numpy()

    def at(values: np.ndarray) -> float:
        return log_likelihood(dict(zip(names, values, strict=True)), result, how, long, surv)

    gap, slope = (here := at(best)) - result.fit.log_likelihood, np.nan
    if result.fit.converged:
        # On the boundary of the covariance, only the other parameters have no slope.
        held = result.fit.singular & result.fit.table.index.str.contains(r":var\(|:cov\(")
        root = np.zeros((len(names), len(names)))
        own = np.ix_(~held, ~held)
        root[own] = np.linalg.cholesky(result.fit.covariance.to_numpy()[own])
        ways = np.random.default_rng(0).normal(size=(4, len(names)))
        steps = 1e-3 * ways / np.linalg.norm(ways, axis=1, keepdims=True) @ root.T
        slope = max(abs(at(best + step) - here) / 1e-3 for step in steps)
    if not result.converged:
        print("   ", *result.summary().sections[0].lines[:-1])
    return result.converged, gap, slope


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    found = []
    for name, long, surv in markers():
        for how in MODELS if name in sys.argv[1:] or not sys.argv[1:] else ():
            found.append(check(how, long, surv))
            print(
                name,
                *how.values(),
                "converged: {}, gap {:.4f}, slope {:.4f}".format(*found[-1]),
                flush=True,
            )
    converged, gaps, slopes = np.array(found).T
    print(
        f"{converged.sum():.0f} of {len(found)} converged. Among those, the largest gap is "
        f"{np.max(np.abs(gaps[converged > 0])):.4f} and the largest slope {np.nanmax(slopes):.4f}."
    )
