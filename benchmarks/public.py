"""Scores on public data, which is not part of the project. See docs/accuracy.md for its sources."""

import numpy as np
import xarray as xr

import gpopinf
from benchmarks.cases import PUBLIC, print_header, print_row

_LYNX = {
    "equations": {"Hare": "alpha*Hare - beta*Hare*Lynx", "Lynx": "delta*Hare*Lynx - gamma*Lynx"},
    "parameters": ["alpha", "beta", "gamma", "delta"],
}
_PINENE = {
    "equations": {
        "y1": "-(k1 + k2)*y1",
        "y2": "k1*y1",
        "y3": "k2*y1 - (k3 + k4)*y3 + k5*y5",
        "y4": "k3*y3",
        "y5": "k4*y3 - k5*y5",
    },
    "parameters": ["k1", "k2", "k3", "k4", "k5"],
    "initial": {"time": 0, "y1": 100, "y2": 0, "y3": 0, "y4": 0, "y5": 0},
    "observe": {"a.pin": "y1", "dipen": "y2", "alloo": "y3", "pyron": "y4", "dimer": "y5"},
    "noise": "equal",
}
_INFLUENZA = {
    "equations": {"S": "-beta*S*I/N", "I": "beta*S*I/N - gamma*I"},
    "parameters": ["beta", "gamma"],
    "constants": {"N": 763},
    "initial": {"time": "1978-01-21", "S": 762, "I": 1},
    "observe": {"in_bed": "I"},
}
ODES = {
    "lynx-hare": ("hudson-bay-lynx-hare.csv", _LYNX),
    "lynx-hare, proportional noise": ("hudson-bay-lynx-hare.csv", _LYNX | {"noise": "proportional"}),
    "pinene": ("alpha-pinene.csv", _PINENE),
    "influenza": ("influenza_england_1978_school.csv", _INFLUENZA),
}
PUBLISHED_NOISE = {
    "lynx-hare, log-normal noise": ("hudson-bay-lynx-hare.csv", _LYNX | {"noise": "log-normal"}),
    "influenza, negative-binomial noise": (
        "influenza_england_1978_school.csv",
        _INFLUENZA | {"noise": "negative-binomial"},
    ),
}


def wake_error(seed: int) -> float:
    """80 noisy times among 201 on the limit cycle; the miss over the next 399, beside that of their mean."""
    rows, generator = np.loadtxt(PUBLIC / "fields/vonKarman_a.dat")[2000:2600], np.random.default_rng(seed)
    times, truth, seen = rows[:, 0], rows[:, 1:], np.sort(generator.choice(201, 80, replace=False))
    noisy = truth[seen] + 0.05 * truth.std(axis=0).max() * generator.standard_normal(truth[seen].shape)
    model = gpopinf.fit({"t": times[seen], "a": noisy}, until=times[-1])
    miss = gpopinf.predict(model, times[201:])["a"].values - truth[201:]
    return float(np.linalg.norm(miss) / np.linalg.norm(truth[201:] - truth[201:].mean(axis=0)))


def started_wake_error() -> float:
    """The file's first 2400 rows, from rest to the limit cycle; the miss over the other 600, as in `wake_error`."""
    rows = np.loadtxt(PUBLIC / "fields/vonKarman_a.dat")
    seen, truth = rows[:2400], rows[2400:]
    model = gpopinf.fit({"t": seen[:, 0], "a": seen[:, 1:]}, until=truth[-1, 0])
    miss = gpopinf.predict(model, truth[:, 0])["a"].values - truth[:, 1:]
    return float(np.linalg.norm(miss) / np.linalg.norm(truth[:, 1:] - truth[:, 1:].mean(axis=0)))


def sea_temperature(period: float | None) -> tuple[float, float]:
    """RMSE in kelvin and coverage over the 12 months after the first 42."""
    truth = xr.load_dataset(PUBLIC / "netcdf/ostia_monthly.nc")["surface_temperature"]
    model = gpopinf.fit(PUBLIC / "netcdf/ostia_monthly.nc", train_until=truth["time"].values[41], period=period)
    forecast = gpopinf.predict(model, truth["time"].values[42:])
    mean, lower, upper = (forecast[f"{truth.name}{suffix}"].values for suffix in ("", "_lower", "_upper"))
    true = truth.values[42:]
    return float(np.sqrt(np.nanmean((mean - true) ** 2))), float(
        ((lower <= true) & (true <= upper))[np.isfinite(true)].mean()
    )


def euler_flow_error(**settings: object) -> float:
    """On opinf's Euler snapshots: the miss over the last 50, in scaled variables, beside the training mean's."""
    path, scales = PUBLIC / "fields/basis_example.npy", {"v": 100, "p": 1e5, "zeta": 0.1}
    model = gpopinf.fit(path, dt=0.005, time_axis="last", split="v,p,zeta", train_until=0.747, until=0.995, **settings)
    forecast = gpopinf.predict(model)
    truth = np.load(path) / np.repeat(list(scales.values()), 400)[:, None]
    miss = np.vstack([forecast[name].values / scale for name, scale in scales.items()]) - truth
    return float(
        np.linalg.norm(miss[:, 150:]) / np.linalg.norm(truth[:, 150:] - truth[:, :150].mean(axis=1, keepdims=True))
    )


PAPER_FLOW = {"method": "paper", "scale": "v=100,p=1e5,zeta=0.1", "rank": 6, "operators": "cAH"}


def public() -> None:
    if not PUBLIC.exists():
        print(f"\nThe public data are skipped: there is no {PUBLIC}.")
        return
    print_header("Public data", "Data", "Result")
    print_row("Euler flow", f"paper {euler_flow_error(**PAPER_FLOW):.2f}, refined {euler_flow_error():.2f}")
    errors = [wake_error(seed) for seed in range(10)]
    print_row("Wake, 10 seeds", f"median {np.median(errors):.3f}, worst {max(errors):.3f}")
    print_row("Wake, from rest", f"{started_wake_error():.0e}")
    for period in (None, 365.25):
        print_row(
            f"Sea temperature, period {period}",
            "RMSE {:.2f} K, coverage {:.2f}".format(*sea_temperature(period)),
        )
    for name, (file, equations) in (ODES | PUBLISHED_NOISE).items():
        found = gpopinf.summary(gpopinf.estimate(PUBLIC / "ode" / file, equations))["parameters"]
        print_row(name, ", ".join(f"{key} {entry['mean']:.4g} ± {entry['sd']:.2g}" for key, entry in found.items()))
