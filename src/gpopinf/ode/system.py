"""A user's ODE, compiled: its right-hand side, what is observed of it, and their Jacobians."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy

from gpopinf.arrays import Array
from gpopinf.compiled.tables import Field
from gpopinf.dynamics.signal import Signal
from gpopinf.expressions import Tree
from gpopinf.ode.equations import TIME, ParsedEquations, Unknown
from gpopinf.ode.symbolic import Program, to_sympy


class Ode:
    """dq/dt = f(t, q, u; θ), observed as h(t, q, u; θ). As a `Dynamics`, θ is one block."""

    def __init__(self, parsed: ParsedEquations) -> None:
        self.parsed = parsed
        names = [TIME, *parsed.states, *parsed.inputs, *parsed.parameters]
        self._arguments = sympy.symbols(f"x:{len(names)}", seq=True)  # users' names never reach SymPy
        self._symbols = dict(zip(names, self._arguments, strict=True))
        self._symbols |= {name: sympy.Float(value) for name, value in parsed.spec.constants.items()}
        self._states = [self._symbols[name] for name in parsed.states]
        self._parameters = [self._symbols[name] for name in parsed.parameters]
        self._rate_expressions = [to_sympy(tree, self._symbols) for tree in parsed.rates]
        self._rates = self._with_jacobians(parsed.rates)
        self._observed = self._with_jacobians(parsed.observed)
        self._observed_only = Program(self._arguments, [to_sympy(tree, self._symbols) for tree in parsed.observed])
        self._initial = [
            self._with_jacobians([0.0 if isinstance(value, Unknown) else value for value in entry.values()])
            for entry in parsed.initial_states
        ]

    def _with_jacobians(self, trees: Sequence[Tree]) -> Program:
        values = [to_sympy(tree, self._symbols) for tree in trees]
        derivatives = [value.diff(x) for by in (self._states, self._parameters) for value in values for x in by]
        return Program(self._arguments, [*values, *derivatives], early=len(values))

    def nonlinear_parameters(self) -> list[str]:
        """Those in which f is not linear."""
        return [
            name
            for name, symbol in zip(self.parsed.parameters, self._parameters, strict=True)
            if any(_is_nonlinear(rate, symbol, self._parameters) for rate in self._rate_expressions)
        ]

    def _call(self, program: Program, times: Array, states: Array, inputs: Array, theta: Array) -> list[Array]:
        table = program([times, *states.T, *inputs.T, *theta.T], len(times)).T
        r, p = len(self._states), len(self._parameters)
        width = table.shape[1] // (1 + r + p)
        values, by_state, by_parameter = np.split(table, [width, width * (1 + r)], axis=1)
        return [values, by_state.reshape(-1, width, r), by_parameter.reshape(-1, width, p)]

    def rates(self, times: Array, states: Array, inputs: Array, theta: Array) -> list[Array]:
        """f, (times, r); ∂f/∂q, (times, r, r); and ∂f/∂θ, (times, r, P). θ is (P,) or (times, P)."""
        return self._call(self._rates, times, states, inputs, theta)

    def observe(self, times: Array, states: Array, inputs: Array, theta: Array) -> list[Array]:
        """h, (times, columns), and its Jacobians, as for `rates`."""
        return self._call(self._observed, times, states, inputs, theta)

    def observe_draws(self, times: Array, states: Array, inputs: Array, theta: Array) -> Array:
        """h alone, (draws, times, columns), for `states`, (draws, times, r), and θ, (draws, P)."""
        draws, count = states.shape[:2]
        arguments = [np.tile(times, draws), *states.reshape(draws * count, -1).T, *np.tile(inputs, (draws, 1)).T]
        table = self._observed_only([*arguments, *np.repeat(theta, count, axis=0).T], draws * count)
        return table.T.reshape(draws, count, -1)

    def initial(self, experiment: int, theta: Array) -> tuple[Array, Array]:
        """For θ, (draws, P): the initial states, zero where unknown, (draws, r), and ∂/∂θ, (draws, r, P)."""
        program, count = self._initial[experiment if len(self._initial) > 1 else 0], len(theta)
        nothing = np.zeros((count, len(self._states))), np.zeros((count, len(self.parsed.inputs)))
        values, _, by_parameter = self._call(program, np.zeros(count), *nothing, theta)
        return values, by_parameter

    @property
    def groups(self) -> list[str]:
        """The parameters' names: each may have its own γ."""
        return self.parsed.parameters

    def block_of(self, state: int) -> int:
        """All the states share one block."""
        return 0

    def design(self, state: int, times: Array, states: Array, inputs: Array) -> tuple[Array, Array]:
        """∂f/∂θ, (times, P), and f at θ = 0, (times,), of one state."""
        offset, _, design = self.rates(times, states, inputs, np.zeros(len(self._parameters)))
        return design[:, state], offset[:, state]

    def field(self, signal: Signal) -> Field:
        """The right-hand side under these inputs, for the kernels."""
        program = self._rates
        return Field(False, program.code, program.early_code, program.constants, program.outputs, *signal.tables())


def _is_nonlinear(rate: Any, symbol: Any, parameters: Sequence[Any]) -> bool:
    inside_function = any(function.has(symbol) for function in rate.atoms(sympy.Function))
    return inside_function or bool(rate.diff(symbol).has(*parameters))
