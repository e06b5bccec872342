import numpy as np
import pytest
from helpers import relative, solution

from gpopinf.dynamics.integrate import make_control, solve_ensemble, solve_sensitivities
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.dynamics.signal import Signal
from gpopinf.runtime import threads

MODEL = Polynomial(3, "cAHGBN", inputs=1)
SIGNAL = Signal(np.array([0, 1, 2.5, 4]), np.array([[0], [1], [-1], [0.5]]))
START, TIMES = np.array([0.5, -0.3, 0.2]), np.linspace(0, 4, 17)


def draws(count):
    generator = np.random.default_rng(0)
    operators = 0.05 * generator.standard_normal((count, 3, MODEL.width))
    operators[:, :, 1:4] += [[-0.2, 2, 0], [-2, -0.2, 0], [0, 0, -1]]
    return operators.reshape(count, -1)


def by_scipy(theta, start=START):
    return solution(lambda t, q: theta.reshape(3, -1) @ MODEL.features(q[None], SIGNAL(np.array([t])))[0], start, TIMES)


def test_features_are_in_the_papers_order():
    features = Polynomial(2, "NBGHAc", 2).features(np.array([[2.0, 3]]), np.array([[5.0, 7]]))
    assert features[0].tolist() == [1, 2, 3, 4, 6, 9, 8, 12, 18, 27, 5, 7, 10, 15, 14, 21]


@pytest.mark.parametrize("method", ["explicit", "stiff"])
def test_matches_solve_ivp(method):
    theta = draws(37)
    found = solve_ensemble(
        MODEL.field(SIGNAL), make_control(np.ones(3), rtol=1e-9, method=method), theta, START, 0, TIMES
    )
    for k in (0, 20, 36):
        assert np.abs(found[k] - by_scipy(theta[k])).max() < 1e-7


@pytest.mark.parametrize(("method", "order"), [("explicit", 5), ("stiff", 4)])
def test_order_of_convergence(method, order):
    field, rotation = Polynomial(2, "A").field(Signal.none()), np.array([[0.0, 1, -1, 0]])

    def error(step):
        control = make_control(np.ones(2), rtol=1e-2, max_step=step, method=method)
        end = solve_ensemble(field, control, rotation, np.array([1.0, 0]), 0, np.array([40.0]))[0, 0]
        return np.hypot(end[0] - np.cos(40), end[1] + np.sin(40))

    assert np.log2(error(0.1) / error(0.05)) == pytest.approx(order, abs=0.2)


def test_switches_to_the_stiff_method_by_itself():
    field, theta = Polynomial(2, "A").field(Signal.none()), np.array([[-1.0, 0, 1e7, -1e7]])

    def solve(method):
        return solve_ensemble(
            field, make_control(np.ones(2), max_steps=2000, method=method), theta, np.ones(2), 0, TIMES
        )[0]

    assert np.isnan(solve("explicit")[-1]).all()
    assert np.abs(solve("auto") - np.exp(-TIMES)[:, None]).max() < 1e-5


@pytest.mark.parametrize("radius", [None, np.array([50.0])])
def test_a_draw_that_blows_up_spoils_no_other(radius):
    rates, times = np.array([[-1.0], [1.0], [0.1]]), np.array([0, 0.5, 0.9, 2, 5])
    control = make_control(np.ones(1), rtol=1e-9, radius=radius)
    found = solve_ensemble(Polynomial(1, "H").field(Signal.none()), control, rates, np.ones(1), 0, times)[:, :, 0]
    np.testing.assert_allclose(found, np.where(rates * times < 1, 1 / (1 - rates * times), np.nan), rtol=1e-6)


def test_does_not_step_over_a_short_pulse():
    pulse = Signal(np.array([0, 70, 70.001, 70.002, 100]), np.array([[0], [0], [1000.0], [0], [0]]))
    field = Polynomial(1, "B", 1).field(pulse)
    assert solve_ensemble(
        field, make_control(np.ones(1)), np.ones((1, 1)), np.zeros(1), 0, np.array([100.0])
    ) == pytest.approx(1)


@pytest.mark.parametrize("method", ["explicit", "stiff"])
def test_sensitivities_match_differences(method):
    theta, generator = draws(1)[0], np.random.default_rng(1)
    control = make_control(np.ones(3), rtol=1e-9, method=method)
    _, by_start, by_theta = solve_sensitivities(MODEL.field(SIGNAL), control, theta, START, 0, TIMES)
    d_theta, d_start = 1e-5 * generator.standard_normal(len(theta)), 1e-5 * generator.standard_normal(3)
    change = (by_scipy(theta + d_theta, START + d_start) - by_scipy(theta - d_theta, START - d_start)) / 2
    assert relative(by_theta @ d_theta + by_start @ d_start, change) < 1e-4


def test_the_thread_count_is_obeyed_and_changes_no_number(monkeypatch):
    arguments = MODEL.field(SIGNAL), make_control(np.ones(3)), draws(200), START, 0, TIMES
    free = solve_ensemble(*arguments)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert threads.thread_count() == 1
    assert np.array_equal(solve_ensemble(*arguments), free)


def test_the_inner_loop_is_vector_code():
    import numba

    from gpopinf.compiled.vectors import WIDTH, store_sum

    kernel = numba.njit(lambda out, a, b: store_sum(out, out, a, b, 0, 0, len(a), 0))
    out, (a, b) = np.ones((1, WIDTH)), np.random.default_rng(0).random((2, 5, WIDTH))
    kernel(out, a, b)
    assert out[0] == pytest.approx(1 + (a * b).sum(axis=0))
    assert f"<{WIDTH} x double>" in kernel.inspect_llvm(kernel.signatures[0])
