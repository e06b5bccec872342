"""Write the samples of the current format: `PYTHONPATH=tests python tests/formats/write.py`.

Run it once, when the format's number rises. The files of a released format are never rewritten.
"""

from pathlib import Path

import numpy as np
from helpers import SIR, epidemic, uneven, waves

import gpopinf
from gpopinf.io.store import FORMAT

folder = Path(__file__).parent / str(FORMAT)
folder.mkdir()
for method in ("refined", "paper"):
    models = {
        "reduced": gpopinf.fit(waves(uneven(40, 10), 0.03, points=6), method=method, rank=4, operators="cA", points=40),
        "ode": gpopinf.estimate(epidemic(np.arange(0, 30.0), 0.001), SIR, method=method, points=40),
    }
    for kind, model in models.items():
        gpopinf.save(model, folder / f"{kind}-{method}-model.nc")
        gpopinf.save(gpopinf.predict(model, "0:14:8", draws=50), folder / f"{kind}-{method}-forecast.nc")
