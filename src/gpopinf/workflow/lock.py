"""The locks on a working folder, and on a simulator's case."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gpopinf.runtime.errors import InputError


def lock_working_folder() -> None:
    """Lock the working folder until this process ends, so that only one run at a time can use it.

    Unlike Snakemake's own lock, this one is released when the process is killed.
    """
    try:
        import fcntl
    except ImportError:  # Windows
        return

    Path(".snakemake").mkdir(exist_ok=True)
    descriptor = os.open(".snakemake/gpopinf.lock", os.O_CREAT | os.O_RDWR)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError("another run is working in this folder. Wait for it, or stop it.") from None
    except OSError:  # the file system has no locks
        os.close(descriptor)


@contextmanager
def wait_for(path: Path) -> Iterator[tuple[int, ...]]:
    """Wait until the lock file is free, lock it, and yield its descriptor in a tuple, which is empty without locks.

    A child process that inherits the descriptor keeps the lock, even if it outlives this process.
    """
    with path.open("a") as file:
        try:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX)
            descriptors: tuple[int, ...] = (file.fileno(),)
        except (ImportError, OSError):  # Windows, and some network file systems
            descriptors = ()
        yield descriptors
