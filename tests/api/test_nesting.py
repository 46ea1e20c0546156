"""A likelihood-ratio test is refused unless one model is a special case of the other."""

import cohorts
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import chi2

import jmjax as jm

VISITS, EVENTS = cohorts.tables(200)
EVENTS = EVENTS.assign(z=np.sin(EVENTS.id), u=np.cos(3 * EVENTS.id))
DATA = cohorts.data(VISITS.assign(size=VISITS["count"] + 1, some=VISITS.y.clip(0)), EVENTS)


def events(formula, baseline=None, **options):
    return jm.Model(None, jm.Hazard(formula, baseline or jm.Weibull(), None), **options)


def marker(formula, family="gaussian", random="~ 1"):
    return jm.Model(jm.Marker(formula, random, family=family), None)


def ratio_test(small, large):
    return jm.likelihood_ratio_test(jm.fit(small, DATA), jm.fit(large, DATA))


NOT_NESTED = {
    "a held shape": (events("~ 1"), events("~ x + z", hold={"event:shape": 1.1})),
    "a held coefficient": (events("~ 1"), events("~ x + z", hold={"event:z": 0.1})),
    "held at two values": (
        events("~ z", hold={"event:z": 0.2}),
        events("~ x + z", hold={"event:z": 0.1}),
    ),
    "a tie": (events("~ z"), events("~ x + z + u", tie=[["event:z", "event:u"]])),
    "an offset": (events("~ 1"), events("~ x + offset(0.1 * z)")),
    "another term": (events("~ z"), events("~ x + u")),
    "another baseline": (events("~ 1"), events("~ x", jm.Piecewise([1, 2]))),
    "another family": (marker("size ~ 1"), marker("size ~ t + x", "gamma")),
}
NESTED = {
    "a line in a spline": (events("~ x"), events("~ ns(x, 3)")),
    "a constant in pieces": (events("~ x", jm.Exponential()), events("~ x", jm.Piecewise([1, 2]))),
    "a shape of 1": (events("~ 1", jm.Exponential()), events("~ x", hold={"event:shape": 1})),
    "an offset": (events("~ offset(0.3 * x)"), events("~ x")),
    "a sum": (events("~ I(x + z)"), events("~ x + z")),
    "a tie": (events("~ I(z + u)"), events("~ x + z + u", tie=[["event:z", "event:u"]])),
    "a limit": (marker("count ~ 1", "poisson"), marker("count ~ 1", "negative-binomial")),
    "a variance of 0": (marker("y ~ t"), marker("y ~ poly(t, 2)", random="~ t")),
}


@pytest.mark.parametrize("case", NOT_NESTED)
def test_models_that_are_not_nested_are_refused(case):
    with pytest.raises(ValueError, match="not nested: (the larger|their|a marker)"):
        ratio_test(*NOT_NESTED[case])


@pytest.mark.parametrize("case", NESTED)
def test_nesting_does_not_rest_on_names(case):
    assert 0 <= ratio_test(*NESTED[case]).p <= 1


@pytest.mark.parametrize(("fewer", "more", "df"), [(None, "~ 1", 1), ("~ 1", "~ t", 2)])
def test_one_more_random_effect_is_tested_on_the_boundary(fewer, more, df):
    found = ratio_test(marker("w ~ t", random=fewer), marker("w ~ t", random=more))
    lower = chi2.sf(found.statistic, 1) if df == 2 else 0
    assert found.df == df
    assert found.p == pytest.approx((lower + chi2.sf(found.statistic, df)) / 2, rel=1e-9, abs=0)


def test_likelihoods_of_ones_own_are_put_to_the_same_test():
    def normal(names):
        def log_density(p, _, row):
            return -jnp.square(row["x"] - sum(p[name] * row[name] for name in names)) / 2

        arrays = {name: EVENTS[name].to_numpy(float) for name in ("x", "z", "u", "stop")}
        return jm.fit(jm.Likelihood(log_density, dict.fromkeys(names, 0.0), 0), arrays)

    assert jm.likelihood_ratio_test(normal(["z"]), normal(["z", "u"])).df == 1
    with pytest.raises(ValueError, match="not nested"):
        jm.likelihood_ratio_test(normal(["z"]), normal(["stop", "u"]))


def test_saved_fits_need_their_data_only_if_names_do_not_settle_it(tmp_path):
    fits = []
    for formula in ("~ x", "~ x + z", "~ ns(x, 2)"):
        jm.fit(events(formula), DATA).save(tmp_path / "fit.jm")
        fits.append(jm.load(tmp_path / "fit.jm"))
    assert jm.likelihood_ratio_test(fits[0], fits[1]).df == 1
    with pytest.raises(ValueError, match="needs their data"):
        jm.likelihood_ratio_test(fits[0], fits[2])


@pytest.mark.parametrize(
    ("response", "families"),
    [("count", ("poisson", "gaussian")), ("some", ("two-part", "gaussian"))],
)
def test_a_probability_is_not_compared_with_a_density(response, families):
    fits = [jm.fit(marker(f"{response} ~ t", family), DATA) for family in families]
    for verb in (jm.compare, lambda both: jm.likelihood_ratio_test(*both)):
        with pytest.raises(ValueError, match="a probability in one model and a density"):
            verb(fits)


def test_fits_of_other_causes_at_the_same_times_are_not_compared():
    model = jm.Model(None, dict.fromkeys([1, 2], jm.Hazard("~ 1", jm.Exponential(), None)))
    tables = (EVENTS.assign(status=EVENTS.status * (1 + (EVENTS.id % k == 0))) for k in (2, 3))
    with pytest.raises(ValueError, match="different subjects, responses or events"):
        jm.compare([jm.fit(model, cohorts.data(None, each)) for each in tables])
