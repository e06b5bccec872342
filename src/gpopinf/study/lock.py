"""The lock on a working folder."""

import os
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
