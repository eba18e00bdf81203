"""Control of BLAS threads, and two helpers that run Python functions on threads.

The wheels of numpy and scipy each load their own OpenBLAS, and two busy thread pools compete for the same
cores. So while xstlmm computes, scipy's pool has one thread. Small jobs are fastest with one thread in numpy's
pool too, which leaves the other cores to `parallel_map` and `in_background`.

A limit applies to the whole process. So the requests of all threads are counted under one lock, and the user's
settings are restored when the last request ends.
"""

import threading
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from itertools import chain, islice
from pathlib import Path
from typing import Any, TypeVar

_Result = TypeVar("_Result")
_lock = threading.Lock()
_users: Counter[bool] = Counter()
_original: list[int] = []


@cache
def _pools() -> list[tuple[Any, bool]]:
    """Each loaded BLAS, and whether it is scipy's private copy."""
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the search)
    from threadpoolctl import ThreadpoolController

    found = ThreadpoolController().select(user_api="blas").lib_controllers
    return [(pool, bool({"scipy.libs", "scipy"} & set(Path(pool.filepath).parts[-3:]))) for pool in found]


def _count(single: bool, change: int) -> None:
    """Register (+1) or release (-1) a request, and set each pool's threads to suit all open requests."""
    with _lock:
        if not _users.total():
            _original[:] = [pool.num_threads for pool, _ in _pools()]
        _users[single] += change
        for (pool, private), original in zip(_pools(), _original, strict=True):
            wanted = 1 if _users[True] or (private and _users[False]) else original
            if pool.num_threads != wanted:
                pool.set_num_threads(wanted)
                # From threadpoolctl 3.8, the thread that sets a limit locks out all others until it lets go.
                getattr(pool, "clear_controlling_thread", bool)()


@contextmanager
def blas_threads(*, single: bool) -> Iterator[None]:
    """Compute on one BLAS thread, or on as many as the user gave numpy. Safe to nest and to overlap."""
    _count(single, +1)
    try:
        yield
    finally:
        _count(single, -1)


def cores() -> int:
    """The number of threads that the user gave numpy's BLAS, or 1 if a caller is already working in parallel."""
    if threading.current_thread() is not threading.main_thread() or _users[True]:
        return 1
    with blas_threads(single=False):
        return min(_original, default=1)


def in_background(job: Callable[[], _Result]) -> Callable[[], _Result]:
    """Start a job on a new thread. Returns a function that waits for its result."""
    pool = ThreadPoolExecutor(1, "xstlmm")
    started = pool.submit(copy_context().run, job)
    pool.shutdown(wait=False)
    return started.result


def parallel_map(job: Callable[[Any], _Result], items: Iterable[Any]) -> Iterator[_Result]:
    """``map(job, items)``, in order, with one item on each core if there are at least as many items as cores.

    Each job then has one BLAS thread, which is faster than sharing every matrix product among the cores.
    """
    count, rest = cores(), iter(items)
    first = deque(islice(rest, count))
    enough, items = 1 < count == len(first), chain((first.popleft() for _ in range(len(first))), rest)
    if not enough:
        yield from map(job, items)
        return

    def alone(item: Any) -> _Result:
        with blas_threads(single=True):
            return job(item)

    with ThreadPoolExecutor(count, "xstlmm") as pool:
        started: deque[Future[_Result]] = deque()
        for item in items:
            started.append(pool.submit(copy_context().run, alone, item))
            if len(started) > count:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()
