import numpy as np
import pytest
from helpers import ROOT

import gpopinf
from gpopinf.cli.main import main

NAMES = ["reduced-refined", "reduced-paper", "ode-refined", "ode-paper"]
FORMATS = sorted(path for path in (ROOT / "tests" / "formats").iterdir() if path.name.isdigit())


@pytest.mark.parametrize("folder", FORMATS, ids=lambda path: path.name)
@pytest.mark.parametrize("name", NAMES)
def test_a_missing_part_is_named_or_changes_nothing(folder, name):
    model = gpopinf.load(folder / f"{name}-model.nc")
    expected, refused = gpopinf.predict(model, [3.0], draws=40)["reduced_draws"], 0
    for part in [*model.variables, *model.attrs]:
        damaged = model.drop_vars(part, errors="ignore").copy()
        damaged.attrs.pop(part, None)
        try:
            gpopinf.summary(damaged)
            assert gpopinf.predict(damaged, [3.0], draws=40)["reduced_draws"].equals(expected), part
        except gpopinf.InputError as error:
            assert part.startswith("gpopinf_") or f"damaged model: it has no '{part}'" in str(error)
            refused += 1
    assert refused > 20


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda model: model.assign_attrs(layout="[{"), "cannot be read"),
        (lambda model: model.assign_attrs(operators="cAH"), "does not fit its rank"),
        (lambda model: model.assign(basis=model["basis"] * np.nan), "'basis' has values that are not finite"),
        (lambda model: model.assign(basis=model["basis"].T), "'basis' should have the dimensions state, point"),
        (lambda model: model.isel(point=slice(5)), "'layout' does not fit"),
    ],
)
def test_a_spoilt_part(damage, message, tmp_path, capsys):
    damage(gpopinf.load(FORMATS[0] / "reduced-refined-model.nc")).to_netcdf(path := tmp_path / "spoilt.nc")
    assert main(["show", str(path)]) == 2
    assert f"{path} is a damaged model" in (error := capsys.readouterr().err) and message in error
