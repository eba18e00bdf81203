"""Worker processes for the tasks of a large tiled fit. Small blocks are bound by Python's lock, which threads share.

loky starts them without importing the user's script again, and ends them once they are idle.
"""

import multiprocessing
import threading
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

from xstlmm.engine.data import ModelData
from xstlmm.engine.partition.base import Task

_MOST = 8
"""Each holds the libraries, about 0.2 GB. More cores than these call for a cluster."""
_IDLE_SECONDS = 30
_ENVIRONMENT = dict.fromkeys(["OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"], "1")


def pool_of(cores: int) -> Any:
    """The pool; or None within somebody else's thread or process, or where the system allows none."""
    if (
        cores < 2
        or multiprocessing.parent_process()
        or threading.current_thread() is not threading.main_thread()
    ):
        return None
    import loky

    try:
        return loky.get_reusable_executor(min(cores, _MOST), timeout=_IDLE_SECONDS, env=_ENVIRONMENT)
    except (OSError, NotImplementedError):
        return None


def in_processes(pool: Any, data: ModelData, tasks: Iterable[Task], width: int) -> Iterator[Any]:
    """Each task's result, in order. No more than ``width`` are under way at once."""
    started: deque[Any] = deque()
    try:
        for stations, job in tasks:
            started.append(pool.submit(job, data.at_stations(stations)))
            if len(started) >= width:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()
    finally:
        for future in started:
            future.cancel()
