"""Named parameters, and their places in one flat vector on the natural scale."""

import enum
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, ClassVar

import jax
import numpy as np

from jmjax.errors import few, suggest
from jmjax.model.parameters.trees import Tree, is_numbers, taken_apart
from jmjax.model.parameters.triangle import filled_in
from jmjax.numerics.arrays import Array, Number, Numbers, PyTree
from jmjax.numerics.backend import namespace


class Kind(enum.IntEnum):
    REAL = 0
    POSITIVE = 1
    PROBABILITY = 2
    VARIANCE = 3
    COVARIANCE = 4
    CORRELATION = 5


MOST_PARAMETERS = 5000
RANGES = dict.fromkeys(Kind, (-np.inf, np.inf)) | {
    Kind.POSITIVE: (0, np.inf),
    Kind.VARIANCE: (0, np.inf),
    Kind.PROBABILITY: (0, 1),
    Kind.CORRELATION: (-1, 1),
}


@dataclass(frozen=True)
class Real:
    """An unbounded parameter, or an array of them, in a model of your own.

    A plain number, list or array means the same.

    Args:
        start: the starting value.

    Examples:
        >>> import jmjax as jm
        >>> parameters = {"shift": jm.Real(0.0), "slopes": jm.Real([0.1, 0.2])}
    """

    start: Numbers = 0.0
    kind: ClassVar[Kind] = Kind.REAL


@dataclass(frozen=True)
class Positive(Real):
    """A positive parameter, or an array of them. It is estimated on the log scale.

    Args:
        start: the starting value.

    Examples:
        >>> import jmjax as jm
        >>> parameters = {"shape": jm.Positive(1.0), "rates": jm.Positive([0.1, 0.2])}
    """

    start: Numbers = 1.0
    kind: ClassVar[Kind] = Kind.POSITIVE


@dataclass(frozen=True)
class Probability(Real):
    """A parameter between 0 and 1, or an array of them. It is estimated on the logit scale.

    Args:
        start: the starting value.

    Examples:
        >>> import jmjax as jm
        >>> parameters = {"cured": jm.Probability(0.1)}
    """

    start: Numbers = 0.5
    kind: ClassVar[Kind] = Kind.PROBABILITY


@dataclass(frozen=True)
class Covariance(Real):
    """A positive-definite matrix among the parameters of a model of your own.

    Args:
        start: the starting value.

    Examples:
        >>> import jmjax as jm
        >>> parameters = {"D": jm.Covariance([[1.0, 0.0], [0.0, 0.05]])}
    """

    start: Numbers = ((1.0,),)
    kind: ClassVar[Kind] = Kind.COVARIANCE


def in_class(name: str, number: int) -> str:
    return f"{name}[class={number}]"


def split_class(name: str) -> tuple[str, int | None]:
    """A parameter's name without its class, and the number of that."""
    found = re.fullmatch(r"(.*)\[class=(\d+)\]", name, re.DOTALL)
    return (found[1], int(found[2])) if found else (name, None)


Parameters = Mapping[str, Real | Numbers | PyTree]  # numbers stand for a Real
# Where a parameter sits in the vector: a position, nested tuples of them, or a `Tree` of those.
# -1 stands for 0.
Place = Any
Block = tuple[tuple[str, Place], ...]


def read(block: Block, vector: Array) -> dict[str, Array]:
    """The values of a block's parameters, by their short names."""
    return {name: pick(vector, place) for name, place in block}


@lru_cache(256)
def positions(block: Block) -> tuple[int, ...]:
    """Those of a block's parameters, in order, each once."""
    return tuple(k for _, place in block for k in _within(place))


def _within(place: Place) -> list[int]:
    each = place.places if isinstance(place, Tree) else [place]
    return [int(k) for own in each for k in np.unique(own)]


def moved(place: Place, to: Callable[[int], int]) -> Place:
    """The same parameter in another vector."""
    if isinstance(place, Tree):
        return place.mapped(lambda own: moved(own, to))
    return jax.tree.map(to, place)


def renumbered(block: Block) -> tuple[tuple[int, ...], Block]:
    """A block's positions, and the same block for a vector that has only those."""
    places = positions(block)
    return places, tuple((name, moved(place, places.index)) for name, place in block)


def pick(vector: Array, place: Place) -> Array:
    if isinstance(place, int):
        return vector[place]
    if isinstance(place, Tree):
        return place.built(lambda own: pick(vector, own))
    index, has_zeros = _index(place) if isinstance(place, tuple) else _index.__wrapped__(place)
    return namespace(vector).where(index < 0, 0, vector[index]) if has_zeros else vector[index]


@lru_cache(1024)
def _index(place: Place) -> tuple[Array, bool]:
    index = np.array(place, np.int32)  # which JAX takes as it is, in either precision
    return index, bool(np.any(index < 0))


@dataclass(frozen=True)
class Layout:
    """The names and kinds of a model's parameters, in the order of the vector."""

    names: tuple[str, ...]
    kinds: tuple[Kind, ...]
    # Each positive-definite matrix as a square of positions. A correlation matrix has -1 on its
    # diagonal.
    matrices: tuple[Place, ...]
    simplexes: tuple[tuple[int, ...], ...]  # probabilities that must add up to less than 1
    # "marker", "effects", "baseline", "covariate", "link", "transition" (an Intensity's),
    # "membership" (of a latent class) or "other"
    roles: tuple[str, ...]
    effects: Place = ()  # the matrix that is the effects' covariance
    wholes: Block = ()  # the arrays and pytrees that were declared, each under one name
    in_modules: tuple[int, ...] = ()  # such as a network's weights

    @cached_property
    def root_places(self) -> Place:
        """Where a rooted vector has L, if the effects' covariance is L L'.

        A rooted vector is the parameters with L's entries in place of the covariance's. Any that
        have no such place come at the end. The kernel takes one, and so inverts no covariance.
        """
        square = np.array(self.effects, int).reshape(2 * (len(self.effects),))
        places, size = np.full_like(square, -1), len(self.names)
        for i, j in np.argwhere(filled_in(square)):
            spare = square[i, j] < 0 or square[i, j] in places
            places[i, j], size = (size, size + 1) if spare else (square[i, j], size)
        return tuple(map(tuple, places.tolist()))

    @property
    def rooted_size(self) -> int:
        return max(len(self.names), int(np.max(self.root_places, initial=0)) + 1)

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.names)}

    @cached_property
    def _hash(self) -> int:
        return hash((self.names, self.matrices))

    def __hash__(self) -> int:
        return self._hash

    def position(self, name: str) -> int:
        if name not in self._positions:
            raise ValueError(f"The model has no parameter {name!r}. {suggest(name, self.names)}")
        return self._positions[name]

    def match(self, patterns: str | Iterable[str]) -> list[int]:
        """The positions of some names, in which `*` stands for any text. A name with no class
        stands for that parameter in every class, and an array's or a pytree's for all of it."""
        found: list[int] = []
        stems = [split_class(name)[0] for name in self.names]
        for pattern in [patterns] if isinstance(patterns, str) else patterns:
            own = [x for name, x in self.wholes if pattern in (name, split_class(name)[0])]
            if own and pattern not in stems and pattern not in self._positions:
                found += [k for place in own for k in _within(place)]
                continue
            if pattern in stems and pattern not in self._positions:
                found += [k for k, stem in enumerate(stems) if stem == pattern]
                continue
            if pattern in self._positions or "*" not in pattern:
                found.append(self.position(pattern))
                continue
            regex = re.compile(".*".join(map(re.escape, pattern.split("*"))))
            pairs = enumerate(zip(self.names, stems, strict=True))
            hits = [k for k, pair in pairs if any(map(regex.fullmatch, pair))]
            if not hits:
                raise ValueError(
                    f"No parameter matches {pattern!r}. {suggest(pattern, self.names)}"
                )
            found += hits
        return list(dict.fromkeys(found))

    def spelt_out(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """With any array or pytree that is given whole under the names of its entries."""
        found, wholes = {}, dict(self.wholes)
        for name, value in params.items():
            if name not in wholes or is_numbers(value) and not np.ndim(value):
                found[name] = value
                continue
            own, given = [wholes[name]], [value]
            if isinstance(own[0], Tree):
                own, given = own[0].places, _taken_apart(value, lambda _, x, __: x).places
            given = [x.start if isinstance(x, Real) else x for x in given]
            if (shapes := list(map(np.shape, own))) != list(map(np.shape, given)):
                raise ValueError(f"{name!r} must have the shapes it was declared with, {shapes}.")
            for place, x in zip(own, given, strict=True):
                x = namespace(x).asarray(x)
                found |= {self.names[k]: x[at] for at, k in np.ndenumerate(place)}
        return found

    def pack(self, params: Mapping[str, Any]) -> Array:
        """The vector for a mapping that names every parameter."""
        params = self.spelt_out(params)
        for name in params:
            self.position(name)
        if missing := [name for name in self.names if name not in params]:
            raise ValueError(f"No value was given for {few(missing, 20)}. Name every parameter.")
        xp = namespace(dict(params))
        return xp.stack([xp.asarray(params[name]) * 1.0 for name in self.names], -1)

    def unpack(self, vector: Array) -> dict[str, Array]:
        return {name: vector[..., k] for k, name in enumerate(self.names)}


@dataclass
class Registry:
    """Collects a model's parameters while its parts are bound to data."""

    names: list[str] = field(default_factory=list)
    kinds: list[Kind] = field(default_factory=list)
    roles: list[str] = field(default_factory=list)
    start: list[float] = field(default_factory=list)
    matrices: list[Place] = field(default_factory=list)
    simplexes: list[tuple[int, ...]] = field(default_factory=list)
    wholes: list[tuple[str, Place]] = field(default_factory=list)
    in_modules: list[int] = field(default_factory=list)
    # Each coefficient that multiplies what a link's own parameters give, with their positions.
    multipliers: dict[int, tuple[int, ...]] = field(default_factory=dict)
    given: Mapping[str, float] = field(default_factory=dict)  # these replace the guessed starts

    def scalar(self, name: str, role: str, start: Number = 0.0, kind: Kind = Kind.REAL) -> int:
        if name in self.names:
            raise ValueError(
                f"Two parameters would be called {name!r}. Remove the repeated term or link, or "
                "rename the column, marker or state."
            )
        self.names.append(name)
        self.kinds.append(kind)
        self.roles.append(role)
        self.start.append(float(self.given.get(name, start)))
        return len(self.names) - 1

    def matrix(self, places: Sequence[Sequence[int]]) -> Place:
        square = tuple(tuple(int(k) for k in row) for row in places)
        if square:
            self.matrices.append(square)
        return square

    def block(self, parameters: Parameters, role: str, prefix: str = "", suffix: str = "") -> Block:
        found = []
        for name, parameter in parameters.items():
            found.append((name, place := self._add_any(prefix + name, suffix, role, parameter)))
            if not isinstance(place, int):
                self.wholes.append((prefix + name + suffix, place))
        return tuple(found)

    def _add_any(self, name: str, suffix: str, role: str, parameter: Any) -> Place:
        if isinstance(parameter, Real) or is_numbers(parameter):
            return self._add(name, suffix, role, parameter)

        def leaf(path: str, value: Any, in_module: bool) -> Place:
            place = self._add(name + path, suffix, role, value)
            self.in_modules += _within(place) * in_module
            return place

        if not (tree := _taken_apart(parameter, leaf)).places:
            raise ValueError(
                f"{name!r} has nothing to estimate. A parameter is a number, an array, or a pytree "
                f"of those, not {parameter!r}."
            )
        return tree

    def _add(self, name: str, suffix: str, role: str, parameter: Any) -> Place:
        parameter = parameter if isinstance(parameter, Real) else Real(parameter)
        start, kind = np.asarray(parameter.start, dtype=float), parameter.kind
        if kind is Kind.COVARIANCE:
            if start.ndim != 2 or start.shape[0] != start.shape[1]:
                raise ValueError(f"The starting value of {name!r} must be a square matrix.")
            places = np.zeros(start.shape, int)
            for i, j in zip(*np.tril_indices(len(start)), strict=True):
                entry = Kind.VARIANCE if i == j else kind
                places[i, j] = places[j, i] = self.scalar(
                    f"{name}[{i},{j}]{suffix}", role, start[i, j], entry
                )
            return self.matrix(places.tolist())
        if len(self.names) + start.size > MOST_PARAMETERS:
            raise ValueError(
                f"With {name!r} there would be over {MOST_PARAMETERS:,} parameters, whose "
                "information is too large to invert. Use fewer, or write your own loop around "
                "jm.densities."
            )

        def nested(at: tuple[int, ...]) -> Place:
            if len(at) < start.ndim:
                return tuple(nested((*at, k)) for k in range(start.shape[len(at)]))
            entry = f"[{','.join(map(str, at))}]" if at else ""
            return self.scalar(name + entry + suffix, role, float(start[at]), kind)

        return nested(())

    def layout(self, effects: Place = ()) -> Layout:
        parts: Any = self.names, self.kinds, self.matrices, self.simplexes, self.roles, effects
        parts += self.wholes, self.in_modules
        return Layout(*map(tuple, parts))


def _taken_apart(value: PyTree, place_of: Callable[[str, Any, bool], Any]) -> Tree:
    return taken_apart(value, lambda x: isinstance(x, Real), place_of)


def with_entries(vector: Array, places: Place, table: Array) -> Array:
    """The vector with a table's entries at their places, which may lengthen it."""
    xp, flat, size = namespace(vector, table), np.ravel(places), vector.shape[-1]
    if not len(flat):
        return vector
    index = np.arange(max(size, flat.max() + 1))
    index[flat[flat >= 0]] = size + np.flatnonzero(flat >= 0)
    return xp.concatenate([vector, table.reshape(*vector.shape[:-1], len(flat))], -1)[..., index]


Params = Mapping[str, Array]  # the values of one part's parameters, by their short names
