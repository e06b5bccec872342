"""The last release, installed from this repository's history, as a baseline."""

import subprocess
import sys
import tempfile
from functools import cache

from benchmarks.cases import ROOT
from benchmarks.processes import timed

COMMIT = "65c0c10"


@cache
def released() -> dict[str, str]:
    """The environment in which `import gpopinf` finds that release, with its kernels compiled."""
    target = ROOT / "results" / "benchmarks" / COMMIT
    environment = {"PYTHONPATH": str(target)}
    if not target.exists():
        with tempfile.TemporaryDirectory() as source:
            subprocess.run(["git", "clone", "--quiet", "--no-checkout", ROOT, source], check=True)
            subprocess.run(["git", "checkout", "--quiet", COMMIT], cwd=source, check=True)
            install = ["install", "--quiet", "--no-deps", "--no-build-isolation", "--target", str(target), source]
            subprocess.run([sys.executable, "-m", "pip", *install], check=True)
    timed([sys.executable, "-m", "gpopinf.kernels"], **environment)
    return environment
