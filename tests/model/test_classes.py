"""Latent classes: the fit, its labels, forecasts, simulation and posteriors."""

from dataclasses import replace

import cohorts
import jax
import jax.numpy as jnp
import measured
import mixtures
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logsumexp, softmax

import jmjax as jm
from jmjax.optimise.class_labels import labelled_draws

slow = pytest.mark.long
VISITS, PATIENTS = measured.tables(120)
DATA = measured.data(VISITS, PATIENTS)
VARY = ["y:Intercept", "y:year", "y:sigma", "event:Intercept"]


@pytest.fixture(scope="module")
def fit():
    return jm.fit(mixtures.model(VARY, "~ age"), DATA)


def test_it_matches_brute_force(fit):
    logs = mixtures.by_class(fit.params, VISITS, PATIENTS)
    assert fit.converged and fit.log_likelihood == pytest.approx(logsumexp(logs, 1).sum(), abs=0.01)
    chances = softmax(logs, 1)
    np.testing.assert_allclose(fit.class_probabilities(), chances, atol=2e-4)
    table, first = fit.classification(), chances[:, 0] > 0.5
    assert list(table["subjects"]) == [first.sum(), (~first).sum()] and table["share"][1] > 0.5
    assert table.loc[2, "P(class 1)"] == pytest.approx(chances[~first, 0].mean(), abs=1e-4)
    doubt = -np.sum(chances * np.log(chances + 1e-300)) / (len(chances) * np.log(2))
    assert fit.entropy == pytest.approx(1 - doubt, abs=1e-4)
    assert f"Starts: {len(fit.starts)}, of which" in fit.summary()


def test_the_standard_errors_are_those_of_brute_force(fit):
    """Along a few directions, each scaled to one standard error."""
    root, rng = np.linalg.cholesky(fit.covariance), np.random.default_rng(0)
    top = mixtures.log_likelihood(fit.params, VISITS, PATIENTS)
    for direction in rng.normal(size=(2, len(root))):
        step = 0.05 * root @ direction / np.linalg.norm(direction)
        ends = (dict(fit.table["estimate"] + each) for each in (step, -step))
        up, down = (mixtures.log_likelihood(each, VISITS, PATIENTS) for each in ends)
        assert abs(up - down) / 0.1 < 0.01
        assert (2 * top - up - down) / 0.05**2 == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("vary", ["*", ["y:Intercept", "y:var(Intercept)"]])
def test_variances_may_vary_with_or_without_their_covariance(vary):
    fit = jm.fit(mixtures.model(vary), measured.data(*measured.tables()))
    expected = mixtures.log_likelihood(fit.params, *measured.tables())
    assert fit.converged and fit.log_likelihood == pytest.approx(expected, abs=0.01)


@pytest.mark.slow
def test_a_shared_covariance_that_is_in_the_way_is_named():
    with pytest.warns(jm.ConvergenceWarning, match=r"vary=: 'y:cov\(Intercept, year\)'"):
        jm.fit(mixtures.model(["y:Intercept", "y:var(Intercept)"]), DATA)


def test_a_forecast_averages_over_the_classes(fit):
    ids, landmark = PATIENTS.id[PATIENTS.years > 1][:6], 1.0
    risks = jm.predict_states(fit, DATA.subset(ids), [5.0], landmark)
    markers = jm.predict_markers(fit, DATA.subset(ids), [3.0], landmark, draws=200)
    effects = fit.effects
    for patient in PATIENTS[PATIENTS.id.isin(ids)].itertuples():

        def posterior(patient):
            seen = VISITS[(VISITS.id == patient.id) & (VISITS.year <= patient.years)]
            each = [mixtures.of_class(fit.params, k) for k in (1, 2)]
            b, logs, hazards = zip(
                *(mixtures.at_points(p, seen, patient) for p in each), strict=True
            )
            weights = softmax(np.array(logs) + mixtures.log_shares(fit.params, patient)[:, None])
            return each, np.array(b), weights, hazards

        each, b, weights, hazards = posterior(patient._replace(years=landmark, died=False))
        survival = np.sum(weights * [np.exp(f(landmark) - f(5.0)) for f in hazards])
        found = risks[risks.id == patient.id].iloc[0]
        assert found["probability"] == pytest.approx(survival, abs=1e-3)
        means = np.array([[p["y:Intercept"] + 3 * p["y:year"]] for p in each]) + b @ [1, 3]
        found = markers[markers.id == patient.id].iloc[0]
        assert found["mean"] == pytest.approx(np.sum(weights * means), abs=2e-3)
        inside = (means > found["lower"]) & (means < found["upper"])
        assert 0.88 < weights[inside].sum() < 0.995
        _, b, weights, _ = posterior(patient)
        expected = np.tensordot(weights, b, 2)
        np.testing.assert_allclose(effects.loc[patient.id], expected, atol=1e-3)


def test_it_survives_saving_without_its_data(fit, tmp_path):
    fit.save(tmp_path / "fit.jm")
    loaded = jm.load(tmp_path / "fit.jm")
    assert loaded.summary() == fit.summary() and loaded.model == fit.model
    pd.testing.assert_series_equal(loaded.starts, fit.starts)
    pd.testing.assert_frame_equal(loaded.class_probabilities(DATA), fit.class_probabilities())
    assert abs(jm.residuals(loaded, DATA)["standardised"].std() - 1) < 0.1


def test_a_start_is_kept_but_the_largest_class_comes_first(fit):
    def swapped(name):
        return name.replace("=1]", "=0]").replace("=2]", "=1]").replace("=0]", "=2]")

    start = {swapped(k): x for k, x in fit.params.items() if "membership" not in k}
    start |= {k: -x for k, x in fit.params.items() if "membership" in k}
    again = jm.fit(fit.model, DATA, start=start)
    cohorts.same_fit(again, fit, 5e-3)
    assert not len(again.starts)


def test_holds_and_ties_keep_their_meaning():
    stable = jm.fit(mixtures.model(link=None, hold={"y:year[class=2]": 0, "event:age": 0}), DATA)
    assert stable.params["y:year[class=2]"] == 0 < stable.params["y:year[class=1]"]
    tied = mixtures.model(["y:Intercept", "y:year"], tie=[["y:Intercept", "y:year"]])
    start = jm.prepare(tied, DATA).start
    assert start["y:year[class=1]"] == start["y:Intercept[class=1]"] != start["y:year[class=2]"]


def test_a_class_that_is_not_there_is_diagnosed():
    start = {"y:Intercept[class=2]": 30.0, "membership:Intercept[class=2]": -3}
    with pytest.warns(jm.ConvergenceWarning, match="Class 2 is empty"):
        assert not jm.fit(mixtures.model(link=None), DATA, start=start).converged
    with pytest.warns(jm.ConvergenceWarning, match="two classes are alike|is empty|no events"):
        alike = jm.fit(
            mixtures.model("event:Intercept", link=None), measured.data(*measured.tables())
        )
    assert not alike.converged


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jm.Classes(2), "which parameters differ"),
        (lambda: jm.Classes(2.5, "*"), "whole number"),
        (lambda: jm.prepare(mixtures.model("y:yaer"), DATA), "y:year"),
        (lambda: jm.prepare(mixtures.model(membership="~ year"), DATA), "does not change"),
        (lambda: jm.prepare(mixtures.model(membership="~ age + I(2 * age)"), DATA), "collinear"),
        (lambda: jm.prepare(mixtures.model(tie=[["y:year", "event:age"]]), DATA), "Vary all"),
    ],
)
def test_what_makes_no_sense_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_the_number_of_classes_has_no_likelihood_ratio_test(fit):
    one = jm.fit(replace(fit.model, classes=jm.Classes(1)), DATA)
    assert one.log_likelihood == pytest.approx(
        jm.fit(replace(fit.model, classes=None), DATA).log_likelihood, abs=1e-3
    )
    with pytest.raises(ValueError, match="BIC"):
        jm.likelihood_ratio_test(one, fit)


@slow
@pytest.mark.filterwarnings("ignore::jmjax.DataWarning")
@pytest.mark.parametrize(("count", "expected"), [(1, -9449.079), (2, -9337.187), (3, -9294.952)])
def test_lcmms_paquid_fits_need_no_starting_values(shared, count, expected):
    case = shared.paquid_classes(count)
    fit = jm.fit(case.model, case.data())
    assert fit.converged and fit.log_likelihood == pytest.approx(expected, abs=0.01)


@slow
def test_the_pure_functions_agree(fit, x64):
    problem = jm.prepare(fit.model, DATA)
    value, slope = jax.value_and_grad(jm.marginal_log_likelihood)(dict(fit.params), problem)
    assert value == pytest.approx(fit.log_likelihood, abs=0.01)
    slope = np.array([slope[name] for name in fit.params])
    assert slope @ fit.covariance.to_numpy() @ slope < 1e-3
    found = jax.jit(jm.maximize)(problem)
    assert found.converged
    for name, row in fit.table.iterrows():
        assert found.params[name] == pytest.approx(row["estimate"], abs=0.02 * row["se"])
        assert found.se[name] == pytest.approx(row["se"], rel=0.01)
    # The compiled forecasts, against those in NumPy and against their own paths.
    few = DATA.subset(PATIENTS.id[PATIENTS.years > 1][:4])
    paths = jm.predict_paths(jax.random.key(0), fit, few, 6.0, 1.0, draws=2000, uncertainty=False)
    risks = jm.predict_states(fit, few, [6.0], 1.0, level=None).query("state == 'event'")
    np.testing.assert_allclose(
        (paths.state_at(6) == "event").mean(axis=1), risks["probability"], atol=0.035
    )


GRAPH = jm.Model(
    jm.Marker("y ~ t"),
    {
        ("well", "ill"): jm.Hazard("~ 1", jm.Exponential()),
        ("well", "dead"): jm.Hazard("~ 1", jm.Exponential(), None),
        ("ill", "dead"): jm.Hazard("~ 1", jm.Exponential(), None),
    },
    classes=jm.Classes(2, ["y:t", "well->ill:Intercept"], "~ x"),
)
# The first class is the smaller, so a study must match its labels to these.
TRUTH = {"y:Intercept": 1, "y:t[class=1]": 0.6, "y:t[class=2]": -0.1, "y:sigma": 0.5}
TRUTH |= {"y:var(Intercept)": 0.5, "well->ill:value(y)": 0.4, "well->dead:Intercept": -3}
TRUTH |= {"well->ill:Intercept[class=1]": -1.8, "well->ill:Intercept[class=2]": -2.6}
TRUTH |= {"ill->dead:Intercept": -1.5, "membership:Intercept[class=2]": 0.3}
TRUTH |= {"membership:x[class=2]": 1.0}


def design(key, size=250):
    return jm.Design(jnp.arange(5.0), 5.0, {"x": 1.0 * jax.random.bernoulli(key, shape=(size,))})


@pytest.mark.long
@slow
def test_simulated_classes_are_recovered_on_a_graph(x64):
    drawn = jm.Simulator(GRAPH, lambda key: design(key, 8000), time="t")(jax.random.key(0), TRUTH)
    x = np.asarray(drawn.subjects["x"]) == 1
    assert np.mean(drawn.latent_class[x] == 2) == pytest.approx(expit(1.3), abs=0.02)
    simulator = jm.Simulator(GRAPH, design, time="t")
    chances = jm.marginal_states(TRUTH, simulator.problem, [4.0], {"x": 1.0})[0]
    assert np.mean(drawn.subjects.stop[x, 0] > 4) == pytest.approx(float(chances[0]), abs=0.02)
    study = jm.study(jax.random.key(1), simulator, TRUTH, 16)
    assert study.table["coverage"].mean() > 0.88
    assert (study.table["bias"].abs() < 3.5 * study.table["bias_mcse"]).all()


@pytest.mark.long
@slow
@pytest.mark.filterwarnings("ignore:The (chains|effective)")
def test_a_posterior_keeps_its_labels(tmp_path):
    data = jm.simulate(jax.random.key(2), GRAPH, design, TRUTH, time="t")
    fit = jm.fit(GRAPH, data)
    posterior = jm.sample(jax.random.key(0), GRAPH, data, draws=200, chains=2, warmup=50)
    assert posterior.table["rhat"].max() < 1.05
    assert ((posterior.table["mean"] - fit.table["estimate"]).abs() < 0.5 * fit.table["se"]).all()
    np.testing.assert_allclose(posterior.table["sd"], fit.table["se"], rtol=0.2)
    assert posterior.priors["y:t[class=1]"] == posterior.priors["y:t[class=2]"]
    assert posterior.entropy == pytest.approx(fit.entropy, abs=0.03)
    # Had a chain swapped the classes, its draws would have been the same.
    problem, free = posterior._bound.problem, posterior._kept.free
    swap = problem.density.classes.relabelling([1, 0])
    swapped = problem.coordinates.free(problem.coordinates.natural(free) @ swap.T)
    found = labelled_draws(problem, posterior._sampler.mode, swapped)
    np.testing.assert_allclose(found.mean((0, 1)), posterior.table["mean"], 1e-9)
    posterior.save(tmp_path / "run.jm", data=True)
    loaded = jm.load(tmp_path / "run.jm")
    assert loaded.summary() == posterior.summary()
    np.testing.assert_allclose(loaded.effect_draws(60).mean(0), fit.effects, atol=0.25)
