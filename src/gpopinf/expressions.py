"""Arithmetic expressions, parsed against a whitelist into plain tuples. Nothing is evaluated as Python."""

import math
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from gpopinf.runtime import limits
from gpopinf.runtime.errors import InputError, counted, suggestion

# A number, a name, or (operation, *operands).
Tree = float | str | tuple[Any, ...]

DELAY = "delay"  # the one operator with two arguments
NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(rf"\s*(?:((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|({NAME})|(\*\*|[-+*/^(),])|(\S))")
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*"})
_ALIASES = {
    "ln": "log",
    "arcsin": "asin",
    "arccos": "acos",
    "arctan": "atan",
    "heaviside": "step",
    "pow": "^",
}
_UNARY: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("exp", "log", "log10", "log2", "sqrt", "abs", "sign")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan")},
    "step": lambda value: np.heaviside(value, 1.0),
}
_BINARY: dict[str, Any] = {"^": np.power, "min": np.minimum, "max": np.maximum}
# The functions of a whole path, with the numbers of their arguments. `questions.quantities` evaluates them.
OVER_PATHS = {
    **dict.fromkeys(("max", "min", "mean", "space_max", "space_min", "space_mean", "integral", "final"), range(1, 2)),
    "at": range(2, 6),
    "crossing": range(2, 3),
}


def parse(
    text: str,
    names: Collection[str],
    where: str,
    hint: str = "",
    operators: Collection[str] = (),
    over_paths: bool = False,
) -> Tree:
    """The tree of `text`, which may use `names` and `pi`. `where` starts any error message,
    and `hint` ends one about an unknown name. `operators` are further functions of one argument, left to the caller.
    So are those of `OVER_PATHS`, if they are allowed; in the tree their names end in "()".

    Sums and products hold any number of operands; a − b is a + (−1·b), and a / b is a · b^−1.
    """
    if len(text) > limits.EXPRESSION_LENGTH:
        raise InputError(f"{where}: the expression is longer than {limits.EXPRESSION_LENGTH} characters.")
    parser = _Parser(text, names, where, hint, operators)
    parser.further = OVER_PATHS if over_paths else {}
    tree = parser.sum(0)
    if parser.peek():
        raise parser.mistake(f"'{parser.peek()}' is unexpected; is an operator such as * missing before it?")
    return tree


def evaluate(tree: Tree, values: Mapping[str, Any]) -> Any:
    """The value of a tree, for numbers or arrays."""
    if not isinstance(tree, tuple):
        return values[tree] if isinstance(tree, str) else tree
    operands = [evaluate(operand, values) for operand in tree[1:]]
    if tree[0] in "+*":
        return sum(operands[1:], operands[0]) if tree[0] == "+" else math.prod(operands[1:], start=operands[0])
    with np.errstate(all="ignore"):
        return (_UNARY | _BINARY)[tree[0]](*operands)


def names_in(tree: Tree) -> set[str]:
    """The names that a tree uses."""
    if isinstance(tree, tuple):
        return set().union(*map(names_in, tree[1:]))
    return {tree} if isinstance(tree, str) else set()


def is_over_paths(tree: Tree) -> bool:
    """Whether it uses a function of `OVER_PATHS`."""
    return isinstance(tree, tuple) and (tree[0].endswith("()") or any(map(is_over_paths, tree[1:])))


def names_in_text(text: str) -> list[str]:
    """The names in an expression that is not parsed yet, without those of functions."""
    tokens = list(_TOKEN.finditer(text.translate(_SPELLINGS)))
    following = [*(token[3] for token in tokens[1:]), None]
    return [token[2] for token, after in zip(tokens, following, strict=False) if token[2] and after != "("]


class _Parser:
    def __init__(self, text: str, names: Collection[str], where: str, hint: str, operators: Collection[str]) -> None:
        self.text, self.names, self.where, self.hint, self.operators = text, names, where, hint, operators
        self.tokens = [(found.lastindex, found[0].strip()) for found in _TOKEN.finditer(text.translate(_SPELLINGS))]
        self.position = 0
        self.further: Mapping[str, range] = {}

    def mistake(self, problem: str) -> InputError:
        shown = self.text if len(self.text) < 200 else self.text[:200] + "..."
        return InputError(f"{self.where}, `{shown.strip()}`: {problem}")

    def peek(self) -> str:
        return self.tokens[self.position][1] if self.position < len(self.tokens) else ""

    def take(self, *options: str) -> str:
        token = self.peek()
        if token not in options:
            return ""
        self.position += 1
        return token

    def node(self, operation: str, *operands: Tree) -> Tree:
        """Numbers are folded here, in floating point, so that 9**9**9 overflows at once."""
        if not all(isinstance(operand, float) for operand in operands):
            return (operation, *operands)
        value = float(evaluate((operation, *operands), {}))
        if not math.isfinite(value):
            raise self.mistake("a part of it is not a finite number.")
        return value

    def sum(self, depth: int) -> Tree:
        terms = [self.product(depth)]
        while sign := self.take("+", "-"):
            term = self.product(depth)
            terms.append(term if sign == "+" else self.node("*", -1.0, term))
        return terms[0] if len(terms) == 1 else self.node("+", *terms)

    def product(self, depth: int) -> Tree:
        factors = [self.signed(depth)]
        while sign := self.take("*", "/"):
            factor = self.signed(depth)
            factors.append(factor if sign == "*" else self.node("^", factor, -1.0))
        return factors[0] if len(factors) == 1 else self.node("*", *factors)

    def signed(self, depth: int) -> Tree:
        if depth > limits.EXPRESSION_DEPTH:
            raise self.mistake(f"it is nested more than {limits.EXPRESSION_DEPTH} deep.")
        if sign := self.take("+", "-"):
            operand = self.signed(depth + 1)
            return operand if sign == "+" else self.node("*", -1.0, operand)
        base = self.atom(depth)
        return self.node("^", base, self.signed(depth + 1)) if self.take("**", "^") else base

    def atom(self, depth: int) -> Tree:
        if not self.peek():
            raise self.mistake("it ends too soon.")
        kind, token = self.tokens[self.position]
        self.position += 1
        if kind == 1:
            return self.node("+", float(token))
        if token == "(":
            return self.closed(self.sum(depth + 1))
        if kind != 2:
            raise self.mistake(f"'{token}' is not allowed here.")
        if self.take("("):
            return self.call(token, depth + 1)
        if token in self.names:
            return token
        if token == "pi":
            return math.pi
        raise self.mistake(f"the name '{token}' is not defined. {suggestion(token, self.names)}{self.hint}")

    def call(self, name: str, depth: int) -> Tree:
        if name in self.operators:
            arguments = [self.sum(depth)]
            if name == DELAY:
                if not self.take(","):
                    raise self.mistake(f"'{DELAY}' takes two arguments: an input, and the lag.")
                arguments.append(self.sum(depth))
            return self.closed((name, *arguments))
        function = _ALIASES.get(name, name)
        if function not in _UNARY | _BINARY and name not in self.further:
            hint = (
                "Is a * missing?"
                if name in self.names
                else suggestion(name, [*_UNARY, "min", "max", "pow", *self.further])
            )
            raise self.mistake(f"'{name}' is not a known function. {hint}")
        operands = [self.sum(depth)]
        while self.take(","):
            operands.append(self.sum(depth))
        if len(operands) in self.further.get(name, ()):
            return self.closed((f"{name}()", *operands))
        expected = 1 if function in _UNARY else 2 if function in _BINARY else self.further[name].start
        if len(operands) != expected:
            raise self.mistake(f"'{name}' takes {counted(expected, 'argument')}, not {len(operands)}.")
        return self.closed(self.node(function, *operands))

    def closed(self, tree: Tree) -> Tree:
        if not self.take(")"):
            raise self.mistake(f"'{self.peek()}' is unexpected." if self.peek() else "a ')' is missing.")
        return tree
