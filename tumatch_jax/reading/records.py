"""A file of records as a plain frame, for models in which every record is its own type."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from . import type_labels
from .cell_values import distinct, each, may_be_missing, readings, tidy
from .files.opening import Source, read_sheet
from .long import row_kinds
from .wide.label_edges import trimmed


def read_records(
    source: Source,
    columns: str | Sequence[str] | None = None,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """The `columns`, or all that have a name, indexed by the file's row numbers.

    A column of numbers is float64, with NaN for blanks and for "NA" and its like. Any other column
    is text, with NaN for blanks.
    """
    names = None if columns is None else type_labels.name_list(columns, "columns")
    grid = read_sheet(source, "source", encoding, decimal, sheet, names)
    names = names or list(filter(None, map(tidy, trimmed(grid).cells[0])))
    body, found = row_kinds.below_header(grid, names, ())
    frame = pd.DataFrame(index=pd.Index(body.rows, name="row"))
    for name, k in zip(names, found, strict=True):
        cells = body.cells[:, k]
        absent = each(lambda cell: not tidy(cell) or may_be_missing(cell), cells)
        if all(map(readings, distinct(cells[~absent])[1])):
            cells[absent] = None
            frame[name] = body.numbers(k)
        else:
            frame[name] = np.where(body.filled[:, k], each(tidy, cells, object), np.nan)
    return frame
