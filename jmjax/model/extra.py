"""A term that the user adds to each subject's log density."""

from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp

from jmjax.model.events import timegrid
from jmjax.model.events.timegrid import TimeRule
from jmjax.model.markers.marker_set import Markers
from jmjax.model.markers.trajectory import Context, Trajectory
from jmjax.model.parameters.layout import Block, Parameters, read
from jmjax.model.part import Part, Room
from jmjax.model.subject import Subject
from jmjax.numerics.arrays import Array, EffectVector, ParameterVector, Scalar
from jmjax.numerics.record import static


class Term(eqx.Module):
    """Subclass this to add to each subject's log density: pass it as `Model(..., extra=)`.

    The `subject` has the spells and their status, and can `integrate` over the time at risk. If the
    model has no events, the labels of the status and state columns are numbered in sorted order:
    from 0 if there is a state column, and otherwise from 1, as 0 is the state before any event.

    Examples:
        >>> import jax
        >>> import jmjax as jm
        >>> class Age(jm.Term):  # age at entry is normal, and depends on the marker at time 0
        ...     columns = ("age",)
        ...     def parameters(self):
        ...         return {"mean": 50.0, "link": 0.0, "sd": jm.Positive(10.0)}
        ...     def log_density(self, p, markers, subject):
        ...         mean = p["mean"] + p["link"] * markers["albumin"].value(0.0)
        ...         return jax.scipy.stats.norm.logpdf(subject["age"], mean, p["sd"])
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> fit = jm.fit(jm.Model(jm.Marker("albumin ~ year"), None, extra=Age()), data)
        >>> fit.table[["estimate", "se"]].filter(like="link", axis=0).round(1)
                   estimate   se
        parameter
        link           -6.6  1.8
    """

    def parameters(self) -> Parameters:
        """The term's parameters, with their starting values."""
        return {}

    @property
    def columns(self) -> Sequence[str]:
        """The columns that the term reads from `subject`."""
        return ()

    def log_density(
        self, params: Mapping[str, Array], markers: Mapping[str, Trajectory], subject: Subject
    ) -> Array:
        """What to add to one subject's log density. `markers` has each `Trajectory` by name."""
        raise NotImplementedError(f"{type(self).__name__} must define log_density.")


class ExtraTerm(Part):
    term: Term
    block: Block = static()
    markers: Markers
    safe: Scalar

    def prepare(self, subjects: Subject, rule: TimeRule) -> tuple[Subject, Context]:
        span, (constant, steps) = timegrid.span(subjects), subjects.covariates
        # A marker that rests on columns known only at the visits has no course between them.
        known = [k for k, m in enumerate(self.markers.linkable) if m.columns <= {*constant, *steps}]
        unit = timegrid.unit_rule(timegrid.CAREFUL_POINTS, rule, span)
        context = self.markers.context(subjects.covariates, span, unit, known, rule)
        kinks = timegrid.join([*context.kinks, *(step.changes for step in steps.values())], span)
        return timegrid.with_rule(subjects, kinks, rule, self.safe), context.by_subject(span)

    def log_density(
        self, params: ParameterVector, b: EffectVector, prepared: tuple[Subject, Context]
    ) -> Scalar:
        subject, context = prepared
        markers = self.markers.trajectories(params, b, context)
        return jnp.sum(self.term.log_density(read(self.block, params), markers, subject))

    def room(self, subjects: Subject) -> Room:
        return 1, 0

    @property
    def has_own_code(self) -> bool:
        return True
