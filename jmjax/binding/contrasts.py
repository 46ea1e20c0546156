"""Binding a parsed formula to data: levels, contrasts, knots and the names of the columns."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jmjax.binding.algebra import MOST_COLUMNS, Formula, Product, Variable, too_wide
from jmjax.binding.coding import Coding
from jmjax.errors import DataError, few, suggest
from jmjax.model import expression
from jmjax.model.expression import Tree
from jmjax.model.regressors import Regressors
from jmjax.numerics import splines
from jmjax.numerics.arrays import Array, Numbers
from jmjax.numerics.backend import in_slices
from jmjax.tables.labels import label, label_text
from jmjax.tables.table import Table

LARGEST = 1e150  # of a term, for its sum of squares to be finite


class Sample(NamedTuple):
    """Rows of a table at which a formula is evaluated."""

    table: Table
    rows: Array
    time: Array
    values: Mapping[str, Array]

    def where(self, keep: Array) -> "Sample":
        if keep.all():
            return self
        values = {name: x[keep] for name, x in self.values.items()}
        return Sample(self.table, self.rows[keep], self.time[keep], values)

    def repeated(self, counts: Array) -> "Sample":
        """With that many copies of each subject's rows."""
        if np.all(counts == 1):
            return self
        index = np.repeat(np.arange(len(self.rows)), counts[self.table.subject[self.rows]])
        values = {name: x[index] for name, x in self.values.items()}
        return Sample(self.table, self.rows[index], self.time[index], values)

    def refuse(self, bad: Array, name: str, fault: str, remedy: str) -> None:
        if np.any(bad):
            raise DataError(self.table.describe(self.rows[bad], name, fault, remedy))


class _Bound(NamedTuple):
    tree: Tree
    labels: list[str]  # one for each column of a basis; none for a plain number
    categorical: bool
    logical: bool = False  # then the tree is its 0 or 1, and not yet an indicator for each


class _Binder:
    def __init__(self, sample: Sample, coding: Coding) -> None:
        self.sample, self.coding, self.levels = sample, coding, coding.factors
        self.state: list[Array] = []

    def keep(self, array: Numbers) -> int:
        self.state.append(np.asarray(array, float))
        return len(self.state) - 1

    def values(self, tree: Tree, text: str) -> Array:
        time, values = self.sample.time, self.sample.values
        x = np.broadcast_to(expression.evaluate(tree, time, values, self.state, np)[0], time.shape)
        refuse_infinite(self.sample, text, x)
        return x

    def scaled(self, tree: Tree, text: str) -> Tree:
        if tree[0] in expression.LEAVES:
            return tree
        tree = expression.with_arguments(tree, lambda each: self.scaled(each, text))
        if tree[0] != "scale":
            return tree
        x = self.values(tree[1], text)
        k = self.keep([np.mean(x), np.std(x, ddof=1)])
        return ("/", ("-", tree[1], ("state", k, 0)), ("state", k, 1))

    def factor(self, factor: Variable) -> _Bound:
        text, tree = factor
        if tree[0] == "column" and tree[1] in self.levels:
            tree = ("levels", tree, ())
        if tree[0] not in expression.BASES:
            logical, tree = self.coding.is_logical(tree), self.coding.numeric(tree, text)
            return _Bound(self.scaled(tree, text), ["False", "True"] * logical, logical, logical)
        head, inner, settings = tree[0], tree[1], dict(tree[2])
        if head == "levels" and inner[0] == "column" and inner[1] in self.levels:
            present = np.unique(self.sample.values[inner[1]]).tolist()
            names = {k: self.levels[inner[1]][int(k)] for k in present}
            return self.indicators(inner, names, tree[2], text)
        logical = self.coding.is_logical(inner)
        inner = self.scaled(self.coding.numeric(inner, text), text)
        x = self.values(inner, text)
        if head == "levels":
            if inner == ("time",):
                raise ValueError(
                    f"{text!r} has no value between visits. Use steps such as I(time > 2), or a "
                    "spline."
                )
            found = np.unique(x).tolist()
            if expression.has_time(inner) and logical:
                found = [0.0, 1.0]
            return self.indicators(inner, {k: label(k) for k in found}, tree[2], text)
        tree, count = (self.polynomial if head == "poly" else self.spline)(
            head, inner, x, settings, text
        )
        return _Bound(tree, [str(k + 1) for k in range(count)], False)

    def indicators(self, inner: Tree, names: dict[float, Any], settings: Any, text: str) -> _Bound:
        order = list(names)
        for _, reference in settings:
            first = [k for k in order if label_text(names[k]) == label_text(reference)]
            if not first:
                hint = suggest(reference, names.values())
                raise DataError(f"In {text!r}, there is no level {reference!r}. {hint}")
            order = first + [k for k in order if k not in first]
        return _Bound(("levels", inner, tuple(order)), [str(names[k]) for k in order], True)

    def polynomial(self, _: str, inner: Tree, x: Array, settings: Any, text: str) -> Any:
        degree = _whole(settings.get("degree", 1), 1, text)
        if settings.get("raw"):
            return ("powers", inner, degree), degree
        if len(np.unique(x)) <= degree:
            raise DataError(f"{text!r} needs more than {degree} distinct values. Lower the degree.")
        return ("poly", inner, self.keep(splines.polynomial_recurrence(x, degree))), degree

    def spline(self, head: str, inner: Tree, x: Array, settings: Any, text: str) -> Any:
        degree = _whole(settings.get("degree", 3), 1, text)
        skip = 0 if settings.get("intercept") else 1
        least = 1 if head == "ns" else degree + 1 - skip  # columns with no interior knot
        ends = np.array(settings.get("Boundary.knots", (x.min(), x.max())), float)
        if "knots" in settings and "df" in settings:
            raise ValueError(f"In {text!r}, give either df or knots.")
        count = _whole(settings.get("df", least), least, text) - least
        inside = x[(x >= ends.min()) & (x <= ends.max())]
        knots = settings.get("knots", np.quantile(inside, np.arange(1, count + 1) / (count + 1)))
        breaks = np.hstack([ends.min(), np.sort(np.ravel(knots)), ends.max()]).astype(float)
        if np.any(np.diff(breaks) <= 0):
            raise DataError(
                f"The knots of {text!r}, {breaks[1:-1].tolist()}, must be distinct and inside "
                f"{ends.tolist()}. Lower df, or give other knots."
            )
        width = least + len(breaks) - 2
        if head == "bs":
            return ("bs", inner, self.keep(breaks), degree, skip), width
        return (
            "ns",
            inner,
            self.keep(breaks),
            self.keep(splines.natural_projection(breaks)),
        ), width


def _whole(value: Any, least: int, text: str) -> int:
    if not isinstance(value, int | float) or value % 1 or value < least:
        raise ValueError(f"In {text!r}, {value!r} must be a whole number, {least} or more.")
    if value > MOST_COLUMNS:
        raise too_wide(text)
    return int(value)


def bind_terms(
    formula: Formula,
    sample: Sample,
    coding: Coding,
    intercept: bool = True,
    strata: Collection[str] = (),
) -> Regressors:
    """The design for a formula.

    Without `intercept`, something else plays that part, as a baseline does. It then has a level
    for each combination of the columns in `strata`.
    """
    binder = _Binder(sample, coding)
    bound = {factor: binder.factor(factor) for factor in formula.factors}
    absorbed = {
        factor
        for factor, each in bound.items()
        if expression.columns(each.tree) <= set(strata) and not expression.has_time(each.tree)
        if strata
    }
    # The baselines take the place of the margin of an interaction with the strata.
    terms = [
        term
        for term in formula.terms
        if (term or intercept)
        and not (term and set(term) <= absorbed and _is_margin(term, formula.terms, absorbed))
    ]
    contrasts = _contrasts(terms, bound, () in terms or not intercept, absorbed)
    trees, products = [each.tree for each in bound.values()], []
    names: list[str] = []
    for term in terms:
        choices: list[Sequence[tuple[str, tuple[int, int | None]]]] = []
        for factor in term:
            tree, labels, _, logical = bound[factor]
            k, contrast = formula.factors.index(factor), (term, factor) in contrasts
            if not labels or logical and contrast:
                choices.append([(factor.text, (k, None))])
                continue
            if contrast and len(labels) < 2:
                raise DataError(
                    f"In the {sample.table.name} table, {factor.text!r} has only the level "
                    f"{labels[0]!r}, so it is collinear with the intercept. Remove the term."
                )
            if logical:
                k = len(trees)
                trees.append(("levels", tree, (0.0, 1.0)))
            marked = [f"{factor.text}[{'T.' * contrast}{each}]" for each in labels]
            choices.append([(name, (k, j)) for j, name in enumerate(marked)][contrast:])
        if len(names) + math.prod(map(len, choices)) > MOST_COLUMNS:
            raise too_wide(":".join(factor.text for factor in term))
        for choice in itertools.product(*reversed(choices)):
            names.append(":".join(name for name, _ in reversed(choice)) or "Intercept")
            products.append(tuple(part for _, part in choice))
    return Regressors(tuple(names), tuple(trees), tuple(products), tuple(binder.state))


def _is_margin(term: Product, terms: Collection[Product], absorbed: set[Variable]) -> bool:
    return any(set(term) < set(other) and not set(other) <= absorbed for other in terms)


def _contrasts(
    terms: list[Product], bound: Mapping[Variable, _Bound], intercept: bool, absorbed: set[Variable]
) -> set[tuple[Product, Variable]]:
    """Which factors drop their reference level in which terms, by the rules of R's model.matrix.

    A factor drops it if the rest of its term is part of an earlier term. With no intercept, the
    very first factor keeps it, unless that would only repeat earlier columns.
    """
    found, owed = set(), not intercept
    for k, term in enumerate(terms):
        for factor in (each for each in bound if each in term and bound[each].categorical):
            rest = set(term) - {factor}
            extras = [set(other) - rest for other in terms[:k] if rest <= set(other)]
            spanned = any(all(bound[each].categorical for each in extra) for extra in extras)
            if spanned or not owed and (extras or rest <= absorbed):
                found.add((term, factor))
            owed = False
    return found


def bind_strata(formula: Formula, sample: Sample, coding: Coding, columns: list[str]) -> Regressors:
    """An indicator for each combination of some columns' levels that the sample has."""
    binder = _Binder(sample, coding)
    factors = [binder.factor(factor) for factor in formula.factors]
    # A combination is one whole number, with a digit for each column. An unknown level's is 0.
    code: Tree = ("number", 0.0)
    for each in factors:
        code = ("*", code, ("number", len(each.labels) + 1.0))
        code = ("+", code, ("position", *each.tree[1:]))
    found = np.unique(binder.values(code, ", ".join(columns))).astype(int)
    digits = np.unravel_index(found, [len(each.labels) + 1 for each in factors])
    names = [
        ", ".join(f"{c}={f.labels[k - 1]}" for c, f, k in zip(columns, factors, ks, strict=True))
        for ks in zip(*digits, strict=True)
    ]
    tree = factors[0].tree if len(factors) == 1 else ("levels", code, tuple(map(float, found)))
    return Regressors(tuple(names), (tree,), tuple(((0, k),) for k in range(len(names))))


def refuse_infinite(sample: Sample, name: str, values: Array) -> None:
    remedy = "Change the term so that it is defined there, as with log(x + 1), or correct the rows."
    sample.refuse(~np.isfinite(values), name, "is a term that is not finite", remedy)
    remedy = "Give it larger units, or correct the rows."
    sample.refuse(np.abs(values) > LARGEST, name, "is a term that is too large to square", remedy)


def refuse_unknown_levels(terms: Regressors, sample: Sample) -> None:
    for tree in terms.factors:
        if tree[0] == "levels":
            found = expression.evaluate(tree, sample.time, sample.values, terms.state, np)[0]
            name = ", ".join(sorted(expression.columns(tree)))
            fault = "has a level that the fit never saw"
            sample.refuse(found.sum(0) == 0, name, fault, "Recode it, or refit with those rows.")


def checked_columns(terms: Regressors, sample: Sample, slope: bool = False) -> Array:
    """The design at a sample, refusing unknown levels and infinite values."""
    refuse_unknown_levels(terms, sample)
    columns = terms(sample.time, sample.values, slope)
    for name, column in zip(terms.names, columns, strict=True):
        refuse_infinite(sample, f"the slope of {name}" if slope else name, column)
    return columns


def condensed_columns(terms: Regressors, sample: Sample) -> Array:
    """A constant and then `checked_columns`, as a few rows that have the same cross-products."""

    def root(rows: slice) -> Array:
        time, values = sample.time[rows], {name: x[rows] for name, x in sample.values.items()}
        columns = np.vstack([np.ones(len(time)), terms(time, values)])
        return np.asarray(np.linalg.qr(columns.T, "r"))

    refuse_unknown_levels(terms, sample)
    roots = np.concatenate(in_slices(np, root, len(sample.time)))
    if not np.isfinite(roots).all():
        checked_columns(terms, sample)
    return roots.T


def refuse_collinear(names: list[str], columns: Array, table: str, owner: str) -> None:
    """Name the first column that the ones before it already span."""
    if not names:
        return
    roots = in_slices(np, lambda rows: np.linalg.qr(columns.T[rows], "r"), columns.shape[1])
    upper = np.asarray(np.linalg.qr(np.concatenate(roots), "r"))
    lengths = np.linalg.norm(upper, axis=0)
    upper = upper / np.where(lengths > 0, lengths, 1)
    pivots = np.pad(np.abs(np.diagonal(upper)), (0, len(names) - len(upper)))
    for k in np.flatnonzero(pivots < 1e-9)[:1]:
        weights = np.linalg.solve(upper[:k, :k], upper[:k, k])
        others = [names[j] for j in np.flatnonzero(np.abs(weights) > 1e-6)]
        fault = f"is collinear with {few(others, 10)}" if others else "is always 0"
        cells = names[k].count("[") - names[k].count("[T.") > 1
        raise DataError(
            f"In the {table} table, among the rows that inform {owner!r}, the term {names[k]!r} "
            f"{fault}. Remove a term, or hold or tie its coefficient."
            + " To cross factors or logicals, write a * b and not a:b alone."
            * cells
        )
