"""Refuse, before allocating, what will not fit."""

import itertools
import math
from pathlib import Path

import jax
import psutil

from .errors import TooLargeError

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


def device_bytes() -> float:
    """Memory left for shock arrays: the accelerators' if there are any, else the host's."""
    stats = [device.memory_stats() or {} for device in jax.local_devices()]
    if all("bytes_limit" in device for device in stats):
        return sum(device["bytes_limit"] - device["bytes_in_use"] for device in stats)
    return host_bytes()


def require(size: float, what: str, cure: str, on_device: bool = False) -> None:
    """Raise unless `size` bytes are free."""
    if size < 2**26:  # not worth the system calls
        return
    free = device_bytes() if on_device else host_bytes()
    if size > free:
        raise TooLargeError(
            f"{what} would take about {size / 1e9:,.1f} GB and {free / 1e9:,.1f} GB is free; {cure}"
        )
