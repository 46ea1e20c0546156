import cohorts
import jax
import numpy as np
import pandas as pd
import pytest

import jmjax as jm
from jmjax.model.subject import Covariates
from jmjax.tables.formula import Sample, bind_terms
from jmjax.tables.frames import Table
from jmjax.tables.syntax import parse_formula

T = np.array([0, 0.5, 1.3, 2, 3.7, 4, 6, 9])
VALUES = {
    "x": np.arange(8.0),
    "f": np.arange(8.0) % 3,
    "g": np.arange(8.0) % 2,
    "a.b": T + 1,
    "é c": T,
    "class": T,
}
LEVELS = {"f": ("u", "v", "w"), "g": ("no", "yes")}


def terms(formula, intercept="keep"):
    table = Table("visits", pd.DataFrame(index=range(8)), np.arange(8), np.arange(8))
    return bind_terms(
        parse_formula(formula, "t"), Sample(table, np.arange(8), T, VALUES), LEVELS, intercept
    )


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("t * g", "Intercept t g[T.yes] t:g[T.yes]"),
        ("t + t:g", "Intercept t t:g[T.yes]"),
        ("t:g + t:f", "Intercept t:g[no] t:g[yes] t:f[T.v] t:f[T.w]"),
        ("0 + g + f", "g[no] g[yes] f[T.v] f[T.w]"),
        ("g / x - 1", "g[no] g[yes] g[no]:x g[yes]:x"),
        ("(t + x + g)^2 - x:g", "Intercept t x g[T.yes] t:x t:g[T.yes]"),
        ("relevel(f,ref='w')", "Intercept relevel(f,ref='w')[T.u] relevel(f,ref='w')[T.v]"),
        ("early = minimum(t, 2) + x", "Intercept early x"),
    ],
)
def test_terms_and_contrasts_follow_r(formula, names):
    assert " ".join(terms(formula).names) == names


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("I(x^2)", VALUES["x"] ** 2),
        ("I(-t^2 + 1e-1)", 0.1 - T**2),
        ("log(a.b)", np.log(T + 1)),
        ("sqrt(`é c`):class", T**1.5),
        ("I(x > 1 & g == 'yes' | !x)", [1, 0, 0, 1, 0, 1, 0, 1]),
        ("ifelse(t < 2, pmax(t, 1), np.log10(t))", [1, 1, 1.3, *np.log10(T[3:])]),
        ("scale(x)", (VALUES["x"] - 3.5) / 6**0.5),
    ],
)
def test_values(formula, expected):
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(terms(formula, "implied")(T, VALUES)[0], expected)


FROM_R = {
    "ns(t, df=3)": [
        [-0.142839614, 0.397747487, -0.236327419],
        [0.477961528, 0.385534914, -0.050237805],
        [-0.660374385, 0.450726425, 1.20964796],
    ],
    "bs(t, df=4)": [
        [0.627537518, 0.094616007, 0.004331817, 0],
        [0.128475359, 0.422245234, 0.406553624, 0.042725783],
        [-0.01605942, 0.272422598, -1.58363697, 2.327273792],
    ],
    "poly(t, 2)": [
        [-0.287164623, 0.091981648],
        [0.209552563, -0.393815034],
        [0.954628342, 1.573219595],
    ],
}


@pytest.mark.parametrize("formula", FROM_R)
def test_bases_match_rs_at_new_times(formula):
    np.testing.assert_allclose(
        terms(formula, "implied")(np.array([1.0, 5, 11]), {}).T, FROM_R[formula], atol=1e-8
    )


def test_slopes_are_the_derivatives_under_jit(x64):
    functions = "log log2 log10 log1p exp expm1 sqrt square sin cos tanh expit abs".split()
    formula = " + ".join(f"{f}(t / 3 + x + 1)" for f in functions)
    bound = terms(
        formula + " + ns(log1p(t), 3):g + bs(t, knots=c(2, 5), degree=2)"
        " + poly(t, 3) + poly(t, 2, raw=TRUE)"
        " + I(2^t / (1 + t)^-1.2) + minimum(t, x):t + maximum(t - 1, 0) + logit((t + 1) / 20)"
    )
    at = T * 1.1 + 0.13
    slopes = jax.jit(lambda t: bound(t, VALUES, slope=True))(at)
    np.testing.assert_allclose(
        slopes, (bound(at + 1e-6, VALUES) - bound(at - 1e-6, VALUES)) / 2e-6, rtol=1e-5, atol=1e-5
    )


def test_kinks_are_found():
    bound = terms("maximum(minimum(t, 5), 1) + minimum(2 * t, x) + I(t > 7) + bs(sqrt(t), knots=2)")
    kinks = bound.kinks(Covariates({"x": np.array(3.0)}, {}), np.array([0.0, 9]))
    np.testing.assert_allclose(np.sort(np.concatenate(kinks)), [1, 1.5, 4, 5, 7])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("__import__('os')", "no function"),
        ("I(x.real[0])", "Cannot read"),
        ("{x}", "Cannot read"),
        ("lgo(x)", "Did you mean 'log'"),
        ("I(x - mean(x))", "no function 'mean'"),
        ("(1 | id)", "random="),
        ("log(x", "brackets"),
        ("x y", "backticks"),
        ("log(group)", "holds labels"),
        ("I(group == 'c')", "never has the label"),
        ("strata(group)", "strata="),
        ("log(ns(t, 2))", "term of its own"),
    ],
)
def test_a_bad_formula_says_why(formula, message):
    with pytest.raises(ValueError, match=message):
        jm.prepare(cohorts.model(formula), cohorts.data(*cohorts.tables(20)))
