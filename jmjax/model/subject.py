"""One subject's data as arrays. A cohort is the same pytree with a leading axis."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from jmjax.numerics.arrays import Array, Scalar, Times
from jmjax.numerics.backend import namespace

# Among the constant covariates, if the data have them. A cluster is numbered below their size.
WEIGHT, CLUSTER = "(weight)", "(cluster)"
# Likewise, if the model has centres: the subject's, among those of the fit and then any others;
# their own place among the fit's subjects, or -1; and how often a resample has their centre.
CENTRE, MEMBER, POWER = "(centre)", "(member)", "(power)"


def dose_name(column: str) -> str:
    """Of the `Step` that is the total of a column's doses so far."""
    return f"(doses of {column})"


class Step(NamedTuple):
    """A covariate of a `Design` that changes at known times.

    Args:
        changes: [subjects, changes], the times at which it changes.
        values: [subjects, changes + 1]. `values[k]` holds up to and including `changes[k]`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jmjax as jm
        >>> treated = jm.Step(jnp.full((50, 1), 2.0), jnp.tile(jnp.arange(2), (50, 1)))
        >>> design = jm.Design(jnp.arange(5.0), jnp.full(50, 5.0), {"treated": treated})
    """

    changes: Float[Array, "*subjects changes"]  # padded with infinity
    values: Float[Array, "*subjects changes+1"]


class Covariates(NamedTuple):
    """A subject's covariates as functions of time. A factor is its level's index."""

    constant: Mapping[str, Float[Array, "*subjects"]]
    steps: dict[str, Step]

    def at(self, t: Times) -> dict[str, Array]:
        """Each covariate at the times on the last axis of `t`, or one value to broadcast."""
        values = {name: value[..., None] for name, value in self.constant.items()}
        for name, step in self.steps.items():
            xp = namespace(t, step)
            piece = xp.sum(step.changes[..., None, :] < t[..., None], -1)
            values[name] = xp.take_along_axis(step.values, piece, -1)
        return values


class Subject(NamedTuple):
    """What a log density knows of one subject. Visits and spells are padded to a common length.

    Attributes:
        times: the time of each visit.
        values: each marker at each visit. Where it was not observed there is a harmless stand-in.
        observed: for each marker, which visits measured it.
        visits: columns that change from visit to visit.
        since: when the spell's state was entered.
        state: the index of the state occupied, or -1 for padding.
        status: the index of the state entered at `stop`, or -1 if there was no transition.
        covariates: the covariates, as functions of time.
        after: None, unless some spells are unwatched. Then it is when each stopped being watched,
            and if that is before `stop`, `status` is the state found at `stop`.
        censoring: for each marker that has `censoring=`, its -1, 0 or 1 at each visit.
        start: when each spell begins. A padding spell has no length.
        stop: when each spell ends.
        nodes: the times of a quadrature rule over the time at risk, for `integrate`.
        weights: that rule's weights.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jmjax as jm
        >>> def log_density(p, effects, subject: jm.Subject):
        ...     events, time = jnp.sum(subject.status >= 0), jnp.sum(subject.stop - subject.start)
        ...     return events * jnp.log(p["rate"]) - p["rate"] * time
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> constant = jm.Likelihood(log_density, {"rate": jm.Positive(0.1)}, effects=0)
        >>> round(jm.fit(constant, data).params["rate"], 3)
        0.07
    """

    times: Float[Array, "*subjects visits"]
    values: Mapping[str, Float[Array, "*subjects visits"]]
    observed: Mapping[str, Bool[Array, "*subjects visits"]]
    visits: Mapping[str, Float[Array, "*subjects visits"]]
    start: Float[Array, "*subjects spells"]
    stop: Float[Array, "*subjects spells"]
    since: Float[Array, "*subjects spells"]
    state: Int[Array, "*subjects spells"]
    status: Int[Array, "*subjects spells"]
    covariates: Covariates
    nodes: Float[Array, "*subjects nodes"] | None = None
    weights: Float[Array, "*subjects nodes"] | None = None
    after: Float[Array, "*subjects spells"] | None = None
    censoring: Mapping[str, Float[Array, "*subjects visits"]] | None = None

    def __getitem__(self, name: str) -> Array:  # type: ignore[override]
        """A covariate that never changes, or else its value at each visit."""
        if not isinstance(name, str):
            return tuple.__getitem__(self, name)
        if name in self.covariates.constant:
            return self.covariates.constant[name]
        return self.at_visits()[name]

    def at_visits(self) -> dict[str, Array]:
        return {**self.covariates.at(self.times), **self.visits}

    def integrate(self, function: Callable[[Times], Times]) -> Scalar:
        """The integral of `function(t)` over the time at risk. The fit checks and refines it."""
        if self.nodes is None or self.weights is None:
            raise ValueError("Only the subject that a Likelihood or a Term is given can integrate.")
        return namespace(self).sum(self.weights * function(self.nodes), -1)
