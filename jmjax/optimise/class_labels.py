"""Which latent class is which. The likelihood is the same for every order of them."""

import numpy as np
from jaxtyping import Float

from jmjax.numerics.arrays import Array, Flag, Number, ParameterVector
from jmjax.numerics.backend import namespace
from jmjax.optimise.verdict import Maximum
from jmjax.passes.problem import Problem

Relabelling = Float[Array, "parameters parameters"]


def allows(problem: Problem, relabelling: Relabelling, params: ParameterVector) -> Flag:
    """Whether the held values and the ties survive it. If not, they say which class is which."""
    xp, source = namespace(relabelling, params), np.array(problem.coordinates.source)
    values, leaders = relabelling @ params, np.pad(problem.coordinates.leaders, (0, 1))[source]
    wanted = xp.where(source < 0, problem.coordinates.held, values[leaders])
    return xp.all(xp.isclose(values, wanted, 1e-5, 0))


def by_size(problem: Problem, params: ParameterVector, sizes: Array) -> Relabelling:
    """What puts the largest class first. It is the identity if the model tells them apart."""
    xp, classes = namespace(params, sizes), problem.density.classes
    assert classes is not None
    matrix = classes.relabelling(xp.argsort(-sizes, stable=True)).astype(params.dtype)
    same = xp.isclose(_preference(problem, params), _preference(problem, matrix @ params), 1e-6)
    return xp.where(
        same & allows(problem, matrix, params), matrix, xp.eye(len(params), dtype=params.dtype)
    )


def by_shares(problem: Problem, params: ParameterVector) -> Relabelling | None:
    """`by_size` at a maximum, where a class's size is the sum of the subjects' chances of it before
    their outcomes are seen. That takes no pass."""
    if (classes := problem.density.classes) is None or not classes.exchangeable:
        return None
    xp, sizes = namespace(params), 0 * params[: classes.count]
    for group in problem.groups:
        shares = classes.log_shares(params, classes.design_of(group.subjects))
        sizes += group.weight @ xp.exp(shares)
    return by_size(problem, params, sizes)


def _preference(problem: Problem, params: ParameterVector) -> Number:
    """The log prior less the penalty."""
    total = 0 if problem.prior is None else problem.prior.of_parameters(params)
    return total - problem.penalties.value(params, params[problem.coordinates.leaders])


def nearest_orders(problem: Problem, vectors: Array, target: Array, se: Array) -> Array:
    """[vectors, classes]: for each vector, the order of its classes that is closest to `target`,
    in these standard errors (compare Marin, Mengersen and Robert, 2005)."""
    from scipy.optimize import linear_sum_assignment

    classes = problem.density.classes
    assert classes is not None
    places = classes.table[:, classes.varies]
    known = np.isfinite(target[places]) & (se[places] > 0)
    gaps = (vectors[:, None, places] - target[places][:, None]) / se[places][:, None]
    # A parameter's distance counts less and less, as its posterior may have a long tail.
    costs = np.nan_to_num(np.sum(np.log1p(gaps**2 / 9), -1, where=known[:, None]))
    return np.array([linear_sum_assignment(each)[1] for each in costs])


def _errors(found: Maximum) -> ParameterVector:
    jacobian = found.coordinates.linearise(found.free)[1]
    return np.sqrt(np.abs(np.sum(jacobian @ found.inverse * jacobian, 1)))


def matching(problem: Problem, found: Maximum, target: ParameterVector) -> Relabelling | None:
    """What gives a maximum's classes the labels that they have in `target`; None if they do."""
    classes = problem.density.classes
    assert classes is not None
    (order,) = nearest_orders(problem, found.params[None], target, _errors(found))
    matrix = classes.relabelling(order.tolist())
    return matrix if np.any(np.diff(order) < 0) and allows(problem, matrix, found.params) else None


def labelled_draws(problem: Problem, mode: Maximum, free: Array) -> Array:
    """Draws on the natural scale, each with its classes labelled as they are at the mode."""
    return labelled(problem, mode, problem.coordinates.natural(free))


def labelled(problem: Problem, mode: Maximum, natural: Array) -> Array:
    if (classes := problem.density.classes) is None or not classes.exchangeable:
        return natural
    flat = natural.reshape(-1, natural.shape[-1]).copy()
    orders = nearest_orders(problem, flat, mode.params, _errors(mode))
    orders, which = np.unique(orders, axis=0, return_inverse=True)
    for k, order in enumerate(orders):
        if allows(problem, matrix := classes.relabelling(order.tolist()), mode.params):
            flat[which.ravel() == k] = flat[which.ravel() == k] @ matrix.T
    return flat.reshape(natural.shape)
