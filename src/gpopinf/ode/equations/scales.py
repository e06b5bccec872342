"""Rough sizes for parameters and hidden states, from the equations alone, so that no guess is needed.

Terms that are added should be of one size, a function's argument should be near one, and a state should
change by its own size in the typical time. In logarithms these are linear conditions; they are solved by
least squares.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from gpopinf.expressions import DELAY, Tree
from gpopinf.ode.equations.schema import TIME, ParsedEquations
from gpopinf.runtime.arrays import Array

_WEAK = 0.01  # the weight of the default sizes, which settle whatever the equations leave open
_TIMES_PER_SPAN = 5.0


def guess_scales(
    parsed: ParsedEquations, known: Mapping[str, float], columns: Sequence[float], span: float
) -> dict[str, float]:
    """A size for every name, given the sizes of some and of the observed `columns`."""
    sizes = {TIME: span / _TIMES_PER_SPAN, **{name: abs(value) or 1.0 for name, value in parsed.spec.constants.items()}}
    sizes |= {name: size for name, size in known.items() if size > 0}
    names = [*parsed.names, *parsed.spec.dose_columns, *(each.name for each in parsed.increases)]
    unknown = [name for name in names if name not in sizes]
    balance = _Balance(sizes, unknown)
    for state, rate in zip(parsed.states, parsed.rates, strict=True):
        balance.require(rate, balance.log_size(state) - balance.log_size(TIME))
    for tree, size in zip(parsed.observed, columns, strict=True):
        balance.require(tree, balance.log_size(size))
    for each in parsed.increases:
        balance.require(each.total, balance.log_size(each.name) + balance.log_size(_TIMES_PER_SPAN))
    for state, jump in zip(parsed.states, parsed.jumps, strict=True):
        balance.require(jump, balance.log_size(state))
    for state, value in parsed.initial_of(0).items():
        if isinstance(value, str | tuple):
            balance.require(value, balance.log_size(state))
    typical = float(np.exp(np.mean(np.log(columns))))
    for name in unknown:
        default = balance.log_size(typical if name in parsed.states else 1.0)
        balance.conditions.append(_WEAK * (10 if name in parsed.states else 1) * (balance.log_size(name) - default))
    rows = np.array(balance.conditions)
    logs = np.linalg.lstsq(rows[:, :-1], -rows[:, -1])[0]
    return sizes | dict(zip(unknown, np.exp(np.clip(logs, -200, 200)).tolist(), strict=True))


class _Balance:
    """A log size is an affine form in the unknown log sizes: their coefficients, then a constant."""

    def __init__(self, sizes: Mapping[str, float], unknown: list[str]) -> None:
        self.sizes, self.unknown = sizes, unknown
        self.conditions: list[Array] = []  # forms that should vanish

    def require(self, tree: Tree, target: Array) -> None:
        if isinstance(tree, tuple) and tree[0] == "+":
            for term in tree[1:]:
                self.require(term, target)
        elif tree != 0.0:
            self.conditions.append(self.log_size(tree) - target)

    def log_size(self, tree: Tree) -> Array:
        form = np.zeros(len(self.unknown) + 1)
        if tree in self.unknown:
            form[self.unknown.index(str(tree))] = 1
        elif not isinstance(tree, tuple):
            form[-1] = np.log(abs(self.sizes[tree] if isinstance(tree, str) else tree) or 1.0)
        elif tree[0] == "*":
            form += sum(map(self.log_size, tree[1:]))
        elif tree[0] in ("+", "min", "max", "abs"):
            terms = [self.log_size(term) for term in tree[1:] if term != 0.0]
            form += np.mean(terms, axis=0)
            self.conditions += [term - form for term in terms]
        elif tree[0] == "sqrt" or (tree[0] == "^" and isinstance(tree[2], float)):
            form += self.log_size(tree[1]) * (0.5 if tree[0] == "sqrt" else tree[2])
        elif tree[0] == "^":
            self.require(tree[2], form)
            form = self.log_size(tree[1])
        elif tree[0] == DELAY:
            self.require(tree[2], self.log_size(TIME) - self.log_size(_TIMES_PER_SPAN))
            form = self.log_size(tree[1])
        elif tree[0] in ("step", "sign"):
            self.log_size(tree[1])
        else:
            self.require(tree[1], form)
        return form
