"""Keeps linear algebra on one thread where more threads would only wait for each other."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

# Threads pay once the eigendecomposition on the panel's short side dominates a fit.
_THREADS_FROM = 1000

# The BLAS setting may be the whole process's. A second Python thread that changed it would take
# the first one's limit for the user's, and restore that. So only this lock's holder changes it.
PROCESS_SETTINGS = threading.RLock()
thread_pools = cache(ThreadpoolController)


@contextmanager
def suitable_threads(shape: tuple[int, int]) -> Iterator[None]:
    """Use one thread for a small panel. If another fit has the setting, go on without waiting."""
    with ExitStack() as stack:
        if min(shape) < _THREADS_FROM and PROCESS_SETTINGS.acquire(blocking=False):
            stack.callback(PROCESS_SETTINGS.release)
            stack.enter_context(thread_pools().limit(limits=1, user_api="blas"))
        yield
