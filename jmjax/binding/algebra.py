"""From the text of a formula to its terms, by R's rules for + - * : / ^ and %in%.

formulaic has operators of the same names, but several of them mean something else there.
"""

import re
from collections import deque
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from jmjax.binding.syntax import MOST_DEPTH, NESTED, Scope, TooLarge, parse_expression, tokens_of
from jmjax.model.expression import Tree

# How tightly each operator binds. A sign binds more tightly than all but the power.
PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 3, ":": 4, "^": 6, "**": 6}
SIGN = 5
MOST_COLUMNS = 2000  # of one formula's design, and so also of its terms


class Variable(NamedTuple):
    text: str
    tree: Tree

    def __hash__(self) -> int:
        return hash(self.text)  # a tree may list thousands of values


Product = tuple[Variable, ...]


class Formula(NamedTuple):
    """A right-hand side as terms, each a product of factors. The intercept is the empty one."""

    terms: tuple[Product, ...]
    factors: tuple[Variable, ...]  # those of the terms, in the order in which they were written
    offsets: tuple[Variable, ...] = ()

    @property
    def trees(self) -> list[Tree]:
        return [factor.tree for factor in self.factors]


@lru_cache(256)
def parse_formula(text: str, scope: Scope) -> Formula:
    left, _, right = text.rpartition("~")
    if left.strip():
        hint = " Name the times and the status in jm.Data, with after= for interval censoring."
        raise ValueError(
            f"{text!r} must have nothing before its '~', as in '~ drug + age'."
            + hint * ("Surv" in left)
        )
    parser = _Parser(text, right, scope)
    terms = sorted(parser.sum() if parser.tokens else [], key=len)
    if parser.tokens:
        raise parser.unreadable()
    offsets = tuple(factor for factor in parser.factors.values() if factor.tree[0] == "offset")
    if {term for term in terms if set(term) & set(offsets)} != {(each,) for each in offsets}:
        raise ValueError(f"In {text!r}, add each offset() as a term of its own.")
    terms = [term for term in terms if term[0] not in offsets]
    used = {factor for term in terms for factor in term}
    return Formula(
        ((),) * parser.intercept + tuple(terms),
        tuple(factor for factor in parser.factors.values() if factor in used),
        tuple(Variable(each.text, each.tree[1]) for each in offsets),
    )


def too_wide(text: str) -> TooLarge:
    return TooLarge(text, f"has over {MOST_COLUMNS:,} terms or columns")


class _Parser:
    """Reads tokens from the left. As in R, the intercept is a flag and not one of the terms, so
    that `- 1` removes it however deep in brackets it stands."""

    def __init__(self, text: str, source: str, scope: Scope) -> None:
        self.text, self.source, self.scope = text, source, scope
        self.tokens, self.depth = deque(tokens_of(source)), 0
        self.factors: dict[Tree, Variable] = {}
        self.intercept, self.adding = True, True

    def peek(self) -> str:
        return self.tokens[0].group() if self.tokens else ""

    def unreadable(self) -> ValueError:
        if self.peek() in ("|", "||"):
            hint = "Give the effects as random='~ time', with no '| id'."
            return ValueError(f"{self.text!r} cannot hold '|'. {hint} {NESTED}")
        if self.peek() == ".":
            return ValueError(f"In {self.text!r}, '.' is not supported. Name each column.")
        return ValueError(
            f"Cannot read the formula {self.text!r}. Check its brackets, join terms with +, * or "
            ":, wrap arithmetic in I(), and put `backticks` around a name with spaces."
        )

    def sum(self, least: int = 1) -> list[Product]:
        """The terms up to the first operator that binds less tightly than `least`."""
        if (depth := self.depth) > 2 * MOST_DEPTH:  # a bracket and an operator are one level each
            raise TooLarge(self.text)
        self.depth = depth + 1
        left = self.operand()
        while (rank := PRECEDENCE.get(self.peek(), 0)) >= least:
            operator = self.tokens.popleft().group()
            if operator == "-":
                gone = set(map(frozenset, self.removed(rank + 1)))
                left = [term for term in left if frozenset(term) not in gone]
            elif rank > SIGN:
                left = self.power(left)
            else:
                left = self.combine(operator, left, self.sum(rank + 1))
        self.depth = depth
        return left

    def removed(self, least: int) -> list[Product]:
        self.adding = not self.adding
        terms = self.sum(least)
        self.adding = not self.adding
        return terms

    def combine(self, operator: str, left: list[Product], right: list[Product]) -> list[Product]:
        if operator == "%in%":
            right = [sum(right, ())]
        outer = [sum(left, ())] if operator == "/" else left
        if operator != "+" and len(outer) * len(right) > 10 * MOST_COLUMNS:
            raise too_wide(self.text)
        products = [a + b for a in outer for b in right] if operator != "+" else []
        kept = {"+": left + right, "*": left + right, "/": left}.get(operator, [])
        if len(terms := _distinct(kept + products)) > MOST_COLUMNS:
            raise too_wide(self.text)
        return terms

    def power(self, base: list[Product]) -> list[Product]:
        if not re.fullmatch(r"[1-9]\d*", self.peek()):
            raise self.unreadable()
        terms = base
        for _ in range(min(int(self.tokens.popleft().group()), len(base)) - 1):
            terms = self.combine(":", base, terms)
        return terms

    def operand(self) -> list[Product]:
        word = self.peek()
        if self.tokens and self.tokens[0].lastgroup == "name":
            return [(self.factor(),)]
        if word not in ("(", "+", "-", "0", "1"):
            raise self.unreadable()
        self.tokens.popleft()
        if word == "+":
            return self.sum(SIGN)
        if word == "(":
            terms = self.sum()
            if self.peek() != ")":
                raise self.unreadable()
            self.tokens.popleft()
            return terms
        if word == "-":
            self.removed(SIGN)
        else:
            self.intercept = (word == "1") == self.adding
        return []

    def factor(self) -> Variable:
        """A column or a call, which `name =` before it may rename."""
        first, given = self.tokens.popleft(), ""
        if self.peek() == "=" and len(self.tokens) > 1 and self.tokens[1].lastgroup == "name":
            given, _, first = first.group(), self.tokens.popleft(), self.tokens.popleft()
        end, depth = first.end(), 0
        while self.tokens and (depth or end == first.end() and self.peek() == "("):
            token = self.tokens.popleft()
            end, depth = token.end(), depth + (token.group() == "(") - (token.group() == ")")
        source = self.source[first.start() : end]
        if first.group() == "offset" and end > first.end():
            tree: Tree = ("offset", parse_expression(source.removeprefix("offset"), self.scope))
        else:
            tree = parse_expression(source, self.scope, basis=True)
        return self.factors.setdefault(tree, Variable((given or source).replace("`", ""), tree))


def _distinct(terms: Iterable[Product]) -> list[Product]:
    """Each term once, whatever the order of its factors, and each factor once in a term."""
    found: dict[frozenset[Variable], Product] = {}
    for term in terms:
        found.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    return list(found.values())
