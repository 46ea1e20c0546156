"""Inputs that could be misread are read rightly, or refused by name."""

import datetime
import decimal
import unicodedata
import warnings

import cohorts
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jmjax as jm

VISITS, EVENTS = cohorts.tables(120)


def fitted(formula, events=EVENTS):
    hazard = jm.Hazard(formula, jm.Exponential(), link=None)
    return jm.fit(jm.Model(None, hazard), cohorts.data(None, events))


def estimates(formula, events=EVENTS):
    return list(fitted(formula, events).params.values())


LOW, HIGH = VISITS.y < 0.3, VISITS.y > 2.5
LIMITED = VISITS.assign(y=VISITS.y.clip(0.3, 2.5), flag=1 * HIGH - 1 * LOW)
CENSORED = jm.Model(jm.Marker("y ~ t", censoring="flag"), None)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(flag=LOW), "True or False"),
        (dict(flag=HIGH.astype("boolean")), "True or False"),
        (dict(flag=LOW.astype(object).where(LOW)), "True or False"),
        (dict(flag=1 * LOW), "above a limit, on the lowest"),
        (dict(flag=-1 * HIGH), "below a limit, on the highest"),
        (dict(y=LIMITED.y.mask(LOW)), "flags a measurement of 'y' that is empty"),
    ],
)
def test_flags_that_do_not_say_or_contradict_the_side(changes, message):
    with pytest.raises(jm.DataError, match=message):
        jm.prepare(CENSORED, cohorts.data(LIMITED.assign(**changes), EVENTS))


def test_flags_in_new_data_are_checked_too():
    fit = jm.fit(CENSORED, cohorts.data(LIMITED, EVENTS))
    with pytest.raises(jm.DataError, match="True or False"):
        jm.predict_markers(fit, cohorts.data(LIMITED.assign(flag=LOW), EVENTS), [1])


@pytest.mark.parametrize("table", ["visits", "events"])
@pytest.mark.parametrize("header", ["centre", "Centre "])
def test_a_frailty_that_is_named_after_a_grouping_is_shared(table, header):
    tables = dict(visits=VISITS, events=EVENTS)
    tables[table] = tables[table].assign(**{header: tables[table].id % 7})
    model = jm.Model(None, jm.Hazard("~ x", link=None, frailty="centre"))
    with warnings.catch_warnings(
        action="ignore", category=jm.ConvergenceWarning
    ):  # a variance of 0
        assert len(jm.fit(model, cohorts.data(**tables)).centre_effects) == 7


def test_a_frailty_may_be_named_after_the_subject():
    model = jm.Model(None, jm.Hazard("~ x", link=None, frailty="id"))
    assert "frailty:var(id)" in jm.prepare(model, cohorts.data(None, EVENTS)).names


@pytest.mark.parametrize(
    ("term", "levels"),
    [
        ('factor(relevel(k, ref="c"))', "ab"),
        ('as.factor(relevel(factor(k), "b"))', "ac"),
        ('relevel(relevel(k, "c"), "b")', "ca"),
        ('stats::relevel(base::factor(k), "c")', "ab"),
    ],
)
def test_a_reference_level_survives_factor(term, levels):
    fit = fitted(f"~ {term}", EVENTS.assign(k=np.array(list("abc"))[EVENTS.id % 3]))
    assert list(fit.params)[1:] == [f"event:{term}[T.{each}]" for each in levels]


@pytest.mark.parametrize(
    ("listing", "values"),
    [
        ("10:60", range(10, 61)),
        ("c(1:3, 70, 100:90)", [1, 2, 3, 70, *range(90, 101)]),
        ("-5:40", range(-5, 41)),
        (f"c({', '.join(map(str, range(0, 15000, 3)))})", range(0, 15000, 3)),
    ],
    ids=["range", "joined", "negative", "thousands"],
)
def test_lists_of_values_mean_what_they_do_in_r(listing, values, tmp_path):
    right = estimates("~ z", EVENTS.assign(z=EVENTS.id.isin(values)))
    fit = fitted(f"~ I(id %in% {listing})")
    np.testing.assert_allclose(list(fit.params.values()), right)
    fit.save(tmp_path / "fit.jm", data=True)
    assert jm.load(tmp_path / "fit.jm").summary() == fit.summary()


def test_a_long_list_of_codes_may_hold_some_that_nobody_has():
    events = EVENTS.assign(code=[f"K{k}" for k in EVENTS.id], z=EVENTS.id % 2 == 0)
    codes = ", ".join(f'"K{k}"' for k in range(0, 6000, 2))
    found = estimates(f"~ I(code %in% c({codes}))", events)
    np.testing.assert_allclose(found, estimates("~ z", events))
    with pytest.raises(jm.DataError, match="never has the label 'K0'"):
        fitted('~ I(code %in% c("K0", "K2"))', events)


def test_a_function_may_name_its_package():
    np.testing.assert_allclose(estimates("~ splines::ns(x, 2)"), estimates("~ ns(x, 2)"))
    np.testing.assert_allclose(estimates("~ ns(x, knots=0:1)"), estimates("~ ns(x, knots=c(0, 1))"))


@pytest.mark.parametrize(
    "formula",
    [
        "(" * 5000 + "x" + ")" * 5000,
        "-" * 5000 + "x",
        "I(" + "-" * 5000 + "x)",
        "I(" + " + ".join(["x"] * 5000) + ")",
        "I(" + " | ".join(["x > 0"] * 5000) + ")",
        " + ".join(f"x{k}" for k in range(20000)),
        " * ".join(f"x{k}" for k in range(30)),
        "I(id %in% 1:1000000000)",
        "poly(x, 1000000, raw=TRUE)",
        "factor(id):factor(x)",
        "x" * 10**6,
    ],
    ids=lambda text: text[:12],
)
def test_a_formula_past_a_limit_is_refused(formula):
    with pytest.raises(ValueError, match="past the limit") as refusal:
        fitted(f"~ {formula}")
    assert len(str(refusal.value)) < 300


@pytest.mark.parametrize("written", ["NFC", "NFD"])
def test_accents_in_either_form_are_one(written):
    def accented(text, form):
        return unicodedata.normalize(form, text)

    forms = np.where(EVENTS.id % 3, "NFC", "NFD")
    labels = [
        accented("é" if g == "b" else "a", f) for g, f in zip(EVENTS.group, forms, strict=True)
    ]
    for header in ("NFC", "NFD"):
        events = EVENTS.assign(**{accented("été", header): labels})
        np.testing.assert_allclose(
            estimates(accented("~ été", written), events), estimates("~ group")
        )


@pytest.mark.parametrize("dtype", [float, "Float64", object])
def test_the_zeros_of_a_transport_file(dtype):
    clean = EVENTS.assign(id=EVENTS.id - 1.0, z=EVENTS.id % 3 * 1.0, status=EVENTS.status * 1.0)
    numbers = ["id", "z", "status"]
    read = clean.assign(**clean[numbers].replace(0, 2.0**-260).astype(dtype))
    np.testing.assert_array_equal(estimates("~ I(z == 0)", read), estimates("~ I(z == 0)", clean))
    assert cohorts.data(None, read).ids[0] == 0
    with pytest.raises(jm.DataError, match="not finite"):
        fitted("~ log(z)", read)


def test_value_labels_do_not_turn_numbers_into_a_factor():
    children = pd.Categorical((EVENTS.id % 6).astype(object).replace(5, "refused"))
    with pytest.raises(jm.DataError, match="value labels: 'refused'"):
        fitted("~ children", EVENTS.assign(children=children))
    assert len(estimates("~ factor(children)", EVENTS.assign(children=children))) == 6


ODD = {
    "Int128": pl.col("id").cast(pl.Int128),
    "Int128 with gaps": pl.when(pl.col("id") > 5).then(pl.col("id").cast(pl.Int128)),
    "list": pl.concat_list("x", "x"),
    "array": pl.concat_arr("x", "x"),
    "struct": pl.struct("x", "group"),
    "binary": pl.col("group").cast(pl.Binary),
    "decimal": pl.lit(decimal.Decimal("1.5")),
    "time": pl.lit(datetime.time(3)),
    "zoned": pl.lit(datetime.datetime(2020, 1, 1)).dt.replace_time_zone("Europe/Paris"),
    "null": pl.lit(None),
}


@pytest.mark.parametrize("kind", ODD)
def test_an_unused_column_may_be_of_any_type(kind, tmp_path):
    frame = pl.from_pandas(EVENTS).select(ODD[kind].alias("odd"), pl.all())
    frames = [frame]
    if "128" not in kind:  # which Arrow lacks
        arrow = frame.to_arrow()
        frames += [arrow, arrow.to_pandas(), arrow.to_pandas(types_mapper=pd.ArrowDtype)]
    for events in frames:
        fit = fitted("~ x", events)
        np.testing.assert_allclose(list(fit.params.values()), estimates("~ x"))
        fit.save(tmp_path / "fit.jm", data=True)
        wide = dict(id="id", states={"dead": ("stop", "status")}, initial="alive", start="start")
        assert len(jm.spells_from_wide(events, **wide)) == len(EVENTS)
        assert len(jm.Data([events, events], events, **cohorts.COLUMNS | {"time": "stop"}).ids)
