"""The command's other inputs: a surplus table, a number per type, a basis."""

import os
from typing import Any

import numpy as np
import pandas as pd

from ..model.matching import Matching
from ..model.spelling import tidy
from ..support import inputs
from ..support.errors import InputError
from . import type_labels
from .cell_values import column_key, is_text
from .formats import delimited_text
from .formats.grid import trimmed
from .formats.opening import Source, opened
from .formats.sizes import within_memory
from .layouts.wide import type_lists
from .layouts.wide.margins import CrossTable
from .layouts.wide.sheets import read_sheet
from .variables.types import read_levels


@within_memory
def read_table(
    source: Source, name: str, *, x: Any = None, y: Any = None, **options: Any
) -> pd.DataFrame | np.ndarray:
    """An (X, Y) table such as a surplus: a frame if it has labels. `options` open the file."""
    table = CrossTable.read(read_sheet(source, name, **options), x, y)
    xs, ys = table.labels((None, None))
    frame = pd.DataFrame(table.surplus(), xs, ys)
    return frame if any(axis.names for axis in table.axes) else frame.to_numpy()


@within_memory
def read_vector(
    source: Source | pd.Series, name: str, *, like: pd.Index | None = None, **options: Any
) -> pd.Series | np.ndarray:
    """A number per type: a series if it has labels, which take the spelling of those in `like`."""
    attributes = [] if like is None else [column_key(level) for level in like.names]
    body, axis, _ = type_lists.value_columns(read_sheet(source, name, **options), 1, attributes)
    vector = type_lists.vector(body, axis, body.numbers(0), np.ones(len(body), dtype=bool))
    if like is not None and isinstance(vector, pd.Series):
        return vector.set_axis(type_labels.spelled_as(vector.index, like))
    return vector


@within_memory
def read_basis(
    source: Source, data: Matching, *, names: Any = None, **options: Any
) -> pd.DataFrame | np.ndarray:
    """A basis with a column per coefficient and a row per pair of types.

    Rows align by label if there are columns such as `educ_x` and `educ_y`; otherwise y runs
    fastest. `names`, a list or a file with a name per line, replaces the header.
    """
    sheet = trimmed(read_sheet(source, "basis", **options))
    cells = inputs.cell_index(data.x_labels, data.y_labels)
    headed = sheet.frame is not None or any(map(is_text, sheet.cells[0]))
    header = [tidy(cell) for cell in sheet.cells[0]] if headed else []
    body = sheet[1:] if headed else sheet
    keys, wanted = list(map(column_key, header)), list(map(column_key, cells.names))
    label_columns = [keys.index(name) for name in wanted] if set(wanted) <= set(keys) else []
    # A column without a name is the row numbers that pandas and R write.
    columns = [
        k
        for k in range(body.cells.shape[1])
        if k not in label_columns and (not headed or header[k] or k)
    ]
    if len(body) != len(cells) or not columns:
        raise InputError(
            f"{sheet.name} has {len(body)} rows and {len(columns)} columns of numbers; a basis "
            f"needs a row for each of the {len(cells)} pairs of types"
        )
    values = body.numbers(columns)
    if not np.isfinite(values).all():
        raise body.error(
            (~np.isfinite(values)).any(1).argmax(), "a value is blank or infinite; correct it"
        )
    if label_columns:
        given = type_labels.make_index([read_levels(body, k) for k in label_columns], cells.names)
        values = values[inputs.positions(type_labels.spelled_as(given, cells), cells, sheet.name)]
    if isinstance(names, str | os.PathLike):
        with opened(names, "names", options.get("encoding"), None) as file:
            lines = delimited_text.decode(file.stream, file.encoding, file.path).split("\n")
        names = list(filter(None, map(tidy, lines)))
    if names is None and not headed:
        return values.reshape(*data.couples.shape, -1)
    names = [header[k] for k in columns] if names is None else list(names)
    if len(names) != len(columns) or len(set(names) - {""}) != len(names) or "\ufffd" in str(names):
        raise sheet.error(
            0, f"its {len(columns)} columns need a name each, not {inputs.listed(names, 99)}"
        )
    return pd.DataFrame(values, cells, names)
