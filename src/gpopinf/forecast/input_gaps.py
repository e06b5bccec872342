"""Where an input was not recorded, a forecast allows for whatever it might have done."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.core.model import Draws, Scenario
from gpopinf.core.posterior import Stream
from gpopinf.dynamics.signal import Signal
from gpopinf.runtime.arrays import Array

_FILLINGS = 40
_DRAWS = 8  # for the mean forecast under each filling
_LAGS = 200
_SPREAD_FACTOR = 1.25  # a few stretches of one record do not reach the extremes of the next


def _correlation_time(elapsed: Array, values: Array) -> float:
    """The lag τ at which the autocorrelation falls to 1/e, from the mean square change over each lag."""
    lags = np.geomspace(np.median(np.diff(elapsed)), elapsed[-1] / 2, _LAGS)
    mean_square_changes = []
    for lag in lags:
        later_values = np.interp(elapsed + lag, elapsed, values)
        mean_square_changes.append(np.mean((later_values - values) ** 2))
    is_decorrelated = np.array(mean_square_changes) > 2 * values.var() * (1 - 1 / np.e)
    is_decorrelated[-1] = True
    return float(lags[is_decorrelated.argmax()])


def fillings(inputs: Signal, count: int, generator: np.random.Generator) -> list[Signal]:
    """`inputs`, with each gap [a, b] taken from another stretch s(t) of their own record, and joined to both its ends.

    u(t) = s(t) + Σ_e (u(e) − s(e)) sinh(|t − e'| / τ) / sinh((b − a) / τ), over the ends e, with e' the other end.
    That is how an Ornstein–Uhlenbeck process with the correlation time τ is conditioned on two values.
    Returns `count` signals, whose stretches start at stratified random places in the record.
    """
    times = inputs.times
    is_blank = np.isnan(inputs.with_blanks())
    filled = np.tile(inputs.values, (count, 1, 1))
    start_fractions = (np.arange(count) + generator.random()) / count
    for column, first, last in inputs.gaps:
        # The input's record, on a clock from which the gaps are cut out.
        known = ~is_blank[:, column]
        record = inputs.values[known, column]
        elapsed = np.append(0, np.cumsum(np.diff(times, prepend=times[0])[known][1:]))

        rows = np.flatnonzero((times >= first) & (times <= last))
        source_times = generator.permutation(start_fractions)[:, None] * elapsed[-1] + times[rows] - first
        stretches = np.interp(source_times % elapsed[-1], elapsed, record)  # (count, rows)

        from_first = (times[rows] - first) / _correlation_time(elapsed, record)
        width = from_first[-1]
        end_weights = np.array([_end_weight(from_first, width), _end_weight(width - from_first, width)])
        end_errors = inputs.values[rows[[0, -1]], column] - stretches[:, [0, -1]]
        filled[:, rows, column] = np.clip(stretches + end_errors @ end_weights, record.min(), record.max())
    return [Signal(times, values) for values in filled]


def _end_weight(distance: Array, width: float) -> Array:
    """sinh(width − distance) / sinh(width), in a form that cannot overflow."""
    return np.asarray(np.exp(-distance) * np.expm1(2 * (distance - width)) / np.expm1(-2 * width))


def across_gaps(
    drawn: Draws, scenario: Scenario, since: float, seed: int, draw: Callable[[Scenario, int], Draws]
) -> Draws:
    """Widen `drawn`, which took the inputs as straight lines over their gaps. `draw` makes further forecasts.

    Each antithetic pair of draws is shifted by as much as one filling of the gaps shifts the mean forecast.
    Gaps that end before `since` are left alone, as the data have shown what came of them.
    """
    inputs = scenario.inputs
    gaps = tuple(gap for gap in inputs.gaps if gap.last > since and gap.first < scenario.times[-1])
    if not gaps:
        return drawn

    def mean_forecast(signal: Signal) -> Array:
        paths = draw(replace(scenario, inputs=signal), _DRAWS).paths
        return np.asarray(np.ma.masked_invalid(paths).mean(axis=0).filled(np.nan))

    filled_signals = fillings(replace(inputs, gaps=gaps), _FILLINGS, Stream.INPUT_GAPS.generator(seed))
    filled_means = np.array([mean_forecast(signal) for signal in filled_signals])
    shifts = np.nan_to_num(filled_means - mean_forecast(inputs))  # (fillings, T, r)
    shifts += (_SPREAD_FACTOR - 1) * (shifts - shifts.mean(axis=0))
    earliest = min(gaps, key=lambda gap: gap.first)
    shifts[:, scenario.times <= earliest.first] = 0

    filling_of_draw = np.arange(len(drawn.paths)) // 2 % _FILLINGS
    finding = Finding("input_gap", {"input": earliest.column, "time": earliest.first})
    return replace(drawn, paths=drawn.paths + shifts[filling_of_draw], findings=[*drawn.findings, finding])
