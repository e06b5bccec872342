"""What the package is timed against: the paper's algorithms written plainly, and opinf's BayesianROM."""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

from benchmarks.cases import Case
from gpopinf.basis.layout import layout_of
from gpopinf.basis.reduce import reduce
from gpopinf.forecast.bands import Reconstruction
from gpopinf.forecast.scores import score
from gpopinf.gp.restarts import fit_with_restarts
from gpopinf.gp.search import Bounds
from gpopinf.reading.observations.observations import trajectory
from gpopinf.reading.observations.trajectories import trajectories_of
from gpopinf.settings import ReduceSettings
from gpopinf.workflow.sampling import resample
from gpopinf.workflow.scoring import scored_index, unseen_inputs

DRAWS = 500


def _gp_fit(t: np.ndarray, y: np.ndarray, points: np.ndarray, case: Case) -> tuple[np.ndarray, ...]:
    """The paper's GPFit: ỹ, z̃ and (W^zz)^½."""
    variance, length, noise, _ = fit_with_restarts(t, y, Bounds(**case.experiment.gp_bounds.model_dump()), 0)

    def kernel(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return variance * np.exp(-((a[:, None] - b) ** 2) / (2 * length**2))

    kyy = kernel(t, t) + noise * np.eye(len(t))
    kzy = -(points[:, None] - t) / length**2 * kernel(points, t)
    kzz = (1 - (points[:, None] - points) ** 2 / length**2) / length**2 * kernel(points, points)
    explained, weights = kzy @ np.linalg.solve(kyy, kzy.T), np.linalg.solve(kyy, y)
    values, vectors = np.linalg.eigh(kzz - (explained + explained.T) / 2 + case.experiment.jitter * np.eye(len(points)))
    return kernel(points, t) @ weights, kzy @ weights, vectors / np.sqrt(np.abs(values)) @ vectors.T


def plain(case: Case) -> tuple[xr.Dataset, np.ndarray]:
    """The basis, and the reduced draws: scikit-learn's GPs with 100 restarts, and solve_ivp for each draw.

    It uses solve_ivp's default tolerances, and integrates each tuning draw once where the paper does so twice.
    """
    settings, generator = case.experiment, np.random.default_rng(0)
    basis, rank = reduce(case.observations, settings.section(ReduceSettings)), settings.rank
    trajectories, pairs = trajectories_of(basis), np.tril_indices(rank)
    points = np.linspace(0, settings.train_until, settings.points)

    def features(q: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.concatenate([[1], q, q[pairs[0]] * q[pairs[1]], u, np.outer(u, q).ravel()])

    def solve(operators: np.ndarray, start: np.ndarray, signal: Any, times: np.ndarray) -> np.ndarray | None:
        def rate(t: float, q: np.ndarray) -> np.ndarray:
            return operators @ features(q, signal(np.array([t]))[0] if signal.width else np.zeros(0))

        result = solve_ivp(rate, (0, times[-1]), start, "BDF" if signal.width else "RK45", times)
        return result.y.T if result.success else None

    fits = [[_gp_fit(each.times, y, points, case) for y in each.values.T[:rank]] for each in trajectories]
    states = [np.column_stack([fit[0] for fit in modes]) for modes in fits]
    data = [np.array(list(map(features, q, each.inputs(points)))) for q, each in zip(states, trajectories, strict=True)]
    left = [np.vstack([modes[i][2] @ d for modes, d in zip(fits, data, strict=True)]) for i in range(rank)]
    right = [np.concatenate([modes[i][2] @ modes[i][1] for modes in fits]) for i in range(rank)]

    def sample(gamma: float, count: int) -> np.ndarray:
        rows, prior = [], gamma * np.eye(left[0].shape[1])
        for a, b in zip(left, right, strict=True):
            mean = np.linalg.lstsq(np.vstack([a, prior]), np.append(b, np.zeros(len(prior))))[0]
            root = np.linalg.qr(np.vstack([a, prior]), mode="r")
            rows.append(mean + np.linalg.solve(root, generator.standard_normal((len(prior), count))).T)
        return np.stack(rows, axis=1)

    def error(exponent: float) -> float:
        total, draws = 0.0, sample(10**exponent, settings.tuning_draws)
        times = np.append(points, np.linspace(points[-1], settings.until, 100)[1:])
        for q, each in zip(states, trajectories, strict=True):
            solutions, bound = [], settings.stability_margin * np.abs(q - q.mean(axis=0)).max(axis=0)
            for operators in draws:
                solution = solve(operators, q[0], each.inputs, times)
                if solution is None or (np.abs(solution - q.mean(axis=0)) > bound).any():
                    return 1e12
                solutions.append(solution[: len(points)])
            total += np.linalg.norm(np.mean(solutions, axis=0) - q)
        return total

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        grid = np.linspace(-16, 4, 81)
        errors = [error(exponent) for exponent in grid]
        best = int(np.argmin(errors))
        polished = minimize_scalar(error, bounds=grid[[max(best - 1, 0), min(best + 1, 80)]], method="bounded")
        start = states[0][0] if settings.initial_state == "gp" else trajectories[0].values[0, :rank]
        signal = unseen_inputs(case.truth) or trajectories[0].inputs
        gamma = 10 ** (polished.x if polished.fun < errors[best] else grid[best])
        draws = [solve(operators, start, signal, case.times) for operators in sample(gamma, DRAWS)]
    return basis, np.array([draw for draw in draws if draw is not None])


def bayesian_rom(case: Case) -> tuple[xr.Dataset, np.ndarray]:
    """opinf's Bayesian model on the same POD coordinates, with finite differences for the derivatives."""
    import opinf

    settings = case.experiment
    basis = reduce(case.observations, settings.section(ReduceSettings))
    trajectories, signal = trajectories_of(basis), unseen_inputs(case.truth)
    states = [each.values[:, : settings.rank].T for each in trajectories]
    derivatives = [
        np.gradient(q, each.times, axis=1, edge_order=2) for q, each in zip(states, trajectories, strict=True)
    ]

    def function(signal: Any) -> Any:
        return lambda t: signal(np.atleast_1d(t)).T if np.ndim(t) else signal(np.array([t]))[0]

    rom = opinf.roms.BayesianROM(
        opinf.models.ContinuousModel("cAHBN" if signal else "cAH", solver=opinf.lstsq.L2Solver())
    )
    np.random.seed(0)  # noqa: NPY002  (opinf draws from the global generator)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rom.fit_regselect_continuous(
            np.logspace(-16, 4, 81),
            [each.times for each in trajectories],
            states,
            derivatives,
            [function(each.inputs) for each in trajectories] if signal else None,
            test_time_length=settings.until - settings.train_until,
        )
        draws = [rom.predict(states[0][:, 0], case.times, function(signal) if signal else None).T for _ in range(DRAWS)]
    return basis, np.array([draw for draw in draws if len(draw) == len(case.times)])


def score_draws(case: Case, basis: xr.Dataset, draws: np.ndarray) -> dict[str, float]:
    fields = Reconstruction(draws, basis["basis"].values[: draws.shape[2]], basis["mean"].values, 0.95, True)
    forecast = xr.Dataset(attrs={"level": 0.95})
    for part in layout_of(basis):
        forecast.update(fields.variables(part, lazy=False))
    return score(forecast, resample(trajectory(case.truth, scored_index(case.truth)), case.times))
