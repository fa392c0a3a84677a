"""Spreading a loop over the threads that this process gives to BLAS.

A driver has all its cores for that, and a task has `spark.task.cpus`. BLAS gets one thread meanwhile, since two pools
would fight for the cores. That takes the optional package `threadpoolctl`, without which loops run in one thread.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

Part = TypeVar("Part")
Result = TypeVar("Result")

# More would only wait for Python's lock.
_MOST_THREADS = 8
_in_use = threading.Lock()


def thread_count() -> int:
    """Return how many threads `in_threads` would use now. Inside such a loop, that is 1."""
    blas = _blas()
    if blas is None or _in_use.locked():
        return 1
    return min(_MOST_THREADS, max((library.num_threads for library in blas.lib_controllers), default=1))


def in_threads(work: Callable[[Part], Result], parts: Sequence[Part]) -> list[Result]:
    """Return `work(part)` for each part, in order."""
    count = min(len(parts), thread_count()) if len(parts) > 1 else 1
    if count == 1 or not _in_use.acquire(blocking=False):
        return list(map(work, parts))
    try:
        with _blas().limit(limits=1), ThreadPoolExecutor(count) as pool:
            return list(pool.map(work, parts))
    finally:
        _in_use.release()


def slices_of(count: int, size: int) -> list[slice]:
    """Cut `count` rows into slices of at most `size`."""
    return [slice(start, min(count, start + size)) for start in range(0, count, size)]


@cache
def _blas() -> Any:
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return None
    return ThreadpoolController().select(user_api="blas")
