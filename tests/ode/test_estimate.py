import numpy as np
import pytest
import xarray as xr
from helpers import DECAY, SHARED, SIR, epidemic, needs_shared, relative, solution
from scipy import stats
from scipy.optimize import curve_fit

import gpopinf

TIMES = np.linspace(0, 5, 21)


def noisy(values, sd, seed=0):
    return values + sd * np.random.default_rng(seed).standard_normal(np.shape(values))


def estimates(data, equations, **settings):
    return gpopinf.summary(gpopinf.estimate(data, equations, **settings))["parameters"]


def means(data, equations, **settings):
    return [entry["mean"] for entry in estimates(data, equations, **settings).values()]


def test_a_dataset_is_read_as_the_mapping_of_its_arrays_is():
    y = noisy(3 * np.exp(-0.7 * TIMES), 0.05)
    dataset = xr.Dataset({"y": ("t", y)}, {"t": TIMES})
    assert means(dataset, DECAY) == means({"t": TIMES, "y": y}, DECAY)


def test_agrees_with_curve_fit():
    y = noisy(3 * np.exp(-0.7 * TIMES), 0.05)
    (k, _), covariance = curve_fit(lambda t, k, y0: y0 * np.exp(-k * t), TIMES, y)
    found = estimates({"t": TIMES, "y": y}, DECAY | {"noise": "constant"})["k"]
    assert (found["mean"], found["sd"]) == pytest.approx((k, np.sqrt(covariance[0, 0])), rel=1e-4)


def test_a_small_sample_gets_students_interval():
    t, y = np.arange(5.0), np.array([0.1, 1.9, 4.3, 5.8, 8.2])
    line, found = (
        stats.linregress(t, y),
        estimates({"t": t, "y": y}, {"equations": {"y": "a"}, "parameters": "a", "noise": "constant"})["a"],
    )
    assert (found["lower"], found["upper"]) == pytest.approx(
        stats.t.interval(0.95, 3, line.slope, line.stderr), rel=1e-4
    )


def test_intervals_hold_the_truth():
    hits = [
        entry["lower"] <= truth <= entry["upper"]
        for seed in range(30)
        for entry, truth in zip(
            estimates(epidemic(np.arange(2, 30.0, 3), 0.1, seed), SIR).values(), (0.8, 0.25), strict=True
        )
    ]
    assert 0.87 <= np.mean(hits) < 1


def test_a_hidden_state_and_an_observed_expression():
    truth = epidemic(np.arange(1, 30.0))
    data = {"t": truth["time"], "new cases": noisy(0.8e-3 * truth["S"] * truth["I"], 1)}
    model = gpopinf.estimate(data, SIR | {"observe": {"new cases": "beta*S*I/N"}})
    forecast = gpopinf.predict(model, truth["time"])
    assert relative(forecast["I"], truth["I"]) < 0.05 and relative(forecast["new cases"], data["new cases"]) < 0.05


def test_nonlinear_parameters_and_an_unknown_hidden_start():
    times = np.linspace(0, 20, 101)
    v = solution(lambda _, y: [3 * (y[0] - y[0] ** 3 / 3 + y[1]), (0.2 - y[0] - 0.2 * y[1]) / 3], [-1, 1], times)[:, 0]
    equations = {"equations": {"V": "c*(V - V^3/3 + R)", "R": "-(V - a + b*R)/c"}, "parameters": "a, b, c"}
    assert means({"t": times, "V": noisy(v, 0.01)}, equations) == pytest.approx([0.2, 0.2, 3], abs=0.03)


def test_a_stiff_system():
    times = np.geomspace(0.01, 100, 25)
    states = solution(
        lambda _, y: [-2e4 * y[0] + 1e4 * y[1], 2e4 * y[0] - (1e4 + 0.05) * y[1]],
        [1, 0],
        times,
        method="Radau",
    )
    equations = {
        "equations": {"A": "-f*A + 1e4*B", "B": "f*A - (1e4 + k)*B"},
        "parameters": "f, k",
        "initial": {"time": 0, "A": 1, "B": 0},
    }
    data = {"t": times, "A": noisy(states[:, 0], 0.002), "B": noisy(states[:, 1], 0.002, 1)}
    assert means(data, equations) == pytest.approx([2e4, 0.05], rel=0.03)


def test_inputs_experiments_and_repeats():
    times = np.repeat(TIMES, 2)
    equations = {"equations": {"y": "g*u - k*y"}, "parameters": "g, k", "initial": [{"y": 0}, {}]}
    step = {"t": [0, 2, 2, 5], "u": [0, 0, 1, 1]}
    response = 2 / 0.7 * (1 - np.exp(-0.7 * np.maximum(times - 2, 0)))
    data = [
        {"t": times, "y": noisy(response, 0.01)},
        {"t": times, "y": noisy(4 * np.exp(-0.7 * times), 0.01, 1)},
    ]
    summary = gpopinf.summary(gpopinf.estimate(data, equations, inputs=[step, {"t": [0, 5], "u": [0, 0]}]))
    found = [entry["mean"] for entry in (summary["parameters"] | summary["initial_states"]).values()]
    assert found == pytest.approx([2, 0.7, 4], rel=0.02)


def test_an_initial_state_may_be_an_expression_and_a_rate_negative():
    equations = {"equations": {"y": "k*y"}, "parameters": "k, V", "initial": {"y": "100/V"}}
    assert means({"t": TIMES, "y": noisy(5 * np.exp(-0.7 * TIMES), 0.01)}, equations) == pytest.approx(
        [-0.7, 20], rel=0.02
    )


def test_noise_is_estimated_per_column():
    truth = epidemic(np.linspace(0, 30, 300))
    data = truth | {"S": noisy(truth["S"], 2), "I": noisy(truth["I"], 20, 1)}
    assert gpopinf.summary(gpopinf.estimate(data, SIR))["noise_sd"] == pytest.approx({"S": 2, "I": 20}, rel=0.15)


def test_bounds_hold():
    equations = DECAY | {"parameters": {"k": {"min": 0, "max": 0.68}}}
    with pytest.warns(gpopinf.ModelWarning, match="k ended on a bound"):
        found = estimates({"t": TIMES, "y": noisy(3 * np.exp(-0.75 * TIMES), 0.1)}, equations)["k"]
    assert found["lower"] < found["mean"] == pytest.approx(0.68) == found["upper"]


@pytest.mark.parametrize("rate", ["-a*b*y + c", "-(a + b)*y + c"])
def test_parameters_that_cannot_be_separated_are_named(rate):
    y = 1 + 3 * np.exp(-0.7 * TIMES)
    with pytest.warns(gpopinf.ModelWarning, match="cannot separate a, b:"):
        model = gpopinf.estimate({"t": TIMES, "y": noisy(y, 0.02)}, {"equations": {"y": rate}, "parameters": "a, b, c"})
        assert relative(gpopinf.predict(model, TIMES)["y"], y) < 0.02


def test_two_solutions_that_fit_alike_are_named():
    times = np.linspace(0.2, 12, 30)
    equations = {
        "equations": {"G": "-ka*G", "C": "ka*G/V - ke*C"},
        "parameters": "ka, ke, V",
        "initial": {"time": 0, "G": 100, "C": 0},
    }
    with pytest.warns(gpopinf.ModelWarning, match="this solution from another"):
        gpopinf.estimate({"t": times, "C": noisy(10 * (np.exp(-0.3 * times) - np.exp(-1.5 * times)), 0.05)}, equations)


def test_an_initial_state_that_nothing_depends_on_is_named_and_stays_put():
    equations = {"equations": {"A": "-k*A", "B": "k*A"}, "parameters": "k"}
    with pytest.warns(gpopinf.ModelWarning, match=r"no measurement depends on B\(0\)"):
        summary = gpopinf.summary(gpopinf.estimate({"t": TIMES, "A": noisy(5 * np.exp(-TIMES), 0.05)}, equations))
    assert abs(summary["initial_states"]["B(0)"]["mean"]) < 1e3


def test_the_papers_method_notices_a_wrong_initial_state():
    with pytest.warns(gpopinf.ModelWarning, match="whose y is far from the data's"):
        gpopinf.estimate({"t": TIMES, "y": 5 * np.exp(-0.3 * TIMES)}, DECAY | {"initial": {"y": 8}}, method="paper")


def test_wrong_equations_are_noticed():
    times = np.linspace(0, 5, 60)
    with pytest.warns(gpopinf.ModelWarning, match="residuals are not independent"):
        gpopinf.estimate({"t": times, "y": noisy(1 / (1 + 3 * times), 0.005)}, DECAY)


def test_a_new_scenario(sir_model):
    truth = epidemic(np.arange(0, 20.0), start=(500, 100))
    assert relative(gpopinf.predict(sir_model, truth["time"], start={"S": 500, "I": 100})["I"], truth["I"]) < 0.03


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observe": {"I": "I"}}, "S has none"),
        ({"equations": {"S": "-beta*S*I/N", "I": "beta*S*I/N - I/gamma"}}, "not linear in gamma"),
        ({"parameters": {"beta": {"min": 0}, "gamma": None}}, "bounds on beta"),
        ({"noise": "proportional"}, "noise: proportional"),
    ],
)
def test_the_papers_method_says_what_it_cannot_do(change, message):
    with pytest.raises(gpopinf.InputError, match=f"{message}.*--method refined"):
        gpopinf.estimate(epidemic(np.arange(0, 30.0), 0.05), SIR | change, method="paper")


@needs_shared
def test_published_estimates():
    from benchmarks.public import ODES

    lynx, proportional, pinene, influenza = (
        means(SHARED / "data" / "ode" / file, spec) for file, spec in ODES.values()
    )
    published, sd = np.array([[0.545, 0.028, 0.803, 0.024], [0.064, 0.004, 0.092, 0.004]])
    assert (np.abs(lynx - published) < 2 * sd).all() and (np.abs(proportional - published) < sd).all()
    assert pinene == pytest.approx([5.926e-5, 2.963e-5, 2.045e-5, 27.47e-5, 4.007e-5], rel=0.02)
    assert 1.6 < influenza[0] < 1.9 and 0.4 < influenza[1] < 0.6
