"""Which of JAX's devices do a piece of work, and what happens when one runs out of memory."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .errors import TooLargeError

_FEWEST_ROWS = 4096  # per device; below that, launching and collecting cost more than the work
_EXHAUSTED = re.compile("RESOURCE_EXHAUSTED|Out of memory allocating")

_copied = jax.jit(lambda array: array)


def devices_for(rows: int) -> list[Any]:
    """The devices that share an array of `rows` rows, a power of two: the caller's, if set."""
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    if default is not None:
        return jax.local_devices(backend=default)[:1] if isinstance(default, str) else [default]
    devices = jax.local_devices()
    most = max(1, min(len(devices), rows // _FEWEST_ROWS))
    return devices[: 2 ** (most.bit_length() - 1)]


def to_device(array: np.ndarray | jax.Array) -> jax.Array:
    """Place an array, its rows split over `devices_for` them."""
    devices = devices_for(len(array))
    if len(devices) == 1:
        # For a vector, a compiled copy has far less overhead than `device_put`.
        return _copied(array) if array.ndim == 1 else jax.device_put(array)
    mesh = Mesh(np.array(devices), ("rows",))
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec("rows")))


def on_cpu(wanted: bool = True) -> contextlib.AbstractContextManager[Any]:
    """Keep small work off an accelerator, where each step's launch outlasts the step."""
    if wanted and jax.default_backend() != "cpu":
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS can leave the CPU out
            return jax.default_device(jax.local_devices(backend="cpu")[0])
    return contextlib.nullcontext()


@contextlib.contextmanager
def explaining_exhaustion() -> Iterator[None]:
    """Raise `TooLargeError` for XLA's failure to allocate. It also serves as a decorator."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # XLA raises both
        if isinstance(error, TooLargeError) or not _EXHAUSTED.search(str(error)):
            raise
        raise TooLargeError(
            f"the device ran out of memory ({str(error).splitlines()[0]}); use fewer individuals "
            "or draws, free other arrays, or set JAX_PLATFORMS=cpu"
        ) from error
