"""The library and the types that hold a table change nothing."""

import datetime
import decimal
import io
import uuid

import cohorts
import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jmjax as jm

V, E = cohorts.tables(90)
EVENTS = jm.Model(None, jm.Hazard("~ x + group", jm.Exponential(), None))


def arrow(frame):
    return pa.Table.from_pandas(frame, preserve_index=False)


def polars(frame):
    enums = {k: pl.Enum(list(x.cat.categories)) for k, x in frame.items() if x.dtype == "category"}
    return pl.from_pandas(frame.astype(dict.fromkeys(enums, str))).cast(enums)


LIBRARIES = {
    "arrow": arrow,
    "arrow in chunks": lambda f: pa.concat_tables([arrow(f[:40]), arrow(f[40:])]),
    "arrow in pandas": lambda f: arrow(f).to_pandas(types_mapper=pd.ArrowDtype),
    "nullable": lambda f: f.convert_dtypes(),
    "polars": polars,
}


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("seed", range(3))
def test_every_library_gives_the_same_problem(library, seed):
    rng = np.random.default_rng(seed)
    ids, levels = rng.integers(2**64, size=91, dtype=np.uint64), rng.permutation(list("1234"))
    grade = pd.Categorical(rng.choice(levels[:3], 90), levels, ordered=True)
    visits = V.assign(id=ids[V.id], t=V.t.astype("float32"), y=V.y.mask(rng.random(len(V)) < 0.1))
    events = E.assign(id=ids[E.id], grade=grade, high=E.x > 0, status=E.status == 1)
    model = jm.Model(
        jm.Marker(f"y ~ t:high + I(grade > '{levels[0]}')"), jm.Hazard("~ grade + group")
    )
    plain = cohorts.data(visits, events)
    other = cohorts.data(LIBRARIES[library](visits), LIBRARIES[library](events))
    assert other.ids.tolist() == sorted(events.id.tolist())
    first, second = jm.prepare(model, plain), jm.prepare(model, other)
    assert first.names == second.names and f"event:grade[T.{levels[1]}]" in first.names
    jax.tree.map(np.testing.assert_array_equal, first, second)


LABELS = {
    "intervals": pd.cut(E.x, [-9, 0, 9]),
    "numbers": pd.Categorical(5 + (E.x > 0)),
    "bytes": pd.Series(np.where(E.x > 0, b"\xe9b ", b"a"), dtype=object),
    "timestamps": pd.Categorical(pd.to_datetime(np.where(E.x > 0, "2021-03-01", "2020-01-01"))),
    "dates": pd.Categorical([datetime.date(2020 + (x > 0), 1, 1) for x in E.x]),
    "periods": pd.Categorical(pd.PeriodIndex(np.where(E.x > 0, "2021Q1", "2020Q3"), freq="Q")),
    "spaces": pd.Series(np.where(E.x > 0, "b", "a")) + np.where(E.id % 2, " ", ""),
}


@pytest.mark.parametrize("kind", LABELS)
def test_any_labels_fit_save_and_load(kind, tmp_path):
    plain = jm.fit(EVENTS, cohorts.data(None, E.assign(group=E.x > 0)))
    events = E.assign(group=LABELS[kind])
    for table in (events, arrow(events)):
        fit = jm.fit(EVENTS, data := cohorts.data(None, table))
        cohorts.same_fit(fit, plain)
        fit.save(tmp_path / "fit.jm", data=True)
        for given in (None, data):
            assert jm.load(tmp_path / "fit.jm", data=given).params == fit.params


IDS = {
    "unsigned": lambda k: np.uint64(2**64 - 1) - np.uint64(k),
    "beyond 64 bits": lambda k: 10**25 + k,
    "of both signs": lambda k: (2**63 + k) if k % 2 else -k,
    "bytes": lambda k: b"p%d" % k,
    "decimals": lambda k: decimal.Decimal(10**20 + k),
    "uuids": lambda k: uuid.UUID(int=k),
    "dates": lambda k: datetime.date(2020, 1, 1) + datetime.timedelta(k),
}


@pytest.mark.parametrize("kind", IDS)
def test_ids_come_back_as_they_went_in(kind, tmp_path):
    visits, events = (f.assign(id=pd.Series([IDS[kind](k) for k in f.id], f.index)) for f in (V, E))
    model = jm.Model(jm.Marker("y ~ t"), None)
    fit, plain = (jm.fit(model, cohorts.data(*each)) for each in ((visits, events), (V, E)))
    fit.save(tmp_path / "fit.jm", data=True)
    for result in (fit, jm.load(tmp_path / "fit.jm")):
        effects = dict(zip(result.effects.index.tolist(), result.effects.iloc[:, 0], strict=True))
        np.testing.assert_allclose(
            [effects[k] for k in events.id.tolist()], plain.effects.iloc[:, 0]
        )
    assert cohorts.data(visits, events).subset(events.id[:2]).events.x.isin(E.x[:2]).all()


def test_long_codes_stay_apart():
    events = E.assign(group=10**18 + (E.group == "b"))
    model = jm.Model(None, jm.Hazard("~ factor(group)", link=None))
    assert (
        f"event:factor(group)[T.{10**18 + 1}]"
        in jm.prepare(model, cohorts.data(None, events)).names
    )
    gap = pl.from_pandas(E.assign(id=10**18 + E.id)).extend(pl.from_pandas(E).clear(1))
    assert cohorts.data(None, gap).ids.tolist() == (10**18 + E.id).tolist()


def test_causes_may_be_bytes(tmp_path):
    events = E.assign(status=np.array([b"none", b"a", b"b"], object)[E.status * (1 + E.id % 2)])
    model = jm.Model(None, dict.fromkeys([b"a", b"b"], EVENTS.events))
    jm.fit(model, cohorts.data(None, events, censored=b"none")).save(tmp_path / "fit.jm", data=True)
    assert list(jm.load(tmp_path / "fit.jm").model.events) == [b"a", b"b"]


def test_a_column_that_no_formula_uses_may_hold_anything():
    cells = dict(a=[1, 2], b={"k": 1}, c=b"\xff", d=datetime.time(1), e=decimal.Decimal(1), f=None)
    odd = pd.DataFrame({name: [cell] * 90 for name, cell in cells.items()})
    odd["g"] = pd.Timestamp("2020-01-01", tz="UTC")
    both = pd.concat([odd, E], axis=1)
    more = pd.DataFrame(dict(h=[np.zeros(2)] * 90, i=1j, j=[{1}] * 90, k=pd.Period("2020")))
    tables = [pd.concat([more, odd, both], axis=1), arrow(both), pl.from_arrow(arrow(both))]
    tables.append(arrow(both).to_pandas(types_mapper=pd.ArrowDtype))
    plain = jm.fit(EVENTS, cohorts.data(None, E))
    for table in tables:
        fit = jm.fit(EVENTS, data := cohorts.data(None, table))
        assert fit.params == plain.params
        assert len(jm.predict_states(fit, data, [3], 1, level=None))
    with pytest.raises(jm.DataError, match="'a' holds lists"):
        jm.fit(jm.Model(None, jm.Hazard("~ a", link=None)), cohorts.data(None, both))
    with pytest.raises(jm.DataError, match="two columns called 'x'"):
        jm.fit(EVENTS, cohorts.data(None, pd.concat([E, E[["x"]]], axis=1)))


def test_a_spreadsheets_headers_and_spaces(tmp_path):
    visits = V.rename(columns={"id": "\ufeffID", "t": "T ", "y": " Y"})
    events = E.assign(x=[f" {x!r} " for x in E.x]).rename(columns=str.title)
    data = cohorts.data(visits, events)
    fit = jm.fit(cohorts.model(), data)
    cohorts.same_fit(fit, jm.fit(cohorts.model(), cohorts.data(V, E)))
    assert "The header 'Group' was read as 'group'" in fit.summary()
    fit.save(tmp_path / "fit.jm", data=True)
    assert (
        jm.load(tmp_path / "fit.jm", data=data).summary() == jm.load(tmp_path / "fit.jm").summary()
    )


def test_a_respelt_header_is_never_a_guess():
    exact = jm.prepare(cohorts.model(), cohorts.data(V.assign(X=V.y), E.assign(X=1.0)))
    assert exact.start == jm.prepare(cohorts.model(), cohorts.data(V, E)).start
    with pytest.raises(jm.DataError, match="has a column 'Stop'"):
        jm.prepare(cohorts.model("~ Stop"), cohorts.data(V, E))
    data = jm.Data(V.rename(columns={"t": "Year"}), E, **cohorts.COLUMNS | dict(time="year"))
    fit = jm.fit(jm.Model(jm.Marker("y ~ Year", "~ Year"), jm.Hazard("~ x + group")), data)
    cohorts.same_fit(fit, jm.fit(cohorts.model(), cohorts.data(V, E)))


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        (E.to_csv(sep=";", index=False), "sep=';'"),
        (E.to_csv(sep="\t", index=False), r"sep='\\t'"),
        ("Trial 7,,,,,\n" + E.to_csv(index=False), "skiprows="),
    ],
    ids=["semicolons", "tabs", "title"],
)
def test_a_misread_file_is_named_with_its_remedy(text, remedy):
    with pytest.raises(jm.DataError, match=f"looks misread.*{remedy}"):
        cohorts.data(None, pd.read_csv(io.StringIO(text)))


def test_a_column_named_like_the_time_is_refused_in_a_hazard():
    data = cohorts.data(V, E.assign(t=1974))
    jm.prepare(cohorts.model(), data)
    for hazard in (jm.Hazard("~ x:t"), jm.Hazard(link=jm.Value(by="t")), jm.Hazard("~ offset(t)")):
        with pytest.raises(jm.DataError, match="'t' could be the current time"):
            jm.prepare(jm.Model(jm.Marker("y ~ t"), hazard), data)
