"""Zhang et al.'s split of AIC and BIC, which says how much the markers add to the events' model."""

from dataclasses import replace

import numpy as np

from jmjax.binding.bind import Bound, bind
from jmjax.errors import few
from jmjax.model.events.event_spec import variance_name
from jmjax.model.joint import Joint
from jmjax.model.options import listed
from jmjax.model.spec import Model
from jmjax.numerics.arrays import Array
from jmjax.numerics.backend import HOST
from jmjax.optimise.limits import LIMITS
from jmjax.optimise.refine import refine
from jmjax.optimise.settings import Settings
from jmjax.passes.problem import Group, Problem


def split_parameters(bound: Bound) -> tuple[Model, Joint, int, int]:
    """The numbers of free parameters in the markers' part and in the events' part."""
    model, joint = bound.model, bound.problem.density
    undefined = "The split of AIC and BIC is not defined "
    if (
        not isinstance(model, Model)
        or not isinstance(joint, Joint)
        or model.extra
        or model.intensities
    ):
        raise ValueError(undefined + "for a likelihood, an intensity or an extra term of your own.")
    if not model.markers or not model.hazards:
        raise ValueError(undefined + "unless the model has both markers and events.")
    if model.classes:
        raise ValueError(undefined + "with latent classes, which the two parts share.")
    if joint.shared or any(each.random for each in model.proportional.values()):
        raise ValueError(undefined + "with centres, or with a hazard's random coefficients.")
    if model.penalty:
        raise ValueError(undefined + "under a penalty, where the parameters cannot be counted.")
    if model.entry == "truncated":
        raise ValueError(
            undefined
            + "under entry='truncated', as the markers' own part then depends on the hazard."
        )
    source = np.array(bound.problem.coordinates.source)
    marker = np.isin(joint.layout.roles, ("marker", "effects"))
    marker &= ~np.isin(joint.layout.names, [variance_name(name) for name in model.frailties])
    first, second = (set(source[side].tolist()) - {-1} for side in (marker, ~marker))
    if first & second:
        names = few(
            name for name, k in zip(joint.layout.names, source, strict=True) if k in first & second
        )
        raise ValueError(undefined + f"when a marker's parameter is tied to an event's: {names}.")
    return model, joint, len(first), len(second)


def marker_log_likelihood(
    problem: Problem, settings: Settings, free: Array, inverse: Array
) -> float:
    """log p(markers) at the joint estimate: the same integral, with no follow-up and no event."""

    def eventless(group: Group) -> Group:
        subjects = group.subjects
        blank = subjects._replace(start=subjects.stop, status=np.full_like(subjects.status, -1))
        return replace(
            group, subjects=blank._replace(after=None if subjects.after is None else subjects.stop)
        )

    objective = settings.of_subjects(
        replace(problem, groups=tuple(map(eventless, problem.groups))), HOST
    )
    levels, modes = objective.first_levels(), objective.first_modes()
    if problem.density.near_normal:  # the integrand is normal, so the first rule is exact
        return float(np.sum(objective(free, levels, modes).values))
    return float(np.sum(refine(objective, free, modes, inverse, LIMITS.tolerance)[1].values))


def events_alone(bound: Bound, model: Model, joint: Joint) -> Bound:
    """The events' model with no marker, on the same subjects and with the same knots."""
    assert bound.records is not None
    hazards = {
        key: replace(hazard, link=None)
        for key, hazard in zip(model.hazards, model.proportional.values(), strict=True)
    }
    alone = Model(
        None,
        next(iter(hazards.values())) if model.graph.form == "single" else hazards,
        misclassification=model.misclassification,
    )
    used = set(bound.schema_for(alone).covariates)
    alone = replace(
        alone, carry_forward=[name for name in listed(model.carry_forward) if name in used]
    )
    # Keep those ties and holds that do not concern the markers.
    layout, coordinates = joint.layout, bound.problem.coordinates
    kept = set(bind(alone, bound.records.data, check=False, part_of=bound).problem.names)
    source = {n: k for n, k in zip(layout.names, coordinates.source, strict=True) if n in kept}
    hold = {
        name: float(coordinates.held[layout.position(name)]) for name, k in source.items() if k < 0
    }
    ties = [
        [name for name in source if source[name] == k] for k in sorted(set(source.values()) - {-1})
    ]
    alone = replace(alone, hold=hold, tie=[names for names in ties if len(names) > 1])
    return bind(alone, bound.records.data, part_of=bound)


def statistics(
    size: float, marker: tuple[float, float], given: tuple[float, float], alone: tuple[float, float]
) -> dict[str, float]:
    """From each part's log-likelihood and number of parameters."""
    found = {"log_likelihood": marker[0] + given[0]}
    for name, cost in (("aic", 2.0), ("bic", float(np.log(size)))):
        long, surv, base = (cost * count - 2 * value for value, count in (marker, given, alone))
        found[name] = long + surv
        found |= {f"{name}_long": long, f"{name}_surv_given_long": surv, f"{name}_surv_alone": base}
        found[f"delta_{name}"] = base - surv
    return found
