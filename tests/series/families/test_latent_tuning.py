"""What an update of a lag map blames for its errors: the coefficients, or the noise."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.signal import Signal
from gpopinf.series.families.latent.forms import bare_form, linear_form
from gpopinf.series.families.latent.member import LatentMember, Transform
from gpopinf.series.families.latent.model import LagModel, LagNoise
from gpopinf.series.families.latent.records import Records
from gpopinf.series.families.polynomial.decoder import fit_decoder
from gpopinf.series.member import Training
from gpopinf.statespace.measurements import compress

NOISE_SD, CONSTANT, WRONG_CONSTANT = 0.1, 0.5, 0.0


@pytest.fixture(scope="module")
def plant():
    """Return a member for z[k] = z[k − 1] / 2 + c + w with the wrong c, its data, and later measurements."""
    generator = np.random.default_rng(0)
    times = np.arange(205.0)
    states = lfilter([1], [1, -0.5], CONSTANT + NOISE_SD * generator.standard_normal(len(times)))
    values = (states + NOISE_SD * generator.standard_normal(len(times)))[:, None]
    data = Trajectory(times[:5], values[:5], Signal.none())
    variance = np.array([NOISE_SD**2])
    later = compress(times[5:], values[5:], np.eye(1), variance, variance)

    form = linear_form(bare_form(Records([data], 1.0, True)), 1, np.zeros(0, dtype=int), 0)
    noise = LagNoise(white=variance, process=variance, red=np.zeros(1), memory=0.5)
    member = LatentMember(
        model=LagModel(form, np.array([0.5, WRONG_CONSTANT]), np.array([1]), noise),
        factor=np.eye(1),
        spread=np.eye(1),
        transform=Transform(np.eye(1), np.zeros(1), np.ones(1), True),
        decoder=fit_decoder(Training([data]), 1, np.zeros(0)),
        bound=1e6,
        usual=2 * variance,
    )
    return member, data, later


def test_an_error_within_the_posterior_of_the_coefficients_is_not_taken_for_noise(plant):
    member, data, later = plant
    result = member.update(data, later, None)
    assert result.tuning.noise == 1
    assert result.tuning.added_noise == 0
    assert result.member.theta[1] == pytest.approx(CONSTANT, abs=0.03)


def test_the_same_error_adds_process_noise_if_the_coefficients_are_certain(plant):
    member, data, later = plant
    certain = replace(member, factor=1e-6 * np.eye(1))
    assert certain.update(data, later, None).tuning.added_noise > 0
