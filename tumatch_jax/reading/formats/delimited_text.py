"""From the bytes of a text file to rows of fields."""

import codecs
import csv
import functools
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import IO

from ...model.spelling import readings
from ...support.errors import InputError, TooLargeError
from ..cell_values import column_key, is_text
from . import sizes

_MARKS = {  # UTF-32 first: its little-endian mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = "\t;,|"  # by priority: commas also occur in numbers, and bars in labels
MOST_BYTES = 250_000_000  # once unpacked
_MOST_FIELDS = 1_000_000  # in a row
SAMPLE = 100_000  # characters that decide the delimiter


class _TooWide(csv.Error):
    """A row has more fields than any table."""


def decode(stream: IO[bytes], encoding: str | None, file: str) -> str:
    """All of a table that is read at once."""
    content = bytearray()
    while len(content) <= MOST_BYTES and (piece := stream.read(2**22)):
        content += piece
    if len(content) > MOST_BYTES:
        raise TooLargeError(
            f"{file} holds over {MOST_BYTES / 1e6:,.0f} MB of text, the most for a table by type; "
            "read a row per household with tm.read_households, or save the table as Parquet"
        )
    rows = max(map(content.count, b"\n\r"))
    sample = content[:SAMPLE]  # runs of spaces are too slow to count throughout
    words = len(sample.split()) * len(content) // max(len(sample), 1)
    sizes.require_grid(file, rows, max(words, rows + max(map(content.count, _DELIMITERS.encode()))))
    return "".join(decoded(io.BytesIO(content), encoding, file, len(content) + 1))


def decoded(stream: IO[bytes], encoding: str | None, file: str, size: int) -> Iterator[str]:
    """The text, `size` bytes at a time, with plain line ends.

    Bytes of an unstated code page become U+FFFD, and are refused only where used.
    """
    content = stream.read(max(size, 200))
    stated = next((name for mark, name in _MARKS.items() if content.startswith(mark)), encoding)
    if stated is None and content[:200].count(0) > len(content[:200]) / 4:
        stated = (
            "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
        )
    decoder = codecs.getincrementaldecoder(stated or "utf-8")("strict" if stated else "replace")
    held = ""
    while content:
        following = stream.read(size)
        try:
            text = held + decoder.decode(content, final=not following)
        except UnicodeError as error:
            unread = len(following) + len(content) - getattr(error, "start", 0)
            raise InputError(
                f"{file}, row {_row_at(stream, stream.tell() - unread)}: this is not {stated} "
                "text; check which encoding it was saved in"
            ) from None
        if "\0" in text:
            raise InputError(f"{file} is not a table; save it as CSV, xlsx or Parquet")
        # A line end may go on in the next piece, and DOS ends a file with Ctrl-Z.
        whole = text.rstrip("\r\x1a" if following else "\x1a")
        held, content = text[len(whole) :], following
        if len(held) > size + SAMPLE:  # no line end is so long, and it would be copied without end
            whole, held = text[:-SAMPLE], text[-SAMPLE:]
        if "\r" in whole:
            plain = whole.replace("\r\n", "\n")
            whole = re.sub("\r+\n?", "\n", whole) if "\r" in plain else plain
        yield whole


def _row_at(stream: IO[bytes], offset: int) -> int:
    stream.seek(0)
    sizes = (min(2**20, offset - start) for start in range(0, offset, 2**20))
    return 1 + sum(stream.read(size).count(b"\n") for size in sizes)


def find_delimiter(text: str, decimal: str | None, names: Iterable[str] = ()) -> tuple[str, str]:
    """The delimiter (a space stands for any run of spaces), and the text without a `sep=` line.

    One under which one of the first lines has the columns `names` needs no guess.
    """
    if declared := re.match(r'"?sep=([^"\n])"?.*', text, re.IGNORECASE):
        return declared[1], text[declared.end() :]
    end = text.find("\n", SAMPLE)
    sample, wanted = text[: min(max(end, SAMPLE), 10 * SAMPLE)], set(map(column_key, names))
    try:
        for delimiter in _DELIMITERS if wanted else ():
            for _, header in islice(_records(sample, delimiter), 100):
                if len(header) > 1 and wanted <= set(map(column_key, header)):
                    return delimiter, text
        return _delimiter(sample, decimal), text
    except csv.Error:  # `split` names the row
        return ",", text


def split(
    text: str, delimiter: str, file: str, first: int = 1, is_last: bool = True
) -> tuple[dict[int, list[str]], str]:
    """The fields by line number from `first` on, and any lines that a later text must finish."""
    rows, line = {}, first
    lines = functools.cache(lambda: text.split("\n"))
    try:
        # The added blank line is a record of its own unless a quotation is still open.
        for count, fields in _records(text.removesuffix("\n") + "\n\n", delimiter):
            if first + count - 1 > line and any(field.count(delimiter) > 1 for field in fields):
                _check_quoting(lines()[line - first : count], delimiter)
            rows[line], line = fields, first + count
        line, fields = rows.popitem()
        if fields and is_last:
            raise csv.Error("a quotation mark is never closed")
    except _TooWide:
        raise TooLargeError(
            f"{file}, row {line}: it has over {_MOST_FIELDS:,} fields; check that it is a table, "
            "with a line for each row"
        ) from None
    except csv.Error as error:
        raise InputError(f"{file}, row {line}: {error}; correct the quoting") from None
    return rows, text.split("\n", line - first)[-1] if fields else ""


def _check_quoting(lines: list[str], delimiter: str) -> None:
    """A stray quotation mark runs on to the next, which then does not end a field."""
    try:
        list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error as error:
        if "expected after" in str(error):
            raise csv.Error("a quotation mark swallows the rows below it") from None


def _records(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    if delimiter == " ":
        text = "\n".join(line.strip() for line in text.replace("\t", " ").split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for fields in reader:
        if len(fields) > _MOST_FIELDS:
            raise _TooWide
        yield reader.line_num, fields


def _delimiter(sample: str, decimal: str | None) -> str:
    """The delimiter that cuts most lines into equally many fields."""
    lines = [line for line in sample.split("\n") if line.strip() and not line.startswith("#")]
    lower = lines[len(lines) // 2 :]  # below any title
    values = [line for line in lines if not is_text(line)]
    if (
        all(map(readings, lower))
        and len({(line.count(","), len(line.split())) for line in values}) > 1
    ):
        return "\t"  # one column, of numbers such as 1,050,961 and 977,165
    scores = {}
    for delimiter in _DELIMITERS:
        if delimiter == "," and _commas_are_in_numbers(lines, decimal):
            continue
        widths = [len(row) for _, row in _records("\n".join(lines), delimiter) if len(row) > 1]
        if (
            len(widths) >= len(lines) / 2 - 1
            and widths
            and any(delimiter in line for line in lower)
        ):
            scores[delimiter] = max(Counter(widths).values())
    return next(
        (name for name, score in scores.items() if score >= 0.7 * max(scores.values())), " "
    )


def _commas_are_in_numbers(lines: list[str], decimal: str | None) -> bool:
    """Whether lines such as `1,5 2,25` hold two numbers and not three."""
    split_lines = [line.split() for line in lines if "," in line]
    for position, words in enumerate(split_lines):
        for word in words:
            in_title = position == 0 and word.endswith(",") and len(split_lines) > 1
            if "," in word and (word.endswith(",") or not readings(word)) and not in_title:
                return False
    return decimal == "," or sum(len(words) > 1 for words in split_lines) > len(split_lines) / 2
