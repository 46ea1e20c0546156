"""Every verb gives the same answer for two ways of writing the same study.

A public function is called with the arguments that its signature names, so a new one joins these
tests unless it is listed in `READ_NO_DATA`.
"""

import inspect
import tempfile
import warnings
from dataclasses import dataclass, replace
from functools import cache, cached_property

import cohorts
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jmjax as jm

# These take no `Data` and no fit of one, or only those of a model for which they alone are meant.
READ_NO_DATA = {
    *("spells_from_long", "spells_from_visits", "spells_from_wide", "jmfit", "jmfit_table"),
    *("load", "log_integral", "search_c", "scenarios", "performance", "pool"),
}
VERBS = [x for x in jm.__all__ if inspect.isfunction(getattr(jm, x)) and x not in READ_NO_DATA]
SLOW = {"sample", "study", "simulate", "maximize", "whiten", "predict_paths", "cross_predict"}
SLOW |= {"marginal_log_likelihood", "predictive_check"}
SLOW |= {"marginal_states", "state_probabilities", "forecast_scores"}
# For other models: the pure functions have a model of their own here, and the table of what works
# with what runs the other three.
TRIED_APART = SLOW - {"predict_paths", "cross_predict", "predictive_check"} | {"prepare"}
SIZE, HORIZON = 60, 2.5

VISITS, EVENTS = cohorts.tables(SIZE, seed=3)
EVENTS = EVENTS.assign(arm=EVENTS.id % 2, w=1 + EVENTS.id % 3, origin=0.0)
SAMPLED = EVENTS.assign(w=np.random.default_rng(0).uniform(0.3, 3, SIZE))
SETTLING = jm.OdeMarker(
    "y",
    lambda t, state, own: own["rest"] - 0.3 * state,
    lambda own: 1.0,
    dict(rest=0.5),
    formulas={"rest": "~ arm"},
    family="combined",
)


@dataclass(eq=False)
class Case:
    visits: pd.DataFrame
    events: pd.DataFrame
    columns: tuple = ()
    origin: float = 0.0
    saved: bool = False
    kind: str = "plain"

    @cached_property
    def data(self):
        return cohorts.data(self.visits, self.events, start="start", **dict(self.columns))

    def model_with(self, terms):
        if self.kind == "shared":
            marker = jm.Marker("y ~ t + arm", {"id": "~ 1", "centre": "~ 1"}, serial="brownian")
            return jm.Model(marker, jm.Hazard(terms, jm.Cox()))
        if self.kind == "mechanism":
            return jm.Model(SETTLING, jm.Hazard(terms, jm.Gompertz()), hold={"y:cv": 0.05})
        marker = jm.Marker("y ~ (time = I(t - origin)) + arm")
        return jm.Model(marker, jm.Hazard(terms, jm.Exponential()))

    def fitted(self, terms):
        fit = jm.fit(self.model_with(terms), self.data)
        if not self.saved:
            return fit
        with tempfile.TemporaryDirectory() as folder:
            fit.save(f"{folder}/fit.jm", data=True)
            return jm.load(
                f"{folder}/fit.jm", model=fit.model if self.kind == "mechanism" else None
            )

    @cached_property
    def arguments(self):
        """By the names that the verbs give them."""
        fit, smaller = self.fitted("~ x + arm"), self.fitted("~ arm")
        # The pure functions compile for each case, so their model has no marker.
        alone = jm.Model(None, jm.Hazard("~ x + arm", jm.Exponential(), None))
        problem = jm.prepare(alone, self.data)
        times = self.origin + np.array([1.5, HORIZON])
        covariates = dict(x=0.5, arm=1, origin=self.origin)

        def design(key):
            given = dict(x=jnp.linspace(-2, 2, 100), arm=jnp.arange(100) % 2)
            given["origin"] = jnp.full(100, self.origin)
            stop = jnp.full(100, self.origin + 4)
            return jm.Design(self.origin + jnp.arange(4.0), stop, given, start=self.origin)

        found = dict(key=jax.random.key(0), fit=fit, model=fit.model, data=self.data)
        found |= dict(first=smaller, second=fit, fits=[smaller, fit], problem=problem)
        found |= dict(times=times, horizon=times[-1], landmark=self.origin + 0.7, by="arm")
        found |= dict(params=dict(fit.params), covariates=covariates, design=design)
        return found | dict(function=lambda p: p["event:x"] ** 2, replicates=2)


def copied(table, counts):
    """Copy k of a subject has 1000 k added to its id, and the original's as its `twin`."""
    return pd.concat(
        table[table.id.map(counts) > k].assign(
            twin=lambda x: x.id, id=lambda x, k=k: x.id + 1000 * k
        )
        for k in range(counts.max())
    )


def split(events, chosen, at):
    """The chosen spells, in two rows that meet at a time."""
    early = events[chosen].assign(stop=at[chosen], status=0)
    return events[~chosen], early, events[chosen].assign(start=at[chosen])


PLAIN, WEIGHTS = Case(VISITS, EVENTS), (("weights", "w"),)


def weights_against_copies():
    counts = EVENTS.set_index("id").w
    return Case(VISITS, EVENTS, WEIGHTS), Case(copied(VISITS, counts), copied(EVENTS, counts))


def weights_rescaled():
    return (Case(VISITS, SAMPLED.assign(w=SAMPLED.w * k), WEIGHTS) for k in (1 / SIZE, 1000))


def doubled_within_a_cluster():
    twice, columns = pd.Series(2, EVENTS.id), (("cluster", "twin"),)
    once = Case(VISITS, EVENTS.assign(twin=EVENTS.id), columns)
    return once, Case(copied(VISITS, twice), copied(EVENTS, twice), columns)


def saved_and_loaded():
    return PLAIN, replace(PLAIN, saved=True)


def rows_shuffled():
    return PLAIN, Case(*(x.sample(frac=1, random_state=0) for x in (VISITS, EVENTS)))


def a_spell_split_in_two():
    return PLAIN, Case(VISITS, pd.concat(split(EVENTS, EVENTS.id % 3 == 0, 0.4 * EVENTS.stop)))


def a_covariate_that_changes_after_the_horizon():
    """So near the end of follow-up that the fit is the same too."""
    late = (EVENTS.stop > HORIZON + 1) & (EVENTS.status == 0)
    *same, changed = split(EVENTS, late, EVENTS.stop - 1e-6)
    return PLAIN, Case(VISITS, pd.concat([*same, changed.assign(x=changed.x + 2)]))


def the_origin_moved():
    events = EVENTS.assign(start=1974.0, stop=EVENTS.stop + 1974, origin=1974.0)
    return PLAIN, Case(VISITS.assign(t=VISITS.t + 1974), events, origin=1974.0)


def shuffled_and_saved(kind):
    """For the kinds of model that have parts of their own in many verbs."""
    visits = VISITS.assign(y=VISITS.y + np.sin(VISITS.id % 12) + np.sin(VISITS.t + 2 * VISITS.id))
    tables = visits, EVENTS.assign(centre=EVENTS.id % 12)
    shuffled = (x.sample(frac=1, random_state=0) for x in tables)
    return Case(*tables, kind=kind), Case(*shuffled, saved=True, kind=kind)


def with_centres_a_cox_baseline_and_serial_errors():
    return shuffled_and_saved("shared")


def with_an_equation_formulas_and_combined_errors():
    return shuffled_and_saved("mechanism")


OTHER_MODELS = {
    with_centres_a_cox_baseline_and_serial_errors: pytest.mark.slow,
    with_an_equation_formulas_and_combined_errors: pytest.mark.long,
}
REGROUPED = [weights_against_copies, doubled_within_a_cluster]
SANDWICHED = [weights_rescaled, doubled_within_a_cluster]
PROPERTIES = [
    *(weights_against_copies, weights_rescaled, doubled_within_a_cluster, saved_and_loaded),
    *(rows_shuffled, a_spell_split_in_two, a_covariate_that_changes_after_the_horizon),
    the_origin_moved,
]


@cache
def pair(make):
    return tuple(make())


@cache
def called(name, case):
    verb, known = getattr(jm, name), dict(case.arguments)
    options = {
        "sample": dict(chains=1, draws=100, warmup=25),
        "predictive_check": dict(replicates=100, groups=4),
        "predict_paths": dict(draws=20, landmark=known["landmark"]),
        "aalen_johansen": dict(times=known["times"]),
        "roc": dict(thresholds=[0, 0.3, 0.5]),
        "marginal_states": dict(covariates=dict(x=0.5, arm=1)),
        "calibration": dict(groups=2),
        "state_probabilities": dict(landmark=known["landmark"]),
        "cross_predict": dict(folds=2),
        "bootstrap": dict(replicates=3),
        "transition_check": dict(times=known["times"]),
        "prevalence_check": dict(times=known["times"]),
        "predict_states": dict(landmark=known["landmark"]),
        "predict_markers": dict(landmark=known["landmark"], level=None),
    }.get(name, {})
    if name == "simulate":
        known["model"] = known["fit"]
    if name == "study":
        known["simulator"] = jm.Simulator(known["fit"], known["design"])
    if "problem" in (signature := inspect.signature(verb).parameters):
        known["params"] = {each: known["params"][each] for each in known["problem"].names}
    if name == "forecast_scores":
        known["probabilities"] = called("state_probabilities", case)
    parameters = signature.values()
    required = [x.name for x in parameters if x.default is x.empty and x.kind != x.VAR_KEYWORD]
    with warnings.catch_warnings(), jax.enable_x64(True):
        if name == "sample":  # whose chain is too short to be sure of
            warnings.simplefilter("ignore", jm.ConvergenceWarning)
        return verb(**{each: known[each] for each in required}, **options)


def numbers(name, result, case):
    """What must be the same, as a frame."""
    subjects = case.events.drop_duplicates("id")
    total = subjects.w.sum() if case.columns == WEIGHTS else len(subjects)
    frame = {
        "fit": lambda: result.table,
        "sample": lambda: result.table[["mean", "sd"]],
        "bootstrap": lambda: result.table,
        "influence": lambda: result.sort_index().reset_index(),
        "study": lambda: result.estimate,
        "simulate": lambda: result.events.stop - case.origin,
        "prepare": lambda: [len(result.names)],
        "maximize": lambda: np.array([list(x.values()) for x in result[:2]]),
        "whiten": lambda: np.array(list(result.unflatten(result.start).values())),
        "marginal_log_likelihood": lambda: [float(result) / total],
        "state_probabilities": lambda: result[np.array(case.data.ids) < 1000, :, 1],
        "forecast_scores": lambda: np.hstack(list(result.values())),
        "compare": lambda: [result.delta_aic.sum() / result.delta_aic_se.sum()],
        "predict_paths": lambda: result.time_in("event-free").reset_index(),
        "transition_table": lambda: result.to_numpy() > 0,  # whose counts are of rows
    }.get(name, lambda: result)()
    if name == "state_probabilities":
        frame = frame[np.argsort([each for each in case.data.ids if each < 1000])]
    frame = pd.DataFrame(frame if isinstance(frame, pd.DataFrame) else np.asarray(frame, float))
    if "id" in frame:
        frame = frame[frame["id"] < 1000]
    for column in {"time", "landmark", "origin"} & set(frame):
        frame = frame.assign(**{column: frame[column] - case.origin})
    if name == "predictive_check":
        frame = frame.assign(x=frame.x - case.origin * frame.check.isin(["mean", "sd", "events"]))
    return frame.select_dtypes(["number", "bool"]).astype(float).reset_index(drop=True)


def by_chance(name, make, first, second):
    """Where the subjects' random numbers cannot be the same, or their draws part with rounding:
    what must still be near, and how near."""
    if name == "sample":
        return first["mean"] / first["sd"], second["mean"] / first["sd"], 0.7
    if make not in REGROUPED:
        return None
    if name == "bootstrap":
        return first["estimate"], second["estimate"], 0.003
    if name == "influence" and make is doubled_within_a_cluster:  # each twin has half of it
        return first.iloc[:, 1:], 2 * second.iloc[:, 1:], 0.003
    if name == "residuals":
        return *(x[["time", "observed", "marginal_standardised"]] for x in (first, second)), 0.002
    if name == "cross_predict":
        return first["probability"].iloc[::2].mean(), second["probability"].iloc[::2].mean(), 0.05
    if name == "predictive_check":
        widths = [np.nanmedian(x.upper - x.lower) for x in (first, second)]
        return *np.log(widths), 0.25
    return None


@pytest.mark.parametrize(
    "name, make",
    [pytest.param(x, y, marks=[pytest.mark.slow] * (x in SLOW)) for x in VERBS for y in PROPERTIES]
    + [
        pytest.param(x, y, marks=tier)
        for y, tier in OTHER_MODELS.items()
        for x in VERBS
        if x not in TRIED_APART
    ],
)
def test_two_ways_of_writing_a_study_agree(name, make):
    cases = pair(make)
    if make in SANDWICHED and name in ("sample", "likelihood_ratio_test"):
        for case in cases:
            with pytest.raises(ValueError, match="sandwich"):
                called(name, case)
        return
    results = [called(name, case) for case in cases]
    with jax.enable_x64(True):
        first, second = (numbers(name, *each) for each in zip(results, cases, strict=True))
    if make in (*REGROUPED, weights_rescaled):
        counts = ["at_risk", "cases", "subjects", "visits", "followed"]
        first, second = (x.drop(columns=counts, errors="ignore") for x in (first, second))
    assert first.size and first.notna().any(axis=None)
    first, second, tolerance = by_chance(name, make, first, second) or (first, second, 0.003)
    np.testing.assert_allclose(first, second, rtol=0.003, atol=tolerance)
