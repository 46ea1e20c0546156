import json
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import study_worker as worker
from fixtures import make

import jmjax as jm
from jmjax.studies.grid_of_methods import Grid
from jmjax.studies.program import Program


@pytest.fixture(scope="module")
def simulator():
    return worker.simulator()


@pytest.fixture(scope="module")
def whole(simulator):
    return worker.study(simulator)


def test_a_replicate_is_the_fit_of_its_own_cohort(simulator, whole):
    with jax.enable_x64(True):
        data = simulator.data(simulator(jax.random.fold_in(worker.KEY, 5), worker.TRUTH))
    fit = jm.fit(worker.MODEL, data)
    np.testing.assert_allclose(
        whole.estimate.loc[5, list(fit.params)], fit.table["estimate"], atol=1e-3
    )
    np.testing.assert_allclose(whole.upper.loc[5, list(fit.params)], fit.table["upper"], atol=3e-3)
    assert whole.se.loc[5, "twice"] == pytest.approx(2 * fit.table.se["event:x"], rel=5e-3)
    assert (
        whole.table.truth["twice"] == 1
        and whole.table.coverage.mean() > 0.85
        and "Monte Carlo" in whole.summary()
    )


@pytest.mark.long
def test_an_interrupted_study_resumes_in_other_batches(simulator, whole, tmp_path, monkeypatch):
    path, run, seen = tmp_path / "study.jm", Grid.run, []

    def watched(self, column, cells, indices):
        seen.extend(indices)
        return run(self, column, cells, indices)

    monkeypatch.setattr(Grid, "run", watched)
    worker.study(simulator, replicates=5, checkpoint=path, batch_size=2)
    resumed = worker.study(simulator, checkpoint=path)
    assert seen == list(range(12))
    pd.testing.assert_frame_equal(resumed.table, whole.table, rtol=1e-5)
    with pytest.raises(ValueError, match="another key"):
        worker.study(simulator, checkpoint=path, level=0.9)
    with pytest.raises(ValueError, match="another key"):
        other = dict(derived=lambda p, _: {"twice": 3 * p["event:x"]}, checkpoint=path)
        jm.study(worker.KEY, simulator, worker.TRUTH, 12, **other)


@pytest.mark.parametrize("processes", [1, 2])
@pytest.mark.long
def test_two_devices_or_two_processes_change_nothing(whole, tmp_path, processes):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    script = Path(worker.__file__)
    running = [
        subprocess.Popen([sys.executable, script, *map(str, (tmp_path, k, processes, port))])
        for k in range(processes)
    ]
    try:
        assert [each.wait(400) for each in running] == [0] * processes
    finally:
        for each in running:
            each.kill()
    plain = worker.fit()
    for k in range(processes):
        np.testing.assert_allclose(
            np.load(tmp_path / f"study{k}.npy"), whole.table, rtol=1e-5, atol=1e-8
        )
        sharded = np.load(tmp_path / f"fit{k}.npy")
        np.testing.assert_allclose((sharded - plain) / plain[:, 1:], 0, atol=5e-3)


@pytest.mark.long
def test_failures_are_counted_and_another_model_can_be_sampled(simulator):
    wrong = jm.Model(None, jm.Hazard("~ x", jm.Weibull(), None))
    with pytest.warns(jm.ConvergenceWarning, match="3 of 3 replicates failed"):
        stopped = jm.study(worker.KEY, simulator, worker.TRUTH, 3, model=wrong, max_steps=1)
    assert stopped.failures == {"ran out of steps": 3} and stopped.summary().startswith(
        "*** 3 FAILED"
    )
    sampled = jm.study(worker.KEY, simulator, worker.TRUTH, 3, model=wrong, method="sample")
    assert not sampled.failures and np.isnan(sampled.table.truth["event:Intercept"])
    np.testing.assert_allclose(sampled.replicates.dic, stopped.replicates.aic, atol=1.5)
    np.testing.assert_allclose(sampled.se, stopped.se, rtol=0.15)


def test_a_posterior_that_diverged_or_did_not_mix_is_a_failure(simulator, monkeypatch):
    def canned(self, index, problem, derivation):
        draws = np.random.default_rng(index).normal(size=(2, 500, len(self.source.true)))
        draws[0] += 3 * (index == 2)
        facts = dict(status=0, divergences=4 * (index == 1), dic=0)
        return dict(draws=draws, derived=np.zeros((200, 0)), **facts)

    monkeypatch.setattr(Program, "_sample", canned)
    with pytest.warns(jm.ConvergenceWarning, match="2 of 3 replicates failed"):
        study = jm.study(worker.KEY, simulator, worker.TRUTH, 3, method="sample")
    assert list(study.replicates.outcome) == ["converged", "draws diverged", "chains did not mix"]
    np.testing.assert_allclose(study.table["mean"], study.estimate.loc[0])


def test_a_basis_is_the_simulators_and_an_undefined_quantity_spoils_no_other():
    model = jm.Model(jm.Marker("y ~ ns(t, 2) + scale(x)", None), None)

    def design(key):
        x = 3 * jax.random.normal(key, (30,))
        return jm.Design(np.arange(11.0), np.linspace(1, 8, 30), {"x": x})

    def derived(p, _):
        return {"copy": p["y:Intercept"], "root": p["y:Intercept"] ** 0.5}

    simulator = jm.Simulator(model, design, time="t")
    truth = dict.fromkeys(simulator.names, 1.0) | {"y:Intercept": 0.0, "y:sigma": 0.1}
    with pytest.warns(jm.ConvergenceWarning, match="no interval.*root in"):
        study = jm.study(worker.KEY, simulator, truth, 40, derived=derived)
    table, negative = study.table, study.estimate["copy"] < 0
    assert np.all(np.abs(table.bias[:4]) < 3.5 * table.bias_mcse[:4])
    assert table.rmse[:5].max() < 0.1 and "root in" in study.summary()
    np.testing.assert_allclose(table.loc["copy"], table.loc["y:Intercept"], atol=1e-12)
    assert table.undefined["root"] == negative.sum() > 0
    assert table.coverage["root"] == (study.lower["root"][~negative] < 0).mean()
    with pytest.raises(ValueError, match="parameters' names 'y:sigma'"):
        jm.study(worker.KEY, simulator, truth, 1, derived=lambda p, _: {"y:sigma": 1.0})


@pytest.mark.parametrize("name", ["study-v1", pytest.param("study-v2", marks=pytest.mark.long)])
def test_a_saved_checkpoint_resumes_only_with_the_same_functions(tmp_path, name):
    path = shutil.copy(Path(make.__file__).with_name(f"{name}.jm"), tmp_path)
    expected = json.loads(Path(make.__file__).with_name(f"{name}.json").read_text())
    before = Path(path).read_bytes()
    np.testing.assert_allclose(make.study(path).estimate, expected, rtol=1e-12)
    with pytest.raises(ValueError, match="another key"):
        make.study(path, lambda t, p: p["a"] + p["b"] * t / 2)
    assert Path(path).read_bytes() == before
