"""Covariates on a nonlinear marker's parameters, and errors that grow with the level."""

import cohorts
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import jmjax as jm

VISITS, EVENTS = cohorts.tables(70)


def line(t, own):
    return own["a"] + own["b"] * t


@pytest.mark.slow
def test_formulas_on_a_line_give_the_linear_model(tmp_path):
    formulas = {"a": "~ group + x", "b": "~ group"}
    marker = jm.NonlinearMarker("y", line, dict(a=1.0, b=0.0), random="a", formulas=formulas)
    data, hazard = cohorts.data(VISITS, EVENTS), jm.Hazard("~ 1", jm.Exponential())
    own = jm.fit(jm.Model(marker, hazard), data)
    usual = jm.fit(jm.Model(jm.Marker("y ~ t * group + x"), hazard), data)
    assert own.log_likelihood == pytest.approx(usual.log_likelihood, abs=0.01)
    found, wanted = own.table.loc["y:b:group[T.b]"], usual.table.loc["y:t:group[T.b]"]
    np.testing.assert_allclose(found, wanted, atol=0.01)
    own.save(tmp_path / "fit.jm")
    loaded = jm.load(tmp_path / "fit.jm", model=own.model)
    means = (
        jm.predict_markers(x, data.subset([1, 2]), [3], 0.1, level=None) for x in (loaded, usual)
    )
    np.testing.assert_allclose(*(x["mean"] for x in means), atol=0.005)
    for text, message in (("~ t", "trajectory itself"), ("~ x + I(2 * x)", "collinear|repeat")):
        with pytest.raises(ValueError, match=message):
            bad = jm.NonlinearMarker("y", line, dict(a=1.0, b=0.0), formulas={"b": text})
            jm.fit(jm.Model(bad, None), data)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", ["proportional", pytest.param("combined", marks=pytest.mark.long)]
)
def test_errors_that_grow_with_the_level_match_brute_force_under_a_detection_limit(family):
    start = dict(size=jm.Positive(8.0), rate=jm.Positive(0.3))
    options = dict(random="size", formulas={"rate": "~ arm"}, family=family, censoring="low")
    marker = jm.NonlinearMarker(
        "y", lambda t, p: p["size"] * jnp.exp(-p["rate"] * t), start, **options
    )
    truth = {"y:size": 10, "y:rate": 0.5, "y:rate:arm": 0.4, "y:cv": 0.15, "y:var(size)": 0.2}
    truth |= {"y:sigma": 0.3} if family == "combined" else {}

    def design(key):
        stop, arm = jnp.linspace(2.5, 6, 80), jnp.arange(80) % 2
        return jm.Design(jnp.arange(6.0), stop, {"arm": arm}, limits={"y": (0.5, None)})

    data = jm.simulate(jax.random.key(0), model := jm.Model(marker, None), design, truth, time="t")
    fit = jm.fit(model, data)
    assert all(abs(fit.params[name] - x) < 3 * fit.table["se"][name] for name, x in truth.items())
    p, rows, b = fit.params, data.visits.merge(data.events[["id", "arm"]]), np.linspace(-3, 3, 1201)
    decay = np.exp(-p["y:rate"] * np.exp(p["y:rate:arm"] * rows.arm) * rows.t).to_numpy()
    mean = p["y:size"] * np.exp(b) * decay[:, None]
    each = stats.norm(mean, np.hypot(p.get("y:sigma", 0), p["y:cv"] * mean))
    y, low = rows.y.to_numpy()[:, None], rows.low.to_numpy()[:, None] != 0
    logs = np.add.reduceat(
        np.where(low, each.logcdf(y), each.logpdf(y)), np.unique(rows.id, True)[1]
    )
    logs += stats.norm(0, np.sqrt(p["y:var(size)"])).logpdf(b) + np.log(b[1] - b[0])
    assert low.any() and fit.log_likelihood == pytest.approx(logsumexp(logs, 1).sum(), abs=0.01)
