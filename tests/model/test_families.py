"""Families, censored measurements and predictors of a family's other parameters."""

import jax
import jax.numpy as jnp
import measured
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jmjax as jm
from jmjax.model.markers.marker import Predicted, log_tail_of
from jmjax.model.markers.marker_spec import FAMILIES
from jmjax.model.markers.ordinal import Ordinal
from jmjax.model.markers.quantiles import shares_around
from jmjax.numerics.elementary import log_gamma

slow = pytest.mark.long
VISITS, PATIENTS = measured.tables(70)
DATA = measured.data(VISITS, PATIENTS)
CUTS = {"cut[a|b]": -0.5, "cut[b|c]": 1.0}
EXAMPLES = {
    "ordinal": (Ordinal(("a", "b", "c")), CUTS),
    "binomial": (jm.Binomial(7), {}),
    "beta": (FAMILIES["beta"], dict(precision=4.0)),
    "gamma": (FAMILIES["gamma"], dict(shape=2.5)),
    "two-part": (FAMILIES["two-part"], dict(sigma=0.4, zero=0.2)),
    "poisson": (FAMILIES["zero-inflated-poisson"], dict(zero=0.2)),
    "negative-binomial": (FAMILIES["zero-inflated-negative-binomial"], dict(zero=0.2, size=3.0)),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [pytest.param(k, marks=[slow] * (k not in ("ordinal", "censored"))) for k in measured.KINDS],
)
def test_it_matches_brute_force_and_survives_saving(kind, tmp_path):
    fit = jm.fit(measured.model(kind), DATA)
    expected = measured.log_likelihood(kind, fit.params, VISITS, PATIENTS)
    assert fit.converged and fit.log_likelihood == pytest.approx(expected, abs=0.02)
    fit.save(tmp_path / "fit.jm", data=True)
    loaded = jm.load(tmp_path / "fit.jm")
    assert loaded.summary() == fit.summary()
    scores = jm.residuals(loaded)["quantile"]
    assert abs(scores.mean()) < 0.2 and 0.8 < scores.std(skipna=False) < 1.3
    # These counts are overdispersed, and only there should the residuals be too spread out.
    assert (scores.std() > 1.1) == (kind == "zero-inflated-poisson")


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_draws_have_the_moments_and_the_distribution(name, x64):
    (family, params), predictor = EXAMPLES[name], jnp.full(40_000, 0.7)
    params = jax.tree.map(jnp.asarray, params)
    y = np.asarray(family.sample(jax.random.key(0), params, predictor))
    assert family.supports(y).all()
    assert y.mean() == pytest.approx(float(family.mean(params, predictor)[0]), rel=0.02)
    assert y.var() == pytest.approx(float(family.variance(params, predictor)[0]), rel=0.05)
    low, high = shares_around(family, Predicted(predictor, params), y, 0 * y)
    places = low + (high - low) * np.random.default_rng(0).random(len(y))
    assert stats.kstest(places, "uniform").pvalue > 0.001


@pytest.mark.parametrize(
    ("name", "params", "law"),
    [
        ("student-t", dict(sigma=2.0, df=2.5), stats.t(2.5, 0.7, 2)),
        ("student-t", dict(sigma=0.1, df=200.0), stats.t(200, 0.7, 0.1)),
        ("gamma", dict(shape=0.6), stats.gamma(0.6, scale=np.exp(0.7) / 0.6)),
        ("gamma", dict(shape=400.0), stats.gamma(400, scale=np.exp(0.7) / 400)),
        ("beta", dict(precision=30.0), stats.beta(*30 * special.expit([0.7, -0.7]))),
    ],
)
def test_the_tails_are_scipys(name, params, law, x64):
    shares = np.array([1e-6, 0.01, 0.3, 0.5, 0.6, 0.9, 1 - 1e-5])
    y, side = np.tile(law.ppf(shares), 2), np.repeat([-1, 1], len(shares))
    found = jax.jit(lambda y: log_tail_of(FAMILIES[name], params, y, 0.7 + 0 * y, side))(y)
    np.testing.assert_allclose(found, np.log([*shares, *1 - shares]), atol=1e-4)


def test_the_log_gamma_function(x64):
    x = np.geomspace(1e-12, 1e8, 200)
    np.testing.assert_allclose(jax.jit(log_gamma)(x), special.gammaln(x), 1e-12, 1e-11)


@slow
def test_an_ordinal_forecast_gives_each_levels_probability():
    fit = jm.fit(measured.model("ordinal"), DATA)
    new = measured.data(None, PATIENTS[:1].assign(years=0.0, died=False))
    found, p = jm.predict_markers(fit, new, [3.0]), fit.params
    z, weights = np.polynomial.hermite_e.hermegauss(80)
    m = 3 * p["y:year"] + z * p["y:var(Intercept)"] ** 0.5
    cuts = np.array([p[f"y:cut[{pair}]"] for pair in ("A|B", "B|C", "C|D")])
    below = special.expit(cuts[:, None] - m) @ weights / weights.sum()
    assert list(found["level"]) == [*"ABCD"] and "y:Intercept" not in p
    np.testing.assert_allclose(found["mean"], np.diff([0, *below, 1]), atol=2e-3)


@pytest.mark.long
@slow
def test_one_model_with_everything_fits_predicts_simulates_and_is_saved(tmp_path):
    markers = [
        jm.Marker("grade ~ t", family="ordinal"),
        jm.Marker("load ~ t", censoring="below"),
    ]
    links = [jm.Value("grade"), jm.Value("load")]
    events = {
        ("well", "ill"): jm.Hazard("~ 1", jm.Exponential(), links, frailty="u"),
        ("well", "dead"): jm.Hazard("~ 1", jm.Exponential(), None),
        ("ill", "dead"): jm.Hazard("~ 1", jm.Exponential(), None, frailty="u"),
    }
    model = jm.Model(markers, events, hold={"ill->dead:frailty(u)": 1, "frailty:var(u)": 0.4})
    truth = {
        "grade:t": 0.3,
        "grade:cut[1|2]": -0.5,
        "grade:cut[2|5]": 1.5,
        "grade:var(Intercept)": 1,
    }
    truth |= {"load:Intercept": 1, "load:t": -0.2, "load:sigma": 0.5, "load:var(Intercept)": 0.6}
    truth |= {"effects:cov(grade:Intercept, load:Intercept)": 0.2, "well->ill:Intercept": -2}
    truth |= {"well->ill:value(grade)": 0.3, "well->ill:value(load)": 0.4}
    truth |= {"well->dead:Intercept": -2.5, "ill->dead:Intercept": -1.5}

    def design(key):
        times, limits = jnp.arange(4.0), {"load": (0.2, None)}
        return jm.Design(times, jnp.full(90, 3.5), examined=times, exact="dead", limits=limits)

    data = jm.simulate(
        jax.random.key(0), model, design, truth, time="t", levels={"grade": [1, 2, 5]}
    )
    assert data.visits.load.min() == 0.2 and ((data.visits.load == 0.2) == -data.visits.below).all()
    fit = jm.fit(model, data)
    assert fit.converged
    assert all(abs(fit.params[name] - x) < 3 * fit.table["se"][name] for name, x in truth.items())
    fit.save(tmp_path / "fit.jm")
    loaded, few = jm.load(tmp_path / "fit.jm"), data.subset(range(1, 9))
    found = jm.predict_states(loaded, few, [3], 1.5, level=None)
    pd.testing.assert_frame_equal(found, jm.predict_states(fit, few, [3], 1.5, level=None))
    levels = jm.predict_markers(loaded, few, [3], 1.5, level=None).dropna(subset="level")
    np.testing.assert_allclose(levels.groupby("id")["mean"].sum(), 1)
    assert set(jm.simulate(jax.random.key(1), loaded, design).visits.grade) == {1, 2, 5}


def test_several_tables_are_one_with_gaps():
    first, second = VISITS[["id", "year", "log_bili"]], VISITS[["id", "year", "albumin"]][::2]
    second = second.assign(year=second.year * 0.9)
    model = jm.Model([jm.Marker("log_bili ~ year"), jm.Marker("albumin ~ year")], jm.Hazard("~ 1"))
    apart = jm.fit(model, measured.data([first, second], PATIENTS))
    joined = jm.fit(model, measured.data(first.merge(second, how="outer"), PATIENTS))
    assert apart.log_likelihood == pytest.approx(joined.log_likelihood, abs=1e-6)
    assert "missing" not in str(apart.summary()) and "same time" not in str(apart.summary())


@pytest.mark.parametrize(
    ("marker", "message"),
    [
        (jm.Marker("excess ~ 1", family="gamma"), "Gamma marker cannot.*ids.*'two-part'"),
        (jm.Marker("bili ~ 1", family="beta"), "ids.*'gamma'"),
        (jm.Marker("share ~ 1", family="ordinal"), "ids.*'beta'"),
        (jm.Marker("signs ~ 1", family=jm.Binomial(2)), "cannot take: 3"),
        (jm.Marker("examined ~ 1", family=jm.Binomial("ascites")), "its trials|missing"),
        (jm.Marker("drug ~ 1", family="ordinal"), "no order"),
        (jm.Marker("bili ~ 1", censoring="stage"), "not -1, 0, 1"),
        (jm.Marker("grade ~ I(0 * year + 1)", family="ordinal"), "collinear"),
    ],
)
def test_what_a_family_cannot_take_is_refused(marker, message):
    with pytest.raises(jm.DataError, match=message):
        jm.prepare(jm.Model(marker, None), DATA)


def test_a_marker_that_makes_no_sense_is_refused():
    with pytest.raises(ValueError, match="continuous family"):
        jm.Marker("y ~ 1", family="poisson", censoring="side")
    with pytest.raises(ValueError, match="'sd'.*sigma"):
        jm.Marker("y ~ 1", predictors={"sd": jm.Predictor()})
    with pytest.raises(ValueError, match="no predictor"):
        jm.Model(jm.Marker("y ~ 1"), jm.Hazard(link=jm.Value(of="sigma")))


@slow
@pytest.mark.filterwarnings("ignore:The (chains|effective)")
@pytest.mark.parametrize("kind", ["ordinal", "two-part"])
def test_a_posterior_is_near_the_fit(kind):
    model, options = measured.model(kind), dict(draws=200, chains=2, warmup=50)
    fit, drawn = (
        jm.fit(model, DATA).table,
        jm.sample(jax.random.key(0), model, DATA, **options).table,
    )
    assert ((drawn["median"] - fit["estimate"]).abs() < 0.6 * fit["se"]).all()
    np.testing.assert_allclose(drawn["sd"], fit["se"], 0.35)
