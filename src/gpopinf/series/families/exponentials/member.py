"""A sum of exponentials plus red noise, as a member of a mixture.

A sum of exponentials, updated. The filter's state is each coordinate's red noise (x, x'/ω), and then ξ ~ N(0, I).

δp = rate_factor ξ₀,    δamplitudes[j] = coupling[j] ξ₀ + amplitude_factor[j] ξⱼ
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpopinf.core.findings import Finding, Phrase
from gpopinf.core.model import Draws
from gpopinf.core.posterior import Stream, paired_normal
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.signal import Signal
from gpopinf.numerics import symmetric_root
from gpopinf.runtime.arrays import Array
from gpopinf.series.families.exponentials.terms import Design, Run, Terms, design
from gpopinf.series.member import Assimilation, Member, Request, Updated
from gpopinf.statespace.extended import Filtered, Nodes, run_filter, smooth
from gpopinf.statespace.measurements import Measurements
from gpopinf.statespace.red_noise import RedNoise, transition_of
from gpopinf.statespace.tuning import Tuning, tune

_SLOW = 0.1  # e-foldings over the span, below which a decay is told as a trend, or as none
_SHOWN = 6  # terms in a description
_PHASES = 720
_FIXED = 0.1  # the spread that a start may leave in the hidden states, beside the signal's size
_WIDER = 1.5  # a new trajectory's amplitudes, beside the RMS of those seen
_ON_ORBIT = 3.0  # the largest mean square miss, in variances of the noise, of a start that lies on the orbit


@dataclass(frozen=True)
class Exponentials(Member):
    """Coordinate j is design @ amplitudes[j] + processes[j], with the k functions of `terms.design`.

    Its posterior is Gaussian: δp = rate_factor z, and δamplitudes[j] = coupling[j] z + amplitude_factor[j] zⱼ.
    Draws are linear in both, so terms that nearly cancel in the mean do so in each draw.
    """

    family: str
    terms: Terms
    span: float  # the unit of τ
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
        """R: every coordinate is modelled."""
        return len(self.processes)

    @property
    def size(self) -> int:
        """Two states for each oscillation, one for each decay, and those of the red noise."""
        red = sum(1 + (each.damping > 0) for each in self.processes if not each.is_white)
        return int(len(self.terms.fixed) + self.terms.oscillating.sum() + red)

    @property
    def noise(self) -> Array:
        """(R,)."""
        return np.array([each.noise for each in self.processes])

    def describe(self) -> Phrase:
        """The strongest terms' periods and decay times, or the memory of the leading coordinate's noise."""
        rates, first = self.terms.rates, self.processes[0]
        if self.family == "periodic":
            period, harmonics = 2 * np.pi * self.span / self.terms.parameters[0], self.terms.frequency[:, 0].max()
            settling = [self.span / abs(rate) for rate in self.terms.parameters[1:]]
            values = {"period": period, "harmonics": int(harmonics), "times": settling}
            text = "period {period:duration}, with {harmonics:#harmonic}"
            return Phrase(text + " that change over {times:duration}" * bool(settling), values)
        if not len(rates):
            period = 2 * np.pi * self.span / first.rate
            text = "persistence, with a decay time of {time:duration}"
            if first.is_white:
                text = "the mean of the data"
            elif 0 < first.damping < 1:
                text = "a noisy oscillation of period {period:duration}, with a decay time of {time:duration}"
            return Phrase(text, {"time": self.span / first.rate / (first.damping or 1), "period": period})
        probe = self._design(np.linspace(0, 1, 200), Signal(np.array([0.0, 1]), np.ones((2, len(self.input_sizes)))), 0)
        strength = [
            np.linalg.norm(probe.values[:, probe.term == j] @ self.amplitudes.T[probe.term == j])
            for j in range(len(rates))
        ]
        return Phrase("{terms}", {"terms": [self._term(rates[j]) for j in np.argsort(strength)[::-1][:_SHOWN]]})

    def _term(self, rate: complex) -> Phrase:
        change = "" if abs(rate.real) < _SLOW else f"{'decay' if rate.real < 0 else 'growth'} time {{time:duration}}"
        text = f"period {{period:duration}} ({change or 'undamped'})" if rate.imag else change or "a trend"
        values = {"time": self.span / (abs(rate.real) or 1), "period": 2 * np.pi * self.span / (abs(rate.imag) or 1)}
        return Phrase(text, values)

    def update(self, data: Trajectory, later: Measurements, noise: float | None) -> Assimilation:
        """By an extended Kalman smoother over the red noise, the rates and the amplitudes."""
        return update_exponentials(self, data, later, noise)

    def _design(self, times: Array, inputs: Signal, run: int) -> Design:
        return design(self.terms, [Run(times, inputs, run)], self.runs)

    def _along(self, times: Array, inputs: Signal, start: float, run: int) -> Design:
        own = Signal((inputs.times - start) / self.span, inputs.values / self.input_sizes)
        return self._design((times - start) / self.span, own, run)

    def draw(self, request: Request) -> Draws:
        """The red noise is conditioned on the data that the scenario shares, and the hidden states on any start."""
        scenario, data, run = request.scenario, request.data, request.scenario.trajectory
        if scenario.start is None and run < self.runs:
            data = data if scenario.continues else data.rows(slice(1))
            ahead = self._along(scenario.solved_times, scenario.inputs, data.times[0], run)
            return Draws(self._paths(request, data, self._along(data.times, data.inputs, data.times[0], run), ahead), 0)
        start = replace(scenario.start or data, inputs=scenario.inputs)
        count, ahead = 1, self._along(scenario.solved_times, scenario.inputs, start.times[0], 0)
        while True:  # as few of the snapshots as fix the hidden states
            paths, spread = self._from_start(request, start.rows(slice(count)), ahead)
            if spread < _FIXED or count >= len(start.times):
                break
            count = min(2 * count, len(start.times))
        findings = [Finding("start_rows", {"count": count})] * (count > 1)
        return Draws(paths, 0, findings + [Finding("hidden_start", {"count": count})] * (spread > 3 * _FIXED))

    def _from_start(self, request: Request, start: Trajectory, ahead: Design) -> tuple[Array, float]:
        """The paths, and the spread that `start` leaves in them beside the signal's size."""
        size = np.sqrt(np.sum(request.data.values.var(axis=0)))
        known = self._along(start.times, start.inputs, start.times[0], 0)
        usual = self._along(request.data.times, request.data.inputs, request.data.times[0], 0)
        sd = self._start_sd(start, size)
        on_orbit = self.family == "periodic" and len(self.terms.fixed)
        if on_orbit and not start.inputs.width and (found := self._from_phase(request, start, sd)):
            return found[0], float(found[1] / size)
        free = (known.channel >= 0) & (known.channel < self.runs)
        forced = replace(self, amplitudes=self.amplitudes * ~free)
        prior = free_prior(self.amplitudes, usual, self.runs)
        mean, factor = new_amplitudes(prior, known.values, start.values - known.values @ forced.amplitudes.T, sd)
        kept = ~free[:, None]
        started = replace(
            self,
            amplitudes=forced.amplitudes + mean,
            amplitude_factor=self.amplitude_factor * kept,
            coupling=self.coupling * kept,
        )
        spread = np.sqrt(np.sum((usual.values @ factor) ** 2) / len(usual.values))
        return started._paths(request, start, known, ahead, factor), float(spread / size)

    def _start_sd(self, start: Trajectory, size: float) -> Array:
        variance = [each.variance + each.noise + (1e-3 * size) ** 2 for each in self.processes]
        return np.sqrt(np.outer(start.noise_scale, variance))

    def _orbit_at(self, times: Array) -> Array:
        """(..., R), at times τ: the turn that follows the data, repeated."""
        orbit = self._design(self._phases, Signal.none(), 0).values @ self.amplitudes.T
        period = 2 * np.pi / self.terms.parameters[0]
        return np.stack([np.interp(times, self._phases, column, period=period) for column in orbit.T], axis=-1)

    @property
    def _phases(self) -> Array:
        return np.asarray(1 + 2 * np.pi / self.terms.parameters[0] * np.arange(_PHASES) / _PHASES)

    def passes_through(self, start: Trajectory) -> bool:
        """Whether a periodic orbit does, at the first snapshot of `start`."""
        orbit, first = self._orbit_at(self._phases[:, None]), start.rows(slice(1))
        return phase_weights(orbit, first.values, self._start_sd(first, np.sqrt(orbit.var(axis=0).sum()))) is not None

    def _from_phase(self, request: Request, start: Trajectory, sd: Array) -> tuple[Array, float] | None:
        """Paths along the learned orbit, from the phases at which it passes through `start`. None if it never does."""
        period, none = 2 * np.pi / self.terms.parameters[0], Signal.none()
        shifts, elapsed, at = self._phases, (start.times - start.times[0]) / self.span, self._orbit_at
        if (weights := phase_weights(at(shifts[:, None] + elapsed), start.values, sd)) is None:
            return None
        generator, draws = Stream.PHASES.generator(request.seed), request.draws
        chosen = shifts[
            np.searchsorted(np.cumsum(weights), (generator.permutation(draws) + 0.5) / draws).clip(0, _PHASES - 1)
        ]
        lead = (request.scenario.solved_times - start.times[0]) / self.span
        ahead = self._design(weights.argmax() * period / _PHASES + 1 + lead, none, 0)
        paths = self._paths(request, start.rows(slice(0)), self._design(lead[:0], none, 0), ahead)
        spread = np.sqrt(at(chosen[:, None] + np.linspace(0, period, 16)).var(axis=0).sum(axis=1).mean())
        return paths - paths.mean(axis=0) + at(chosen[:, None] + lead), float(spread)

    def _paths(
        self, request: Request, data: Trajectory, known: Design, ahead: Design, extra: Array | None = None
    ) -> Array:
        """Universal kriging. With F the functions beside their changes with the rates, and S the red noise's smoother,

            y(t) = (F(t) − S F) β + S y + (x − S x)(t),

        where β holds one draw of the amplitudes and of δp, and the last term is the smoother's own error.
        `extra`, (R, k, z), is a further factor of the amplitudes, shared by the coordinates.
        """
        start = data.times[0] if len(data.times) else request.scenario.start_time
        times, wanted = (data.times - start) / self.span, (request.scenario.solved_times - start) / self.span
        generator, width = Stream.AMPLITUDES.generator(request.seed), self.amplitudes.shape[1]
        extra = np.zeros((self.rank, width, 0)) if extra is None else extra
        rates, shared = (
            paired_normal(generator, request.draws, count) for count in (len(self.rate_factor), extra.shape[2])
        )
        changes = [each.by_parameters(self.terms, self.amplitudes.T) for each in (known, ahead)]
        paths = np.empty((request.draws, len(wanted), self.rank))
        for j, process in enumerate(self.processes):
            before, after = (
                np.column_stack([d.values, c[:, :, j].T]) for d, c in zip((known, ahead), changes, strict=True)
            )
            smoothed, _, variance = process.smooth(
                times, data.noise_scale, np.column_stack([before, data.values[:, j]]), wanted
            )
            own = paired_normal(generator, request.draws, width + 1)
            amplitudes = self.amplitudes[j] + own[:, 1:] @ self.amplitude_factor[j].T + rates @ self.coupling[j].T
            coefficients = np.hstack([amplitudes + shared @ extra[j].T, rates @ self.rate_factor.T])
            if request.joint:
                red = Stream.RED_NOISE.generator(request.seed, j)
                error = process.smoothing_errors(times, data.noise_scale, wanted, red, request.draws)
            else:
                error = own[:, :1] * np.sqrt(variance)
            paths[:, :, j] = coefficients @ (after - smoothed[:, :-1]).T + smoothed[:, -1] + error
        return paths


def free_prior(amplitudes: Array, usual: Design, runs: int) -> Array:
    """F, (R, k, z), such that a new run's free amplitudes are F z, in the columns of run 0.

    Each term keeps the shapes that it had in any run or under any input, at any phase. `usual` is the design of a run.
    """
    factors = []
    for term in range(usual.term.max() + 1):
        own = np.flatnonzero((usual.term == term) & (usual.channel == 0))
        for channel in range(usual.channel.max() + 1):
            seen = np.flatnonzero((usual.term == term) & (usual.channel == channel))
            size = np.sqrt(np.mean(np.sum(usual.values[:, seen] ** 2, axis=1))) if channel >= runs else runs**-0.5
            shape = _WIDER * size * amplitudes[:, seen]
            for turned in [shape] if len(own) == 1 else [shape / 2**0.5, shape[:, ::-1] * [-1, 1] / 2**0.5]:
                factors.append(np.zeros_like(amplitudes))
                factors[-1][:, own] = turned
    return np.stack(factors, axis=-1) if factors else np.zeros((*amplitudes.shape, 0))


def new_amplitudes(prior: Array, functions: Array, values: Array, sd: Array) -> tuple[Array, Array]:
    """The posterior's mean, (R, k), and factor, (R, k, z), given `values` ± `sd`, (m, R), and `functions`, (m, k)."""
    seen = ((functions @ prior) / sd.T[:, :, None]).reshape(values.size, -1)
    spectrum, vectors = np.linalg.eigh(seen.T @ seen)
    root = vectors / np.sqrt(1 + np.maximum(spectrum, 0))
    return prior @ (root @ (root.T @ (seen.T @ (values / sd).T.ravel()))), prior @ root


def phase_weights(orbit: Array, values: Array, sd: Array) -> Array | None:
    """The posterior over the phases of `orbit`, (phases, m, R), given `values` ± `sd`. None if none of them fits."""
    variance = sd**2 + np.mean(np.diff(orbit, axis=0) ** 2, axis=0)  # with the grid's own coarseness
    misfit = np.sum((orbit - values) ** 2 / variance, axis=(1, 2))
    if misfit.min() > _ON_ORBIT * (values.size + 2):
        return None
    weights = np.exp((misfit.min() - misfit) / 2)
    return np.asarray(weights / weights.sum())


_BLOCK = 8  # nodes that share one linearisation in the rates
_CHUNK = 1000  # times, forecast at once
_MEMORY = 0.1  # of the span: that of the red noise which a coordinate without any is given as added process noise


@dataclass(frozen=True)
class _Sum:
    """The exponentials of the first run, as a function of ξ."""

    member: Exponentials
    start: float

    @cached_property
    def _parts(self) -> tuple[Array, Array]:
        """The functions that the first run uses, and a factor of their amplitudes, (R, k', k')."""
        member, width = self.member, len(self.member.input_sizes)
        channel = design(
            member.terms, [Run(np.zeros(1), Signal(np.arange(2.0), np.zeros((2, width))), 0)], member.runs
        ).channel
        used = np.flatnonzero((channel <= 0) | (channel >= member.runs))
        return used, np.linalg.qr(member.amplitude_factor[:, used].transpose(0, 2, 1)).R.transpose(0, 2, 1)

    @property
    def size(self) -> int:
        """The length of ξ."""
        return len(self.member.rate_factor) + self.member.rank * len(self._parts[0])

    def __call__(self, times: Array, inputs: Signal, latent: Array) -> tuple[Array, Array, Array]:
        """The sum, (T, R); and its derivatives in ξ₀, (T, R, P), and in each coordinate's own ξⱼ, (T, R, k')."""
        member, (used, factor), count = self.member, self._parts, len(self.member.rate_factor)
        terms = replace(member.terms, parameters=member.terms.parameters + member.rate_factor @ latent[:count])
        amplitudes = member.amplitudes + member.coupling @ latent[:count]
        amplitudes[:, used] += np.einsum("jkl,jl->jk", factor, latent[count:].reshape(member.rank, -1))
        clocked = Signal((inputs.times - self.start) / member.span, inputs.values / member.input_sizes)
        functions = design(terms, [Run((times - self.start) / member.span, clocked, 0)], member.runs)
        shared = functions.by_parameters(terms, amplitudes.T).transpose(1, 2, 0) @ member.rate_factor
        shared += (functions.values @ member.coupling).transpose(1, 0, 2)
        return functions.values @ amplitudes.T, shared, (functions.values[:, used] @ factor).transpose(1, 0, 2)


def _joined(shared: Array, own: Array) -> Array:
    """The derivative in all of ξ, (R, len(ξ)), from those of `_Sum` at one time."""
    return np.hstack([shared, (np.eye(len(own))[:, :, None] * own).reshape(len(own), -1)])


class _System:
    def __init__(self, whole: _Sum, data: Trajectory, nodes: Nodes, added_noise: float) -> None:
        self.whole, self.data, self.times, member = whole, data, nodes.times, whole.member
        self.rough = np.zeros(member.rank)
        self.processes = tuple(
            replace(
                each,
                variance=each.variance + added_noise * marginal_sd,
                rate=1 / _MEMORY if each.is_white else each.rate,
            )
            for each, marginal_sd in zip(member.processes, data.values.var(axis=0).tolist(), strict=True)
        )
        self._steps = transition_of(self.processes, np.diff(nodes.times) / member.span)
        self._variance = np.diag([each.variance for each in self.processes] * 2)
        self._block: tuple[int, Array, Array, Array, Array] | None = None
        self._moving = np.zeros((2 * member.rank, 2 * member.rank + whole.size))

    def prior(self) -> tuple[Array, Array]:
        """Given the training data, the red noise at their end is linear in ξ."""
        data, member, size = self.data, self.whole.member, self.whole.size
        rank, (values, shared, own) = member.rank, self.whole(data.times, data.inputs, np.zeros(size))
        times, ends = (
            (data.times - data.times[0]) / member.span,
            np.zeros((2, rank, 1 + shared.shape[2] + own.shape[2])),
        )
        variance = np.array([[each.variance for each in member.processes]] * 2)
        for j, process in enumerate(member.processes):
            columns = np.column_stack([data.values[:, j] - values[:, j], shared[:, j], own[:, j]])
            level, speed, variance[0, j : j + 1] = process.smooth(times, data.noise_scale, columns, times[-1:])
            ends[:, j] = level[0], speed[0] / process.rate
        slopes = [_joined(*np.split(each[:, 1:], [shared.shape[2]], axis=1)) for each in ends]
        factor = np.vstack([-np.vstack(slopes), np.eye(size)])
        covariance = factor @ factor.T + np.diag(np.append(variance, np.zeros(size)))
        return np.append(ends[:, :, 0], np.zeros(size)), covariance

    def advance(self, node: int, mean: Array, covariance: Array) -> tuple[Array, Array, Array]:
        (a, b, d), rank = (each[node - 1] for each in self._steps), len(self.rough)
        transition, x = self._moving.copy(), np.arange(rank)
        transition[x, x], transition[x, x + rank], transition[x + rank, x], transition[x + rank, x + rank] = a, b, -b, d
        square = transition[:, : 2 * rank]
        return transition @ mean, transition, self._variance - square @ self._variance @ square.T

    def observe(self, node: int, mean: Array) -> tuple[Array, Array]:
        rank = len(self.rough)
        latent, length = mean[2 * rank :], _BLOCK if len(self.whole.member.rate_factor) else _CHUNK
        if self._block is None or node >= self._block[0] + length:
            self._block = node, latent.copy(), *self.whole(self.times[node : node + length], self.data.inputs, latent)
        first, about, values, shared, own = self._block
        slope = _joined(shared[node - first], own[node - first])
        value = values[node - first] + slope @ (latent - about) + mean[:rank]
        return value, np.hstack([np.eye(rank, 2 * rank), slope])


@dataclass(frozen=True)
class UpdatedExponentials(Updated):
    """The smoothed state at N nodes, of which the first is the end of the training data."""

    processes: tuple[RedNoise, ...]
    times: Array  # (N,)
    red: Array  # (N, 2, R)
    spread: Array  # (N, R, R), a factor of the coordinates' covariance
    latent: Array  # ξ
    factor: Array  # (D, D), of the covariance of the whole state at the last node

    def draw(self, request: Request) -> Draws:
        """Between two nodes the red noise is bent to meet the second."""
        member, request = self.fitted, replace(request, data=request.data.rows(request.data.times <= self.times[0]))
        scenario, rank, whole = request.scenario, member.rank, _Sum(member, request.data.times[0])
        times, generator = scenario.solved_times, Stream.UPDATED_STATE.generator(request.seed)
        paths, begin = np.empty((request.draws, len(times), rank)), np.searchsorted(times, self.times[0], "right")
        if begin:
            paths[:, :begin] = member.draw(replace(request, scenario=replace(scenario, times=times[:begin]))).paths
        state = paired_normal(generator, request.draws, len(self.factor)) @ self.factor.T
        (level, speed, rates, amplitudes) = np.split(state, np.cumsum([rank, rank, len(member.rate_factor)]), axis=1)
        within, fresh = (paired_normal(generator, request.draws, rank)[:, None] for _ in range(2))
        within, fresh = self._whole_paths(request, times) if request.joint else (within, fresh)
        within, fresh = (np.broadcast_to(each, paths.shape) for each in (within, fresh))
        variance, steps = np.array([each.variance for each in self.processes]), np.append(np.diff(self.times), 1)
        for first in range(begin, len(times), _CHUNK):
            rows = np.arange(first, min(first + _CHUNK, len(times)))
            own = times[rows]
            node = np.searchsorted(self.times, own, "right") - 1
            values, shared, separate = whole(own, scenario.inputs, self.latent)
            a, b, _ = transition_of(self.processes, (own - self.times[node]) / member.span)
            block = np.tile(values + a * self.red[node, 0] + b * self.red[node, 1], (request.draws, 1, 1))
            past = node == len(self.times) - 1
            block[:, past] += (
                np.tensordot(rates, shared[past], (1, 2))
                + np.einsum("djk,tjk->dtj", amplitudes.reshape(len(state), rank, -1), separate[past], optimize=True)
                + a[past] * level[:, None]
                + b[past] * speed[:, None]
                + np.sqrt(variance * np.maximum(1 - a**2 - b**2, 0))[past] * fresh[:, rows[past]]
            )
            node = node[~past]
            share = ((own[~past] - self.times[node]) / steps[node])[:, None]
            a, b, _ = transition_of(self.processes, steps[node] / member.span)
            spread = (1 - share[:, None]) * self.spread[node] + share[:, None] * self.spread[node + 1]
            block[:, ~past] += (
                share * (self.red[node + 1, 0] - a * self.red[node, 0] - b * self.red[node, 1])
                + np.einsum("dtk,tjk->dtj", within[:, rows[~past]], spread, optimize=True)
                + np.sqrt(variance * np.maximum(1 - a**2 - b**2, 0) * share * (1 - share)) * fresh[:, rows[~past]]
            )
            paths[:, first : first + _CHUNK] = block
        return Draws(paths, 0)

    def _whole_paths(self, request: Request, times: Array) -> tuple[Array, Array]:
        """Two sets of standard normal numbers, (draws, T, R), with the red noise's memory.

        Past the last node, the second is the noise that has entered since then.
        """
        elapsed = (times - self.times[-1]) / self.fitted.span
        normal, past = np.empty((2, request.draws, len(times), len(self.processes))), elapsed >= 0
        a, b, _ = transition_of(self.processes, elapsed[past])
        for j, process in enumerate(self.processes):
            generator = Stream.RED_NOISE.generator(request.seed, j, 1)
            normal[..., j] = process.sample(elapsed, generator, request.draws, 2).transpose(2, 0, 1)
            entered = process.sample(np.append(0, elapsed[past]), generator, request.draws, at_rest=True)[:, 1:, 0]
            normal[1, :, :, j][:, past] = entered / np.sqrt(np.maximum(1 - a[:, j] ** 2 - b[:, j] ** 2, 1e-12))
        return normal[0], normal[1]


def update_exponentials(
    member: Exponentials, data: Trajectory, later: Measurements, noise: float | None
) -> Assimilation:
    """As `Member.update`."""
    step = max(2 * np.median(np.diff(np.unique(data.times))), (later.times[-1] - data.times[-1]) / 200)
    whole, nodes, rank = _Sum(member, data.times[0]), Nodes.along(data.times[-1], later.times, step), member.rank

    def run(tuning: Tuning) -> Filtered:
        return run_filter(
            _System(whole, data, nodes, tuning.added_noise),
            nodes,
            later,
            tuning.noise,
            not tuning.added_noise,
        )

    tuning, filtered = tune(run, later, noise)
    system = _System(whole, data, nodes, tuning.added_noise)
    if not filtered.steps:
        filtered = run_filter(system, nodes, later, tuning.noise, True)
    (mean, covariance), latent = smooth(filtered), filtered.mean[2 * rank :]
    prior, prior_covariance = system.prior()
    start, slope = _System(whole, data, nodes, 0).observe(0, prior)
    values = np.vstack([start, mean[:, 2 * rank :]])
    level = values - whole(nodes.times, data.inputs, latent)[0]
    red = np.stack([level, np.vstack([prior[rank : 2 * rank], mean[:, rank : 2 * rank]])], axis=1)
    spread = symmetric_root(
        np.concatenate([[slope @ prior_covariance @ slope.T], covariance[:, 2 * rank :, 2 * rank :]])
    )
    factor = symmetric_root(filtered.covariance)
    updated = UpdatedExponentials(system.processes, nodes.times, red, spread, latent, factor, fitted=member)
    return Assimilation(updated, values[nodes.row >= 0], tuning, [])
