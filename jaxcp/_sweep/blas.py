"""Keep BLAS to one thread while a sweep has a chunk on every core.

JAX factorises with SciPy's LAPACK. Its threads spin while they wait, and those of several chunks
fighting over the cores made a sweep slower than no parallelism at all.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

import scipy.linalg  # noqa: F401  # only a library that is loaded can be controlled
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_controller = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The count is the whole process's, so of sweeps that overlap only the first sets it."""
    with contextlib.ExitStack() as stack:
        if _lock.acquire(blocking=False):
            stack.callback(_lock.release)
            stack.enter_context(_controller().select(user_api="blas").limit(limits=1))
        yield
