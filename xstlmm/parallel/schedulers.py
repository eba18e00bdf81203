"""Which dask scheduler runs a graph, and how many BLAS threads its tasks use."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask
from dask.base import get_scheduler
from dask.system import CPU_COUNT

from xstlmm.engine.threads import blas_threads
from xstlmm.errors import ModelError
from xstlmm.parallel.locks import order_locks
from xstlmm.progress import dask_progress

_WORTH_THREADS = 120
"""From this many stations on, a fit is mostly in BLAS, which releases the GIL. Smaller ones fight for it."""


@contextmanager
def in_task() -> Iterator[None]:
    """The settings for a task's work. Tasks that run side by side in threads take one BLAS thread each."""
    order_locks()
    with blas_threads(single=threading.current_thread() is not threading.main_thread()):
        yield


def run(graph: Any, scheduler: Any, tasks: int, stations: float, progress: bool | None) -> Any:
    """Compute on the given or the configured scheduler; without either, in threads if they pay, else in turn."""
    try:
        chosen = get_scheduler(scheduler=scheduler)
    except (ValueError, RuntimeError) as error:
        raise ModelError(
            f"scheduler={scheduler!r} will not do ({error}). For a cluster, pass a Client."
        ) from None
    if chosen is None:
        scheduler = "threads" if stations >= _WORTH_THREADS and tasks >= CPU_COUNT > 1 else "synchronous"
    with dask_progress(progress, "Fitting", "stlmm-fit"):
        return dask.compute(graph, scheduler=scheduler)[0]
