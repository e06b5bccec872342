"""A user's ODE, compiled: its right-hand side, what is observed of it, and their Jacobians."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from gpopinf.compiled.tables import Field
from gpopinf.dynamics.signal import Signal
from gpopinf.expressions import DELAY, Tree, evaluate, names_in
from gpopinf.ode.equations.delays import expand_delays, without_delays
from gpopinf.ode.equations.schema import TIME, ParsedEquations, Unknown, has_operation
from gpopinf.ode.equations.symbolic import Program, switches_in, to_sympy
from gpopinf.runtime.arrays import Array


class Function:
    """A vector of n expressions in (t, q, u, θ), with its Jacobians. q has r entries, and θ has P."""

    def __init__(self, trees: Sequence[Tree], parsed: ParsedEquations, states: Sequence[str]) -> None:
        """`states` names the entries of q. θ is the parameters, and then the experiment's conditions."""
        theta_names = [*parsed.parameters, *parsed.conditions]
        names = [TIME, *states, *parsed.inputs, *theta_names]
        self._arguments = sympy.symbols(f"x:{len(names)}", seq=True)  # users' names never reach SymPy
        self.q = self._arguments[1 : 1 + len(states)]
        self.theta = self._arguments[len(names) - len(theta_names) :]
        self._input_count = len(parsed.inputs)

        symbols = {name: sympy.Float(value) for name, value in parsed.spec.constants.items()}
        symbols |= dict(zip(names, self._arguments, strict=True))
        self.expressions = [to_sympy(tree, symbols, self.q) for tree in trees]

    def program(self, extra_outputs: Sequence[Any] = ()) -> Program:
        """The program whose outputs are the values, ∂/∂q and ∂/∂θ by rows, and then `extra_outputs`."""
        derivatives = []
        for variables in (self.q, self.theta):
            for expression in self.expressions:
                derivatives += [expression.diff(variable) for variable in variables]
        outputs = [*self.expressions, *derivatives, *extra_outputs]
        return Program(self._arguments, outputs, leading_outputs=len(self.expressions))

    def with_switches(self) -> tuple[Program, int]:
        """The program of a right-hand side, as `Field` describes it, and the number of its switching functions."""
        switches = switches_in(self.expressions)
        switch_outputs = []
        for switch in switches:
            switch_outputs.append(switch)
            switch_outputs += [switch.diff(variable) for variable in (*self.q, *self.theta)]
        return self.program(switch_outputs), len(switches)

    @cached_property
    def _jacobian_program(self) -> Program:
        return self.program()

    @cached_property
    def _value_program(self) -> Program:
        return Program(self._arguments, self.expressions)

    def __call__(self, times: Array, states: Array, inputs: Array, theta: Array) -> list[Array]:
        """The values, (times, n); ∂/∂q, (times, n, r); and ∂/∂θ, (times, n, P). θ is (P,) or (times, P)."""
        time_count = len(times)
        n = len(self.expressions)
        r = len(self.q)
        table = self._jacobian_program([times, *states.T, *inputs.T, *theta.T], time_count).T

        values = table[:, :n]
        by_state = table[:, n : n * (1 + r)].reshape(time_count, n, r)
        by_theta = table[:, n * (1 + r) :].reshape(time_count, n, len(self.theta))
        return [values, by_state, by_theta]

    def at_parameters(self, theta: Array, states: Array | None = None) -> tuple[Array, Array]:
        """The values, (draws, n), and ∂/∂θ, (draws, n, P), of expressions that use neither t nor u. θ is (draws, P)."""
        if states is None:
            states = np.zeros(len(self.q))
        values, _, by_theta = self(np.zeros(len(theta)), states, np.zeros(self._input_count), theta)
        return values, by_theta

    def of_draws(self, times: Array, states: Array, inputs: Array, theta: Array) -> Array:
        """The values alone, (draws, times, n), for `states`, (draws, times, r), and θ, (draws, P)."""
        draw_count, time_count = states.shape[:2]
        point_count = draw_count * time_count
        arguments = [
            np.tile(times, draw_count),
            *states.reshape(point_count, -1).T,
            *np.tile(inputs, (draw_count, 1)).T,
            *np.repeat(theta, time_count, axis=0).T,
        ]
        table = self._value_program(arguments, point_count)
        return table.T.reshape(draw_count, time_count, len(self.expressions))


class Ode:
    """dq/dt = f(t, q, u; θ), observed as h(t, q, d, u; θ), where d holds the increases of totals between observations.

    It is also a `Dynamics` for the paper's regression, in which θ is a single block.
    """

    def __init__(self, parsed: ParsedEquations) -> None:
        self.parsed = parsed
        states = parsed.states
        totals = [increase.total for increase in parsed.increases]
        increase_names = [increase.name for increase in parsed.increases]

        self.rates = Function([without_delays(rate) for rate in parsed.rates], parsed, states)
        self.totals = Function(totals, parsed, states)
        self.observe = Function(parsed.observed, parsed, [*states, *increase_names])
        self.jumps = Function(parsed.jumps, parsed, parsed.spec.dose_columns)  # a dose's row takes the place of q
        self.derived = Function(list(parsed.derived.values()), parsed, [])
        self.reported = Function(list(parsed.reported.values()), parsed, states)

        self._initial = []
        for entry in parsed.initial_states:
            values = [0.0 if isinstance(value, Unknown) else value for value in entry.values()]
            self._initial.append(Function(values, parsed, []))
        self._reset_entries = parsed.resets or [{}]
        self._resets = [Function(list(entry.values()), parsed, []) for entry in self._reset_entries]

        self.has_steady_start = bool(parsed.spec.steady_start)
        self.has_delays = any(has_operation(rate, DELAY) for rate in parsed.rates)
        self.last_steady_state: tuple[bytes, tuple[Array, ...]] = (b"", ())  # the cache of `SteadyStateSolver`
        self._programs: dict[Any, tuple[Program, int]] = {}  # by the delayed signal, the frozen time, or None

    def nonlinear_parameters(self) -> list[str]:
        """The names of the parameters in which f is not linear."""
        symbols = self.rates.theta[: len(self.groups)]
        names = []
        for name, symbol in zip(self.groups, symbols, strict=True):
            if any(_is_nonlinear(rate, symbol, symbols) for rate in self.rates.expressions):
                names.append(name)
        return names

    def initial(self, experiment: int, theta: Array) -> tuple[Array, Array]:
        """The initial states, (draws, r), which are zero where unknown, and ∂/∂θ, (draws, r, P). θ is (draws, P)."""
        entry = experiment if len(self._initial) > 1 else 0
        return self._initial[entry].at_parameters(theta)

    @property
    def groups(self) -> list[str]:
        """The parameters' names: each may have its own γ."""
        return self.parsed.parameters

    def block_of(self, state: int) -> int:
        """All the states share one block."""
        return 0

    def design(self, state: int, times: Array, states: Array, inputs: Array) -> tuple[Array, Array]:
        """One state's data matrix ∂f/∂θ, (times, P), and its terms without parameters, f at θ = 0, (times,)."""
        known_terms, _, data_matrices = self.rates(times, states, inputs, np.zeros(len(self.groups)))
        return data_matrices[:, state], known_terms[:, state]

    def field(self, signal: Signal) -> Field:
        """The right-hand side under these inputs, for the compiled integrators."""
        parsed = self.parsed
        # A delayed input is written into the expressions, so then each signal needs a program of its own.
        key = (signal.times.tobytes(), signal.values.tobytes()) if self.has_delays else None
        if key not in self._programs:
            rates = self.rates
            if self.has_delays:
                trees = [expand_delays(rate, signal, parsed.inputs) for rate in parsed.rates]
                rates = Function(trees, parsed, parsed.states)
            self._programs[key] = rates.with_switches()
        program, switch_count = self._programs[key]
        return _field(program, switch_count, signal)

    def frozen_field(self, time: float, inputs: Array) -> Field:
        """The right-hand side with the time and the inputs, (p,), fixed at these values."""
        if time not in self._programs:
            trees = [_at_time(without_delays(rate), float(time)) for rate in self.parsed.rates]
            self._programs[time] = Function(trees, self.parsed, self.parsed.states).with_switches()
        program, switch_count = self._programs[time]
        constant_signal = Signal(np.array([0.0, 1.0]), np.tile(inputs, (2, 1)))
        return _field(program, switch_count, constant_signal)

    def reset(self, experiment: int) -> tuple[list[int], Function]:
        """The indices of the states that are set anew after a steady start, and the function for their values."""
        entry = experiment if len(self._resets) > 1 else 0
        rows = [self.parsed.states.index(name) for name in self._reset_entries[entry]]
        return rows, self._resets[entry]


def _field(program: Program, switch_count: int, signal: Signal) -> Field:
    input_times, input_values, corners = signal.tables()
    return Field(
        polynomial=False,
        code=program.code,
        state_code=program.leading_instructions,
        constants=program.constants,
        outputs=program.outputs,
        input_times=input_times,
        input_values=input_values,
        corners=corners,
        switches=switch_count,
    )


def _at_time(tree: Tree, time: float) -> Tree:
    """The tree with `time` in place of t, and with every part that is then constant evaluated."""
    if not isinstance(tree, tuple):
        return time if tree == TIME else tree
    substituted = (tree[0], *(_at_time(operand, time) for operand in tree[1:]))
    if names_in(substituted):
        return substituted
    return float(evaluate(substituted, {}))


def _is_nonlinear(rate: Any, symbol: Any, parameters: Sequence[Any]) -> bool:
    """Whether `symbol` is inside a function in `rate`, or has a coefficient that depends on the `parameters`."""
    inside_function = any(function.has(symbol) for function in rate.atoms(sympy.Function))
    return inside_function or bool(rate.diff(symbol).has(*parameters))
