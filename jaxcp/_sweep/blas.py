"""Keep OpenBLAS to one thread while a sweep has a chunk on every core.

JAX factorises with SciPy's LAPACK. Its threads spin while they wait, and those of several chunks
fighting over the cores made a sweep slower than no parallelism at all.
"""

import contextlib
import ctypes
import functools
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()
_earlier_counts: list[int] = []


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The count is the whole process's, so the last sweep to end restores what the first found."""
    if (controls := _controls()) is None:
        yield
        return
    get_count, set_count = controls
    with _lock:
        _earlier_counts.append(get_count())
        set_count(1)
    try:
        yield
    finally:
        with _lock:
            set_count(_earlier_counts.pop())


@functools.cache
def _controls() -> tuple[Any, Any] | None:
    """OpenBLAS's functions that get and set its number of threads; None for any other library."""
    from scipy.linalg import cython_lapack  # noqa: PLC0415

    for prefix in "scipy_openblas", "openblas":
        with contextlib.suppress(OSError, AttributeError):
            library = ctypes.CDLL(cython_lapack.__file__)
            return library[f"{prefix}_get_num_threads"], library[f"{prefix}_set_num_threads"]
    return None
