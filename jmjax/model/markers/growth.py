"""Which effects can make a marker's mean grow so fast that it comes from their tails."""

import numpy as np

from jmjax.model.joint import Joint
from jmjax.model.markers.bounded import Beta
from jmjax.model.markers.counts import Binomial
from jmjax.model.markers.families import Bernoulli, Gaussian, StudentT
from jmjax.model.markers.linear import LinearMarker
from jmjax.model.markers.ordinal import Ordinal
from jmjax.numerics.arrays import Array, ParameterVector


def tails_of(joint: Joint, params: ParameterVector) -> Array | None:
    """The directions of the standardised effects along which a marker's mean may grow fast."""
    tame = (Gaussian, StudentT, Bernoulli, Binomial, Beta, Ordinal)
    wild = [
        marker
        for marker in joint.markers.members
        if not (isinstance(marker, LinearMarker) and type(marker.family) in tame)
    ]
    if not (read := sorted({k for each in wild for k in each.effects_read(joint.dimension)})):
        return None
    params = joint.classes.vectors(params)[0] if joint.classes else params
    root = np.asarray(joint.effects.from_standard(params, np.eye(joint.dimension)))
    return np.linalg.qr(root[:, read])[0]
