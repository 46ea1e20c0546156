"""Tables as people bring them, for each verb that reads them."""

import cohorts
import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jmjax as jm

V, E = cohorts.tables(90)
MODEL = cohorts.model()


@pytest.fixture(scope="module")
def clean():
    fit = jm.fit(MODEL, cohorts.data(V, E))
    return fit, jm.predict_states(fit, cohorts.data(V, E), [2, 3], 1, level=None)


def both(change):
    return change(V), change(E), {}


def blank(frame):
    return pd.concat([frame, pd.DataFrame({"id": [np.nan] * 2}), frame[:0]])


SAME = {
    "shuffled, with a duplicated index": lambda: both(
        lambda f: f.sample(frac=1, random_state=len(f)).set_axis([0] * len(f))
    ),
    "text ids": lambda: both(lambda f: f.assign(id=f.id.map("p{:03}".format))),
    "categorical ids": lambda: both(lambda f: f.astype({"id": "category"})),
    "7 and 7.0": lambda: (V.astype({"id": float}), E, {}),
    "7 and '7'": lambda: (V.astype({"id": str}), E, {}),
    "nullable": lambda: both(lambda f: f.convert_dtypes()),
    "arrow types": lambda: both(lambda f: f.convert_dtypes(dtype_backend="pyarrow")),
    "object columns": lambda: both(lambda f: f.astype(object)),
    "polars": lambda: (pl.from_pandas(V), pl.from_pandas(E).cast({"group": pl.Categorical}), {}),
    "pyarrow": lambda: both(pa.Table.from_pandas),
    "boolean status": lambda: (V, E.astype({"status": bool}), {}),
    "labelled status": lambda: (
        V,
        E.assign(status=E.status.map({0: "alive", 1: "dead"})),
        dict(censored="alive"),
    ),
    "1/2 status": lambda: (V, E.assign(status=E.status + 1), dict(censored=1)),
    "unused levels": lambda: (V, E.assign(group=pd.Categorical(E.group, ["z", "a", "b"])), {}),
    "empty rows": lambda: both(blank),
    "a covariate in both": lambda: (V.merge(E[["id", "x", "group"]]), E, {}),
    "a covariate in the visits": lambda: (V.merge(E[["id", "x"]]), E.drop(columns="x"), {}),
    "a spell in two": lambda: (
        V,
        pd.concat([E.assign(stop=E.stop / 3, status=0), E.assign(start=E.stop / 3)]),
        dict(start="start"),
    ),
}


@pytest.mark.parametrize("form", SAME)
def test_the_same_result_as_the_clean_tables(clean, form):
    visits, events, options = SAME[form]()
    data = cohorts.data(visits, events, **options)
    cohorts.same_fit(clean[0], jm.fit(MODEL, data), 1e-3 if "spell" in form else 1e-6)
    found = jm.predict_states(clean[0], data, [2, 3], 1, level=None)
    np.testing.assert_allclose(found.probability, clean[1].probability, atol=1e-7)
    pd.testing.assert_frame_equal(
        jm.score(MODEL, data, [2, 3], 1, predictions=found),
        jm.score(clean[0], cohorts.data(V, E), [2, 3], 1),
        atol=1e-6,
    )


@pytest.mark.parametrize("seed", range(4))
def test_units_and_labels_do_not_matter(clean, seed):
    rng = np.random.default_rng(seed)
    days, scale, ids = (
        [365.25, 1e-3, 12, 86400][seed],
        10.0 ** rng.choice([-6, 6]),
        rng.permutation(91),
    )
    visits = V.assign(id=ids[V.id], t=V.t * days, y=V.y * scale + 100 * scale)
    events = E.assign(id=ids[E.id], stop=E.stop * days, x=2000 + 5 * E.x)
    fit = jm.fit(MODEL, cohorts.data(visits, events))
    shift = len(V) * np.log(scale) + E.status.sum() * np.log(days)
    assert fit.converged and fit.log_likelihood + shift == pytest.approx(
        clean[0].log_likelihood, abs=2e-3
    )
    for name, unit in {
        "event:x": 1 / 5,
        "event:value(y)": 1 / scale,
        "y:t": scale / days,
        "event:shape": 1,
    }.items():
        np.testing.assert_allclose(
            fit.table.loc[name][:2] / unit, clean[0].table.loc[name][:2], rtol=2e-3
        )


def test_relabelled_and_reordered_states():
    visits, spells = cohorts.wandering(60)
    fits = []
    for names, order in (
        (dict(well="well", ill="ill", dead="dead"), 1),
        (dict(well=2, ill=0, dead=1), -1),
    ):
        moves = {
            (names[a], names[b]): jm.Hazard("~ x", jm.Exponential())
            for a, b in cohorts.WANDERING[::order]
        }
        recoded = spells.assign(
            state=spells.state.map(names), status=spells.status.map(names | {"none": "none"})
        )
        fits.append(
            jm.fit(
                jm.Model(jm.Marker("y ~ t"), moves), cohorts.data(visits, recoded, **cohorts.SPELLS)
            )
        )
    assert fits[0].log_likelihood == pytest.approx(fits[1].log_likelihood, abs=1e-6)
    assert fits[0].params["ill->well:value(y)"] == pytest.approx(
        fits[1].params["0->2:value(y)"], abs=1e-5
    )


def test_awkward_column_names(clean):
    names = {"id": "n° id", "t": "t.obs", "y": "créatinine (µM)", "x": "a.b c", "stop": "t.obs"}
    data = jm.Data(
        V.rename(columns=names),
        E.rename(columns=names),
        id="n° id",
        time="t.obs",
        stop="t.obs",
        status="status",
    )
    model = jm.Model(
        jm.Marker("`créatinine (µM)` ~ t.obs", "~ t.obs"), jm.Hazard("~ `a.b c` + group")
    )
    cohorts.same_fit(clean[0], jm.fit(model, data))


COUNTED = {
    "Visits with y missing: 3": lambda: (V.assign(y=V.y.mask(V.index.isin([5, 20, 40]))), E, {}),
    "Subjects with no measurement: 2": lambda: (V[V.id > 2], E, {}),
    "Subjects with one visit": lambda: (V, E, {}),
    "Visits at the same time as another: 2": lambda: (pd.concat([V, V[:2].assign(y=1.0)]), E, {}),
    "Subjects with no time at risk: 1": lambda: (
        pd.concat([V, V[:1].assign(id=99)]),
        pd.concat([E, E[:1].assign(id=99, stop=0, status=0)]),
        {},
    ),
    "Events: 90": lambda: (V, E.assign(status=1), {}),
    "Event times tied with an earlier one": lambda: (V, E.assign(stop=np.ceil(E.stop)), {}),
    "Subjects with delayed entry: 90": lambda: (
        V.assign(t=V.t + 60),
        E.assign(start=60, stop=E.stop + 60),
        dict(start="start"),
    ),
    "Subjects who enter before time 0: 90": lambda: (
        V.assign(t=V.t - 2),
        E.assign(start=-2, stop=E.stop - 2),
        dict(start="start"),
    ),
    "Subjects with missing values, dropped: 2": lambda: (
        V,
        E.assign(x=E.x.mask(E.id == 4), stop=E.stop.mask(E.id == 9)),
        dict(drop_incomplete=True),
    ),
    "Visits after the end of follow-up, dropped: 1": lambda: (
        pd.concat([V, V[:1].assign(t=50)]),
        E,
        dict(drop_late_visits=True),
    ),
}


@pytest.mark.parametrize("note", COUNTED)
def test_fits_with_a_count_in_the_summary(note):
    visits, events, options = COUNTED[note]()
    model = jm.Model(jm.Marker("y ~ t", "~ t"), jm.Hazard("~ x", jm.Exponential()))
    fit = jm.fit(model, cohorts.data(visits, events, **options))
    assert fit.converged and note in fit.summary()


def test_an_event_on_a_cut_belongs_to_the_piece_before():
    events = E.assign(stop=np.ceil(E.stop))
    fit = jm.fit(
        jm.Model(None, jm.Hazard("~ 1", jm.Piecewise([2]), None)), cohorts.data(None, events)
    )
    rate = events.status[events.stop <= 2].sum() / np.minimum(events.stop, 2).sum()
    assert fit.params["event:baseline[0]"] == pytest.approx(np.log(rate), abs=1e-5)


def test_late_visits_are_kept_with_a_warning():
    with pytest.warns(jm.DataWarning, match="1 visits.*drop_late_visits"):
        fit = jm.fit(MODEL, cohorts.data(pd.concat([V, V[:1].assign(t=7.0)]), E))
    assert f"Measurements: {len(V) + 1}" in fit.summary()


def test_one_long_history_does_not_pad_the_rest():
    edges = np.linspace(0, E.stop[0], 201)
    many = E.iloc[[0] * 200].assign(
        start=edges[:-1], stop=edges[1:], status=[0] * 199 + [E.status[0]]
    )
    visits = pd.concat([V, V.iloc[[0] * 800].assign(y=V.y[0] + np.linspace(-0.6, 0.6, 800))])
    long = cohorts.data(visits, pd.concat([many, E[1:]]), start="start")
    small = sum(x.nbytes for x in jax.tree.leaves(jm.prepare(MODEL, cohorts.data(V, E))))
    assert sum(x.nbytes for x in jax.tree.leaves(jm.prepare(MODEL, long))) < 2.5 * small
    cohorts.same_fit(jm.fit(MODEL, long), jm.fit(MODEL, cohorts.data(visits, E)), 3e-3)


def at(frame, column, value, subject=3):
    return frame.assign(**{column: frame[column].astype(object).mask(frame.id == subject, value)})


SPLIT = pd.concat([E.assign(stop=E.stop / 2, status=0), E.assign(start=E.stop / 2)])
FAULTS = {
    "events table has no column 'stop'. Did you mean 'stopp'": (
        V,
        E.rename(columns={"stop": "stopp"}),
        {},
    ),
    "has a column 'x'. Did you mean": (V, E.rename(columns={"x": "X"}).assign(**{"x ": 1.0}), {}),
    "visits table, column 'y' has numbers stored as text, such as '1,5' .ids 3": (
        at(V, "y", "1,5"),
        E,
        {},
    ),
    "events table, column 'x' has numbers stored as text, such as '<0.1' .ids 3": (
        V,
        at(E, "x", "<0.1"),
        {},
    ),
    "column 'stop' has numbers stored as text, such as '.' .ids 3": (V, at(E, "stop", "."), {}),
    "column 'x' has numbers stored as text": (V, E.astype({"x": str}), {}),
    "column 'group' has the labels .* differ only in case or spaces": (V, at(E, "group", "A "), {}),
    "column 't' holds dates": (V.assign(t=pd.Timestamp("2020-01-01")), E, {}),
    "column 'stop' holds dates": (V, E.assign(stop="2020-01-31"), {}),
    "column 'x' is missing .ids 3.*drop_incomplete": (V, at(E, "x", None), {}),
    "column 'group' is missing .ids 3": (V, at(E, "group", " "), {}),
    "column 't' is missing .ids 3": (at(V, "t", None), E, {}),
    "column 'status' is missing .ids 3": (V, at(E, "status", None), {}),
    "column 'id' is missing": (at(V, "id", None), E, {}),
    "column 'y' is infinite .ids 3": (at(V, "y", np.inf), E, {}),
    "no row in the events table .ids 3": (V, E[E.id != 3], {}),
    "column 'id' is repeated .ids 3": (V, pd.concat([E, E[E.id == 3]]), {}),
    "same spell twice .ids 3": (V, pd.concat([E, E[E.id == 3]]), dict(start="start")),
    "column 'x' disagrees .*ids 3": (at(V.merge(E[["id", "x"]]), "x", 9.0), E, {}),
    "spells that overlap .ids 3": (V, at(SPLIT, "start", 0.0), dict(start="start")),
    "runs backwards .ids 3": (V, at(E, "start", 99.0), dict(start="start")),
    "instant of entry.*ids 3": (V[V.id != 3], at(at(E, "stop", 0.0), "status", 1), {}),
}
FITTING_FAULTS = {
    "has the values 0, 1, 2": (V, at(E, "status", 2), {}),
    "censored=1": (V, E.assign(status=E.status + 1), {}),
    "after an absorbing state was entered .ids 3": (V, at(SPLIT, "status", 1), dict(start="start")),
    "never records 'event'": (V, E.assign(status=0), {}),
    "'group.T.b.' is collinear with 'x'": (V, E.assign(x=3.0 * (E.group == "b")), {}),
    "'x' is collinear with 'the baseline'": (V, E.assign(x=2.0), {}),
    "column 'start' is negative.*Weibull": (V, E.assign(start=-1), dict(start="start")),
}
VERBS = {
    "fit": lambda fit, data: jm.fit(MODEL, data),
    "sample": lambda fit, data: jm.sample(jax.random.key(0), MODEL, data),
    "prepare": lambda fit, data: jm.prepare(MODEL, data),
    "predict_states": lambda fit, data: jm.predict_states(fit, data, [9], 0),
    "score": lambda fit, data: jm.score(fit, data, [1], 0),
    "residuals": lambda fit, data: jm.residuals(fit, data),
}


@pytest.mark.parametrize("message", FAULTS | FITTING_FAULTS)
def test_a_fault_names_the_table_the_column_and_the_ids(clean, message):
    visits, events, options = (FAULTS | FITTING_FAULTS)[message]
    verbs = list(VERBS)[: 6 if message in FAULTS else 3]
    for verb in verbs[:3] + verbs[5:] if "instant" in message else verbs:
        with pytest.raises(jm.DataError, match=message):
            VERBS[verb](clean[0], cohorts.data(visits, events, **options))


def test_faults_that_depend_on_the_formula(clean):
    data = cohorts.data(V.assign(dose=np.arange(len(V)) % 3), E)
    for marker, message in {
        "y ~ log(t)": "'log.t.' is a term that is not finite",
        "log(flag) ~ t": "not finite",
        "y ~ I(1e160 * t)": "too large to square",
        "y ~ dose": "carry_forward",
    }.items():
        with pytest.raises(jm.DataError, match=message):
            jm.fit(jm.Model(jm.Marker(marker), jm.Hazard()), data)
    with pytest.raises(jm.DataError, match="Bernoulli marker cannot take"):
        jm.fit(jm.Model(jm.Marker("count ~ t", family="bernoulli"), jm.Hazard()), data)
    with pytest.raises(jm.DataError, match="level 'c', which the fit .* never saw .ids 3"):
        jm.predict_states(clean[0], cohorts.data(V, at(E, "group", "c")), [9], 0)


def test_a_carried_covariate_is_a_covariate_by_spell():
    visits = V.assign(dose=1.0 * (V.t > 1) * (V.id % 2))
    switch = visits[visits.dose > 0].groupby("id").t.min().reindex(E.id).fillna(np.inf).to_numpy()
    before, after = (
        E.assign(stop=np.minimum(E.stop, switch), status=E.status * (switch >= E.stop), dose=0),
        E.assign(start=switch, dose=1),
    )
    by_spell = cohorts.data(visits, pd.concat([before, after[switch < E.stop]]), start="start")
    parts = jm.Marker("y ~ t + dose"), jm.Hazard("~ dose", jm.Exponential())
    carried = jm.fit(jm.Model(*parts, carry_forward="dose"), cohorts.data(visits, E))
    cohorts.same_fit(carried, jm.fit(jm.Model(*parts), by_spell), 1e-4)


def test_faults_on_a_graph():
    visits, spells = cohorts.wandering(40)

    def fit(spells=spells, moves=cohorts.WANDERING, **options):
        model = jm.Model(jm.Marker("y ~ t"), dict.fromkeys(moves, jm.Hazard()))
        return jm.fit(model, cohorts.data(visits, spells, **cohorts.SPELLS | options))

    swapped = spells.state.where(
        spells.start == 0, spells.state.map({"well": "ill", "ill": "well"})
    )
    for message, options in {
        "not in the model: 'ill->ill'": dict(
            moves=[m for m in cohorts.WANDERING if m != ("ill", "ill")]
        ),
        "never records 'well->well'": dict(moves=[*cohorts.WANDERING, ("well", "well")]),
        "does not join up": dict(spells=spells.assign(state=swapped)),
        "value 'lost', which the model has no place for": dict(
            spells=spells.replace({"none": "lost"})
        ),
        "also a state": dict(censored="dead"),
        "no single state that nothing enters": dict(state=None),
    }.items():
        with pytest.raises(jm.DataError, match=message):
            fit(**options)


def test_what_would_exhaust_memory_is_refused_at_once():
    markers = [jm.Marker(f"{y} ~ t", "~ t + I(t^2) + I(t^3)") for y in ("y", "w")]
    hazard = jm.Hazard(link=jm.Value(transform="exp"))  # which sees every effect
    with pytest.raises(ValueError, match="ImportanceSampling"):
        jm.fit(jm.Model(markers, hazard), cohorts.data(V, E), integrator=jm.GaussHermite(9))


def test_a_label_is_never_markup():
    fit = jm.fit(MODEL, cohorts.data(V, E.replace({"b": "b<script>$x$"})))
    assert "<script>" not in fit.summary()._repr_html_() and "$" not in fit.summary()._repr_html_()


def test_spells_from_a_wide_table():
    wide = pd.DataFrame(
        dict(id=[1, 2, 3, 4], t1=[2, 5, 4, 1], d1=[1, 0, 0, 1], t2=[3, 5, 4, 6], d2=[1, 1, 0, 0])
    )
    states = {"ill": ("t1", "d1"), "dead": ("t2", "d2")}
    spells = jm.spells_from_wide(wide, id="id", states=states, initial="well")
    assert spells[["id", "start", "stop", "state", "status"]].values.tolist() == [
        [1, 0, 2, "well", "ill"], [1, 2, 3, "ill", "dead"], [2, 0, 5, "well", "dead"],
        [3, 0, 4, "well", "censored"], [4, 0, 1, "well", "ill"], [4, 1, 6, "ill", "censored"],
    ]  # fmt: skip
    data = jm.Data(
        None,
        spells,
        id="id",
        time="t",
        stop="stop",
        status="status",
        **cohorts.SPELLS | dict(censored="censored"),
    )
    assert jm.transition_table(data).loc["well"].to_dict() == {
        "dead": 1,
        "ill": 2,
        "well": 0,
        "censored": 1,
    }
    with pytest.raises(jm.DataError, match="after an absorbing one .ids 1"):
        jm.spells_from_wide(wide.assign(t1=[4, 5, 4, 1]), id="id", states=states, initial="well")


def test_spells_from_states_at_visits():
    visits = pd.DataFrame(
        dict(id=[1] * 5 + [2] * 2, t=[0, 1, 2, 3, 4, 0, 2], s=[0, 1, np.nan, 0, 2, 1, 1])
    )

    def rows(**options):
        return jm.spells_from_visits(
            visits, id="id", time="t", state="s", unwatched=False, **options
        ).values.tolist()

    assert rows(absorbing=[2]) == [
        [1, 0, 1, 0, 1],
        [1, 1, 3, 1, 0],
        [1, 3, 4, 0, 2],
        [2, 0, 2, 1, "censored"],
    ]
    assert rows(progressive=True)[:3] == [
        [1, 0, 1, 0, 1],
        [1, 1, 4, 1, 2],
        [1, 4, 4, 2, "censored"],
    ]
