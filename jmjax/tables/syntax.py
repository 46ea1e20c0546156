"""From the text of a formula to expression trees. Nothing is ever passed to `eval`."""

import ast
import re
from functools import lru_cache
from typing import Any, NamedTuple

from jmjax.errors import suggest
from jmjax.model import expression
from jmjax.model.expression import Tree

NAME = r"`[^`]+`|[^\W\d][\w.]*"
TOKEN = re.compile(
    rf"""(?P<text>"[^"]*"|'[^']*')|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"""
    rf"|(?P<name>{NAME})|(?P<other>&&|\|\||!=|.)",
    re.DOTALL,
)
PYTHON = {"^": "**", "&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not "}
OPERATORS = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**", ast.And: "&",
    ast.Or: "|", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==",
    ast.NotEq: "!=",
}  # fmt: skip
ALIASES = {
    "pmin": "minimum", "pmax": "maximum", "plogis": "expit", "qlogis": "logit", "C": "factor",
    "as.factor": "factor", "relevel": "factor", "where": "ifelse",
}  # fmt: skip
ARITY = dict.fromkeys([*expression.UNARY, "I", "scale"], 1) | dict(minimum=2, maximum=2, ifelse=3)
# The settings of each function that makes several columns, in positional order.
SETTINGS = {
    "factor": ("ref",),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "intercept", "Boundary.knots"),
    "ns": ("df", "knots", "Boundary.knots"),
}
TRUTH = {"TRUE": 1.0, "True": 1.0, "FALSE": 0.0, "False": 0.0}


class Factor(NamedTuple):
    text: str
    tree: Tree


class Formula(NamedTuple):
    """A right-hand side as terms, each a product of factors. The intercept is the empty one."""

    terms: tuple[tuple[Factor, ...], ...]

    @property
    def trees(self) -> list[Tree]:
        return [factor.tree for term in self.terms for factor in term]


@lru_cache(256)
def parse_formula(text: str, time: str) -> Formula:
    """Parse a right-hand side. formulaic does the algebra of terms, on stand-ins for factors."""
    import formulaic
    from formulaic.errors import FormulaicError

    left, _, right = text.rpartition("~")
    if left.strip():
        raise ValueError(f"{text!r} must have nothing before its '~', as in '~ drug + age'.")
    factors: dict[Tree, Factor] = {}
    plain, tokens = [], list(TOKEN.finditer(right))
    given = ""  # a name for the next factor, as in drop = I(1 / t)
    while tokens:
        token = tokens.pop(0)
        if token.lastgroup == "text" or token.lastgroup == "other" and token.group() in "{}[]`":
            raise ValueError(f"Cannot read the formula {text!r}. Wrap arithmetic in I().")
        if token.group() == "|":
            raise ValueError(f"{text!r} cannot hold '|'. Give the effects as random='~ time'.")
        if token.group() == "%" and [t.group() for t in tokens[:2]] == ["in", "%"]:
            plain.append("%in%")
            del tokens[:2]
        elif token.lastgroup != "name":
            plain.append(token.group())
        elif named := re.match(r"\s*=\s*(?=[^\W\d]|`)", right[token.end() :]):
            given = token.group()
            tokens = [each for each in tokens if each.start() >= token.end() + named.end()]
        else:
            source = right[token.start() : _end_of_call(token, tokens)]
            tree = parse_expression(source, time, basis=True)
            factors.setdefault(tree, Factor((given or source).replace("`", ""), tree))
            given = ""
            plain.append(f"f{list(factors).index(tree)}")
    known = {f"f{k}": factor for k, factor in enumerate(factors.values())}
    try:
        terms: Any = formulaic.Formula("".join(plain).strip() or "1")
        parts = [[f.expr for f in term.factors if f.expr != "1"] for term in terms]
        return Formula(tuple(tuple(known[name] for name in part) for part in parts))
    except (FormulaicError, KeyError, AttributeError, TypeError):
        raise ValueError(
            f"Cannot read the formula {text!r}. Join terms with +, * or :, wrap arithmetic in I(), "
            "and put `backticks` around a name with spaces."
        ) from None


def _end_of_call(name: re.Match[str], rest: list[re.Match[str]]) -> int:
    """Take a call's brackets off `rest`, if there are any, and say where the factor ends."""
    following = next((token.group() for token in rest if token.group().strip()), "")
    end, depth = name.end(), 0
    while following == "(" and rest:
        token = rest.pop(0)
        end, depth = token.end(), depth + (token.group() == "(") - (token.group() == ")")
        if token.group() == ")" and not depth:
            break
    return end


def parse_expression(text: str, time: str, basis: bool = False) -> Tree:
    """Parse arithmetic on columns. A text constant is a "number" until it meets its factor."""
    names: dict[str, str] = {}

    def python(token: re.Match[str]) -> str:
        if token.lastgroup == "name":  # dots, spaces and keywords are no trouble in a stand-in
            names[f"n{len(names)}"] = token.group().strip("`")
            return f"n{len(names) - 1}"
        return PYTHON.get(token.group(), token.group()) if token.lastgroup == "other" else token[0]

    try:
        root = ast.parse(TOKEN.sub(python, text).strip(), mode="eval").body
    except SyntaxError:
        raise ValueError(
            f"Cannot read {text!r}. Check its brackets, and put `backticks` around a name with "
            "spaces."
        ) from None
    return _Reader(text, time, names).tree(root, basis)


class _Reader(NamedTuple):
    text: str
    time: str
    names: dict[str, str]

    def tree(self, node: ast.AST, basis: bool = False) -> Tree:
        match node:
            case ast.Constant(value=str() | int() | float() as value):
                return ("number", value if isinstance(value, str) else float(value))
            case ast.Name(id=name) if self.names[name] in TRUTH:
                return ("number", TRUTH[self.names[name]])
            case ast.Name(id=name):
                return ("time",) if self.names[name] == self.time else ("column", self.names[name])
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as op, operand=x):
                return ("neg", self.tree(x)) if isinstance(op, ast.USub) else self.tree(x)
            case ast.UnaryOp(op=ast.Not(), operand=x):
                return ("==", self.tree(x), ("number", 0.0))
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

    def call(self, name: str, node: ast.Call, basis: bool) -> Tree:
        name = re.sub(r"^(np|jnp|splines)\.", "", name)
        name = ALIASES.get(name, name)
        if name in ARITY:
            if len(node.args) != ARITY[name] or node.keywords:
                raise ValueError(f"In {self.text!r}, {name}() takes {ARITY[name]} argument(s).")
            arguments = [self.tree(argument) for argument in node.args]
            return ("*", *arguments, ("number", 1.0)) if name == "I" else (name, *arguments)
        if name == "last":
            match [self.tree(argument) for argument in node.args]:
                case [("column", column)]:
                    return ("column", f"last({column})")
                case [_]:
                    text = re.sub(
                        r"\bn\d+\b", lambda n: self.names[n[0]], ast.unparse(node.args[0])
                    )
                    return ("column", f"last({text})")
            raise ValueError(f"In {self.text!r}, last() takes a column or a marker's response.")
        if name == "strata":
            raise ValueError(f"Take {self.text!r} out of the formula and pass strata= to Hazard.")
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
            return ("levels", tree[1] if tree[0] == "levels" else tree, settings)
        return ("levels" if name == "factor" else name, self.tree(inner), settings)

    def constant(self, node: ast.AST) -> Any:
        match node:
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return tuple(map(self.constant, items))
            case ast.Call(func=ast.Name(id=name), args=items) if self.names[name] == "c":
                return tuple(map(self.constant, items))
        match self.tree(node):
            case ("number", value):
                return value
            case ("neg", ("number", float() as value)):
                return -value
        raise ValueError(f"In {self.text!r}, write each setting out as a constant.")
