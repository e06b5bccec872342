"""Write the samples of the current format: `PYTHONPATH=tests python tests/formats/write.py`.

It writes only those that are missing. The files of a released format are never rewritten.
"""

from pathlib import Path

import numpy as np
from helpers import SIR, epidemic, uneven, waves

import gpopinf
from gpopinf.io.files.store import FORMAT

folder, rates = Path(__file__).parent / str(FORMAT), [0.1, 0.15, 0.2, 0.3]
folder.mkdir(exist_ok=True)
snapshots = waves(uneven(40, 10), 0.03, points=6)


def write(name, model, **case):
    if not (folder / f"{name}-model.nc").exists():
        gpopinf.save(model, folder / f"{name}-model.nc")
        gpopinf.save(gpopinf.predict(model, "0:14:8", draws=50, **case), folder / f"{name}-forecast.nc")


for method in ("refined", "paper"):
    write(f"reduced-{method}", gpopinf.fit(snapshots, method=method, rank=4, operators="cA", points=40))
    write(f"ode-{method}", gpopinf.estimate(epidemic(np.arange(0, 30.0), 0.001), SIR, method=method, points=40))
sensors = waves(np.linspace(10.5, 13, 12), 0.03, seed=1, points=6)[["u"]].isel(x=[1, 2])
weighted = gpopinf.fit(snapshots, weights=np.arange(1.0, 7), families="polynomial,oscillators", points=40)
write("updated-refined", gpopinf.update(weighted, sensors))
times, noise = np.linspace(0, 10, 20), 0.01 * np.random.default_rng(0).standard_normal((4, 20))
runs = [{"time": times, "y": np.exp(-rate * times) + own} for rate, own in zip(rates, noise, strict=True)]
write("parametric-refined", gpopinf.fit(runs, parameters={"rate": rates}), parameters={"rate": 0.25})
