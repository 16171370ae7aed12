"""The software versions that a result records."""

import functools
import importlib.metadata
import platform

from .. import __version__


@functools.cache
def _versions() -> dict[str, str]:
    packages = ("jax", "highspy", "numpy", "scipy")
    found = {package: importlib.metadata.version(package) for package in packages}
    return {"tumatch-jax": __version__, "python": platform.python_version(), **found}


def provenance(**settings: object) -> dict[str, object]:
    """A result's `settings`: the given ones and the versions in use."""
    return {**settings, "versions": dict(_versions())}
