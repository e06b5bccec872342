"""A quick start and end for a process that runs one command, whose imports would outlast its work.

Many versions of xarray import dask and distributed whenever they are installed, which takes a second. So they are
hidden, and the process starts again with them if its data turn out to need chunks.
"""

import gc
import os
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec
from typing import Any, NoReturn

_WITH_DASK = "GPOPINF_DASK"
_hidden = False


class DaskNeededError(BaseException):
    """Unwinds the command as an interrupt would, so that it leaves no partial file."""


class _FinderWithoutDask(PathFinder):
    """Python's own search for modules, less two. To any library, that is the same as if they were not installed."""

    @classmethod
    def find_spec(cls, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return None if fullname in ("dask", "distributed") else super().find_spec(fullname, path, target)


def dask_module() -> Any:
    """dask, with dask.array imported. All chunked work begins here."""
    if _hidden:
        raise DaskNeededError
    import dask.array

    return dask


def start_lean() -> None:
    """Call this before the libraries are imported."""
    global _hidden
    if os.name == "posix" and _WITH_DASK not in os.environ and not {"xarray", "dask"} & sys.modules.keys():
        sys.meta_path[:] = [_FinderWithoutDask if finder is PathFinder else finder for finder in sys.meta_path]
        _hidden = find_spec("dask") is None  # another finder may still know it
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as `threads.serial_blas` would; its pool is slow to start
    gc.set_threshold(200_000)  # imports make many objects and no garbage


def run_lean(command: Callable[[], int]) -> NoReturn:
    """Run `command` as the whole of this process, and exit with its code."""
    start_lean()
    try:
        code = command()
    except DaskNeededError:
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], os.environ | {_WITH_DASK: "1"})
    gc.freeze()  # or the exit would visit every object of every library
    sys.exit(code)
