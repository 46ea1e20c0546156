"""A grid of scenarios, and the trial's looks within each."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jmjax.errors import few
from jmjax.numerics.arrays import Option
from jmjax.studies.measures import COLUMNS


class Scenario(NamedTuple):
    labels: dict[str, Hashable]  # by factor
    simulator: Any
    params: Any


@dataclass(frozen=True)
class Scenarios:
    """What `jm.scenarios` gives."""

    members: tuple[Scenario, ...]

    def __len__(self) -> int:
        return len(self.members)

    def __repr__(self) -> str:
        return f"Scenarios({len(self)}, over {', '.join(self.members[0].labels)})"


def scenarios(make: Callable[..., tuple[Any, Any]], **factors: Option) -> Scenarios:
    """Every combination of some factors, to pass to `study` in place of a simulator.

    Replicate k has the same key in each scenario, so they share their random numbers.

    Args:
        make: a function of the factors, by name, that gives a simulator and its true parameters.
        **factors: each one's values, as a list. For values that are not numbers or text, such as
            functions, give a dict from their labels.

    Returns:
        The scenarios. Pass None as the study's `params`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jmjax as jm
        >>> def make(n, slope):
        ...     design = lambda key: jm.Design(jnp.arange(5.0), jnp.full(n, 5.0))
        ...     truth = {"y:Intercept": 1, "y:t": slope, "y:sigma": 0.3, "y:var(Intercept)": 1}
        ...     return jm.Simulator(jm.Model(jm.Marker("y ~ t"), None), design, time="t"), truth
        >>> jm.scenarios(make, n=[50, 100], slope=[0, 0.1])
        Scenarios(4, over n, slope)
    """
    if not callable(make) or not factors:
        raise TypeError("Call scenarios(make, n=[...], ...), with a function and its arguments.")
    if clash := set(factors) & {*COLUMNS, "look"}:
        raise ValueError(f"A study's results have their own {few(sorted(clash))}. Rename it.")
    members = []
    for chosen in itertools.product(*(_levels(name, x).items() for name, x in factors.items())):
        labels, values = (
            dict(zip(factors, each, strict=True)) for each in zip(*chosen, strict=True)
        )
        made = make(**values)
        if not isinstance(made, tuple) or len(made) != 2:
            raise TypeError(
                f"make must return a simulator and its true parameters, not {type(made).__name__}."
            )
        members.append(Scenario(labels, *made))
    return Scenarios(tuple(members))


def _levels(name: str, given: Any) -> dict[Hashable, Any]:
    """By their labels."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise TypeError(f"The factor {name!r} needs a list of values, not {given!r}.")
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        values = np.asarray(given).tolist() if hasattr(given, "shape") else list(given)
        pairs = [(getattr(x, "__name__", "None" if x is None else x), x) for x in values]
    labels = [x.item() if isinstance(x, np.generic) else x for x, _ in pairs]
    plain = all(isinstance(x, str | int | float) and x == x for x in labels)
    if not plain or not 0 < len(set(labels)) == len(labels):
        raise ValueError(
            f"The factor {name!r} needs different numbers or texts as its values. For anything "
            f"else, label them, as in {name}={{'first': ..., 'second': ...}}."
        )
    return {label: value for label, (_, value) in zip(labels, pairs, strict=True)}
