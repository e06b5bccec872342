"""The extended Kalman filter that takes a fitted polynomial model through later measurements.

The filter's state is the model's state q, (r,), and then the whitened operators ξ ~ N(0, I), (P,), where
O = its fitted mean + factor @ ξ.

A nonlinear model can lose track of its state, as a chaotic one does in a long gap. The filter is then run again from
several training snapshots. Passes that explain the measurements equally well but disagree widen the result.
"""

from dataclasses import dataclass

import numpy as np

from gpopinf.core.state_space import SmoothedStates, StateSpaceModel
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.integrate import make_control, solve_sensitivities
from gpopinf.runtime.arrays import Array
from gpopinf.series.families.polynomial.decoder import Decoder
from gpopinf.statespace.extended import Filtered, Nodes, run_filter, smooth
from gpopinf.statespace.measurements import Measurements
from gpopinf.statespace.tuning import Tuning, tune

# Limits on the state's variance, relative to the data's.
_AMBIGUOUS_VARIANCE = 0.01  # past it, the state may have taken the wrong side of a saddle
UNSURE_VARIANCE = 0.3  # past it, the state is lost if its variance has also quadrupled since the last measurement
_LOST_VARIANCE = 3.0  # past it, the state is lost in any case

_RESTARTS = 4

# A pass is kept if its log likelihood is this close to the best, because a learned symmetry is not exact.
_LIKELIHOOD_TOLERANCE = 5.0
_LIKELIHOOD_TOLERANCE_PER_TIME = 0.5

_RED_NOISE_INFLATION = 3.0  # on the variance of the decoder's residual, which the filter wrongly takes for white


@dataclass(frozen=True)
class FittedPolynomial:
    """What the filter needs of a `PolynomialMember`, whose fields these are."""

    model: StateSpaceModel
    factor: Array
    smoothed: SmoothedStates  # of the run that the measurements continue
    step: float
    rotation: Array
    decoder: Decoder
    rough: Array

    @property
    def rank(self) -> int:
        """The number of states, r."""
        return self.model.dynamics.rank


class PolynomialSystem:
    """A polynomial model as a `statespace.extended.System`, for one pass of the filter.

    `added_noise` is the further process noise of a `Tuning`. If the state is lost, it starts again from `restart`, or
    else from the data's mean. With `forget`, it counts as lost from the outset.
    """

    def __init__(
        self,
        fitted: FittedPolynomial,
        data: Trajectory,
        nodes: Nodes,
        added_noise: float,
        restart: Array | None = None,
        forget: bool = False,
    ) -> None:
        model = fitted.model
        rank = fitted.rank
        self._fitted = fitted
        self._nodes = nodes
        self._restart = restart
        self._forget = forget
        self.times = nodes.times
        self.nonlinear = bool(set(model.dynamics.operators) & set("HG"))

        states = data.values[:, :rank] @ fitted.rotation
        self.data_covariance = np.atleast_2d(np.cov(states.T))
        self._data_mean = states.mean(axis=0)

        self.process_noise = model.process_noise + added_noise * self.data_covariance.diagonal() / fitted.step
        decoder_variances = [_RED_NOISE_INFLATION * process.variance for process in fitted.decoder.processes]
        self.rough = np.append(fitted.rough, decoder_variances)

        state_sizes = np.full(rank, fitted.decoder.size)
        self._field = model.dynamics.field(data.inputs)
        self._control = make_control(state_sizes, radius=1e6 * state_sizes, max_steps=5000)
        self._identity = np.eye(rank)

        # The Jacobian of the R coordinates. `observe` fills in the decoded rows.
        self._jacobian = np.zeros((len(self.rough), rank + len(fitted.factor)))
        self._jacobian[:rank, :rank] = fitted.rotation

        # These change as the pass goes on. The variances are relative to the data's.
        self.lost = False
        self.peak_variance = 0.0
        self._variance_limit = 0.0

    def prior(self) -> tuple[Array, Array]:
        """The mean and the covariance of (q, ξ) at the end of the training data."""
        smoothed = self._fitted.smoothed
        unknowns = len(self._fitted.factor)
        factor = np.vstack([smoothed.end_factor, np.eye(unknowns, unknowns + self._fitted.rank)])
        return np.append(smoothed.mean[-1], np.zeros(unknowns)), factor @ factor.T

    def advance(self, node: int, mean: Array, covariance: Array) -> tuple[Array, Array, Array]:
        """The predicted q at `node`, (r,); its Jacobian in (q, ξ), (r, r + P); and the added covariance, (r, r)."""
        rank = self._fitted.rank

        # Far from the data, the state's variance is compared with its distance from them instead.
        offset = mean[:rank] - self._data_mean
        relative_variance = covariance[:rank, :rank].trace() / max(self.data_covariance.trace(), offset @ offset / 4)
        self.peak_variance = max(self.peak_variance, relative_variance)

        # The limit is set anew at the start and after each measurement. A linear model never loses its state.
        if node == 1 or self._nodes.row[node - 1] >= 0:
            if self.nonlinear:
                self._variance_limit = min(max(4 * relative_variance, UNSURE_VARIANCE), _LOST_VARIANCE)
            else:
                self._variance_limit = np.inf

        if relative_variance < self._variance_limit and not (node == 1 and self._forget):
            prediction = self._linearised_step(node, mean, relative_variance)
            if prediction is not None:
                return prediction

        # The state is lost until the next measurement, and could be anywhere among the data.
        self.lost = True
        self._variance_limit = -np.inf
        state = self._data_mean if self._restart is None or self._nodes.row[node] < 0 else self._restart
        return state, np.zeros((rank, len(mean))), self.data_covariance

    def _linearised_step(self, node: int, mean: Array, relative_variance: float) -> tuple[Array, Array, Array] | None:
        """The result of `advance` by integrating the model and its sensitivities, or None if that fails."""
        fitted = self._fitted
        rank = fitted.rank
        start_time = self.times[node - 1]
        interval = self.times[node] - start_time

        operators = fitted.model.operators.ravel() + fitted.factor @ mean[rank:]
        states, by_state, by_operators = solve_sensitivities(
            self._field, self._control, operators, mean[:rank], start_time, self.times[node : node + 1]
        )
        if not np.isfinite(by_operators.sum()):
            return None
        jacobian = np.concatenate([by_state[0], by_operators[0] @ fitted.factor], axis=1)

        # On average, the process noise passes through half of the transition.
        half_transition = (by_state[0] + self._identity) / 2
        added = (half_transition * self.process_noise * interval) @ half_transition.T
        if self.nonlinear:
            # Allow for the terms of second order, which the linearisation leaves out.
            added += min(relative_variance, UNSURE_VARIANCE) ** 2 * interval / fitted.step * self.data_covariance
        return states[0], jacobian, added

    def observe(self, node: int, mean: Array) -> tuple[Array, Array]:
        """The R coordinates at `mean`, and their Jacobian in (q, ξ), (R, r + P)."""
        rank = self._fitted.rank
        rotation = self._fitted.rotation
        decoder = self._fitted.decoder
        if not decoder.weights.any():
            return self._jacobian[:, :rank] @ mean[:rank], self._jacobian

        # The decoder is differentiated by forward differences.
        leading = rotation @ mean[:rank]
        increment = 1e-6 * decoder.size
        points = np.vstack([leading, leading + increment * rotation.T])
        decoded = decoder(points[None])[0]
        self._jacobian[rank:, :rank] = (decoded[1:] - decoded[0]).T / increment
        return np.append(leading, decoded[0]), self._jacobian


def filter_passes(
    fitted: FittedPolynomial, data: Trajectory, nodes: Nodes, later: Measurements, noise: float | None
) -> tuple[Tuning, list[Filtered]]:
    """Tune the filter. Returns the tuning, and the passes that explain the measurements well, the preferred one first.

    There is a single pass, unless the model is nonlinear, is only partly observed, and may have lost its state.
    """
    systems: list[PolynomialSystem] = []

    def run(tuning: Tuning, restart: Array | None = None, forget: bool = False) -> Filtered:
        system = PolynomialSystem(fitted, data, nodes, tuning.added_noise, restart, forget)
        systems.append(system)
        return run_filter(system, nodes, later, tuning.noise, True)

    tuning, filtered = tune(run, later, noise)
    untuned = systems[0]
    partly_observed = np.median(later.counts) < fitted.rank
    may_be_astray = untuned.lost or tuning.added_noise or untuned.peak_variance > _AMBIGUOUS_VARIANCE
    if not (untuned.nonlinear and partly_observed and may_be_astray):
        return tuning, [filtered]

    # Restart from the fifth of the training snapshots that agree best with the first measurement.
    rows, targets = later.at(0)
    squared_residuals = np.sum((data.values @ rows.T - targets) ** 2, axis=1)
    plausible = np.argsort(squared_residuals)[: len(data.times) // 5 + 2]
    passes = [filtered]
    for restart in _far_apart(data.values[plausible, : fitted.rank] @ fitted.rotation):
        passes.append(run(tuning, restart, forget=not untuned.lost))

    # The first measurements show only where a pass began, so they are not scored.
    scored = slice(len(later.times) // 3, None)
    scores = np.array([result.likelihoods[scored].sum() for result in passes])
    least_score = scores.max() - _LIKELIHOOD_TOLERANCE - _LIKELIHOOD_TOLERANCE_PER_TIME * len(later.times[scored])

    # The original pass is preferred, unless it lost its state. The others are in the order of their scores.
    order = sorted(range(len(passes)), key=lambda k: (k > 0 or untuned.lost, -scores[k]))
    return tuning, [passes[k] for k in order if scores[k] > least_score]


def smooth_passes(passes: list[Filtered], rank: int) -> tuple[Array, Array, Array]:
    """Smooth the passes, and give the H distinct ones equal weights. N counts the nodes after the first.

    Returns the mean of q and then of the coordinates, (N, r + R); the variance of q, (N, r), which includes that
    between the passes; and each pass's last q less their mean, (H, r).
    """
    smoothed = [smooth(filtered) for filtered in passes]
    means = np.array([pass_means for pass_means, _ in smoothed])
    covariances = np.array([pass_covariances for _, pass_covariances in smoothed])
    del smoothed  # The covariances are large.

    total_variances = np.einsum("hnii->hn", covariances[:, :, :rank, :rank])
    distinct = _distinct(means[:, :, :rank], total_variances)
    means = means[distinct]
    covariances = covariances[distinct]

    mean = means.mean(axis=0)
    deviations = (means - mean)[:, :, :rank]
    within_passes = np.maximum(np.einsum("hnii->hni", covariances)[:, :, :rank], 0)
    variance = np.mean(within_passes + deviations**2, axis=0)
    return mean, variance, deviations[:, -1]


def _far_apart(states: Array) -> list[Array]:
    """A few of `states`, (m, r), each at the 90th percentile of the distance from their mean and the earlier ones."""
    chosen = [states.mean(axis=0)]
    for _ in range(_RESTARTS):
        squared_distances = np.sum((states[:, None] - np.array(chosen)) ** 2, axis=2).min(axis=1)
        farthest = np.argsort(squared_distances)[int(0.9 * len(states))]
        chosen.append(states[farthest])
    return chosen[1:]


def _distinct(means: Array, variances: Array) -> list[int]:
    """The indices of the passes that do not mostly repeat an earlier one.

    `means` is (passes, N, r), and `variances`, (passes, N), are summed over the states. Two passes differ if they are
    more than two standard deviations apart at more than a quarter of the nodes.
    """

    def differs(k: int, earlier: int) -> bool:
        squared_distances = np.sum((means[k] - means[earlier]) ** 2, axis=1)
        return bool(np.mean(squared_distances > 4 * variances[earlier]) > 0.25)

    kept: list[int] = []
    for k in range(len(means)):
        if all(differs(k, earlier) for earlier in kept):
            kept.append(k)
    return kept
