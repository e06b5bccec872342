"""What the inference needs of a model: a design matrix and a right-hand side."""

from typing import Protocol

from gpopinf.compiled.tables import Field
from gpopinf.dynamics.signal import Signal
from gpopinf.runtime.arrays import Array


class Dynamics(Protocol):
    """dq/dt = f(t, q, u; θ), where θ is a (blocks, d) array whose rows have independent posteriors."""

    @property
    def groups(self) -> list[str]:
        """For each of the d columns, the name of the group that shares its γ."""

    def block_of(self, state: int) -> int:
        """The row of θ on which this state's equation depends."""

    def design(self, state: int, times: Array, states: Array, inputs: Array) -> tuple[Array, Array]:
        """D, (times, d), and f₀, (times,), such that dq[state]/dt = D θ[block] + f₀."""

    def field(self, signal: Signal) -> Field:
        """The right-hand side under these inputs, for the compiled integrator."""
