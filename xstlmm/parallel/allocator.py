"""Keeping freed memory for reuse while a task runs on a distributed worker.

distributed starts its workers with ``MALLOC_TRIM_THRESHOLD_`` set, so that glibc returns every freed array to the
system at once. A fit makes thousands of short-lived arrays, and faulting each in again more than doubles its time.
"""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_USUAL_MMAP, _MOST_MMAP = 128 << 10, 32 << 20


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Give glibc the thresholds that it reaches by itself in an ordinary process, and afterwards the worker's."""
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not trim.isdecimal() or "MALLOC_MMAP_THRESHOLD_" in os.environ or platform.libc_ver()[0] != "glibc":
        yield
        return
    library = ctypes.CDLL(None)
    library.mallopt(_MMAP_THRESHOLD, _MOST_MMAP)
    library.mallopt(_TRIM_THRESHOLD, 2 * _MOST_MMAP)
    try:
        yield
    finally:
        library.mallopt(_MMAP_THRESHOLD, _USUAL_MMAP)
        library.mallopt(_TRIM_THRESHOLD, int(trim))
        library.malloc_trim(0)
