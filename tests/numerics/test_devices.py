"""Which device is given some work, on a machine that is made to look as if it had a GPU."""

from types import SimpleNamespace

import cohorts
import jax
import numpy as np
import pytest
import study_worker as worker

import jmjax as jm
from jmjax.numerics import devices
from jmjax.numerics.precision import on_host
from jmjax.optimise.settings import Settings
from jmjax.optimise.verdict import Status
from jmjax.studies import jobs
from jmjax.studies.program import Program

CARD = SimpleNamespace(platform="gpu", process_index=0)
PROCESSOR = jax.local_devices(backend="cpu")[0]


@pytest.fixture
def with_a_card(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "devices", lambda kind=None: [PROCESSOR if kind == "cpu" else CARD])
    monkeypatch.setitem(jax.config._value_holders, "jax_platforms", SimpleNamespace(value=None))


def test_only_long_work_is_moved_to_an_accelerator(with_a_card):
    problem = jm.prepare(cohorts.model(), cohorts.data(*cohorts.tables(100)))
    assert not devices.on_processor()
    with on_host():
        assert devices.on_processor()
    assert Settings().device(problem) == "cpu"
    assert Settings().device(problem, fits=1e9) is CARD


def test_a_small_fit_compiles_nothing_beside_an_accelerator(with_a_card):
    with jax.no_tracing(True):
        assert jm.fit(cohorts.model(), cohorts.data(*cohorts.tables(100))).converged


def test_the_users_choice_of_device_stands(with_a_card):
    assert devices.Placement.of([CARD]).suited(lambda: False) == [CARD]
    assert devices.Placement.of(None).suited(lambda: False) == [PROCESSOR]
    for choice in ("cpu", PROCESSOR):
        with jax.default_device(choice):
            assert devices.Placement.of(None).suited(lambda: True) == [PROCESSOR]
            assert devices.default_among([PROCESSOR]) == choice == devices.host_device()


def test_with_no_processor_among_the_platforms_everything_is_on_the_card(with_a_card):
    jax.config._value_holders["jax_platforms"].value = "cuda"
    assert devices.host_device() is None
    assert devices.Placement.of(None).suited(lambda: False) == [CARD]


@pytest.mark.slow
def test_the_host_finishes_replicates_while_one_accelerator_runs_the_next_job(monkeypatch):
    simulator, summarised, again, redone = worker.simulator(), Program.summarised, Program.again, []
    plain = worker.study(simulator, 20)

    def coarse(self, found):
        """The traced fits of some replicates ask for a finer rule over time."""
        traced = self.settings.repeated
        late = traced and found["estimate"][0] > 0
        return summarised(self, dict(found, status=Status.TIME_ERROR) if late else found)

    monkeypatch.setattr(jobs, "is_one_processor", lambda mesh: False)
    monkeypatch.setattr("jmjax.studies.grid_of_methods.WORTH_A_KERNEL", 0)
    monkeypatch.setattr(Program, "summarised", coarse)
    monkeypatch.setattr(Program, "again", lambda *x: redone.append(x[1]) or again(*x))
    found = worker.study(simulator, 20, batch_size=2)
    assert sorted(redone) == list(np.flatnonzero(plain.estimate.iloc[:, 0] > 0)) != []
    assert not found.failures
    np.testing.assert_allclose((found.estimate - plain.estimate) / plain.se, 0, atol=0.02)
