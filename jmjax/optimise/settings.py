"""A fit's options, checked, and the one way from a problem to its maximum."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jmjax.integrate.integrators import Integrator, quadrature_of
from jmjax.integrate.quadrature import Quadrature
from jmjax.model.events.timegrid import FINEST_TIME, TimeRule
from jmjax.model.options import choose
from jmjax.numerics.backend import HOST, Backend
from jmjax.optimise import bfgs, rounds
from jmjax.optimise.ascent import Optimiser, Progress
from jmjax.optimise.maximum import find_maximum
from jmjax.optimise.optax_steps import Optax
from jmjax.optimise.refine import TOLERANCE
from jmjax.optimise.stochastic import SLACK, StochasticGradient
from jmjax.optimise.verdict import Maximum, Status
from jmjax.optimise.weighting import at_unit_weight
from jmjax.passes.objective import Objective
from jmjax.passes.problem import Problem, closed, unreduced, with_start
from jmjax.passes.sharding import Sharded
from jmjax.passes.uncompiled import Uncompiled, needs_no_compiling

PILOT = 2**14  # subjects, whose own fit is the start for a far larger cohort


@dataclass(frozen=True)
class Settings:
    integrator: Integrator | None = None
    optimizer: Any = None
    se: str = "observed"
    max_steps: int | None = None
    time_level: int = 0
    mesh: Any = None  # of devices, to share the subjects among
    repeated: bool = False  # whether so many like fits will follow that compiling always pays
    one_mode: bool = False  # whether to leave out the search for other modes, which triples a pass

    def __post_init__(self) -> None:
        choose("se", self.se, ("observed", "sandwich"))
        known = self.optimizer is None or isinstance(self.optimizer, StochasticGradient)
        if not known and not hasattr(self.optimizer, "update"):
            raise TypeError(
                "optimizer must be None for BFGS, an optax optimiser such as optax.adam(0.1), or "
                f"jm.StochasticGradient(), not {self.optimizer!r}."
            )
        if self.max_steps is not None and not (
            isinstance(self.max_steps, int) and self.max_steps >= 0
        ):
            raise ValueError(f"max_steps must be a whole number, not {self.max_steps!r}.")
        if self.time_level not in range(-2, FINEST_TIME + 1):
            raise ValueError(f"time_level must be -2 to {FINEST_TIME}, not {self.time_level!r}.")

    def suited(self, problem: Problem) -> Problem:
        """The problem with the axes that these options integrate over.

        Markov chains need axes that stay put, and a rule that treats all its axes alike gains
        nothing from having them put in order.
        """
        density = problem.density
        alike = self.integrator is not None and density.axes == density.dimension
        return (
            unreduced(problem)
            if alike or isinstance(self.optimizer, StochasticGradient)
            else problem
        )

    def quadrature(self, problem: Problem) -> Quadrature:
        rules = quadrature_of(self.suited(problem).density, self.integrator, problem.dtype)
        return replace(rules, searches=False) if self.one_mode and rules.searches else rules

    def objective(self, problem: Problem, backend: Backend) -> Objective:
        problem, quadrature = self.suited(problem), self.quadrature(problem)
        if problem.density.has_boundary and (
            quadrature.exact or isinstance(self.optimizer, StochasticGradient)
        ):
            raise ValueError(
                "An incidence model's likelihood drops to 0 where the incidences add up to 1, and "
                "neither Laplace's approximation nor Fisher's identity holds at such a boundary. "
                "Use the default integrator and optimiser."
            )
        if problem.density.classes and isinstance(self.optimizer, StochasticGradient):
            raise ValueError(
                "Stochastic gradients cannot weigh one latent class against another. Leave out "
                "optimizer=."
            )
        if self.mesh is not None:
            return Sharded(problem, quadrature, TimeRule(self.time_level), self.mesh)
        direct = backend is HOST and not self.repeated and needs_no_compiling(problem, quadrature)
        kind = Uncompiled if direct else Objective
        return kind(problem, quadrature, backend, TimeRule(self.time_level))

    def solve(
        self, problem: Problem, backend: Backend, progress: Progress | None = None
    ) -> Maximum:
        """The host first takes each subject's posterior to have one mode, and checks that after."""

        def solved(problem: Problem) -> Maximum:
            if backend is not HOST or not self.quadrature(problem).searches:
                return self._solve(problem, backend, progress)
            found = replace(self, one_mode=True)._solve(problem, HOST, progress)
            objective = replace(self, time_level=int(found.time_level)).objective(problem, HOST)
            several = objective.has_several_modes(found.coordinates.rooted(found.free))
            return self._solve(problem, HOST, progress) if several else found

        return at_unit_weight(problem, self.se, solved)

    def _solve(self, problem: Problem, backend: Backend, progress: Progress | None) -> Maximum:
        if not problem.coordinates.size:
            raise ValueError(
                "Every parameter is held, so there is nothing to fit. For the log-likelihood "
                "alone, use jm.marginal_log_likelihood."
            )
        default = 500 if self.optimizer is None else 5000
        steps = default if self.max_steps is None else self.max_steps
        plain = backend is HOST and self.optimizer is None and self.max_steps is None
        if plain and problem.size >= 16 * PILOT:
            pilot = self._solve(problem._thinned(PILOT), backend, None)
            if pilot.status == Status.CONVERGED:
                later = replace(self, time_level=int(pilot.time_level))
                start = problem.density.layout.unpack(pilot.params)
                objective = later.objective(closed(with_start(problem, start)), backend)
                # At worst, the subjects' errors all add up.
                doubt = pilot.time_error.size(np) * problem.size / PILOT > TOLERANCE
                return find_maximum(objective, steps, progress=progress, doubt_time=bool(doubt))
        if isinstance(self.optimizer, StochasticGradient):
            objective = self.objective(problem, backend)
            return find_maximum(objective, steps, self.optimizer, progress, slack=SLACK)
        curved = bool(problem.density.layout.effects) and not problem.density.is_regular
        ascend: Optimiser = bfgs.ascend if self.optimizer is None else Optax(self.optimizer)
        if backend is HOST and self.optimizer is None and curved:
            return _by_way_of_logs(self.objective(problem, backend), steps, progress)
        return find_maximum(self.objective(closed(problem), backend), steps, ascend, progress)


def _by_way_of_logs(objective: Objective, steps: int, progress: Progress | None) -> Maximum:
    """Ascend first in open coordinates. A nonlinear model may have a local maximum with a variance
    near 0, into which that variance could fall while the mean curve is still far off."""
    problem, state = objective.problem, rounds.init(objective, steps)
    if state.done:
        return find_maximum(objective.with_problem(closed(problem)), steps)
    goal = np.asarray(rounds.FIRST_GOAL**2)
    first = bfgs.ascend(objective, state.ascent, state.levels, state.reference, goal, progress)
    path, taken = first.history[: first.steps + 1], int(first.steps)
    values = problem.coordinates.natural(path[:, 1:])
    if taken:
        problem = with_start(problem, problem.density.layout.unpack(values[-1]))

    def later(count: int, value: float, doing: float | str) -> None:
        if progress is not None:
            progress(taken + count, value, doing)

    found = find_maximum(objective.with_problem(closed(problem)), steps - taken, progress=later)
    before = np.hstack([path[:, :1], found.coordinates.free(values)])[:-1]
    return found._replace(steps=found.steps + taken, history=np.vstack([before, found.history]))
