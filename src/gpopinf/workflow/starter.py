"""`gpopinf init`: a folder with a config, and example data that is generated here."""

import re
from pathlib import Path

from gpopinf.runtime.errors import InputError
from gpopinf.storage.atomic import replacing, write_text
from gpopinf.workflow.location import workflow_root

_SCHEMA = ".gpopinf.schema.json"  # for editors; a copy, so that the study can be moved


def write_study(folder: Path, paper: bool) -> list[Path]:
    """Write the paper's config, or else an example study, and return the paths. Nothing is written if any exists."""
    root = workflow_root()
    if paper:
        template_folder = root
        templates = ["config.yaml"]
        data_writers = {}
    else:
        template_folder = root / "workflow" / "example"
        templates = ["config.yaml", "sir.yaml"]
        data_writers = {"outbreak.csv": _write_outbreak, "waves.nc": _write_waves}

    paths = [folder / name for name in [*templates, *data_writers]]
    existing = [path for path in paths if path.exists()]
    if existing:
        raise InputError(f"{existing[0]} exists already, and is left as it is. Name a new folder.")

    # A template's `$schema=` comment is pointed at the study's copy of the schema.
    for name in templates:
        text = (template_folder / name).read_text(encoding="utf-8")
        write_text(folder / name, re.sub(r"(?<=\$schema=).*", _SCHEMA, text, count=1))
    schema = (root / "workflow/schemas/config.schema.json").read_text(encoding="utf-8")
    write_text(folder / _SCHEMA, schema)

    for name, write_data in data_writers.items():
        write_data(folder / name)
    return paths


def _write_outbreak(path: Path) -> None:
    """Write an SIR epidemic with β = 0.9 and γ = 0.3 a day among 1,000 people, counted with 10% noise."""
    import numpy as np
    from scipy.integrate import solve_ivp

    def rate(_: float, state: list[float]) -> list[float]:
        susceptible, infected = state
        infection = 0.9 * susceptible * infected / 1000
        return [-infection, infection - 0.3 * infected]

    days = np.arange(1, 29)
    sick = solve_ivp(rate, (0, 28), [998, 2], t_eval=days, rtol=1e-8).y[1]
    sick *= 1 + 0.1 * np.random.default_rng(0).standard_normal(len(days))

    start_date = np.datetime64("2024-03-01")
    rows = [f"{start_date + day},{count:.0f}\n" for day, count in zip(days, sick, strict=True)]
    write_text(path, "date,sick\n" + "".join(rows))


def _write_waves(path: Path) -> None:
    """Write two damped waves that run round a ring in opposite directions, at 90 irregular times, with noise."""
    import numpy as np
    import xarray as xr

    generator = np.random.default_rng(0)
    times = np.sort(np.append(generator.uniform(0, 30, 88), [0, 30]))
    t = times[:, None]
    x = np.linspace(0, 1, 64, endpoint=False)

    forward_wave = np.exp(-t / 60) * np.sin(2 * np.pi * x - t)
    backward_wave = 0.5 * np.exp(-t / 40) * np.cos(4 * np.pi * x + 1.7 * t)
    height = forward_wave + backward_wave
    height += 0.1 * generator.standard_normal(height.shape)

    coordinates = {"time": ("time", times, {"units": "s"}), "x": ("x", x, {"units": "m"})}
    dataset = xr.Dataset({"height": (("time", "x"), height, {"units": "cm"})}, coordinates)
    with replacing(path) as partial:
        dataset.to_netcdf(partial, engine="netcdf4")
