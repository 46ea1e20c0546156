"""Each parameter's prior, given or by default, as one density in the free coordinates."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jmjax.model.parameters.coordinates import Coordinates
from jmjax.model.parameters.layout import Kind, Layout, split_class
from jmjax.model.parameters.priors import (
    LKJ,
    PAIRS,
    SCALES,
    ClassOdds,
    Dirichlet,
    Function,
    Gamma,
    HalfT,
    Normal,
    Prior,
    RandomWalk,
)
from jmjax.numerics import tracing
from jmjax.numerics.arrays import Array, Number, ParameterVector
from jmjax.numerics.backend import all_digits
from jmjax.numerics.record import Record, static

SETTINGS = ("mean", "sd", "shape", "rate", "df", "scale", "concentration")
Assigned = tuple[tuple[Prior, tuple[int, ...]], ...]


def assign(
    coordinates: Coordinates, given: Mapping[str, Any], start: Array, unit: Array
) -> Assigned:
    """The user's priors, and a default for each free parameter that they leave out.

    `unit` is each parameter's standard error from one subject's information at the values `start`,
    so the defaults follow the data's units.
    """
    assigned, covered = _given(coordinates, given)
    left = [int(k) for k in coordinates.leaders if coordinates.source[k] not in covered]
    return (*assigned, *_defaults(coordinates.layout, left, start, unit))


def _given(coordinates: Coordinates, given: Mapping[str, Any]) -> tuple[Assigned, set[int]]:
    """The user's priors, and the coordinates that they cover."""
    layout, source = coordinates.layout, coordinates.source
    assigned: list[tuple[Prior, tuple[int, ...]]] = []
    covered: dict[int, str] = {}
    for pattern, prior in given.items():
        if isinstance(prior, type) or not (isinstance(prior, Prior) or callable(prior)):
            raise TypeError(
                f"The prior for {pattern!r} must be like jm.Normal(0, 1), or a function, "
                f"not {prior!r}."
            )
        prior = prior if isinstance(prior, Prior) else Function(prior)
        positions = prior.cover(layout, layout.match(pattern))
        if all(source[k] < 0 for k in positions):
            raise ValueError(f"{pattern!r} is held, so it cannot have a prior.")
        if isinstance(prior, Normal | Gamma | HalfT):  # tied parameters are one, and count once
            positions = list({source[k]: k for k in positions if source[k] >= 0}.values())
        for k in positions:
            if source[k] >= 0 and covered.setdefault(source[k], pattern) != pattern:
                raise ValueError(
                    f"{layout.names[k]!r} gets a prior from both {covered[source[k]]!r} and "
                    f"{pattern!r}."
                )
        assigned.append((prior, tuple(positions)))
    return tuple(assigned), set(covered)


def _defaults(layout: Layout, left: list[int], start: Array, unit: Array) -> Assigned:
    def of(*kinds: Kind) -> tuple[int, ...]:
        return tuple(k for k in left if layout.kinds[k] in kinds)

    roles = np.array(layout.roles)
    real = [k for k in of(Kind.REAL) if roles[k] != "membership"]
    mean = np.where(roles == "baseline", start, 0)
    sd = np.where(
        np.isin(roles, ("marker", "transition", "other")), 10 * (unit + np.abs(start)), 2.5 * unit
    )
    squared: Array = np.array(layout.kinds) == Kind.VARIANCE
    typical: Array = np.where(squared, np.sqrt(np.abs(start)), start)
    spread = 2.5 * typical
    defaults: list[tuple[Prior, tuple[int, ...]]] = []
    if real:
        defaults.append((Normal(tuple(mean[real].tolist()), tuple(sd[real].tolist())), tuple(real)))
    terms: dict[str, list[int]] = {}
    for k in (k for k in left if roles[k] == "membership"):
        terms.setdefault(split_class(layout.names[k])[0], []).append(k)
    defaults += [(ClassOdds(float(sd[each[0]])), tuple(each)) for each in terms.values()]
    if scales := of(*SCALES):
        defaults.append((HalfT(tuple(spread[list(scales)].tolist())), scales))
    for square in layout.matrices:
        if pairs := tuple(k for k in of(*PAIRS) if k in np.array(square)):
            defaults.append((LKJ(), pairs))
    if probabilities := of(Kind.PROBABILITY):
        defaults.append((Dirichlet(), probabilities))
    # A log hazard does not leap by orders of magnitude from one coefficient to the next.
    curves: dict[tuple[str, str], list[int]] = {}
    for k in (k for k in real if roles[k] == "baseline" and ":baseline[" in layout.names[k]):
        head, _, rest = layout.names[k].partition(":baseline[")
        curves.setdefault((head, rest.partition("]")[2]), []).append(k)
    return (*defaults, *((RandomWalk(5.0, 1), tuple(c)) for c in curves.values() if len(c) > 1))


class LogPrior(Record):
    """The priors together, as a function of the free coordinates."""

    coordinates: Coordinates
    assigned: Any = static()
    # A posterior's is a density in the coordinates. One that only moves a maximum is a density in
    # the parameters. Its settings may be traced, so they are kept here and not in `assigned`.
    settings: tuple[dict[str, Array], ...] | None = None
    power: Number | None = None

    @classmethod
    def for_maximum(cls, coordinates: Coordinates, given: Mapping[str, Any]) -> "LogPrior":
        """Of the priors that are given, and no defaults."""
        parts = []
        settings: list[dict[str, Array]] = []
        for prior, positions in _given(coordinates, given)[0]:
            own = {k: x for k, x in vars(prior).items() if k in SETTINGS and x is not None}
            settings.append({k: jnp.asarray(x, coordinates.held.dtype) for k, x in own.items()})
            parts.append((prior.with_settings(dict.fromkeys(own, 1)), positions))
        return cls(coordinates, Assignment(tuple(parts)), tuple(settings))

    def of_parameters(self, params: ParameterVector) -> Number:
        parts, layout = self.assigned.parts, self.coordinates.layout
        each = zip(parts, self.settings or [{}] * len(parts), strict=True)
        return sum(
            prior.with_settings(x).log_density(layout, at, params) for (prior, at), x in each
        )

    def __call__(self, free: Array) -> Array:
        total = self.of_parameters(self.coordinates.natural(free))
        total += self.coordinates.log_jacobian(free) if self.settings is None else 0
        return jnp.asarray(total if self.power is None else total * self.power)


class Assignment:
    """Priors as a static field. They may hold arrays, so they are compared by what they print."""

    def __init__(self, parts: Assigned) -> None:
        self.parts = parts
        with np.printoptions(precision=17, threshold=10**6):
            self.key = repr(parts), self._digest()

    def _digest(self) -> str:
        """Of the user's own prior functions, which may read globals."""
        with all_digits(True):
            return " ".join(
                tracing.digest(prior.function, np.zeros(len(at) if len(at) > 1 else ()))
                for prior, at in self.parts
                if isinstance(prior, Function)
            )

    def check_unchanged(self) -> None:
        if tracing.has_changed(self.key[1], self._digest):
            raise ValueError(
                "A prior function of your own no longer computes what it did when the run began, "
                "so a global that it reads must have changed. Set that back, or sample again."
            )

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Assignment) and self.key == other.key

    def describe(self, layout: Layout) -> dict[str, str]:
        """Each parameter's prior in words."""
        words: dict[str, list[str]] = {}
        for prior, positions in self.parts:
            for j, k in enumerate(positions):
                own = prior
                if isinstance(prior, Normal | HalfT):
                    values = (np.broadcast_to(x, len(positions))[j] for x in vars(prior).values())
                    own = type(prior)(*values)
                words.setdefault(layout.names[k], []).append(str(own))
        return {name: " × ".join(words[name]) for name in layout.names if name in words}
