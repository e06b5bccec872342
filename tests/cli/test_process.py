"""The command as a process of its own: what it imports, and what it shows on a terminal."""

import contextlib
import os
import pty
import subprocess
import sys

import numpy as np
from helpers import waves

import gpopinf

LAUNCH = """
import atexit, sys
from gpopinf.cli.main import launch
atexit.register(lambda: print("LOADED", [name for name in ("sympy", "sklearn", "matplotlib") if name in sys.modules]))
launch()
"""


def launched(*arguments):
    return subprocess.run(
        [sys.executable, "-c", LAUNCH, *map(str, arguments)], capture_output=True, text=True, check=True
    )


def test_a_forecast_loads_no_needless_library_and_is_the_same_in_chunks(tmp_path):
    times = np.linspace(0, 10, 30)
    gpopinf.save(gpopinf.fit(waves(times, 0.05, points=3000), rank=4, operators="cA"), model := tmp_path / "model.nc")
    assert "LOADED []" in launched("predict", model, "--times", "0:12:3", "-o", tmp_path / "few.nc").stdout
    many = launched("predict", model, "--times", "0:12:1701", "-o", tmp_path / "many.nc").stdout
    assert many.count("Forecast") == 1 and "LOADED []" in many
    few, ends = gpopinf.load(tmp_path / "few.nc")["u"], gpopinf.load(tmp_path / "many.nc")["u"][::850]
    np.testing.assert_allclose(ends, few, atol=1e-3)


def test_a_terminal_shows_progress_and_a_pipe_does_not(tmp_path):
    waves(np.linspace(0, 10, 30), 0.05).to_netcdf(tmp_path / "data.nc")
    arguments = ["fit", str(tmp_path / "data.nc"), "-o", str(tmp_path / "model.nc")]
    terminal, line = pty.openpty()
    process = subprocess.Popen(
        [sys.executable, "-m", "gpopinf", *arguments],
        stdout=subprocess.DEVNULL,
        stderr=line,
        env=os.environ | {"TERM": "xterm"},
    )
    os.close(line)
    shown = b""
    with contextlib.suppress(OSError):  # Linux ends a terminal so
        while chunk := os.read(terminal, 4096):
            shown += chunk
    assert process.wait() == 0 and "━".encode() in shown and b"Fitting" in shown
    assert "Fitting" not in launched(*arguments).stderr
