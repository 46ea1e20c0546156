"""What kind of thing each column holds, and what that makes of an expression."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from jmjax.errors import DataError, few, suggest
from jmjax.model import expression
from jmjax.model.expression import Tree
from jmjax.numerics.arrays import Array
from jmjax.tables.labels import label_text

SHORT_LIST = 10  # values after %in%
MIRRORED = {"==": "==", "!=": "!=", "<": ">", "<=": ">=", ">": "<", ">=": "<="}


@dataclass
class Coding:
    """The columns as the fit first saw them. New data are read in the same way."""

    levels: dict[str, tuple[Hashable, ...] | None] = field(default_factory=dict)  # None: numbers
    logical: set[str] = field(default_factory=set)
    orders: dict[str, tuple[Hashable, ...]] = field(default_factory=dict)  # with unused levels
    centres: tuple[Hashable, ...] = ()  # their labels
    members: Array | None = (
        None  # under centres, a digest of each subject's id and centre, in order
    )

    def copy(self) -> "Coding":
        own = dict(self.levels), set(self.logical), dict(self.orders)
        return Coding(*own, self.centres, self.members)

    @property
    def factors(self) -> dict[str, tuple[Hashable, ...]]:
        return {name: known for name, known in self.levels.items() if known is not None}

    def number(self, name: str, value: Hashable) -> float:
        """A covariate's value as the arrays have it."""
        if levels := self.levels.get(name):
            if label_text(value) not in (known := [label_text(each) for each in levels]):
                raise ValueError(f"{name!r} has no level {value!r}. {suggest(value, levels)}")
            return float(known.index(label_text(value)))
        number = np.array(value)
        if number.ndim or number.dtype.kind not in "biuf" or not np.isfinite(number):
            raise ValueError(f"{name!r} must be set to one number, not {value!r}.")
        return float(number)

    def is_logical(self, tree: Tree) -> bool:
        """Whether R would have the expression as TRUE or FALSE, and so code it as a factor."""
        match tree:
            case ("column", name):
                return name in self.logical
            case ("number", value):
                return isinstance(value, bool)
            case ("I", inner):
                return self.is_logical(inner)
            case ("ifelse", _, yes, no):
                return self.is_logical(yes) and self.is_logical(no)
        return tree[0] in (*expression.TESTS, "in")

    def numeric(self, tree: Tree, text: str) -> Tree:
        """The tree as arithmetic, in which a factor is its level's index and a logical 0 or 1."""
        match tree:
            case (test, ("number", _) as value, ("column", _) as column) if test in MIRRORED:
                return self.numeric((MIRRORED[test], column, value), text)
            case (test, ("column", name), ("number", value)) if test in MIRRORED:
                if name in self.factors:
                    return (test, tree[1], ("number", self._index(name, test, value, text)))
            case ("in", ("column", name), values) if name in self.factors:
                return ("in", tree[1], self._indices(name, values, text))
            case ("in", inner, values):
                numbers = (self.numeric(("number", value), text)[1] for value in values)
                return ("in", self.numeric(inner, text), tuple(numbers))
            case ("column", name) if name in self.factors:
                raise DataError(
                    f"{text!r} needs numbers, but column {name!r} holds labels such as "
                    f"{few(self.factors[name])}. Convert it to numbers, or compare it with a label."
                )
            case ("number", str(value)):
                raise DataError(
                    f"In {text!r}, {value!r} can only be compared with a column of labels."
                )
            case ("number", value):
                return ("number", float(value))
            case ("I" | "as.numeric", inner):
                return ("*", self.numeric(inner, text), ("number", 1.0))
        return expression.with_arguments(tree, lambda each: self.numeric(each, text))

    def _indices(self, name: str, values: tuple[Hashable, ...], text: str) -> tuple[float, ...]:
        """In a short list, a label that the column lacks is a slip. A long one is a list of codes,
        most of which nobody may have."""
        used = {label_text(level): float(k) for k, level in enumerate(self.factors[name])}
        found = tuple(used[each] for each in map(label_text, values) if each in used)
        if len(values) > SHORT_LIST and found:
            return found
        return tuple(self._index(name, "==", value, text) for value in values)

    def _index(self, name: str, test: str, value: Hashable, text: str) -> float:
        """A label's place among the levels in use; for an unused one, halfway between two."""
        if test not in ("==", "!=") and name not in self.orders:
            raise DataError(
                f"In {text!r}, column {name!r} has labels with no order, so {test} does not apply. "
                "Make it an ordered categorical, or list the labels with %in%."
            )
        used = [label_text(level) for level in self.factors[name]]
        known = [label_text(level) for level in self.orders.get(name, used)]
        if (wanted := label_text(value)) in used:
            return float(used.index(wanted))
        if wanted not in known:
            hint = suggest(value, self.factors[name])
            raise DataError(f"In {text!r}, column {name!r} never has the label {value!r}. {hint}")
        return sum(level in used for level in known[: known.index(wanted)]) - 0.5
