"""Which latent class is which. The likelihood is the same for every order of them."""

import numpy as np
from jaxtyping import Float

from jmjax.numerics.arrays import Array, ParameterVector
from jmjax.optimise.verdict import Maximum
from jmjax.passes.problem import Problem

Relabelling = Float[np.ndarray, "parameters parameters"]


def allows(problem: Problem, relabelling: Relabelling, params: ParameterVector) -> bool:
    """Whether the held values and the ties survive it. If not, they say which class is which."""
    source, values = np.array(problem.coordinates.source), relabelling @ params
    leaders = np.append(problem.coordinates.leaders, 0)[source]
    wanted = np.where(source < 0, problem.coordinates.held, values[leaders])
    return bool(np.allclose(values, wanted, 1e-5, 0))


def by_size(problem: Problem, params: ParameterVector, sizes: Array) -> Relabelling | None:
    """What puts the largest class first; None if it is, or if the model tells the classes apart."""
    classes, order = problem.density.classes, np.argsort(-sizes, stable=True)
    if classes is None or np.all(np.diff(order) > 0):
        return None
    matrix = classes.relabelling(order.tolist())
    same = np.isclose(_preference(problem, params), _preference(problem, matrix @ params), 1e-6)
    return matrix if same and allows(problem, matrix, params) else None


def _preference(problem: Problem, params: ParameterVector) -> float:
    """The log prior less the penalty."""
    coordinates, parts = problem.coordinates, problem.prior.assigned.parts if problem.prior else ()
    total = sum(prior.log_density(coordinates.layout, at, params) for prior, at in parts)
    return float(total - problem.penalties.value(params, params[coordinates.leaders]))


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
    natural, classes = problem.coordinates.natural(free), problem.density.classes
    if classes is None:
        return natural
    flat = natural.reshape(-1, natural.shape[-1]).copy()
    orders = nearest_orders(problem, flat, mode.params, _errors(mode))
    orders, which = np.unique(orders, axis=0, return_inverse=True)
    for k, order in enumerate(orders):
        if allows(problem, matrix := classes.relabelling(order.tolist()), mode.params):
            flat[which.ravel() == k] = flat[which.ravel() == k] @ matrix.T
    return flat.reshape(natural.shape)
