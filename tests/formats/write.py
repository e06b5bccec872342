"""Write the samples of the current format: `PYTHONPATH=tests python tests/formats/write.py`.

It writes only those that are missing. The files of a released format are never rewritten, but with an earlier commit's
`src` first on the path, this adds samples of that commit's format. Every stored class needs a sample.
"""

from pathlib import Path

import numpy as np
from helpers import SIR, epidemic, uneven, waves
from scipy.signal import lfilter

import gpopinf

SNAPSHOTS, RATES = waves(uneven(40, 10), 0.03, points=6), [0.1, 0.15, 0.2, 0.3]


def noisy(values, seed=0):
    return values + 0.01 * np.random.default_rng(seed).standard_normal(np.shape(values))


def updated():
    sensors = waves(np.linspace(10.5, 13, 12), 0.03, seed=1, points=6)[["u"]].isel(x=[1, 2])
    weighted = gpopinf.fit(SNAPSHOTS, weights=np.arange(1.0, 7), families="polynomial,oscillators", points=40)
    return gpopinf.update(weighted, sensors)


def spun_up():
    def wake(times):
        growth = 1 + 1e-6 * np.expm1(5 * times)
        z = np.sqrt(1e-6 * np.exp(5 * times) / growth) * np.exp(1j * (6 * times + 0.4 * np.log(growth)))
        return {"time": times, "u": noisy(np.column_stack([z.real, z.imag, (z**2).real / 2 + abs(z) ** 2]))}

    model = gpopinf.fit(wake(np.linspace(0, 11, 200)), families="periodic,fallback", points=40)
    return gpopinf.update(model, wake(np.linspace(11.2, 12.5, 15)))


def study(frequency=0.0, **settings):
    times = np.linspace(0, 10, 20)
    runs = [
        {"time": times, "y": noisy(np.exp(-rate * times) * np.cos(frequency * times), k)}
        for k, rate in enumerate(RATES)
    ]
    return gpopinf.fit(runs, parameters={"rate": RATES}, **settings)


def calibrated():
    times = np.linspace(0, 14, 15)
    cases = {"rate": [0.1, 0.2, 0.3, 0.1, 0.15, 0.22, 0.3], "mesh": [2, 2, 2, 1, 1, 1, 1]}
    runs = [
        {"time": times, "y": np.exp(-rate * times) + 0.1 / mesh} for rate, mesh in zip(*cases.values(), strict=True)
    ]
    model = gpopinf.fit(runs, parameters=cases, fidelity="mesh", families="fallback", quantities={"end": "final(y)"})
    return gpopinf.update(model, {"time": times, "y": noisy(np.exp(-0.25 * times) + 0.05)})


def later(data, count, **settings):
    """Fitted to the first rows, and updated with the rest."""
    first, rest = ({name: each[rows] for name, each in data.items()} for rows in (slice(count), slice(count, None)))
    return gpopinf.update(gpopinf.fit(first, points=40, **settings), rest)


def plant():
    times, u = np.arange(100) / 6, np.repeat(np.random.default_rng(0).uniform(-1, 1, 25), 4)
    y = noisy(lfilter([0, 0.3], [1, -1.2, 0.5], u**2))
    return later({"time": times, "y": y}, 70, inputs={"time": times, "u": u}, until=16, families="latent")


def seasons():
    steps = np.arange(64)
    y = np.exp(noisy(0.04 * steps + 0.4 * (steps % 4 == 0)))
    return later({"time": steps / 5, "y": y}, 56, families="structural")


def flasks(equations, count):
    times, rates = np.linspace(0, 10, 8), np.array(RATES[:count])[:, None]
    table = {
        "id": np.repeat(range(count), 8),
        "time": np.tile(times, count),
        "y": noisy(np.exp(-rates * times)).ravel(),
    }
    return gpopinf.estimate(table, {"equations": {"y": "-k * y"}, **equations}, group="id", points=40)


SAMPLES = {
    "reduced-refined": lambda: gpopinf.fit(SNAPSHOTS, rank=4, operators="cA", points=40),
    "reduced-paper": lambda: gpopinf.fit(SNAPSHOTS, method="paper", rank=4, operators="cA", points=40),
    "ode-refined": lambda: gpopinf.estimate(epidemic(np.arange(0, 30.0), 0.001), SIR, points=40),
    "ode-paper": lambda: gpopinf.estimate(epidemic(np.arange(0, 30.0), 0.001), SIR, method="paper", points=40),
    "population-refined": lambda: flasks({"parameters": {"k": {"min": 0, "varies": True}}}, 4),
    "fluctuating-refined": lambda: flasks({"parameters": {"k": {"min": 0}}, "process_noise": ["y"]}, 1),
    "updated-refined": updated,
    "latent-refined": plant,
    "structural-refined": seasons,
    "equations-refined": lambda: later(epidemic(np.arange(0, 12, 0.25), 0.01), 40, families="sparse"),
    "spunup-refined": spun_up,
    "parametric-refined": study,
    "calibrated-refined": calibrated,
    "oscillating-refined": lambda: study(1.2, families="oscillators,fallback"),
}

if __name__ == "__main__":
    folder = Path(__file__).parent / str(SAMPLES["ode-paper"]().attrs["gpopinf_format"])
    folder.mkdir(exist_ok=True)
    for name, fit in SAMPLES.items():
        if not (folder / f"{name}-model.nc").exists():
            gpopinf.save(model := fit(), folder / f"{name}-model.nc")
            case = dict.fromkeys(gpopinf.summary(model).get("parameter_ranges", {}), 0.25) or None
            gpopinf.save(gpopinf.predict(model, "0:14:8", draws=50, parameters=case), folder / f"{name}-forecast.nc")
