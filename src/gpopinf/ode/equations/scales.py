"""Orders of magnitude for parameters and hidden states, from the equations alone, so that no guess is needed.

Terms that are added should be of one size, a function's argument should be near one, and a state should
change by its own size in the typical time. In logarithms these are linear conditions; they are solved by
least squares.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from gpopinf.expressions import DELAY, Tree
from gpopinf.ode.equations.schema import TIME, ParsedEquations
from gpopinf.runtime.arrays import Array

_DEFAULT_SIZE_WEIGHT = 0.01  # the default sizes only settle whatever the equations leave open
_TYPICAL_TIMES_PER_SPAN = 5.0


def guess_scales(
    parsed: ParsedEquations, known: Mapping[str, float], columns: Sequence[float], span: float
) -> dict[str, float]:
    """A size for every name, given the `known` sizes, those of the observed `columns`, and the data's time `span`."""
    sizes = {TIME: span / _TYPICAL_TIMES_PER_SPAN}
    sizes |= {name: abs(value) or 1.0 for name, value in parsed.spec.constants.items()}
    sizes |= {name: size for name, size in known.items() if size > 0}
    names = [*parsed.names, *parsed.spec.dose_columns, *(increase.name for increase in parsed.increases)]
    unknown_names = [name for name in names if name not in sizes]

    balance = _Balance(sizes, unknown_names)
    for state, rate in zip(parsed.states, parsed.rates, strict=True):
        balance.require(rate, balance.log_size(state) - balance.log_size(TIME))
    for observed, size in zip(parsed.observed, columns, strict=True):
        balance.require(observed, balance.log_size(size))
    for increase in parsed.increases:
        balance.require(increase.total, balance.log_size(increase.name) + balance.log_size(_TYPICAL_TIMES_PER_SPAN))
    for state, jump in zip(parsed.states, parsed.jumps, strict=True):
        balance.require(jump, balance.log_size(state))
    for state, value in parsed.initial_of(0).items():
        if isinstance(value, str | tuple):
            balance.require(value, balance.log_size(state))

    # By default a state has the geometric mean of the columns' sizes, and anything else has size one.
    typical_column_size = float(np.exp(np.mean(np.log(columns))))
    for name in unknown_names:
        is_state = name in parsed.states
        default = balance.log_size(typical_column_size if is_state else 1.0)
        weight = _DEFAULT_SIZE_WEIGHT * (10 if is_state else 1)
        balance.conditions.append(weight * (balance.log_size(name) - default))

    rows = np.array(balance.conditions)
    log_sizes = np.linalg.lstsq(rows[:, :-1], -rows[:, -1])[0]
    solved_sizes = np.exp(np.clip(log_sizes, -200, 200))
    return sizes | dict(zip(unknown_names, solved_sizes.tolist(), strict=True))


class _Balance:
    """The linear conditions on the unknown log sizes.

    The log size of an expression is an affine form in the unknown log sizes. It is held as a vector of their
    coefficients, followed by the constant term.
    """

    def __init__(self, sizes: Mapping[str, float], unknown_names: list[str]) -> None:
        self.sizes = sizes
        self.unknown_names = unknown_names
        self.conditions: list[Array] = []  # forms that should vanish

    def require(self, tree: Tree, target: Array) -> None:
        """Add the conditions that each term of `tree` has the log size `target`."""
        if isinstance(tree, tuple) and tree[0] == "+":
            for term in tree[1:]:
                self.require(term, target)
        elif tree != 0.0:
            self.conditions.append(self.log_size(tree) - target)

    def log_size(self, tree: Tree) -> Array:
        """The log size of `tree`. The conditions that its sums and functions imply are added on the way."""
        form = np.zeros(len(self.unknown_names) + 1)
        if tree in self.unknown_names:
            form[self.unknown_names.index(str(tree))] = 1
            return form
        if not isinstance(tree, tuple):
            value = self.sizes[tree] if isinstance(tree, str) else tree
            form[-1] = np.log(abs(value) or 1.0)
            return form

        operation = tree[0]
        if operation == "*":
            form += sum(map(self.log_size, tree[1:]))
        elif operation in ("+", "min", "max", "abs"):
            terms = [self.log_size(term) for term in tree[1:] if term != 0.0]
            form += np.mean(terms, axis=0)
            self.conditions += [term - form for term in terms]
        elif operation == "sqrt":
            form += self.log_size(tree[1]) * 0.5
        elif operation == "^" and isinstance(tree[2], float):
            form += self.log_size(tree[1]) * tree[2]
        elif operation == "^":  # an exponent that is not a number is taken to be near one
            self.require(tree[2], form)
            form = self.log_size(tree[1])
        elif operation == DELAY:
            self.require(tree[2], self.log_size(TIME) - self.log_size(_TYPICAL_TIMES_PER_SPAN))
            form = self.log_size(tree[1])
        elif operation in ("step", "sign"):  # the argument may have any size, but its terms must balance
            self.log_size(tree[1])
        else:  # any other function has an argument and a value near one
            self.require(tree[1], form)
        return form
