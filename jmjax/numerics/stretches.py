"""Sums of a smooth function against masses at many points, over stretches of those points.

On a stretch, the function is interpolated at a few nodes. The sum is then one over the nodes, with
weights that follow from the masses' moments. Those come from running sums, so the cost is linear
in the points and in the stretches, however much they overlap.

Running sums from one origin would cancel. So each stretch has its sums run both ways from a pivot
inside it: the point whose index ends in the most zeros, which many stretches share.
"""

import numpy as np
from jaxtyping import Float, Int

from jmjax.numerics.arrays import Array

Weights = Float[Array, "stretches nodes"]


class Stretches:
    """Each is the points from `first` up to, but not including, `last`, and has at least one.
    The `nodes` are on [0, 1], which stands for the span of those points."""

    def __init__(
        self,
        points: Float[Array, " points"],
        first: Int[Array, " stretches"],
        last: Int[Array, " stretches"],
        nodes: Float[Array, " nodes"],
    ) -> None:
        self.size, first, end = len(points), first.astype(int), last.astype(int) - 1
        zeros = np.maximum(np.frexp(first ^ end)[1] - 1, 0)
        pivot, degrees = end >> zeros << zeros, np.arange(len(nodes))[:, None]
        half = (points[end] - points[first]) / 2
        self.scales = np.where(half > 0, half, 1.0) ** -degrees
        self.shift = (points[pivot] - points[first] - half) / np.where(half > 0, half, 1)
        self.lagrange = np.linalg.inv(np.vander(2 * nodes.astype(float) - 1, increasing=True))
        # Pivots with as many zeros have arms of like length: one to the right, one to the left.
        self.arms: list[tuple[Array, Array]] = []
        self.ends, start = np.zeros((2, len(first)), int), 0
        for count in np.unique(zeros):
            own = zeros == count
            pivots, which = np.unique(pivot[own], return_inverse=True)
            lengths = np.stack([end[own] + 1 - pivot[own], pivot[own] - first[own]])
            reach = np.arange(-1, lengths.max())  # the first place stands for an empty sum
            index = pivots[:, None] + np.stack([reach, -1 - reach])[:, None]
            index = np.clip(index, 0, self.size - 1)
            powers = (points[index] - points[pivots, None]) ** degrees[..., None, None]
            self.arms.append((index, powers * (reach >= 0)))
            arm = which + len(pivots) * np.arange(2)[:, None]
            self.ends[:, own], start = start + arm * len(reach) + lengths, start + index.size
        self.length = start

    def weights(self, masses: Float[Array, " points"]) -> Weights:
        count = len(self.lagrange)
        sums = [np.cumsum(x * masses[index], -1).reshape(count, -1) for index, x in self.arms]
        table = np.hstack([np.zeros((count, 0)), *sums])
        moments = (table[:, self.ends[0]] + table[:, self.ends[1]]) * self.scales
        for k in range(1, count):  # from the pivot to the middle, by Pascal's triangle
            moments[k:] += self.shift * moments[k - 1 : -1]
        return moments.T @ self.lagrange

    def at_points(self, values: Weights) -> Float[Array, " points"]:
        """The transpose: at each point, the sum of the interpolants of the stretches it is in."""
        coefficients, total, start = self.lagrange @ values.T, np.zeros(self.size), 0
        for k in range(len(coefficients) - 1, 0, -1):
            coefficients[k - 1 : -1] += self.shift * coefficients[k:]
        rows = np.tile(coefficients * self.scales, 2)
        table = np.stack([np.bincount(self.ends.ravel(), row, self.length) for row in rows])
        for index, powers in self.arms:
            own, start = table[:, start : start + index.size], start + index.size
            beyond = np.cumsum(own.reshape(powers.shape)[..., ::-1], -1)[..., ::-1]
            total += np.bincount(index.ravel(), np.sum(beyond * powers, 0).ravel(), self.size)
        return total
