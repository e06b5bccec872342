"""A delayed input, written out as an expression in the time, so that its lag has exact derivatives."""

import numpy as np

from gpopinf.dynamics.signal import Signal
from gpopinf.expressions import DELAY, Tree
from gpopinf.ode.equations.schema import TIME
from gpopinf.runtime.errors import InputError

_MOST_KNOTS = 2000
_SUDDEN = 1e-6  # of the input's span: a change this quick is a step


def undelayed(tree: Tree) -> Tree:
    """With each input as it is now: right if it stands still, and else good for a first guess."""
    if not isinstance(tree, tuple):
        return tree
    return tree[1] if tree[0] == DELAY else (tree[0], *map(undelayed, tree[1:]))


def written_out(tree: Tree, signal: Signal, inputs: list[str]) -> Tree:
    """With each delayed input as a sum of steps and ramps. Before its first row, an input has that row's value."""
    if not isinstance(tree, tuple):
        return tree
    if tree[0] != DELAY:
        return (tree[0], *(written_out(operand, signal, inputs) for operand in tree[1:]))
    own = Signal(signal.times, signal.values[:, [inputs.index(tree[1])]])
    times, values, corners = own.times, own.values[:, 0], set(own.corners().tolist())
    sudden = np.diff(times) < _SUDDEN * np.ptp(times)
    jumps = np.append(np.where(sudden, np.diff(values), 0), 0)
    slopes = np.where(sudden, 0, np.diff(values) / np.diff(times))
    bends = np.diff(slopes, prepend=0, append=0)
    if len(knots := np.flatnonzero((jumps != 0) | (bends != 0))) > _MOST_KNOTS:
        raise InputError(f"the delayed input '{tree[1]}' changes course at over {_MOST_KNOTS} rows. Give fewer.")
    terms: list[Tree] = [float(values[0])]
    for k in knots:
        since = ("+", TIME, ("*", -1.0, tree[2]), -float(times[k]))
        if jumps[k]:
            terms.append(("*", float(jumps[k]), ("step", since)))
        if bends[k]:  # the integrator stops at a step(), so that it cannot pass over a sharp peak
            ramp = ("*", since, ("step", since)) if times[k] in corners else ("max", since, 0.0)
            terms.append(("*", float(bends[k]), ramp))
    return ("+", *terms)
