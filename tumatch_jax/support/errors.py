"""Every exception the package raises on purpose."""

import importlib
from collections.abc import Sequence
from types import ModuleType


class TumatchError(Exception):
    """Base class of the package's errors."""


class InputError(TumatchError, ValueError):
    """An argument or a file is unusable. The message names it and the cure."""


class IdentificationError(InputError):
    """The data do not pin down some parameters, whose names are in `columns`."""

    def __init__(self, message: str, columns: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.columns = list(columns)


class TooLargeError(InputError):
    """The request would not fit in memory, or its input is past a limit of size."""


class SolveError(TumatchError, RuntimeError):
    """A solver could not certify its answer."""


class MissingExtraError(TumatchError, ImportError):
    """An optional dependency is not installed."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise MissingExtraError(
            f"this needs {package}: run `pip install {package}`, "
            f"or install tumatch-jax with its `{extra}` extra"
        ) from error
