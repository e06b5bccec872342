"""A delayed input, written out as an expression in the time, so that its lag has exact derivatives."""

import numpy as np

from gpopinf.dynamics.signal import Signal
from gpopinf.expressions import DELAY, Tree
from gpopinf.ode.equations.schema import TIME
from gpopinf.runtime.errors import InputError

_MOST_KNOTS = 2000
_STEP_WIDTH = 1e-6  # relative to the input's time span: a change over a shorter interval counts as a step


def without_delays(tree: Tree) -> Tree:
    """The tree with every lag set to zero. This is exact for a constant input, and otherwise serves a first guess."""
    if not isinstance(tree, tuple):
        return tree
    if tree[0] == DELAY:
        return tree[1]
    return (tree[0], *map(without_delays, tree[1:]))


def expand_delays(tree: Tree, signal: Signal, inputs: list[str]) -> Tree:
    """The tree with each delayed input replaced by a sum of steps and ramps. `inputs` names the signal's columns."""
    if not isinstance(tree, tuple):
        return tree
    if tree[0] != DELAY:
        return (tree[0], *(expand_delays(operand, signal, inputs) for operand in tree[1:]))
    name = tree[1]
    input_signal = Signal(signal.times, signal.values[:, [inputs.index(name)]])
    return _delayed_input(name, input_signal, lag=tree[2])


def _delayed_input(name: str, signal: Signal, lag: Tree) -> Tree:
    """A piecewise-linear input as u(t − lag) = u₀ + Σₖ [jumpₖ step(sₖ) + Δslopeₖ max(sₖ, 0)], sₖ = t − lag − tₖ.

    Before its first row, the input has that row's value, u₀.
    """
    times = signal.times
    values = signal.values[:, 0]
    corners = set(signal.corners().tolist())

    is_step = np.diff(times) < _STEP_WIDTH * np.ptp(times)
    jumps = np.append(np.where(is_step, np.diff(values), 0), 0)
    slopes = np.where(is_step, 0, np.diff(values) / np.diff(times))
    slope_changes = np.diff(slopes, prepend=0, append=0)
    knots = np.flatnonzero((jumps != 0) | (slope_changes != 0))
    if len(knots) > _MOST_KNOTS:
        raise InputError(f"the delayed input '{name}' changes course at over {_MOST_KNOTS} rows. Give fewer.")

    terms: list[Tree] = [float(values[0])]
    for k in knots:
        elapsed = ("+", TIME, ("*", -1.0, lag), -float(times[k]))
        if jumps[k]:
            terms.append(("*", float(jumps[k]), ("step", elapsed)))
        if slope_changes[k]:
            # The two forms are equal, but the integrator stops at a step(), so that it cannot pass over a sharp peak.
            ramp = ("*", elapsed, ("step", elapsed)) if times[k] in corners else ("max", elapsed, 0.0)
            terms.append(("*", float(slope_changes[k]), ramp))
    return ("+", *terms)
