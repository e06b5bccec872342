"""A sum of exponentials, updated. The filter's state is each coordinate's red noise (x, x'/ω), and then ξ ~ N(0, I).

δp = rate_factor ξ₀,    δamplitudes[j] = coupling[j] ξ₀ + amplitude_factor[j] ξⱼ
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpopinf.core.model import Draws
from gpopinf.core.posterior import Stream, paired_normal
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.signal import Signal
from gpopinf.rom.families.exponentials.member import Exponentials
from gpopinf.rom.families.exponentials.terms import Run, design
from gpopinf.rom.member import Assimilation, Request, Updated
from gpopinf.runtime.arrays import Array
from gpopinf.statespace.extended import Filtered, Nodes, root, run_filter, smooth
from gpopinf.statespace.measurements import Measurements
from gpopinf.statespace.red_noise import RedNoise, transition_of
from gpopinf.statespace.tuning import Tuning, tune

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
                variance=each.variance + added_noise * climate,
                rate=1 / _MEMORY if each.is_white else each.rate,
            )
            for each, climate in zip(member.processes, data.values.var(axis=0).tolist(), strict=True)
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
    spread = root(np.concatenate([[slope @ prior_covariance @ slope.T], covariance[:, 2 * rank :, 2 * rank :]]))
    factor = root(filtered.covariance)
    updated = UpdatedExponentials(system.processes, nodes.times, red, spread, latent, factor, fitted=member)
    return Assimilation(updated, values[nodes.row >= 0], tuning, [])
