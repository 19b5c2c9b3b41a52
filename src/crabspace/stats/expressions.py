"""The words of a model formula: a tokenizer, a parser into a tree, and arithmetic on columns.

Nothing here runs the user's text as code. The tree knows numbers, names, strings, five operators and calls.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from crabspace.errors import InputError, suggest

FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "abs": np.abs,
    "I": np.positive,
}
FACTORS = ("factor", "as.factor")
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, ":": 3, "^": 5}
_UNARY_PRECEDENCE = 4
_MAX_TOKENS = 2000
_MAX_DEPTH = 100
_TOKEN = re.compile(
    r"""(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?L?)
      | (?P<name>[^\W\d][\w.]*|`[^`]+`)
      | (?P<string>"[^"]*"|'[^']*')
      | (?P<symbol>[-+*/^:(),=~])""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Node:
    """A piece of a formula. ``kind`` is number, name, string, symbol, operator, call or end."""

    kind: str
    value: str
    formula: str
    start: int
    end: int
    arguments: tuple["Node", ...] = ()
    keywords: dict[str, "Node"] = field(default_factory=dict)
    depth: int = 0

    @property
    def text(self) -> str:
        return self.value if self.kind == "name" else re.sub(r"\s+", "", self.formula[self.start : self.end])

    @property
    def columns(self) -> list[str]:
        """The columns of data that this expression reads."""
        return [self.value] if self.kind == "name" else [name for part in self.arguments for name in part.columns]

    def refuse(self, cause: str) -> NoReturn:
        line = re.sub(r"\s", " ", self.formula)
        pointer = " " * self.start + "^" * max(1, self.end - self.start)
        raise InputError(f"formula, character {self.start + 1}: {cause}\n  {line}\n  {pointer}")


def parse(formula: str) -> Node:
    """The tree of the right-hand side of a formula. A leading ``~`` is allowed."""
    tokens = _tokens(formula)
    if _is(tokens[0], "~"):
        tokens.pop(0)
    tree = _expression(tokens, 0, 0)
    if _is(tokens[0], "~"):
        tokens[0].refuse("the response is set by the model. Give only what follows the '~'.")
    if _is(tokens[0], ")"):
        tokens[0].refuse("this ')' closes nothing. Remove it.")
    if tokens[0].kind != "end":
        tokens[0].refuse("expected '+' between terms.")
    return tree


def _tokens(formula: str) -> list[Node]:
    tokens: list[Node] = []
    position = 0
    while position < len(formula):
        if formula[position].isspace():
            position += 1
            continue
        match = _TOKEN.match(formula, position)
        here = Node("symbol", formula[position], formula, position, position + 1)
        if match is None:
            here.refuse(
                "this quote is never closed." if here.value in "\"'`" else f"'{here.value}' has no meaning here."
            )
        if len(tokens) == _MAX_TOKENS:
            here.refuse("the formula is too long.")
        kind, word = str(match.lastgroup), match.group()
        value = word[1:-1] if word[0] in "\"'`" else word.removesuffix("L") if kind == "number" else word
        tokens.append(Node(kind, value, formula, position, match.end()))
        position = match.end()
    return [*tokens, Node("end", "", formula, len(formula), len(formula))]


def _is(token: Node, symbol: str) -> bool:
    return token.kind == "symbol" and token.value == symbol


def _join(
    kind: str, value: str, first: Node, last: Node, parts: list[Node], keywords: dict[str, Node] | None = None
) -> Node:
    depth = 1 + max((part.depth for part in parts), default=0)
    if depth > _MAX_DEPTH:
        last.refuse("the formula is too long.")
    return Node(kind, value, first.formula, first.start, last.end, tuple(parts), keywords or {}, depth)


def _expression(tokens: list[Node], binding: int, depth: int) -> Node:
    if depth > _MAX_DEPTH:
        tokens[0].refuse("the formula is nested too deeply.")
    left = _operand(tokens, depth)
    while tokens[0].kind == "symbol" and _PRECEDENCE.get(tokens[0].value, 0) > binding:
        operator = tokens.pop(0).value
        right = _expression(tokens, _PRECEDENCE[operator] - (operator == "^"), depth + 1)
        left = _join("operator", operator, left, right, [left, right])
    return left


def _operand(tokens: list[Node], depth: int) -> Node:
    token = tokens.pop(0)
    if _is(token, "-"):
        inner = _expression(tokens, _UNARY_PRECEDENCE, depth + 1)
        return _join("operator", "-", token, inner, [inner])
    if _is(token, "("):
        inner = _expression(tokens, 0, depth + 1)
        return _join("operator", "(", token, _close(tokens, token), [inner])
    if token.kind in ("symbol", "end"):
        token.refuse("expected a term here, such as s(size) or depth.")
    if token.kind == "name" and _is(tokens[0], "("):
        return _call(token, tokens, depth)
    return token


def _call(name: Node, tokens: list[Node], depth: int) -> Node:
    opening = tokens.pop(0)
    arguments: list[Node] = []
    keywords: dict[str, Node] = {}
    while not _is(tokens[0], ")") and tokens[0].kind != "end":
        if tokens[0].kind == "name" and _is(tokens[1], "="):
            key, _ = tokens.pop(0), tokens.pop(0)
            if key.value in keywords:
                key.refuse(f"'{key.value}' is given twice. Keep one.")
            keywords[key.value] = _expression(tokens, 0, depth + 1)
        else:
            arguments.append(_expression(tokens, 0, depth + 1))
        if not _is(tokens[0], ","):
            break
        tokens.pop(0)
    return _join("call", name.value, name, _close(tokens, opening), arguments, keywords)


def _close(tokens: list[Node], opening: Node) -> Node:
    if tokens[0].kind == "end":
        opening.refuse("this '(' is never closed. Add a ')'.")
    if not _is(tokens[0], ")"):
        tokens[0].refuse("expected ',' or ')'.")
    return tokens.pop(0)


def check_variable(node: Node, *, inner: bool = False) -> Node:
    """Refuse anything but a column, arithmetic on columns, or ``factor()`` of one."""
    if node.kind == "string":
        node.refuse("a column's name takes no quotes.")
    if node.kind == "operator" and node.value == ":":
        node.refuse("':' joins linear terms, and cannot stand inside another term.")
    if node.kind == "call":
        known = [*FUNCTIONS, *(() if inner else FACTORS)]
        if node.value not in known:
            node.refuse(f"'{node.value}' is not a function that can stand here. {suggest(node.value, known)}")
        if len(node.arguments) != 1 or node.keywords:
            node.refuse(f"{node.value}() takes one variable.")
    for part in node.arguments:
        check_variable(part, inner=True)
    if not inner and not node.columns:
        node.refuse("expected a column's name. Settings need their names, as in k=10.")
    return node


def is_factor(node: Node, data: pd.DataFrame) -> bool:
    if node.kind == "name":
        column = _column(node, data)
        return pd.api.types.is_bool_dtype(column) or not pd.api.types.is_numeric_dtype(column)
    return node.kind == "call" and node.value in FACTORS


def labels(node: Node, data: pd.DataFrame) -> np.ndarray:
    """The level of a factor in each row."""
    inner = node.arguments[0] if node.kind == "call" else node
    if inner.kind != "name":
        return numbers(inner, data)
    column = _column(inner, data)
    _refuse_rows(node, data, column.isna().to_numpy(), "is missing")
    return column.to_numpy()


def numbers(node: Node, data: pd.DataFrame) -> np.ndarray:
    """The value of a numeric expression in each row."""
    with np.errstate(all="ignore"):
        values = np.asarray(_evaluate(node, data), dtype=float)
    _refuse_rows(node, data, ~np.isfinite(values), "is missing or not finite")
    return values


def _evaluate(node: Node, data: pd.DataFrame) -> Any:
    if node.kind == "number":
        return float(node.value)
    if is_factor(node, data):
        node.refuse(
            f"'{node.text}' is a factor, and a number is needed. Use it as a linear term, in by=, or bs=\"re\"."
        )
    if node.kind == "name":
        return _column(node, data).to_numpy(dtype=float, na_value=np.nan)
    parts = [_evaluate(part, data) for part in node.arguments]
    if node.kind == "call":
        return FUNCTIONS[node.value](parts[0])
    if len(parts) == 1:
        return -parts[0] if node.value == "-" else parts[0]
    return _OPERATORS[node.value](*parts)


def _column(node: Node, data: pd.DataFrame) -> pd.Series:
    if node.value not in data.columns:
        source = data.attrs.get("source", "the data")
        node.refuse(f"there is no column '{node.value}' in {source}. {suggest(node.value, data.columns)}")
    return data[node.value]


def _refuse_rows(node: Node, data: pd.DataFrame, bad: np.ndarray, cause: str) -> None:
    if bad.any():
        others = f" and in {bad.sum() - 1} more" if bad.sum() > 1 else ""
        raise InputError(
            f"{data.attrs.get('source', 'the data')}, row {data.index[bad][0]}, column '{node.columns[0]}': the "
            f"formula's {node.text} {cause} in this row{others}. Fill in the values, or drop the rows or the term."
        )
