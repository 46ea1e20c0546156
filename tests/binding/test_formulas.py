import json

import cohorts
import formulaic
import jax
import numpy as np
import pandas as pd
import pytest
from fixtures import r_designs

import jmjax as jm
from jmjax.binding.algebra import parse_formula
from jmjax.binding.coding import Coding
from jmjax.binding.contrasts import Sample, bind_terms
from jmjax.binding.syntax import CONSTANTS, Scope
from jmjax.model.subject import Covariates
from jmjax.numerics.splines import natural_projection
from jmjax.tables.table import Table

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


def terms(formula, intercept=True):
    table = Table("visits", pd.DataFrame(index=range(8)), np.arange(8), np.arange(8))
    sample = Sample(table, np.arange(8), T, VALUES)
    return bind_terms(parse_formula(formula, Scope("t")), sample, Coding(LEVELS), intercept)


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("t * g", "Intercept t g[T.yes] t:g[T.yes]"),
        ("t + t:g", "Intercept t t:g[T.yes]"),
        ("t:g + t:f", "Intercept t:g[no] t:g[yes] t:f[T.v] t:f[T.w]"),
        ("t * I(x>2)", "Intercept t I(x>2) t:I(x>2)"),
        ("t:I(x>2)", "Intercept t:I(x>2)[False] t:I(x>2)[True]"),
        ("0 + x + x:g", "x x:g[T.yes]"),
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
        np.testing.assert_allclose(terms(formula, False)(T, VALUES)[0], expected)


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
        terms(formula, False)(np.array([1.0, 5, 11]), {}).T, FROM_R[formula], atol=1e-8
    )


def test_a_natural_splines_columns_do_not_depend_on_rounding():
    rng = np.random.default_rng(0)
    for count in [*range(2, 9)] * 10:
        breaks, scale = np.sort(rng.normal(size=count)), 10 ** rng.uniform(-2, 3)
        moved = natural_projection(scale * (breaks + 3))
        np.testing.assert_allclose(moved, natural_projection(breaks), atol=1e-8)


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
        ("x:offset(x)", "term of its own"),
        ("x - offset(x)", "term of its own"),
        ("I(x %% 2)", "%% is not supported"),
        ("I(group > 'a')", "no order"),
        (".", "Name each column"),
        ("I(x > 0):group", r"write a \* b"),
        ("cluster(group)", "pass cluster= to jm.Data"),
    ],
)
def test_a_bad_formula_says_why(formula, message):
    with pytest.raises(ValueError, match=message):
        jm.prepare(cohorts.model(formula), cohorts.data(*cohorts.tables(20)))


def test_generated_formulas_give_the_designs_that_r_made():
    rows = r_designs.rows()
    table = Table("events", rows, np.arange(len(rows)), np.arange(len(rows)))
    columns = {name: table.read(name) for name in rows}
    coding = Coding(
        {name: each.levels for name, each in columns.items()},
        {name for name, each in columns.items() if each.logical},
        {name: each.order for name, each in columns.items() if each.order},
    )
    values = {name: each.values for name, each in columns.items()}
    sample = Sample(table, table.subject, np.zeros(len(rows)), values)
    scope, weight, compared = Scope("t", constants=frozenset(CONSTANTS)), values["weight"], 0
    for case in json.loads(r_designs.FILE.read_text()):
        formula = parse_formula(case["formula"], scope)
        design = bind_terms(formula, sample, coding)(sample.time, values)
        if case["rank"] == len(case["columns"]):
            found, compared = np.sort(design @ weight), compared + 1
            assert found == pytest.approx(np.sort(case["columns"]), abs=1e-6), case["formula"]
        else:  # R leaves it to lm to drop the columns that repeat others
            assert np.linalg.matrix_rank(design) == case["rank"], case["formula"]
        offset = [
            bind_terms(parse_formula(f"0 + {x.text[6:]}", scope), sample, coding)
            for x in formula.offsets
        ]
        total = sum(each(sample.time, values)[0] @ weight for each in offset)
        assert total == pytest.approx(case["offset"], abs=1e-6)
    assert compared > 400


def test_terms_are_named_and_ordered_as_formulaic_has_them():
    """Parameters' names and their order are public, and the first release took them from it."""
    rng = np.random.default_rng(0)

    def formula(depth):
        if not depth:
            return rng.choice(list("abcde"))
        join = rng.choice([" + ", " + ", ":", " * ", " * ", " / "])
        text = f"{formula(depth - 1)}{join}{formula(rng.integers(depth))}"
        return rng.choice([text, text, f"({text})", f"({text})^2", f"({text})^3"])

    for text in (formula(3) + rng.choice(["", " - 1", " - a:b"]) for _ in range(300)):
        ours = [[each.text for each in term] for term in parse_formula(text, Scope("t")).terms]
        theirs = [
            [x.expr for x in term.factors if x.expr != "1"] for term in formulaic.Formula(text)
        ]
        assert ours == theirs, text
