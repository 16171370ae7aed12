"""Keep BLAS to one thread while the package works.

The host's matrices are small, and idle BLAS threads spin on the cores that JAX needs.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import scipy.linalg  # noqa: F401  (its own BLAS must be loaded before the controller looks)
import threadpoolctl

P = ParamSpec("P")
T = TypeVar("T")

_controller = functools.cache(threadpoolctl.ThreadpoolController)


def one_blas_thread(function: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(function)
    def limited(*args: P.args, **kwargs: P.kwargs) -> T:
        with _controller().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return limited
