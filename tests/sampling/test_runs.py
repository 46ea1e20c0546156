"""Runs that go on until they mix, and the surrogate that makes costly ones quick."""

from dataclasses import replace

import cohorts
import jax
import numpy as np
import pytest
import study_worker as worker

import jmjax as jm
from jmjax.numerics.backend import HOST
from jmjax.numerics.precision import on_host
from jmjax.optimise.settings import Settings
from jmjax.report import progress
from jmjax.sampling import mcmc, runs, surrogate
from jmjax.sampling.target import Target, with_slope
from jmjax.studies import replicate_fits

DATA = cohorts.data(*cohorts.tables(60))
PLAIN = jm.Model(None, jm.Hazard("~ x", jm.Exponential(), None))


def test_a_sample_of_rows_is_unbiased_and_has_the_largest():
    rng = np.random.default_rng(0)
    bends = np.append(rng.exponential(size=300), 500)
    samples = np.array([surrogate._sample_rows(rng, bends, 40) for _ in range(3000)])
    assert np.all((samples > 0).sum(1) == 40) and np.all(samples[:, -1] == 1)
    assert abs(samples.mean() - 1) < 0.01 and np.abs(samples.mean(0) - 1).max() < 0.5


def test_a_sample_of_the_rows_of_many_batches_is_one_small_batch(monkeypatch):
    monkeypatch.setattr("jmjax.passes.batches.BATCH", 32)
    with on_host():
        own = Settings().objective(jm.prepare(PLAIN, cohorts.data(*cohorts.tables(150))), HOST)
        own = own.with_problem(mcmc.with_priors(own, None))
        free, levels, modes = own.problem.initial, own.first_levels(), own.first_modes()
        factors = np.where(np.arange(150) % 7 == 3, np.arange(150.0), 0)
        target = Target.around(
            own, levels - (factors == 0), modes, free, np.eye(len(free)), factors
        )
        value, slope = with_slope.briefly(0 * free, target)
        rows, (penalty, pull, _) = own(free, levels, modes), own.ridge(free)
    assert len(own.batches) > 4 and sum(len(each[1]) for each in target.batches) == 32
    assert value == pytest.approx(factors @ rows.values - penalty, rel=1e-10)
    np.testing.assert_allclose(slope, factors @ rows.scores - pull, rtol=1e-8)


@pytest.mark.long
@pytest.mark.optimised
def test_a_surrogate_from_few_subjects_leaves_the_posterior_exact(monkeypatch):
    data, made = cohorts.data(*cohorts.tables(400)), []
    plain = jm.sample(jax.random.key(0), cohorts.model(), data)
    monkeypatch.setattr(surrogate, "COSTLY", 0)
    monkeypatch.setattr(surrogate, "FEWEST_ROWS", 32)
    monkeypatch.setattr(
        runs, "target_at", lambda *x: made.append(surrogate.target_at(*x)) or made[0]
    )
    guided = jm.sample(jax.random.key(1), cohorts.model(), data)
    assert np.count_nonzero(made[0].rough.batches[0][3].weight) == 32
    assert ((guided.table["mean"] - plain.table["mean"]) / plain.table["sd"]).abs().max() < 0.1
    np.testing.assert_allclose(guided.table["sd"], plain.table["sd"], rtol=0.07)


@pytest.mark.slow
def test_the_tests_that_a_good_surrogate_is_spared_would_have_passed(monkeypatch, x64):
    data, made = cohorts.data(*cohorts.tables(3000)), []
    monkeypatch.setattr(surrogate, "COSTLY", 0)
    monkeypatch.setattr(
        runs, "target_at", lambda *x: made.append(surrogate.target_at(*x)) or made[-1]
    )
    spared = jm.sample(jax.random.key(0), PLAIN, data)._kept
    monkeypatch.setattr(surrogate, "TRUSTED", 0)
    tested = jm.sample(jax.random.key(0), PLAIN, data)._kept
    assert made[0].rough.error < 0.03 < made[1].rough.error
    ours, theirs = (x.free.reshape(-1, x.free.shape[-1]) for x in (spared, tested))
    assert np.abs((ours.mean(0) - theirs.mean(0)) / theirs.std(0)).max() < 0.1
    u = np.linalg.solve(made[0].root, (ours - made[0].centre).T).T
    true, rough = (np.asarray(jax.lax.map(x.__call__, u)) for x in (made[0], made[0].rough))
    pairs = (np.stack([x[1:], x[:-1]], 1) for x in (u, rough))
    bounds = jax.vmap(made[0].rough.largest_error)(*pairs)
    assert np.mean(np.abs(np.diff(true - rough)) > bounds) < 0.002
    gaps = np.abs(spared.log_density.ravel() - true)
    assert np.mean(gaps > 1e-8) > 0.5 and gaps.mean() < 2 * made[0].rough.error


def test_a_divergence_starts_the_run_again_with_shorter_steps(monkeypatch):
    block, steps = mcmc.block, []

    def diverging(backend, target, run, key, index, *rest):
        steps.append(np.exp(run.chains.tuning[:, 1]).mean())
        run, draws = block(backend, target, run, key, index, *rest)
        return run, draws._replace(divergent=draws.divergent | (index == 6))

    monkeypatch.setattr(mcmc, "block", diverging)
    posterior = jm.sample(jax.random.key(0), PLAIN, DATA)
    assert posterior.converged and posterior._sampler.warm == 7 and steps[-1] < 0.6 * steps[6]
    with pytest.warns(jm.ConvergenceWarning, match="100 draws diverged"):
        jm.sample(jax.random.key(0), PLAIN, DATA, draws=500)


def test_a_long_run_shows_the_time_left_even_in_a_log(monkeypatch, capsys):
    jm.sample(jax.random.key(0), PLAIN, DATA)
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "LOG_DELAY", 1e-9)
    monkeypatch.setattr(progress, "LOG_INTERVAL", 0)
    jm.sample(jax.random.key(0), PLAIN, DATA, progress=False)
    assert not capsys.readouterr().err
    jm.sample(jax.random.key(0), PLAIN, DATA)
    shown = capsys.readouterr().err
    assert "/1100 draws" in shown and " left" in shown


@pytest.mark.parametrize("batch_size", [None, pytest.param(2, marks=pytest.mark.slow)])
def test_a_study_extends_its_chains_until_they_mix(monkeypatch, batch_size):
    options = dict(model=PLAIN, method="sample", draws=25, chains=1, batch_size=batch_size)
    study = jm.study(worker.KEY, worker.simulator(), worker.TRUTH, 4, **options)
    found = study.replicates
    assert found["converged"].all() and (found["draws"] > 25).all()
    assert (found["ess"] > replicate_fits.MIXED.ess).all()
    if batch_size is None:
        monkeypatch.setattr(runs, "MOST_DRAWS", 50)
        monkeypatch.setattr(replicate_fits, "MIXED", runs.Standard(1.05, 1000, 0))
        with pytest.warns(jm.ConvergenceWarning, match="did not mix"):
            short = jm.study(worker.KEY, worker.simulator(), worker.TRUTH, 2, **options)
        assert (short.replicates["draws"] == 50).all()


@pytest.mark.slow
def test_a_surrogate_never_rises_far_from_the_mode(monkeypatch, x64):
    """Its quadratic would, along a coefficient whose likelihood flattens out."""
    monkeypatch.setattr(surrogate, "COSTLY", 0)
    monkeypatch.setattr(surrogate, "WORTH_PROPOSING", 0.1)
    model = jm.Model(jm.Marker("y ~ t"), jm.Hazard("~ x", jm.Exponential()))
    objective = Settings().objective(jm.prepare(model, cohorts.data(*cohorts.tables(150))), HOST)
    objective = objective.with_problem(mcmc.with_priors(objective, None))
    root = mcmc.normal_root(objective, mode := mcmc.posterior_mode(objective))
    rough = surrogate.target_at(objective, mode, root).rough
    rough, unit = (
        replace(rough, correction=rough.correction + 3 * np.eye(len(root) + 1)),
        np.eye(len(root)),
    )
    values = [
        with_slope.outermost(u, rough)[0] for u in np.vstack([0 * unit[0], 20 * unit, -20 * unit])
    ]
    assert max(values[1:]) < values[0] - 10
    # No test is spared where that ceiling has hidden the surrogate's own value.
    exact = replace(rough, error=np.zeros(()))
    assert exact.largest_error(20 * unit[:1], np.array(values[1:2])) > 5
