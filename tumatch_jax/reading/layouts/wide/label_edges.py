"""Find the title, the labels and the numbers in a cross-table or a list of values."""

import re
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from ....model.spelling import key, readings, tidy
from ....support.errors import InputError
from ... import type_labels
from ...arguments import name_list
from ...cell_values import each, is_text, is_total
from ...formats.columns import declared_order, objects
from ...formats.grid import Sheet, repeats, trimmed
from ...variables.types import read_levels
from .banners import text_columns, without_banners
from .sheets import has_row_labels

_EDGES = {"x": "down the side", "y": "across the top"}


@dataclass(frozen=True)
class Axis:
    """The labels along one edge of a table: a row of `sheet` per type, a column per attribute."""

    sheet: Sheet
    names: list[str | None]
    argument: str | None = None  # x or y, if that could name the attributes but was not passed
    declared: list[list[Any]] = field(default_factory=list)  # a frame's orders of levels

    def layout_error(self, sign: str) -> InputError:
        return layout_error(self.sheet, sign, self.argument)

    def index(self, kept: np.ndarray) -> pd.Index:
        sheet, names = self.sheet[kept], self.names
        if not len(sheet):
            raise InputError(f"{sheet.name} has no types; check that it is the right file")
        if not names:
            return pd.RangeIndex(len(sheet))
        if "\ufffd" in str(names):
            raise sheet.error(0, f"{names} has an unreadable name")
        if (blank := (~sheet.filled).any(1).sum()) > 1:
            raise self.layout_error(f"{blank} of the {len(sheet)} labels along one edge are blank")
        if blank:
            raise sheet.error((~sheet.filled).any(1).argmax(), "a label is blank; fill it in")
        parts = [tidy(cell).split("|") for cell in sheet.cells[:, 0]]
        if sheet.cells.shape[1] == 1 and {len(part) for part in parts} == {len(parts[0])} != {1}:
            sheet = replace(sheet, cells=np.array(parts, dtype=object))
            names = (
                names if len(names) > 1 else [tidy(n) or None for n in (names[0] or "").split("|")]
            )
            names = names if len(names) == len(parts[0]) else [None] * len(parts[0])
        if len(names) != sheet.cells.shape[1]:
            found = sheet.cells.shape[1]
            raise self.layout_error(f"{names} are named, but the labels have {found} parts")
        if len(set(stated := list(filter(None, names)))) < len(stated):
            raise self.layout_error(f"the attributes along one edge repeat a name: {names}")
        index = type_labels.make_index([read_levels(sheet, k) for k in range(len(names))], names)
        if index.has_duplicates:
            row = index.duplicated().argmax()
            cause = f"the label {index[[row]].tolist()[0]!r} is repeated"
            if index.duplicated().sum() > 1:
                raise self.layout_error(f"{cause}, and so are others")
            raise sheet.error(row, f"{cause}; give each type one label{_or_name(self.argument)}")
        return index


def layout_error(sheet: Sheet, sign: str, argument: str | None) -> InputError:
    return InputError(
        f"{sheet.name} has a layout that cannot be read: {sign}. Keep one header row and one "
        f"label column for each attribute, and only numbers inside{_or_name(argument)}"
    )


def _or_name(argument: str | None) -> str:
    return f", or name the attributes {_EDGES[argument]} with {argument}=" if argument else ""


def cross_table(sheet: Sheet, x: Any = None, y: Any = None) -> tuple[Sheet, Axis, Axis]:
    """The block of numbers, the labels of its rows and those of its columns."""
    x_names = None if x is None else name_list(x, "x")
    y_names = x_names if y is None else name_list(y, "y")
    if sheet.frame is not None:
        body, down, across = _declared(sheet, sheet.frame, x_names)
    else:
        sheet = without_banners(trimmed(sheet), len(x_names or ()), len(y_names or ()))
        body, down, across = _found(sheet, x_names, y_names)
    down = replace(down, argument="x" if x is None else None)
    across = replace(across, argument="y" if y is None else None)
    if not body.cells.size:
        raise InputError(f"{sheet.name} has no table of numbers; check that it is the right file")
    for axis, names in ((down, x_names), (across, y_names)):
        if names and axis.names:
            axis.names[:] = names
    if len(down.names) == len(across.names) and not any(across.names):
        shared = set(map(key, down.sheet.cells.ravel())) & set(map(key, across.sheet.cells.ravel()))
        if any(not is_total(label) for label in shared - {""}):  # the same attributes, named once
            across.names[:] = down.names
    return body, down, across


def _declared(sheet: Sheet, frame: pd.DataFrame, x: list[str] | None) -> tuple[Sheet, Axis, Axis]:
    header, body = sheet.cells[0], sheet[sheet.rows > 0]
    columns = frame.columns
    if has_row_labels(frame):
        left = frame.index.nlevels
    else:
        left = _declared_label_columns(sheet, x)
        columns = columns[left:]
    plain = columns.names == [None] and [tidy(name) for name in columns] == [
        str(k) for k in range(len(columns))
    ]
    top = np.column_stack([objects(columns.get_level_values(k)) for k in range(columns.nlevels)])
    rows = np.zeros(len(columns), dtype=int)
    across = replace(
        sheet,
        cells=np.where(each(lambda c: bool(tidy(c)), top), top, np.array(None)),
        rows=rows,
        lengths=rows,
    )
    y_names = (
        []
        if plain and not left
        else [type_labels.attribute_name(name, "y") for name in columns.names]
    )
    x_names = [type_labels.attribute_name(name, "x") for name in header[:left]]
    edge = frame.index if has_row_labels(frame) else frame
    parts = (edge.iloc[:, k] if edge is frame else edge.get_level_values(k) for k in range(left))
    down = Axis(
        replace(body, cells=body.cells[:, :left]), x_names, None, [*map(declared_order, parts)]
    )
    orders = [declared_order(columns.get_level_values(k)) for k in range(columns.nlevels)]
    return replace(body, cells=body.cells[:, left:]), down, Axis(across, y_names, None, orders)


def _declared_label_columns(sheet: Sheet, x: list[str] | None) -> int:
    """How many leading columns hold the labels of a frame that has none in its index."""
    header, cells = sheet.cells[0], sheet.cells[1:]
    left = text_columns(cells)
    if x and not _is_compound(cells):
        named = key(type_labels.attribute_name(header[0], "x")) == key(x[0])
        return len(x) if left or named else 0
    if left or not is_text(header[0]) or len(header) == 1:
        return left
    if readings(header[1]):
        return 1
    steps = np.diff(sheet[1:].numbers(0))
    if len(steps) > 1 and steps[0] > 0 and (steps == steps[0]).all():
        name = tidy(header[0])
        raise sheet.error(
            0, f"the column {name!r} may be labels or values; pass x={name!r}, or label the rows"
        )
    return 0


def _found(sheet: Sheet, x: list[str] | None, y: list[str] | None) -> tuple[Sheet, Axis, Axis]:
    cells = sheet.cells
    plain = readings(cells[0, 0]) and not any(map(is_text, cells[0]))
    if plain and (x or y):
        raise sheet.error(0, "the table has no labels to name; leave x= and y= out")
    if plain and _has_numbered_header(cells):
        cure = "delete it, save the table with its index, or pass a DataFrame if they are values"
        raise sheet.error(0, f"0, 1, ... is how pandas heads columns that have no names; {cure}")
    top, left, below = (0, 0, 0) if plain else _edges(sheet, x, y)
    if below > len(sheet) or below == len(sheet) > 1 or left >= cells.shape[1] > 1:
        raise layout_error(sheet, "nothing is left beside the labels", None if x else "x")
    body = sheet[below:]
    corner = [tidy(cell) for cell in cells[below - 1, :left]] if below else []
    if top > 1 and set(map(key, corner)) & set(map(key, cells[: top - 1, left:].flat)) - {""}:
        raise layout_error(sheet, f"it has fewer header rows than the {top} attributes", None)
    y_names: list[Any] = [None] * top
    if below > top:  # pandas names each header row beside it
        y_names = [next(filter(None, map(tidy, row[:left])), None) for row in cells[:top]]
    elif top == left == 1 and len(body) and cells.shape[1] > 1:
        if not x:
            _refuse_unclear_edges(sheet)
        if len(halves := re.split(r"\s*[\\/]\s*", corner[0])) == 2:
            corner, y_names = halves[:1], halves[1:]
    header = unmerged(cells[:top, left:].T)
    if top > 1 and not y:  # a row that says one thing over every column is a caption
        varies = [len(set(map(key, row))) > 1 or len(row) == 1 for row in header.T]
        header, y_names = header[:, varies], list(compress(y_names, varies))
    rows = np.full(cells.shape[1] - left, sheet.rows[max(top - 1, 0)])
    across = replace(sheet, cells=header, rows=rows, lengths=rows)
    down = replace(body, cells=unmerged(body.cells[:, :left]))
    return (
        replace(body, cells=body.cells[:, left:]),
        Axis(down, [type_labels.attribute_name(name, "x") for name in corner]),
        Axis(across, [type_labels.attribute_name(name, "y") for name in y_names]),
    )


def _has_numbered_header(cells: np.ndarray) -> bool:
    """A table such as |x - y| also counts up along its first row, but then down its side too."""
    across, down = ([*map(tidy, e)] == [*map(str, range(len(e)))] for e in (cells[0], cells[:, 0]))
    return across and not down and (cells.shape[1] > 2 or cells.shape == (3, 2))


def _refuse_unclear_edges(sheet: Sheet) -> None:
    """Numbers along an edge are labels only if nothing else explains them."""
    edges = sheet.cells[1:, 0], sheet.cells[0, 1:]
    down, across = (
        [next(iter(readings(c).values())) for c in edge if readings(c)] for edge in edges
    )
    numeric = [bool(readings(edge[0])) for edge in edges]
    ordered = all(len(set(np.sign(np.diff(edge)))) < 2 for edge in (down, across))
    if all(numeric):  # else it may be a plain table with a bad first cell
        clear = set(down) == set(across) or (ordered and bool(set(down) & set(across)))
    else:
        clear = not any(numeric) or not sheet.filled[0, 0]
    if not clear:
        raise sheet.error(
            0,
            "the numbers in the first row or column may be labels or values; correct the first "
            f"cell of a plain table{_or_name('x')}",
        )


def _edges(sheet: Sheet, x: list[str] | None, y: list[str] | None) -> tuple[int, int, int]:
    """How many header rows and label columns there are, and the first row of numbers."""
    cells, filled = sheet.cells, sheet.filled
    for row in range(1, min(len(sheet) - 1, 6)):
        # pandas gives the names of the label columns a row of their own, under several headers.
        left = int(filled[row].sum())
        named = filled[row, :left].all() and all(map(is_text, cells[row, :left]))
        if row > 1 and left < cells.shape[1] and named and repeats(cells[0, left:]):
            return row, left, row + 1
    left = max(1, int(filled[0].argmax()), text_columns(cells[len(sheet) // 2 :]))
    if x and not _is_compound(cells[len(sheet) // 2 :]):
        left = len(x)
    if y and not _is_compound(cells[:1, left:].T):
        return len(y), left, len(y)
    top = 1
    while (
        top < len(sheet) - 1
        and not filled[top - 1, :left].any()
        and left > 1
        and repeats(cells[top - 1, left:])
        and top < left
    ):
        top += 1
    return top, left, top


def _is_compound(cells: np.ndarray) -> bool:
    return bool(cells.size) and any("|" in tidy(cell) for cell in cells[:, 0])


def unmerged(cells: np.ndarray) -> np.ndarray:
    """Repeat an outer label over the blanks that a merged cell leaves."""
    cells = cells.copy()
    for row in range(1, len(cells)):
        for column in range(cells.shape[1] - 1):
            if cells[row, column] is not None or not any(map(tidy, cells[row, column:])):
                break
            cells[row, column] = cells[row - 1, column]
    return cells
