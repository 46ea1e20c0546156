"""From the text of one term to an expression tree. Nothing is ever passed to `eval`."""

import ast
import math
import re
from itertools import accumulate
from typing import Any, NamedTuple

from jmjax.errors import suggest
from jmjax.model import expression
from jmjax.model.expression import Tree

MOST_CHARACTERS, MOST_DEPTH, MOST_VALUES = 500_000, 100, 100_000  # of a formula; in a list
# A name may have an accent as a character of its own, and a function may name its package.
NAME = r"`[^`]+`|(?:\w+::)?[^\W\d][\w.\u0300-\u036f]*"
TOKEN = re.compile(
    rf"""(?P<text>"[^"]*"|'[^']*')|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?)"""
    rf"|(?P<name>{NAME})|(?P<other>%[^%\s]*%|\*\*|&&|\|\||[!<>=]=|.)",
    re.DOTALL,
)
PYTHON = {
    "^": "**", "&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not ", "%in%": " in ",
    ":": "@",
}  # fmt: skip
OPERATORS = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**", ast.And: "&",
    ast.Or: "|", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==",
    ast.NotEq: "!=",
}  # fmt: skip
ALIASES = {
    "pmin": "minimum", "pmax": "maximum", "plogis": "expit", "qlogis": "logit", "C": "factor",
    "as.factor": "factor", "relevel": "factor", "where": "ifelse", "as.double": "as.numeric",
}  # fmt: skip
ARITY = dict.fromkeys([*expression.UNARY, "I", "scale", "as.numeric"], 1)
ARITY |= dict(minimum=2, maximum=2, ifelse=3)
# The settings of each function that makes several columns, in positional order.
SETTINGS = {
    "factor": ("ref",),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "intercept", "Boundary.knots"),
    "ns": ("df", "knots", "Boundary.knots"),
}
TRUTH = {"TRUE": True, "True": True, "FALSE": False, "False": False}
CONSTANTS = {"T": True, "F": False, "pi": math.pi}  # as in R, unless a column has the name
NESTED = "Effects belong to the subject: nested, crossed and cluster effects are not supported."
ELSEWHERE = {
    "strata": "Take it out of the formula and pass strata= to Hazard.",
    "offset": "An offset must be a term of its own.",
    "Surv": "Name the times and the status in jm.Data, with after= for interval censoring.",
    "cbind": "A marker has one response. For a number of trials, pass family=jm.Binomial(trials).",
    "cluster": "For standard errors that are robust by cluster, pass cluster= to jm.Data.",
    "frailty": "Give a frailty as jm.Hazard(..., frailty='u').",
    "tt": "Use the time's own name, as in drug:log(time).",
}


class TooLarge(ValueError):
    """A formula that is past one of the stated limits."""

    def __init__(self, text: str, fault: str = "") -> None:
        fault = fault or f"has brackets or operators more than {MOST_DEPTH} deep"
        shown = text if len(text) <= 60 else text[:57] + "..."
        super().__init__(
            f"The formula {shown!r} {fault}, which is past the limit. Compute its parts as "
            "columns, or use fewer."
        )


def tokens_of(text: str) -> list[re.Match[str]]:
    """Without the spaces."""
    if len(text) > MOST_CHARACTERS:
        raise TooLarge(text, f"has over {MOST_CHARACTERS:,} characters")
    tokens = [token for token in TOKEN.finditer(text) if token.group().strip()]
    steps = ((each.group() == "(") - (each.group() == ")") for each in tokens)
    if max(accumulate(steps), default=0) > MOST_DEPTH:
        raise TooLarge(text)
    return tokens


class Scope(NamedTuple):
    """The names in a formula that are not covariates."""

    time: str
    synonyms: frozenset[str] = frozenset()  # other spellings of the time
    constants: frozenset[str] = frozenset()  # those of CONSTANTS that no column overrides
    centre: str | None = None  # the column of the grouping above the subject


def parse_expression(text: str, scope: Scope, basis: bool = False) -> Tree:
    """Parse arithmetic on columns. A text constant is a "number" until it meets its factor."""
    names: dict[str, str] = {}

    def python(token: re.Match[str]) -> str:
        word = token.group()
        if token.lastgroup == "name":  # dots, spaces and keywords are no trouble in a stand-in
            names[f"n{len(names)}"] = word.strip("`")
            return f"n{len(names) - 1}"
        if token.lastgroup == "other" and word.startswith("%") and word not in PYTHON:
            raise ValueError(f"In {text!r}, {word} is not supported. Compute the term as a column.")
        return word.removesuffix("L") if token.lastgroup == "number" else PYTHON.get(word, word)

    try:
        root = ast.parse(" ".join(map(python, tokens_of(text))).strip(), mode="eval").body
    except (RecursionError, MemoryError):
        raise TooLarge(text) from None
    except SyntaxError:
        raise ValueError(
            f"Cannot read {text!r}. Check its brackets, and put `backticks` around a name with "
            "spaces."
        ) from None
    if _depth(root) > MOST_DEPTH:
        raise TooLarge(text)
    return _Reader(text, scope, names).tree(root, basis)


def _depth(root: ast.AST) -> int:
    """Of the tree that it will become, in which `a | b | c` is two deep."""
    waiting, deepest = [(root, 0)], 0
    while waiting:
        node, depth = waiting.pop()
        deepest, step = (
            max(deepest, depth),
            len(node.values) - 1 if isinstance(node, ast.BoolOp) else 1,
        )
        waiting += [
            (x, depth + step) for x in ast.iter_child_nodes(node) if isinstance(x, ast.expr)
        ]
    return deepest


class _Reader(NamedTuple):
    text: str
    scope: Scope
    names: dict[str, str]

    def tree(self, node: ast.AST, basis: bool = False) -> Tree:
        match node:
            case ast.Constant(value=str() | int() | float() as value):
                return ("number", value if isinstance(value, str) else float(value))
            case ast.Name(id=name):
                return self.variable(self.names[name])
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as op, operand=x):
                return ("neg" if isinstance(op, ast.USub) else "as.numeric", self.tree(x))
            case ast.UnaryOp(op=ast.Not(), operand=x):
                return ("==", self.tree(x), ("number", 0.0))
            case ast.Compare(left=a, ops=[ast.In()], comparators=[b]):
                return self.membership(a, b)
            case ast.BinOp(left=a, op=op, right=b) | ast.Compare(left=a, ops=[op], comparators=[b]):
                if type(op) in OPERATORS:
                    return (OPERATORS[type(op)], self.tree(a), self.tree(b))
            case ast.BoolOp(op=op, values=[*others, last]):
                rest = ast.BoolOp(op, others) if len(others) > 1 else others[0]
                return (OPERATORS[type(op)], self.tree(rest), self.tree(last))
            case ast.Call(func=ast.Name(id=name)):
                return self.call(self.names[name], node, basis)
        raise ValueError(
            f"Cannot read {self.text!r}. A term may hold columns, numbers, arithmetic, comparisons "
            "and the functions that formulas know. Compute anything else as a column."
        )

    def variable(self, name: str) -> Tree:
        if name in TRUTH:
            return ("number", TRUTH[name])
        if name == self.scope.time or name in self.scope.synonyms:
            return ("time",)
        return ("number", CONSTANTS[name]) if name in self.scope.constants else ("column", name)

    def membership(self, left: ast.AST, right: ast.AST) -> Tree:
        if isinstance(left, ast.BinOp):  # R would apply %in% before the arithmetic
            raise ValueError(f"In {self.text!r}, wrap the arithmetic before %in% in I().")
        values = self.constant(right)
        return ("in", self.tree(left), values if isinstance(values, tuple) else (values,))

    def call(self, name: str, node: ast.Call, basis: bool) -> Tree:
        name = re.sub(r"^((np|jnp|splines)\.|(splines|stats|base|survival)::)", "", name)
        name = ALIASES.get(name, name)
        if name in ARITY:
            if len(node.args) != ARITY[name] or node.keywords:
                raise ValueError(f"In {self.text!r}, {name}() takes {ARITY[name]} argument(s).")
            return (name, *(self.tree(argument) for argument in node.args))
        if name == "last":
            return self.last(node)
        if name in ELSEWHERE:
            raise ValueError(f"Cannot use {name}() in {self.text!r}. {ELSEWHERE[name]}")
        if name not in SETTINGS:
            hint = suggest(name, [*SETTINGS, *ARITY])
            raise ValueError(f"In {self.text!r}, formulas have no function {name!r}. {hint}")
        if not basis or not node.args:
            raise ValueError(f"In {self.text!r}, {name}(x) must be a term of its own.")
        allowed = SETTINGS[name]
        given = dict(zip(allowed, node.args[1:], strict=False))
        given |= {self.names.get(str(k.arg), ""): k.value for k in node.keywords}
        if len(given) < len(node.args) - 1 + len(node.keywords) or set(given) - set(allowed):
            raise ValueError(f"In {self.text!r}, the settings of {name}() are {allowed}.")
        settings = tuple((key, self.constant(value)) for key, value in given.items())
        inner = node.args[0]
        if name == "factor" and isinstance(inner, ast.Call):  # as in relevel(factor(x), ref=1)
            tree = self.tree(inner, basis=True)
            if tree[0] == "levels":  # each reference in turn moves to the front
                return ("levels", tree[1], tree[2] + settings)
            return ("levels", tree, settings)
        return ("levels" if name == "factor" else name, self.tree(inner), settings)

    def last(self, node: ast.Call) -> Tree:
        match [self.tree(argument) for argument in node.args]:
            case [("column", column)]:
                return ("column", f"last({column})")
            case [_]:
                text = re.sub(r"\bn\d+\b", lambda n: self.names[n[0]], ast.unparse(node.args[0]))
                return ("column", f"last({text})")
        raise ValueError(f"In {self.text!r}, last() takes a column or a marker's response.")

    def constant(self, node: ast.AST) -> Any:
        match node:
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return self.joined(items)
            case ast.Call(func=ast.Name(id=name), args=items) if self.names[name] == "c":
                return self.joined(items)
            case ast.BinOp(left=first, op=ast.MatMult(), right=last):
                return self.sequence(self.constant(first), self.constant(last))
            case ast.Name(id=name) if self.names[name] in CONSTANTS:
                return CONSTANTS[self.names[name]]
        match self.tree(node):
            case ("number", value):
                return value
            case ("neg", ("number", float() as value)):
                return -value
        raise ValueError(f"In {self.text!r}, write each setting out as a constant.")

    def joined(self, items: list[ast.expr]) -> tuple[Any, ...]:
        """As in R, a list within a list adds its values."""
        values: list[Any] = []
        for value in map(self.constant, items):
            values += value if isinstance(value, tuple) else [value]
            self.check_count(len(values))
        return tuple(values)

    def sequence(self, first: Any, last: Any) -> tuple[float, ...]:
        """R's `first:last`, which may count down."""
        if not isinstance(first, float) or not isinstance(last, float):
            raise ValueError(f"In {self.text!r}, each end of a range such as 1:3 must be a number.")
        self.check_count(steps := abs(last - first) + 1e-10)
        return tuple(first + math.copysign(k, last - first) for k in range(int(steps) + 1))

    def check_count(self, count: float) -> None:
        if not count <= MOST_VALUES:
            raise TooLarge(self.text, f"lists over {MOST_VALUES:,} values")
