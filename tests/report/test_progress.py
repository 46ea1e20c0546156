"""A long fit says what it is doing, and stops when it is told to."""

import threading

import cohorts
import pytest

import jmjax as jm
from jmjax.passes import objective, uncompiled
from jmjax.report import progress

DATA = cohorts.data(*cohorts.tables())


def test_the_bar_keeps_moving_while_there_are_no_steps(monkeypatch, capsys):
    informed, pause = objective.Objective.in_coordinates, threading.Event()
    monkeypatch.setattr(progress, "HEARTBEAT", 0.01)
    monkeypatch.setattr(
        objective.Objective, "in_coordinates", lambda *x: pause.wait(0.5) or informed(*x)
    )
    assert jm.fit(cohorts.model(), DATA, progress=True).converged
    assert capsys.readouterr().err.count("finding the standard errors") > 1


def test_an_interrupt_stops_a_fit_and_spoils_nothing(monkeypatch):
    monkeypatch.setattr(uncompiled, "MOST_SUBJECTS", 0)
    monkeypatch.setattr(uncompiled, "MOST_INFORMED", 0)
    before, run, calls = jm.fit(cohorts.model(), DATA), objective.Objective.sweep, []

    def interrupted(*inputs):
        calls.append(None)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return run(*inputs)

    monkeypatch.setattr(objective.Objective, "sweep", interrupted)
    with pytest.raises(KeyboardInterrupt):
        jm.fit(cohorts.model(), DATA, progress=True)
    assert len(calls) == 5 and not any("beat" in each.name for each in threading.enumerate())
    monkeypatch.setattr(objective, "LONGEST_CALL", 100)  # so that each pass is many short calls
    cohorts.same_fit(jm.fit(cohorts.model(), DATA), before)
