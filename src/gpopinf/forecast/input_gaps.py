"""Where an input was not recorded, a forecast allows for whatever it might have done."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.core.model import Draws, Scenario
from gpopinf.core.posterior import Stream
from gpopinf.dynamics.signal import Signal
from gpopinf.runtime.arrays import Array

_FILLINGS, _DRAWS = 40, 8
_LAGS = 200
_UNSEEN = 1.25  # on their spread: a few stretches of one record do not reach the extremes of the next


def _memory(elapsed: Array, values: Array) -> float:
    """The lag τ at which the autocorrelation falls to 1/e."""
    lags = np.geomspace(np.median(np.diff(elapsed)), elapsed[-1] / 2, _LAGS)
    changes = np.array([np.mean((np.interp(elapsed + lag, elapsed, values) - values) ** 2) for lag in lags])
    return float(lags[np.append(changes[:-1] > 2 * values.var() * (1 - 1 / np.e), True).argmax()])


def fillings(inputs: Signal, count: int, generator: np.random.Generator) -> list[Signal]:
    """`inputs`, with each gap [a, b] taken from another stretch s(t) of their own record, and joined to both its ends.

    u(t) = s(t) + Σ_e (u(e) − s(e)) sinh(|t − e'| / τ) / sinh((b − a) / τ), over the ends e, with e' the other end.
    That is how a process with the memory τ is conditioned on two values.
    """
    times, blank = inputs.times, np.isnan(inputs.with_blanks())
    values, shifts = np.tile(inputs.values, (count, 1, 1)), (np.arange(count) + generator.random()) / count
    for column, first, last in inputs.gaps:
        known = ~blank[:, column]
        record = inputs.values[known, column]
        elapsed = np.append(0, np.cumsum(np.diff(times, prepend=times[0])[known][1:]))  # with the gaps cut out
        rows = np.flatnonzero((times >= first) & (times <= last))
        offsets = generator.permutation(shifts)[:, None] * elapsed[-1] + times[rows] - first
        stretches = np.interp(offsets % elapsed[-1], elapsed, record)
        since = (times[rows] - first) / _memory(elapsed, record)
        weights = [
            np.exp(-each) * np.expm1(2 * (each - since[-1])) / np.expm1(-2 * since[-1])
            for each in (since, since[-1] - since)
        ]
        misses = inputs.values[rows[[0, -1]], column] - stretches[:, [0, -1]]
        values[:, rows, column] = np.clip(stretches + misses @ np.array(weights), record.min(), record.max())
    return [Signal(times, each) for each in values]


def across_gaps(
    drawn: Draws, scenario: Scenario, since: float, seed: int, draw: Callable[[Scenario, int], Draws]
) -> Draws:
    """`drawn` took the inputs as straight over their gaps. Each pair of draws now moves as one filling moves the mean.

    Gaps that end before `since` are left alone, as the data have shown what came of them.
    """
    inputs = scenario.inputs
    gaps = tuple(gap for gap in inputs.gaps if gap.last > since and gap.first < scenario.times[-1])
    if not gaps:
        return drawn

    def mean(signal: Signal) -> Array:
        paths = draw(replace(scenario, inputs=signal), _DRAWS).paths
        return np.asarray(np.ma.masked_invalid(paths).mean(axis=0).filled(np.nan))

    filled = fillings(replace(inputs, gaps=gaps), _FILLINGS, Stream.INPUT_GAPS.generator(seed))
    moves = np.nan_to_num(np.array([mean(each) for each in filled]) - mean(inputs))
    moves += (_UNSEEN - 1) * (moves - moves.mean(axis=0))
    earliest = min(gaps, key=lambda gap: gap.first)
    moves *= (scenario.times > earliest.first)[:, None]
    finding = Finding("input_gap", {"input": earliest.column, "time": earliest.first})
    paths = drawn.paths + moves[np.arange(len(drawn.paths)) // 2 % _FILLINGS]
    return replace(drawn, paths=paths, findings=[*drawn.findings, finding])
