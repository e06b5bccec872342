import numpy as np
import pytest
import xarray as xr
from helpers import SHARED, SIR, allow_warnings, epidemic, needs_shared, relative, solution, uneven, waves

import gpopinf
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.dynamics.signal import Signal
from gpopinf.gp.kernel import Hyperparameters
from gpopinf.paper import long_records
from gpopinf.paper.gamma_search import tune_scalar
from gpopinf.paper.gp_fit import exact_estimate
from gpopinf.paper.opinf_error import OpInfError, Target
from gpopinf.paper.posterior import Smoothed, solve_posterior, weighted_triangles

EULER = {"method": "paper", "scale": "v=100,p=1e5,zeta=0.1", "rank": 6, "operators": "cAH"}


def test_the_posterior_is_the_papers_closed_form():
    model, points, gamma = Polynomial(2, "cAH"), np.linspace(0, 6, 15), np.arange(1.0, 7)
    trajectories = []
    for seed in range(2):
        t = uneven(20, 6, seed)
        fits = [exact_estimate(t, y, Hyperparameters(1, 1, 0.01), points) for y in (np.sin(t + seed), np.cos(2 * t))]
        trajectories.append(Smoothed(points, fits, Signal.none()))
    found = solve_posterior(weighted_triangles(model, trajectories, np.full(2, 1e-4)), gamma)
    for i in range(2):
        precision, projected = np.diag(gamma**2), 0
        for each in trajectories:
            data = model.features(each.states, np.zeros((15, 0)))
            weights = np.linalg.inv(each.estimates[i].derivative_covariances[0] + 1e-4 * np.eye(15))
            precision, projected = (
                precision + data.T @ weights @ data,
                projected + data.T @ weights @ each.estimates[i].derivatives,
            )
        assert relative(found.mean[i], np.linalg.solve(precision, projected)) < 1e-8
        assert relative(found.factor[i] @ found.factor[i].T, np.linalg.inv(precision)) < 1e-8


def test_tuning_disqualifies_what_leaves_the_bound_after_the_data():
    times = np.linspace(0, 1, 20)
    target = Target(times, np.exp(times)[:, None], Polynomial(1, "A").field(Signal.none()))

    def error(until):  # the posterior is dq/dt = q, almost surely
        triangles = np.full((1, 1, 2), 1e8)
        return OpInfError(triangles, [target], until=until, draws=5, margin=5, integrator="auto", seed=0)(np.zeros(1))

    assert error(1.8) < 1e-3 and error(2.0) == np.inf


def test_the_three_ways_of_choosing_gamma(wave_data):
    fits = {
        way: gpopinf.fit(wave_data, method="paper", rank=4, until=25, regularization=way)
        for way in ("scalar", "operator", 3.0)
    }
    assert fits["scalar"].training_error <= float(fits["scalar"]["grid_error"].min())
    assert fits["operator"].training_error < fits["scalar"].training_error
    assert len(set(fits["operator"]["gamma"].values)) == 3 and set(fits[3.0]["gamma"].values) == {3.0}


def test_a_grid_with_nothing_stable_is_continued():
    times = np.linspace(0, 1, 20)
    target = Target(times, np.exp(times)[:, None], Polynomial(1, "A").field(Signal.none()))
    objective = OpInfError(np.full((1, 1, 2), 1e8), [target], until=2.0, draws=5, margin=5, integrator="auto", seed=0)
    gamma, _, errors = tune_scalar(objective, 1, np.array([1.0, 10.0]))
    assert np.isinf(errors[:2]).all() and 1e7 < gamma < 1e8


def test_warns_when_it_misses_its_own_data(wave_data):
    with pytest.warns(gpopinf.ModelWarning, match="misses its own training data"):
        gpopinf.fit(wave_data, method="paper", rank=4, regularization=1e9)


@allow_warnings("some draws do not stay bounded")
def test_banded_weights_against_dense_ones(monkeypatch):
    def fit(jitter):
        settings = {"method": "paper", "rank": 4, "operators": "cA", "regularization": 1e-3, "points": 600}
        return gpopinf.fit(waves(uneven(400, 150), 0.1), jitter=jitter, **settings)

    def frequency_error(model):
        return relative(np.sort(np.linalg.eigvals(model["posterior_mean"].values[:, 1:]).imag), [-1.7, -1, 1, 1.7])

    dense, dense_singular = fit(1e-2), fit(1e-8)
    monkeypatch.setattr(long_records, "DENSE_POINTS", 100)
    change = (fit(1e-2)["posterior_mean"] - dense["posterior_mean"]).values
    assert 0 < np.abs(change / np.linalg.norm(dense["posterior_factor"], axis=2)).max() < 1  # standard deviations
    # At the paper's τ the weights lie in the covariance's null space, and both forms are biased by it.
    assert frequency_error(fit(1e-8)) < frequency_error(dense_singular)


@pytest.mark.parametrize("method", ["paper", "refined"])
def test_several_trajectories_predict_an_unseen_input(method):
    knots, generator = np.linspace(0, 12, 601), np.random.default_rng(0)

    def run(size, rate, times):
        def rates(t, q):
            u = size * np.sin(rate * t)
            return [-0.3 * q[0] + q[1] + u, -q[0] - 0.3 * q[1] + 0.2 * u * q[0]]

        return {"t": times, "q": solution(rates, [1, 0], times)}, {
            "t": knots,
            "u": size * np.sin(rate * knots),
        }

    runs = [run(size, rate, uneven(60, 10 + k, k)) for k, (size, rate) in enumerate([(1, 0.7), (-1, 1.5), (0.5, 2)])]
    data = [{"t": each["t"], "q": each["q"] + 0.003 * generator.standard_normal((60, 2))} for each, _ in runs]
    model = gpopinf.fit(data, inputs=[inputs for _, inputs in runs], method=method, until=12)
    truth, inputs = run(0.8, 1.1, np.linspace(0, 12, 50))
    assert relative(gpopinf.predict(model, truth["t"], inputs=inputs)["q"], truth["q"]) < 0.05
    with pytest.raises(gpopinf.InputError, match="inputs cover 0 to 12"):
        gpopinf.predict(model, [13.0])


def test_ode_states_may_have_their_own_times():
    data = epidemic(np.arange(0, 40, 0.5))
    data["S"][1:-1:2], data["I"][2:-1:2] = np.nan, np.nan
    second = epidemic(np.arange(0, 30.0), start=(600, 50))
    found = gpopinf.summary(gpopinf.estimate([data, second], SIR | {"initial": None}, method="paper"))["parameters"]
    assert (found["beta"]["mean"], found["gamma"]["mean"]) == pytest.approx((0.8, 0.25), rel=0.001)


@needs_shared
def test_reproduces_the_authors_results():
    expected = xr.load_dataset(SHARED / "reference" / "euler-sparse-expected.nc")
    model = gpopinf.fit(
        SHARED / "reference" / "euler-sparse.nc", points=400, regularization=float(expected["gamma"]), **EULER
    )
    assert [gp["log_likelihood"] for gp in gpopinf.summary(model)["gp"]] == pytest.approx(
        expected["log_likelihood"].values, abs=0.01
    )
    signs = np.sign(np.sum(model["series"].values[:, :6] * expected["reduced"].values, axis=0))
    flips = signs[:, None] * Polynomial(6, "cAH").features(signs[None], np.zeros((1, 0)))
    assert relative(flips * model["posterior_mean"].values, expected["operators"]) < 1e-3


@needs_shared
def test_forecasts_opinfs_euler_snapshots():
    from benchmarks.public import euler_flow_error

    assert euler_flow_error(**EULER) < 0.4
