"""Bayesian variable selection: the posterior over subsets of a linear model's terms, under a spike-and-slab prior.

With the likelihood exp(bᵀθ − θᵀGθ / 2) and θᵢ ~ N(0, 1) for the terms in a subset S, its log posterior is

    bₛᵀ (Gₛ + I)⁻¹ bₛ / 2 − log det(Gₛ + I) / 2 + Σᵢ log oddsᵢ + constant.

In the code, `precision` is G + I and `information` is b, the information vector. The terms are grouped in equations.
Each equation's subsets are searched in turn, with the coefficients of the others integrated out.
"""

from typing import NamedTuple

import numpy as np

from gpopinf.runtime.arrays import Array

MOST_TERMS = 7  # in one equation
_BEAM_WIDTH = 120  # the number of subsets of each size that are extended
_MOST_DEFICIT = 12.0  # in log posterior. Once the subsets of a size are this far below the best, the search ends.
_MOST_SWEEPS = 3  # over the equations


class Odds(NamedTuple):
    """The prior log odds that each term is present."""

    alone: Array  # (equations, terms)
    shared: Array  # (terms,), added if another equation has the same term

    def of(self, chosen: Array) -> float:
        """The log prior of the subset `chosen`, (equations, terms), up to a constant."""
        repeats = np.maximum(chosen.sum(axis=0) - 1, 0)
        return float(np.sum(chosen * self.alone) + repeats @ self.shared)


class Choice(NamedTuple):
    """The result of a search. Both arrays are (equations, terms)."""

    chosen: Array  # whether the term is in the most probable subset
    probability: Array  # the posterior probability that it is present


def choose_terms(precision: Array, information: Array, log_odds: Odds, starts: list[Array]) -> Choice:
    """The most probable subset that is reached from any of the subsets `starts`, each (equations, terms).

    `precision` is (n, n) and `information` is (n,), where n = equations · terms.
    """
    choices = [_sweep_equations(precision, information, log_odds, start) for start in starts]
    return max(choices, key=lambda choice: log_posterior(precision, information, log_odds, choice.chosen))


def log_posterior(precision: Array, information: Array, log_odds: Odds, chosen: Array) -> float:
    """The log posterior of the subset `chosen`, (equations, terms), up to a constant."""
    kept = np.flatnonzero(chosen)
    kept_precision = precision[np.ix_(kept, kept)]
    quadratic_form = information[kept] @ np.linalg.solve(kept_precision, information[kept])
    _, log_determinant = np.linalg.slogdet(kept_precision)
    return float((quadratic_form - log_determinant) / 2 + log_odds.of(chosen))


def _sweep_equations(precision: Array, information: Array, log_odds: Odds, start: Array) -> Choice:
    """Coordinate ascent from `start`: choose each equation's terms in turn, given those of the others."""
    chosen = start.copy()
    probability = np.zeros(chosen.shape)
    indices = np.arange(chosen.size).reshape(chosen.shape)
    equation_of_term = indices // chosen.shape[1]

    for _ in range(_MOST_SWEEPS):
        previous = chosen.copy()
        for equation, terms in enumerate(indices):
            # Integrate out the other equations' chosen coefficients, by a Schur complement.
            others = indices[chosen & (equation_of_term != equation)]
            cross_precision = precision[np.ix_(others, terms)]
            regression = np.linalg.solve(precision[np.ix_(others, others)], cross_precision)
            marginal_precision = precision[np.ix_(terms, terms)] - cross_precision.T @ regression
            marginal_information = information[terms] - information[others] @ regression

            # An equation that still has every term has not been searched, so sharing with it counts for nothing.
            selected = chosen & ~chosen.all(axis=1, keepdims=True)
            is_shared = np.delete(selected, equation, axis=0).any(axis=0)
            term_log_odds = log_odds.alone[equation] + is_shared * log_odds.shared

            subsets, scores = _beam_search(marginal_precision, marginal_information, term_log_odds)
            weights = np.exp(scores - scores.max())
            chosen[equation] = subsets[scores.argmax()]
            probability[equation] = weights @ subsets / weights.sum()

        if len(chosen) == 1 or (chosen == previous).all():
            break
    return Choice(chosen, probability)


def _beam_search(precision: Array, information: Array, log_odds: Array) -> tuple[Array, Array]:
    """The more probable subsets of one equation's terms, (subsets, terms) of bool, and their log posteriors.

    The search starts from the empty subset, and adds one term at a time to the best subsets of the size before.
    """
    term_count = len(information)
    beam = np.zeros((1, term_count), dtype=bool)
    beam_scores = np.zeros(1)
    subsets_by_size = [beam]
    scores_by_size = [beam_scores]

    # For each subset in the beam: the precision and the information that remain once its terms are eliminated.
    precisions = precision[None]
    informations = information[None]

    for _ in range(min(MOST_TERMS, term_count)):
        # Score every way of adding one term to a subset in the beam.
        pivots = np.maximum(np.einsum("bii->bi", precisions), 1)
        gains = (informations**2 / pivots - np.log(pivots)) / 2
        scores = np.where(beam, -np.inf, beam_scores[:, None] + gains + log_odds).ravel()
        ranked = np.argsort(-scores)[: min(8 * _BEAM_WIDTH, np.isfinite(scores).sum())]

        # Several parents can give the same subset. Its bit mask shows which to drop.
        parent_masks = beam @ 2 ** np.arange(term_count)
        masks = parent_masks[ranked // term_count] + 2 ** (ranked % term_count)
        _, first_occurrences = np.unique(masks, return_index=True)
        ranked = ranked[np.sort(first_occurrences)]

        parents, new_terms = np.divmod(ranked, term_count)
        subsets_by_size.append(beam[parents] | (np.arange(term_count) == new_terms[:, None]))
        scores_by_size.append(scores[ranked])
        best_score = max(size_scores.max() for size_scores in scores_by_size)
        if scores[ranked[0]] < best_score - _MOST_DEFICIT:
            break

        # The best become the next beam, and one step of Cholesky's factorisation eliminates each one's new term.
        beam = subsets_by_size[-1][:_BEAM_WIDTH]
        beam_scores = scores_by_size[-1][:_BEAM_WIDTH]
        parents = parents[:_BEAM_WIDTH]
        new_terms = new_terms[:_BEAM_WIDTH]
        root_pivots = np.sqrt(pivots[parents, new_terms])
        columns = precisions[parents, new_terms] / root_pivots[:, None]
        informations = informations[parents] - columns * (informations[parents, new_terms] / root_pivots)[:, None]
        precisions = precisions[parents] - columns[:, :, None] * columns[:, None, :]
    return np.vstack(subsets_by_size), np.concatenate(scores_by_size)
