"""Refuse, before allocating, what will not fit."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psutil

from .devices import devices_for
from .errors import TooLargeError

_NEGLIGIBLE = 2**26  # bytes; not worth the system calls

# Containers and batch schedulers cap memory below what the machine has. For cgroup v2, then v1:
# the folder, the files of the cap and of its use, and the prefix of a subtree's statistics.
_CGROUPS = (
    ("sys/fs/cgroup", "memory.max", "memory.current", ""),
    ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def _text(file: Path) -> str:
    try:
        return file.read_text().strip()
    except OSError:
        return ""


def _cgroup_room(root: Path = Path("/")) -> float:
    """What the tightest cap leaves, after every process under it. Page cache gives way."""
    lines = _text(root / "proc/self/cgroup").splitlines()
    groups = {str(p) for line in lines for p in (Path(line.split(":", 2)[2]) / "_").parents}
    room = math.inf
    for (mount, cap, usage, prefix), group in itertools.product(_CGROUPS, groups | {"/"}):
        folder = root / mount / group.lstrip("/")
        if (limit := _text(folder / cap)).isdigit():
            stats = dict(line.split() for line in _text(folder / "memory.stat").splitlines())
            cache = sum(int(stats.get(f"{prefix}{age}_file", 0)) for age in ("active", "inactive"))
            used = int(_text(folder / usage) or psutil.Process().memory_info().rss)
            room = min(room, int(limit) - max(used - cache, 0))
    return room


def _address_room() -> float:
    """What `ulimit -v` leaves. It counts addresses, used or only reserved."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return math.inf
    process = psutil.Process()
    limit = process.rlimit(psutil.RLIMIT_AS)[0]
    return math.inf if limit == psutil.RLIM_INFINITY else limit - process.memory_info().vms


def host_bytes() -> float:
    """Memory that this process can still take."""
    return max(0, min(psutil.virtual_memory().available, _cgroup_room(), _address_room()))


def _accelerator_bytes(devices: Sequence[Any]) -> float | None:
    """Room for arrays split evenly over `devices`, or None if they use the host's memory."""
    stats = [device.memory_stats() or {} for device in devices]
    if not stats or not all("bytes_limit" in device for device in stats):
        return None
    return len(stats) * min(device["bytes_limit"] - device["bytes_in_use"] for device in stats)


def device_bytes() -> float:
    """Memory left for an array that is not split: its accelerator's, or else the host's."""
    free = _accelerator_bytes(devices_for(1))
    return host_bytes() if free is None else free


def require(size: float, what: str, cure: str, on_device: bool = False) -> None:
    """Raise unless `size` bytes are free, on the host or on JAX's default device."""
    if size >= _NEGLIGIBLE:
        _compare(size, device_bytes() if on_device else host_bytes(), what, cure)


def require_both(
    on_devices: float, on_host: float, devices: Sequence[Any], what: str, cure: str
) -> None:
    """Raise unless `devices` have room for their share, and the host for its own."""
    if on_devices + on_host < _NEGLIGIBLE:
        return
    if (free := _accelerator_bytes(devices)) is None:
        _compare(on_devices + on_host, host_bytes(), what, cure)
    else:
        _compare(on_devices, free, f"on the accelerator, {what}", cure)
        _compare(on_host, host_bytes(), f"on the host, {what}", cure)


@contextmanager
def guarded(what: str, cure: str) -> Iterator[None]:
    """For what `require` cannot foresee, such as the needs of another library's parser."""
    try:
        yield
    except MemoryError as error:
        raise TooLargeError(f"{what} ran out of memory; {cure}") from error


def _compare(size: float, free: float, what: str, cure: str) -> None:
    if size > free:
        raise TooLargeError(
            f"{what} would take about {size / 1e9:,.1f} GB and {free / 1e9:,.1f} GB is free; {cure}"
        )
