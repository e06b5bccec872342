"""`gpopinf init`: a folder with a config, and example data that is generated here."""

import re
from pathlib import Path

from gpopinf.runtime.errors import InputError
from gpopinf.storage.atomic import replacing, write_text
from gpopinf.workflow.location import workflow_root

_SCHEMA = ".gpopinf.schema.json"  # for editors; a copy, so that the study can be moved


def write_study(folder: Path, paper: bool) -> list[Path]:
    """Nothing is written if any of the files exists."""
    names = ["config.yaml"] if paper else ["config.yaml", "sir.yaml", "outbreak.csv", "waves.nc"]
    paths = [folder / name for name in names]
    if taken := [path for path in paths if path.exists()]:
        raise InputError(f"{taken[0]} exists already, and is left as it is. Name a new folder.")
    templates = workflow_root() if paper else workflow_root() / "workflow" / "example"
    for path in paths[:2]:
        text = (templates / path.name).read_text(encoding="utf-8")
        write_text(path, re.sub(r"(?<=\$schema=).*", _SCHEMA, text, count=1))
    write_text(folder / _SCHEMA, (workflow_root() / "workflow/schemas/config.schema.json").read_text(encoding="utf-8"))
    if not paper:
        _write_outbreak(paths[2])
        _write_waves(paths[3])
    return paths


def _write_outbreak(path: Path) -> None:
    """An SIR epidemic with β = 0.9 and γ = 0.3 a day among 1,000 people, counted with 10% noise."""
    import numpy as np
    from scipy.integrate import solve_ivp

    def rate(_: float, state: list[float]) -> list[float]:
        infection = 0.9 * state[0] * state[1] / 1000
        return [-infection, infection - 0.3 * state[1]]

    days = np.arange(1, 29)
    sick = solve_ivp(rate, (0, 28), [998, 2], t_eval=days, rtol=1e-8).y[1]
    sick *= 1 + 0.1 * np.random.default_rng(0).standard_normal(len(days))
    rows = (f"{np.datetime64('2024-03-01') + day},{count:.0f}\n" for day, count in zip(days, sick, strict=True))
    write_text(path, "date,sick\n" + "".join(rows))


def _write_waves(path: Path) -> None:
    """Two damped waves that run round a ring in opposite directions, at 90 uneven times, with noise."""
    import numpy as np
    import xarray as xr

    generator = np.random.default_rng(0)
    t, x = (
        np.sort(np.append(generator.uniform(0, 30, 88), [0, 30]))[:, None],
        np.linspace(0, 1, 64, endpoint=False),
    )
    height = np.exp(-t / 60) * np.sin(2 * np.pi * x - t) + 0.5 * np.exp(-t / 40) * np.cos(4 * np.pi * x + 1.7 * t)
    height += 0.1 * generator.standard_normal(height.shape)
    coordinates = {"time": ("time", t[:, 0], {"units": "s"}), "x": ("x", x, {"units": "m"})}
    with replacing(path) as partial:
        xr.Dataset({"height": (("time", "x"), height, {"units": "cm"})}, coordinates).to_netcdf(
            partial, engine="netcdf4"
        )
