"""Keep BLAS to one thread while a sweep has a chunk on every core.

JAX factorises with SciPy's LAPACK. Its threads spin while they wait, and those of several chunks
fighting over the cores made a sweep slower than no parallelism at all.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import scipy.linalg  # noqa: F401  # only a library that is loaded can be controlled
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limits: list[Any] = []
_controller = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The count is the whole process's, so the last sweep to end restores what the first found."""
    with _lock:
        _limits.append(_controller().select(user_api="blas").limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            _limits.pop().restore_original_limits()
