"""A problem in flat coordinates, for an optimiser or a sampler of the user's own."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jmjax.integrate.integrators import Integrator
from jmjax.model.events.timegrid import FINEST_TIME
from jmjax.model.parameters.coordinates import nan_if_impossible
from jmjax.model.parameters.priors import Prior
from jmjax.numerics.arrays import Array, FreeMatrix, FreeVector, Levels, Number, Scalar
from jmjax.numerics.backend import HOST, is_traced
from jmjax.numerics.linalg import inverse_root
from jmjax.numerics.precision import on_host, precision
from jmjax.numerics.record import Record, static
from jmjax.optimise.ascent import guarded, visit
from jmjax.optimise.limits import LIMITS
from jmjax.optimise.refine import refine, time_error
from jmjax.optimise.settings import Settings
from jmjax.optimise.verdict import Status
from jmjax.passes.problem import Problem, unreduced, with_current_code, with_start
from jmjax.sampling import mcmc
from jmjax.sampling.marginal import log_likelihoods


class Whitened(Record):
    """A problem as a function of one unconstrained vector `u`. `jm.whiten` makes one.

    Ties and held values are built in. Near the maximum, each coordinate of `u` has a standard error
    of about 1, and they are about uncorrelated. It is a pytree, and every method is pure.

    Attributes:
        start: the vector 0, which stands for the values that it was whitened at.

    Examples:
        >>> import jax
        >>> import jmjax as jm
        >>> jax.config.update("jax_enable_x64", True)
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> flat = jm.whiten(jm.prepare(model, data))
        >>> round(float(flat.unflatten(flat.start)["event:age"]), 3)
        0.063
    """

    _problem: Problem
    _centre: FreeVector
    _root: FreeMatrix
    _levels: Levels
    _settings: Settings = static()

    @property
    def start(self) -> FreeVector:
        return jnp.zeros_like(self._centre)

    def _free(self, u: FreeVector) -> FreeVector:
        return self._centre + jnp.asarray(u) @ self._root.T

    def unflatten(self, u: Float[Array, "*draws coordinates"]) -> dict[str, Array]:
        """Every parameter by name, on its natural scale."""
        with precision(self._problem.dtype, u):
            params = self._problem.coordinates.natural(self._free(u))
            return self._problem.density.layout.unpack(params)

    def flatten(self, params: Mapping[str, Number]) -> FreeVector:
        """The inverse of `unflatten`."""
        problem = self._problem
        with precision(problem.dtype, params):
            vector = jnp.asarray(problem.density.layout.pack(params))
            u = jnp.linalg.solve(self._root, problem.coordinates.free(vector) - self._centre)
            return u * nan_if_impossible(problem.density.layout, vector)

    def log_likelihood(self, u: FreeVector) -> Scalar:
        """The marginal log-likelihood, less any penalty: what `fit` maximises."""
        with precision(self._problem.dtype, u):
            return _penalised(replace(self, _problem=with_current_code(self._problem)), u)

    def log_prior(self, u: FreeVector) -> Scalar:
        """The priors' log density in `u`, and so with the Jacobian of `unflatten`."""
        assert self._problem.prior is not None
        with precision(self._problem.dtype, u):
            return self._problem.prior(self._free(u)) + jnp.linalg.slogdet(self._root)[1]

    def log_posterior(self, u: FreeVector) -> Scalar:
        """The sum of those two: what `sample` draws from."""
        return self.log_likelihood(u) + self.log_prior(u)

    def on(self, problem: Problem) -> "Whitened":
        """The same coordinates and priors for another cohort of the model, which may be traced.

        Each of its subjects gets the finest rule that any subject here needed.
        """
        if problem.names != self._problem.names:
            raise ValueError("That problem has other parameters. Whiten it with jm.whiten.")
        count = sum(len(g) * len(problem.density.rows(g.subjects)) for g in problem.groups)
        other = replace(self._problem, density=problem.density, groups=problem.groups)
        return replace(self, _problem=other, _levels=jnp.full(count, jnp.max(self._levels)))


@jax.jit
def _penalised(whitened: Whitened, u: FreeVector) -> Scalar:
    problem, free = whitened._problem, whitened._free(u)
    params = problem.coordinates.natural(free)
    values = log_likelihoods(problem, whitened._settings, params, whitened._levels)
    return jnp.sum(values) - problem.penalties.value(params, free)


def whiten(
    problem: Problem,
    params: Mapping[str, float] | None = None,
    *,
    priors: Mapping[str, Prior | Callable[..., Scalar]] | None = None,
    integrator: Integrator | None = None,
    time_level: int | None = None,
) -> Whitened:
    """Flat, unconstrained coordinates in which the posterior is about a standard normal.

    Each subject's quadrature rule is chosen here and then kept, so that the functions are smooth.
    This call cannot be traced; for a traced cohort, use `Whitened.on`.

    Args:
        problem: from `prepare`.
        params: where to centre, scale and choose the rules. The default is the maximum, or the
            problem's starting values if there is none or it is singular. After a long journey from
            other values, whiten again.
        priors: as for `sample`, with the same defaults.
        integrator: as for `fit`.
        time_level: how fine the rule over time is; each level adds half as many nodes again. The
            default is the first from 1 whose measured error is negligible at the centre.

    Returns:
        A `Whitened`.

    Examples:
        >>> import jax
        >>> import jmjax as jm
        >>> jax.config.update("jax_enable_x64", True)
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> flat = jm.whiten(jm.prepare(model, data))
        >>> round(float(jax.jit(flat.log_likelihood)(flat.start)), 1)
        -1891.6
    """
    if is_traced((problem, params)):
        raise TypeError("whiten cannot be traced. Whiten a pilot cohort, then use .on(problem).")
    if not problem.groups or np.ndim(problem.initial) != 1:
        raise ValueError("whiten needs one problem with its subjects, as jm.prepare gives.")
    settings = Settings(integrator, time_level=1 if time_level is None else time_level)
    with on_host(problem.dtype):
        problem = with_current_code(jax.tree.map(np.asarray, problem))
        objective = settings.objective(unreduced(problem), HOST)
        levels, modes = objective.first_levels(), objective.first_modes()
        if params is None:
            found = settings.solve(problem, HOST)
            inside = found.status == Status.CONVERGED and not found.singular
            params = dict(zip(problem.names, found.params.tolist(), strict=True)) if inside else {}
        centre = with_start(problem, params).initial if params else problem.initial
        problem = mcmc.with_priors(objective, priors)
        point = visit(objective, centre, levels, modes)
        if not np.isfinite(point.value + np.sum(point.outer)):
            raise ValueError("The likelihood is not finite there. Pass other values as params.")
        root = inverse_root(guarded(objective, point, 0))
        fine, _ = refine(objective, centre, point.modes, root @ root.T, LIMITS.tolerance / 5)
        while time_level is None and objective.rule.level < FINEST_TIME:
            rows = objective(centre, levels, point.modes)
            error = time_error(objective, centre, levels, rows, root @ root.T)
            if not error.size(np) > 2 * LIMITS.tolerance:
                break
            settings = replace(settings, time_level=objective.rule.level + 1)
            objective = objective.with_rule(objective.rule._replace(level=settings.time_level))
    return Whitened(
        problem, centre.astype(problem.dtype), root.astype(problem.dtype), fine, settings
    )
