"""Write a file whole or not at all."""

import os
import uuid
from pathlib import Path

from .errors import InputError


def write_bytes(path: str | os.PathLike[str], content: bytes) -> None:
    """Write beside `path`, then rename over it, so that a failure leaves the old file as it was."""
    target = Path(path).expanduser().resolve()
    temporary = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        try:
            with temporary.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror}; choose a file in a folder you can write to"
        ) from error
