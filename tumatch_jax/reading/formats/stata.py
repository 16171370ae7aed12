"""Stata files.

pandas reads the value labels, long strings, dates and the oldest versions. It has no public way to
say which labels a variable uses, and tells .a from . only in slow columns of objects. So the header
and the records, which are plain arrays, are read here.
"""

import re
import struct
from collections.abc import Iterator
from string import ascii_lowercase
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from ...support import memory
from ..cell_values import widened
from . import sizes
from .header import LETTERED, DataSet
from .opening import File, decoded_cells

_CELLS = 2**21  # in a chunk, over all the variables
_KINDS = ["i1", "i2", "i4", "f4", "f8"]
# By their codes. Any other code is the length of a string.
_OLD_TYPES = dict(zip(range(251, 256), _KINDS, strict=True))
_TYPES = {32768: "V8", **dict(zip(range(65530, 65525, -1), _KINDS, strict=True))}  # V8: long string
# The missing value ., and the steps from it to .a, .b and so on.
_FIRST_MISSING = {"i1": 101, "i2": 32741, "i4": 2_147_483_621, "f4": 2.0**127, "f8": 2.0**1023}
_STEP = {"f4": 2.0**115, "f8": 2.0**1011}
_MISSING = np.array([None, *(f".{letter}" for letter in ascii_lowercase)])


class _Header(NamedTuple):
    version: int
    rows: int
    record: np.dtype
    formats: list[bytes]
    label_sets: list[bytes]
    start: int  # of the records


def _header(stream: IO[bytes], count: int) -> _Header:
    def take(form: str, at: int | None = None) -> tuple[Any, ...]:
        stream.seek(stream.tell() if at is None else at)
        return struct.unpack(order + form, stream.read(struct.calcsize(order + form)))

    def texts(width: int, at: int | None = None) -> list[bytes]:
        return [text.partition(b"\0")[0] for text in take(f"{width}s" * count, at)]

    stream.seek(0)
    if (head := stream.read(1000)).startswith(b"<"):
        version, order = int(head[28:31]), ">" if head[52:55] == b"MSF" else "<"
        (rows,) = take("I" if version < 118 else "Q", head.index(b"</K><N>") + 7)
        where = take("14Q", head.index(b"</header><map>") + 14)
        types = take(f"{count}H", where[2] + 16)
        formats = texts(49 if version < 118 else 57, where[5] + 9)
        sets, start = texts(33 if version < 118 else 129, where[6] + 19), where[9] + 6
        kinds = [_TYPES.get(k, f"S{k}") for k in types]
    else:
        version, order = head[0], ">" if head[1] == 1 else "<"
        rows, name = take("H" if version < 103 else "I", 6)[0], 33 if version > 108 else 9
        take(f"{(81 if version > 105 else 32 if version > 103 else 30) + 18 * (version > 104)}x")
        kinds = [_OLD_TYPES.get(k, f"S{k}") for k in take(f"{count}B{(name + 2) * count + 2}x")]
        formats, sets = texts(49 if version > 113 else 12 if version > 104 else 7), texts(name)
        take(f"{81 * count}x" * (version > 112))
        while version > 112 and (extra := take("bi"))[0]:
            take(f"{extra[1]}x")
        start = stream.tell()
    record = np.dtype([(str(k), order + kind) for k, kind in enumerate(kinds)])
    return _Header(version, rows, record, formats, sets, start)


def data_set(file: File) -> DataSet:
    def reader() -> Any:
        file.stream.seek(0)
        return pd.read_stata(file.stream, iterator=True, convert_categoricals=False)

    with reader() as described:
        names = list(described.variable_labels())
    header = _header(file.stream, len(names))
    if header.start + header.rows * max(header.record.itemsize, 1) > file.size:
        raise ValueError(f"it is too short for the {header.rows:,} rows that it declares")
    with reader() as described:
        sets = described.value_labels()
    kinds = [header.record[k].str[1:] for k in range(len(names))]
    size, is_utf8, encoding = max(1, _CELLS // len(names)), header.version > 117, file.encoding

    def recoded(texts: Any) -> pd.Series:
        """pandas takes the text of older versions for Latin-1."""
        texts = pd.Series(texts, dtype=object)
        return texts if is_utf8 else decoded_cells(texts.str.encode("latin-1"), encoding, False)

    def through_pandas(places: list[int]) -> dict[int, pd.Series]:
        loaded = 2 * file.size if "V8" in kinds else 16 * header.rows * len(places)
        memory.require(loaded, f"the dates and long strings of {file.path}", sizes.LESS)
        with reader() as whole:  # it parses all long strings at every call, so those get one
            step, wanted = header.rows if "V8" in kinds else size, [names[k] for k in places]
            frame = pd.concat(whole.read(step, columns=wanted) for _ in range(0, header.rows, step))
        found = {k: frame[names[k]] for k in places}
        return {k: recoded(own) if own.dtype.kind == "O" else own for k, own in found.items()}

    def cells(values: np.ndarray) -> pd.Series:
        if (kind := values.dtype.str[1:]) not in _KINDS:
            return decoded_cells(pd.Series(values.astype(object)), encoding, is_utf8)
        values = values.astype(kind)
        if not (missing := values >= _FIRST_MISSING[kind]).any():
            return pd.Series(values, copy=False)
        if not (lettered := values > _FIRST_MISSING[kind]).any():
            return pd.Series(np.where(missing, np.float32(np.nan), values), copy=False)
        found = (widened(values) if kind == "f4" else values).astype(object)
        found[missing] = None
        steps = (values[lettered] - _FIRST_MISSING[kind]) // _STEP.get(kind, 1)
        found[lettered] = _MISSING[steps.clip(0, 26).astype(int)]
        return pd.Series(found)

    def chunks(places: list[int]) -> Iterator[list[pd.Series]]:
        dated = [re.match(rb"%-?(t[^y]|d)", form) for form in header.formats]  # a year is its code
        special = [k for k in places if header.version < 113 or dated[k] or kinds[k] == "V8"]
        given = through_pandas(special) if special and header.rows else {}
        file.stream.seek(header.start)
        for start in range(0, header.rows, size):
            count = min(size, header.rows - start) * (len(given) < len(places))
            content = file.stream.read(count * header.record.itemsize)
            rows, part = np.frombuffer(content, header.record, count), slice(start, start + size)
            yield [given[k].iloc[part] if k in given else cells(rows[str(k)]) for k in places]

    def facts(place: int) -> dict[str, Any]:
        own = sets.get(header.label_sets[place].decode("utf-8" if is_utf8 else "latin-1"), {})
        first, is_number = _FIRST_MISSING["i4"], kinds[place] in _KINDS
        codes = [int(code) if code < first else _MISSING[code - first] for code in own]
        labels = dict(zip(codes, recoded(list(own.values())), strict=True))
        return {"labels": labels, "unanswered": [LETTERED] * is_number}

    return DataSet(names, chunks, facts, header.rows)
