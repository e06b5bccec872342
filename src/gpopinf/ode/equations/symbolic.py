"""Expression trees as SymPy expressions, for their derivatives, and those as programs for the kernels.

Functions are opaque to SymPy: it knows their derivatives and nothing else, so it cannot be led into
evaluating something enormous, and a power keeps a derivative that is finite at zero.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from gpopinf.compiled import tables as op
from gpopinf.expressions import Tree
from gpopinf.runtime.arrays import Array

_FUNCTIONS: dict[str, Any] = {}
_LARGEST_PRODUCT = 8  # whole powers up to this are multiplied out


def _define(name: str, instruction: int, *derivatives: Callable[..., Any]) -> Any:
    def fdiff(self: Any, argindex: int = 1) -> Any:
        return sympy.S(derivatives[argindex - 1](*self.args))

    members = {"nargs": len(derivatives), "fdiff": fdiff, "instruction": instruction}
    _FUNCTIONS[name] = type(f"Op{instruction}", (sympy.Function,), members)
    return _FUNCTIONS[name]


_guarded_log = _define("guarded log", op.GUARDED_LOG, lambda a: 1 / a)
_step = _define("step", op.STEP, lambda a: 0)
_sign = _define("sign", op.SIGN, lambda a: 0)
_power: Any = _define("^", op.POWER, lambda a, b: b * _power(a, b - 1), lambda a, b: _power(a, b) * _guarded_log(a))
_exp: Any = _define("exp", op.EXP, lambda a: _exp(a))
_log = _define("log", op.LOG, lambda a: 1 / a)
_sqrt: Any = _define("sqrt", op.SQRT, lambda a: 0.5 / _sqrt(a))
_guarded_power: Any = _define(
    "guarded ^",
    op.GUARDED_POWER,
    lambda a, b: b * _guarded_power(a, b - 1),
    lambda a, b: _guarded_power(a, b) * _guarded_log(a),
)
_guarded_sqrt = _define("guarded sqrt", op.GUARDED_SQRT, lambda a: 0.5 * _guarded_power(a, sympy.Float(-0.5)))
_sin: Any = _define("sin", op.SIN, lambda a: _cos(a))
_cos: Any = _define("cos", op.COS, lambda a: -_sin(a))
_sinh: Any = _define("sinh", op.SINH, lambda a: _cosh(a))
_cosh: Any = _define("cosh", op.COSH, lambda a: _sinh(a))
_tanh: Any = _define("tanh", op.TANH, lambda a: 1 - _tanh(a) ** 2)
_define("tan", op.TAN, lambda a: 1 / _cos(a) ** 2)
_define("asin", op.ASIN, lambda a: 1 / _sqrt(1 - a**2))
_define("acos", op.ACOS, lambda a: -1 / _sqrt(1 - a**2))
_define("atan", op.ATAN, lambda a: 1 / (1 + a**2))
_define("abs", op.ABS, lambda a: _sign(a))
_define("min", op.MINIMUM, lambda a, b: _step(b - a), lambda a, b: 1 - _step(b - a))
_define("max", op.MAXIMUM, lambda a, b: _step(a - b), lambda a, b: 1 - _step(a - b))


def to_sympy(tree: Tree, symbols: Mapping[str, Any], states: Sequence[Any] = ()) -> Any:
    """The tree as an expression in `symbols`.

    A root of an expression in `states` is zero below zero, where an integrator overshoots as a tank runs dry.
    """
    if not isinstance(tree, tuple):
        return symbols[tree] if isinstance(tree, str) else sympy.Float(tree)
    operation, operands = tree[0], [to_sympy(operand, symbols, states) for operand in tree[1:]]
    if operation in "+*":
        return (sympy.Add if operation == "+" else sympy.Mul)(*operands)
    if operation in ("log10", "log2"):
        return _log(operands[0]) / math.log(int(operation[3:]))
    if operation == "^" and tree[2] in range(-_LARGEST_PRODUCT, _LARGEST_PRODUCT + 1):
        base, exponent = operands[0], int(tree[2])
        if not base.is_number and (exponent == -1 or base.is_Symbol):
            return base**exponent
    if operation in ("sqrt", "^") and operands[0].has(*states) and not operands[-1].is_negative:
        operation = f"guarded {operation}"
    return _FUNCTIONS[operation](*operands)


def switches_in(expressions: Sequence[Any]) -> list[Any]:
    """The arguments of each `step` and `sign`: the expressions jump where one of them passes zero."""
    found = {function.args[0] for expression in expressions for function in expression.atoms(_step, _sign)}
    return sorted(found, key=sympy.default_sort_key)


class Program:
    """Straight-line code for `outputs`, with each shared subexpression computed once. See `compiled.tables`."""

    def __init__(self, arguments: Sequence[Any], outputs: Sequence[Any], early: int = 0) -> None:
        """`early_code` instructions are enough for the first `early` outputs."""
        self._slots: dict[Any, tuple[str, int]] = {symbol: ("argument", k) for k, symbol in enumerate(arguments)}
        self._constants: list[float] = []
        self._code: list[tuple[int, tuple[str, int], tuple[str, int]]] = []
        results = [self._emit(output) for output in outputs[:early]]
        self.early_code = len(self._code)
        results += [self._emit(output) for output in outputs[early:]]
        first = {"argument": 0, "constant": len(arguments), "result": len(arguments) + len(self._constants)}
        rows = [(code, first[a[0]] + a[1], first[b[0]] + b[1]) for code, a, b in self._code]
        self.code = np.array(rows, dtype=np.int64).reshape(-1, 3)
        self.constants = np.array(self._constants, dtype=float)
        self.outputs = np.array([first[kind] + index for kind, index in results], dtype=np.int64)

    def __call__(self, arguments: Sequence[Array | float], count: int) -> Array:
        """(outputs, count), for arguments that are each a number or (count,)."""
        from gpopinf.compiled.rhs import run_program

        registers = np.empty((len(arguments) + len(self.constants) + len(self.code), count))
        for row, value in zip(registers, [*arguments, *self.constants], strict=False):
            row[:] = value
        run_program(self.code, len(self.code), registers)
        return registers[self.outputs]

    def _instruction(self, code: int, a: tuple[str, int], b: tuple[str, int]) -> tuple[str, int]:
        self._code.append((code, a, b))
        return "result", len(self._code) - 1

    def _emit(self, expression: Any) -> tuple[str, int]:
        if expression not in self._slots:
            self._slots[expression] = self._translate(expression)
        return self._slots[expression]

    def _translate(self, expression: Any) -> tuple[str, int]:
        if expression.is_Atom:
            self._constants.append(float(expression) if expression.is_Number else math.nan)
            return "constant", len(self._constants) - 1
        if expression.is_Pow:
            base, exponent = expression.args
            if exponent.is_negative:
                return self._instruction(op.DIVIDE, self._emit(sympy.S.One), self._emit(base**-exponent))
            if exponent.is_Integer and exponent <= _LARGEST_PRODUCT:
                return self._instruction(op.MULTIPLY, self._emit(base), self._emit(base ** (exponent - 1)))
            return self._instruction(op.POWER, self._emit(base), self._emit(exponent))
        operands = [self._emit(operand) for operand in expression.args]
        if expression.is_Function:
            return self._instruction(expression.instruction, operands[0], operands[-1])
        total = operands[0]
        for operand in operands[1:]:
            total = self._instruction(op.ADD if expression.is_Add else op.MULTIPLY, total, operand)
        return total
