"""Print a digest of every number that each kind of model and each family gives.

A change that must not alter any result, such as a restructuring, leaves this output identical on one machine:

    PYTHONPATH=tests python tests/record.py > before.txt    # then again after the change, and compare with diff

Arguments choose the cases whose names contain one of them.
"""

import hashlib
import json
import sys
import warnings
from functools import partial

import heated_rod
import numpy as np
import xarray as xr
from formats.write import SAMPLES, noisy
from helpers import ROOT, SIR, epidemic, solution, uneven, waves
from scipy.signal import lfilter

import gpopinf

WAVES = waves(uneven(60, 15), 0.1, points=12)
TIMES = np.linspace(0, 12, 90)


def van_der_pol(start=(2.0, 0.0)):
    states = solution(lambda _, q: [q[1], (1 - q[0] ** 2) * q[1] - q[0]], start, TIMES)
    return {"time": TIMES, "x": noisy(states[:, 0]), "v": noisy(states[:, 1], seed=1)}


def driven_plant(**settings):
    u = np.sin(1.3 * TIMES) + np.cos(0.4 * TIMES**1.3)
    y = noisy(lfilter([0, 0.3], [1, -0.8], u))
    return gpopinf.fit({"time": TIMES, "y": y}, inputs={"time": TIMES, "u": u}, until=12, **settings)


def monthly_series():
    months = np.arange(72)
    y = np.exp(0.02 * months + 0.3 * np.sin(2 * np.pi * months / 12) + 0.1 * (months % 12 == 5))
    return gpopinf.fit({"time": months / 6, "y": y * noisy(np.ones(72))})


def damaged_waves():
    data = WAVES.copy(deep=True)
    data["u"].values[::7, 3] = np.nan
    data["u"].values[11, 5] = 40.0
    return gpopinf.fit(data)


def rod(steady=False):
    cases = heated_rod.design(10)
    runs = heated_rod.runs(cases)
    if steady:
        runs = [run.isel(time=5, drop=True) for run in runs]
    return gpopinf.fit(runs, parameters=cases, quantities={"peak": "max(T)"})


def hidden_state():
    data = epidemic(np.arange(0, 30.0), 0.05)
    del data["S"]
    return gpopinf.estimate(data, SIR)


def updated_ode():
    data = epidemic(np.arange(0, 30.0), 0.05)
    first = {name: values[:20] for name, values in data.items()}
    rest = {name: values[20:] for name, values in data.items()}
    return gpopinf.update(gpopinf.estimate(first, SIR), rest)


STARTS = [(2.0, 0.0), (0.5, 0.5), (-1.0, 2.0)]
CASES = SAMPLES | {
    "default-waves": lambda: gpopinf.fit(WAVES),
    "default-damaged": damaged_waves,
    "default-cycle": lambda: gpopinf.fit(van_der_pol()),
    "default-runs": lambda: gpopinf.fit([van_der_pol(start) for start in STARTS]),
    "default-driven": driven_plant,
    "default-monthly": monthly_series,
    "default-period": lambda: gpopinf.fit(WAVES, period=2 * np.pi),
    "default-updated": lambda: gpopinf.update(gpopinf.fit(WAVES), waves(np.linspace(15.2, 17, 9), 0.1, 1, 12)),
    "noise-family": lambda: gpopinf.fit(WAVES, families="noise"),
    "fallback-family": lambda: gpopinf.fit(WAVES, families="fallback"),
    "paper-automatic": lambda: gpopinf.fit(WAVES, method="paper"),
    "paper-operator": lambda: gpopinf.fit(WAVES, method="paper", rank=4, points=40, regularization="operator"),
    "paper-runs": lambda: gpopinf.fit([van_der_pol(start) for start in STARTS], method="paper", operators="cAHG"),
    "paper-driven": partial(driven_plant, method="paper", initial_state="gp"),
    "study-rod": rod,
    "study-steady": partial(rod, steady=True),
    "ode-hidden": hidden_state,
    "ode-updated": updated_ode,
}
for path in sorted((ROOT / "tests" / "formats").glob("*/*-model.nc")):
    CASES[f"format{path.parent.name}-{path.stem}"] = partial(gpopinf.load, path)


def digest(data):
    return hashlib.sha256(data).hexdigest()[:12]


def print_dataset(label, dataset):
    for name, variable in sorted(dataset.variables.items()):
        values = variable.values
        data = repr(values.tolist()).encode() if values.dtype.kind in "OU" else values.tobytes()
        print(label, name, variable.dims, digest(data))
    for name, value in sorted(dataset.attrs.items()):
        if name != "history":
            print(label, f"@{name}", digest(str(value).encode()))


def print_case(name, model: xr.Dataset):
    summary = gpopinf.summary(model)
    ranges = summary.get("parameter_ranges", {})
    case = {parameter: np.mean(ends) for parameter, ends in ranges.items()} or None
    times = None if summary.get("steady") else "0:12:9"
    print_dataset(f"{name} model", model)
    print(name, "summary", digest(json.dumps(summary, default=str).encode()))
    print_dataset(f"{name} forecast", gpopinf.predict(model, draws=50, parameters=case))
    print_dataset(f"{name} paths", gpopinf.predict(model, times, draws=50, paths=4, parameters=case))
    if ranges and summary.get("quantities"):
        print_dataset(f"{name} explored", gpopinf.explore(model))
        print(name, "suggested", gpopinf.suggest(model, 2))


if __name__ == "__main__":
    warnings.simplefilter("ignore", gpopinf.ModelWarning)  # each is among the attributes
    for name, make_model in CASES.items():
        if any(part in name for part in sys.argv[1:] or [""]):
            print_case(name, make_model())
