"""The locks on a working folder, and on a simulator's case."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gpopinf.runtime.errors import InputError


def hold_results() -> None:
    """Allow one run at a time in a folder. Unlike Snakemake's own lock, this one goes with a killed process."""
    try:
        import fcntl
    except ImportError:
        return
    Path(".snakemake").mkdir(exist_ok=True)
    descriptor = os.open(".snakemake/gpopinf.lock", os.O_CREAT | os.O_RDWR)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError("another run is working in this folder. Wait for it, or stop it.") from None
    except OSError:
        os.close(descriptor)


@contextmanager
def wait_for(path: Path) -> Iterator[tuple[int, ...]]:
    """Hold this lock once it is free. A child that is given the descriptors holds it too, if it outlives this."""
    with path.open("a") as file:
        try:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX)
            held: tuple[int, ...] = (file.fileno(),)
        except (ImportError, OSError):  # Windows, and some network file systems
            held = ()
        yield held
