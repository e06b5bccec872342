"""How each experiment was run, and where its unknowns lie in the one vector x that is estimated."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gpopinf.ode.equations.schema import ParsedEquations, Unknown
from gpopinf.runtime.arrays import Array


@dataclass(frozen=True)
class Design:
    """What is known of one experiment, beside its measurements and inputs."""

    label: str  # such as "file 2" or "subject 7"
    start: float
    conditions: Array = field(default_factory=lambda: np.zeros(0))  # (conditions,)
    doses: Array = field(default_factory=lambda: np.zeros((0, 2)))  # sorted rows: time, the dose's columns, duration
    restarts: Array = field(default_factory=lambda: np.zeros(0))  # times from which the state is estimated anew


class Layout:
    """x holds the parameters, then the unknown initial states, then the whole state at each restart.

    The entry of a parameter that varies is its typical value. Each experiment's own value of it comes last in x,
    unless the experiments are `pooled`, and then they all have the typical one.
    """

    def __init__(self, parsed: ParsedEquations, designs: Sequence[Design], pooled: bool = False) -> None:
        self.designs = designs
        self.names: list[str] = []
        self.unknowns: list[Unknown] = []
        self.sources: list[str] = []  # the parameter or state of which each unknown is a value
        everyone, r = range(len(designs)), len(parsed.states)
        self.theta_index = np.empty((len(designs), len(parsed.parameters)), dtype=int)
        for column, (name, parameter) in enumerate(parsed.spec.parameters.items()):
            own = [self._add(self.label(name, k), name, parameter) for k in everyone] if parameter.each else None
            self.theta_index[:, column] = own or self._add(name, name, parameter)
        self.parameter_count = len(self.names)
        self.initials = [  # (experiment, state, its place in x)
            (k, state, self._add(self.label(f"{name}(0)", k), name, value))
            for k in everyone
            for state, (name, value) in enumerate(parsed.initial_of(k).items())
            if isinstance(value, Unknown)
        ]
        self.reported_count = len(self.names)
        self.restart_index = []  # for each experiment, (restarts, r)
        for k, design in enumerate(designs):
            names = [(f"{name}({time:g})", name) for time in design.restarts for name in parsed.states]
            places = [self._add(self.label(name, k), source, Unknown()) for name, source in names]
            self.restart_index.append(np.array(places, dtype=int).reshape(-1, r))
        varying = [] if pooled else parsed.spec.varying
        columns = [parsed.parameters.index(name) for name in varying]
        self.typical_index = self.theta_index[0, columns]  # (varying,)
        for column, name in zip(columns, varying, strict=True):
            low, high = parsed.spec.parameters[name].bounds
            unknown = Unknown(min=low, max=high)
            self.theta_index[:, column] = [self._add(self.label(name, k), name, unknown) for k in everyone]
        columns += [k for k, parameter in enumerate(parsed.spec.parameters.values()) if parameter.each]
        starts = np.full((len(designs), r), -1)
        for k, state, place in self.initials:
            starts[k, state] = place
        # The unknowns that are each experiment's own, (experiments, n): first those that vary; −1 where it has none.
        self.own_index = np.hstack([self.theta_index[:, columns], starts[:, (starts >= 0).any(axis=0)]])

    def with_parameters(self, x: Array, given: Array) -> Array:
        """x, (draws, unknowns), with the `given` parameters that are not NaN. One that varies is so in everyone."""
        x, count = x.copy(), given.shape[-1]
        x[:, :count] = np.where(np.isnan(given), x[:, :count], given)
        for typical, own in zip(self.typical_index if count else [], self.own_index.T, strict=False):
            x[:, own] = np.where(np.isnan(given[..., [typical]]), x[:, own], given[..., [typical]])
        return x

    def label(self, name: str, experiment: int) -> str:
        """The name of one experiment's own value."""
        return name if len(self.designs) == 1 else f"{name} in {self.designs[experiment].label}"

    def _add(self, name: str, source: str, unknown: Unknown) -> int:
        self.names.append(name)
        self.sources.append(source)
        self.unknowns.append(unknown)
        return len(self.names) - 1

    def theta(self, experiment: int, x: Array) -> Array:
        """The experiment's parameters and conditions, (draws, P), for x, (draws, unknowns)."""
        theta, conditions = x[:, self.theta_index[experiment]], self.designs[experiment].conditions
        return np.hstack([theta, np.tile(conditions, (len(x), 1))]) if len(conditions) else theta

    def by_unknowns(self, experiment: int, by_theta: Array, width: int = 0) -> Array:
        """∂/∂x, (..., unknowns or `width`), from ∂/∂θ, (..., P)."""
        result, index = np.zeros((*by_theta.shape[:-1], width or len(self.names))), self.theta_index[experiment]
        result[..., index] = by_theta[..., : len(index)]
        return result
