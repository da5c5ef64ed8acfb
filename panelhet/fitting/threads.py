"""Keeps linear algebra on one thread where more threads would only wait for each other."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

# Threads pay once the eigendecomposition on the panel's short side dominates a fit.
_THREADS_FROM = 1000


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def suitable_threads(shape: tuple[int, int]) -> AbstractContextManager[Any]:
    if min(shape) >= _THREADS_FROM:
        return nullcontext()
    return _controller().limit(limits=1, user_api="blas")
