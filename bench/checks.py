"""Statistical checks that take too long for the test suite.

Usage: python bench/checks.py {ferrer-application,paquid,noisy-markers,calibration,latency} ...
"""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from typing import Any

import cases
import designs
import jax
import numpy as np
import pandas as pd
from scipy import stats

import jmjax as jm


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def ferrer_application() -> None:
    """Section 5.2's model recovers the values that its data were simulated from."""
    scenario = designs.ferrer_application()
    data = jm.simulate(
        jax.random.key(1), scenario.model, scenario.design, scenario.truth, **scenario.options
    )
    fit, seconds = timed(lambda: jm.fit(scenario.model, data))
    table = fit.table.join(pd.Series(scenario.truth, name="truth"), how="inner")
    covered = (table.lower < table.truth) & (table.truth < table.upper)
    print(
        jm.transition_table(data),
        f"\n{fit} in {seconds:.0f} s; {covered.sum()} of {len(covered)} intervals hold the truth",
    )
    assert fit.converged and covered.mean() >= 0.88


def paquid() -> None:
    """Section 8's model, and its log-likelihood by plain importance sampling from the prior."""
    model, data = cases.paquid()
    fit, seconds = timed(lambda: jm.fit(model, data()))
    print(fit.summary(), f"\n{seconds:.0f} s", flush=True)
    p, effects = fit.params, ["depth", "width", "centre"]
    covariance = [
        [
            p[f"y:var({a})"] if a == b else p.get(f"y:cov({a}, {b})", p.get(f"y:cov({b}, {a})"))
            for a in effects
        ]
        for b in effects
    ]
    b = stats.qmc.MultivariateNormalQMC(np.zeros(3), covariance, seed=1).random(2**18)
    with jax.enable_x64(True):
        problem = jm.prepare(model, data())
        prior = stats.multivariate_normal(cov=covariance).logpdf(b)

        @jax.jit
        def estimate(subject: jm.Subject) -> Any:
            logs = jax.lax.map(lambda x: problem.log_density(p, x, subject), b, batch_size=256)
            return jax.nn.logsumexp(logs - prior) - np.log(len(b))

        sampled = sum(estimate(problem.subject(k)) for k in range(len(data().ids)))
    print(
        f"Log-likelihood {fit.log_likelihood:.2f}; from {len(b):,} draws for each subject, "
        f"{sampled:.2f}"
    )
    assert (
        fit.converged
        and np.isfinite(fit.table["se"]).all()
        and abs(sampled - fit.log_likelihood) < 0.5
    )


def jmfit_tables() -> Callable[[int], tuple[pd.DataFrame, pd.DataFrame]]:
    scenario = designs.jmfit()
    simulator = jm.Simulator(scenario.model, scenario.design, **scenario.options)

    def draw(seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        with jax.enable_x64(True):
            data = simulator.data(simulator(jax.random.key(seed), scenario.truth))
        surv = data.events[["id", "stop", "status", *designs.JMFIT_COVARIATES]]
        return data.visits[["id", "y", "t"]].merge(surv.drop(columns=["stop", "status"])), surv

    return draw


def noisy_markers() -> None:
    """Zhang et al., section 4.2: ΔAIC falls as noise is added to the subjects' trajectories."""
    draw, rows = jmfit_tables(), []
    for seed in range(100):
        long, surv = draw(seed)
        noise = np.random.default_rng(seed).normal(size=(2, len(surv)))[:, long["id"] - 1]
        markers = {
            sd: long.assign(y=long["y"] + sd * (noise[0] + noise[1] * long["t"]))
            for sd in (0, 0.1, 0.5, 1)
        }
        table = jm.jmfit_table(markers, surv, model="SPM2L", npieces=1)
        assert table["converged"].all()
        rows.append(table["delta_aic"])
    found = pd.DataFrame(rows).agg(["mean", "sem"])
    print(found.round(2))
    assert found.loc["mean"].is_monotonic_decreasing


def calibration() -> None:
    """Simulation-based calibration: the truth's rank among posterior draws is uniform."""
    model = jm.Model(jm.Marker("y ~ t"), jm.Hazard("~ 1", jm.Weibull()))
    laws = {
        "y:Intercept": (jm.Normal(0, 1), stats.norm(0, 1)),
        "y:t": (jm.Normal(0, 0.3), stats.norm(0, 0.3)),
        "y:sigma": (jm.Gamma(10, 20), stats.gamma(10, scale=1 / 20)),
        "y:var(Intercept)": (jm.InverseWishart(8, [[6]]), stats.invgamma(4, scale=3)),
        "event:Intercept": (jm.Normal(-1, 0.5), stats.norm(-1, 0.5)),
        "event:shape": (jm.Gamma(20, 20), stats.gamma(20, scale=1 / 20)),
        "event:value(y)": (jm.Normal(0, 0.5), stats.norm(0, 0.5)),
    }
    priors = {name: prior for name, (prior, _) in laws.items()}
    simulator = jm.Simulator(
        model, lambda key: jm.Design(np.arange(4.0), np.full(30, 4.0)), time="t"
    )
    rng, ranks = np.random.default_rng(0), []
    for seed in range(200):
        truth = {name: law.rvs(random_state=rng) for name, (_, law) in laws.items()}
        with jax.enable_x64(True):
            data = simulator.data(simulator(jax.random.key(seed), truth))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jm.ConvergenceWarning)  # the run is short on purpose
            posterior = jm.sample(
                jax.random.key(1000 + seed), model, data, priors=priors, chains=2, draws=250
            )
        ranks.append(
            {name: np.sum(posterior.draws[name].ravel()[::5][:99] < x) for name, x in truth.items()}
        )
    counts = pd.DataFrame(ranks).floordiv(10).apply(np.bincount, minlength=10).T
    counts["p"] = stats.chisquare(counts, axis=1).pvalue
    print(counts.round(3))
    assert counts["p"].min() > 0.01 / len(counts)


def latency() -> None:
    """Warm times of calls that have no peer here."""
    long, surv = jmfit_tables()(0)
    visits, patients = jm.datasets.pbc()
    data = jm.Data(visits, patients, id="id", time="year", stop="years", status="died")
    fit = jm.fit(
        jm.Model(jm.Marker("log(bili) ~ year * drug", "~ year"), jm.Hazard("~ drug + age")), data
    )
    calls = {
        "jmfit, SPM2L, 400 subjects and 7 covariates": lambda: jm.jmfit(
            long, surv, "SPM2L", npieces=1
        ),
        "predict_states, 225 subjects at 20 times": lambda: jm.predict_states(
            fit, data, np.linspace(4.5, 14, 20), 4
        ),
    }
    for name, call in calls.items():
        first, *rest = (timed(call)[1] for _ in range(6))
        print(f"{name}: {statistics.median(rest):.2f} s warm, {first:.1f} s at first")


if __name__ == "__main__":
    checks = {
        f.__name__.replace("_", "-"): f
        for f in (ferrer_application, paquid, noisy_markers, calibration, latency)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=checks)
    warnings.simplefilter("ignore", jm.DataWarning)  # two of the designs keep late visits
    for name in parser.parse_args().names:
        checks[name]()
