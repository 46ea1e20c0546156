"""Effects that the subjects of a centre share.

In a `Joint` they are ordinary effects, which makes it the model of one subject from a new centre.
`given_centre.py` holds them at known values, for a fit. For a subject of a centre that the fit
knows, one more part says what the centre's other subjects have shown of them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jmjax.model.events.jumps import Jumps
from jmjax.model.events.timegrid import TimeRule
from jmjax.model.part import Part
from jmjax.model.structure import ChunkQuadratic, ChunkScore, Quadratic, subjects_last
from jmjax.model.subject import CENTRE, MEMBER, Subject
from jmjax.numerics.arrays import Array, EffectVector, ParameterVector, Scalar
from jmjax.numerics.backend import namespace
from jmjax.numerics.linalg import contract, weigh
from jmjax.numerics.record import static

MOST_SHARED = 3  # effects of a centre


def shared_name(term: str, centre: str) -> str:
    return f"{term} | {centre}"


class CentreMessages(NamedTuple):
    """Normal likelihoods of a centre's effects u, each `linear` · u - u' `precision` u / 2.

    There is one from all the subjects of each centre, and then for each `MEMBER`, one from the
    others in their centre. With the effects' own distribution, each has the posterior's moments.
    """

    precision: Float[Array, "centres+members shared shared"]
    linear: Float[Array, "centres+members shared"]
    # How a likelihood's top moves with the parameters, and last with the level of Cox baselines.
    moves: Float[Array, "centres shared parameters+1"]
    at: ParameterVector

    def of_centres(self, params: ParameterVector, root: Array) -> tuple[Array, Array]:
        """The posterior means and SDs, given a root of the effects' covariance."""
        count = len(self.moves)
        moved = self.moves[..., :-1] @ (params[: len(self.at)] - self.at)
        precision = self.precision[:count]
        covariance = root @ np.linalg.inv(np.eye(len(root)) + root.T @ precision @ root) @ root.T
        mean = covariance @ (self.linear[:count, :, None] + precision @ moved[..., None])
        return mean[..., 0], np.sqrt(np.diagonal(covariance, 0, 1, 2))


class _Heard(NamedTuple):
    """One subject's message."""

    precision: Float[Array, "*subjects shared shared"]
    linear: Float[Array, "*subjects shared"]
    slopes: Float[Array, "*subjects parameters+1 shared"]


class KnownCentres(Part):
    messages: CentreMessages
    jumps: Jumps | None
    shared: tuple[int, ...] = static()
    dimension: int = static()  # of all the model's effects

    @property
    def near_normal(self) -> bool:
        return True

    @property
    def in_numpy(self) -> bool:
        return True

    def effects_read(self, dimension: int) -> set[int]:
        return set()

    def prepare(self, subjects: Subject, rule: TimeRule) -> _Heard:
        xp, known = namespace(self, subjects), subjects.covariates.constant
        nobody = 0 * subjects.stop[..., 0] - 1
        centre, member = (known.get(name, nobody).astype(int) for name in (CENTRE, MEMBER))
        precision, linear, moves = map(xp.asarray, self.messages[:3])
        heard = (centre >= 0) & (centre < len(moves))
        centre = xp.where(heard, centre, 0)
        row = xp.where(member >= 0, len(moves) + member, centre)
        precision = precision[row] * heard[..., None, None]
        return _Heard(precision, linear[row] * heard[..., None], (precision @ moves[centre]).mT)

    def _quadratic(self, params: ParameterVector, heard: _Heard) -> tuple[Array, Array]:
        """The linear term and the curvature, in all the effects. Later axes are subjects."""
        xp, at, jumps = namespace(params, heard), self.messages.at, self.jumps
        level = params[-2 - len(jumps.sizes)] if jumps and jumps.is_in(params) else 0.0
        moved = xp.append(params[: len(at)] - at, level)
        among = np.eye(self.dimension, dtype=params.dtype)[:, list(self.shared)]
        curvature = contract(among, contract(among, heard.precision).swapaxes(0, 1))
        return contract(among, heard.linear + weigh(moved, heard.slopes)), curvature

    def factor(self, params: ParameterVector, heard: _Heard) -> Quadratic:
        linear, curvature = self._quadratic(params, heard)
        return Quadratic(0 * linear[0], linear, curvature)

    def log_density(self, params: ParameterVector, b: EffectVector, heard: _Heard) -> Scalar:
        return self.factor(params, heard)(b)

    def in_chunks(self, params: ParameterVector, heard: _Heard) -> ChunkQuadratic:
        """It has no score, as the subjects' integrals with it add up to no likelihood."""
        linear, curvature = self._quadratic(params, subjects_last(heard))
        undefined = ChunkScore(np.nan * linear[:1], [0])
        return ChunkQuadratic(0 * linear[0], linear, curvature, lambda *_: undefined)
