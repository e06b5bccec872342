"""Expression trees as SymPy expressions, for their derivatives, and those as programs for the compiled routines.

Functions are opaque to SymPy: it knows their derivatives and nothing else, so it cannot be led into
evaluating something enormous, and a power keeps a derivative that is finite at zero.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy

from gpopinf.compiled import tables as op
from gpopinf.expressions import Tree
from gpopinf.runtime.arrays import Array

_FUNCTIONS: dict[str, Any] = {}  # by their names in a tree
_LARGEST_EXPANDED_POWER = 8  # integer powers up to this are multiplied out


def _define(name: str, instruction: int, *derivatives: Callable[..., Any]) -> Any:
    """Register an opaque SymPy function, given its instruction and its partial derivative by each argument."""

    def fdiff(self: Any, argindex: int = 1) -> Any:
        return sympy.S(derivatives[argindex - 1](*self.args))

    members = {"nargs": len(derivatives), "fdiff": fdiff, "instruction": instruction}
    _FUNCTIONS[name] = type(f"Op{instruction}", (sympy.Function,), members)
    return _FUNCTIONS[name]


_guarded_log = _define("guarded log", op.GUARDED_LOG, lambda x: 1 / x)
_step = _define("step", op.STEP, lambda x: 0)
_sign = _define("sign", op.SIGN, lambda x: 0)
_power: Any = _define("^", op.POWER, lambda x, y: y * _power(x, y - 1), lambda x, y: _power(x, y) * _guarded_log(x))
_exp: Any = _define("exp", op.EXP, lambda x: _exp(x))
_log = _define("log", op.LOG, lambda x: 1 / x)
_sqrt: Any = _define("sqrt", op.SQRT, lambda x: 0.5 / _sqrt(x))
_guarded_power: Any = _define(
    "guarded ^",
    op.GUARDED_POWER,
    lambda x, y: y * _guarded_power(x, y - 1),
    lambda x, y: _guarded_power(x, y) * _guarded_log(x),
)
_guarded_sqrt = _define("guarded sqrt", op.GUARDED_SQRT, lambda x: 0.5 * _guarded_power(x, sympy.Float(-0.5)))
_sin: Any = _define("sin", op.SIN, lambda x: _cos(x))
_cos: Any = _define("cos", op.COS, lambda x: -_sin(x))
_sinh: Any = _define("sinh", op.SINH, lambda x: _cosh(x))
_cosh: Any = _define("cosh", op.COSH, lambda x: _sinh(x))
_tanh: Any = _define("tanh", op.TANH, lambda x: 1 - _tanh(x) ** 2)
_define("tan", op.TAN, lambda x: 1 / _cos(x) ** 2)
_define("asin", op.ASIN, lambda x: 1 / _sqrt(1 - x**2))
_define("acos", op.ACOS, lambda x: -1 / _sqrt(1 - x**2))
_define("atan", op.ATAN, lambda x: 1 / (1 + x**2))
_define("abs", op.ABS, lambda x: _sign(x))
_define("min", op.MINIMUM, lambda x, y: _step(y - x), lambda x, y: 1 - _step(y - x))
_define("max", op.MAXIMUM, lambda x, y: _step(x - y), lambda x, y: 1 - _step(x - y))


def to_sympy(tree: Tree, symbols: Mapping[str, Any], states: Sequence[Any] = ()) -> Any:
    """Convert a tree into a SymPy expression in `symbols`.

    A root of an expression in `states` is guarded: it is zero for a negative argument, which arises when an
    integrator overshoots, as when a tank runs dry.
    """
    if isinstance(tree, str):
        return symbols[tree]
    if not isinstance(tree, tuple):
        return sympy.Float(tree)

    operation = tree[0]
    operands = [to_sympy(operand, symbols, states) for operand in tree[1:]]
    if operation == "+":
        return sympy.Add(*operands)
    if operation == "*":
        return sympy.Mul(*operands)
    if operation in ("log10", "log2"):
        log_base = int(operation.removeprefix("log"))
        return _log(operands[0]) / math.log(log_base)
    if operation == "^" and tree[2] in range(-_LARGEST_EXPANDED_POWER, _LARGEST_EXPANDED_POWER + 1):
        base = operands[0]
        exponent = int(tree[2])
        if not base.is_number and (exponent == -1 or base.is_Symbol):
            return base**exponent
    if operation in ("sqrt", "^") and operands[0].has(*states) and not operands[-1].is_negative:
        operation = f"guarded {operation}"
    return _FUNCTIONS[operation](*operands)


def switches_in(expressions: Sequence[Any]) -> list[Any]:
    """The switching functions: the arguments of each `step` and `sign`. An expression jumps where one passes zero."""
    switches = set()
    for expression in expressions:
        for function in expression.atoms(_step, _sign):
            switches.add(function.args[0])
    return sorted(switches, key=sympy.default_sort_key)


class _Slot(NamedTuple):
    """A register while a program is being built, when the number of constants before the results is not yet known."""

    kind: str  # "argument", "constant" or "result"
    number: int  # among those of its kind


class Program:
    """Straight-line code for `outputs`, with each shared subexpression computed once.

    `Field` in `compiled/tables.py` describes the format. The first `leading_instructions` rows of `code` are enough
    to compute the first `leading_outputs` outputs.
    """

    def __init__(self, arguments: Sequence[Any], outputs: Sequence[Any], leading_outputs: int = 0) -> None:
        self._slots: dict[Any, _Slot] = {symbol: _Slot("argument", k) for k, symbol in enumerate(arguments)}
        self._constants: list[float] = []
        self._instructions: list[tuple[int, _Slot, _Slot]] = []

        output_slots = [self._emit(output) for output in outputs[:leading_outputs]]
        self.leading_instructions = len(self._instructions)
        output_slots += [self._emit(output) for output in outputs[leading_outputs:]]

        offsets = {"argument": 0, "constant": len(arguments), "result": len(arguments) + len(self._constants)}

        def register(slot: _Slot) -> int:
            return offsets[slot.kind] + slot.number

        rows = [(opcode, register(left), register(right)) for opcode, left, right in self._instructions]
        self.code = np.array(rows, dtype=np.int64).reshape(-1, 3)
        self.constants = np.array(self._constants, dtype=float)
        self.outputs = np.array([register(slot) for slot in output_slots], dtype=np.int64)

    def __call__(self, arguments: Sequence[Array | float], count: int) -> Array:
        """The outputs, (outputs, count), for arguments that are each a number or have the shape (count,)."""
        from gpopinf.compiled.rhs import run_program

        registers = np.empty((len(arguments) + len(self.constants) + len(self.code), count))
        for row, value in zip(registers, [*arguments, *self.constants], strict=False):
            row[:] = value
        run_program(self.code, len(self.code), registers)
        return registers[self.outputs]

    def _add_instruction(self, opcode: int, left: _Slot, right: _Slot) -> _Slot:
        self._instructions.append((opcode, left, right))
        return _Slot("result", len(self._instructions) - 1)

    def _emit(self, expression: Any) -> _Slot:
        """The slot that holds `expression`. Its instructions are added when it is first met."""
        if expression not in self._slots:
            self._slots[expression] = self._translate(expression)
        return self._slots[expression]

    def _translate(self, expression: Any) -> _Slot:
        if expression.is_Atom:
            self._constants.append(float(expression) if expression.is_Number else math.nan)
            return _Slot("constant", len(self._constants) - 1)

        if expression.is_Pow:
            base, exponent = expression.args
            if exponent.is_negative:
                return self._add_instruction(op.DIVIDE, self._emit(sympy.S.One), self._emit(base**-exponent))
            if exponent.is_Integer and exponent <= _LARGEST_EXPANDED_POWER:
                return self._add_instruction(op.MULTIPLY, self._emit(base), self._emit(base ** (exponent - 1)))
            return self._add_instruction(op.POWER, self._emit(base), self._emit(exponent))

        operands = [self._emit(operand) for operand in expression.args]
        if expression.is_Function:
            return self._add_instruction(expression.instruction, operands[0], operands[-1])

        opcode = op.ADD if expression.is_Add else op.MULTIPLY
        total = operands[0]
        for operand in operands[1:]:
            total = self._add_instruction(opcode, total, operand)
        return total
