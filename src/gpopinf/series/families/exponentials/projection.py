"""Rates by variable projection: the amplitudes are eliminated by least squares (Golub and Pereyra, 1973)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from gpopinf.dynamics.signal import Signal
from gpopinf.runtime.arrays import Array
from gpopinf.series.families.exponentials.terms import Design, Run, Terms, design
from gpopinf.series.member import RESOLUTION, Training
from gpopinf.statespace.red_noise import FIRST_ORDER, fit_red_noise

MOST_RUNS = 8  # each has amplitudes of its own, so the cost is cubic in their number
_MOST_ROWS = 1500
_MOST_COLUMNS = 16  # the leading coordinates, which hold all that can move a rate
_FEW_ROWS = 150  # with more, a coarse fit of the red noise would lose more than a term costs
_FEW_COLUMNS = 3
_RIDGE = 1e-10  # on normalised columns: it keeps terms from cancelling at huge amplitudes
_FASTEST_GROWTH = 6.0  # e-foldings in the span
_SETTLED = 1e-3  # relative fall of the squared residual; with 100 snapshots, 0.05 in log likelihood
_AMPLITUDE_PRICE = 1.25  # in log likelihood. Akaike's is 1; an idle amplitude is later shrunk, so it needs little more.


def on_own_clock(inputs: Signal, start: float, span: float, sizes: Array) -> Signal:
    """`inputs` against τ, divided by their `sizes`."""
    return Signal((inputs.times - start) / span, inputs.values / sizes)


@dataclass(frozen=True)
class Projection:
    """The least-squares fit at one set of rates."""

    terms: Terms
    design: Design
    inverse: Array  # (k, m), the design's pseudo-inverse
    amplitudes: Array  # (k, R)
    residual: Array  # (m, R)
    misfit: float

    def normal_equations(self) -> tuple[Array, Array]:
        """JᵀJ and Jᵀr in the parameters, with Kaufman's Jacobian."""
        change = self.design.by_parameters(self.terms, self.amplitudes)
        jacobian = (change - self.design.values @ (self.inverse @ change)).reshape(len(change), -1)
        return jacobian @ jacobian.T, jacobian @ self.residual.ravel()


class Samples:
    """The part of the training data on which rates are sought: a few runs, thinned unevenly if they are long."""

    def __init__(self, training: Training) -> None:
        chosen = training.trajectories[:MOST_RUNS]
        self.span, self.whole = max(float(np.ptp(each.times)) for each in chosen), chosen
        reach = np.abs(np.vstack([each.inputs(each.times) for each in chosen])).max(axis=0)
        self.input_sizes = np.where(reach > 0, reach, 1.0)
        generator, self.runs, values, doubts = np.random.default_rng(0), [], [], []
        for k, each in enumerate(chosen):
            rows = np.sort(generator.permutation(len(each.times))[: _MOST_ROWS // len(chosen)])
            inputs = on_own_clock(each.inputs, each.times[0], self.span, self.input_sizes)
            times = (each.times[rows] - each.times[0]) / self.span
            self.runs.append(Run(times, inputs.simplified(0, times[-1], max(200, 2 * len(rows))), k))
            values.append(each.values[rows]), doubts.append(each.noise_scale[rows])  # type: ignore[func-returns-value]
        self.all_values, self.noise_scale = np.vstack(values), np.concatenate(doubts)
        self.values = np.ascontiguousarray(self.all_values[:, :_MOST_COLUMNS])
        self.times = np.concatenate([run.times for run in self.runs])
        self.fastest_growth = 0.0 if training.driven else _FASTEST_GROWTH  # a plant that is run open loop is stable
        self.floor = RESOLUTION**2 * float(np.mean(self.values**2))

    @cached_property
    def highest_frequency(self) -> float:
        """Nyquist's for the shortest step. Uneven times resolve more than even ones, but no more than twice as much."""
        steps = [np.diff(np.unique(each.times)) / self.span for each in self.whole]
        return float(np.pi / min(max(each.min(), each.mean() / 2) for each in steps))

    def project(self, terms: Terms) -> Projection:
        """The best amplitudes for these rates."""
        functions = design(terms, self.runs, len(self.runs))
        gram = functions.values.T @ functions.values
        gram.flat[:: len(gram) + 1] = gram.diagonal() * (1 + _RIDGE) + 1e-12
        inverse = lapack.dposv(gram, functions.values.T)[1]
        amplitudes = inverse @ self.values
        residual = self.values - functions.values @ amplitudes
        misfit = float(np.vdot(residual, residual)) + _RIDGE * float(gram.diagonal() @ np.sum(amplitudes**2, axis=1))
        return Projection(terms, functions, inverse, amplitudes, residual, misfit)

    def polish(self, terms: Terms, iterations: int = 20) -> Projection:
        """Levenberg–Marquardt on the parameters."""
        best, damping, grows = self.project(terms), 1e-3, terms.growth.any(axis=0)
        low = np.where(grows, -self.highest_frequency / 4, 0.1)
        high = np.where(grows, self.fastest_growth, self.highest_frequency)
        for _ in range(iterations if len(terms.parameters) else 0):
            curvature, gradient = best.normal_equations()
            scale = np.diag(curvature.diagonal() + 1e-9 * curvature.diagonal().max() + 1e-300)
            for _ in range(6):
                moved = best.terms.parameters + np.linalg.solve(curvature + damping * scale, gradient)
                trial = self.project(replace(terms, parameters=np.clip(moved, low, high)))
                if trial.misfit < best.misfit:
                    break
                damping *= 8
            else:
                break
            best, damping, gain = trial, damping / 8, 1 - trial.misfit / best.misfit
            if (
                gain < _SETTLED * min(1, 300 / best.residual.size) ** 0.5
                or best.misfit < self.floor * best.residual.size
            ):
                break
        return best

    def price(self, terms: Terms, amplitudes: int, each: float = _AMPLITUDE_PRICE) -> float:
        """What the terms must gain in log likelihood. A frequency, known to 1 / m^1.5, costs thrice a rate.

        A trend costs as a rate does, although its own is fixed: one that chance has made would grow without bound.
        """
        count, columns = self.values.shape
        growths = terms.growth.any(axis=0).sum() + np.count_nonzero(terms.fixed)
        rates = (3 * terms.frequency.any(axis=0).sum() + growths) * np.log(count) / 2
        spare = count - amplitudes - len(terms.parameters) / columns - 1
        return float(rates + each * columns * amplitudes * count / spare) if spare > count / 4 else np.inf

    def score(self, fit: Projection) -> float:
        """The log likelihood of the residual as red noise, less the price. Else terms would chase its swings."""
        squares, coarse = np.mean(fit.residual**2, axis=0), len(fit.residual) <= _FEW_ROWS
        floor = self.floor + np.maximum(0.1 * squares.mean() - squares, 0)  # so that a tiny coordinate has little say
        likelihood = fit_red_noise(self.times, self.noise_scale, fit.residual, FIRST_ORDER, floor=floor, coarse=coarse)[
            1
        ]
        each = _AMPLITUDE_PRICE
        if (
            fit.residual.shape[1] > _FEW_COLUMNS
        ):  # a term is idle in most coordinates, where it costs about what it gains
            variance = np.outer(np.sum(fit.inverse**2, axis=1), np.mean(fit.residual**2, axis=0) + floor)
            each = float(np.clip(fit.amplitudes**2 / variance / 2 + 0.2, 0.4, 1.2 * _AMPLITUDE_PRICE).mean())
        return likelihood - self.price(fit.terms, len(fit.amplitudes), each)

    def peaks(self, residual: Array, growth: float = 0.0) -> tuple[Array, Array]:
        """The frequencies and powers of the periodogram's peaks, under the window exp(growth · τ), best first."""
        step = np.pi / self.highest_frequency / 3
        size, power = 1 << int(np.ceil(np.log2(4 / step))), np.zeros(1)
        energy = np.sum(residual**2, axis=0)
        leading = np.argsort(-energy)[: max(4, np.sum(energy > energy.max() / 2))]
        for run, block in zip(
            self.runs, np.split(residual, np.cumsum([len(run.times) for run in self.runs])), strict=False
        ):
            window, binned = np.exp(growth * run.times), np.zeros((size, len(leading)))
            np.add.at(binned, np.round(run.times / step).astype(int), window[:, None] * block[:, leading])
            power = power + np.sum(np.abs(np.fft.rfft(binned, axis=0)[: size // 6]) ** 2, axis=1) / (window @ window)
        tops = 1 + np.flatnonzero((power[1:-1] >= power[:-2]) & (power[1:-1] > power[2:]))
        tops = tops[np.argsort(-power[tops])] if len(tops) else np.ones(1, dtype=int)
        return 2 * np.pi * tops / (size * step), power[tops]


def samples_of(training: Training) -> Samples:
    """Made once for all the families."""
    if Samples not in training.memo:
        training.memo[Samples] = Samples(training)
    samples: Samples = training.memo[Samples]
    return samples
