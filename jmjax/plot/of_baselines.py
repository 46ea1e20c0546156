"""The plot of the baselines, at the level of a typical or a chosen subject."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jmjax.api.result import Result
from jmjax.binding.cohort import typical_values
from jmjax.binding.schema import Schema
from jmjax.model.events.baselines import Cox
from jmjax.model.events.hazard_terms import Transition
from jmjax.model.events.jumps import Jumps
from jmjax.model.events.rates import Rates
from jmjax.model.joint import Joint
from jmjax.model.options import choose
from jmjax.model.parameters.layout import read
from jmjax.model.spec import Model
from jmjax.model.subject import Covariates
from jmjax.numerics.arrays import Array
from jmjax.numerics.keys import check_key
from jmjax.numerics.precision import on_host
from jmjax.passes.effect_posteriors import effect_moments
from jmjax.plot.shared import Axes, one_or_all
from jmjax.report import charts
from jmjax.report.charts import canvas, colour, finish

BAND_DRAWS = 1000


def baselines(
    fit: Result,
    times: Sequence[float] | None = None,
    *,
    covariates: Mapping[str, Hashable] | None = None,
    subject: Hashable = None,
    ax: Axes | None = None,
) -> Axes:
    """Each baseline hazard for a typical or a chosen subject, with a 95% band.

    The typical subject has each number's median, each factor's commonest level, and effects of 0.
    Their covariates and markers stay as they are halfway through a typical follow-up, so the curve
    has the baseline's own shape. A Cox baseline is drawn as a cumulative hazard.

    Args:
        fit: the result of `fit`, `sample` or `load`.
        times: the times at which to draw. The default covers the follow-up.
        covariates: values in place of the typical ones, or of the subject's. With the time's name,
            it gives the time as at which they stay.
        subject: the id of one of the fit's subjects, whose covariates and effects are then used.
        ax: matplotlib axes to draw on, one for each panel. The default is a new figure.

    Returns:
        The matplotlib axes, or an array of them if there are several panels.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> axes = jm.plot.baselines(fit, covariates={"age": 60})
    """
    joint, schema = fit._bound.problem.density, fit._bound.schema
    if not (isinstance(joint, Joint) and joint.events.hazards.proportional.transitions and schema):
        raise ValueError("This model has no baseline hazards.")
    joint.check_unchanged()
    transitions = joint.events.hazards.proportional.transitions
    axes = canvas(ax, len(transitions))
    with on_host():
        values, effects, whom = _chosen_subject(fit, schema, dict(covariates or {}), subject)
        draws = fit._parameter_draws(BAND_DRAWS, check_key(None, default=True))
        vectors = np.vstack([np.pad(fit._vector, (0, draws.shape[1] - len(fit._vector))), draws])
        by_class = joint.classes.vectors(vectors).swapaxes(0, 1) if joint.classes else [vectors]
        levels = [_levels(joint, own, values, effects, schema.time) for own in by_class]
        for each, (k, transition) in zip(axes, transitions.items(), strict=True):
            low, high = fit._bound.cohort.follow_up[transition.reset]
            curves: dict[bytes, tuple[list[str], Array, Array]] = {}
            for g, stratum in product(range(len(by_class)), range(len(transition.blocks))):
                t: Array = (
                    np.linspace(low, high, 201)[1:] if times is None else np.asarray(times, float)
                )
                if joint.jumps is None or transition.line is None:
                    found = _hazards(transition, stratum, by_class[g], t)
                else:
                    t, found = _summed(joint.jumps, transition.line + stratum, vectors, times, low)
                found = found * np.exp(levels[g][:, k, None])
                names = [transition.strata.names[stratum]] if transition.strata else []
                apart = len(by_class) > 1 and found.tobytes() not in curves
                curves[found.tobytes()] = names + [f"class {g + 1}"] * apart, t, found
            steps = transition.line is not None
            for j, (names, t, found) in enumerate(curves.values()):
                lower, upper = np.quantile(found[1:], [0.025, 0.975], 0)
                rows = pd.DataFrame({"time": t, "y": found[0], "lower": lower, "upper": upper})
                charts.band(each, rows, "y", colour(j), ", ".join(names) or None, steps)
            narrow = each.dataLim.y1 < 10 * each.dataLim.y0  # for powers of 10 to make a scale
            each.set_yscale("linear" if steps or narrow else "log")
            clock = "time in the state" if transition.reset else schema.time
            y = f"{'cumulative ' * steps}hazard, {whom}"
            finish(each, clock, y, joint.events.graph.owners[k], legend=len(curves) > 1)
    return one_or_all(axes)


def _chosen_subject(
    fit: Result, schema: Schema, given: dict[str, Hashable], subject: Hashable
) -> tuple[dict[str, float] | None, Array, str]:
    """Their covariates, their effects, and who they are. An older file knows of no one."""
    bound = fit._bound
    effects: Array = np.zeros(len(bound.problem.effects))
    known = typical_values(bound.records) if bound.records else bound.cohort.typical
    values, whom = dict(known or ()), "chosen subject" if given else "typical subject"
    values.setdefault(schema.time, bound.learnt.safe)
    if schema.time in given:
        values[schema.time] = float(cast(float, given.pop(schema.time)))
    if subject is not None:
        records = bound.with_data("a subject's own hazard").records
        assert records is not None
        row = np.array([bound.index.get_loc(records.data.subset([subject]).ids[0])])
        own = records.values(row, np.array([values[schema.time]]))
        values, whom = values | {name: x.item() for name, x in own.items()}, f"subject {subject}"
        objective = fit._objective("a subject's own hazard", integrator=None)
        effects = effect_moments(objective, fit._vector[None])[0][row[0]]
    for name, value in given.items():
        choose("A covariate", name, schema.covariates)
        values[name] = schema.coding.number(name, value)
    if schema.at_any_time - set(values):
        if given:
            bound.with_data("the covariates that are not given")
        return None, effects, "with every term at 0"
    moving = bound.model.markers if isinstance(bound.model, Model) else ()
    return values, effects, whom + f"\nas at {schema.time} {values[schema.time]:.3g}" * bool(moving)


def _levels(
    joint: Joint, vectors: Array, values: dict[str, float] | None, effects: Array, time: str
) -> Array:
    """[vectors, transitions]: all of each log hazard but its baseline."""
    hazards, every = joint.events.hazards, np.arange(len(joint.events.graph.edges))
    own = hazards.proportional.transitions
    if values is None:  # only a baseline that is proportional to another has a level of its own
        places = {k: dict(zip(x.terms.names, x.places, strict=True)) for k, x in own.items()}
        level = np.array([places.get(k, {}).get("Intercept", -1) for k in every.tolist()])
        return np.where(level < 0, 0, vectors[:, level])
    bare = {
        k: replace(x, baseline=Cox(), blocks=(), strata=None, line=None) for k, x in own.items()
    }
    hazards = replace(
        hazards, proportional=replace(hazards.proportional, transitions=bare, jumps=None)
    )
    constant = {name: jnp.asarray(x) for name, x in values.items()}
    t = jnp.reshape(constant.pop(time), 1)

    def at(vector: Array) -> Array:
        rates = Rates.over(hazards, Covariates(constant, {}), 0 * t[0], t[0])
        return rates.log_rates(vector, jnp.asarray(every), t[0] - 1, t)(jnp.asarray(effects))[:, 0]

    return np.asarray(jax.jit(jax.vmap(at))(vectors))


def _hazards(transition: Transition, stratum: int, vectors: Array, t: Array) -> Array:
    def at(vector: Array) -> Array:
        own = read(transition.blocks[stratum], vector)
        return transition.baseline.log_hazard(own, jnp.asarray(t))

    return np.exp(jax.jit(jax.vmap(at))(vectors))


def _summed(
    jumps: Jumps, line: int, vectors: Array, times: Sequence[float] | None, first: float
) -> tuple[Array, Array]:
    """The times, and the sum of a line's jumps up to each. The first vector is the estimate."""
    t = np.append(first, jumps.clocks[jumps.lines == line]) if times is None else np.array(times)
    running = np.vstack([jumps.tail(jumps.sizes)[1:], vectors[1:, -1 - len(jumps.sizes) :]])
    before, upto = (jumps.up_to(np.array(line), x) for x in (np.array([-np.inf]), 1.0 * t))
    return t, running[:, upto] - running[:, before]
