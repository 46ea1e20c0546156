"""Links: the features of a marker's trajectory that enter a hazard."""

from collections.abc import Callable, Sequence
from typing import ClassVar

import equinox as eqx
import numpy as np

from jmjax.errors import suggest
from jmjax.model.expression import UNARY
from jmjax.model.markers.trajectory import Trajectory
from jmjax.model.parameters.layout import Parameters, Params
from jmjax.model.subject import Covariates
from jmjax.numerics.arrays import Array, Option, Times
from jmjax.numerics.backend import namespace
from jmjax.numerics.record import describes


class Link(eqx.Module):
    """Subclass this for a new link: define `__call__`, and `parameters` if it has its own.

    The hazard gets one coefficient for each feature that the link returns. If the features
    never change with time, set `fixed_in_time = True`, and the integral over time is cheaper.

    Args:
        marker: the marker's name. Left out, the link applies to every marker.
        by: a formula such as "drug". The link then gives the feature's interactions with it.
        of: a parameter of the marker's family that has a `Predictor`. The link then sees that
            predictor, on its own scale: for "sigma", the log of the SD.
    """

    marker: str | None = eqx.field(default=None, static=True)
    by: str | None = eqx.field(default=None, static=True, kw_only=True)
    of: str | None = eqx.field(default=None, static=True, kw_only=True)
    columns: ClassVar[Sequence[str]] = ()  # the covariates that the link reads
    looks_ahead: ClassVar[bool] = False  # True if it reads the future, and so cannot forecast
    reads_trajectory: ClassVar[bool] = True  # False if it needs neither value nor slope
    fixed_in_time: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Option) -> None:
        """A link that replaces another's features does not inherit that one's promises."""
        super().__init_subclass__(**options)
        for name in ("linear", "reads_trajectory", "fixed_in_time"):
            if not describes(cls, name, "__call__") and _replaces_features(cls):
                setattr(cls, name, vars(Link)[name])

    @property
    def linear(self) -> bool:
        """True promises that the features are linear in the trajectory and free of parameters,
        which lets them be computed once for a whole fit."""
        return False

    def __call__(self, params: Params, marker: Trajectory, t: Times) -> Times | list[Array]:
        """The feature at each time in `t`, or a list of features."""
        raise NotImplementedError(f"{type(self).__name__} must define __call__.")

    def parameters(self) -> Parameters:
        return {}

    def labels(self, marker: str, effects: Sequence[str]) -> list[str]:
        """A name for each feature."""
        return [f"{type(self).__name__.lower()}({marker})"]

    def kinks(self, kinks: Array, covariates: Covariates) -> list[Array]:
        """The times at which a feature is not smooth, given those of the trajectory."""
        return [kinks]


def _replaces_features(cls: type) -> bool:
    return sum("__call__" in vars(each) for each in cls.__mro__) > 2


class _Current(Link):
    """What the value and the slope share: a lag and a transformation."""

    lag: float = eqx.field(default=0.0, static=True, kw_only=True)
    origin: float | None = eqx.field(default=0.0, static=True, kw_only=True)
    transform: str | Callable[[Array], Array] | None = eqx.field(
        default=None, static=True, kw_only=True
    )

    def __check_init__(self) -> None:
        if not 0 <= self.lag < np.inf:
            raise ValueError(f"lag must be 0 or more, not {self.lag!r}: a link cannot look ahead.")
        if isinstance(self.transform, str) and self.transform not in UNARY:
            raise ValueError(
                f"There is no transform {self.transform!r}. {suggest(self.transform, UNARY)} "
                "A JAX function works too."
            )

    @property
    def linear(self) -> bool:
        return self.transform is None

    def _apply(self, function: Callable[[Array], Array], t: Times) -> Times:
        xp = namespace(t)
        if self.lag and self.origin is not None:
            t = xp.maximum(t - self.lag, xp.minimum(t, self.origin))
        elif self.lag:
            t = t - self.lag
        x = function(t)
        if isinstance(self.transform, str):
            return UNARY[self.transform][0](namespace(x), x)
        return x if self.transform is None else self.transform(x)

    def labels(self, marker: str, effects: Sequence[str]) -> list[str]:
        (label,) = super().labels(marker + (f", lag={self.lag:g}" if self.lag else ""), effects)
        if self.transform is None:
            return [label]
        name = getattr(self.transform, "__name__", self.transform)
        return [f"{name if isinstance(name, str) and name.isidentifier() else 'f'}({label})"]

    def kinks(self, kinks: Array, covariates: Covariates) -> list[Array]:
        if self.lag and self.origin is not None:
            return [kinks + self.lag, np.array([self.origin, self.origin + self.lag])]
        return [kinks + self.lag]


class Value(_Current):
    """The marker's true value; for a non-Gaussian marker, its linear predictor.

    Args:
        lag: use the value this long before, but from no earlier than `origin`.
        origin: where a lag stops, 0 by default. None lets it reach back freely.
        transform: a function of the value: a name such as "exp" or "expit", or a JAX function.
    """

    def __call__(self, params: Params, marker: Trajectory, t: Times) -> Times:
        return self._apply(marker.value, t)


class Slope(_Current):
    """The marker's rate of change. It takes the same arguments as `Value`."""

    def __call__(self, params: Params, marker: Trajectory, t: Times) -> Times:
        return self._apply(marker.slope, t)


class Area(Link):
    """The area under the marker since `origin`, or over only the last `window` of that time."""

    origin: float = eqx.field(default=0.0, static=True, kw_only=True)
    window: float | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.window is not None and not self.window > 0:
            raise ValueError(f"window must be a positive length of time, not {self.window!r}.")

    @property
    def linear(self) -> bool:
        return True

    def __call__(self, params: Params, marker: Trajectory, t: Times) -> Times:
        if self.window is None:
            return marker.area(float(self.origin), t)
        return marker.area(namespace(t).maximum(t - self.window, self.origin), t)

    def labels(self, marker: str, effects: Sequence[str]) -> list[str]:
        return [f"area({marker}, window={self.window:g})" if self.window else f"area({marker})"]

    def kinks(self, kinks: Array, covariates: Covariates) -> list[Array]:
        if self.window is None:
            return [kinks]
        return [kinks, kinks + self.window, np.array([self.origin + self.window])]


class Effects(Link):
    """The random effects themselves.

    Args:
        terms: which effects, by name. The default is all of the marker's.
        mean: add to each the fixed coefficient of the same name.
    """

    terms: tuple[str, ...] | None = eqx.field(
        default=None,
        static=True,
        kw_only=True,
        converter=lambda x: x if x is None else (x,) if isinstance(x, str) else tuple(x),
    )
    mean: bool = eqx.field(default=False, static=True, kw_only=True)
    reads_trajectory: ClassVar[bool] = False
    fixed_in_time: ClassVar[bool] = True

    @property
    def linear(self) -> bool:
        return True

    def __call__(self, params: Params, marker: Trajectory, t: Times) -> list[Array]:
        values = marker.coefficients if self.mean else marker.effects
        return [values[name] for name in self.terms or values]

    def labels(self, marker: str, effects: Sequence[str]) -> list[str]:
        for name in self.terms or ():
            if name not in effects:
                raise ValueError(f"{marker!r} has no effect {name!r}. {suggest(name, effects)}")
        if not effects:
            raise ValueError(f"{marker!r} has no random effects to link to. Give it random=.")
        kind = "coefficient" if self.mean else "effect"
        return [f"{kind}({marker}, {name})" for name in self.terms or effects]

    def kinks(self, kinks: Array, covariates: Covariates) -> list[Array]:
        return []


NAMED: dict[str, Link] = {"value": Value(), "slope": Slope(), "area": Area(), "effects": Effects()}
