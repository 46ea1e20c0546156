"""JMFit's trajectory link: a subject's own polynomial, with Zhang et al.'s t-max adjustments."""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import ClassVar

from jmjax.model.events.links import Link
from jmjax.model.markers.trajectory import Trajectory
from jmjax.model.parameters.layout import Params
from jmjax.model.subject import Covariates
from jmjax.numerics.arrays import Array, Times
from jmjax.numerics.backend import namespace

HELD_FROM = "(t-max)"  # the column of times beyond which the trajectory is not extrapolated
FADE = "(fade)"  # the column of rates at which it then falls towards 0


class Polynomial(Link):
    """The sum of coefficient k times t^k, without the marker's covariate terms."""

    reads_trajectory: ClassVar[bool] = False

    @property
    def linear(self) -> bool:
        return True

    def __call__(self, params: Params, marker: Trajectory, t: Times) -> Array:
        return reduce(operator.add, (c * t**k for k, c in enumerate(marker.coefficients.values())))

    def labels(self, marker: str, effects: Sequence[str]) -> list[str]:
        return [f"trajectory({marker})"]

    def kinks(self, kinks: Array, covariates: Covariates) -> list[Array]:
        return []


class HeldPolynomial(Polynomial):
    """Equations (14) and (15): flat beyond t-max, or falling from there to 0 at the last time."""

    columns: ClassVar[Sequence[str]] = (HELD_FROM, FADE)
    looks_ahead: ClassVar[bool] = True
    reads_trajectory: ClassVar[bool] = False

    @property
    def linear(self) -> bool:
        return True

    def __call__(self, params: Params, marker: Trajectory, t: Times) -> Array:
        values = marker.covariates.at(t)
        held = namespace(t, values).minimum(t, values[HELD_FROM])
        return super().__call__(params, marker, held) * (1 - values[FADE] * (t - held))

    def kinks(self, kinks: Array, covariates: Covariates) -> list[Array]:
        return [covariates.constant[HELD_FROM][..., None]]
