"""Markers with a serial process, against dense covariance matrices."""

import cohorts
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmjax as jm

KEY = jax.random.key(0)
TRUTH = {"y:Intercept": 1, "y:t": 0.2, "y:sigma": 0.3, "y:var(Intercept)": 0.6}
SERIAL = {"ou": {"variance": 0.5, "range": 1.0}, "brownian": {"variance": 0.2}}


def covariance(p, s, t):
    s, t = np.asarray(s)[:, None], np.asarray(t)
    ou = "y:serial range" in p
    shape = np.exp(-np.abs(s - t) / p["y:serial range"]) if ou else np.minimum(s, t)
    return p["y:var(Intercept)"] + p["y:serial variance"] * shape


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ou", pytest.param("brownian", marks=pytest.mark.slow)])
def test_the_likelihood_residuals_and_forecasts_are_those_of_the_dense_normal(kind, tmp_path):
    def design(key):
        return jm.Design(jax.random.uniform(key, (120, 14), maxval=5), jnp.linspace(2, 5, 120))

    truth = TRUTH | {f"y:serial {name}": x for name, x in SERIAL[kind].items()}
    model = jm.Model(jm.Marker("y ~ t", serial=kind), None)
    data = jm.simulate(KEY, model, design, truth, time="t")
    jm.fit(model, data).save(tmp_path / "fit.jm", data=True)
    fit, total = jm.load(tmp_path / "fit.jm"), 0
    assert all(abs(fit.params[name] - x) < 3 * fit.table["se"][name] for name, x in truth.items())
    p, visits = fit.params, data.visits
    visits = visits.assign(rest=visits.y - p["y:Intercept"] - p["y:t"] * visits.t)

    def dense(own):
        return covariance(p, own.t, own.t) + p["y:sigma"] ** 2 * np.eye(len(own))

    for _, own in visits.groupby("id"):
        total += stats.multivariate_normal(cov=dense(own)).logpdf(own.rest)
    assert fit.log_likelihood == pytest.approx(total, abs=1e-4)
    scores = jm.residuals(fit)["quantile"]
    assert abs(scores.autocorr()) < 0.1 and scores.std() == pytest.approx(1, abs=0.06)
    times, own = np.array([1.0, 3.1, 6]), visits.query("id == 100 and t <= 3")
    found = jm.predict_markers(fit, data.subset([100]), times, 3, measurement=True, draws=4000)
    gain = np.linalg.solve(dense(own), reach := covariance(p, own.t, times))
    mean = p["y:Intercept"] + p["y:t"] * times + own.rest.to_numpy() @ gain
    variance = np.diag(covariance(p, times, times) - reach.T @ gain) + p["y:sigma"] ** 2
    np.testing.assert_allclose(found["mean"], mean, atol=1e-6)
    np.testing.assert_allclose(found["upper"] - found["lower"], 3.92 * np.sqrt(variance), rtol=0.06)


@pytest.mark.filterwarnings("ignore:The fit is singular")
def test_it_is_nlmes_exponential_correlation_with_a_nugget(pbc):
    fit = jm.fit(jm.Model(jm.Marker("log(bili) ~ year", serial="ou", name="y"), None), pbc)
    assert fit.log_likelihood == pytest.approx(-1499.1154, abs=0.01)
    assert fit.params["y:serial range"] == pytest.approx(23.86, rel=0.02)


def test_what_it_cannot_be_combined_with_is_refused():
    for options in (dict(family="poisson"), dict(censoring="low")):
        with pytest.raises(ValueError, match="serial"):
            jm.Marker("y ~ t", serial="ou", **options)
    visits, events = cohorts.tables(20)
    early = cohorts.data(visits.assign(t=visits.t - 1), events.assign(start=-1.0), start="start")
    with pytest.raises(jm.DataError, match="Brownian"):
        jm.fit(jm.Model(jm.Marker("y ~ t", serial="brownian"), None), early)


@pytest.mark.slow
def test_a_brownian_variance_is_tested_on_its_boundary():
    data = cohorts.data(*cohorts.tables(100))
    data = cohorts.data(data.visits.eval("y = y + 0.25 * sin(t + 2.4 * id)"), data.events)
    small, large = (
        jm.fit(jm.Model(jm.Marker("y ~ t", serial=x), None), data) for x in (None, "brownian")
    )
    test = jm.likelihood_ratio_test(small, large)
    assert 2 * test.p / stats.chi2.sf(test.statistic, 1) == pytest.approx(1)
