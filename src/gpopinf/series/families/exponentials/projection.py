"""The fit of the rates by variable projection (Golub and Pereyra, 1973).

At fixed rates the model is linear in its amplitudes, so they are eliminated by least squares. The optimiser then
moves the rates alone.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from gpopinf.dynamics.signal import Signal
from gpopinf.runtime.arrays import Array
from gpopinf.series.families.exponentials.terms import Design, Run, Terms, design
from gpopinf.series.member import RESOLUTION, Training
from gpopinf.statespace.red_noise import FIRST_ORDER, fit_red_noise

_MOST_RUNS = 8  # each has amplitudes of its own, so the cost is cubic in their number
_MOST_ROWS = 1500
_MOST_COLUMNS = 16  # the leading coordinates, which hold all that can move a rate
_MOST_ROWS_FOR_COARSE_FIT = 150  # with more, a coarse fit of the red noise would lose more than a term costs
_MOST_COLUMNS_AT_FULL_PENALTY = 3
_RIDGE = 1e-10  # on normalised columns: it keeps terms from cancelling at huge amplitudes
_FASTEST_GROWTH = 6.0  # e-foldings over the span
_MISFIT_TOLERANCE = 1e-3  # a relative fall of the squared residual; with 100 snapshots, 0.05 in log likelihood

# In log likelihood. Akaike's penalty is 1, and little more is needed because a useless amplitude is shrunk later.
_AMPLITUDE_PENALTY = 1.25


def scaled_inputs(inputs: Signal, start: float, span: float, sizes: Array) -> Signal:
    """`inputs` as a function of τ = (t − start) / span, and divided by their `sizes`, (p,)."""
    return Signal((inputs.times - start) / span, inputs.values / sizes)


@dataclass(frozen=True)
class Projection:
    """The least-squares fit of the amplitudes at one set of rates."""

    terms: Terms
    design: Design
    inverse: Array  # (k, m), the pseudo-inverse of the design matrix
    amplitudes: Array  # (k, R)
    residual: Array  # (m, R)
    misfit: float  # the sum of squared residuals, plus the ridge penalty

    def normal_equations(self) -> tuple[Array, Array]:
        """JᵀJ, (P, P), and Jᵀr, (P,), for a Gauss–Newton step in the parameters p of the rates.

        J = (I − F F⁺) ∂(F a)/∂p is Kaufman's Jacobian, for the design matrix F and the amplitudes a.
        """
        derivatives = self.design.by_parameters(self.terms, self.amplitudes)
        projected = derivatives - self.design.values @ (self.inverse @ derivatives)
        jacobian_rows = projected.reshape(len(derivatives), -1)
        return jacobian_rows @ jacobian_rows.T, jacobian_rows @ self.residual.ravel()


class Samples:
    """The part of the training data to which rates are fitted: a few runs, thinned at random if they are long."""

    def __init__(self, training: Training) -> None:
        trajectories = training.trajectories[:_MOST_RUNS]
        self._trajectories = trajectories
        self.span = max(float(np.ptp(trajectory.times)) for trajectory in trajectories)

        input_values = np.vstack([trajectory.inputs(trajectory.times) for trajectory in trajectories])
        largest_inputs = np.abs(input_values).max(axis=0)
        self.input_sizes = np.where(largest_inputs > 0, largest_inputs, 1.0)

        generator = np.random.default_rng(0)
        rows_per_run = _MOST_ROWS // len(trajectories)
        self.runs: list[Run] = []
        values = []
        noise_scales = []
        for number, trajectory in enumerate(trajectories):
            rows = np.sort(generator.permutation(len(trajectory.times))[:rows_per_run])
            times = (trajectory.times[rows] - trajectory.times[0]) / self.span
            inputs = scaled_inputs(trajectory.inputs, trajectory.times[0], self.span, self.input_sizes)
            self.runs.append(Run(times, inputs.simplified(0, times[-1], max(200, 2 * len(rows))), number))
            values.append(trajectory.values[rows])
            noise_scales.append(trajectory.noise_scale[rows])

        self.times = np.concatenate([run.times for run in self.runs])
        self.noise_scale = np.concatenate(noise_scales)
        self.all_values = np.vstack(values)
        self.values = np.ascontiguousarray(self.all_values[:, :_MOST_COLUMNS])
        self.fastest_growth = 0.0 if training.driven else _FASTEST_GROWTH  # a plant that is run open loop is stable
        self.floor = RESOLUTION**2 * float(np.mean(self.values**2))  # the least residual variance that matters

    @cached_property
    def highest_frequency(self) -> float:
        """The Nyquist frequency of the shortest time step, in radians per span.

        Unequally spaced times resolve more than equally spaced ones, but no more than twice as much.
        """
        effective_steps = []
        for trajectory in self._trajectories:
            steps = np.diff(np.unique(trajectory.times)) / self.span
            effective_steps.append(max(steps.min(), steps.mean() / 2))
        return float(np.pi / min(effective_steps))

    def project(self, terms: Terms) -> Projection:
        """Fit the amplitudes for these rates, by least squares with a slight ridge penalty."""
        functions = design(terms, self.runs, len(self.runs))
        gram = functions.values.T @ functions.values
        gram.flat[:: len(gram) + 1] = gram.diagonal() * (1 + _RIDGE) + 1e-12
        inverse = lapack.dposv(gram, functions.values.T)[1]

        amplitudes = inverse @ self.values
        residual = self.values - functions.values @ amplitudes
        ridge_penalty = _RIDGE * float(gram.diagonal() @ np.sum(amplitudes**2, axis=1))
        misfit = float(np.vdot(residual, residual)) + ridge_penalty
        return Projection(
            terms=terms, design=functions, inverse=inverse, amplitudes=amplitudes, residual=residual, misfit=misfit
        )

    def optimise(self, terms: Terms, iterations: int = 20) -> Projection:
        """Minimise the misfit over the parameters of `terms`, within bounds, by the Levenberg–Marquardt method."""
        best = self.project(terms)
        if not len(terms.parameters):
            return best

        is_growth_rate = terms.growth.any(axis=0)
        lower = np.where(is_growth_rate, -self.highest_frequency / 4, 0.1)
        upper = np.where(is_growth_rate, self.fastest_growth, self.highest_frequency)
        tolerance = _MISFIT_TOLERANCE * min(1, 300 / best.residual.size) ** 0.5
        damping = 1e-3
        for _ in range(iterations):
            curvature, gradient = best.normal_equations()
            scale = np.diag(curvature.diagonal() + 1e-9 * curvature.diagonal().max() + 1e-300)
            for _ in range(6):
                parameters = best.terms.parameters + np.linalg.solve(curvature + damping * scale, gradient)
                trial = self.project(replace(terms, parameters=np.clip(parameters, lower, upper)))
                if trial.misfit < best.misfit:
                    break
                damping *= 8
            else:
                break  # no step lowers the misfit

            relative_fall = 1 - trial.misfit / best.misfit
            best = trial
            damping /= 8
            if relative_fall < tolerance or best.misfit < self.floor * best.residual.size:
                break
        return best

    def penalty(self, terms: Terms, function_count: int, per_amplitude: float = _AMPLITUDE_PENALTY) -> float:
        """The log likelihood that the terms must gain to be worth their unknowns. Infinite if they are too many.

        A growth rate costs log(m) / 2, as in the BIC. A frequency, which is known to 1 / m^1.5, costs three times
        that. A trend costs as much as a growth rate although its own is fixed, because a spurious trend would grow
        without bound. The amplitudes have Akaike's penalty, with a correction for small samples.
        """
        row_count, column_count = self.values.shape
        growth_count = terms.growth.any(axis=0).sum() + np.count_nonzero(terms.fixed)
        frequency_count = terms.frequency.any(axis=0).sum()
        rate_penalty = (3 * frequency_count + growth_count) * np.log(row_count) / 2

        degrees_of_freedom = row_count - function_count - len(terms.parameters) / column_count - 1
        if degrees_of_freedom <= row_count / 4:
            return np.inf
        amplitude_penalty = per_amplitude * column_count * function_count * row_count / degrees_of_freedom
        return float(rate_penalty + amplitude_penalty)

    def score(self, fit: Projection) -> float:
        """The log likelihood of the residual as red noise, less the `penalty`.

        If the residual were taken for white noise, terms would be added to follow its slow swings.
        """
        mean_squares = np.mean(fit.residual**2, axis=0)
        floor = self.floor + np.maximum(0.1 * mean_squares.mean() - mean_squares, 0)  # a tiny coordinate weighs little
        coarse = len(fit.residual) <= _MOST_ROWS_FOR_COARSE_FIT
        _, likelihood = fit_red_noise(
            self.times, self.noise_scale, fit.residual, FIRST_ORDER, floor=floor, coarse=coarse
        )

        per_amplitude = _AMPLITUDE_PENALTY
        if fit.residual.shape[1] > _MOST_COLUMNS_AT_FULL_PENALTY:
            # A term is absent from most coordinates. There it is charged about what it gains.
            amplitude_variances = np.outer(np.sum(fit.inverse**2, axis=1), mean_squares + floor)
            gains = fit.amplitudes**2 / amplitude_variances / 2
            per_amplitude = float(np.clip(gains + 0.2, 0.4, 1.2 * _AMPLITUDE_PENALTY).mean())
        return likelihood - self.penalty(fit.terms, len(fit.amplitudes), per_amplitude)

    def peaks(self, residual: Array, growth: float = 0.0) -> tuple[Array, Array]:
        """The angular frequencies and the powers of the peaks in the periodogram of `residual`, strongest first.

        The periodogram has the window exp(growth · τ), and is summed over the runs and the largest coordinates.
        The times are rounded to a grid three times finer than Nyquist's, so that an FFT applies.
        """
        step = np.pi / self.highest_frequency / 3
        fft_size = 1 << int(np.ceil(np.log2(4 / step)))
        energy = np.sum(residual**2, axis=0)
        column_count = max(4, np.sum(energy > energy.max() / 2))
        columns = np.argsort(-energy)[:column_count]

        power = np.zeros(1)
        run_ends = np.cumsum([len(run.times) for run in self.runs])
        for run, run_residual in zip(self.runs, np.split(residual, run_ends[:-1]), strict=True):
            window = np.exp(growth * run.times)
            binned = np.zeros((fft_size, len(columns)))
            np.add.at(binned, np.round(run.times / step).astype(int), window[:, None] * run_residual[:, columns])
            spectrum = np.fft.rfft(binned, axis=0)[: fft_size // 6]
            power = power + np.sum(np.abs(spectrum) ** 2, axis=1) / (window @ window)

        is_peak = (power[1:-1] >= power[:-2]) & (power[1:-1] > power[2:])
        peak_bins = 1 + np.flatnonzero(is_peak)
        if not len(peak_bins):
            peak_bins = np.ones(1, dtype=int)
        peak_bins = peak_bins[np.argsort(-power[peak_bins])]
        return 2 * np.pi * peak_bins / (fft_size * step), power[peak_bins]


def samples_of(training: Training) -> Samples:
    """The `Samples` of `training`, which are made once and shared by the families."""
    if Samples not in training.memo:
        training.memo[Samples] = Samples(training)
    samples: Samples = training.memo[Samples]
    return samples
