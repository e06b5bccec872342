"""Arithmetic expressions, parsed against a whitelist into plain tuples. Nothing is evaluated as Python."""

import math
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from gpopinf.runtime import limits
from gpopinf.runtime.errors import InputError, counted, suggestion

# A number, a name, or (operation, *operands).
Tree = float | str | tuple[Any, ...]

DELAY = "delay"  # the only one of a caller's operators that takes two arguments
NAME = r"[^\W\d]\w*"
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_SYMBOL = r"\*\*|[-+*/^(),]"
_TOKEN = re.compile(rf"\s*(?:(?P<number>{_NUMBER})|(?P<name>{NAME})|(?P<symbol>{_SYMBOL})|(?P<other>\S))")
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
_FUNCTIONS = _UNARY | _BINARY
# The functions of a whole path, with the numbers of arguments that they take. `questions.quantities` evaluates them.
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
    """The tree of the expression `text`, which may use `names` and `pi`.

    `where` starts any error message, and `hint` ends one about an unknown name. `operators` are further functions of
    one argument (`DELAY` has two), which the caller must evaluate. So are those of `OVER_PATHS`, if `over_paths` allows
    them; in the tree their names end in "()".

    Sums and products hold any number of operands; a − b is a + (−1·b), and a / b is a · b^−1.
    """
    if len(text) > limits.EXPRESSION_LENGTH:
        raise InputError(f"{where}: the expression is longer than {limits.EXPRESSION_LENGTH} characters.")
    path_functions = OVER_PATHS if over_paths else {}
    parser = _Parser(text, names=names, where=where, hint=hint, operators=operators, path_functions=path_functions)
    tree = parser.sum(depth=0)
    if parser.peek():
        raise parser.error(f"'{parser.peek()}' is unexpected; is an operator such as * missing before it?")
    return tree


def evaluate(tree: Tree, values: Mapping[str, Any]) -> Any:
    """The value of a tree, where `values` gives a number or an array for each name."""
    if isinstance(tree, str):
        return values[tree]
    if not isinstance(tree, tuple):
        return tree

    operation = tree[0]
    operands = [evaluate(operand, values) for operand in tree[1:]]
    if operation == "+":
        return sum(operands[1:], operands[0])
    if operation == "*":
        return math.prod(operands[1:], start=operands[0])
    with np.errstate(all="ignore"):
        return _FUNCTIONS[operation](*operands)


def names_in(tree: Tree) -> set[str]:
    """The names that a tree uses."""
    if isinstance(tree, tuple):
        return set().union(*map(names_in, tree[1:]))
    return {tree} if isinstance(tree, str) else set()


def is_over_paths(tree: Tree) -> bool:
    """Whether a tree uses a function of `OVER_PATHS`."""
    if not isinstance(tree, tuple):
        return False
    return tree[0].endswith("()") or any(map(is_over_paths, tree[1:]))


def names_in_text(text: str) -> list[str]:
    """The names in an expression that is not parsed yet, without those of functions."""
    tokens = _tokenise(text)
    names = []
    for index, token in enumerate(tokens):
        is_called = index + 1 < len(tokens) and tokens[index + 1].text == "("
        if token.kind == "name" and not is_called:
            names.append(token.text)
    return names


class _Token(NamedTuple):
    kind: str | None  # the name of the group of `_TOKEN` that matched
    text: str


def _tokenise(text: str) -> list[_Token]:
    """The tokens of `text`, with typographic signs such as × replaced by their ASCII forms."""
    matches = _TOKEN.finditer(text.translate(_SPELLINGS))
    return [_Token(match.lastgroup, match[0].strip()) for match in matches]


class _Parser:
    """A recursive-descent parser, with one method for each rule of this grammar:

        sum      = product {("+" | "-") product}
        product  = signed {("*" | "/") signed}
        signed   = ("+" | "-") signed | atom [("**" | "^") signed]
        atom     = number | name | "(" sum ")" | call
        call     = name "(" sum {"," sum} ")"

    Each takes the `depth` of nesting so far, which is limited so that no text can exhaust the stack.
    """

    def __init__(
        self,
        text: str,
        names: Collection[str],
        where: str,
        hint: str,
        operators: Collection[str],
        path_functions: Mapping[str, range],
    ) -> None:
        self.text = text
        self.names = names
        self.where = where
        self.hint = hint
        self.operators = operators
        self.path_functions = path_functions
        self.tokens = _tokenise(text)
        self.position = 0

    def error(self, problem: str) -> InputError:
        """The error to raise for `problem`, which quotes the expression."""
        shown = self.text if len(self.text) < 200 else self.text[:200] + "..."
        return InputError(f"{self.where}, `{shown.strip()}`: {problem}")

    def peek(self) -> str:
        """The text of the next token, or "" at the end."""
        return self.tokens[self.position].text if self.position < len(self.tokens) else ""

    def take(self, *options: str) -> str:
        """Consume and return the next token if it is one of `options`. Otherwise return ""."""
        token = self.peek()
        if token not in options:
            return ""
        self.position += 1
        return token

    def close_bracket(self) -> None:
        """Consume the ")" that must come next."""
        if not self.take(")"):
            raise self.error(f"'{self.peek()}' is unexpected." if self.peek() else "a ')' is missing.")

    def node(self, operation: str, *operands: Tree) -> Tree:
        """The tree of an operation. Constants are folded in floating point, so that 9**9**9 overflows at once."""
        if not all(isinstance(operand, float) for operand in operands):
            return (operation, *operands)
        value = float(evaluate((operation, *operands), {}))
        if not math.isfinite(value):
            raise self.error("a part of it is not a finite number.")
        return value

    def sum(self, depth: int) -> Tree:
        terms = [self.product(depth)]
        while sign := self.take("+", "-"):
            term = self.product(depth)
            terms.append(term if sign == "+" else self.node("*", -1.0, term))
        return terms[0] if len(terms) == 1 else self.node("+", *terms)

    def product(self, depth: int) -> Tree:
        factors = [self.signed(depth)]
        while symbol := self.take("*", "/"):
            factor = self.signed(depth)
            factors.append(factor if symbol == "*" else self.node("^", factor, -1.0))
        return factors[0] if len(factors) == 1 else self.node("*", *factors)

    def signed(self, depth: int) -> Tree:
        if depth > limits.EXPRESSION_DEPTH:
            raise self.error(f"it is nested more than {limits.EXPRESSION_DEPTH} deep.")
        if sign := self.take("+", "-"):
            operand = self.signed(depth + 1)
            return operand if sign == "+" else self.node("*", -1.0, operand)

        base = self.atom(depth)
        if self.take("**", "^"):
            exponent = self.signed(depth + 1)
            return self.node("^", base, exponent)
        return base

    def atom(self, depth: int) -> Tree:
        if not self.peek():
            raise self.error("it ends too soon.")
        kind, token = self.tokens[self.position]
        self.position += 1

        if kind == "number":
            return self.node("+", float(token))  # As a sum of one term, it is checked to be finite.
        if token == "(":
            tree = self.sum(depth + 1)
            self.close_bracket()
            return tree
        if kind != "name":
            raise self.error(f"'{token}' is not allowed here.")

        if self.take("("):
            tree = self.operator_call(token, depth + 1) if token in self.operators else self.call(token, depth + 1)
            self.close_bracket()
            return tree
        if token in self.names:
            return token
        if token == "pi":
            return math.pi
        raise self.error(f"the name '{token}' is not defined. {suggestion(token, self.names)}{self.hint}")

    def operator_call(self, name: str, depth: int) -> Tree:
        """The tree of a call of one of the caller's `operators`, from what is between its brackets."""
        arguments = [self.sum(depth)]
        if name == DELAY:
            if not self.take(","):
                raise self.error(f"'{DELAY}' takes two arguments: an input, and the lag.")
            arguments.append(self.sum(depth))
        return (name, *arguments)

    def call(self, name: str, depth: int) -> Tree:
        """The tree of a call of a built-in function, from what is between its brackets."""
        function = _ALIASES.get(name, name)
        if function not in _FUNCTIONS and name not in self.path_functions:
            if name in self.names:
                hint = "Is a * missing?"
            else:
                hint = suggestion(name, [*_UNARY, "min", "max", "pow", *self.path_functions])
            raise self.error(f"'{name}' is not a known function. {hint}")

        operands = [self.sum(depth)]
        while self.take(","):
            operands.append(self.sum(depth))

        # The number of arguments tells `max(x)` over a path from the elementwise `max(x, y)`.
        if len(operands) in self.path_functions.get(name, ()):
            return (f"{name}()", *operands)
        if function in _UNARY:
            expected_count = 1
        elif function in _BINARY:
            expected_count = 2
        else:
            expected_count = self.path_functions[name].start
        if len(operands) != expected_count:
            raise self.error(f"'{name}' takes {counted(expected_count, 'argument')}, not {len(operands)}.")
        return self.node(function, *operands)
