"""The one place that opens a data file, and tells its format by its content."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeAlias

import pandas as pd

from ...support import inputs, memory
from ...support.errors import InputError, TumatchError
from . import sizes

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
TEXT, EXCEL, PARQUET, STATA = "text", "an xlsx workbook", "Parquet", "a Stata file"
SPSS, SAS, XPORT, R, IPUMS = "SPSS", "SAS", "SAS transport", "R data", "an IPUMS extract"
_SIGNATURES = {
    EXCEL: b"PK\3\4",
    PARQUET: b"PAR1",
    STATA: b"<stata_dta>|[\x66-\x73][\1\2]\1",
    SPSS: rb"\$FL[23]",
    SAS: b"\0{12}\xc2\xea\x81\x60",
    XPORT: rb"HEADER RECORD\*{3}",
    R: b"RDX[23]\n|X\n\0\0\0",
}
_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, b"\xfd7zXZ": lzma}


@dataclass(frozen=True)
class File:
    """An open data file. `kind` is as messages name it."""

    stream: IO[bytes]
    kind: str
    path: str
    sheet: str | int | None
    encoding: str | None
    size: int = 0  # once unpacked; unknown for text, which is read only once

    @property
    def codebook(self) -> Path:
        """Where IPUMS puts it."""
        return Path(re.sub(r"(\.dat(\.\w+)?)?$", ".xml", self.path, count=1)).expanduser()


@contextmanager
def opened(source: Any, name: str, encoding: Any, sheet: str | int | None) -> Iterator[File]:
    """Failures to read it become our errors."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{name} is a {type(source).__name__}; pass a path or a DataFrame")
    try:
        "a".encode(encoding or "utf-8")  # refuses codecs that are not for text
    except (LookupError, TypeError):
        raise InputError(f"encoding is {encoding!r}; name a code page, such as 'cp1252'") from None
    path, kind = os.fspath(source), TEXT
    book, _, page = path.rpartition("#")
    if os.path.isfile(os.path.expanduser(book)) and not os.path.exists(os.path.expanduser(path)):
        path, sheet = book, page
    try:
        with memory.guarded(f"reading {path}", sizes.LESS), ExitStack() as stack:
            stream, sheet = _unpacked(path, sheet, stack)
            start = stream.read(16)
            stream.seek(0)
            if start.startswith(b"\xd0\xcf\x11\xe0"):
                raise InputError(f"{path} is an old or encrypted Excel file; save it as plain xlsx")
            kind = next((kind for kind, mark in _SIGNATURES.items() if re.match(mark, start)), TEXT)
            codebook = File(stream, kind, path, sheet, encoding).codebook
            if kind == TEXT and ".dat" in Path(path).suffixes and codebook.is_file():
                kind = IPUMS
            if sheet is not None and kind not in (EXCEL, R):
                raise InputError(f"{path} is not an xlsx workbook, so it has no sheet {sheet!r}")
            size = 0 if kind in (TEXT, IPUMS) else stream.seek(0, io.SEEK_END)
            stream.seek(0)
            yield File(stream, kind, path, sheet, encoding, size)
    except TumatchError:
        raise
    except Exception as error:  # each library has its own ways to fail on a damaged file
        reason = " ".join(str(getattr(error, "strerror", None) or error).split())[:200]
        if kind != TEXT:
            raise InputError(
                f"{path} cannot be read as {kind} ({reason}); save it again"
            ) from error
        if isinstance(error, OSError | EOFError | zlib.error | lzma.LZMAError | zipfile.BadZipFile):
            raise InputError(
                f"cannot read {path}: {reason}; check the path and the file"
            ) from error
        raise


def _unpacked(path: str, sheet: Any, stack: ExitStack) -> tuple[IO[bytes], Any]:
    """The bytes, and the `sheet` unless it chose the member of an archive."""
    if (place := Path(path).expanduser()).is_dir():
        return io.BytesIO(_SIGNATURES[PARQUET]), sheet  # partitioned, so pyarrow opens its files
    stream: IO[bytes] = stack.enter_context(place.open("rb"))
    stream = packed = stream if stream.seekable() else io.BytesIO(stream.read())
    if stream.read(4) == _SIGNATURES[EXCEL] and zipfile.is_zipfile(stream):
        archive = stack.enter_context(zipfile.ZipFile(stream))
        names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)[._]", name)]
        if "[Content_Types].xml" not in names:
            if len(found := [name for name in names if sheet in (None, name)]) != 1:
                raise InputError(f"{path} holds {inputs.listed(names)}; pass one of them as sheet=")
            member = archive.getinfo(found[0])
            sizes.check_unpacked(path, member.file_size, member.compress_size)
            stream, sheet = stack.enter_context(archive.open(found[0])), None
    stream.seek(0)
    start = stream.read(8)
    stream.seek(0)
    packer = next((module for mark, module in _PACKERS.items() if re.match(mark, start)), None)
    stream = stack.enter_context(packer.open(stream)) if packer else stream
    if stream is not packed:
        stream = io.BufferedReader(sizes.Unpacked(stream, packed, path), 2**16)
    return stream, sheet


def decoded_cells(cells: pd.Series, encoding: str | None, is_utf8: bool) -> pd.Series:
    """Bytes that end at their first zero, as text."""

    def decode(cell: bytes) -> str:
        cell = cell.partition(b"\0")[0]
        if is_utf8 and "\ufffd" not in (text := cell.decode("utf-8", "replace")):
            return text
        return cell.decode(encoding or "latin-1", "replace")

    codes, values = pd.factorize(cells)
    return pd.Series(pd.Index([*map(decode, values), None], object).take(codes), dtype=object)
