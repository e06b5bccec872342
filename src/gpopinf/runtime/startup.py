"""Settings for a process that runs one command, whose imports may take longer than its work."""

import gc
import os
import sys
from collections.abc import Callable
from typing import NoReturn


def prepare_process() -> None:
    """Call this before the numerical libraries are imported."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as `threads.serial_blas` would; its pool is slow to start
    gc.set_threshold(200_000)  # imports make many objects and no garbage


def run_as_process(command: Callable[[], int]) -> NoReturn:
    """Run `command` as the whole of this process, and exit with its code."""
    prepare_process()
    exit_code = command()
    gc.freeze()  # or the exit would visit every object of every library
    sys.exit(exit_code)
