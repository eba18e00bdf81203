"""Keeps xarray's NetCDF writes from deadlocking on a cluster whose workers have several threads.

Each write takes the library's locks and the cluster's lock of the file. xarray orders them by their addresses in
memory, and the file's lock is a new object in every task, so two threads can each hold what the other waits for.
"""

import sys

from xarray.backends import locks

_by_address = getattr(locks, "_lock_identity", None)


def _cluster_first(lock: object) -> int:
    assert _by_address is not None
    address = _by_address(lock)
    return -address if isinstance(lock, sys.modules["distributed"].Lock) else address


def order_locks() -> None:
    """In this process, if it belongs to a cluster, have the file's lock always taken first."""
    if _by_address is not None and "distributed" in sys.modules:
        vars(locks)["_lock_identity"] = _cluster_first


def order_locks_on_cluster() -> None:
    """The same on the active client's workers, since one may write chunks that it has not computed."""
    if distributed := sys.modules.get("distributed"):
        try:
            client = distributed.default_client()
        except ValueError:
            return
        if not client.asynchronous and max(client.nthreads().values(), default=1) > 1:
            client.run(order_locks, on_error="ignore")
