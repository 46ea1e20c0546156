"""The uncertainty of Cox baselines' jumps, as a tail on each vector of parameters."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jmjax.model.events.jumps import Jumps
from jmjax.numerics.arrays import Array
from jmjax.optimise.verdict import Maximum
from jmjax.passes.nuisance import FoundJumps

MOST_AXES = 128  # for the jumps' own errors, in the delta method

Vectors = Float[Array, "vectors parameters"]


class JumpErrors(NamedTuple):
    jumps: Jumps
    found: FoundJumps
    params: Float[Array, " parameters"]
    slopes: Float[Array, "jumps parameters"]  # of the logs of the best jumps
    padding: int  # between the parameters and the tail

    @classmethod
    def of(cls, jumps: Jumps | None, maximum: Maximum, se: str) -> "JumpErrors | None":
        if jumps is None or maximum.nuisance is None or (found := maximum.nuisance.jumps) is None:
            return None
        params, jacobian = maximum.coordinates.linearise(maximum.free)
        across = np.nan_to_num(maximum.covariance(se)) @ jacobian.T
        # A regression on the parameters, in their standard errors so that units do not matter.
        units = np.sqrt(np.abs(np.diag(jacobian @ across)))
        units = np.where(units > 0, units, np.inf)
        inverse = np.linalg.pinv(jacobian @ across / units / units[:, None], 1e-12, hermitian=True)
        slopes = found.slopes @ across / units @ inverse / units
        return cls(
            jumps, found, params, slopes, maximum.coordinates.layout.rooted_size - len(params)
        )

    def attached(self, vectors: Vectors, errors: Array | float = 0.0) -> Array:
        """With the jumps that go with each vector, and any further errors in their logs."""
        sizes = self.found.sizes * np.exp((vectors - self.params) @ self.slopes.T + errors)
        padded = np.pad(vectors + 0 * sizes[:, :1], ((0, 0), (0, self.padding)))
        return np.hstack([padded, self.jumps.tail(sizes)])

    def drawn(self, vectors: Vectors, rng: np.random.Generator) -> Array:
        """A jump's own error is a gamma's, which keeps the mean of a sum of jumps where it was."""
        _, _, own, shared = self.found
        shape = 1 / np.maximum(own, 1e-6) ** 2
        errors = np.log(rng.gamma(shape, 1 / shape, (len(vectors), len(own))) + 1e-300)
        return self.attached(
            vectors, errors + rng.normal(size=(len(vectors), shared.shape[1])) @ shared.T
        )

    def axes(self) -> Float[Array, "axes jumps"]:
        """Independent errors in the logs, of one SD each. Neighbours share one, which gives their
        sum its variance."""
        sizes, _, own, shared = self.found
        lines, count = np.unique(self.jumps.lines, return_inverse=True)[1], len(sizes)
        group = np.arange(count) * MOST_AXES // count + lines * (lines.max() < MOST_AXES)
        members = np.unique(group)[:, None] == group
        spreads = np.sqrt(members @ (own * sizes) ** 2)
        grouped = (members * own**2 * sizes)[spreads > 0] / spreads[spreads > 0, None]
        return np.vstack([grouped, shared.T])
