"""Scores of the questions that a study answers, against brute force: `python -m benchmarks.studies [PART...]`."""

import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import CubicSpline
from scipy.stats import qmc, sobol_indices, uniform
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

import gpopinf
from benchmarks.parametric import each_of, table_of
from benchmarks.study_systems import PROBLEMS, Problem, within
from gpopinf.runtime.threads import serial_blas

QUANTITIES = {"peak": "max(T)", "dose": "integral(space_mean(T))"}
_DESIGNS, _CASES = 2, 25
_EXPLORED, _SOLVED = 10, 2048  # designs, and the base of the brute-force samples
_MIDDLE = (0.05, 0.95)
_CHANCES = (0.5, 0.9, 0.98)  # the true chances of the limits that are asked about


def true_quantities(problem: Problem, cases: pd.DataFrame) -> np.ndarray:
    """(cases, 2)."""
    fields = problem.fields(cases)
    return np.column_stack([fields.max(axis=(1, 2)), np.trapezoid(fields.mean(axis=2), problem.times)])


def scikit_learn(design: pd.DataFrame, values: np.ndarray) -> Callable[[pd.DataFrame], np.ndarray]:
    """A GP for each of up to twelve POD scores of `values`, (runs, ...); or for each column, if there are so few."""
    flat = values.reshape(len(values), -1)
    mean, low, width = flat.mean(axis=0), design.min().to_numpy(), np.ptp(design.to_numpy(), axis=0)
    modes = np.linalg.svd(flat - mean, full_matrices=False)[2][: min(len(flat) - 1, 12)]
    modes = np.eye(len(mean)) if len(mean) <= 2 else modes
    kernel = ConstantKernel(1, (1e-3, 1e5)) * RBF(np.ones(len(low)), (1e-2, 1e3)) + WhiteKernel(1e-6, (1e-12, 1))
    units = (design.to_numpy() - low) / width
    fitted = [GaussianProcessRegressor(kernel, normalize_y=True).fit(units, y) for y in modes @ (flat - mean).T]

    def predict(cases: pd.DataFrame) -> np.ndarray:
        scores = np.column_stack([each.predict((np.asarray(cases) - low) / width) for each in fitted])
        return (mean + scores @ modes).reshape(len(cases), *values.shape[1:])

    return predict


def _error(found: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth - truth.mean(axis=0)))


def _inside(forecast: xr.Dataset, name: str, truth: np.ndarray) -> np.ndarray:
    slack = 1e-9 * np.abs(truth).max()
    return (forecast[f"{name}_lower"].values - slack <= truth) & (truth <= forecast[f"{name}_upper"].values + slack)


def _rows(score: Callable[[tuple[str, int]], list[float]], names: list[str], formats: list[str]) -> list[list[str]]:
    """The mean over the designs for each problem, and over them all."""
    found = np.reshape(
        each_of(score, [(name, k) for name in names for k in range(_DESIGNS)]), (len(names), _DESIGNS, -1)
    )
    rows = [*zip(names, found.mean(axis=1), strict=True), ("All", found.mean(axis=(0, 1)))]
    return [[name, *map(format, row, formats)] for name, row in rows]


def _answers(job: tuple[str, int]) -> list[float]:
    problem, seed = PROBLEMS[job[0]], job[1]
    design = problem.design(seed)
    model, cases = (
        gpopinf.fit(problem.datasets(design), parameters=design, quantities=QUANTITIES),
        within(design, _CASES, seed),
    )
    fields, truth = problem.fields(cases), true_quantities(problem, cases)
    forecast = gpopinf.predict(model, parameters=cases, draws=200, quantities={"path": "max(T) + 0"})
    inside = _inside(forecast, "T", fields)
    at_peaks = np.mean([own.ravel()[field.argmax()] for own, field in zip(inside, fields, strict=True)])
    learned = np.mean([_inside(forecast, name, truth[:, k]) for k, name in enumerate(QUANTITIES)])
    peer = scikit_learn(design, true_quantities(problem, design))(cases)
    ratio = np.mean(
        [
            _error(forecast[name].values, truth[:, k]) / _error(peer[:, k], truth[:, k])
            for k, name in enumerate(QUANTITIES)
        ]
    )

    errors = _error(forecast["T"].values, fields), _error(scikit_learn(design, problem.fields(design))(cases), fields)
    paths = _inside(forecast, "path", truth[:, 0]).mean()
    return [*errors, inside[:, 1:].mean(), at_peaks, paths, learned, ratio]


def answers() -> str:
    """Fields and quantities."""
    header = ["Problem", "Field error", "POD + GP", "Coverage", "at the peak", "Peaks from paths", "Learned quantities"]
    header += ["their miss over a GP's"]
    return table_of(header, _rows(_answers, list(PROBLEMS), [".3f", ".3f", *[".0%"] * 4, ".2f"]))


def _explored(name: str) -> list[float]:
    """The parameters vary over the middle of their ranges, so that one brute-force sample serves every design."""
    problem, samples = PROBLEMS[name], []
    low, high = problem.table(np.full((len(problem.ranges), 2), _MIDDLE).T).to_numpy()

    def solve(points: np.ndarray) -> np.ndarray:
        cases = pd.DataFrame(points.T, columns=list(problem.ranges))
        samples.append(np.vstack([true_quantities(problem, cases[k : k + 64]) for k in range(0, len(cases), 64)]))
        return samples[-1].T.copy()  # which SciPy changes in place

    spans = [uniform(*each) for each in zip(low, high - low, strict=True)]
    totals = sobol_indices(func=solve, n=_SOLVED, dists=spans, rng=0).total_order
    solve(problem.table(qmc.scale(qmc.Sobol(len(low), rng=1).random(4 * _SOLVED), *_MIDDLE)).to_numpy().T)
    limits = {
        f"{quantity}<{level}": chance
        for chance, row in zip(_CHANCES, np.quantile(samples[-1], _CHANCES, axis=0), strict=True)
        for quantity, level in zip(QUANTITIES, row, strict=True)
    }
    vary = {key: f"uniform({a},{b})" for key, a, b in zip(problem.ranges, low, high, strict=True)}
    held, widths, misses = [], [], []
    for seed in range(_EXPLORED):
        design = problem.design(seed)
        model = gpopinf.fit(problem.datasets(design), parameters=design, quantities=QUANTITIES, families="fallback")
        found = gpopinf.summary(gpopinf.explore(model, vary=vary, limits=list(limits), seed=seed))
        held += [found["limits"][text]["lower"] <= p <= found["limits"][text]["upper"] for text, p in limits.items()]
        widths += [each["upper"] - each["lower"] for each in found["limits"].values()]
        indices = [[each["total"]["estimate"] for each in found["sobol"][key].values()] for key in QUANTITIES]
        misses.append(np.abs(indices - totals).max())
    return [np.mean(held), np.median(widths), np.mean(misses), np.max(misses)]


def chances() -> str:
    """Chances of limits, and total Sobol indices."""
    found = np.array(each_of(_explored, PROBLEMS))
    rows = [*zip(PROBLEMS, found, strict=True), ("All", [*found[:, :3].mean(axis=0), found[:, 3].max()])]
    header = ["Problem", "Chances that hold", "Median width", "A design's worst Sobol miss", "in the worst design"]
    return table_of(header, [[name, *map(format, row, [".0%", ".3f", ".3f", ".3f"])] for name, row in rows])


def _sensors(job: tuple[str, int]) -> list[float]:
    problem, seed = PROBLEMS[job[0]], job[1]
    design, generator = problem.design(seed), np.random.default_rng(seed)
    model, cases = (
        gpopinf.fit(problem.datasets(design), parameters=design, families="fallback"),
        within(design, 3, seed),
    )
    runs, spread = problem.datasets(cases), problem.fields(design).std(axis=(0, 1))
    placed = [row["x"] for row in gpopinf.suggest(model, sensors=3)]
    layouts = [placed, *(generator.choice(runs[0]["x"].values, 3, replace=False) for _ in range(3))]
    errors, held, covered = np.zeros((len(layouts), len(runs))), [], []
    for j, layout in enumerate(layouts):
        for k, run in enumerate(runs):
            noise = 0.05 * np.sqrt(np.mean(spread**2)) * generator.standard_normal((len(problem.times), 3))
            updated = gpopinf.update(model, run.sel(x=np.sort(layout)) + noise)
            found, forecast = gpopinf.summary(updated)["parameters"], gpopinf.predict(updated, draws=200)
            held += [found[name]["lower"] <= cases[name][k] <= found[name]["upper"] for name in found]
            covered.append(_inside(forecast, "T", run["T"].values)[1:].mean())
            errors[j, k] = np.mean((forecast["T"].values - run["T"].values) ** 2)
    misses = np.sqrt(errors.mean(axis=1))
    return [np.mean(held), np.mean(covered), misses[0] / np.median(misses[1:])]


def sensors() -> str:
    """`update` from three sensors with 5% noise, placed by `suggest` and at random."""
    header = ["Problem", "Parameters' intervals that hold", "The field's coverage", "Placed over random sensors"]
    return table_of(header, _rows(_sensors, list(PROBLEMS), [".0%", ".0%", ".2f"]))


def _cheaper(job: tuple[str, int]) -> list[float]:
    problem, seed = PROBLEMS[job[0]], job[1]
    design = problem.design(seed)
    cases = within(design, _CASES, seed)
    truth, row = problem.fields(cases), []

    steady = [run.isel(time=8, drop=True) for run in problem.datasets(design)]
    forecast = gpopinf.predict(gpopinf.fit(steady, parameters=design), parameters=cases, draws=200)
    peer = scikit_learn(design, problem.fields(design)[:, 8])(cases)
    row += [
        _error(forecast["T"].values, truth[:, 8]),
        _error(peer, truth[:, 8]),
        _inside(forecast, "T", truth[:, 8]).mean(),
    ]

    coarse, fine = problem.design(seed, 16), problem.design(seed + 100, 4)
    cases = within(coarse, _CASES, seed)
    runs, truth = problem.datasets(fine), problem.fields(cases)
    rough = [run.isel(time=slice(None, None, 2)) for run in problem.datasets(coarse, problem.points // 2)]
    table = pd.concat([fine.assign(mesh=2), coarse.assign(mesh=1)], ignore_index=True)
    studies = [(runs, fine, None), (runs + rough, table, "mesh"), (runs + rough[1:] + rough[:1], table, "mesh")]
    for data, parameters, fidelity in studies:
        model = gpopinf.fit(data, parameters=parameters, fidelity=fidelity, families="fallback")
        forecast = gpopinf.predict(model, parameters=cases, draws=200)
        row += [_error(forecast["T"].values, truth), _inside(forecast, "T", truth)[:, 1:].mean()]
    return row


def cheaper() -> str:
    """Steady fields; and four fine runs, alone, beside sixteen coarse ones, and beside those with the wrong labels."""
    header = ["Problem", "Steady", "POD + GP", "Coverage", "4 fine", "Coverage", "with 16 coarse", "Coverage"]
    names = [name for name, problem in PROBLEMS.items() if problem.points < 100]
    formats = [".3f", ".3f", ".0%", *[".3f", ".0%"] * 3]
    return table_of([*header, "with 16 misleading", "Coverage"], _rows(_cheaper, names, formats))


def _aimed(job: tuple[str, int]) -> list[float]:
    problem, seed = PROBLEMS[job[0]], job[1]
    first = pd.DataFrame(gpopinf.suggest(None, 2 * len(problem.ranges) + 2, ranges=problem.ranges, seed=seed))
    cases = within(first, 300, seed)

    def fitted(design: pd.DataFrame) -> xr.Dataset:
        return gpopinf.fit(design.assign(peak=true_quantities(problem, design)[:, 0]), parameters=list(design))

    design = first
    for _ in range(2):
        design = pd.concat([design, pd.DataFrame(gpopinf.suggest(fitted(design), 4, target="peak"))], ignore_index=True)
    truth = true_quantities(problem, cases)[:, 0]
    misses = [
        _error(gpopinf.surrogate(fitted(each))(cases)[:, 0], truth)
        for each in (design, problem.design(seed, len(design)))
    ]
    return [*misses, misses[0] / misses[1]]


def aimed() -> str:
    """A first design and two batches of four for the peak, beside a Latin hypercube of as many runs."""
    header = ["Problem", "`suggest --for`", "Latin hypercube", "Ratio"]
    return table_of(header, _rows(_aimed, list(PROBLEMS), [".3f", ".3f", ".2f"]))


def one_parameter() -> str:
    """Seven runs in one parameter, beside a cubic spline in its logarithm."""
    rows = []
    for name, varied in (("rod", "k"), ("plume", "diffusion"), ("reactor", "cooling"), ("beam", "damping")):
        problem = PROBLEMS[name]
        middle, (low, high) = problem.table(np.full((1, len(problem.ranges)), 0.5)), problem.ranges[varied]
        design, cases = (
            middle.loc[[0] * len(each)].assign(**{varied: each})
            for each in (np.geomspace(low, high, 7), np.linspace(low, high, 30))
        )
        model, truth = (
            gpopinf.fit(problem.datasets(design), parameters={varied: design[varied].tolist()}),
            problem.fields(cases),
        )
        forecast = gpopinf.predict(model, parameters={varied: cases[varied].tolist()}, draws=100)
        spline = CubicSpline(np.log(design[varied]), problem.fields(design))(np.log(cases[varied]))
        peer = scikit_learn(design[[varied]], problem.fields(design))(cases[[varied]])
        rows.append([name, *(_error(each, truth) for each in (forecast["T"].values, spline, peer))])
        rows[-1].append(f"{_inside(forecast, 'T', truth)[:, 1:].mean():.0%}")
    return table_of(["Problem", "gpopinf", "Spline", "POD + GP", "Coverage"], rows)


def _cpu(work: Callable[[], object], repeats: int = 1) -> float:
    """Idle threads of BLAS would count against the peer."""
    with serial_blas():
        began = time.process_time()
        for _ in range(repeats):
            work()
        return (time.process_time() - began) / repeats


def speed() -> str:
    """CPU seconds, for 8 parameters and 40 runs of 25 × 256 values."""
    problem = PROBLEMS["plate of 8"]
    design = problem.design(0)
    runs, fields, cases = problem.datasets(design), problem.fields(design), within(design, 21, 0)
    model, peer = gpopinf.fit(runs, parameters=design, quantities=QUANTITIES), scikit_learn(design, fields)
    function, point = gpopinf.surrogate(model), cases.to_numpy()[:1]
    rows = (
        _cpu(lambda: gpopinf.predict(model, parameters=cases)),
        _cpu(lambda: gpopinf.predict(model, parameters=cases[:1])),
    )
    times = {
        "`fit`": (_cpu(lambda: gpopinf.fit(runs, parameters=design)), _cpu(lambda: scikit_learn(design, fields))),
        "One call of `surrogate`": (_cpu(lambda: function(point), 200), _cpu(lambda: peer(point), 200)),
        "`explore`, with Sobol indices and their maps": (_cpu(lambda: gpopinf.explore(model)), ""),
        "One more row of a table, with its band": ((rows[0] - rows[1]) / 20, ""),
    }
    return table_of(
        ["Work", "gpopinf, s", "scikit-learn's POD and GP, s"], [[name, *each] for name, each in times.items()]
    )


PARTS = {part.__name__: part for part in (answers, chances, sensors, cheaper, aimed, one_parameter, speed)}


def main(names: list[str]) -> None:
    """Print these tables."""
    for name in names:
        print(f"\n{PARTS[name].__doc__}\n\n{PARTS[name]()}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1:] or list(PARTS))
