"""A user's ODE, compiled: its right-hand side, what is observed of it, and their Jacobians."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from gpopinf.compiled.tables import Field
from gpopinf.dynamics.signal import Signal
from gpopinf.expressions import DELAY, Tree, evaluate, names_in
from gpopinf.ode.equations.delays import undelayed, written_out
from gpopinf.ode.equations.schema import TIME, ParsedEquations, Unknown, has_operation
from gpopinf.ode.equations.symbolic import Program, switches_in, to_sympy
from gpopinf.runtime.arrays import Array


class Function:
    """Some expressions in (t, q, u, θ), with their Jacobians. q has r entries, and θ has P."""

    def __init__(self, trees: Sequence[Tree], parsed: ParsedEquations, states: Sequence[str]) -> None:
        """`states` names the entries of q. θ is the parameters, and then the experiment's conditions."""
        theta = [*parsed.parameters, *parsed.conditions]
        names = [TIME, *states, *parsed.inputs, *theta]
        self._arguments = sympy.symbols(f"x:{len(names)}", seq=True)  # users' names never reach SymPy
        symbols = {name: sympy.Float(value) for name, value in parsed.spec.constants.items()}
        symbols |= dict(zip(names, self._arguments, strict=True))
        self.q, self.theta = self._arguments[1 : 1 + len(states)], self._arguments[len(names) - len(theta) :]
        self.expressions = [to_sympy(tree, symbols, self.q) for tree in trees]
        self._inputs = len(parsed.inputs)

    def program(self, more: Sequence[Any] = ()) -> Program:
        """The values, their Jacobians by q and by θ, and then `more`."""
        derivatives = [value.diff(x) for by in (self.q, self.theta) for value in self.expressions for x in by]
        return Program(self._arguments, [*self.expressions, *derivatives, *more], early=len(self.expressions))

    def with_switches(self) -> tuple[Program, int]:
        """The program of a right-hand side, as `Field` describes it, and the number of its switches."""
        switches = switches_in(self.expressions)
        more = [part for g in switches for part in (g, *(g.diff(x) for x in (*self.q, *self.theta)))]
        return self.program(more), len(switches)

    @cached_property
    def _with_jacobians(self) -> Program:
        return self.program()

    @cached_property
    def _values(self) -> Program:
        return Program(self._arguments, self.expressions)

    def __call__(self, times: Array, states: Array, inputs: Array, theta: Array) -> list[Array]:
        """The values, (times, n); ∂/∂q, (times, n, r); and ∂/∂θ, (times, n, P). θ is (P,) or (times, P)."""
        count, n, r = len(times), len(self.expressions), len(self.q)
        table = self._with_jacobians([times, *states.T, *inputs.T, *theta.T], count).T
        by_state, by_theta = table[:, n : n * (1 + r)], table[:, n * (1 + r) :]
        return [table[:, :n], by_state.reshape(count, n, r), by_theta.reshape(count, n, len(self.theta))]

    def timeless(self, theta: Array, states: Array | None = None) -> tuple[Array, Array]:
        """For expressions without t or u, and θ, (draws, P): the values, (draws, n), and ∂/∂θ, (draws, n, P)."""
        states = np.zeros(len(self.q)) if states is None else states
        values, _, by_theta = self(np.zeros(len(theta)), states, np.zeros(self._inputs), theta)
        return values, by_theta

    def of_draws(self, times: Array, states: Array, inputs: Array, theta: Array) -> Array:
        """The values alone, (draws, times, n), for `states`, (draws, times, r), and θ, (draws, P)."""
        draws, count = states.shape[:2]
        arguments = [np.tile(times, draws), *states.reshape(draws * count, -1).T, *np.tile(inputs, (draws, 1)).T]
        table = self._values([*arguments, *np.repeat(theta, count, axis=0).T], draws * count)
        return table.T.reshape(draws, count, len(self.expressions))


class Ode:
    """dq/dt = f(t, q, u; θ), observed as h(t, q, d, u; θ), where d are increases. As a `Dynamics`, θ is one block."""

    def __init__(self, parsed: ParsedEquations) -> None:
        self.parsed, states = parsed, parsed.states
        self.rates = Function([undelayed(rate) for rate in parsed.rates], parsed, states)
        self.totals = Function([each.total for each in parsed.increases], parsed, states)  # of which d is the rise
        self.observe = Function(parsed.observed, parsed, [*states, *(each.name for each in parsed.increases)])
        self.jumps = Function(parsed.jumps, parsed, parsed.spec.dose_columns)  # of a dose's row, in place of q
        self.derived = Function(list(parsed.derived.values()), parsed, [])
        self.reported = Function(list(parsed.reported.values()), parsed, states)
        self._initial = [
            Function([0.0 if isinstance(value, Unknown) else value for value in entry.values()], parsed, [])
            for entry in parsed.initial_states
        ]
        self._resets = [Function(list(entry.values()), parsed, []) for entry in parsed.resets or [{}]]
        self.settles, self.has_delays = bool(parsed.spec.steady_start), has_operation(("+", *parsed.rates), DELAY)
        self.last_settled: tuple[bytes, tuple[Array, ...]] = (b"", ())  # see `Settling`
        self._programs: dict[Any, tuple[Program, int]] = {}

    def nonlinear_parameters(self) -> list[str]:
        """Those in which f is not linear."""
        symbols = self.rates.theta[: len(self.groups)]
        return [
            name
            for name, symbol in zip(self.groups, symbols, strict=True)
            if any(_is_nonlinear(rate, symbol, symbols) for rate in self.rates.expressions)
        ]

    def initial(self, experiment: int, theta: Array) -> tuple[Array, Array]:
        """For θ, (draws, P): the initial states, zero where unknown, (draws, r), and ∂/∂θ, (draws, r, P)."""
        return self._initial[experiment if len(self._initial) > 1 else 0].timeless(theta)

    @property
    def groups(self) -> list[str]:
        """The parameters' names: each may have its own γ."""
        return self.parsed.parameters

    def block_of(self, state: int) -> int:
        """All the states share one block."""
        return 0

    def design(self, state: int, times: Array, states: Array, inputs: Array) -> tuple[Array, Array]:
        """∂f/∂θ, (times, P), and f at θ = 0, (times,), of one state."""
        offset, _, design = self.rates(times, states, inputs, np.zeros(len(self.groups)))
        return design[:, state], offset[:, state]

    def field(self, signal: Signal) -> Field:
        """The right-hand side under these inputs, for the kernels."""
        parsed = self.parsed
        key = (signal.times.tobytes(), signal.values.tobytes()) if self.has_delays else None
        if key not in self._programs:
            rates = self.rates
            if self.has_delays:
                rates = Function(
                    [written_out(rate, signal, parsed.inputs) for rate in parsed.rates], parsed, parsed.states
                )
            self._programs[key] = rates.with_switches()
        return _field(*self._programs[key], signal)

    def frozen_field(self, time: float, inputs: Array) -> Field:
        """The right-hand side with the time and the inputs, (p,), held at these values."""
        if time not in self._programs:
            rates = [_at_time(undelayed(rate), float(time)) for rate in self.parsed.rates]
            self._programs[time] = Function(rates, self.parsed, self.parsed.states).with_switches()
        return _field(*self._programs[time], Signal(np.array([0.0, 1.0]), np.tile(inputs, (2, 1))))

    def reset(self, experiment: int) -> tuple[list[int], Function]:
        """The states that are set anew after a steady start, and their values."""
        k = experiment if len(self._resets) > 1 else 0
        return [self.parsed.states.index(name) for name in (self.parsed.resets or [{}])[k]], self._resets[k]


def _field(program: Program, switches: int, signal: Signal) -> Field:
    code = program.code, program.early_code, program.constants, program.outputs
    return Field(False, *code, *signal.tables(), switches)


def _at_time(tree: Tree, time: float) -> Tree:
    if isinstance(tree, tuple):
        tree = (tree[0], *(_at_time(operand, time) for operand in tree[1:]))
        return tree if names_in(tree) else float(evaluate(tree, {}))
    return time if tree == TIME else tree


def _is_nonlinear(rate: Any, symbol: Any, parameters: Sequence[Any]) -> bool:
    inside_function = any(function.has(symbol) for function in rate.atoms(sympy.Function))
    return inside_function or bool(rate.diff(symbol).has(*parameters))
