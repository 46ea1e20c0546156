"""Posteriors against closed forms, and their diagnostics against ArviZ."""

import arviz
import cohorts
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmjax as jm
from jmjax.numerics.backend import HOST
from jmjax.optimise.settings import Settings
from jmjax.sampling import mcmc

pytestmark = pytest.mark.optimised
KEY = jax.random.key(0)
V, E = cohorts.tables(60)
DATA = cohorts.data(V, E)
MODEL = jm.Model(
    jm.Marker("y ~ t"),
    jm.Hazard("~ x", jm.Exponential(), None),
    hold={"y:sigma": 0.5, "y:var*": 0.7, "event:x": 0},
)
PRIORS = {
    "y:t": jm.Normal(0.5, 0.05),
    "y:Intercept": jm.Normal(0, 2),
    "event:Intercept": lambda x: 3 * x - 10 * jnp.exp(x),
}


@pytest.fixture(scope="module")
def posterior():
    return jm.sample(KEY, MODEL, DATA, priors=PRIORS, draws=500)


def follows(draws, law):
    assert stats.kstest(np.ravel(draws)[::4], law.cdf).pvalue > 1e-3


def test_conjugate_posteriors(posterior):
    precision, shift = np.diag([1 / 4, 400.0]), np.array([0, 0.5 * 400])
    for _, own in V.groupby("id"):
        x = np.vander(own.t, 2, increasing=True)
        weights = np.linalg.inv(0.7 + 0.25 * np.eye(len(x)))
        precision, shift = precision + x.T @ weights @ x, shift + x.T @ weights @ own.y
    mean, sd = np.linalg.solve(precision, shift), np.sqrt(np.diag(np.linalg.inv(precision)))
    for k, name in enumerate(["y:Intercept", "y:t"]):
        follows(posterior.draws[name], stats.norm(mean[k], sd[k]))
    follows(
        np.exp(posterior.draws["event:Intercept"]),
        stats.gamma(3 + E.status.sum(), scale=1 / (10 + E.stop.sum())),
    )
    assert posterior.converged and "y:t ~ Normal(mean=0.5, sd=0.05)" in posterior.summary()


@pytest.mark.slow
def test_draws_of_the_effects(posterior):
    drawn = posterior.effect_draws(400)[..., 0]
    assert (
        np.abs(
            (drawn.mean(0) - posterior.effects.iloc[:, 0]) / posterior.effects_sd.iloc[:, 0]
        ).max()
        < 0.22
    )
    np.testing.assert_allclose(drawn.std(0), posterior.effects_sd.iloc[:, 0], rtol=0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
def test_diagnostics_and_criteria_match_arviz(posterior):
    exported, free = posterior.to_arviz(log_likelihood=True), list(posterior.priors)
    for column, theirs in dict(rhat=arviz.rhat(exported), ess=arviz.ess(exported)).items():
        np.testing.assert_allclose(
            posterior.table[column][free],
            [float(theirs[name]) for name in free],
            rtol=0.02 if column == "ess" else 1e-6,
        )
    theirs, ours = arviz.loo(exported), posterior.loo()
    assert ours["elpd"] == pytest.approx(getattr(theirs, "elpd_loo", None) or theirs.elpd, abs=0.02)
    assert posterior.waic()["waic"] == pytest.approx(ours["looic"], abs=0.1)
    deviance = -2 * exported.log_likelihood["subjects"].to_numpy().sum(-1).mean()
    dic = posterior.dic()
    assert dic["dic"] - dic["parameters"] == pytest.approx(deviance) and 2 < dic["parameters"] < 3


def test_a_saved_run_goes_on_as_if_it_had_never_stopped(posterior, tmp_path):
    with pytest.warns(
        jm.ConvergenceWarning, match="effective sample size is below 400 for 'y:Intercept'"
    ):
        short = jm.sample(KEY, MODEL, DATA, priors=PRIORS, draws=40, checkpoint=tmp_path / "run.jm")
    assert not short.converged and short.summary().startswith("*** NOT CONVERGED")
    assert jm.load(tmp_path / "run.jm").summary() == short.summary()
    for options, message in (({}, "without its data"), (dict(data=DATA), "priors of your own")):
        with pytest.raises(ValueError, match=message):
            jm.load(tmp_path / "run.jm", **options).extend(10)
    longer = jm.load(tmp_path / "run.jm", data=DATA, priors=PRIORS).extend(460)
    np.testing.assert_allclose(longer.draws["y:t"], posterior.draws["y:t"], rtol=1e-9)


@pytest.mark.slow
def test_with_no_information_the_draws_are_the_priors():
    parameters = dict(
        A=jm.Covariance(np.eye(2)),
        B=jm.Covariance(np.eye(3)),
        s=jm.Positive(),
        p=jm.Probability(),
        c=np.zeros(3),
    )
    model = jm.Likelihood(lambda params, effects, subject: 0 * subject, parameters, 0)
    priors = {
        "A[0,0]": jm.InverseWishart(7, [[2, 1], [1, 3]]),
        "B[1,0]": jm.LKJ(3),
        "s": jm.Gamma(4, 2, on="precision"),
    }
    priors |= {f"B[{k},{k}]": jm.Gamma(5, 2, on="sd") for k in range(3)} | {
        "p": jm.Dirichlet([2, 5])
    }
    priors |= {"c*": lambda c: -jnp.sum(jnp.diff(c, prepend=0) ** 2) / 2}
    draws = jm.sample(KEY, model, np.ones(3), priors=priors, target_accept=0.95).draws
    follows(draws["A[1,1]"], stats.invgamma(3, scale=1.5))
    wishart = stats.invwishart(7, [[2, 1], [1, 3]]).rvs(20_000, 0)[:, 1, 0]
    assert stats.ks_2samp(draws["A[1,0]"].ravel()[::4], wishart).pvalue > 1e-3
    follows(np.sqrt(draws["B[2,2]"]), stats.gamma(5, scale=0.5))
    for i, j in ((1, 0), (2, 1)):
        follows(
            draws[f"B[{i},{j}]"] / np.sqrt(draws[f"B[{i},{i}]"] * draws[f"B[{j},{j}]"]),
            stats.beta(3.5, 3.5, -1, 2),
        )
    follows(draws["s"] ** -2, stats.gamma(4, scale=0.5))
    follows(draws["p"], stats.beta(2, 5))
    follows(draws["c[2]"], stats.norm(0, 3**0.5))


def test_default_priors_follow_the_units():
    def widths(data):
        with jax.enable_x64(True):
            problem = mcmc.with_priors(
                Settings().objective(jm.prepare(cohorts.model(), data), HOST), None
            )
        parts = problem.prior.assigned.parts
        return {
            problem.names[k]: sd
            for prior, at in parts
            if hasattr(prior, "sd")
            for k, sd in zip(at, prior.sd, strict=True)
        }

    plain, other = (
        widths(DATA),
        widths(
            cohorts.data(
                V.assign(y=1e3 * V.y, t=12 * V.t), E.assign(stop=12 * E.stop, x=5 * E.x + 2000)
            )
        ),
    )
    for name, unit in {
        "y:t": 1e3 / 12,
        "y:sigma": 1e3,
        "y:var(t)": 1e3 / 12,
        "event:x": 0.2,
        "event:value(y)": 1e-3,
    }.items():
        assert other[name] == pytest.approx(plain[name] * unit, rel=1e-3)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"y:slope": jm.Normal()}, "no parameter"),
        ({"y:t": jm.Gamma(1, 1)}, "does not suit"),
        ({"y:sigma": jm.HalfT(1)}, "held"),
        ({"y:t": jm.Normal(), "*:t": jm.Normal()}, "from both"),
        ({"y:var*": jm.LKJ()}, "no correlations"),
    ],
)
def test_a_prior_that_cannot_apply_is_refused(priors, message):
    with pytest.raises(ValueError, match=message):
        jm.sample(KEY, MODEL, DATA, priors=priors)
