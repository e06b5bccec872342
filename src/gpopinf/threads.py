"""How many threads the package may use, and how it uses them."""

import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def thread_count() -> int:
    """The processors of this process, or fewer if the environment says so (as Snakemake does)."""
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = (os.environ.get(name, "") for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"))
    return min([available, *(int(value) for value in asked if value.isdigit() and int(value) > 0)])


def map_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Apply a function that releases the GIL to each item, in parallel, keeping the order."""
    workers = min(thread_count(), len(items))
    if workers <= 1:
        return [function(item) for item in items]
    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(function, items))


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
