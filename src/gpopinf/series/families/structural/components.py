"""The structural model of one series, in units of its standard deviation and of the data's usual time step.

    y = level + red + Σₕ (aₕ cos ωₕt + bₕ sin ωₕt) + β·u + white,    d level = slope dt + noise

The slope may persist or decay, and the red noise may be rough or smooth. The amplitudes a and b are random walks.
The n states are the level and its slope, the red noise and its forcing, and then a, b and β. `compiled/components.py`
has their dynamics.
"""

from typing import NamedTuple, Self

import numpy as np

from gpopinf.compiled.components import MOVING, filter_components, simulate_components, smooth_components
from gpopinf.core.posterior import paired_normal
from gpopinf.numerics import eigen_root
from gpopinf.runtime.arrays import Array

_PRIOR_LEVEL_VARIANCE = 25.0
_MOST_NORMALS = 4_000_000  # random numbers that are held in memory at once


def waves(times: Array, frequencies: Array) -> Array:
    """The cosines and then the sines of H `frequencies`, in cycles per unit of time: (m, 2 H)."""
    phases = 2 * np.pi * np.outer(times, frequencies)
    return np.hstack([np.cos(phases), np.sin(phases)])


def loadings_of(times: Array, frequencies: Array, inputs: Array) -> Array:
    """The coefficient of each state in y at each of `times`, (m, n). `inputs` is (m, p)."""
    level_and_red = np.tile([1.0, 0.0, 1.0, 0.0], (len(times), 1))
    return np.hstack([level_and_red, waves(times, frequencies), inputs])


class Belief(NamedTuple):
    """A Gaussian distribution of the n states at one time."""

    time: float
    mean: Array  # (n, k), for each of k columns of data
    covariance: Array  # (n, n), which the columns share


class Components(NamedTuple):
    """The model at one value of its hyperparameters."""

    white: float  # the white noise's variance
    sizes: Array  # (6,), of the trend and the red noise, as `compiled/components.py` takes them
    drift: Array  # (n,), the intensity of each state's random walk
    covariance: Array  # (n, n), of the states before any data

    @classmethod
    def of(cls, sizes: Array, power: Array, inputs: int) -> Self:
        """The model with this number of `inputs`, where `power`, (H,), is the variance of each frequency's amplitudes.

        The hyperparameters, `sizes`, (8,), are:

            0  the white noise's variance           4  the variance of the rough red noise
            1  the intensity of the level's noise   5  the variance of the smooth red noise
            2  the slope's variance                 6  the red noise's time constant
            3  the slope's time constant            7  the intensity of the amplitudes' drift, relative to their power
        """
        white, _, slope_variance, _, rough_variance, smooth_variance, _, relative_drift = sizes.tolist()

        # Each frequency drifts in proportion to the geometric mean of its own power and the average power.
        amplitude_drift = relative_drift * np.sqrt(power * power.sum() / max(len(power), 1))
        drift = np.concatenate([np.zeros(MOVING), amplitude_drift, amplitude_drift, np.zeros(inputs)])

        # The slope and the red noise start from their stationary distributions.
        first_variances = [_PRIOR_LEVEL_VARIANCE, slope_variance, rough_variance + smooth_variance, 2 * smooth_variance]
        covariance = np.diag(np.concatenate([first_variances, power, power, np.ones(inputs)]))
        covariance[2, 3] = covariance[3, 2] = smooth_variance
        return cls(white, np.array(sizes[1:7], dtype=float), drift, covariance)

    def prior(self, time: float, columns: int = 1) -> Belief:
        """The states' distribution before any data."""
        return Belief(time, np.zeros((len(self.drift), columns)), self.covariance.copy())

    def filter(
        self, belief: Belief, times: Array, loadings: Array, y: Array, noise: Array
    ) -> tuple[Belief, Array, Array, float]:
        """Run the Kalman filter from `belief` through `y`, (m, k), whose variances `noise`, (m,), are ∞ in a gap.

        Returns the last belief; the innovations, (m, k); cov(states, y) and then the innovation's precision at each
        time, (m, n + 1); and log det cov(y).
        """
        steps = times.copy()
        steps[1:] -= times[:-1]
        steps[:1] -= belief.time

        # The compiled routine writes to these four.
        mean = belief.mean.copy()
        covariance = belief.covariance.copy()
        innovations = np.empty(y.shape)
        gains = np.empty((len(y), len(mean) + 1))
        log_determinant = filter_components(
            steps, loadings, y, noise, self.sizes, self.drift, mean, covariance, innovations, gains
        )

        end_time = times[-1] if len(times) else belief.time
        return Belief(end_time, mean, covariance), innovations, gains, log_determinant

    def paths(
        self,
        belief: Belief,
        times: Array,
        loadings: Array,
        y: Array,
        noise: Array,
        draws: int,
        random: np.random.Generator,
    ) -> Array:
        """Draw paths of the signal, (m, draws), given `belief` and those values of `y`, (m,), whose `noise` is finite.

        This is the simulation smoother of Durbin and Koopman (2002): a path of the prior, plus the smoothed difference
        between the data and noisy measurements of that path.
        """
        steps = np.diff(times, prepend=belief.time)
        signal = self._prior_paths(belief, steps, loadings, draws, random)
        observed = np.isfinite(noise)
        if not observed.any():
            return signal

        noise_sd = np.sqrt(np.where(observed, noise, 0))
        simulated = signal + noise_sd[:, None] * paired_normal(random, draws, len(y)).T
        difference = np.ascontiguousarray((y[:, None] - simulated) * observed[:, None])

        # The smoother overwrites the innovations with the difference less its smoothed signal.
        zero_mean = belief._replace(mean=np.zeros((len(self.drift), draws)))
        _, residuals, gains, _ = self.filter(zero_mean, times, loadings, difference, noise)
        smooth_components(steps, loadings, self.sizes, residuals, gains)
        return signal + difference - residuals

    def _prior_paths(
        self, belief: Belief, steps: Array, loadings: Array, draws: int, random: np.random.Generator
    ) -> Array:
        """Draw paths of the signal, (m, draws), given `belief` alone."""
        state_count = len(belief.covariance)
        states = belief.mean + eigen_root(belief.covariance) @ paired_normal(random, draws, state_count).T

        signal = np.zeros((len(steps), draws))
        chunk_length = max(1, _MOST_NORMALS // states.size)
        for first in range(0, len(steps), chunk_length):
            rows = slice(first, first + chunk_length)
            normal = np.ascontiguousarray(paired_normal(random, draws, loadings[rows].size).T)
            normal = normal.reshape(-1, *states.shape)
            simulate_components(steps[rows], loadings[rows], self.sizes, self.drift, normal, states, signal[rows])
        return signal
