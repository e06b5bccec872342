"""Each family's update of a linear model with given sizes, against dense Gaussian conditioning.

The training data lie at the times 0 to 11. Each reference is a joint Gaussian of the coordinates at the WANTED times,
by time and then by coordinate, given the training data.
"""

from dataclasses import replace

import numpy as np
import pytest
from dense_gaussians import assert_marginals, condition, markov_chain
from helpers import relative
from scipy.linalg import block_diag, expm

from gpopinf.core.model import Scenario
from gpopinf.core.state_space import SmoothedStates, StateSpaceModel
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.dynamics.signal import Signal
from gpopinf.series.families.exponentials.member import Exponentials
from gpopinf.series.families.exponentials.spun_up import SpunUp
from gpopinf.series.families.exponentials.terms import Terms
from gpopinf.series.families.latent.forms import bare_form, linear_form
from gpopinf.series.families.latent.member import LatentMember, Transform
from gpopinf.series.families.latent.model import LagModel, LagNoise
from gpopinf.series.families.latent.records import Records
from gpopinf.series.families.logarithm import Logarithm, Logged
from gpopinf.series.families.polynomial.decoder import Decoder
from gpopinf.series.families.polynomial.equations import EquationMember
from gpopinf.series.families.polynomial.member import PolynomialMember
from gpopinf.series.families.structural.member import StructuralMember
from gpopinf.series.member import Request
from gpopinf.statespace.measurements import Measurements
from gpopinf.statespace.red_noise import RedNoise

TRAINING = np.arange(12.0)
MEASURED = np.array([12.0, 13, 15, 16, 19])
WANTED = np.append(MEASURED, [20, 21, 25])
ALL_TIMES = np.append(TRAINING, WANTED)
ROTATION = np.array([[0.8, -0.6], [0.6, 0.8]])


def run_of(values):
    return Trajectory(TRAINING, values, Signal.none())


def random_run(rank):
    return run_of(0.5 * np.random.default_rng(0).standard_normal((len(TRAINING), rank)))


def measurements_of(sensor, targets, times=MEASURED):
    """One value at each time, sensor @ coordinates + noise, in units of the assumed noise."""
    rows = np.tile(sensor, (len(times), 1, 1))
    return Measurements(times, rows, targets[:, None], np.ones(len(times), dtype=int), np.ones(len(times)))


def measure(mean, covariance, sensor, noise_variance, count=5):
    """Simulate a sensor at the first `count` WANTED times. Return its measurements and the exact posterior."""
    generator = np.random.default_rng(1)
    rows = np.kron(np.eye(count, len(WANTED)), sensor)
    truth = generator.multivariate_normal(mean, covariance, method="eigh")
    targets = rows @ truth + np.sqrt(noise_variance) * generator.standard_normal(count)
    return measurements_of(sensor, targets, WANTED[:count]), *condition(mean, covariance, rows, targets, noise_variance)


def draws_of(member, data, times=WANTED):
    request = Request(Scenario(times, data.times[0], Signal.none()), data, 20_000, 0, "auto")
    return member.draw(request).paths


def assert_exact_update(member, data, mean, covariance, sensor):
    """The member's draws have the given prior before an update, and the exact posterior after it."""
    assert_marginals(draws_of(member, data), mean, covariance)
    noise_variance = 1.5
    later, mean, covariance = measure(mean, covariance, sensor, noise_variance)
    updated = member.update(data, later, noise_variance).member
    assert_marginals(draws_of(updated, data), mean, covariance)


def assert_rotated_marginals(draws, mean, covariance):
    """Check the marginals of the member's own series, coordinates @ ROTATION."""
    to_series = np.kron(np.eye(len(WANTED)), ROTATION.T)
    assert_marginals(draws @ ROTATION, to_series @ mean, to_series @ covariance @ to_series.T)


def given_training(mean, covariance, values, noise_variance):
    """From one series' prior at ALL_TIMES to its distribution at the WANTED times."""
    count = len(TRAINING)
    mean, covariance = condition(mean, covariance, np.eye(count, len(ALL_TIMES)), values, noise_variance)
    return mean[count:], covariance[count:, count:]


def interleaved(means, covariances):
    """The joint mean and covariance of independent series, ordered by time and then by series."""
    order = np.arange(np.size(means)).reshape(len(means), -1).T.ravel()
    return np.concatenate(means)[order], block_diag(*covariances)[np.ix_(order, order)]


def no_decoder(rank):
    return Decoder(Polynomial(rank, "c"), 1.0, np.zeros((0, 1)), np.zeros(0), ())


@pytest.mark.parametrize("family", ["polynomial", "sparse"])
def test_linear_dynamics_with_an_uncertain_constant(family):
    """dq/dt = c + A q + w is linear in (q, c). The noise w is constant in each step, and one sensor sees both states.

    Before the last measurement the member keeps each state's variance but no correlation, so the states are compared.
    """
    step = 0.5
    matrix = np.array([[-0.15, 0.5], [-0.6, -0.25]])
    constant = np.array([0.1, -0.2])
    process_noise = np.array([0.03, 0.06])
    end_state = np.array([0.8, -0.4])
    operator_factor = np.zeros((6, 6))
    operator_factor[0, 0] = 0.15
    operator_factor[3, [0, 3]] = 0.05, 0.2
    end_factor = np.array([[0.2, 0, 0, -0.1, 0, 0, 0.3, 0], [0.1, 0, 0, 0.2, 0, 0, 0.1, 0.25]])
    model = StateSpaceModel(Polynomial(2, "cA"), np.column_stack([constant, matrix]), np.full(2, 0.01), process_noise)
    smoothed = SmoothedStates(TRAINING[-1:], end_state[None], np.zeros((0, 2)), end_factor)
    parts = family, model, operator_factor, (smoothed,), step, ROTATION, no_decoder(2), np.zeros(2), 10.0, 100.0
    if family == "polynomial":
        member = PolynomialMember(*parts)
    else:
        described = ["rows", "factors", "estimates", "sds", "probabilities", "levels", "noise_terms"]
        member = EquationMember(*parts, **dict.fromkeys(described, np.zeros(0)))

    transition = expm(step * np.block([[matrix, np.eye(2)], [np.zeros((2, 4))]]))
    response = transition[:2, 2:]
    added = block_diag(response @ np.diag(process_noise / step) @ response.T, np.zeros((2, 2)))
    joint_factor = np.vstack([end_factor, np.pad(operator_factor[[0, 3]], [(0, 0), (0, 2)])])
    steps = np.round((WANTED - TRAINING[-1]) / step).astype(int)
    chain = [(transition, added)] * steps[-1]
    mean, covariance = markov_chain(np.append(end_state, constant), joint_factor @ joint_factor.T, chain)
    outputs = np.kron(np.eye(steps[-1] + 1)[steps], ROTATION @ np.eye(2, 4))
    later, mean, covariance = measure(outputs @ mean, outputs @ covariance @ outputs.T, np.array([4.0, 2.0]), 1.5)
    data = random_run(2)
    draws = draws_of(member.update(data, later, 1.5).member, data)
    assert_rotated_marginals(draws, mean, covariance)


SPAN = 11.0
EXPONENTIALS = {
    "noise": Terms.none(),
    "oscillators": Terms.none().plus(-0.3, 9.0),
    "periodic": Terms(np.zeros(2), np.zeros((2, 1)), np.array([[1.0], [2.0]]), np.array([7.0])),
}


def exponential_functions(terms, parameters):
    """1, and then the real and the imaginary parts of each exponential, at ALL_TIMES."""
    rates = terms.fixed + terms.growth @ parameters + 1j * terms.frequency @ parameters
    exponentials = np.exp(np.outer(ALL_TIMES / SPAN, rates))
    return np.column_stack([np.ones(len(ALL_TIMES)), exponentials.real, exponentials.imag])


def exponentials_case(family):
    """A member of two coordinates, its training data, and its mean and covariance when linearised in the rates."""
    terms = EXPONENTIALS[family]
    generator = np.random.default_rng(2)
    functions = exponential_functions(terms, terms.parameters)
    width = functions.shape[1]
    rate_count = len(terms.parameters)
    member = Exponentials(
        family=family,
        terms=terms,
        span=SPAN,
        input_sizes=np.zeros(0),
        runs=1,
        amplitudes=3 * generator.standard_normal((2, width)),
        amplitude_factor=0.1 * generator.standard_normal((2, width, width)),
        rate_factor=0.01 * np.tri(rate_count),
        coupling=0.05 * generator.standard_normal((2, width, rate_count)),
        processes=(RedNoise(3.0, 0.0, 0.3, 0.1), RedNoise(6.0, 0.0, 0.1, 0.05)),
    )
    values = functions[: len(TRAINING)] @ member.amplitudes.T + 0.5 * random_run(2).values

    means, covariances, shared_factors = [], [], []
    for series, process in enumerate(member.processes):
        amplitudes = member.amplitudes[series]
        by_rates = functions @ member.coupling[series]
        for k, change in enumerate(member.rate_factor.T):
            nudged = exponential_functions(terms, terms.parameters + 1e-4 * change)
            by_rates[:, k] += (nudged - functions) @ amplitudes / 1e-4
        kernel = process.variance * np.exp(-process.rate / SPAN * np.abs(ALL_TIMES[:, None] - ALL_TIMES))
        mean, covariance = given_training(functions @ amplitudes, kernel, values[:, series], process.noise)
        # A change of the sum changes the training residuals too, and so the red noise that they predict.
        count = len(TRAINING)
        gain = np.linalg.solve(kernel[:count, :count] + process.noise * np.eye(count), kernel[:count, count:]).T
        net_effect = np.hstack([-gain, np.eye(len(WANTED))])
        own_factor = net_effect @ functions @ member.amplitude_factor[series]
        means.append(mean)
        covariances.append(covariance + own_factor @ own_factor.T)
        shared_factors.append(net_effect @ by_rates)
    mean, covariance = interleaved(means, covariances)
    shared_factor = np.stack(shared_factors, axis=1).reshape(len(mean), rate_count)
    return member, run_of(values), mean, covariance + shared_factor @ shared_factor.T


@pytest.mark.parametrize("family", EXPONENTIALS)
def test_exponentials_with_red_noise(family):
    assert_exact_update(*exponentials_case(family), sensor=np.array([5.0, 3.0]))


def test_an_orbit_after_a_spin_up():
    orbit, data, mean, covariance = exponentials_case("periodic")
    times = np.append([-3.0, -2, -1], TRAINING)
    whole = Trajectory(times, np.vstack([np.ones((3, 2)), data.values]), Signal.none())
    member = SpunUp(exponentials_case("noise")[0], orbit, spin_up=3.0)
    assert_exact_update(member, whole, mean, covariance, np.array([5.0, 3.0]))


def latent_member(data, theta, factor, noise, scale):
    """A first-order map of z = q / scale."""
    form = linear_form(bare_form(Records([data], 1.0, True)), 1, np.zeros(0, dtype=int), 0)
    frame = Transform(np.eye(1), np.zeros(1), np.array([scale]), True)
    model = LagModel(form, theta, np.arange(2), noise)
    return LatentMember(model, factor, np.eye(1), frame, no_decoder(1), 1e6, np.ones(1))


def test_a_lag_map_with_known_coefficients():
    """z[k] = 0.8 z[k−1] + 0.1 + w is seen through red and white noise. Its first value has the variance 4."""
    data = random_run(1)
    scale = 2.0
    noise = LagNoise(white=np.array([0.02]), process=np.array([0.03]), red=np.array([0.04]), memory=0.5)
    member = latent_member(data, np.array([0.8, 0.1]), np.zeros((2, 2)), noise, scale)

    steps = ALL_TIMES.astype(int)
    chain = [(np.array([[0.8]]), np.array([[0.03]]))] * steps[-1]
    fixed_point = 0.5
    mean, covariance = markov_chain(data.values[0] / scale - fixed_point, np.array([[4.0]]), chain)
    covariance = covariance[np.ix_(steps, steps)] + 0.04 * 0.5 ** np.abs(steps[:, None] - steps)
    mean, covariance = given_training(fixed_point + mean[steps], covariance, data.values[:, 0] / scale, 0.02)
    assert_exact_update(member, data, scale * mean, scale**2 * covariance, np.array([2.5]))


def test_a_lag_maps_coefficients_follow_bayesian_regression():
    """With exact measurements, each new value is one row of a linear regression on the value before it."""
    data = random_run(1)
    theta = np.array([0.6, 0.1])
    factor = np.array([[0.2, 0], [0.05, 0.15]])
    shock_variance = 0.04
    noise = LagNoise(white=np.array([1e-10]), process=np.array([shock_variance]), red=np.zeros(1), memory=0.5)
    member = latent_member(data, theta, factor, noise, 1.0)
    series = [data.values[-1, 0]]
    for shock in np.sqrt(shock_variance) * np.random.default_rng(1).standard_normal(15):
        series.append(0.8 * series[-1] + 0.25 + shock)
    series = np.array(series)
    times = TRAINING[-1] + np.arange(1, 16)
    updated = member.update(data, measurements_of(np.array([1e5]), 1e5 * series[1:], times), 1.0).member

    design = np.column_stack([series[:-1], np.ones(15)])
    mean, covariance = condition(theta, factor @ factor.T, design, series[1:], shock_variance)
    assert relative(updated.theta - theta, mean - theta) < 1e-3
    assert relative(updated.factor @ updated.factor.T, covariance) < 1e-3
    last = np.array([[series[-1], 1]])
    assert_marginals(draws_of(updated, data, times[-1:] + 1), last @ mean, last @ covariance @ last.T + shock_variance)


def structural_case(rotation, scale):
    """A level, a slope, red noise and a season in each series: the member, its data, and their mean and covariance."""
    white, level, slope, rough, smooth, memory, drift, power = 0.3, 0.05, 0.02, 0.2, 0.3, 3.0, 0.1, 0.5
    rank = len(scale)
    data = random_run(rank)
    member = StructuralMember(
        step=1.0,
        span=SPAN,
        periods=np.array([5.0]),
        frequencies=np.array([0.2]),
        power=np.full((1, rank), power),
        sizes=np.tile([white, level, slope, 1e12, rough, smooth, memory, drift], (rank, 1, 1)),
        rotation=rotation,
        scale=scale,
        input_sizes=np.zeros(0),
    )
    lag = np.abs(ALL_TIMES[:, None] - ALL_TIMES)
    earlier = np.minimum(ALL_TIMES[:, None], ALL_TIMES)
    kernel = 25 + level * earlier + slope * np.outer(ALL_TIMES, ALL_TIMES)
    kernel += (rough + smooth * (1 + lag / memory)) * np.exp(-lag / memory)
    kernel += power * (1 + drift * earlier) * np.cos(2 * np.pi * 0.2 * lag)
    series = (data.values @ rotation / scale).T
    posteriors = [given_training(np.zeros(len(ALL_TIMES)), kernel, values, white) for values in series]
    mean, covariance = interleaved(*zip(*posteriors, strict=True))
    outputs = np.kron(np.eye(len(WANTED)), rotation * scale)
    return member, data, outputs @ mean, outputs @ covariance @ outputs.T


@pytest.mark.parametrize("sensitivity", [0.4, 3.0], ids=["noisy sensor", "precise sensor"])
def test_a_structural_model_of_one_series(sensitivity):
    assert_exact_update(*structural_case(np.eye(1), np.array([2.0])), sensor=np.array([sensitivity]))


def test_a_structural_model_whose_sensor_sees_two_series():
    """Assumed density filtering drops the correlation between the series, but one reading's marginals are exact."""
    member, data, mean, covariance = structural_case(ROTATION, np.array([2.0, 0.7]))
    later, mean, covariance = measure(mean, covariance, np.array([0.3, 1.5]), 1.5, count=1)
    draws = draws_of(member.update(data, later, 1.5).member, data)
    assert_rotated_marginals(draws, mean, covariance)


def test_a_model_of_logarithms():
    """The inner member models size · log((q + level + offset) / usual), in which the update is Gaussian."""
    inner, logs, mean, covariance = structural_case(np.eye(1), np.array([0.5]))
    level, offset, usual, size = 4.0, 0.5, 3.0, 2.0
    logarithm = Logarithm(np.eye(1), *np.array([[level], [1.0], [offset], [usual], [size], [np.inf]]))

    def coordinates(values):
        return usual * np.exp(values / size) - offset - level

    training_noise = 0.3 * 0.5**2
    sensor_noise = 4 * training_noise
    in_logs, mean, covariance = measure(mean, covariance, np.ones(1), sensor_noise)
    later = measurements_of(np.array([7.0]), 7 * coordinates(in_logs.targets[:, 0]))
    later = replace(later, least=np.full(len(MEASURED), training_noise / sensor_noise))
    data = run_of(coordinates(logs.values))
    draws = draws_of(Logged(inner, logarithm).update(data, later, 1.0).member, data)

    # The draws are raised by the mean of the multiplicative noise.
    assert_marginals(size * np.log((draws + level + offset) / usual), mean + training_noise / size / 2, covariance)
