"""The functions of time that a linear system with hidden states can produce.

    y(t) = c + D u(t) + Re Σⱼ aⱼ exp(λⱼ τ) + Re Σⱼ Bⱼ ∫ exp(λⱼ (τ − s)) u(s) ds

τ is the time since the trajectory's start, in units of the data's span. Each trajectory has its own aⱼ.
`Terms` holds the rates λ, and `design` evaluates the real functions that c, D, a and B multiply.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np

from gpopinf.compiled.linear import convolve
from gpopinf.dynamics.signal import Signal
from gpopinf.runtime.arrays import Array

_DIFFERENCE_STEP = 1e-5  # in a rate, for the forward difference of a convolution
_LARGEST_EXPONENT = 100.0


@dataclass(frozen=True)
class Terms:
    """J complex rates, λ = fixed + growth @ p + i frequency @ p, as functions of P free `parameters` p.

    Several rates may share a parameter, as the harmonics of one frequency do.
    """

    fixed: Array  # (J,)
    growth: Array  # (J, P)
    frequency: Array  # (J, P)
    parameters: Array  # (P,)

    @classmethod
    def none(cls) -> Self:
        """No terms, which leaves the constant and the direct effect of the inputs."""
        return cls(fixed=np.zeros(0), growth=np.zeros((0, 0)), frequency=np.zeros((0, 0)), parameters=np.zeros(0))

    @property
    def rates(self) -> Array:
        """The rates λ, (J,)."""
        return self.fixed + (self.growth + 1j * self.frequency) @ self.parameters

    @cached_property
    def oscillating(self) -> Array:
        """Whether each term has a frequency, (J,)."""
        return np.asarray(self.frequency.any(axis=1))

    def plus(self, growth: float, frequency: float | None = None, *, free: bool = True) -> Self:
        """These terms and one more. Its growth rate is a parameter if `free`, and its frequency always is."""
        new_parameters = []
        if free:
            new_parameters.append(growth)
        if frequency is not None:
            new_parameters.append(frequency)

        old_count = len(self.parameters)
        growth_map, frequency_map = np.zeros((2, len(self.fixed) + 1, old_count + len(new_parameters)))
        growth_map[:-1, :old_count] = self.growth
        frequency_map[:-1, :old_count] = self.frequency
        if free:
            growth_map[-1, old_count] = 1
        if frequency is not None:
            frequency_map[-1, -1] = 1

        return type(self)(
            fixed=np.append(self.fixed, 0 if free else growth),
            growth=growth_map,
            frequency=frequency_map,
            parameters=np.append(self.parameters, new_parameters),
        )

    def with_free_growth(self) -> Self:
        """The same rates, with a further parameter, now zero, in the growth rate of each oscillation."""
        new_columns = np.eye(len(self.fixed))[:, self.oscillating]
        return type(self)(
            fixed=self.fixed,
            growth=np.hstack([self.growth, new_columns]),
            frequency=np.hstack([self.frequency, np.zeros_like(new_columns)]),
            parameters=np.append(self.parameters, np.zeros(new_columns.shape[1])),
        )

    def without(self, parameter: int) -> Self:
        """These terms with the parameter of that index fixed at zero."""
        return replace(
            self,
            growth=np.delete(self.growth, parameter, -1),
            frequency=np.delete(self.frequency, parameter, -1),
            parameters=np.delete(self.parameters, parameter, -1),
        )


class Run(NamedTuple):
    """A stretch of one trajectory: its times τ, its inputs as a function of τ, and the trajectory's index."""

    times: Array
    inputs: Signal
    number: int


class Design(NamedTuple):
    """The design matrix of k functions at m times, with its derivatives.

    The columns are 1, the inputs u, the free responses of each run, and then the responses to each input.
    """

    values: Array  # (m, k)
    by_growth: Array  # (m, k), each function's derivative with respect to the real part of its own rate
    by_frequency: Array  # (m, k), and with respect to the imaginary part
    term: Array  # (k,), the index of that rate; −1 for 1 and u
    channel: Array  # (k,), the run's index, or the number of runs plus the input's index; −1 for 1 and u

    def by_parameters(self, terms: Terms, amplitudes: Array) -> Array:
        """The derivative ∂(values @ amplitudes)/∂p, (P, m, R), for `amplitudes`, (k, R)."""
        if not len(terms.parameters):
            return np.zeros((0, len(self.values), amplitudes.shape[1]))
        growth_weights = terms.growth[self.term].T[:, :, None] * amplitudes
        frequency_weights = terms.frequency[self.term].T[:, :, None] * amplitudes
        return self.by_growth @ growth_weights + self.by_frequency @ frequency_weights


def design(terms: Terms, stretches: list[Run], runs: int) -> Design:
    """Evaluate the functions at the times of `stretches`, end to end, for a model of `runs` trajectories."""
    rates = terms.rates
    term_count = len(rates)
    input_count = stretches[0].inputs.width
    channel_count = runs + input_count
    time_count = sum(len(stretch.times) for stretch in stretches)
    kept_parts, term, channel = _column_layout(tuple(terms.oscillating.tolist()), runs, input_count)

    # The first axis of both arrays holds the values, their derivatives in Re λ, and their derivatives in Im λ.
    responses = np.zeros((3, time_count, channel_count, term_count), dtype=complex)
    columns = np.zeros((3, time_count, len(term)))
    first_row = 0
    for times, inputs, number in stretches:
        rows = slice(first_row, first_row + len(times))
        first_row = rows.stop

        free_response = np.exp(np.minimum(times[:, None] * rates, _LARGEST_EXPONENT))
        responses[0, rows, number] = free_response
        responses[1, rows, number] = times[:, None] * free_response

        if input_count:
            forced = _forced_responses(np.append(rates, rates + _DIFFERENCE_STEP), times, inputs)
            at_rates = forced[:, :, :term_count]
            at_shifted_rates = forced[:, :, term_count:]
            columns[0, rows, 1 : 1 + input_count] = inputs(times)
            responses[0, rows, runs:] = at_rates
            responses[1, rows, runs:] = (at_shifted_rates - at_rates) / _DIFFERENCE_STEP

    # The responses are analytic in λ, so ∂/∂(Im λ) = i ∂/∂(Re λ).
    np.multiply(responses[1], 1j, out=responses[2])

    real_and_imaginary = responses.view(float).reshape(3, time_count, 2 * channel_count * term_count)
    columns[0, :, 0] = 1
    columns[:, :, 1 + input_count :] = real_and_imaginary[:, :, kept_parts]
    return Design(values=columns[0], by_growth=columns[1], by_frequency=columns[2], term=term, channel=channel)


@lru_cache(256)
def _column_layout(oscillating: tuple[bool, ...], runs: int, input_count: int) -> tuple[Array, Array, Array]:
    """The functions' indices among the responses' real and imaginary parts, `Design.term` and `Design.channel`.

    Every term contributes its real part, and an oscillating term also its imaginary part.
    """
    terms = np.arange(len(oscillating))
    channels = np.arange(runs + input_count)
    parts = np.append(2 * terms, 2 * np.flatnonzero(oscillating) + 1)
    kept_parts = (2 * len(terms) * channels[:, None] + parts).ravel()

    direct_columns = np.full(1 + input_count, -1)
    term = np.append(direct_columns, np.tile(parts // 2, len(channels)))
    channel = np.append(direct_columns, np.repeat(channels, len(parts)))
    return kept_parts, term, channel


def _forced_responses(rates: Array, times: Array, inputs: Signal) -> Array:
    """The convolutions ∫ exp(λ (τ − s)) u(s) ds from 0 to each of `times`, (m, inputs, rates)."""
    is_inside = (inputs.times > 0) & (inputs.times < times[-1])
    knots = np.union1d(np.append(times, 0.0), inputs.times[is_inside])
    at_knots = np.zeros((len(knots), inputs.width, len(rates)), dtype=complex)
    convolve(knots, inputs(knots), rates, at_knots)
    return at_knots[np.searchsorted(knots, times)]
