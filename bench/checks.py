"""Statistical checks that take too long for the test suite.

Usage: python bench/checks.py NAME ...
"""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import cases
import designs
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special, stats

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


def importance_sample(log_density: Callable[[np.ndarray], Any], size: int) -> float:
    """log ∫ exp(log_density(z)) dz, from a standard normal mixed with a Student t that adapts."""
    mean, spread = np.zeros(size), np.eye(size)
    for seed, count in enumerate([2**10] * 6 + [2**15]):
        u = stats.qmc.Sobol(size + 1, seed=seed).random(count) + 2.0**-31
        normal = stats.norm.ppf(u[:, :size])
        heavy = normal * np.sqrt(4 / stats.chi2.ppf(u[:, size:], 4))
        z = np.where(np.arange(count)[:, None] < count // 4, normal, 0)
        z[count // 4 :] = mean + heavy[count // 4 :] @ np.linalg.cholesky(spread).T
        proposal = np.logaddexp(
            np.log(0.25) + stats.norm.logpdf(z).sum(1),
            np.log(0.75) + stats.multivariate_t(mean, spread, df=4).logpdf(z),
        )
        logs = np.asarray(log_density(z)) - proposal
        weights = special.softmax(logs)
        mean, spread = weights @ z, np.cov(z.T, aweights=weights, bias=True) + spread / 5
    return special.logsumexp(logs) - np.log(count)


def paquid() -> None:
    """Section 8's model, and its log-likelihood by importance sampling.

    Its maximum has a singular covariance. Sampling also shows that a variance of the centre's own
    lowers the likelihood.
    """
    model, data = cases.paquid()
    fit, seconds = timed(lambda: jm.fit(model, data()))
    print(fit.summary(), f"\n{seconds:.0f} s", flush=True)
    p, effects = fit.params, ["depth", "width", "centre"]
    covariance = np.zeros((3, 3))
    covariance[np.tril_indices(3)] = [
        p[name] for name in designs.covariance("y", effects, np.eye(3))
    ]
    two = np.linalg.cholesky(covariance[:2, :2])
    problem = jm.prepare(model, data())

    @jax.jit
    def log_density(root: Any, subject: jm.Subject, z: Any) -> Any:
        every = dict(p) | designs.covariance("y", effects, root @ root.T)
        params = {name: every[name] for name in problem.names}
        logs = jax.lax.map(
            lambda b: problem.log_density(params, b, subject), z @ root.T, batch_size=256
        )
        return logs + jnp.sum(jnp.log(jnp.diagonal(root)))

    def sampled(own: float) -> float:
        last = [*np.linalg.solve(two, covariance[2, :2]), own]
        root = np.vstack([np.pad(two, ((0, 0), (0, 1))), last])
        with jax.enable_x64(True):
            subjects = map(problem.subject, range(len(data().ids)))
            total = sum(importance_sample(partial(log_density, root, s), 3) for s in subjects)
        print(f"By importance sampling, with an SD of its own of {own}: {total:.2f}", flush=True)
        return total

    singular, regular = sampled(0.001), sampled(0.1)
    assert np.isfinite(fit.table["se"]).all()
    assert abs(singular - fit.log_likelihood) < 0.5 and regular < singular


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


def paquid_classes() -> None:
    """lcmm's fits with 1, 2 and 3 latent classes, from no starting values."""
    for count, published in enumerate([-9449.079, -9337.187, -9294.952], 1):
        case = cases.paquid_classes(count)
        fit, seconds = timed(partial(jm.fit, case.model, case.data()))
        best = np.sum(fit.starts > fit.starts.max() - 0.1)
        print(f"{fit} against {published}, in {seconds:.1f} s; {best} of {len(fit.starts)} starts")


def incidence_posterior() -> None:
    """`sample` with its default priors and settings, on Thomadakis et al.'s first design.

    Each time includes the compilation, as the caches are emptied first.
    """
    model, data = cases.cif()
    scenario = designs.thomadakis(0)
    cohorts = {"the authors' cohort": (model, data())}
    for seed in (1, 2, 3):
        drawn = jm.simulate(
            jax.random.key(seed),
            scenario.model,
            scenario.design,
            scenario.truth,
            **scenario.options,
        )
        cohorts[f"fresh cohort {seed}"] = scenario.fitted, drawn
    for name, cohort in cohorts.items():
        jax.clear_caches()
        posterior, seconds = timed(partial(jm.sample, jax.random.key(0), *cohort))
        print(f"{name}: {posterior}, in {seconds:.0f} s", flush=True)
        assert posterior.converged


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
    functions = (
        ferrer_application,
        paquid,
        paquid_classes,
        noisy_markers,
        calibration,
        incidence_posterior,
        latency,
    )
    checks = {f.__name__.replace("_", "-"): f for f in functions}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=checks)
    warnings.simplefilter("ignore", jm.DataWarning)  # two of the designs keep late visits
    for name in parser.parse_args().names:
        checks[name]()
