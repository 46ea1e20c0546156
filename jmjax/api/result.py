"""What a maximum-likelihood fit and a posterior have in common."""

import copy
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from jmjax.api.classification import Classification, class_index
from jmjax.binding.assemble_events import confusion_of
from jmjax.binding.bind import Bound
from jmjax.integrate.centre_rules import POINTS
from jmjax.model.density import Prepared
from jmjax.model.enumeration import Enumeration
from jmjax.model.events.misclassified import Misclassified
from jmjax.model.joint import Joint
from jmjax.model.markers.families import Bernoulli
from jmjax.model.options import choose
from jmjax.model.parameters.layout import pick
from jmjax.model.spec import Likelihood, Model
from jmjax.numerics.arrays import Array, EffectVector, Key, ParameterVector, PyTree
from jmjax.numerics.backend import HOST
from jmjax.numerics.keys import check_key
from jmjax.optimise.settings import Settings
from jmjax.optimise.verdict import Maximum
from jmjax.passes.centred import given_centres
from jmjax.passes.effect_posteriors import average, class_chances, effect_moments
from jmjax.passes.nuisance import knowing
from jmjax.passes.objective import Objective
from jmjax.report import estimates
from jmjax.report.progress import working
from jmjax.report.summary import Section, Summary
from jmjax.storage import archive, saved_model
from jmjax.storage.saved_tables import encode_data
from jmjax.storage.specs import encode
from jmjax.tables.data import Data


def evenly(size: int, count: int) -> Array:
    """`count` indices spread over `size`."""
    return ((np.arange(count) + 0.5) * size / count).astype(int)


class Result:
    params: dict[str, float]
    table: pd.DataFrame
    converged: bool
    _vector: Array
    _warnings: list[str]
    _classes: Classification | None

    def __init__(self, bound: Bound, settings: Settings, maximum: Maximum) -> None:
        self._bound = replace(bound, problem=knowing(bound.problem, maximum.nuisance))
        self._settings, self._maximum = settings, maximum
        self._layout = bound.problem.density.layout
        self.model: Model | Likelihood = bound.model
        errors = np.array([maximum.effects_error, maximum.time_error], float)
        self.integration_error = pd.DataFrame(
            errors, ["effects", "time"], ["log_likelihood", "estimates"]
        )

    def _parameter_draws(self, count: int, key: Key) -> Array:
        """[count, parameters], which carry the parameters' uncertainty. Under Cox baselines each
        has a tail, for that of the jumps."""
        raise NotImplementedError

    def _posterior_vectors(self) -> Array:
        """The parameters that a subject's own posterior is averaged over."""
        return self._parameter_draws(100, check_key(None, default=True))

    def _with(self, bound: Bound) -> Self:
        other = copy.copy(self)
        vars(other).pop("_effects", None)
        other._bound = bound
        return other

    def _on(self, data: Any) -> Self:
        """The same parameters with other subjects."""
        return self._with(self._bound.on(data))

    def _objective(self, purpose: str, whole: bool = False, **changes: Any) -> Objective:
        """For passes over single subjects, or for the `whole` likelihood."""
        self._bound.problem.density.check_unchanged()
        level = int(self._maximum.time_level)
        settings = replace(self._settings, time_level=level, few_passes=True, **changes)
        problem = replace(self._bound.with_data(purpose).problem, prior=None, dtype=np.dtype(float))
        return (settings.objective if whole else settings.of_subjects)(problem, HOST)

    def _log_likelihoods(self, free: Array) -> Array:
        """[draws, subjects], with each subject's effects integrated out, and not weighted.
        Under centres, only each centre's sum means anything."""
        mode = self._maximum
        with working("Averaging"):
            objective = self._objective("the subjects' log-likelihoods", whole=True)
            objective = objective.with_problem(
                replace(objective.problem, coordinates=mode.coordinates)
            )
            modes = objective(mode.free, mode.levels, objective.first_modes()).modes
            values = objective.map(
                lambda x: objective.rows.by_subject(
                    objective(x, mode.levels, modes).values, objective.problem.size
                ),
                free,
                mode.levels,
            )
        return values / self._weights

    @property
    def _weights(self) -> Array:
        records = self._bound.with_data("the subjects' log-likelihoods").records
        return np.ones(self._bound.cohort.size) if records is None else records.data._weights

    @property
    def knots(self) -> dict[str, list[float]]:
        """Each baseline's cuts, or its spline's knots with the boundary first and last. The keys
        are the owners in the parameters' names, so they are strings."""
        return self._bound.knots

    @cached_property
    def _effects(self) -> list[pd.DataFrame]:
        with working("Averaging"):
            objective = self._objective("each subject's effects", integrator=None)
            moments = effect_moments(objective, self._posterior_vectors())
        names = list(objective.problem.effects)
        shared = [names[k] for k in objective.problem.density.shared]
        return [pd.DataFrame(x, self._bound.index, names).drop(columns=shared) for x in moments]

    @cached_property
    def _centre_effects(self) -> list[pd.DataFrame]:
        density, schema = self._bound.problem.density, self._bound.schema
        if not isinstance(density, Joint) or density.known is None or schema is None:
            raise ValueError(
                "This model has no centres. Give it effects for them, as in "
                "jm.Hazard(frailty='centre') or jm.Marker(random={'id': '~ 1', 'centre': '~ 1'})."
            )
        block, messages = np.ix_(density.shared, density.shared), density.known.messages
        roots = ((x, density.effects.factor(x, None).root) for x in self._posterior_vectors())
        means, spreads = np.stack([messages.of_centres(x, root[block]) for x, root in roots], 1)
        index = pd.Index(schema.coding.centres, name=schema.scope.centre)
        moments = means.mean(0), np.sqrt(np.mean(spreads**2, 0) + means.var(0))
        names = [density.effect_names[k] for k in density.shared]
        names = [name if "|" in name else f"frailty({name})" for name in names]
        return [pd.DataFrame(x, index, names) for x in moments]

    @property
    def centre_effects(self) -> pd.DataFrame:
        """Each centre's effects: their posterior means."""
        return self._centre_effects[0]

    @property
    def centre_effects_sd(self) -> pd.DataFrame:
        """The posterior standard deviations of `centre_effects`."""
        return self._centre_effects[1]

    @property
    def effects(self) -> pd.DataFrame:
        """Each subject's effects: their posterior means."""
        return self._effects[0]

    @property
    def effects_sd(self) -> pd.DataFrame:
        """The posterior standard deviations of `effects`."""
        return self._effects[1]

    def _classify(self, saved: Classification | None) -> list[str]:
        """Note how the cohort divides into latent classes, and give any doubts of that."""
        self._classes, records = saved, self._bound.records
        if saved is None and self._bound.problem.density.has_labels and records:
            chances = self.class_probabilities().to_numpy()
            self._classes = Classification.of(chances, records.data._weights)
        return self._classes.doubts(self._bound.starts) if self._classes else []

    def _require_classes(self) -> None:
        if not self._bound.problem.density.has_labels:
            raise ValueError("This model has no latent classes. Give it classes=jm.Classes(...).")

    def class_probabilities(self, data: Data | None = None) -> pd.DataFrame:
        """Each subject's chance of each latent class, given their markers and events.

        It is for the fit's own subjects, or for those in `data`. `.idxmax(axis=1)` then gives
        each one's likeliest class. For a `Likelihood`, a class is a combination of the values of
        its `discrete` variables.
        """
        if not isinstance(classes := self._bound.problem.density.classes, Enumeration):
            self._require_classes()
        own = self if data is None else self._on(data)
        with working("Averaging"):
            objective = own._objective("each subject's class", integrator=None)
            chances = class_chances(objective, self._posterior_vectors())
        columns = class_index(chances.shape[1])
        if isinstance(classes, Enumeration):
            values = pd.DataFrame(classes.combinations, columns=list(dict(classes.counts)))
            columns = values.set_index(list(values)).index
        return pd.DataFrame(chances, own._bound.index, columns)

    def parameter(self, name: str) -> PyTree:
        """One parameter's estimate in the form in which it was declared, such as a network.

        Args:
            name: its name, without the path or the index of an entry.
        """
        wholes = dict(self._layout.wholes)
        choose("parameter", name, [*wholes, *self.params])
        return pick(self._vector, wholes[name]) if name in wholes else self.params[name]

    def classification(self) -> pd.DataFrame:
        """For each latent class: its expected `share` of the cohort, the `subjects` for whom it is
        the likeliest, and their mean chance of each class."""
        self._require_classes()
        assert self._classes is not None
        return self._classes.table()

    @property
    def entropy(self) -> float:
        """The latent classes' relative entropy: 1 if every subject's class is certain, and 0 if
        all are equally likely."""
        self._require_classes()
        assert self._classes is not None
        return float(self._classes.entropy)

    @property
    def starts(self) -> pd.Series:
        """With latent classes: roughly the log-likelihood that each automatic start reached,
        highest first. It includes any penalty or prior."""
        self._require_classes()
        found = pd.Series(self._bound.starts, dtype=float, name="log_likelihood")
        return found.rename_axis("start").sort_values(ascending=False)

    def cause_probabilities(self) -> pd.DataFrame:
        """Under misclassification: the chance of each true cause, for subjects with an event."""
        joint = self._bound.problem.density
        if not isinstance(joint, Joint) or confusion_of(joint) is None:
            raise ValueError("The causes are known unless the model has misclassification=.")
        with working("Averaging"):
            objective = self._objective("each subject's cause", integrator=None)
            found = average(objective, self._posterior_vectors(), _true_causes, np.ones_like)
        assert self._bound.records is not None
        spells, causes = self._bound.records.spells, list(joint.events.graph.states[1:])
        return pd.DataFrame(found, self._bound.index, causes).iloc[
            spells.subject[spells.status >= 0]
        ]

    def save(self, path: str | os.PathLike[str], *, data: bool = False) -> None:
        """Write the result to a file, for `jm.load`.

        Args:
            path: the file, which is replaced whole or not at all.
            data: whether to include the data. By default the file holds no patient's rows.
        """
        archive.write(path, *self._saved(data))

    def _saved(self, data: bool) -> tuple[str, dict[str, Any]]:
        """The file's kind and content."""
        bound = self._bound
        return "fit", {
            "bound": saved_model.encode_bound(bound),
            "maximum": saved_model.encode_maximum(self._maximum),
            "integrator": encode(self._settings.integrator),
            "se": self._settings.se,
            "two_stages": self._settings.two_stages,
            "classes": self._classes and self._classes._asdict(),
            "data": encode_data(bound.with_data("saving the data")) if data else None,
        }

    def _summary(
        self,
        title: str,
        lines: list[str],
        table: pd.DataFrame,
        ratios: pd.Series | None,
        more: Sequence[Section] = (),
    ) -> Summary:
        cohort = self._bound.cohort
        head = estimates.data_lines(cohort.size, cohort.measurements, cohort.transitions)
        sections = [Section(title, lines=head + lines)]
        if self._warnings:
            alarm = "CAUTION" if self.converged else "NOT CONVERGED"
            sections.insert(0, Section(alarm, lines=self._warnings, alarm=True))
        sections += [*estimates.parameter_sections(self._layout, table, ratios, self._unshown)]
        sections += [self._classes.section(self._bound.starts), *more] if self._classes else more
        sections.append(Section("Integration", lines=self._integration_lines()))
        return Summary.of(sections + estimates.note_sections(cohort.notes, self._notes()))

    def _integration_lines(self) -> list[str]:
        problem, levels = self._bound.problem, self._maximum.levels
        outer = ""
        if shared := problem.density.shared:
            problem, count = given_centres(problem), len(self.centre_effects)
            points = sorted({POINTS[len(shared)][k] for k in levels[-count:]})
            span = " to ".join(map(str, dict.fromkeys((points[0], points[-1]))))
            levels, outer = levels[:-count], f" For each centre, {span} points on each effect."
        labels = self._settings.quadrature(problem).labels
        low, high = labels[levels.min()], labels[levels.max()]
        rule = (
            high
            if low == high
            else f"{low.split()[0]} to {high}"
            if high[0].isdigit()
            else f"{low}, up to {high}"
        )
        axes, effects = problem.density.axes, len(problem.effects)
        if not axes:
            rule = "none is needed for random effects"
        elif axes < effects:
            rule += f", in {axes} of the effects' {effects} dimensions; the others are exact"
        errors = self.integration_error.sum(skipna=False)
        return [
            f"Rule: {rule}.{outer} Measured error: {errors['log_likelihood']:.1g} in the "
            f"log-likelihood, {errors['estimates']:.1g} standard errors in the estimates."
        ]

    @property
    def _unshown(self) -> list[int]:
        problem = self._bound.problem
        source = np.array(problem.coordinates.source)
        idle = np.append(problem.penalties.in_networks(problem.coordinates), True)[source]
        return [k for k in self._layout.in_modules if idle[k]]

    def _notes(self) -> list[str]:
        names, source = (
            np.array(self._layout.names),
            np.array(self._bound.problem.coordinates.source),
        )
        lines = [*self._bound.cohort.remarks, *self._conventions()]
        lines += [
            f"Knots of {owner}: " + ", ".join(f"{knot:.4g}" for knot in knots)
            for owner, knots in self.knots.items()
            if knots
        ]
        shown = ~np.isin(np.arange(len(names)), hidden := self._unshown)
        if hidden:
            lines.append(
                f"Not shown: {len(hidden)} penalised or held weights of a network, which mean "
                "nothing one by one. They are in the table."
            )
        if np.any(held := (source < 0) & shown):
            lines.append("Held, so with no standard error: " + ", ".join(names[held]))
        for k in np.flatnonzero(np.bincount(source[source >= 0]) > 1):
            lines.append("Tied: " + " = ".join(names[source == k]))
        return lines

    def _conventions(self) -> list[str]:
        """What a reader must know to interpret the estimates, and cannot see in their names."""
        model, schema, lines = self.model, self._bound.schema, []
        if not isinstance(model, Model) or schema is None:
            return []
        for name, response in schema.responses.items():
            if isinstance(response.family, Bernoulli) and response.tree[0] == "column":
                logical = (False, True) * (response.tree[1] in schema.coding.logical)
                if labels := schema.coding.factors.get(response.tree[1], logical):
                    lines.append(f"In {name}, {labels[1]!r} counts as 1 and {labels[0]!r} as 0.")
        if (jumps := self._bound.problem.density.jumps) is not None:
            lines.append(
                f"Cox baseline: {len(jumps.sizes):,} jumps up to time {float(jumps.last):.4g}, "
                "with Breslow's ties. The log-likelihood has them and the standard errors allow "
                "for them, but AIC and BIC do not count them."
            )
        if model.entry == "truncated":
            lines.append(
                "Delayed entry: the likelihood is 'truncated', so it conditions on survival from "
                "time 0 to entry, and the effects describe the population at time 0."
            )
        elif "subjects with delayed entry" in self._bound.cohort.notes:
            lines.append(
                "Delayed entry: the likelihood is 'conditional', so each hazard starts at entry, "
                "and any effects describe those who enter."
            )
        return lines


def _true_causes(
    joint: Joint, params: ParameterVector, b: EffectVector, prepared: Prepared
) -> Array:
    assert isinstance(joint.events, Misclassified)
    return joint.events.cause_probabilities(params, b, joint.of_events(prepared))
