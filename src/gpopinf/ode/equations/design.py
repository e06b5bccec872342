"""How each experiment was run, and where its unknowns lie in the one vector x that is estimated."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gpopinf.ode.equations.schema import ParsedEquations, Unknown
from gpopinf.runtime.arrays import Array


@dataclass(frozen=True)
class Design:
    """What is known of one experiment, apart from its measurements and inputs."""

    label: str  # such as "file 2" or "subject 7"
    start: float
    conditions: Array = field(default_factory=lambda: np.zeros(0))  # (conditions,)
    doses: Array = field(default_factory=lambda: np.zeros((0, 2)))  # sorted rows: time, the dose's columns, duration
    restarts: Array = field(default_factory=lambda: np.zeros(0))  # times from which the state is estimated anew


class Layout:
    """The position of each unknown in x: the parameters, the unknown initial states, then the state at each restart.

    The entry of a parameter that varies is its typical value. Each experiment's individual value of it comes last in
    x, unless the experiments are `pooled`, in which case they all have the typical value.
    """

    def __init__(self, parsed: ParsedEquations, designs: Sequence[Design], pooled: bool = False) -> None:
        self.designs = designs
        self.names: list[str] = []
        self.unknowns: list[Unknown] = []
        self.sources: list[str] = []  # the parameter or state of which each unknown is a value

        self.theta_index = self._add_parameters(parsed)  # (experiments, parameters)
        self.parameter_count = len(self.names)
        self.initials = self._add_initial_states(parsed)  # each is (experiment, state, position in x)
        self.reported_count = len(self.names)
        self.restart_index = self._add_restarts(parsed)  # for each experiment, (restarts, r)

        varying = [] if pooled else parsed.spec.varying
        varying_columns = [parsed.parameters.index(name) for name in varying]
        self.typical_index = self.theta_index[0, varying_columns]  # (varying,)
        for column, name in zip(varying_columns, varying, strict=True):
            low, high = parsed.spec.parameters[name].bounds
            self.theta_index[:, column] = self._add_per_experiment(name, Unknown(min=low, max=high))

        self.individual_index = self._individual_index(parsed, varying_columns)

    def _add(self, name: str, source: str, unknown: Unknown) -> int:
        """Append an unknown to x, and return its position."""
        self.names.append(name)
        self.sources.append(source)
        self.unknowns.append(unknown)
        return len(self.names) - 1

    def _add_per_experiment(self, name: str, unknown: Unknown) -> list[int]:
        return [self._add(self.label(name, k), name, unknown) for k in range(len(self.designs))]

    def _add_parameters(self, parsed: ParsedEquations) -> Array:
        positions = np.empty((len(self.designs), len(parsed.parameters)), dtype=int)
        for column, (name, parameter) in enumerate(parsed.spec.parameters.items()):
            if parameter.each:
                positions[:, column] = self._add_per_experiment(name, parameter)
            else:
                positions[:, column] = self._add(name, name, parameter)
        return positions

    def _add_initial_states(self, parsed: ParsedEquations) -> list[tuple[int, int, int]]:
        initials = []
        for experiment in range(len(self.designs)):
            for state, (name, value) in enumerate(parsed.initial_of(experiment).items()):
                if isinstance(value, Unknown):
                    position = self._add(self.label(f"{name}(0)", experiment), name, value)
                    initials.append((experiment, state, position))
        return initials

    def _add_restarts(self, parsed: ParsedEquations) -> list[Array]:
        restart_index = []
        for experiment, design in enumerate(self.designs):
            positions = []
            for time in design.restarts:
                for state in parsed.states:
                    name = self.label(f"{state}({time:g})", experiment)
                    positions.append(self._add(name, state, Unknown()))
            restart_index.append(np.array(positions, dtype=int).reshape(-1, len(parsed.states)))
        return restart_index

    def _individual_index(self, parsed: ParsedEquations, varying_columns: list[int]) -> Array:
        """The positions of the unknowns that belong to a single experiment, (experiments, n), or −1 where it has none.

        The parameters that vary come first, then those with `each`, and then the initial states.
        """
        parameters = parsed.spec.parameters.values()
        separate_columns = [column for column, parameter in enumerate(parameters) if parameter.each]
        parameter_positions = self.theta_index[:, varying_columns + separate_columns]

        state_positions = np.full((len(self.designs), len(parsed.states)), -1)
        for experiment, state, position in self.initials:
            state_positions[experiment, state] = position
        is_estimated = (state_positions >= 0).any(axis=0)
        return np.hstack([parameter_positions, state_positions[:, is_estimated]])

    def with_parameters(self, x: Array, parameters: Array) -> Array:
        """A copy of x, (draws, unknowns), with those `parameters` that are not NaN set in it.

        A parameter that varies takes the given value in every experiment.
        """
        x = x.copy()
        count = parameters.shape[-1]
        x[:, :count] = np.where(np.isnan(parameters), x[:, :count], parameters)
        if count:
            for typical, individual in zip(self.typical_index, self.individual_index.T, strict=False):
                value = parameters[..., [typical]]
                x[:, individual] = np.where(np.isnan(value), x[:, individual], value)
        return x

    def label(self, name: str, experiment: int) -> str:
        """The name of a value that belongs to one experiment."""
        return name if len(self.designs) == 1 else f"{name} in {self.designs[experiment].label}"

    def theta(self, experiment: int, x: Array) -> Array:
        """θ, (draws, P), for x, (draws, unknowns): the experiment's parameters, followed by its conditions."""
        parameters = x[:, self.theta_index[experiment]]
        conditions = self.designs[experiment].conditions
        if not len(conditions):
            return parameters
        return np.hstack([parameters, np.tile(conditions, (len(x), 1))])

    def to_unknowns_jacobian(self, experiment: int, by_theta: Array, width: int = 0) -> Array:
        """Convert a Jacobian ∂/∂θ, (..., P), into ∂/∂x, (..., unknowns), or (..., `width`) if that is given."""
        positions = self.theta_index[experiment]
        by_x = np.zeros((*by_theta.shape[:-1], width or len(self.names)))
        by_x[..., positions] = by_theta[..., : len(positions)]
        return by_x
