"""Where the tiled solver's tasks run: on dask's scheduler or cluster, or without one in threads or processes."""

import operator
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import chain, islice
from typing import Any

from xstlmm.engine.arrays import Array
from xstlmm.engine.data import ModelData
from xstlmm.engine.partition.base import Runner, Task
from xstlmm.model.processes import in_processes, pool_of

_BATCH = 8
"""The most tasks for each thread in one graph, where tasks or their data are not to be all in memory at once."""
_WORTH_PROCESSES = 40_000, 8
"""From so many values in memory, and so many tasks at once, processes gain more than it takes to start them."""


def _call(job: Callable[[Any], Any], part: Any) -> Any:
    return job(part)


def delayed_part(data: ModelData, stations: Array, *, shared: bool = False) -> Any:
    """The delayed data of some stations. Unless its task has ``shared`` memory, it carries no other data."""
    import dask
    from dask.core import literal

    if data.source.lazy:
        return data.source.delayed(data, stations)
    read = partial(data.at_stations, stations) if shared else literal(data.at_stations(stations))
    return dask.delayed(read, name="stlmm-tile", pure=False)()


def _within_a_worker() -> bool:
    """Whether this is itself a task on a cluster, which must not wait for others: they may need its thread."""
    worker = sys.modules.get("distributed.worker")
    return worker is not None and hasattr(worker.thread_state, "key")


class DaskRunner(Runner):
    """Uses the scheduler that dask is set to when `map` is called. Without one: processes if they pay, or threads."""

    def __init__(self) -> None:
        self._held: dict[tuple[ModelData, bytes], Any] | None = None
        self._loads: dict[str, float] = {}
        self._pooled = False

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return DaskRunner, ()

    @contextmanager
    def holding(self) -> Iterator[None]:
        """Data stay on a cluster's workers meanwhile. The scheduler knows how they were made, so it can make
        again those of a worker that dies."""
        self._held = {}
        try:
            yield
        finally:
            self._held, self._loads = None, {}

    def _shared_out(self, parts: dict[Any, Array], threads: dict[str, int]) -> dict[str | None, list[Any]]:
        """The keys of the parts that each worker is to hold, so that all have about the same work."""
        shares: dict[str | None, list[Any]] = {}
        for key, stations in parts.items():
            idlest = min(threads, key=lambda name: self._loads.get(name, 0), default=None)
            if idlest:
                self._loads[idlest] = self._loads.get(idlest, 0) + len(stations) ** 2 / threads[idlest]
            shares.setdefault(idlest, []).append(key)
        return shares

    def _on_cluster(self, client: Any, data: ModelData, batch: Sequence[Task]) -> list[Any]:
        from dask.core import literal

        held = {} if self._held is None else self._held
        threads = client.nthreads()
        keys = [(data, task.stations.tobytes()) for task in batch]
        new = {key: task.stations for key, task in zip(keys, batch, strict=True) if key not in held}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # Data in memory have to travel once.
            if data.source.lazy:
                parts = client.compute([delayed_part(data, stations) for stations in new.values()])
                held |= dict(zip(new, parts, strict=True))
            else:
                for worker, own in self._shared_out(new, threads).items():
                    where = {"workers": [worker], "allow_other_workers": True} if worker else {}
                    readers = [literal(data.at_stations(new[key])) for key in own]
                    parts = client.map(operator.call, readers, key="stlmm-tile", pure=False, **where)
                    held |= dict(zip(own, parts, strict=True))
            jobs = [task.job for task in batch]
            futures = client.map(_call, jobs, [held[key] for key in keys], key="stlmm-term", pure=False)
        return client.gather(futures)

    def map(self, data: ModelData, tasks: Iterable[Task], width: int | None = None) -> Iterator[Any]:
        import dask
        import dask.threaded
        from dask.base import get_scheduler
        from dask.system import CPU_COUNT

        get = dask.get if _within_a_worker() else get_scheduler() or dask.threaded.get
        client = owner if hasattr(owner := getattr(get, "__self__", None), "nthreads") else None
        threads = dask.config.get("num_workers", None) or CPU_COUNT
        if get is dask.threaded.get and get_scheduler() is None and not data.source.lazy:
            values, count = _WORTH_PROCESSES
            first = list(islice(rest := iter(tasks), count))
            tasks = tasks if isinstance(tasks, Sequence) else chain(first, rest)
            self._pooled |= data.sites.count >= values and len(first) == count
            if self._pooled and (pool := pool_of(min(threads, width or threads))):
                yield from in_processes(pool, data, tasks, min(2 * threads, width or 2 * threads))
                return
        threads = max(1, sum(client.nthreads().values())) if client else min(threads, width or threads)
        at_once = isinstance(tasks, Sequence) and (client or not data.source.lazy)
        waiting = iter(tasks)
        share = len(tasks) // (_BATCH * threads) if isinstance(tasks, Sequence) else _BATCH // 2
        while batch := list(islice(waiting, None if at_once else threads * min(max(share, 2), _BATCH))):
            if client:
                yield from self._on_cluster(client, data, batch)
                continue
            shared = get in (dask.get, dask.threaded.get)
            graph = [
                dask.delayed(partial(_call, job), name="stlmm-term", pure=False)(
                    delayed_part(data, stations, shared=shared)
                )
                for stations, job in batch
            ]
            yield from dask.compute(*graph, scheduler=get, num_workers=threads)
