"""A fit's options, checked, and the one way from a problem to its maximum."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from jmjax.integrate.integrators import Integrator, quadrature_of
from jmjax.integrate.quadrature import Quadrature
from jmjax.model.events.timegrid import FINEST_TIME, TimeRule
from jmjax.model.options import choose
from jmjax.numerics.backend import HOST, TRACED, Backend
from jmjax.numerics.devices import Placement, cores, default_among
from jmjax.numerics.precision import on_host
from jmjax.optimise.ascent import Progress
from jmjax.optimise.fit_state import Goal
from jmjax.optimise.limits import LIMITS
from jmjax.optimise.maximum import find_maximum
from jmjax.optimise.optax_steps import Optax
from jmjax.optimise.stochastic import SLACK, StochasticGradient
from jmjax.optimise.strengths import choosing_strengths
from jmjax.optimise.two_stages import in_two_stages
from jmjax.optimise.verdict import Maximum, Status
from jmjax.optimise.weighting import at_unit_weight
from jmjax.passes.centred import Centred, given_centres
from jmjax.passes.nuisance import knowing
from jmjax.passes.objective import Objective
from jmjax.passes.problem import Problem, closed, unreduced, with_start
from jmjax.passes.profile import Profiled
from jmjax.passes.sharding import Sharded
from jmjax.passes.traced import Traced
from jmjax.passes.uncompiled import Uncompiled, needs_no_compiling

PILOT = 4000  # subjects, whose own fit is the start for a far larger cohort
PILOT_SLACK = 0.3  # of its standard errors: well within its distance from the whole cohort's top
SAMPLE = 32  # subjects, by whom the cost of a pass is judged
WORTH_AN_ACCELERATOR = 30  # seconds that it must save, to be sure of repaying its compilation
FETCHING = 2e-5  # about, the seconds that the host then spends on each subject's results


def _dependence(problem: Problem) -> str:
    return "effects for centres" if problem.density.shared else "a Cox baseline"


def refuse_dependence(problem: Problem) -> None:
    if not problem.density.is_separable:
        raise ValueError(
            "The pure functions take each subject's likelihood alone, and with "
            f"{_dependence(problem)} there is none. Use jm.fit, or jm.study."
        )


@dataclass(frozen=True)
class Settings:
    integrator: Integrator | None = None
    optimizer: Any = None
    se: str = "observed"
    max_steps: int | None = None
    time_level: int = 0
    mesh: Any = None  # of devices, to share the subjects among
    repeated: bool = False  # whether so many like fits will follow that compiling always pays
    few_passes: bool = False  # whether so few will be made that it never does
    one_mode: bool = False  # whether to leave out the search for other modes, which triples a pass
    two_stages: bool = False  # whether the markers are fitted first, and then the events
    block_size: int | None = None  # the rows that a pass works on at once; None suits the device

    def __post_init__(self) -> None:
        choose("se", self.se, ("observed", "sandwich"))
        known = self.optimizer in (None, "bfgs") or isinstance(self.optimizer, StochasticGradient)
        if not known and not hasattr(self.optimizer, "update"):
            raise TypeError(
                "optimizer must be None for Newton's method, 'bfgs', an optax optimiser such as "
                f"optax.adam(0.1), or jm.StochasticGradient(), not {self.optimizer!r}."
            )
        if self.block_size is not None and not (
            isinstance(self.block_size, int) and self.block_size > 0
        ):
            raise ValueError(
                f"block_size must be a positive whole number, not {self.block_size!r}."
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
        """The likelihood, with any centres' effects integrated out and any jumps at their best."""
        if problem.density.is_separable:
            return self.of_subjects(problem, backend)
        self._refuse_layers(problem, backend)
        if problem.density.shared:
            found: Objective = Centred(problem, self.of_subjects(given_centres(problem), backend))
        else:
            found = self.of_subjects(problem, backend)
        return found if problem.density.jumps is None else Profiled(problem, found)

    def _refuse_layers(self, problem: Problem, backend: Backend) -> None:
        if backend is TRACED:
            refuse_dependence(problem)
        unusable = {
            "devices=": self.mesh is not None,
            "that optimizer": self.optimizer not in (None, "bfgs"),
            "float32": problem.dtype != float and problem.density.jumps is not None,
        }
        if named := [name for name, used in unusable.items() if used]:
            raise ValueError(
                f"A model with {_dependence(problem)} cannot be fitted with {named[0]}."
            )

    def of_subjects(self, problem: Problem, backend: Backend) -> Objective:
        """Each subject's own integral, given all that is known of what they share with others."""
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
        inputs = problem, quadrature, TimeRule(self.time_level), self.block_size
        if backend is TRACED:
            return Traced(*inputs)
        if self.mesh is not None:
            return Sharded(*inputs, self.mesh)
        direct = not self.repeated and needs_no_compiling(problem, quadrature, self.few_passes)
        return (Uncompiled if direct else Objective)(*inputs)

    def device(self, problem: Problem, fits: float = 1) -> Any:
        """Where a verb should make the passes of about that many fits."""

        def repays() -> bool:
            # An accelerator is idle in the narrow chunks of ragged posteriors, and between the
            # short passes of a layer.
            if not (problem.density.is_regular and problem.density.is_separable):
                return False
            part = problem._thinned(SAMPLE)
            with on_host(problem.dtype):
                objective = self.of_subjects(part, HOST)
            each = fits * objective.seconds(objective.first_levels()) / part.size / cores()
            return problem.size * (each - FETCHING) > WORTH_AN_ACCELERATOR

        placement = Placement.of(None if self.mesh is None else self.mesh.devices.tolist())
        return default_among(placement.suited(repays))

    def goal(self, progress: Progress | None = None) -> Goal:
        own = self.optimizer in (None, "bfgs")
        steps = (500 if own else 5000) if self.max_steps is None else self.max_steps
        goal = Goal(
            steps, newton=self.optimizer is None, progress=progress, checks_information=True
        )
        if own:
            return goal
        goal = goal.within(patience=LIMITS.most_checks)
        if isinstance(self.optimizer, StochasticGradient):
            return goal.within(slack=SLACK)._replace(optimiser=self.optimizer)
        return goal._replace(optimiser=Optax(self.optimizer))

    def to_climb(self, problem: Problem, backend: Backend) -> Objective:
        """The objective in the coordinates that the optimiser moves."""
        if not problem.coordinates.size:
            raise ValueError(
                "Every parameter is held, so there is nothing to fit. For the log-likelihood "
                "alone, use jm.marginal_log_likelihood."
            )
        stochastic = isinstance(self.optimizer, StochasticGradient)
        return self.objective(problem if stochastic else closed(problem), backend)

    def solve(
        self, problem: Problem, backend: Backend, progress: Progress | None = None
    ) -> Maximum:
        if self.two_stages:
            each = replace(self, two_stages=False)
            solve = partial(each.solve, backend=backend, progress=progress)
            return in_two_stages(problem, solve, partial(each.of_subjects, backend=backend))

        def solved(problem: Problem) -> Maximum:
            if backend is TRACED:
                return find_maximum(self.to_climb(problem, TRACED), self.goal())
            if not self.quadrature(problem).searches:
                return self._from_a_pilot(problem, progress)
            # First take each subject's posterior to have one mode, and check that after.
            found = replace(self, one_mode=True)._from_a_pilot(problem, progress)
            known = knowing(problem, found.nuisance)
            objective = replace(self, time_level=int(found.time_level)).of_subjects(known, HOST)
            several = objective.has_several_modes(found.coordinates.rooted(found.free))
            return self._from_a_pilot(problem, progress) if several else found

        choosing = partial(choosing_strengths, backend=backend, solve=solved)
        return at_unit_weight(problem, self.se, choosing)

    def _from_a_pilot(self, problem: Problem, progress: Progress | None) -> Maximum:
        """A large cohort starts from the fit of a random part of itself."""
        settings = self
        large = problem.size >= 16 * PILOT and not problem.density.shared
        if self.optimizer is None and self.max_steps is None and large:
            part, roughly = problem._thinned(PILOT), self.goal().within(slack=PILOT_SLACK)
            pilot = find_maximum(self.to_climb(part, HOST), roughly)
            if pilot.status == Status.CONVERGED:
                settings = replace(self, time_level=int(pilot.time_level))
                problem = with_start(problem, problem.density.layout.unpack(pilot.params))
        return find_maximum(settings.to_climb(problem, HOST), self.goal(progress))
