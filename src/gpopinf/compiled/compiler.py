"""Decorators that compile with numba, and a cache that notices edits and works in a read-only installation."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from gpopinf.runtime.progress import announce

_njit: Any = numba.njit  # its stubs omit the options used here

# Everything in fastmath but the assumption that no value is NaN or infinite.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz"}
_COMPILING = "Compiling the kernels that this run needs. That happens once, and takes some seconds."
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": _FAST_MATH, "no_cfunc_wrapper": True}


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled routines call. Without wrappers for Python, it compiles faster."""
    return _njit(function, no_cpython_wrapper=True, **_OPTIONS)


def leaf(function: Callable[..., Any]) -> Any:
    """As `inner`, for a function that allocates nothing. It omits reference counting, which would dominate its time."""
    return _njit(function, no_cpython_wrapper=True, _nrt=False, **_OPTIONS)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use, once per installation. It runs without the GIL."""
    # numba reads its global setting when a function is decorated. Other packages keep their own folder.
    folder = cache_folder()
    previous_folder = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
    try:
        return _njit(function, cache=folder is not None, nogil=True, **_OPTIONS)
    finally:
        numba.config.CACHE_DIR = previous_folder  # type: ignore[attr-defined]


class _CompilationNotice(event.Listener):
    """Tells the user why a first run is slow. numba's event is raised only when its cache has nothing to load."""

    def on_start(self, event: Any) -> None:
        if event.data["dispatcher"].py_func.__module__.startswith("gpopinf."):
            announce(_COMPILING)

    def on_end(self, event: Any) -> None:
        """Do nothing. A listener must define this method."""


event.register("numba:compile", _CompilationNotice())


@cache
def cache_folder() -> Path | None:
    """The first writable cache folder, named after a hash of this package's source, or None if there is none.

    numba's own check misses an edit to a function that a cached one calls from another file.
    """
    package = Path(__file__).parent
    source = b"".join(path.read_bytes() for path in sorted(package.glob("*.py")))
    digest = hashlib.sha256(source).hexdigest()[:12]

    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    roots = [os.environ.get("NUMBA_CACHE_DIR"), package / "__pycache__", Path(user_cache) / "gpopinf"]
    for root in filter(None, roots):
        folder = Path(root) / f"kernels-{digest}"
        if _is_writable(folder):
            return folder
    return _private_temporary_folder(digest)


def _private_temporary_folder(name: str) -> Path | None:
    """A temporary folder to which only this user has access, or None.

    The cache holds pickles, so a folder that another user could have filled is never used.
    """
    if not hasattr(os, "getuid"):
        return None

    folder = Path(tempfile.gettempdir()) / f"gpopinf-{os.getuid()}-{name}"
    if _is_writable(folder, mode=0o700):
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            return folder
    return None


def _is_writable(folder: Path, mode: int = 0o777) -> bool:
    """Create `folder` if it is missing, and return whether a file can be written in it."""
    try:
        folder.mkdir(mode=mode, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True
