"""How many threads the package may use, and how it uses them."""

import contextvars
import math
import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
WORTH_THREADS = 2000  # values in a fit; with fewer, threads would only wait for Python's lock
_ABANDONED: contextvars.ContextVar[threading.Event] = contextvars.ContextVar("abandoned")


def thread_count() -> int:
    """The processors of this process, or fewer if the environment says so (as Snakemake does)."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else (os.cpu_count() or 1)
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        limit = os.environ.get(name, "")
        if limit.isdigit() and int(limit) > 0:
            count = min(count, int(limit))
    return count


def map_threads(function: Callable[[Item], Result], items: Sequence[Item], size: float = math.inf) -> list[Result]:
    """Apply a function that releases the GIL to each item, in parallel, keeping the order.

    `size` is the number of values that a fit to each item works on, if it may be small.
    """
    workers = min(thread_count(), len(items)) if size >= WORTH_THREADS else 1
    if workers <= 1 or _ABANDONED.get(None) is not None:  # within another such call, the cores are taken already
        return [function(item) for item in items]
    abandoned = threading.Event()
    context = contextvars.copy_context()  # it carries np.errstate too
    context.run(_ABANDONED.set, abandoned)
    with ThreadPoolExecutor(workers) as pool:
        futures = [pool.submit(context.copy().run, function, item) for item in items]
        try:
            return [future.result() for future in futures]
        finally:
            abandoned.set()
            pool.shutdown(cancel_futures=True)


def stop_if_abandoned() -> None:
    """Long work calls this now and then, since an interrupt reaches the main thread only."""
    abandoned = _ABANDONED.get(None)
    if abandoned is not None and abandoned.is_set():
        raise CancelledError


def serial_blas(linear_algebra: bool = True) -> Any:
    """A context in which BLAS uses one thread. Work without SciPy's `linear_algebra` is spared its import.

    Threaded BLAS sums in an order that depends on the thread count, and is slower on small matrices.
    """
    if linear_algebra:
        import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is controlled too)
    return _controller("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas")


@cache
def _controller(_with_scipy: bool) -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
