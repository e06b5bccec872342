"""Whole processes, timed by the operating system's own accounting."""

import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    cpu: float = 0.0


# The child reads its own high-water mark: that of getrusage would include this process's, up to the fork.
_COMMAND = """
import atexit, runpy
atexit.register(lambda: print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM"))))
runpy.run_module("gpopinf", run_name="__main__")
"""


def command(*arguments: object, **environment: str) -> Cost:
    """Wall time, peak memory and CPU time of one gpopinf command, on Linux."""
    before = _children_cpu()
    seconds, output = timed([sys.executable, "-c", _COMMAND, *map(str, arguments)], **environment)
    return Cost(seconds, int(output.split()[-1]) / 1000, _children_cpu() - before)


def _children_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def timed(arguments: list[str], folder: Path | None = None, **environment: str) -> tuple[float, str]:
    began = time.perf_counter()
    result = subprocess.run(arguments, cwd=folder, env=os.environ | environment, capture_output=True, text=True)
    if result.returncode:
        raise RuntimeError(result.stderr[-3000:])
    return time.perf_counter() - began, result.stdout
