"""Hand pandas a block of lines, once it is sure that each line is one whole record.

Asked for some columns only, pandas neither counts a line's fields nor says which line a row is.
"""

import io
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .columns import Column


def parse(
    text: str,
    delimiter: str,
    width: int,
    places: Mapping[str, int],
    decimals: Mapping[str, str | None],
) -> dict[str, Column] | None:
    """The columns at `places`, or None unless every line has `width` fields.

    `decimals` names the columns of numbers, with their decimal mark if it is known.
    """
    if delimiter == " " or not delimiter.isascii():
        return None
    content = text.encode("utf-8", "replace")
    if not _is_regular(np.frombuffer(content, np.uint8), ord(delimiter), width, '"' in text):
        return None
    mark = next(filter(None, decimals.values()), ".")

    def read(types: dict[int, Any], numbers: list[int]) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(content),
            sep=delimiter,
            header=None,
            names=range(width),
            usecols=[*types, *numbers],
            dtype=types,
            decimal=mark,
            float_precision="round_trip",
            keep_default_na=False,
            na_values={place: [""] for place in numbers},
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
        )

    labels = {place: "category" for key, place in places.items() if key not in decimals}
    frame = read(labels, [places[key] for key in decimals])
    columns = {key: Column.of(frame[place]) for key, place in places.items() if place in labels}
    for key, decimal in decimals.items():
        numbers = frame[places[key]]
        # 1.234 is a fraction only if the column is known to have decimal points.
        if numbers.dtype.kind == "i":
            columns[key] = Column.of(numbers, as_numbers=True)
        elif numbers.dtype.kind == "f" and (decimal == mark or mark not in text):
            columns[key] = replace(Column.of(numbers, as_numbers=True), decimal=decimal)
    if unread := {key: place for key, place in places.items() if key not in columns}:
        frame = read(dict.fromkeys(unread.values(), object), [])
        columns |= {key: Column.of(frame[place]) for key, place in unread.items()}
    return {key: columns[key] for key in places}


def _is_regular(content: np.ndarray, delimiter: int, width: int, has_quotes: bool) -> bool:
    line_ends, gaps = content == ord("\n"), content == delimiter
    if has_quotes:
        quotes = content == ord('"')
        quoted = np.logical_xor.accumulate(quotes)
        # A quotation must open at the start of a field, or go on after a doubled mark.
        misplaced = (quotes & quoted)[1:] & ~(gaps | line_ends | quotes)[:-1]
        if misplaced.any() or (line_ends & quoted).any():
            return False
        gaps &= ~quoted
    starts = np.r_[0, np.flatnonzero(line_ends)[:-1] + 1]
    counts = np.add.reduceat(gaps.view(np.uint8), starts, dtype=np.uint8)  # modulo 256, for speed
    total = np.count_nonzero(gaps)
    return total == len(starts) * (width - 1) and bool((counts == (width - 1) % 256).all())
