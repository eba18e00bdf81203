"""Keeps xarray's NetCDF writes from deadlocking on a cluster whose workers have several threads.

Each write takes the library's locks and the cluster's lock of the file. xarray orders them by their addresses in
memory, and the file's lock is a new object in every task, so two threads can each hold what the other waits for.
`to_netcdf` takes no lock and no order of locks, so the order is set where xarray combines them. A version of xarray
that combines them in some other way is left as it is, and fails a test in ``tests/faults/test_threads.py``.
"""

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any


def _cluster_first(construct: Callable[..., None]) -> Callable[..., None]:
    @wraps(construct)
    def ordered(combined: Any, *arguments: Any, **options: Any) -> None:
        construct(combined, *arguments, **options)
        with suppress(AttributeError, KeyError, TypeError):
            kind = sys.modules["distributed"].Lock
            locks = combined.locks
            combined.locks = type(locks)(sorted(locks, key=lambda lock: not isinstance(lock, kind)))

    return ordered


def order_locks() -> None:
    """In this process, if it belongs to a cluster, have the file's lock always taken first."""
    with suppress(AttributeError, ImportError, TypeError):
        from xarray.backends.locks import CombinedLock

        if "distributed" in sys.modules and not hasattr(CombinedLock.__init__, "__wrapped__"):
            CombinedLock.__init__ = _cluster_first(CombinedLock.__init__)  # type: ignore[method-assign]


def order_locks_on_cluster() -> None:
    """The same on the active client's workers, since one may write chunks that it has not computed."""
    if distributed := sys.modules.get("distributed"):
        try:
            client = distributed.default_client()
        except ValueError:
            return
        if not client.asynchronous and max(client.nthreads().values(), default=1) > 1:
            client.run(order_locks, on_error="ignore")
