"""Refuse, before allocating, what will not fit."""

from pathlib import Path

import jax
import psutil

from .errors import TooLargeError

# Containers and batch schedulers cap memory below what the machine has (cgroup v2, then v1).
_CGROUP_FILES = ("sys/fs/cgroup{}/memory.max", "sys/fs/cgroup/memory{}/memory.limit_in_bytes")


def _cgroup_limit(root: Path = Path("/")) -> float:
    membership = root / "proc/self/cgroup"
    lines = membership.read_text().splitlines() if membership.exists() else []
    groups = {str(p) for line in lines for p in (Path(line.split(":", 2)[2]) / "_").parents}
    files = [root / name.format(group) for name in _CGROUP_FILES for group in groups | {""}]
    limits = [file.read_text().strip() for file in files if file.exists()]
    return min((int(limit) for limit in limits if limit.isdigit()), default=float("inf"))


def host_bytes() -> float:
    """Memory that this process can still take."""
    allowed = _cgroup_limit() - psutil.Process().memory_info().rss
    return min(psutil.virtual_memory().available, allowed)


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
