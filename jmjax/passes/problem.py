"""A model bound to a cohort: all that inference needs, as one pytree."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jmjax.model.density import Density
from jmjax.model.events.timegrid import TimeRule
from jmjax.model.mixture import log_total
from jmjax.model.options import choose
from jmjax.model.parameters.coordinates import Coordinates, nan_if_impossible
from jmjax.model.parameters.log_prior import LogPrior
from jmjax.model.parameters.penalties import Penalties
from jmjax.model.parameters.singular import eased
from jmjax.model.regressors import Regressors
from jmjax.model.subject import CLUSTER, POWER, WEIGHT, Subject
from jmjax.numerics.arrays import Array, Number, Numbers, PyTree
from jmjax.numerics.backend import concatenate, is_traced, namespace, take
from jmjax.numerics.precision import precision
from jmjax.numerics.record import Record, static


class Group(Record):
    """Subjects of similar size, padded alike."""

    subjects: PyTree
    index: Array  # each one's place in the cohort
    weight: Array  # 0 for padding
    capacity: tuple[int, int] | None = static()  # as in `TimeRule`

    @classmethod
    def of(cls, subjects: PyTree, index: Array, capacity: tuple[int, int] | None) -> "Group":
        """With the weights that the subjects carry, if any."""
        known = subjects.covariates.constant if isinstance(subjects, Subject) else {}
        return cls(subjects, index, known.get(WEIGHT, np.ones(len(index))), capacity)

    def carries(self, name: str) -> bool:
        return isinstance(self.subjects, Subject) and name in self.subjects.covariates.constant

    @property
    def cluster(self) -> Array:
        if not self.carries(CLUSTER):
            return self.index
        return self.subjects.covariates.constant[CLUSTER].astype(self.index.dtype)

    def __len__(self) -> int:
        return self.weight.shape[-1]

    @property
    def timed(self) -> bool:
        """Whether there may be an integral over time."""
        return isinstance(self.subjects, Subject) and (not self.capacity or self.capacity[0] > 0)


class Problem(Record):
    """A model bound to data, for the pure functions. Make one with `jm.prepare`.

    Attributes:
        names: the parameters' names.
        effects: the effects' names.
        size: the number of subjects.
        start: the starting values, by name.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> problem = jm.prepare(model, data)
        >>> problem.size, problem.effects
        (312, ('log(bili):Intercept', 'log(bili):year'))
    """

    density: Density
    groups: tuple[Group, ...]
    coordinates: Coordinates
    penalties: Penalties
    initial: Array  # the starting coordinates
    prior: LogPrior | None = None
    dtype: np.dtype = static(default=np.dtype(float))
    guessed: Array | None = None  # the parameters as the data alone suggest them, for their units
    sampled: bool = static(default=False)  # whether the weights are sampling weights, not counts
    origin: Array | None = None  # the time from which `marginal_states` runs; None for 0
    reweighted: bool = static(default=False)  # whether there are weights besides the data's own

    @property
    def names(self) -> tuple[str, ...]:
        return self.density.layout.names

    @property
    def effects(self) -> tuple[str, ...]:
        return self.density.effect_names

    @property
    def size(self) -> int:
        return sum(map(len, self.groups))

    @property
    def timed(self) -> bool:
        return any(x.timed for x in self.groups) or any(x.has_solver for x in self.density.parts)

    @property
    def _total_weight(self) -> Number:
        return sum(group.weight.sum(-1) for group in self.groups)

    @property
    def _usual_se(self) -> str:
        return "sandwich" if self._is_clustered or self.sampled else "observed"

    @property
    def _has_network(self) -> bool:
        return bool(self.penalties.in_networks(self.coordinates).any())

    @property
    def _is_clustered(self) -> bool:
        return any(group.carries(CLUSTER) for group in self.groups)

    @property
    def _is_weighted(self) -> bool:
        return self.reweighted or any(group.carries(WEIGHT) for group in self.groups)

    @property
    def _weights(self) -> Array:
        return self._by_subject([group.weight for group in self.groups])

    def _by_subject(self, values: Sequence[Array]) -> Array:
        """A value for each member of each group, in the cohort's order."""
        index = concatenate([group.index for group in self.groups])
        return concatenate(list(values))[namespace(index).argsort(index)]

    def _column(self, name: str, default: float = np.nan) -> Array:
        """A constant covariate, in the cohort's order."""
        known = [
            x.subjects.covariates.constant.get(name, default + 0 * x.index) for x in self.groups
        ]
        return self._by_subject(known)

    def with_covariates(self, **values: Array) -> "Problem":
        """The same problem with other values of some covariates, which may be traced.

        With `offset(u)` in a formula, `u` can so carry the structure of a larger model.

        Args:
            **values: for each of some numeric columns that do not change with time, one number or
                a value for each subject, in the order of `Data.ids`.
        """
        parts, groups = jax.tree.leaves(self.density, lambda x: isinstance(x, Regressors)), []
        factors = {name for x in parts if isinstance(x, Regressors) for name, _ in x.levels}
        if coded := sorted(factors & set(values)):
            raise ValueError(f"{coded[0]!r} is a factor, so it cannot take other values.")
        for group in self.groups:
            if not isinstance(subjects := group.subjects, Subject):
                raise TypeError("This problem was made from arrays. Prepare it from the new ones.")
            constant = dict(subjects.covariates.constant)
            for name, value in values.items():
                if name in subjects.covariates.steps or name in subjects.visits:
                    raise ValueError(
                        f"{name!r} is at the visits or changes, so it cannot be replaced."
                    )
                choose("A covariate", name, [x for x in constant if x not in (WEIGHT, CLUSTER)])
                constant[name] = _for_each(self, value, name)[group.index]
            subjects = subjects._replace(covariates=subjects.covariates._replace(constant=constant))
            groups.append(replace(group, subjects=subjects))
        return replace(self, groups=tuple(groups))

    @property
    def start(self) -> dict[str, Array]:
        return self.density.layout.unpack(self.coordinates.natural(self.initial))

    def subject(self, index: int) -> PyTree:
        """One subject's arrays. Subjects are in the order of `Data.ids`."""
        for group in self.groups:
            (rows,) = np.nonzero(
                (np.asarray(group.index) == index) & (np.asarray(group.weight) > 0)
            )
            if len(rows):
                return take(group.subjects, rows[0])
        raise IndexError(f"There is no subject {index} among {self.size}.")

    def _thinned(self, size: int) -> "Problem":
        """The same problem on about `size` of its subjects, always the same ones."""
        rng, groups, count = np.random.default_rng(0), [], 0
        for group in self.groups:
            (rows,) = np.nonzero(rng.random(len(group)) < size / self.size)
            if len(rows):
                index, count = count + np.arange(len(rows)), count + len(rows)
                subjects = take(group.subjects, rows)
                if group.carries(CLUSTER):  # whose numbers must stay below the size
                    subjects.covariates.constant[CLUSTER] = 1.0 * index
                groups.append(Group(subjects, index, group.weight[rows], group.capacity))
        return replace(self, groups=tuple(groups))

    def log_density(self, params: Mapping[str, Any], effects: Array, subject: PyTree) -> Array:
        """The log of the joint density of one subject's data and effects.

        Under `entry="truncated"`, it leaves out the division by the chance of surviving to entry.
        Latent classes are summed over.
        """
        with precision(self.dtype, params, effects, subject):
            rows = self.density.rows(jax.tree.map(lambda x: jnp.asarray(x)[None], subject))
            prepared = take(self.density.prepare(rows[0][1], TimeRule(level=2)), 0)
            vector = jnp.asarray(self.density.layout.pack(params))
            at = partial(
                self.density.one_class.log_density, b=jnp.asarray(effects), prepared=prepared
            )
            if (classes := self.density.classes) is None:
                value = at(vector)
            else:
                design = classes.design_of(rows[0][1])[0]
                logs = jax.vmap(at)(classes.vectors(vector))
                value = log_total(logs + classes.log_shares(vector, design))
            return value * nan_if_impossible(self.density.layout, vector)


def _for_each(problem: Problem, values: Numbers, what: str) -> Array:
    if np.shape(values) not in ((), (problem.size,)):
        raise ValueError(
            f"Give {what} for each of the {problem.size:,} subjects, not in the shape "
            f"{np.shape(values)}."
        )
    xp = namespace(values, problem.groups[0].index)
    return xp.broadcast_to(xp.asarray(values, problem.dtype), (problem.size,))


def with_weights(problem: Problem, weights: Numbers) -> Problem:
    """With each subject's weight times one of these. One that is negative spoils the likelihood.

    Under centres, they must be the same within each, and count whole centres.
    """
    weights = _for_each(problem, weights, "weights")
    if not is_traced(weights) and not (np.all(weights >= 0) and 0 < weights.sum() < np.inf):
        raise ValueError("The weights must be finite and 0 or more, and not all 0.")
    weights = weights * namespace(weights).where(weights >= 0, 1, np.nan).astype(problem.dtype)
    if problem.density.shared:
        return replace(problem, groups=tuple(_with_powers(x, weights) for x in problem.groups))
    groups = (
        replace(group, weight=group.weight * weights[group.index]) for group in problem.groups
    )
    return replace(problem, groups=tuple(groups), reweighted=True)


def _with_powers(group: Group, weights: Array) -> Group:
    covariates = group.subjects.covariates
    covariates = covariates._replace(constant={**covariates.constant, POWER: weights[group.index]})
    return replace(group, subjects=group.subjects._replace(covariates=covariates))


def with_hold(problem: Problem, hold: Mapping[str, PyTree]) -> Problem:
    coordinates = problem.coordinates.holding(hold)
    kept = np.array(problem.coordinates.source)[coordinates.leaders]
    problem = replace(
        problem, initial=problem.initial[kept], penalties=problem.penalties.among(kept)
    )
    return in_coordinates(problem, coordinates)


def in_coordinates(problem: Problem, coordinates: Coordinates) -> Problem:
    prior = problem.prior and replace(problem.prior, coordinates=coordinates)
    return replace(problem, coordinates=coordinates, prior=prior)


def penalised(problem: Problem, factor: Number) -> Problem:
    """With its penalties and priors times a factor."""
    if (prior := problem.prior) is not None:
        prior = replace(prior, power=factor * (1 if prior.power is None else prior.power))
    return replace(problem, penalties=problem.penalties.times(factor), prior=prior)


def with_current_code(problem: Problem) -> Problem:
    """The problem, so marked that no compilation of the user's earlier code is used for it."""
    return replace(problem, density=problem.density.as_it_is_now())


def in_precision(problem: Problem, dtype: np.dtype) -> Problem:
    arrays = jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, problem)
    return replace(arrays, dtype=dtype)


def with_start(problem: Problem, start: Mapping[str, Any]) -> Problem:
    """The same problem with some starting values replaced."""
    coordinates, layout, usual = problem.coordinates, problem.density.layout, problem.start
    values = layout.pack(usual | coordinates.with_ties(layout.spelt_out(start)))
    return replace(
        problem, initial=coordinates.free(eased(coordinates, values, layout.pack(usual)))
    )


def class_count(problem: Problem) -> int:
    return classes.count if (classes := problem.density.classes) else 1


def pooled(problem: Problem) -> Problem:
    """The problem with one latent class and no priors. A parameter is held if every class's is."""
    if (classes := problem.density.classes) is None:
        return problem
    old, penalties, more = problem.coordinates, problem.penalties, (0, len(classes.constants))
    sources, each = np.pad(old.source, more, constant_values=-1), np.arange(classes.table.shape[1])
    places = classes.table[np.argmax(sources[classes.table] >= 0, 0), each]
    kept = list(dict.fromkeys(k for k in sources[places].tolist() if k >= 0))
    source = tuple(kept.index(k) if k >= 0 else -1 for k in sources[places].tolist())
    straight = tuple(np.flatnonzero(np.pad(old.plan.straight, more)[places]).tolist())
    held = classes.extended(old.held)[places]
    coordinates = Coordinates(classes.within, source, held, straight=straight)
    copies = np.any(np.arange(classes.size)[:, None, None] == classes.table, 1)
    rows = None if penalties.rows is None else penalties.rows @ copies
    covered = tuple(np.flatnonzero(copies[list(penalties.covered)].any(0)).tolist())
    return Problem(
        problem.density.one_class,
        problem.groups,
        coordinates,
        replace(penalties.among(np.array(kept, int)), rows=rows, covered=covered),
        coordinates.free(classes.extended(old.natural(problem.initial))[places]),
        dtype=problem.dtype,
        guessed=None if problem.guessed is None else problem.guessed[places],
        reweighted=problem.reweighted,
    )


def unreduced(problem: Problem) -> Problem:
    """The problem with its integral over all the effects."""
    density = problem.density
    return problem if density.reduction is None else replace(problem, density=density.unreduced())


def closed(problem: Problem) -> Problem:
    """The problem in coordinates that can reach a singular covariance of the effects."""
    values = problem.coordinates.natural(problem.initial)
    coordinates = problem.coordinates.closed(values if problem.guessed is None else problem.guessed)
    if coordinates is problem.coordinates:
        return problem
    return replace(in_coordinates(problem, coordinates), initial=coordinates.free(values))


def room_for(groups: Sequence[Any]) -> tuple[int, int]:
    """The capacity that suits every group."""
    return tuple(np.max([group.capacity for group in groups], 0).tolist())


def stack(problems: Sequence[Problem]) -> Problem:
    """Pad problems of one group each to a common shape, and stack them for `vmap`."""
    groups = [problem.groups[0] for problem in problems]
    capacity, size = room_for(groups), max(map(len, groups))

    def grown(group: Group) -> Group:
        rows = np.arange(size)
        subjects = take(group.subjects, np.minimum(rows, len(group) - 1))
        weight = np.pad(group.weight, (0, size - len(group)))
        return Group(subjects, np.append(group.index, rows[len(group) :]), weight, capacity)

    # Two markers' splines may happen to have the same knots in only some of the data sets.
    widest = max((problem.density for problem in problems), key=lambda each: each.axes).reduction
    sampled = any(problem.sampled for problem in problems)
    alike = [
        replace(
            p, groups=(grown(g),), density=replace(p.density, reduction=widest), sampled=sampled
        )
        for p, g in zip(problems, groups, strict=True)
    ]
    try:
        return jax.tree.map(lambda *leaves: np.stack(leaves), *alike)
    except ValueError as error:
        raise ValueError(
            "These data sets give the model different parameters, so they cannot be stacked. Give "
            "the baselines explicit cuts or knots, and check that each has every factor level."
        ) from error


def with_cohort(
    problem: Problem,
    subjects: PyTree,
    capacity: tuple[int, int] | None = None,
    factor: Array | float = 1.0,
) -> Problem:
    """The problem on other subjects, whose arrays may be traced. Their weights get a `factor`."""
    size = len(jax.tree.leaves(subjects)[0])
    group = Group.of(subjects, np.arange(size), capacity)
    group = replace(group, weight=(group.weight * factor).astype(problem.dtype))
    return replace(problem, groups=(group,))
