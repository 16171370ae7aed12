"""Keep BLAS to one thread while the package works.

The host's matrices are small, and idle BLAS threads spin on the cores that JAX needs.
"""

import functools
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import scipy.linalg  # noqa: F401  (its own BLAS must be loaded before the controller looks)
import threadpoolctl

P = ParamSpec("P")
T = TypeVar("T")

_controller = functools.cache(threadpoolctl.ThreadpoolController)
# One call at a time sets the limit, and lifts it itself: a call that overlapped it would take one
# thread for the original setting, and some libraries ignore a limit lifted from another thread.
_limiting = threading.Lock()


def one_blas_thread(function: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(function)
    def limited(*args: P.args, **kwargs: P.kwargs) -> T:
        if not _limiting.acquire(blocking=False):
            return function(*args, **kwargs)
        try:
            with _controller().limit(limits=1, user_api="blas"):
                return function(*args, **kwargs)
        finally:
            _limiting.release()

    return limited
