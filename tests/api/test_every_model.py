"""Whatever fits also predicts, is scored, and survives being saved."""

import cohorts
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jmjax as jm

MARKER, HAZARD = jm.Marker("y ~ t"), jm.Hazard("~ x", jm.Exponential())


def plain(**options):
    return cohorts.data(*cohorts.tables(120, **options), start="start")


def switching():
    visits, events = cohorts.tables(120)
    early = events.assign(
        stop=np.minimum(events.stop, 0.7), status=events.status * (events.stop <= 0.7)
    )
    late = events[events.stop > 0.7].assign(start=0.7, x=lambda f: f.x + f.id % 2)
    return cohorts.data(visits, pd.concat([early, late]), start="start")


def curve(t, p):
    return p["level"] + p["gain"] * jnp.tanh(t / 3)


KINDS = {
    "strata": lambda: (
        jm.Model(MARKER, jm.Hazard("~ x", jm.Piecewise(pieces=2), strata="group")),
        plain(),
    ),
    "delayed entry": lambda: (
        jm.Model(MARKER, jm.Hazard("~ x"), entry="truncated"),
        plain(entry=True, link=1.2),
    ),
    "time-varying covariates": lambda: (jm.Model(MARKER, HAZARD), switching()),
    "competing causes": lambda: (
        jm.Model(MARKER, {1: HAZARD, 2: jm.Hazard("~ x", jm.BSpline(0))}),
        plain(causes=2),
    ),
    "cycles": lambda: (
        jm.Model(MARKER, dict.fromkeys(cohorts.WANDERING, HAZARD)),
        cohorts.data(*cohorts.wandering(100), **cohorts.SPELLS),
    ),
    "several markers": lambda: (
        jm.Model([MARKER, jm.Marker("w ~ 1")], HAZARD, correlated_errors=True),
        plain(),
    ),
    "nonlinear": lambda: (
        jm.Model(jm.NonlinearMarker("y", curve, dict(level=0.0, gain=0.0), random="level"), HAZARD),
        plain(),
    ),
    "non-Gaussian": lambda: (jm.Model(jm.Marker("count ~ 1", family="poisson"), HAZARD), plain()),
    "incidence": lambda: (
        jm.Model(MARKER, dict.fromkeys([1, 2], jm.Incidence("~ x", jm.Exponential(), c=1))),
        plain(causes=2),
    ),
    "latent classes": lambda: (
        jm.Model(MARKER, HAZARD, classes=jm.Classes(2, ["y:t", "event:Intercept"])),
        plain(),
    ),
    "Bayesian": lambda: (jm.Model(MARKER, HAZARD), plain()),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(
            k, marks=[pytest.mark.long] * (k in ("Bayesian", "nonlinear", "incidence", "cycles"))
        )
        for k in KINDS
    ],
)
def test_it_fits_predicts_and_is_scored(kind, tmp_path):
    model, data = KINDS[kind]()
    fit = jm.sample(jax.random.key(0), model, data) if kind == "Bayesian" else jm.fit(model, data)
    assert fit.converged
    fit.save(tmp_path / "fit.jm")
    loaded = jm.load(tmp_path / "fit.jm", model=model if kind == "nonlinear" else None)
    assert loaded.summary() == fit.summary()
    found = jm.predict_states(fit, data, [2, 3.5], 1.2, draws=40)
    pd.testing.assert_frame_equal(jm.predict_states(loaded, data, [2, 3.5], 1.2, draws=40), found)
    np.testing.assert_allclose(found.groupby(["id", "time"]).probability.sum(), 1)
    assert np.all((found.lower <= found.probability) & (found.probability <= found.upper))
    scores = jm.score(loaded, data, [2, 3.5], 1.2, predictions=found)
    # Some starting states hold few subjects, so the risks are compared over all of them together.
    gaps = scores.assign(gap=(scores.predicted - scores.observed) * scores.at_risk)
    totals = gaps.groupby(["state", "time"])[["gap", "at_risk"]].sum()
    np.testing.assert_allclose(totals.gap / totals.at_risk, 0, atol=0.1)
    assert scores.auc[scores.time == 3.5].mean() > 0.55 and scores.brier.max() < 0.26
