"""What a fit finds besides its parameters: Cox baselines' jumps, and the effects of centres."""

from dataclasses import replace
from typing import NamedTuple

from jaxtyping import Float

from jmjax.model.centres import CentreMessages
from jmjax.model.joint import Joint
from jmjax.numerics.arrays import Array, FreeMatrix
from jmjax.passes.problem import Problem


class FoundJumps(NamedTuple):
    """The error in their logs is `slopes` times that in the coordinates, plus an independent one
    whose variance is diag(`own`²) + `shared` `shared`'."""

    sizes: Float[Array, " jumps"]
    slopes: Float[Array, "jumps coordinates"]
    own: Float[Array, " jumps"]
    shared: Float[Array, "jumps directions"]


class Nuisance(NamedTuple):
    jumps: FoundJumps | None = None
    centres: CentreMessages | None = None
    outer: FreeMatrix | None = None  # the middle of the sandwich, if the jumps change it


def knowing(problem: Problem, found: Nuisance | None) -> Problem:
    """With what a fit has found, for passes over single subjects and for forecasts."""
    if found is None or not isinstance(joint := problem.density, Joint):
        return problem
    return replace(problem, density=joint.knowing(found.jumps and found.jumps.sizes, found.centres))
