"""Other ways to forecast at new parameters. Each learns from runs, and gives a function of the parameters and times."""

from collections.abc import Callable
from itertools import product

import numpy as np
import xarray as xr

import gpopinf

Point = dict[str, float]
Forecast = Callable[[Point, np.ndarray, np.ndarray], np.ndarray]  # parameters, times, true start → (times, points)
_MOST_MODES = 8


def _pod(runs: list[xr.Dataset]) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and the modes that stand out of the noise; all of them if the points are few."""
    snapshots = np.vstack([run["u"] for run in runs])
    _, values, modes = np.linalg.svd(snapshots - snapshots.mean(axis=0), full_matrices=False)
    rank = len(values) if len(values) <= _MOST_MODES else min(np.sum(values > 2 * np.median(values)), _MOST_MODES)
    return snapshots.mean(axis=0), modes[:rank]


def constant_inputs(runs: list[xr.Dataset], points: list[Point]) -> Forecast:
    """`gpopinf fit` with each parameter as an input that holds one value, from the true start."""

    def held(point: Point, end: float) -> dict[str, np.ndarray]:
        return {"time": np.array([0, end])} | {name: np.full(2, value) for name, value in point.items()}

    model = gpopinf.fit(runs, inputs=[held(point, float(runs[0]["time"][-1])) for point in points])

    def forecast(point: Point, times: np.ndarray, start: np.ndarray) -> np.ndarray:
        given = xr.Dataset({"u": (("time", "x"), start[None])}, {"time": [0.0]})
        return gpopinf.predict(model, times, start=given, inputs=held(point, times[-1]), draws=100)["u"].values

    return forecast


def pod_and_gp(runs: list[xr.Dataset], points: list[Point]) -> Forecast:
    """scikit-learn's GP over time and the parameters, for each POD coordinate."""
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF, WhiteKernel

    def table(point: Point, times: np.ndarray) -> np.ndarray:
        return np.column_stack([times, np.tile(list(point.values()), (len(times), 1))])

    (mean, modes), seen = (
        _pod(runs),
        np.vstack([table(p, run["time"].values) for p, run in zip(points, runs, strict=True)]),
    )
    size = np.ptp(seen, axis=0)
    kernel = 1.0 * RBF([0.15] + [0.7] * len(points[0]), (0.01, 100)) + WhiteKernel(0.02)
    coordinates = modes @ (np.vstack([run["u"] for run in runs]) - mean).T
    gps = [GaussianProcessRegressor(kernel, normalize_y=True).fit(seen / size, each) for each in coordinates]
    return lambda point, times, _: mean + np.transpose([gp.predict(table(point, times) / size) for gp in gps]) @ modes


def affine_opinf(runs: list[xr.Dataset], points: list[Point]) -> Forecast:
    """`opinf`'s affine model, from the true start. The training error picks its size and regulariser."""
    import opinf

    (mean, modes), times = _pod(runs), runs[0]["time"].values
    values = np.array([list(point.values()) for point in points])
    centre, size, width = values.mean(axis=0), np.ptp(values, axis=0), 1 + values.shape[1]
    parameters = np.column_stack([np.ones(len(values)), (values - centre) / size])

    def solved(
        model: opinf.models.ParametricContinuousModel, mu: np.ndarray, at: np.ndarray, start: np.ndarray
    ) -> np.ndarray:
        def escaped(_: float, state: np.ndarray, *inputs: object) -> float:
            return 10 * np.linalg.norm(runs[0]["u"] - mean) - np.linalg.norm(state)

        escaped.terminal = True
        path = model.predict(mu, start, at, method="RK45", events=escaped)
        return np.pad(path, [(0, 0), (0, len(at) - path.shape[1])])  # the mean, from where it is unstable

    tried = []
    for rank, quadratic, weight in product({len(modes), max(2, len(modes) - 2)}, (False, True), (0.01, 0.1, 1.0, 10.0)):
        states = [modes[:rank] @ (run["u"].values - mean).T for run in runs]
        operators = [opinf.operators.AffineConstantOperator(width), opinf.operators.AffineLinearOperator(width)]
        operators += [opinf.operators.QuadraticOperator()] * quadratic
        model = opinf.models.ParametricContinuousModel(operators, solver=opinf.lstsq.L2Solver(weight))
        model.fit(parameters, states, [opinf.ddt.ddt_uniform(each, times[1], order=4) for each in states])
        paths = [solved(model, mu, times, each[:, 0]) for mu, each in zip(parameters, states, strict=True)]
        misses = [path.T @ modes[:rank] + mean - run["u"].values for path, run in zip(paths, runs, strict=True)]
        tried.append((np.linalg.norm(misses), modes[:rank], model))
    _, basis, best = min(tried, key=lambda each: each[0])

    def forecast(point: Point, at: np.ndarray, start: np.ndarray) -> np.ndarray:
        mu = np.append(1, (np.array(list(point.values())) - centre) / size)
        return mean + solved(best, mu, at, basis @ (start - mean)).T @ basis

    return forecast


BASELINES = {"constant inputs": constant_inputs, "POD + GP": pod_and_gp, "`opinf`": affine_opinf}
