"""An extended Kalman filter and smoother (Durbin and Koopman, section 4.4) for any member.

The state s, (D,), has n entries that move, and then the model's unknowns, which do not:

    s[:n] ← f(s) + N(0, Q),    q = g(s) + N(0, diag(rough)),    targets = rows @ q + N(0, ν I)
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gpopinf.runtime.arrays import Array
from gpopinf.statespace.measurements import Measurements

_MOST_NODES = 2000  # in one gap


class System(Protocol):
    """A member, along `times`. The first is the end of its training data."""

    times: Array  # (N,)
    rough: Array  # (R,)

    def prior(self) -> tuple[Array, Array]:
        """The mean and the covariance of s at the first time."""

    def advance(self, node: int, mean: Array, covariance: Array) -> tuple[Array, Array, Array]:
        """To this node from the one before: f(s), (n,); ∂f/∂s, (n, D); and Q, (n, n)."""

    def observe(self, node: int, mean: Array) -> tuple[Array, Array]:
        """g(s), (R,), and ∂g/∂s, (R, D)."""


@dataclass(frozen=True)
class Nodes:
    """The times of a filter, (N,), and each one's row in the measurements, or −1."""

    times: Array
    row: Array

    @classmethod
    def along(cls, start: float, measured: Array, step: float) -> "Nodes":
        """From `start`, with further ones in any gap longer than `step`."""
        times = np.append(start, measured)
        position = np.append(0, np.cumsum(np.clip(np.ceil(np.diff(times) / step), 1, _MOST_NODES).astype(int)))
        row = np.full(position[-1] + 1, -1)
        row[position[1:]] = np.arange(len(measured))
        return cls(np.interp(np.arange(len(row)), position, times), row)


@dataclass(frozen=True)
class Filtered:
    """One pass forward."""

    mean: Array  # (D,), at the last node
    covariance: Array  # (D, D)
    squares: Array  # (m,), of each time's whitened innovations
    likelihoods: Array  # (m,), its log density
    persistence: float  # the correlation of successive innovations
    steps: list[tuple[Array, ...]]  # for the way back

    @property
    def likelihood(self) -> float:
        """Of all the measurements, in logarithm."""
        return float(self.likelihoods.sum())


def run_filter(system: System, nodes: Nodes, data: Measurements, noise: float, keep: bool) -> Filtered:
    """`noise` is ν. Only with `keep` can the result be smoothed."""
    (mean, covariance), steps = system.prior(), list[tuple[Array, ...]]()
    squares, likelihoods = np.zeros((2, len(data.times)))
    pulls = np.zeros((len(data.times), len(system.rough)))
    for node, row in enumerate(nodes.row[1:].tolist(), 1):
        moved, transition, added = system.advance(node, mean, covariance)
        n, cross = len(moved), transition @ covariance
        mean[:n], covariance[:n], covariance[:, :n] = moved, cross, cross.T
        own = cross @ transition.T
        covariance[:n, :n] = (own + own.T) / 2 + added
        if row < 0 and not keep:
            continue
        (value, slope), (rows, targets) = system.observe(node, mean), data.at(max(row, 0))
        if row < 0:
            rows, targets = rows[:0], targets[:0]
        if keep:  # the outputs are the moving states and then q
            outputs = np.concatenate([covariance[:n], slope @ covariance])
            before = np.concatenate([mean[:n], value]), outputs, np.concatenate([outputs[:, :n], outputs @ slope.T], 1)
        seen = rows @ slope
        gain = seen @ covariance
        foreseen = gain @ seen.T + (rows * system.rough) @ rows.T
        if len(rows) > 1 and np.isfinite(foreseen).all():
            spectrum, vectors = np.linalg.eigh(foreseen)
        else:  # a pass that has diverged goes on as NaN, and so loses to any other
            spectrum, vectors = foreseen.diagonal(), np.eye(len(rows))
        total = np.maximum(spectrum, 0) + noise
        white = (vectors / np.sqrt(total)).T
        gain, miss = white @ gain, white @ (targets - rows @ value)
        mean += miss @ gain
        covariance -= gain.T @ gain
        if row >= 0:
            squares[row], pulls[row] = miss @ miss, miss @ white @ rows
            likelihoods[row] = -0.5 * (squares[row] + np.log(total).sum())
        if keep:
            steps.append((transition, white @ seen, gain, miss, *before))
    pulls /= np.sqrt(np.mean(pulls**2, axis=0)) + 1e-300
    persistence = float(np.sum(pulls[1:] * pulls[:-1]) / max(np.sum(pulls**2), 1))
    likelihoods = np.nan_to_num(likelihoods, nan=-1e100, neginf=-1e100)
    return Filtered(mean, covariance, squares, likelihoods, persistence, steps)


def smooth(filtered: Filtered) -> tuple[Array, Array]:
    """Given all the measurements: the mean, (N − 1, n + R), and covariance of (s[:n], g(s)) at each later node."""
    size = len(filtered.mean)
    pull, information, means, covariances = np.zeros(size), np.zeros((size, size)), [], []
    for transition, seen, gain, miss, mean, outputs, covariance in reversed(filtered.steps):
        pull += (miss - gain @ pull) @ seen
        cross = gain @ information
        half = (cross @ gain.T + np.eye(len(miss))) @ seen / 2 - cross
        change = seen.T @ half
        information += change + change.T
        means.append(mean + outputs @ pull)
        covariances.append(covariance - outputs @ information @ outputs.T)
        n = len(transition)
        moving, pull[:n] = pull[:n].copy(), 0
        pull += moving @ transition
        for view in (information, information.T):  # N ← Fᵀ N F, where F is the identity below its first n rows
            moving, view[:n] = view[:n].copy(), 0
            view += transition.T @ moving
    return np.array(means[::-1]), np.array(covariances[::-1])
