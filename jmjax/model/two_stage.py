"""The two-stage method: the markers alone, and then the events given each subject's estimate."""

from dataclasses import dataclass, fields, replace

import jax.numpy as jnp

from jmjax.model.density import Density
from jmjax.model.events.jumps import Jumps
from jmjax.model.events.timegrid import TimeRule
from jmjax.model.events.transitions import Events
from jmjax.model.joint import Joint
from jmjax.model.part import Part, Room
from jmjax.model.spec import Model
from jmjax.model.subject import Subject
from jmjax.numerics.arrays import Array, EffectVector, ParameterVector, PyTree, Scalar
from jmjax.numerics.backend import namespace
from jmjax.numerics.record import static


@dataclass(frozen=True)
class TwoStage:
    """A model to be fitted in two stages, for comparison with its joint fit.

    The markers are fitted alone. The events are then fitted as if each subject's effects were known
    to be their posterior means from that fit. This is biased, and its standard errors leave out the
    first stage's uncertainty. Pass it to `fit` or to `study`, in place of the model.

    Args:
        model: a `Model` with markers and events. It may have no frailty, centres, latent classes,
            truncation or extra terms, which the two stages would have to share.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> round(jm.fit(jm.TwoStage(model), data).params["event:value(log(bili))"], 2)
        1.27
    """

    model: Model

    def __post_init__(self) -> None:
        model = self.model
        if not isinstance(model, Model) or not (model.markers and model.hazards):
            raise TypeError("TwoStage needs a jm.Model with both markers and events.")
        if model._groupings or model.classes or model.extra or model.entry == "truncated":
            raise ValueError(
                "A frailty, centres, latent classes, entry='truncated' and extra terms all tie the "
                "markers to the events, so a model with one of them has no two stages."
            )


class MarkersAlone(Joint):
    @classmethod
    def of(cls, joint: Joint) -> "MarkersAlone":
        return cls(**{each.name: getattr(joint, each.name) for each in fields(joint)}).reduced()

    def own_parts(self) -> tuple[Part, ...]:
        return (self.effects, *self.markers.parts())

    @property
    def jumps(self) -> None:
        return None


def _effect_column(k: int) -> str:
    return f"(effect {k})"


def with_known_effects(subjects: Subject, effects: Array) -> Subject:
    known = {_effect_column(k): effects[:, k] for k in range(effects.shape[1])}
    covariates = subjects.covariates._replace(constant={**subjects.covariates.constant, **known})
    return subjects._replace(covariates=covariates)


class AtKnownEffects(Part):
    """The events of subjects `with_known_effects`."""

    events: Events
    count: int = static()

    def prepare(self, subjects: Subject, rule: TimeRule) -> PyTree:
        known = [subjects.covariates.constant[_effect_column(k)] for k in range(self.count)]
        effects = namespace(subjects).stack([subjects.stop[..., 0], *known], -1)[..., 1:]
        return self.events.prepare(subjects, rule), effects

    def log_density(self, params: ParameterVector, b: EffectVector, prepared: PyTree) -> Scalar:
        return self.events.log_density(params, jnp.asarray(prepared[1]), prepared[0])

    def room(self, subjects: Subject) -> Room:
        return self.events.room(subjects)

    @property
    def near_normal(self) -> bool:
        return True


class EventsAlone(Density):
    part: AtKnownEffects

    @classmethod
    def of(cls, joint: Joint) -> "EventsAlone":
        part = AtKnownEffects(joint.events, joint.dimension)
        return replace(cls(joint.layout, (), joint.safe, part), code=joint.code)

    def own_parts(self) -> tuple[Part, ...]:
        return (self.part,)

    @property
    def jumps(self) -> Jumps | None:
        return self.part.events.hazards.proportional.jumps
