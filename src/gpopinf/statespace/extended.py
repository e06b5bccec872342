"""An extended Kalman filter and smoother (Durbin and Koopman, section 4.4) for any member of a mixture.

The state s, (D,), has n dynamic entries, followed by the model's unknowns, which are constant. The R coordinates q
are a function of the state, and the measurements are linear in them:

    s[:n] ← f(s) + N(0, Q),    q = g(s) + N(0, diag(rough)),    targets = rows @ q + N(0, ν I)
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from gpopinf.numerics import lag_one_correlation
from gpopinf.runtime.arrays import Array
from gpopinf.statespace.measurements import Measurements

_MOST_NODES = 2000  # in one gap between measurements


class System(Protocol):
    """A member as a state-space model along `times`. The first of them is the end of its training data."""

    times: Array  # (N,)
    rough: Array  # (R,), the variance of the white noise in q

    def prior(self) -> tuple[Array, Array]:
        """The mean and the covariance of s at the first time."""

    def advance(self, node: int, mean: Array, covariance: Array) -> tuple[Array, Array, Array]:
        """The step to this node from the one before: f(s), (n,); ∂f/∂s, (n, D); and Q, (n, n)."""

    def observe(self, node: int, mean: Array) -> tuple[Array, Array]:
        """g(s), (R,), and ∂g/∂s, (R, D)."""


@dataclass(frozen=True)
class Nodes:
    """The times at which a filter stops, (N,), and each one's row in the measurements, or −1 if it has none."""

    times: Array
    row: Array

    @classmethod
    def along(cls, start: float, measured: Array, step: float) -> "Nodes":
        """`start` and the `measured` times, with equally spaced nodes added in any gap longer than `step`."""
        times = np.append(start, measured)
        steps_per_gap = np.clip(np.ceil(np.diff(times) / step), 1, _MOST_NODES).astype(int)
        positions = np.append(0, np.cumsum(steps_per_gap))

        row = np.full(positions[-1] + 1, -1)
        row[positions[1:]] = np.arange(len(measured))
        return cls(np.interp(np.arange(len(row)), positions, times), row)


class _Outputs(NamedTuple):
    """The predicted distribution of the outputs (s[:n], g(s)) at one node, before its measurements are used."""

    mean: Array  # (n + R,)
    cross_covariance: Array  # with s, (n + R, D)
    covariance: Array  # (n + R, n + R)


class _Step(NamedTuple):
    """What the smoother needs from one node. W whitens the k innovations v, and P is the predicted covariance of s."""

    transition: Array  # ∂f/∂s, (n, D)
    observation: Array  # W H, (k, D), where H = rows @ ∂g/∂s
    gain: Array  # W H P, (k, D)
    innovation: Array  # W v, (k,)
    outputs: _Outputs


@dataclass(frozen=True)
class Filtered:
    """The result of one forward pass over m measurement times."""

    mean: Array  # (D,), at the last node
    covariance: Array  # (D, D)
    squares: Array  # (m,), the sum of squares of each time's whitened innovations
    likelihoods: Array  # (m,), their log density, up to a constant
    persistence: float  # the lag-one correlation of the innovations
    steps: list[_Step]  # for the smoother

    @property
    def likelihood(self) -> float:
        """The log likelihood of all the measurements."""
        return float(self.likelihoods.sum())


def run_filter(system: System, nodes: Nodes, data: Measurements, noise: float, keep: bool) -> Filtered:
    """Filter the measurements `data`, whose noise variance ν is `noise`. Only with `keep` can the result be smoothed.

    With H = rows @ ∂g/∂s, the innovation v = targets − rows @ g(s) has the covariance
    S = H P Hᵀ + rows diag(rough) rowsᵀ + νI. With WᵀW = S⁻¹, the update is s += (WHP)ᵀ Wv and P −= (WHP)ᵀ (WHP).
    """
    mean, covariance = system.prior()
    steps = []
    squares = np.zeros(len(data.times))
    likelihoods = np.zeros(len(data.times))
    scores = np.zeros((len(data.times), len(system.rough)))  # rowsᵀ S⁻¹ v: the innovations, mapped back to q

    for node, row in enumerate(nodes.row[1:].tolist(), 1):
        transition = _predict(system, node, mean, covariance)
        is_measured = row >= 0
        if not is_measured and not keep:
            continue

        coordinates, coordinate_jacobian = system.observe(node, mean)
        rows, targets = data.at(max(row, 0))
        if not is_measured:  # The smoother still needs a step here, so the update is made with no measurements.
            rows = rows[:0]
            targets = targets[:0]
        if keep:
            outputs = _predicted_outputs(mean, covariance, len(transition), coordinates, coordinate_jacobian)

        observation = rows @ coordinate_jacobian
        cross_covariance = observation @ covariance
        predicted_covariance = cross_covariance @ observation.T + (rows * system.rough) @ rows.T
        whitener, variances = _innovation_whitener(predicted_covariance, noise)
        gain = whitener @ cross_covariance
        innovation = whitener @ (targets - rows @ coordinates)
        mean += innovation @ gain
        covariance -= gain.T @ gain

        if is_measured:
            squares[row] = innovation @ innovation
            scores[row] = innovation @ whitener @ rows
            likelihoods[row] = -0.5 * (squares[row] + np.log(variances).sum())
        if keep:
            steps.append(_Step(transition, whitener @ observation, gain, innovation, outputs))

    scores /= np.sqrt(np.mean(scores**2, axis=0)) + 1e-300
    return Filtered(
        mean=mean,
        covariance=covariance,
        squares=squares,
        likelihoods=np.nan_to_num(likelihoods, nan=-1e100, neginf=-1e100),
        persistence=lag_one_correlation(scores, 1),
        steps=steps,
    )


def _predict(system: System, node: int, mean: Array, covariance: Array) -> Array:
    """Advance `mean` and `covariance` to `node`, in place, and return ∂f/∂s. Only the first n entries change."""
    advanced, transition, process_covariance = system.advance(node, mean, covariance)
    n = len(advanced)
    mean[:n] = advanced

    cross_covariance = transition @ covariance
    covariance[:n] = cross_covariance
    covariance[:, :n] = cross_covariance.T
    dynamic_block = cross_covariance @ transition.T
    covariance[:n, :n] = (dynamic_block + dynamic_block.T) / 2 + process_covariance
    return transition


def _predicted_outputs(mean: Array, covariance: Array, n: int, coordinates: Array, jacobian: Array) -> _Outputs:
    """The linearised distribution of (s[:n], g(s)), where g(s) is `coordinates` and ∂g/∂s is `jacobian`."""
    cross_covariance = np.concatenate([covariance[:n], jacobian @ covariance])
    return _Outputs(
        mean=np.concatenate([mean[:n], coordinates]),
        cross_covariance=cross_covariance,
        covariance=np.concatenate([cross_covariance[:, :n], cross_covariance @ jacobian.T], axis=1),
    )


def _innovation_whitener(predicted_covariance: Array, noise: float) -> tuple[Array, Array]:
    """W, (k, k), with WᵀW = S⁻¹, and the eigenvalues of S = `predicted_covariance` + νI."""
    size = len(predicted_covariance)
    if size > 1 and np.isfinite(predicted_covariance).all():
        eigenvalues, eigenvectors = np.linalg.eigh(predicted_covariance)
    else:  # A pass that has diverged goes on as NaN, and so has a lower likelihood than any other.
        eigenvalues = predicted_covariance.diagonal()
        eigenvectors = np.eye(size)
    variances = np.maximum(eigenvalues, 0) + noise
    return (eigenvectors / np.sqrt(variances)).T, variances


def smooth(filtered: Filtered) -> tuple[Array, Array]:
    """The distribution of (s[:n], g(s)) at each node after the first, given all the measurements.

    Returns the means, (N − 1, n + R), and the covariances, (N − 1, n + R, n + R). This is Durbin and Koopman's backward
    recursion, whose vector r is the `adjoint` and whose matrix N is the `information`.
    """
    size = len(filtered.mean)
    adjoint = np.zeros(size)
    information = np.zeros((size, size))
    means = []
    covariances = []
    for transition, observation, gain, innovation, outputs in reversed(filtered.steps):
        # Back through the update: r ← HᵀS⁻¹v + Lᵀr and N ← HᵀS⁻¹H + LᵀNL, where L = I − PHᵀS⁻¹H.
        # The change in N is formed as a matrix plus its transpose, which keeps N symmetric.
        adjoint += (innovation - gain @ adjoint) @ observation
        weighted_gain = gain @ information
        half_factor = (weighted_gain @ gain.T + np.eye(len(innovation))) @ observation / 2 - weighted_gain
        half_change = observation.T @ half_factor
        information += half_change + half_change.T

        cross_covariance = outputs.cross_covariance
        means.append(outputs.mean + cross_covariance @ adjoint)
        covariances.append(outputs.covariance - cross_covariance @ information @ cross_covariance.T)

        # Back through the prediction: r ← Fᵀr and N ← FᵀNF, where F is the identity below its first n rows.
        n = len(transition)
        dynamic_entries = adjoint[:n].copy()
        adjoint[:n] = 0
        adjoint += dynamic_entries @ transition
        for view in (information, information.T):
            dynamic_rows = view[:n].copy()
            view[:n] = 0
            view += transition.T @ dynamic_rows
    return np.array(means[::-1]), np.array(covariances[::-1])
