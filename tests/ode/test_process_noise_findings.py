"""A fit with process noise warns if its importance sample rests on few points, and only then."""

import numpy as np
import pytest

import gpopinf
from gpopinf.ode.stochastic import inference

RANDOM_WALK = {
    "equations": {"y": "a"},
    "parameters": ["a"],
    "initial": {"time": 0, "y": 0},
    "noise": {"y": {"sd": 1e-3}},
    "process_noise": ["y"],
}


def fit_with_effective_size(count, monkeypatch):
    """Fit a random walk with an importance sample of `count` equal weights, whose effective size is `count`."""

    def equal_weights(density, mode, trials, generator):
        return mode + 0.1 * generator.standard_normal((count, len(mode))), np.full(count, 1 / count)

    monkeypatch.setattr(inference, "weighted_draws", equal_weights)
    steps = 0.3 + np.random.default_rng(0).standard_normal(10)
    return gpopinf.estimate({"t": np.arange(1.0, 11), "y": steps.cumsum()}, RANDOM_WALK)


def test_a_large_effective_sample_gives_no_warning(monkeypatch):
    assert not gpopinf.summary(fit_with_effective_size(40, monkeypatch))["warnings"]


def test_a_small_effective_sample_gives_a_warning(monkeypatch):
    with pytest.warns(gpopinf.ModelWarning, match="did not settle"):
        fit_with_effective_size(15, monkeypatch)
