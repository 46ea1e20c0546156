"""Every cell of the manual's table of what works with what."""

import re
import warnings
from functools import cache
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from model_kinds import KINDS, SIZE

import jmjax as jm

KEY = jax.random.key(0)
REASONS = {
    1: "unwatched",
    3: "no events",
    4: "cluster",
    5: "extra|a bare log density",
    7: "no prior",
}


def table():
    page = (Path(__file__).parents[2] / "docs/combinations.md").read_text("utf-8")
    head, _, *rows = (line.strip("| ").split(" | ") for line in re.findall(r"^\|.*", page, re.M))
    return {
        (re.match(r"\[(.*?)\]", row[0])[1], verb.strip("`")): cell
        for row in rows
        for verb, cell in zip(head[1:], row[1:], strict=True)
    }


@cache
def fitted(kind):
    model, tables, _ = KINDS[kind]
    data = tables()
    return data, jm.fit(model, data)


@cache
def design_of(kind):
    def design(key):
        usual = dict(times=0.6 * jnp.arange(8), stop=jnp.full(SIZE, 4.5))
        covariates = {"x": jax.random.normal(key, (SIZE,))}
        covariates |= {"centre": jnp.arange(SIZE) % 25} if "centres" in kind else {}
        return jm.Design(covariates=covariates, **usual | KINDS[kind][2])

    return design


def check_fit(kind):
    _, fit = fitted(kind)
    assert fit.converged and np.all(np.isfinite(fit.table["se"]))


def check_sample(kind):
    data, fit = fitted(kind)
    with warnings.catch_warnings(action="ignore", category=jm.ConvergenceWarning):  # few draws
        posterior = jm.sample(KEY, fit.model, data, chains=1, draws=75, warmup=25)
    table, se = posterior.table[fit.table["se"] > 0], fit.table["se"][fit.table["se"] > 0]
    assert np.all((table["median"] - fit.table["estimate"][se.index]).abs() <= 1.5 * se)
    assert (table["sd"] / se).between(0.4, 2.5).all()


def check_predict_states(kind):
    data, fit = fitted(kind)
    found = jm.predict_states(fit, data, [3], 1.2, level=None)
    np.testing.assert_allclose(found.groupby("id").probability.sum(), 1)
    assert found.probability.between(0, 1).all() and found.probability.nunique() > 50
    if fit.model.markers:
        assert np.all(np.isfinite(jm.predict_markers(fit, data, [3], 1.2, level=None)["mean"]))


def check_score(kind):
    data, fit = fitted(kind)
    scores = jm.score(fit, data, [3], 1.2)
    np.testing.assert_allclose(scores.predicted, scores.observed, atol=0.1)


def near(estimates, fit, errors):
    assert np.all(np.abs(estimates - fit.table["estimate"]) <= 4 * errors + 1e-9)


def check_simulate(kind):
    _, fit = fitted(kind)
    cap = 60 if "Recurrent" in kind else None
    again = jm.fit(fit.model, jm.simulate(KEY, fit, design_of(kind), max_transitions=cap))
    assert again.converged
    near(again.table["estimate"], fit, again.table["se"])


def check_study(kind):
    source = "Events alone" if kind == "A likelihood of your own" else kind
    _, fit = fitted(source)
    cap = 60 if "Recurrent" in kind else None
    simulator = jm.Simulator(fit, design_of(source), max_transitions=cap)
    study = jm.study(KEY, simulator, None, 3, model=KINDS[kind][0] if source != kind else None)
    assert study.replicates["converged"].all()
    near(study.table["mean"], fit, study.table["mean_se"] / np.sqrt(3))


def test_the_table_has_a_row_for_each_kind():
    assert {kind for kind, _ in table()} == set(KINDS)


def cells():
    """CI runs every refusal and every fit, and a third of the rest, spread over kinds and verbs."""
    verbs = list(dict.fromkeys(verb for _, verb in table()))
    for (kind, verb), cell in table().items():
        in_ci = verb == "fit" or (list(KINDS).index(kind) + verbs.index(verb)) % 3 == 0
        tier = pytest.mark.slow if in_ci else pytest.mark.long
        yield pytest.param(kind, verb, marks=[tier] * cell.startswith("yes"))


@pytest.mark.parametrize(("kind", "verb"), list(cells()))
def test_a_cell_works_or_gives_its_reason(kind, verb):
    check, cell = globals()[f"check_{verb}"], table()[kind, verb]
    if cell.startswith("yes"):
        check(kind)
    else:
        fitted(kind)
        with pytest.raises((ValueError, TypeError), match=REASONS[int(cell[-2])]):
            check(kind)


def test_markers_alone_are_still_forecast():
    data, fit = fitted("Markers alone")
    found = jm.predict_markers(fit, data, [0], level=None).set_index("id")["mean"]
    first = data.visits.groupby("id").y.first()
    assert found.corr(first) > 0.7
