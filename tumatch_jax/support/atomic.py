"""Write a file whole or not at all."""

import contextlib
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from .errors import InputError


def write_bytes(path: str | os.PathLike[str], content: bytes) -> None:
    """Write beside `path`, then rename over it, so that a failure leaves the old file as it was.

    A file that is overwritten keeps its mode, and its owner and group where the system allows.
    """
    with _beside(path) as (file, target):
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
        file.close()
        os.replace(file.name, target)


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse now what `write_bytes` could not begin, and leave nothing behind."""
    with _beside(path):
        pass


@contextlib.contextmanager
def _beside(path: str | os.PathLike[str]) -> Iterator[tuple[BinaryIO, Path]]:
    """A new hidden file in the target's folder, and the target.

    `tempfile` will not do: on Windows it takes a refusal for a name in use, and tries for hours.
    """
    target = Path(path).expanduser().resolve()
    temporary = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        old = target.stat() if os.name == "posix" and target.exists() else None
        mode = 0o666 if old is None else 0o600  # nobody else may open it before it has its mode
        try:
            with open(temporary, "xb", opener=lambda name, how: os.open(name, how, mode)) as file:
                if old is not None:
                    _inherit(file.fileno(), old)
                yield file, target
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror}; choose a file in a folder you can write to"
        ) from error


def _inherit(descriptor: int, old: os.stat_result) -> None:
    # Only root may give a file away, and some network drives have no owners or modes.
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
        with contextlib.suppress(OSError):
            os.fchown(descriptor, owner, group)
    with contextlib.suppress(OSError):
        os.fchmod(descriptor, stat.S_IMODE(old.st_mode))
