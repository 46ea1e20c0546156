"""Baseline hazards."""

import copy
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, NamedTuple, TypeAlias, TypeGuard, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jmjax.model.events.partitions import partition_name, quantile_cuts
from jmjax.model.parameters.layout import Parameters, Params, Positive, Real
from jmjax.numerics.arrays import Array, Times
from jmjax.numerics.backend import namespace
from jmjax.numerics.splines import bspline

B = TypeVar("B", bound="Baseline")


# Times on the baseline's clock, or None until the baseline has been bound to data.
Breaks: TypeAlias = Float[Array, " breaks"] | Any


class FollowUp(NamedTuple):
    """What a baseline may learn from the data, on its own clock."""

    events: Array  # the times of its transitions
    first: float  # the range of time at risk
    last: float


class Baseline(eqx.Module):
    """Subclass this for a new baseline: define `parameters` and `log_hazard`.

    Set `singular = True` if the hazard behaves like a power of t near 0, and so needs t >= 0.

    Examples:
        >>> import numpy as np
        >>> import jmjax as jm
        >>> class Rising(jm.Baseline):
        ...     def parameters(self, rate):
        ...         return {"level": np.log(rate), "growth": 0.0}
        ...     def log_hazard(self, params, t):
        ...         return params["level"] + params["growth"] * t
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> fit = jm.fit(jm.Model(None, jm.Hazard(baseline=Rising(), link=None)), data)
        >>> round(fit.params["event:growth"], 2)
        0.03
    """

    singular: ClassVar[bool] = False

    def parameters(self, rate: float) -> Parameters:
        """The baseline's parameters. `rate` is the data's events per unit of time at risk."""
        raise NotImplementedError(f"{type(self).__name__} must define parameters.")

    def log_hazard(self, params: Params, t: Times) -> Times:
        """The log of the baseline hazard at each time in `t`."""
        raise NotImplementedError(f"{type(self).__name__} must define log_hazard.")

    def breaks(self) -> Array:
        """The times at which the hazard is not smooth."""
        return np.zeros(0)

    def bind(self, follow_up: FollowUp | None) -> "Baseline":
        """The baseline with its defaults chosen from the data; None if there are no data."""
        return self


class LinearBaseline(Baseline):
    """A log hazard `coefficients · basis(t)`, whose basis is computed once for a whole fit."""

    # How many coefficients it derives from its parameters; 0 if they are the parameters, in order.
    derived_count: ClassVar[int] = 0

    def basis(self, t: Times) -> Float[Array, "columns ..."]:
        raise NotImplementedError

    def coefficients(self, params: Params) -> Array:
        xp = namespace(dict(params))
        return xp.concatenate([xp.ravel(value) for value in params.values()])

    def log_hazard(self, params: Params, t: Times) -> Times:
        return namespace(dict(params), t).tensordot(self.coefficients(params), self.basis(t), 1)


def is_linear(baseline: Baseline) -> TypeGuard[LinearBaseline]:
    """False for a subclass with a `log_hazard` of its own, whatever it derives from."""
    return next(c for c in type(baseline).__mro__ if "log_hazard" in vars(c)) is LinearBaseline


def _with(baseline: B, **fields: object) -> B:
    """A copy with other fields, of the same class even if that is the user's."""
    other = copy.copy(baseline)
    vars(other).update(fields)
    return other


class Exponential(LinearBaseline):
    """A constant baseline hazard, exp(`Intercept`).

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> fit = jm.fit(jm.Model(None, jm.Hazard(baseline=jm.Exponential(), link=None)), data)
        >>> round(fit.params["event:Intercept"], 2)
        -2.66
    """

    def parameters(self, rate: float) -> Parameters:
        return {"Intercept": Real(np.log(rate))}

    def basis(self, t: Times) -> Float[Array, "columns ..."]:
        return namespace(t).ones_like(t)[None]


class Weibull(LinearBaseline):
    """The baseline hazard `shape` · t^(`shape` - 1) · exp(`Intercept`). It is the default.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> fit = jm.fit(jm.Model(None, jm.Hazard(baseline=jm.Weibull(), link=None)), data)
        >>> round(fit.params["event:shape"], 2)
        1.08
    """

    singular: ClassVar[bool] = True
    derived_count: ClassVar[int] = 2

    def parameters(self, rate: float) -> Parameters:
        return {"Intercept": Real(np.log(rate)), "shape": Positive(1.0)}

    def basis(self, t: Times) -> Float[Array, "columns ..."]:
        xp = namespace(t)
        return xp.stack([xp.ones_like(t), xp.log(t)])

    def coefficients(self, params: Params) -> Array:
        xp = namespace(dict(params))
        return xp.stack([params["Intercept"] + xp.log(params["shape"]), params["shape"] - 1])


class Gompertz(LinearBaseline):
    """The baseline hazard exp(`Intercept` + `growth` · t). It suits mortality on the scale of age.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> fit = jm.fit(jm.Model(None, jm.Hazard(baseline=jm.Gompertz(), link=None)), data)
        >>> round(fit.params["event:growth"], 2)
        0.03
    """

    def parameters(self, rate: float) -> Parameters:
        return {"Intercept": Real(np.log(rate)), "growth": Real(0.0)}

    def basis(self, t: Times) -> Float[Array, "columns ..."]:
        return namespace(t).stack([namespace(t).ones_like(t), t])


class Piecewise(LinearBaseline):
    """A hazard that is exp(`baseline[k]`) on the k-th interval. Intervals are closed on the right.

    Args:
        cuts: the interior cuts. Left out, they are quantiles of the event times.
        pieces: how many intervals to make. The default is one for every 10 events, up to 5.
        partition: which quantiles: "ESQP" (equally spaced, the default), "LBSQP", "MBSQP" or
            "RBSQP" (bisected from the left, middle or right), or JMFit's numbers 1 to 4.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> fit = jm.fit(jm.Model(None, jm.Hazard(baseline=jm.Piecewise([3, 7]), link=None)), data)
        >>> fit.table[["estimate", "se"]].round(2)
                           estimate    se
        parameter
        event:baseline[0]     -2.66  0.13
        event:baseline[1]     -2.75  0.14
        event:baseline[2]     -2.48  0.18
    """

    cuts: Breaks
    pieces: int | None = eqx.field(static=True)
    partition: str = eqx.field(static=True)

    def __init__(
        self,
        cuts: Sequence[float] | None = None,
        *,
        pieces: int | None = None,
        partition: str | int | None = None,
    ) -> None:
        if cuts is not None and (pieces is not None or partition is not None):
            raise ValueError("Give Piecewise either cuts, or pieces and partition, not both.")
        if isinstance(cuts, int):
            raise ValueError(f"Write Piecewise(pieces={cuts}), or Piecewise([{cuts}]) for one cut.")
        self.cuts = None if cuts is None else _increasing(cuts, "cuts")
        self.pieces = _count(pieces, "pieces", 1)
        self.partition = partition_name("ESQP" if partition is None else partition)

    def bind(self, follow_up: FollowUp | None) -> "Piecewise":
        if self.cuts is not None:
            return self
        if follow_up is None:
            raise ValueError("With no data to choose them from, Piecewise needs cuts=[...].")
        pieces = self.pieces or min(max(len(follow_up.events) // 10, 1), 5)
        cuts = quantile_cuts(follow_up.events, pieces, self.partition)
        cuts = cuts[cuts < follow_up.events.max()]  # else the last piece has no event
        return _with(self, cuts=cuts, pieces=None, partition="ESQP")

    def parameters(self, rate: float) -> Parameters:
        return {"baseline": Real(np.full(len(self.cuts) + 1, np.log(rate)))}

    def breaks(self) -> Array:
        return self.cuts

    def basis(self, t: Times) -> Float[Array, "columns ..."]:
        piece = namespace(t, self.cuts).sum(t[..., None] > self.cuts, -1)
        return (piece == np.arange(len(self.cuts) + 1).reshape(-1, *(1,) * t.ndim)).astype(t.dtype)


class BSpline(LinearBaseline):
    """A cubic B-spline for the log hazard, held level beyond its boundary.

    Args:
        knots: the interior knots, or how many to place at quantiles of the event times. The default
            is one for every 40 events, up to 3.
        boundary: the spline's two ends. The default is the range of follow-up.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> jm.fit(jm.Model(None, jm.Hazard(baseline=jm.BSpline([3, 7]), link=None)), data).df
        6.0
    """

    knots: Breaks
    boundary: Breaks
    count: int | None = eqx.field(static=True)

    def __init__(
        self,
        knots: Sequence[float] | int | None = None,
        *,
        boundary: Sequence[float] | None = None,
    ) -> None:
        listed = knots is not None and np.ndim(knots) > 0
        self.knots = _increasing(knots, "knots") if listed else None
        self.count = None if listed else _count(knots, "A number of knots", 0)
        self.boundary = None if boundary is None else _increasing(boundary, "boundary")
        if self.boundary is not None and len(self.boundary) != 2:
            raise ValueError(f"boundary must be two times, not {boundary!r}.")

    def bind(self, follow_up: FollowUp | None) -> "BSpline":
        knots, boundary = self.knots, self.boundary
        if follow_up is None and (knots is None or boundary is None):
            raise ValueError("With no data to choose them from, BSpline needs knots and boundary.")
        if follow_up is not None and boundary is None:
            boundary = np.array([follow_up.first, follow_up.last])
        if follow_up is not None and knots is None:
            count = min(len(follow_up.events) // 40, 3) if self.count is None else self.count
            knots = quantile_cuts(follow_up.events, count + 1)
            knots = knots[(knots > boundary[0]) & (knots < boundary[1])]
        if np.any(knots <= boundary[0]) or np.any(knots >= boundary[1]):
            raise ValueError(
                f"The knots {knots.tolist()} must lie strictly inside the spline's boundary, "
                f"{boundary.tolist()}. Give interior knots only, or set boundary=."
            )
        return _with(self, knots=knots, boundary=_increasing(boundary, "boundary"), count=None)

    def parameters(self, rate: float) -> Parameters:
        return {"baseline": Real(np.full(len(self.knots) + 4, np.log(rate)))}

    def breaks(self) -> Array:
        xp = namespace(self)
        return xp.concatenate([self.boundary[:1], self.knots, self.boundary[1:]])

    def basis(self, t: Times) -> Float[Array, "columns ..."]:
        inside = namespace(t, self).clip(t, self.boundary[0], self.boundary[1])
        return bspline(inside, self.breaks())


class _SplineCurve(Baseline):
    """A `BSpline` with no basis. Its polynomials are added up before they are evaluated."""

    spline: BSpline

    def breaks(self) -> Array:
        return self.spline.breaks()

    def log_hazard(self, params: Params, t: Times) -> Times:
        inside = namespace(t, self).clip(t, *self.spline.boundary)
        return bspline(inside, self.breaks(), coefficients=self.spline.coefficients(params))


def for_one_use(baseline: Baseline) -> Baseline:
    """The same function, in the form that is quickest at times that will not be met again."""
    return _SplineCurve(baseline) if type(baseline) is BSpline else baseline


class Cox(LinearBaseline):
    """A baseline of no fixed shape, whose cumulative hazard jumps at each distinct event time.

    Ties are Breslow's. The log-likelihood is the full one, with the jumps at their best. Standard
    errors and forecasts allow for the jumps, which are not among the parameters.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> fit = jm.fit(jm.Model(model.markers, jm.Hazard("~ age", baseline=jm.Cox())), data)
        >>> fit.table[["estimate", "se"]].tail(2).round(3)
                                estimate     se
        parameter
        event:age                  0.063  0.009
        event:value(log(bili))     1.340  0.102
    """

    def bind(self, follow_up: FollowUp | None) -> "Cox":
        if follow_up is None:
            raise ValueError(
                "A Cox baseline comes from data. Simulate from a fit, or from another baseline."
            )
        return self

    def parameters(self, rate: float) -> Parameters:
        return {}

    def basis(self, t: Times) -> Float[Array, "columns ..."]:
        return t[None][:0]

    def coefficients(self, params: Params) -> Array:
        return np.zeros(0)


class Proportional(eqx.Module):
    """Another transition's baseline times exp(`Intercept`).

    Args:
        to: that transition's key in the model: a cause, or a (source, target) pair.

    Examples:
        >>> import jmjax as jm
        >>> visits, patients = jm.datasets.pbc()
        >>> columns = dict(id="id", time="year", stop="years", status="status", censored="alive")
        >>> data = jm.Data(visits, patients, **columns)
        >>> shared = jm.Hazard(baseline=jm.Proportional("dead"), link=None)
        >>> model = jm.Model(None, {"dead": jm.Hazard(link=None), "transplanted": shared})
        >>> jm.fit(model, data).table[["estimate", "se"]].round(2)
                                estimate    se
        parameter
        dead:Intercept             -2.93  0.18
        dead:shape                  1.13  0.08
        transplanted:Intercept     -1.57  0.20
    """

    to: Hashable = eqx.field(static=True)


def _increasing(values: object, what: str) -> Array:
    array = np.asarray(values, dtype=float)
    if array.ndim != 1 or not np.all(np.isfinite(array)) or np.any(np.diff(array) <= 0):
        raise ValueError(f"{what} must be a list of finite, increasing times, not {values!r}.")
    return array


def _count(value: object, what: str, least: int) -> int | None:
    if value is None:
        return None
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{what} must be a whole number, {least} or more, not {value!r}.")
    return int(value)
