"""Gaussian conditioning with dense matrices, as the reference for the filters and smoothers."""

import numpy as np


def condition(mean, covariance, rows, values, noise_variance):
    """The mean and covariance of x given values = rows @ x + independent noise."""
    predicted_covariance = rows @ covariance @ rows.T + noise_variance * np.eye(len(rows))
    gain = np.linalg.solve(predicted_covariance, rows @ covariance).T
    return mean + gain @ (values - rows @ mean), covariance - gain @ rows @ covariance


def markov_chain(mean, covariance, steps):
    """The joint mean and covariance of a state and its successors, end to end.

    Each step is a pair (F, Q), and the next state is F x + N(0, Q).
    """
    size = len(mean)
    for transition, added in steps:
        cross = transition @ covariance[-size:]
        newest = cross[:, -size:] @ transition.T + added
        mean = np.append(mean, transition @ mean[-size:])
        covariance = np.block([[covariance, cross.T], [cross, newest]])
    return mean, covariance


def assert_marginals(draws, mean, covariance, tolerance=0.06):
    """Check each entry's mean, in standard deviations, and its relative variance. `draws` is (draws, ...).

    The default is four standard errors of a variance from 10,000 independent draws.
    """
    draws = draws.reshape(len(draws), -1)
    variance = covariance.diagonal()
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / np.sqrt(variance), 0, atol=tolerance)
    np.testing.assert_allclose(draws.var(axis=0), variance, rtol=tolerance)
