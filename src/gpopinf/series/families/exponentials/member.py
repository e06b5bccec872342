"""A sum of exponentials plus red noise, as a member of a mixture.

`Exponentials` is the fitted member, and `UpdatedExponentials` is what later measurements make of it. The
state-space model of that update is in `filtering`, and the inference from a new start is in `new_start`.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpopinf.core.findings import Finding, Phrase
from gpopinf.core.model import Draws
from gpopinf.core.posterior import Stream, paired_normal
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.signal import Signal
from gpopinf.numerics import resampled_indices, symmetric_root
from gpopinf.runtime.arrays import Array
from gpopinf.series.families.exponentials.filtering import TIMES_PER_CHUNK, FirstRunSum, Linearisation, SumSystem
from gpopinf.series.families.exponentials.new_start import free_amplitude_posterior, free_amplitude_prior, phase_weights
from gpopinf.series.families.exponentials.terms import Design, Run, Terms, design
from gpopinf.series.member import Assimilation, Member, Request, Updated
from gpopinf.statespace.extended import Filtered, Nodes, run_filter, smooth
from gpopinf.statespace.measurements import Measurements
from gpopinf.statespace.red_noise import RedNoise, transition_of
from gpopinf.statespace.tuning import Tuning, tune

_NEGLIGIBLE_GROWTH = 0.1  # e-foldings over the span, below which a term is described as a trend, or as undamped
_MOST_DESCRIBED_TERMS = 6
_PHASE_COUNT = 720  # points on one period of an orbit
_TOLERATED_START_SPREAD = 0.1  # that a start may leave in the hidden states, relative to the signal's size


@dataclass(frozen=True)
class Exponentials(Member):
    """Coordinate j is F(t) @ amplitudes[j] plus the red noise processes[j], where F is the k functions of `design`.

    The posterior is Gaussian. With standard normal z and zⱼ, the rates' parameters change by δp = rate_factor z,
    and δamplitudes[j] = coupling[j] z + amplitude_factor[j] zⱼ. Draws are linear in both, so terms that nearly
    cancel in the mean do so in each draw.
    """

    family: str
    terms: Terms
    span: float  # the unit of the scaled time τ
    input_sizes: Array  # (p,)
    runs: int
    amplitudes: Array  # (R, k)
    amplitude_factor: Array  # (R, k, k)
    rate_factor: Array  # (P, P)
    coupling: Array  # (R, k, P)
    processes: tuple[RedNoise, ...]  # (R,)

    extrapolates = True  # a trend is meant to leave the range of the data

    @property
    def rank(self) -> int:
        """The number of coordinates R, all of which are modelled."""
        return len(self.processes)

    @property
    def size(self) -> int:
        """The number of states: two for each oscillation, one for each decay, and those of the red noise."""
        noise_states = sum(2 if process.damping > 0 else 1 for process in self.processes if not process.is_white)
        return int(len(self.terms.fixed) + self.terms.oscillating.sum() + noise_states)

    @property
    def noise(self) -> Array:
        """The variance of the measurement noise, (R,)."""
        return np.array([process.noise for process in self.processes])

    def describe(self) -> Phrase:
        """Describe the orbit, or the strongest terms, or, without terms, the leading coordinate's red noise."""
        if self.family == "periodic":
            return _describe_orbit(self.terms, self.span)
        rates = self.terms.rates
        if not len(rates):
            return _describe_red_noise(self.processes[0], self.span)

        unit_inputs = Signal(np.array([0.0, 1]), np.ones((2, len(self.input_sizes))))
        functions = self._scaled_design(np.linspace(0, 1, 200), unit_inputs, 0)
        strengths = []
        for term in range(len(rates)):
            in_term = functions.term == term
            strengths.append(np.linalg.norm(functions.values[:, in_term] @ self.amplitudes.T[in_term]))
        strongest = np.argsort(strengths)[::-1][:_MOST_DESCRIBED_TERMS]
        return Phrase("{terms}", {"terms": [_describe_term(rates[term], self.span) for term in strongest]})

    def draw(self, request: Request) -> Draws:
        """Draw paths, with the red noise conditioned on the known data, and the hidden states on any new start."""
        scenario = request.scenario
        run = scenario.trajectory
        if scenario.start is None and run < self.runs:
            data = request.data if scenario.continues else request.data.rows(slice(1))
            forecast_design = self._design(scenario.solved_times, scenario.inputs, data.times[0], run)
            data_design = self._design(data.times, data.inputs, data.times[0], run)
            return Draws(self._paths(request, data, data_design, forecast_design), 0)

        # The run has no fitted amplitudes. Use as few of its snapshots as fix the hidden states.
        start = replace(scenario.start or request.data, inputs=scenario.inputs)
        forecast_design = self._design(scenario.solved_times, scenario.inputs, start.times[0], 0)
        count = 1
        while True:
            paths, spread = self._paths_from_start(request, start.rows(slice(count)), forecast_design)
            if spread < _TOLERATED_START_SPREAD or count >= len(start.times):
                break
            count = min(2 * count, len(start.times))

        findings = []
        if count > 1:
            findings.append(Finding("start_rows", {"count": count}))
        if spread > 3 * _TOLERATED_START_SPREAD:
            findings.append(Finding("hidden_start", {"count": count}))
        return Draws(paths, 0, findings)

    def update(self, data: Trajectory, later: Measurements, noise: float | None) -> Assimilation:
        """Take in later measurements, by an extended Kalman smoother over the red noise, rates and amplitudes."""
        return _update(self, data, later, noise)

    def passes_through(self, start: Trajectory) -> bool:
        """Whether this periodic orbit passes through the first snapshot of `start`."""
        orbit = self._orbit_at(self._phases[:, None])
        snapshot = start.rows(slice(1))
        signal_size = np.sqrt(orbit.var(axis=0).sum())
        return phase_weights(orbit, snapshot.values, self._start_sd(snapshot, signal_size)) is not None

    def first_run_sum(self, start: float) -> FirstRunSum:
        """The sum of the first run, which begins at the time `start`, as a function of its unknowns."""
        return FirstRunSum(
            start=start,
            terms=self.terms,
            span=self.span,
            input_sizes=self.input_sizes,
            runs=self.runs,
            amplitudes=self.amplitudes,
            amplitude_factor=self.amplitude_factor,
            rate_factor=self.rate_factor,
            coupling=self.coupling,
        )

    def _design(self, times: Array, inputs: Signal, start: float, run: int) -> Design:
        """The functions at `times`, in the user's units, for a run that begins at `start`."""
        scaled_inputs = Signal((inputs.times - start) / self.span, inputs.values / self.input_sizes)
        return self._scaled_design((times - start) / self.span, scaled_inputs, run)

    def _scaled_design(self, times: Array, inputs: Signal, run: int) -> Design:
        """The functions at the scaled times τ, for scaled inputs."""
        return design(self.terms, [Run(times, inputs, run)], self.runs)

    def _paths(
        self,
        request: Request,
        data: Trajectory,
        data_design: Design,
        forecast_design: Design,
        start_factor: Array | None = None,
    ) -> Array:
        """Draw paths, (draws, T, R), given `data`, by universal kriging.

        Let F be the functions together with the sum's derivatives in p, and S the smoother of the red noise x. Then

            y(t) = (F(t) − S F) β + S y + (x − S x)(t),

        where β holds one draw of the amplitudes and of δp, and the last term is the smoother's own error.
        `start_factor`, (R, k, n), is a further covariance factor of the amplitudes, shared by the coordinates.
        """
        origin = data.times[0] if len(data.times) else request.scenario.start_time
        data_times = (data.times - origin) / self.span
        forecast_times = (request.scenario.solved_times - origin) / self.span
        function_count = self.amplitudes.shape[1]
        if start_factor is None:
            start_factor = np.zeros((self.rank, function_count, 0))

        generator = Stream.AMPLITUDES.generator(request.seed)
        rate_normal = paired_normal(generator, request.draws, len(self.rate_factor))
        start_normal = paired_normal(generator, request.draws, start_factor.shape[2])
        data_derivatives = data_design.by_parameters(self.terms, self.amplitudes.T)
        forecast_derivatives = forecast_design.by_parameters(self.terms, self.amplitudes.T)

        paths = np.empty((request.draws, len(forecast_times), self.rank))
        for j, process in enumerate(self.processes):
            data_functions = np.column_stack([data_design.values, data_derivatives[:, :, j].T])
            forecast_functions = np.column_stack([forecast_design.values, forecast_derivatives[:, :, j].T])
            columns = np.column_stack([data_functions, data.values[:, j]])
            smoothed, _, error_variance = process.smooth(data_times, data.noise_scale, columns, forecast_times)

            # The first of these numbers is for the smoother's error, and the others are for the amplitudes.
            normal = paired_normal(generator, request.draws, function_count + 1)
            amplitudes = (
                self.amplitudes[j]
                + normal[:, 1:] @ self.amplitude_factor[j].T
                + rate_normal @ self.coupling[j].T
                + start_normal @ start_factor[j].T
            )
            coefficients = np.hstack([amplitudes, rate_normal @ self.rate_factor.T])

            if request.joint:
                noise_generator = Stream.RED_NOISE.generator(request.seed, j)
                error = process.smoothing_errors(
                    data_times, data.noise_scale, forecast_times, noise_generator, request.draws
                )
            else:
                error = normal[:, :1] * np.sqrt(error_variance)
            paths[:, :, j] = coefficients @ (forecast_functions - smoothed[:, :-1]).T + smoothed[:, -1] + error
        return paths

    def _paths_from_start(self, request: Request, start: Trajectory, forecast_design: Design) -> tuple[Array, float]:
        """Paths from a new `start`, and the spread that it leaves in them, relative to the signal's size."""
        data = request.data
        signal_size = np.sqrt(np.sum(data.values.var(axis=0)))
        start_design = self._design(start.times, start.inputs, start.times[0], 0)
        training_design = self._design(data.times, data.inputs, data.times[0], 0)
        sd = self._start_sd(start, signal_size)

        if self.family == "periodic" and len(self.terms.fixed) and not start.inputs.width:
            on_orbit = self._paths_from_phase(request, start, sd)
            if on_orbit is not None:
                paths, spread = on_orbit
                return paths, float(spread / signal_size)

        # Keep the constant and the forced response, and infer the free response from what they leave of the start.
        is_free = (start_design.channel >= 0) & (start_design.channel < self.runs)
        forced_amplitudes = self.amplitudes * ~is_free
        free_response = start.values - start_design.values @ forced_amplitudes.T
        prior_factor = free_amplitude_prior(self.amplitudes, training_design, self.runs)
        free_amplitudes, start_factor = free_amplitude_posterior(prior_factor, start_design.values, free_response, sd)

        kept_rows = ~is_free[:, None]
        restarted = replace(
            self,
            amplitudes=forced_amplitudes + free_amplitudes,
            amplitude_factor=self.amplitude_factor * kept_rows,
            coupling=self.coupling * kept_rows,
        )
        spread = np.sqrt(np.sum((training_design.values @ start_factor) ** 2) / len(training_design.values))
        paths = restarted._paths(request, start, start_design, forecast_design, start_factor)
        return paths, float(spread / signal_size)

    def _paths_from_phase(self, request: Request, start: Trajectory, sd: Array) -> tuple[Array, float] | None:
        """Paths along the orbit from the phases at which it passes through `start`, and the spread among them.

        Returns None if the orbit never passes through it.
        """
        period = self._period
        phases = self._phases
        elapsed = (start.times - start.times[0]) / self.span
        weights = phase_weights(self._orbit_at(phases[:, None] + elapsed), start.values, sd)
        if weights is None:
            return None

        generator = Stream.PHASES.generator(request.seed)
        quantiles = (generator.permutation(request.draws) + 0.5) / request.draws
        drawn_phases = phases[resampled_indices(weights, quantiles)]

        # The scatter about the orbit is that of a forecast from the likeliest phase, conditioned on no data.
        lead = (request.scenario.solved_times - start.times[0]) / self.span
        forecast_design = self._scaled_design(weights.argmax() * period / _PHASE_COUNT + 1 + lead, Signal.none(), 0)
        empty_design = self._scaled_design(lead[:0], Signal.none(), 0)
        paths = self._paths(request, start.rows(slice(0)), empty_design, forecast_design)

        over_one_period = self._orbit_at(drawn_phases[:, None] + np.linspace(0, period, 16))
        spread = np.sqrt(over_one_period.var(axis=0).sum(axis=1).mean())
        return paths - paths.mean(axis=0) + self._orbit_at(drawn_phases[:, None] + lead), float(spread)

    def _start_sd(self, start: Trajectory, signal_size: float) -> Array:
        """The standard deviation, (m, R), of a start's snapshots about the sum."""
        variances = [process.variance + process.noise + (1e-3 * signal_size) ** 2 for process in self.processes]
        return np.sqrt(np.outer(start.noise_scale, variances))

    @property
    def _period(self) -> float:
        """The period of an orbit, in spans."""
        return float(2 * np.pi / self.terms.parameters[0])

    @property
    def _phases(self) -> Array:
        """Equally spaced times τ over the period that follows the data."""
        return np.asarray(1 + self._period * np.arange(_PHASE_COUNT) / _PHASE_COUNT)

    def _orbit_at(self, times: Array) -> Array:
        """The orbit, (..., R), at the times τ, by repeating the period that follows the data."""
        phases = self._phases
        orbit = self._scaled_design(phases, Signal.none(), 0).values @ self.amplitudes.T
        return np.stack([np.interp(times, phases, column, period=self._period) for column in orbit.T], axis=-1)


def _describe_orbit(terms: Terms, span: float) -> Phrase:
    period = 2 * np.pi * span / terms.parameters[0]
    harmonics = int(terms.frequency[:, 0].max())
    transient_times = [span / abs(rate) for rate in terms.parameters[1:]]
    text = "period {period:duration}, with {harmonics:#harmonic}"
    if transient_times:
        text += " that change over {times:duration}"
    return Phrase(text, {"period": period, "harmonics": harmonics, "times": transient_times})


def _describe_red_noise(process: RedNoise, span: float) -> Phrase:
    if process.is_white:
        text = "the mean of the data"
    elif 0 < process.damping < 1:
        text = "a noisy oscillation of period {period:duration}, with a decay time of {time:duration}"
    else:
        text = "persistence, with a decay time of {time:duration}"
    decay_time = span / process.rate / (process.damping or 1)
    return Phrase(text, {"time": decay_time, "period": 2 * np.pi * span / process.rate})


def _describe_term(rate: complex, span: float) -> Phrase:
    if abs(rate.real) < _NEGLIGIBLE_GROWTH:
        text = "undamped" if rate.imag else "a trend"
    elif rate.real < 0:
        text = "decay time {time:duration}"
    else:
        text = "growth time {time:duration}"
    if rate.imag:
        text = f"period {{period:duration}} ({text})"
    return Phrase(text, {"time": span / (abs(rate.real) or 1), "period": 2 * np.pi * span / (abs(rate.imag) or 1)})


class _StateDraws(NamedTuple):
    """Draws of the error in the filter's state at the last node."""

    level: Array  # (draws, R), in x
    velocity: Array  # (draws, R), in x'/ω
    rates: Array  # (draws, P), in ξ₀
    amplitudes: Array  # (draws, R, k'), in each ξⱼ


@dataclass(frozen=True)
class UpdatedExponentials(Updated):
    """The smoothed state of `filtering.SumSystem` at N nodes, of which the first is the end of the training data."""

    processes: tuple[RedNoise, ...]  # with any added process noise
    times: Array  # (N,)
    red: Array  # (N, 2, R), the mean of x and of x'/ω
    spread: Array  # (N, R, R), a factor of the coordinates' covariance
    latent: Array  # the mean of ξ
    factor: Array  # (D, D), a factor of the covariance of the whole state at the last node

    def draw(self, request: Request) -> Draws:
        """Draw from the fitted member up to the first node, from the smoother up to the last, and then forecast."""
        member: Exponentials = self.fitted
        request = replace(request, data=request.data.rows(request.data.times <= self.times[0]))
        scenario = request.scenario
        times = scenario.solved_times
        paths = np.empty((request.draws, len(times), member.rank))

        training_count = np.searchsorted(times, self.times[0], "right")
        if training_count:
            training_scenario = replace(scenario, times=times[:training_count])
            paths[:, :training_count] = member.draw(replace(request, scenario=training_scenario)).paths

        generator = Stream.UPDATED_STATE.generator(request.seed)
        state = self._draw_state(generator, request.draws)
        if request.joint:
            smoother_normal, process_normal = self._correlated_normal(request, times)
        else:
            smoother_normal = np.broadcast_to(
                paired_normal(generator, request.draws, member.rank)[:, None], paths.shape
            )
            process_normal = np.broadcast_to(paired_normal(generator, request.draws, member.rank)[:, None], paths.shape)

        run_sum = member.first_run_sum(request.data.times[0])
        for first in range(training_count, len(times), TIMES_PER_CHUNK):
            rows = np.arange(first, min(first + TIMES_PER_CHUNK, len(times)))
            node = np.searchsorted(self.times, times[rows], "right") - 1
            elapsed = times[rows] - self.times[node]

            # The mean is the sum, plus the red noise carried on from the node before.
            linearised = run_sum.linearised(times[rows], scenario.inputs, self.latent)
            a, b, _ = transition_of(self.processes, elapsed / member.span)
            mean = linearised.values + a * self.red[node, 0] + b * self.red[node, 1]
            chunk = np.tile(mean, (request.draws, 1, 1))

            beyond = node == len(self.times) - 1
            chunk[:, beyond] += self._forecast_errors(
                state, linearised, beyond, a[beyond], b[beyond], process_normal[:, rows[beyond]]
            )
            between = ~beyond
            chunk[:, between] += self._bridge(
                node[between], elapsed[between], smoother_normal[:, rows[between]], process_normal[:, rows[between]]
            )
            paths[:, first : first + TIMES_PER_CHUNK] = chunk
        return Draws(paths, 0)

    def _draw_state(self, generator: np.random.Generator, draws: int) -> _StateDraws:
        rank = self.fitted.rank
        state = paired_normal(generator, draws, len(self.factor)) @ self.factor.T
        boundaries = np.cumsum([rank, rank, len(self.fitted.rate_factor)])
        level, velocity, rates, amplitudes = np.split(state, boundaries, axis=1)
        return _StateDraws(level, velocity, rates, amplitudes.reshape(len(state), rank, -1))

    def _forecast_errors(
        self, state: _StateDraws, linearised: Linearisation, beyond: Array, a: Array, b: Array, normal: Array
    ) -> Array:
        """Draws about the mean, (draws, T, R), at the T times of `linearised` that are `beyond` the last node.

        From that node the red noise goes on as a x + b x'/ω, with `a` and `b` (T, R), plus new process noise.
        """
        return np.asarray(
            np.tensordot(state.rates, linearised.by_rates[beyond], (1, 2))
            + np.einsum("djk,tjk->dtj", state.amplitudes, linearised.by_amplitudes[beyond], optimize=True)
            + a * state.level[:, None]
            + b * state.velocity[:, None]
            + np.sqrt(self._process_variance(a, b)) * normal
        )

    def _bridge(self, node: Array, elapsed: Array, smoother_normal: Array, process_normal: Array) -> Array:
        """What to add, (draws, T, R), to the red noise that was carried on from each `node` for the time `elapsed`.

        The mean is corrected linearly so that it meets the next node. The smoother's covariance factor is
        interpolated, and the process noise has the variance of a Brownian bridge.
        """
        step = np.diff(self.times)[node]
        share = (elapsed / step)[:, None]
        a, b, _ = transition_of(self.processes, step / self.fitted.span)
        jump = self.red[node + 1, 0] - a * self.red[node, 0] - b * self.red[node, 1]
        spread = (1 - share[:, None]) * self.spread[node] + share[:, None] * self.spread[node + 1]
        return np.asarray(
            share * jump
            + np.einsum("dtk,tjk->dtj", smoother_normal, spread, optimize=True)
            + np.sqrt(self._process_variance(a, b) * share * (1 - share)) * process_normal
        )

    def _process_variance(self, a: Array, b: Array) -> Array:
        """The variance, (T, R), that enters x during a transition to a x + b x'/ω."""
        variances = np.array([process.variance for process in self.processes])
        return np.asarray(variances * np.maximum(1 - a**2 - b**2, 0))

    def _correlated_normal(self, request: Request, times: Array) -> tuple[Array, Array]:
        """Two sets of standard normal numbers, each (draws, T, R), that are correlated in time as the red noise is.

        Beyond the last node, the second set is the standardised process noise that has entered since that node.
        """
        elapsed = (times - self.times[-1]) / self.fitted.span
        beyond = elapsed >= 0
        a, b, _ = transition_of(self.processes, elapsed[beyond])

        normal = np.empty((2, request.draws, len(times), len(self.processes)))
        for j, process in enumerate(self.processes):
            generator = Stream.RED_NOISE.generator(request.seed, j, 1)
            normal[..., j] = process.sample(elapsed, generator, request.draws, 2).transpose(2, 0, 1)
            from_rest = process.sample(np.append(0, elapsed[beyond]), generator, request.draws, at_rest=True)
            sd = np.sqrt(np.maximum(1 - a[:, j] ** 2 - b[:, j] ** 2, 1e-12))
            normal[1, :, :, j][:, beyond] = from_rest[:, 1:, 0] / sd
        return normal[0], normal[1]


def _update(member: Exponentials, data: Trajectory, later: Measurements, noise: float | None) -> Assimilation:
    """Tune the filter's noise levels on the `later` measurements, and smooth its state at every node."""
    rank = member.rank
    run_sum = member.first_run_sum(data.times[0])
    longest_step = max(2 * np.median(np.diff(np.unique(data.times))), (later.times[-1] - data.times[-1]) / 200)
    nodes = Nodes.along(data.times[-1], later.times, longest_step)

    def system_with(added_noise: float) -> SumSystem:
        return SumSystem(run_sum, member.processes, data, nodes, added_noise)

    def filter_with(trial: Tuning) -> Filtered:
        keep_steps = not trial.added_noise
        return run_filter(system_with(trial.added_noise), nodes, later, trial.noise, keep_steps)

    tuning, filtered = tune(filter_with, later, noise)
    system = system_with(tuning.added_noise)
    if not filtered.steps:  # the smoother needs them
        filtered = run_filter(system, nodes, later, tuning.noise, True)

    # The smoother gives x, x'/ω and then the coordinates, at every node but the first. That one has its prior.
    means, covariances = smooth(filtered)
    prior_mean, prior_covariance = system.prior()
    first_values, first_jacobian = system_with(0).observe(0, prior_mean)
    first_covariance = first_jacobian @ prior_covariance @ first_jacobian.T
    values = np.vstack([first_values, means[:, 2 * rank :]])
    value_covariances = np.concatenate([[first_covariance], covariances[:, 2 * rank :, 2 * rank :]])

    unknowns = filtered.mean[2 * rank :]
    levels = values - run_sum.linearised(nodes.times, data.inputs, unknowns).values
    velocities = np.vstack([prior_mean[rank : 2 * rank], means[:, rank : 2 * rank]])
    updated = UpdatedExponentials(
        processes=system.processes,
        times=nodes.times,
        red=np.stack([levels, velocities], axis=1),
        spread=symmetric_root(value_covariances),
        latent=unknowns,
        factor=symmetric_root(filtered.covariance),
        fitted=member,
    )
    return Assimilation(updated, values[nodes.row >= 0], tuning, [])
