"""Refuse a file that is larger than it looks, before the time or the memory is spent."""

import io
from typing import IO, Any

from ...support import memory
from ...support.errors import TooLargeError

MOST_FOLD = 200  # surveys pack 5- to 50-fold
_ANY_FILE, _ANY_WORKBOOK = 10**9, 50 * 10**6  # bytes, however tightly packed; XML is slow to parse
LESS = "keep only the rows and columns that you need, or read it where there is more memory"
_BY_TYPE = "check that it is a table by type, with no stray cell; tm.read_households reads records"
_PIECE = 2**22
within_memory = memory.guarded("reading the source", LESS)  # a decorator for the readers


def check_unpacked(name: str, size: int, packed: int, is_workbook: bool = False) -> None:
    if size > (most := max(_ANY_WORKBOOK if is_workbook else _ANY_FILE, MOST_FOLD * packed)):
        cure = "save the sheet as CSV" if is_workbook else "unpack it first"
        raise TooLargeError(
            f"{name} unpacks to over {most / 1e6:,.0f} MB, more than {MOST_FOLD} times its size; "
            f"check that it is the right file, and if so {cure}"
        )


def require_grid(name: str, rows: int, cells: int, made: bool = False) -> None:
    """Room to work on a table whose cells are Python objects, and to make those unless `made`."""
    size = 32 * cells if made else 120 * rows + 80 * cells
    memory.require(size, f"the {cells:,} cells in {rows:,} rows of {name}", _BY_TYPE)


def require_records(name: str, rows: int, each: int) -> None:
    """Room for rows of `each` bytes."""
    memory.require(rows * each, f"{rows:,} rows of {name}", LESS)


class Unpacked(io.RawIOBase):
    """The `stream` that the file `packed` unpacks to, which is measured if it swells too fast."""

    def __init__(self, stream: IO[bytes], packed: IO[bytes], name: str) -> None:
        self._stream, self._packed, self._name = stream, packed, name
        self._position = 0
        self._size: int | None = None
        resume = packed.tell()
        self._packed_size = packed.seek(0, io.SEEK_END)
        packed.seek(resume)

    def _measured(self) -> int:
        if self._size is None:
            while self._stream.read(_PIECE):
                check_unpacked(self._name, self._stream.tell(), self._packed_size)
            self._size = self._stream.tell()
        return self._size

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        """It takes effect at the next read, since going back unpacks from the start again."""
        if whence != io.SEEK_SET:
            offset += self._measured() if whence == io.SEEK_END else self._position
        if offset < 0:
            raise OSError("it points before its own start")
        self._position = offset
        return offset

    def readinto(self, buffer: Any) -> int:
        if self._position > max(_PIECE, MOST_FOLD * self._packed.tell()):
            self._measured()
        if self._stream.tell() != self._position:
            self._stream.seek(self._position)
        piece = self._stream.read(min(len(buffer), _PIECE))
        buffer[: len(piece)] = piece
        self._position += len(piece)
        return len(piece)
