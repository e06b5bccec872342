"""The functions of time that a linear system with hidden states can give.

    y(t) = c + D u(t) + Re Σⱼ aⱼ exp(λⱼ τ) + Re Σⱼ Bⱼ ∫ exp(λⱼ (τ − s)) u(s) ds

τ is the time since the trajectory's start, in spans of the data. Each trajectory has its own aⱼ.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np

from gpopinf.compiled.linear import convolve
from gpopinf.dynamics.signal import Signal
from gpopinf.runtime.arrays import Array

_NUDGE = 1e-5  # of a rate, for the derivative of a convolution
_LARGEST_EXPONENT = 100.0


@dataclass(frozen=True)
class Terms:
    """J rates, λ = fixed + growth @ p + i frequency @ p, that share P free `parameters` p, as harmonics do."""

    fixed: Array  # (J,)
    growth: Array  # (J, P)
    frequency: Array  # (J, P)
    parameters: Array  # (P,)

    @classmethod
    def none(cls) -> Self:
        """A constant alone."""
        return cls(np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0))

    @property
    def rates(self) -> Array:
        """λ, (J,)."""
        return self.fixed + (self.growth + 1j * self.frequency) @ self.parameters

    @cached_property
    def oscillating(self) -> Array:
        """Whether each term has a frequency, (J,)."""
        return np.asarray(self.frequency.any(axis=1))

    def plus(self, growth: float, frequency: float | None = None, *, free: bool = True) -> Self:
        """With one more term. Its growth rate is a parameter if `free`, and so is any frequency."""
        new = [growth] * free + ([] if frequency is None else [frequency])
        maps = np.zeros((2, len(self.fixed) + 1, len(self.parameters) + len(new)))
        maps[:, :-1, : len(self.parameters)] = self.growth, self.frequency
        maps[0, -1, len(self.parameters) :][:1] = free
        maps[1, -1, len(self.parameters) + free :] = 1
        return type(self)(
            np.append(self.fixed, 0 if free else growth), maps[0], maps[1], np.append(self.parameters, new)
        )

    def with_free_growth(self) -> Self:
        """With a further parameter, now zero, in the growth rate of each oscillation."""
        added = np.eye(len(self.fixed))[:, self.oscillating]
        growth, frequency = np.hstack([self.growth, added]), np.hstack([self.frequency, 0 * added])
        return type(self)(self.fixed, growth, frequency, np.append(self.parameters, np.zeros(added.shape[1])))

    def without(self, parameter: int) -> Self:
        """With that parameter fixed at zero."""
        growth, frequency, parameters = (
            np.delete(a, parameter, -1) for a in (self.growth, self.frequency, self.parameters)
        )
        return replace(self, growth=growth, frequency=frequency, parameters=parameters)


class Run(NamedTuple):
    """Times τ of one trajectory, its inputs on that clock, and which of the `runs` it is."""

    times: Array
    inputs: Signal
    number: int


class Design(NamedTuple):
    """The k functions at m times. They come as 1, u, each run's free responses, and then each input's."""

    values: Array  # (m, k)
    by_growth: Array  # (m, k), each one's derivative in its own rate's real part
    by_frequency: Array  # (m, k), and in its imaginary part
    term: Array  # (k,), whose rate that is; −1 for 1 and u
    channel: Array  # (k,), the run, or runs + the input; −1 for 1 and u

    def by_parameters(self, terms: Terms, amplitudes: Array) -> Array:
        """∂(values @ amplitudes)/∂p, (P, m, R), for `amplitudes`, (k, R)."""
        if not len(terms.parameters):
            return np.zeros((0, len(self.values), amplitudes.shape[1]))
        growth, frequency = (a[self.term].T[:, :, None] * amplitudes for a in (terms.growth, terms.frequency))
        return self.by_growth @ growth + self.by_frequency @ frequency


def design(terms: Terms, stretches: list[Run], runs: int) -> Design:
    """The functions at the times of `stretches`, end to end, for a model of `runs` trajectories."""
    rates, width = terms.rates, stretches[0].inputs.width
    free = [np.exp(np.minimum(each.times[:, None] * rates, _LARGEST_EXPONENT)) for each in stretches]
    responses = np.zeros((3, sum(map(len, free)), runs + width, len(rates)), dtype=complex)
    kept, term, channel = _columns(tuple(terms.oscillating.tolist()), runs, width)
    columns, first = np.zeros((*responses.shape[:2], len(term))), 0
    for (times, inputs, number), own in zip(stretches, free, strict=True):
        rows, first = slice(first, first + len(times)), first + len(times)
        responses[0, rows, number], responses[1, rows, number] = own, times[:, None] * own
        if width:
            forced = _forced(np.append(rates, rates + _NUDGE), times, inputs)
            columns[0, rows, 1 : 1 + width], responses[0, rows, runs:] = inputs(times), forced[:, :, : len(rates)]
            responses[1, rows, runs:] = (forced[:, :, len(rates) :] - forced[:, :, : len(rates)]) / _NUDGE
    np.multiply(responses[1], 1j, out=responses[2])
    columns[0, :, 0] = 1
    columns[:, :, 1 + width :] = responses.view(float).reshape(3, first, 2 * (runs + width) * len(rates))[:, :, kept]
    return Design(columns[0], columns[1], columns[2], term, channel)


@lru_cache(256)
def _columns(oscillating: tuple[bool, ...], runs: int, width: int) -> tuple[Array, Array, Array]:
    """Where the functions lie among the responses' real and imaginary parts; and `Design.term` and `.channel`."""
    terms, channels, direct = np.arange(len(oscillating)), np.arange(runs + width), np.full(1 + width, -1)
    parts = np.append(2 * terms, 2 * np.flatnonzero(oscillating) + 1)
    kept = (2 * len(terms) * channels[:, None] + parts).ravel()
    return (
        kept,
        np.append(direct, np.tile(parts // 2, len(channels))),
        np.append(direct, np.repeat(channels, len(parts))),
    )


def _forced(rates: Array, times: Array, inputs: Signal) -> Array:
    knots = np.union1d(np.append(times, 0.0), inputs.times[(inputs.times > 0) & (inputs.times < times[-1])])
    convolve(knots, inputs(knots), rates, out := np.zeros((len(knots), inputs.width, len(rates)), dtype=complex))
    return out[np.searchsorted(knots, times)]
