"""From a fit to a paper: derived quantities, means by group, and the table of criteria."""

from dataclasses import replace
from pathlib import Path

import brute
import jax
import measured
import mixtures
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jmjax as jm

VISITS, PATIENTS = measured.tables(150)
DATA = measured.data(VISITS, PATIENTS)
MARKER = jm.Marker("log_bili ~ year * drug", "~ year", name="y")
MODEL = jm.Model(MARKER, jm.Hazard("~ drug + age", jm.Exponential()))


@pytest.fixture(scope="module")
def fit():
    return jm.fit(MODEL, DATA)


@pytest.fixture(scope="module")
def posterior():
    return jm.load(Path(__file__).parents[1] / "fixtures/posterior-v1.jm")


def test_a_derived_quantity_agrees_with_the_tables_and_the_tests(fit):
    ratio = jm.derive(fit, lambda p: np.exp(10 * p["event:age"]), scale="log").iloc[0]
    row = fit.hazard_ratios().loc["event:age"]
    np.testing.assert_allclose(ratio[["estimate", "lower", "upper"]].astype(float), row[:3] ** 10)
    assert ratio["p"] == pytest.approx(row["p"], rel=1e-4)
    names = "y:drug[T.placebo]", "y:year:drug[T.placebo]"
    curve = jm.derive(fit, lambda p, t: {"gap": p[names[0]] + t * p[names[1]]}, [0, 4])
    assert curve["p"][1] == pytest.approx(fit.wald_test(dict(zip(names, [1, 4], strict=True))).p)
    drawn = jm.derive(fit, lambda p: [p["y:sigma"], p["y:year"]], method="draws")
    np.testing.assert_allclose(drawn["se"], fit.table["se"][["y:sigma", "y:year"]], 0.05)
    with pytest.raises(ValueError, match="scale='identity'"):
        jm.derive(fit, lambda p: -1.0, scale="log")
    with pytest.raises(KeyError, match="event:aeg"):
        jm.derive(fit, lambda p: p["event:aeg"])


@pytest.mark.filterwarnings("ignore::jmjax.ConvergenceWarning")
def test_a_posteriors_derived_quantity_is_from_its_draws(posterior):
    name = list(posterior.params)[1]
    found = jm.derive(posterior, lambda p: p[name] ** 2, draws=posterior.draws[name].size)
    squares = posterior.draws[name] ** 2
    expected = [squares.mean(), squares.std(ddof=1), *np.quantile(squares, [0.025, 0.975])]
    np.testing.assert_allclose(found.iloc[0, 1:].astype(float), expected)


def by_brute_force(p, placebo, t):
    """For each patient: their survival, their restricted mean, and survival times their marker."""
    names = "y:var(Intercept)", "y:cov(Intercept, year)", "y:var(year)"
    b, mass = brute.grid(np.array([p[name] for name in names])[[[0, 1], [1, 2]]], 31)
    start = p["y:Intercept"] + placebo * p["y:drug[T.placebo]"] + b[:, 0]
    slope = p["y:year"] + placebo * p["y:year:drug[T.placebo]"] + b[:, 1]
    level = (
        p["event:Intercept"] + placebo * p["event:drug[T.placebo]"] + p["event:value(y)"] * start
    )
    rate = np.exp(level + p["event:age"] * PATIENTS.age.to_numpy()[:, None])
    x, w = np.polynomial.legendre.leggauss(10)
    trend = p["event:value(y)"] * slope
    *inner, last = (np.exp(-rate * np.expm1(trend * u) / trend) for u in [*(x + 1) * t / 2, t])
    return np.array([last, np.tensordot(w * t / 2, inner, 1), last * (start + slope * t)]) @ np.exp(
        mass
    )


@pytest.mark.slow
def test_the_overall_effect_and_the_survivors_mean_match_brute_force(fit):
    def quantities(params):
        each = np.array([by_brute_force(params, placebo, 6.0) for placebo in (0, 1)])
        return each, np.concatenate([each, each[1:] - each[:1]])[:, :2].mean(-1).T.ravel()

    each, expected = quantities(fit.params)
    nudged = (fit.params | {name: x + 1e-6} for name, x in fit.params.items())
    slopes = np.array([quantities(params)[1] - expected for params in nudged]) / 1e-6
    sampling = np.concatenate([each, each[1:] - each[:1]])[:, :2].var(-1).T.ravel() / len(PATIENTS)
    se = np.sqrt(np.diag(slopes.T @ fit.covariance @ slopes) + sampling)
    found = jm.overall_effect(fit, "drug", [6]).query("state == 'event-free'")
    found = found.sort_values("quantity", kind="stable")
    assert list(found["versus"][:3]) == [None, None, "D-penicil"]
    assert np.all(np.abs(found["estimate"] - expected) < 0.02 * se)
    np.testing.assert_allclose(found["se"], se, 0.02)
    alive = jm.mean_trajectories(fit, [6], "drug", over="survivors")
    means = each[:, 2].mean(-1) / each[:, 0].mean(-1)
    np.testing.assert_allclose(alive["estimate"], [*means, means[1] - means[0]], atol=2e-3)


def test_a_linear_markers_mean_is_its_fixed_part_with_no_data_needed(fit, tmp_path):
    fit.save(tmp_path / "fit.jm")
    found = jm.mean_trajectories(jm.load(tmp_path / "fit.jm"), [3], "drug", values=["placebo"])
    names = ["y:Intercept", "y:year", "y:drug[T.placebo]", "y:year:drug[T.placebo]"]
    row = np.array([1, 3, 1, 3])
    expected = (
        row @ fit.table["estimate"][names],
        np.sqrt(row @ fit.covariance.loc[names, names] @ row),
    )
    np.testing.assert_allclose(found[["estimate", "se"]].iloc[0], expected, 1e-4)
    for options, message in [
        (dict(by="drgu"), "drug"),
        (dict(by="drug", values=["aspirin"]), "no level"),
        (dict(by="age"), "values="),
    ]:
        with pytest.raises(ValueError, match=message):
            jm.mean_trajectories(fit, [3], **options)


@pytest.mark.long
def test_a_binary_markers_population_mean_is_not_its_typical_one():
    fit = jm.fit(jm.Model(jm.Marker("ascites ~ year", family="bernoulli"), None), DATA)
    p, (z, weights) = fit.params, np.polynomial.hermite_e.hermegauss(80)
    centre = p["ascites:Intercept"] + 4 * p["ascites:year"]
    typical, population = (
        jm.mean_trajectories(fit, [4], over=x) for x in ("typical", "population")
    )
    assert typical["estimate"][0] == pytest.approx(expit(centre))
    spread = expit(centre + z * p["ascites:var(Intercept)"] ** 0.5)
    assert population["estimate"][0] == pytest.approx(np.average(spread, weights=weights), abs=1e-4)


@pytest.mark.long
def test_an_effect_averages_over_latent_classes():
    fit = jm.fit(mixtures.model(membership="~ age"), DATA)
    found = jm.overall_effect(fit, "age", [5], values=[40, 60]).query("quantity == 'probability'")
    for age in (40, 60):
        expected = jm.population_states(fit, {"age": age}, [5], level=None)["probability"]
        own = found[(found["group"] == age) & found["versus"].isna()]
        np.testing.assert_allclose(own["estimate"], expected, atol=1e-3)


def test_the_table_of_criteria(fit):
    flat = jm.fit(replace(MODEL, events=jm.Hazard("~ drug", jm.Exponential())), DATA)
    table = jm.compare({"with age": fit, "without": flat})
    assert list(table["delta_aic"]) == [0, flat.aic - fit.aic] and list(table["bic"]) == [
        fit.bic,
        flat.bic,
    ]
    own = []
    with jax.enable_x64():
        for each in (fit, flat):
            own.append(
                jm.marginal_log_likelihood(
                    dict(each.params), jm.prepare(each.model, DATA), by_subject=True
                )
            )
    gaps = 2 * (np.asarray(own[0]) - np.asarray(own[1]))
    assert table["delta_aic_se"]["without"] == pytest.approx(
        gaps.std() * len(gaps) ** 0.5, rel=1e-2
    )
    causes = jm.Model(
        MARKER, dict.fromkeys(["dead", "transplanted"], jm.Hazard("~ 1", jm.Exponential()))
    )
    columns = dict(id="id", time="year", stop="years", status="status", censored="alive")
    either = jm.Data(
        VISITS,
        PATIENTS.assign(status=PATIENTS.status.where(PATIENTS.status == "alive", "event")),
        **columns,
    )
    for pair in (
        [fit, jm.fit(MODEL, DATA.subset(range(1, 100)))],
        [fit, jm.fit(replace(MODEL, markers=jm.Marker("bili ~ year")), DATA)],
        [jm.fit(MODEL, either), jm.fit(causes, jm.Data(VISITS, PATIENTS, **columns))],
    ):
        with pytest.raises(ValueError, match="different subjects, responses or events"):
            jm.compare(pair)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jmjax.ConvergenceWarning")
def test_posteriors_are_compared_and_give_the_same_effect_as_a_fit(fit):
    options = dict(draws=250, chains=2)
    flat = replace(MODEL, events=jm.Hazard("~ drug + age", jm.Exponential()), hold={"event:age": 0})
    full, flat = (jm.sample(jax.random.key(0), each, DATA, **options) for each in (MODEL, flat))
    table = jm.compare([full, flat])
    assert table["waic"][1] == full.waic()["waic"] and table["looic"][2] == flat.loo()["looic"]
    assert table["delta_waic_se"][2] == pytest.approx(table["delta_looic_se"][2], rel=0.1)
    with pytest.raises(ValueError, match="each kind on its own"):
        jm.compare([fit, full])
    drawn, fitted = (jm.overall_effect(each, "drug", [6]) for each in (full, fit))
    assert np.all(np.abs(drawn["estimate"] - fitted["estimate"]) < 0.35 * fitted["se"])
    np.testing.assert_allclose(drawn["se"], fitted["se"], 0.15)


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.long)])
def test_a_subjects_interval_holds_their_own_risk(compiled, monkeypatch):
    fit = jm.fit(replace(mixtures.model(), classes=None), measured.data(*measured.tables()))
    monkeypatch.setattr("jmjax.forecast.direct.has_direct_histories", lambda _: not compiled)
    patient = next(PATIENTS[PATIENTS.years > 3].itertuples())._replace(years=1.0, died=False)
    own, usual = (
        jm.predict_states(fit, DATA.subset([patient.id]), [6], 1, interval=kind, draws=2000).iloc[1]
        for kind in ("subject", "parameters")
    )
    seen = VISITS[(VISITS.id == patient.id) & (VISITS.year <= 1)]
    rng, inside = np.random.default_rng(0), []
    for values in rng.multivariate_normal(fit.table["estimate"], fit.covariance, 60):
        _, logs, hazard = mixtures.at_points(
            dict(zip(fit.params, values, strict=True)), seen, patient
        )
        risk, weights = -np.expm1(hazard(1.0) - hazard(6.0)), np.exp(logs - logs.max())
        inside.append(
            [np.average(x, weights=weights) for x in (risk < own.lower, risk > own.upper)]
        )
    np.testing.assert_allclose(np.mean(inside, 0), 0.025, atol=0.012)
    assert (
        own.probability == usual.probability and own.lower < usual.lower < usual.upper < own.upper
    )


def test_a_hazard_ratio_is_for_any_step_or_for_a_standard_deviation():
    marker = jm.Marker("log(bili) ~ year", "~ year")
    fit = jm.fit(jm.Model(marker, jm.Hazard("~ drug + age", link="slope")), DATA)
    found, usual = fit.hazard_ratios(per={"*": "sd", "*:drug*": -1}), fit.hazard_ratios()
    effect = "log(bili):year"
    slopes = np.sqrt(fit.effects[effect].var(ddof=0) + np.mean(fit.effects_sd[effect] ** 2))
    np.testing.assert_allclose(found["per"], [-1, PATIENTS.age.std(ddof=0), slopes], rtol=0.015)
    np.testing.assert_allclose(found["hazard_ratio"], usual["hazard_ratio"] ** found["per"])
    assert found["lower"].iloc[0] == pytest.approx(1 / usual["upper"].iloc[0])
    with pytest.raises(ValueError, match="no coefficient"):
        fit.hazard_ratios(per={"event:shape": 2})


def test_a_standard_deviation_leaves_out_the_course_that_all_subjects_share():
    """Follow-up has nothing to do with the slopes, so those at risk always have the same spread."""
    rng, times = np.random.default_rng(0), np.array([0, 0.1, 0.2, 1, 2, 3])
    slopes, stops = rng.normal(0, 0.2, 150), rng.uniform(3, 8, 150)
    y = np.outer(slopes, times) + np.exp(-times / 0.1) + rng.normal(0, 0.02, (150, 6))
    visits = pd.DataFrame(dict(id=np.repeat(range(150), 6), t=np.tile(times, 150), y=y.ravel()))
    events = pd.DataFrame(dict(id=range(150), stop=stops, status=1))
    data = jm.Data(visits, events, id="id", time="t", stop="stop", status="status")
    marker = jm.Marker("y ~ t + exp(-t / 0.1)", "~ 0 + t")
    fit = jm.fit(jm.Model(marker, jm.Hazard("~ 1", link="slope")), data)
    assert fit.hazard_ratios(per="sd")["per"].item() == pytest.approx(slopes.std(), rel=0.03)
