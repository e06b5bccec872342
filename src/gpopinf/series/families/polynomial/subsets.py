"""Which of a linear model's terms are there: the posterior over subsets, under a spike-and-slab prior.

With the likelihood exp(bᵀθ − θᵀGθ / 2) and θᵢ ~ N(0, 1) for the terms in S, a subset's log posterior is

    bₛᵀ (Gₛ + I)⁻¹ bₛ / 2 − log det(Gₛ + I) / 2 + Σᵢ log oddsᵢ + constant.

The terms come in equations. Each equation's subsets are searched in turn, with the others' coefficients integrated out.
"""

from typing import NamedTuple

import numpy as np

from gpopinf.runtime.arrays import Array

MOST_TERMS = 7  # in one equation
_BEAM = 120  # subsets of each size that are extended
_HOPELESS = 12.0  # in log posterior, below the best: larger subsets are then not sought
_SWEEPS = 3


class Odds(NamedTuple):
    """The prior, in logarithms."""

    alone: Array  # (equations, terms)
    shared: Array  # (terms,): what is added if another equation has the term

    def of(self, chosen: Array) -> float:
        """Of a subset of all the equations' terms, less a constant."""
        return float(np.sum(chosen * self.alone) + np.maximum(chosen.sum(axis=0) - 1, 0) @ self.shared)


class Choice(NamedTuple):
    """Each (equations, terms)."""

    chosen: Array  # whether the term is in the most probable subset
    probability: Array  # that it is there


def _subsets(precision: Array, pull: Array, log_odds: Array) -> tuple[Array, Array]:
    """The likelier subsets, (n, terms) of bool, and their log posteriors, by a beam search. `precision` is G + I."""
    count = len(pull)
    beam, scores = np.zeros((1, count), dtype=bool), np.zeros(1)
    schur, left = precision[None], pull[None]  # each subset's, with its own terms eliminated
    found = [(beam, scores)]
    for _ in range(min(MOST_TERMS, count)):
        pivots = np.maximum(np.einsum("bii->bi", schur), 1)
        grown = np.where(beam, -np.inf, scores[:, None] + (left**2 / pivots - np.log(pivots)) / 2 + log_odds).ravel()
        order = np.argsort(-grown)[: min(8 * _BEAM, np.isfinite(grown).sum())]
        codes = (beam @ 2 ** np.arange(count))[order // count] + 2 ** (order % count)
        order = order[np.sort(np.unique(codes, return_index=True)[1])]
        parent, term = np.divmod(order, count)
        found.append((beam[parent] | (np.arange(count) == term[:, None]), grown[order]))
        if grown[order[0]] < max(each.max() for _, each in found) - _HOPELESS:
            break
        (beam, scores), parent, term = (each[:_BEAM] for each in found[-1]), parent[:_BEAM], term[:_BEAM]
        column = schur[parent, term] / np.sqrt(pivots[parent, term])[:, None]
        left = left[parent] - column * (left[parent, term] / np.sqrt(pivots[parent, term]))[:, None]
        schur = schur[parent] - column[:, :, None] * column[:, None, :]
    return np.vstack([each for each, _ in found]), np.concatenate([each for _, each in found])


def log_posterior(precision: Array, pull: Array, log_odds: Odds, chosen: Array) -> float:
    """Of one subset of all the equations' terms."""
    kept = np.flatnonzero(chosen)
    own = precision[np.ix_(kept, kept)]
    return float((pull[kept] @ np.linalg.solve(own, pull[kept]) - np.linalg.slogdet(own)[1]) / 2 + log_odds.of(chosen))


def _swept(precision: Array, pull: Array, log_odds: Odds, chosen: Array) -> Choice:
    chosen, probability, index = chosen.copy(), np.zeros(chosen.shape), np.arange(chosen.size).reshape(chosen.shape)
    for _ in range(_SWEEPS):
        before = chosen.copy()
        for row, own in enumerate(index):
            others = index[chosen & (index // len(own) != row)]
            cross = precision[np.ix_(others, own)]
            explained = np.linalg.solve(precision[np.ix_(others, others)], cross)
            elsewhere = np.delete(chosen & ~chosen.all(axis=1, keepdims=True), row, axis=0).any(axis=0)
            odds = log_odds.alone[row] + elsewhere * log_odds.shared
            subsets, scores = _subsets(
                precision[np.ix_(own, own)] - cross.T @ explained, pull[own] - pull[others] @ explained, odds
            )
            weights = np.exp(scores - scores.max())
            chosen[row], probability[row] = subsets[scores.argmax()], weights @ subsets / weights.sum()
        if len(chosen) == 1 or (chosen == before).all():
            break
    return Choice(chosen, probability)


def choose_terms(precision: Array, pull: Array, log_odds: Odds, starts: list[Array]) -> Choice:
    """The best that is reached from any of `starts`, each (equations, terms)."""
    choices = [_swept(precision, pull, log_odds, each) for each in starts]
    return max(choices, key=lambda each: log_posterior(precision, pull, log_odds, each.chosen))
