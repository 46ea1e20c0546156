"""Transitions of the user's own, against built-in models and against brute force."""

import brute
import cohorts
import jax
import jax.numpy as jnp
import manual
import numpy as np
import pytest
from test_likelihood import LINEAR, MASS, agrees, level, measured

import jmjax as jm

pytestmark = pytest.mark.usefixtures("x64")
MARKER = jm.Marker("y ~ t", "~ t")
KEY = jax.random.key(0)


class Named(jm.Intensity):
    """With the parameters of `jm.Hazard("~ x")`."""

    columns = ("x",)

    def parameters(self):
        return {"Intercept": -2.0, "shape": jm.Positive(1.0), "x": 0.0, "value(y)": 0.0}


class AsHazard(Named):
    def log_hazard(self, p, t, markers, covariates):
        linear = p["Intercept"] + p["x"] * covariates["x"] + p["value(y)"] * markers["y"].value(t)
        return linear + jnp.log(p["shape"]) + (p["shape"] - 1) * jnp.log(t)


class AsSurvival(Named):
    def log_survival(self, p, t, markers, covariates):
        hazard = AsHazard().log_hazard
        return -markers.integrate(lambda s: jnp.exp(hazard(p, s, markers, covariates)), t)


def values(model, data, seed=0):
    problem, rng = jm.prepare(model, data), np.random.default_rng(seed)
    params = {
        k: x + 0.2 * rng.normal() for k, x in sorted(problem.start.items()) if k not in LINEAR
    }
    params |= {k: 0.8 for k in params if k.startswith("misclassification")}
    params |= {k: -2.0 for k in params if k.endswith("Intercept")}
    options = dict(integrator=jm.GaussHermite(5), by_subject=True, time_level=2)
    return jm.marginal_log_likelihood(LINEAR | params, problem, **options)


@pytest.mark.slow
def test_any_mixture_of_kinds_on_a_graph_with_cycles_and_a_covariate_that_changes():
    visits, spells = cohorts.wandering(15)
    data = cohorts.data(visits, spells.assign(x=np.sin(spells.index)), **cohorts.SPELLS)
    kinds = AsSurvival(), jm.Hazard("~ x"), AsHazard(), jm.Hazard("~ x"), AsSurvival()
    own = jm.Model(MARKER, dict(zip(cohorts.WANDERING, kinds, strict=True)))
    built = jm.Model(MARKER, dict.fromkeys(cohorts.WANDERING, jm.Hazard("~ x")))
    np.testing.assert_allclose(values(own, data), values(built, data), atol=1e-6)


@pytest.mark.long
def test_with_truncation_and_misclassified_causes():
    visits, events = cohorts.tables(25, causes=2, entry=True)
    events["true"] = events.status.where((events.status > 0) & (events.id % 2 == 0))
    data = cohorts.data(visits, events, start="start")
    options = dict(entry="truncated", misclassification=jm.Misclassification("true"))
    own = jm.Model(MARKER, {1: AsSurvival(), 2: AsHazard()}, **options)
    built = jm.Model(MARKER, dict.fromkeys((1, 2), jm.Hazard("~ x")), **options)
    np.testing.assert_allclose(values(own, data, 3), values(built, data, 3), atol=1e-6)


@pytest.mark.long
def test_the_manuals_models_against_brute_force():
    classes = manual.run("custom.md", "class Cure", "class Accelerated")
    visits, events = cohorts.tables(8, entry=True)
    data = cohorts.data(visits, events.assign(age=events.x), start="start")

    def clock(t):
        return brute.integral(lambda s: np.exp(0.6 * level(s)), 0, t)

    def cure(t, row):
        uncured = 0.7 * np.exp(-np.exp(-2) * clock(t))
        return 0.3 + uncured, uncured * np.exp(-2 + 0.6 * level(t)[:, 0])

    def accelerated(t, row):
        lost = (np.exp(-2 + 0.3 * row.x) * clock(t)) ** 0.8
        return np.exp(-lost), np.exp(-lost + 0.6 * level(t)[:, 0]) * 0.8 * lost / clock(t)

    cases = {
        "Cure": (cure, {"cured": 0.3, "log_rate": -2.0}),
        "Accelerated": (accelerated, {"Intercept": -2.0, "age": 0.3, "shape": 0.8}),
    }
    for name, (law, own) in cases.items():
        expected = []
        for row in events.itertuples():
            with np.errstate(divide="ignore"):
                event = np.log(law(row.stop, row)[row.status] / law(row.start, row)[0])
            expected.append(brute.marginal(measured(visits, row.id) + event, MASS))
        params = LINEAR | {f"event:{k}": x for k, x in (own | {"link": 0.6}).items()}
        agrees(jm.Model(MARKER, classes[name]()), data, params, expected, level=5)


@pytest.mark.parametrize("own", [AsSurvival(), AsHazard()])
@pytest.mark.long
def test_it_fits_predicts_simulates_and_saves_as_the_built_in_model_does(own, tmp_path):
    data = cohorts.data(*cohorts.tables(100))
    ours, built = (jm.fit(jm.Model(jm.Marker("y ~ t"), x), data) for x in (own, jm.Hazard("~ x")))
    assert ours.converged and "event:shape" in str(ours.summary())
    for name, row in built.table.iterrows():
        assert ours.params[name] == pytest.approx(row["estimate"], abs=0.01 * row["se"])
        assert ours.table.loc[name, "se"] == pytest.approx(row["se"], rel=0.005)
    ours.save(tmp_path / "fit.jm")
    with pytest.raises(ValueError, match="of your own"):
        jm.load(tmp_path / "fit.jm")
    ours = jm.load(tmp_path / "fit.jm", model=ours.model)
    risks = [
        jm.predict_states(x, data, [2, 4], 1, level=None)["probability"] for x in (ours, built)
    ]
    np.testing.assert_allclose(*risks, atol=1e-3)

    def design(key):
        return jm.Design(np.arange(3.0), np.full(50, 5.0), {"x": np.linspace(-1, 1, 50)})

    times = [jm.simulate(KEY, x, design, built.params).events["stop"] for x in (ours, built)]
    np.testing.assert_allclose(*times, rtol=1e-4)


@pytest.mark.long
def test_it_samples_scores_and_is_checked():
    data = cohorts.data(*cohorts.tables(100, causes=2))
    events = ({1: x, 2: jm.Hazard("~ 1")} for x in (AsSurvival(), jm.Hazard("~ x")))
    fits = [jm.fit(jm.Model(jm.Marker("y ~ t"), each), data) for each in events]
    for ask in (
        lambda fit: jm.score(fit, data, [3], 1)["brier"],
        lambda fit: jm.martingale_residuals(fit)["residual"],
        lambda fit: jm.population_states(fit, {"x": 0.5}, [1, 3], level=None)["probability"],
    ):
        np.testing.assert_allclose(*map(ask, fits), atol=2e-3)
    posterior = jm.sample(KEY, fits[0].model, data, chains=2, draws=600, target_accept=0.9)
    row = fits[0].table.loc["1:x"]
    assert posterior.params["1:x"] == pytest.approx(row["estimate"], abs=0.3 * row["se"])


def test_slips_are_named():
    visits, events = cohorts.tables(20)

    class Unlisted(AsHazard):
        columns = ()

    with pytest.raises(TypeError, match="log_hazard or log_survival"):
        Named()
    with pytest.raises(KeyError, match="must list it"):
        jm.fit(jm.Model(MARKER, Unlisted()), cohorts.data(visits, events))
    with pytest.raises(KeyError, match="no marker 'y'"):
        jm.fit(jm.Model(jm.Marker("w ~ t"), AsHazard()), cohorts.data(visits, events))
    with pytest.raises(jm.DataError, match="starts at time 0"):
        early = cohorts.data(visits, events.assign(start=-1.0), start="start")
        jm.fit(jm.Model(MARKER, AsSurvival()), early)
    with pytest.raises(ValueError, match="baseline of its own"):
        jm.Model(MARKER, {1: AsHazard(), 2: jm.Hazard(baseline=jm.Proportional(1))})


def test_a_survival_function_that_rises_has_no_likelihood():
    class Rising(jm.Intensity):
        def parameters(self):
            return {"rate": -0.1}

        def log_survival(self, p, t, markers, covariates):
            return -p["rate"] * t

    events = cohorts.tables(20)[1]
    problem = jm.prepare(jm.Model(None, Rising()), cohorts.data(None, events))
    assert np.isnan(jm.marginal_log_likelihood(problem.start, problem))
    exact = events.status.sum() * np.log(0.2) - 0.2 * events.stop.sum()
    assert jm.marginal_log_likelihood({"event:rate": 0.2}, problem) == pytest.approx(exact)


class Rates(jm.Term):
    def parameters(self):
        return {"rates": [-2.0, -2.0]}

    def log_density(self, p, markers, subject):
        made = subject.status[:, None] == np.array([1, 2])
        exposure = subject.integrate(jnp.ones_like)
        return jnp.sum(made * p["rates"]) - exposure * jnp.sum(jnp.exp(p["rates"]))


@pytest.mark.slow
def test_a_term_sees_the_true_status_and_can_integrate(tmp_path):
    visits, events = cohorts.tables(60, causes=2, entry=True)
    events["status"] = events.status.map({0: "none", 1: "relapse", 2: "death"})
    data = cohorts.data(visits, events, start="start", censored="none")
    fit = jm.fit(jm.Model(jm.Marker("y ~ t"), None, extra=Rates()), data)
    exact = np.log(events.status.value_counts() / (events.stop - events.start).sum())
    found = [fit.params["rates[0]"], fit.params["rates[1]"]]
    assert found == pytest.approx(exact[["death", "relapse"]].tolist(), abs=1e-3)
    fit.save(tmp_path / "fit.jm", data=True)
    np.testing.assert_allclose(jm.load(tmp_path / "fit.jm", model=fit.model).effects, fit.effects)
