"""A table of results, and its forms: text, HTML, LaTeX, CSV, JSON and Excel."""

import csv
import html
import io
import json
import math
import os
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ..support import atomic, inputs
from ..support.errors import InputError, import_extra

Row = Sequence[str]
SUFFIXES = ("txt", "html", "tex", "csv", "json", "xlsx")
_XLSX_ROWS, _XLSX_COLUMNS = 1_048_576, 16_384
_FORMULA_START = re.compile(r"(?:^|(?<=[\r\n]))(?=[^\S\r\n]*[=+@-])")
_LATEX = str.maketrans(
    {
        **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # At the start of a row these would be read as arguments of the line break before it.
        "[": "{[}",
        "*": "{*}",
    }
)


class Layout(NamedTuple):
    """What a table shows, already formatted, and the numbers behind it."""

    title: str
    facts: Sequence[Row]  # (label, text), above the grid
    header: Row
    groups: Sequence[Sequence[Row]]  # runs of rows, with a rule between runs
    notes: Sequence[str]
    frame: pd.DataFrame
    details: Sequence[Row] = ()  # what the grid shows beyond `frame`, under a row of headings
    label_columns: int = 1


class Table(str):
    """Aligned text that also converts to other formats.

    Text, HTML and LaTeX are rounded for reading. The frame, CSV, JSON and Excel keep every digit.
    """

    _layout: Layout

    def __new__(cls, layout: Layout) -> "Table":
        table = super().__new__(cls, _text(layout))
        table._layout = layout
        return table

    def __getnewargs__(self) -> tuple[Any]:
        return (self._layout,)

    def __repr__(self) -> str:
        return str(self)

    def to_html(self) -> str:
        """An HTML fragment."""
        layout = self._layout

        def rows(group: Sequence[Row], labels: int, tag: str = "td") -> str:
            return "".join(
                "<tr>"
                + "".join(
                    f'<{tag} style="padding:0 .6em;text-align:{"left" if k < labels else "right"}">'
                    f"{html.escape(_one_line(cell))}</{tag}>"
                    for k, cell in enumerate(row)
                )
                + "</tr>\n"
                for row in group
            )

        labels, rule = layout.label_columns, ' style="border-top:1px solid"'
        parts = [
            # The classes keep a notebook from typesetting a label between dollar signs.
            '<div class="tex2jax_ignore mathjax_ignore">',
            f"<p><b>{html.escape(layout.title)}</b></p>",
            *([f"<table>\n{rows(layout.facts, 2)}</table>"] if layout.facts else []),
            '<table style="border-collapse:collapse;margin-top:.6em">',
            f"<thead{rule}>\n{rows([layout.header], labels, 'th')}</thead>",
            *(f"<tbody{rule}>\n{rows(group, labels)}</tbody>" for group in layout.groups),
            "</table>",
            *(f"<p>{html.escape(note)}</p>" for note in layout.notes),
            "</div>",
        ]
        return "\n".join(parts) + "\n"

    _repr_html_ = to_html

    def to_latex(self, longtable: bool = False) -> str:
        """A `tabular` for the booktabs package; `longtable=True` lets it run over pages."""
        layout = self._layout
        width, labels = len(layout.header), layout.label_columns
        environment = "longtable" if longtable else "tabular"

        def line(row: Row) -> str:
            cells = [_latex(cell) for cell in row]
            cells[labels:] = [re.sub(r"^-(?=\d)", "$-$", cell) for cell in cells[labels:]]
            return " & ".join(cells) + r" \\"

        spec = "l" * labels + "r" * (width - labels)
        lines = [rf"\begin{{{environment}}}{{{spec}}}", r"\toprule", line(layout.header)]
        for group in layout.groups:
            lines += [r"\midrule", *map(line, group)]
        lines.append(r"\bottomrule")
        facts = " ".join(f"{label}: {text}." for label, text in layout.facts)
        # A line of notes wider than the table would stretch its last column.
        characters = _width(_table_lines(layout)[0]) + 2  # LaTeX pads the outer columns too
        for note in (facts, *layout.notes):
            for part in textwrap.wrap(note, max(characters, 30), break_long_words=False):
                lines.append(rf"\multicolumn{{{width}}}{{l}}{{\footnotesize {_latex(part)}}} \\")
        return "\n".join([*lines, rf"\end{{{environment}}}"]) + "\n"

    def to_frame(self) -> pd.DataFrame:
        """The numbers, unrounded."""
        return self._layout.frame.copy()

    def _records(self) -> list[list[Any]]:
        """The frame as plain values under a row of headings; None stands for a missing one."""
        flat = self._layout.frame.reset_index(allow_duplicates=True)
        return [list(map(str, flat)), *([*map(_plain, row)] for row in flat.to_numpy(object))]

    def to_csv(self) -> str:
        """The frame as CSV. Text that a spreadsheet would evaluate gets a leading apostrophe."""
        return "".join(csv_lines(self._records()))

    def to_json(self) -> str:
        """Strict JSON with `title`, `facts`, `rows` and `notes`. NaN is null, infinity "inf"."""
        layout = self._layout
        names, *rows = self._records()
        facts: dict[str, Any] = {label: text for label, text in layout.facts}
        for label, *texts in layout.details[1:]:
            facts[label] = dict(zip(layout.details[0][1:], texts, strict=True))
        content = {
            "title": layout.title,
            "facts": facts,
            "rows": [dict(zip(names, row, strict=True)) for row in rows],
            "notes": list(layout.notes),
        }
        return json.dumps(content, indent=1, allow_nan=False) + "\n"

    def _to_xlsx(self) -> bytes:
        layout = self._layout
        book = import_extra("openpyxl", "excel").Workbook()
        book.remove(book.active)
        about = [[layout.title], *layout.facts, *layout.details, *([n] for n in layout.notes)]
        for name, rows in (("table", self._records()), ("about", about)):
            sheet = book.create_sheet(name)
            for i, row in enumerate(rows, 1):
                for j, value in enumerate(row, 1):
                    if isinstance(value, str):
                        # Left to itself, openpyxl stores text that starts with "=" as a formula.
                        sheet.cell(i, j, _one_line(value)).data_type = "s"
                    else:
                        sheet.cell(i, j, value)
            sheet.column_dimensions["A"].width = 30
        buffer = io.BytesIO()
        book.save(buffer)
        return buffer.getvalue()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table, whole or not at all, as .txt, .html, .tex, .csv, .json or .xlsx."""
        frame = self._layout.frame
        suffix = table_suffix(path, len(frame), frame.index.nlevels + frame.shape[1])
        if suffix == "xlsx":
            return atomic.write_bytes(path, self._to_xlsx())
        page = '<!DOCTYPE html>\n<meta charset="utf-8">\n' if suffix == "html" else ""
        return atomic.write_bytes(path, (page + rendered(self, suffix)).encode())


def rendered(table: Table, suffix: str) -> str:
    """The table in the text format of that suffix."""
    forms = {"html": table.to_html, "tex": table.to_latex, "csv": table.to_csv}
    return {**forms, "json": table.to_json, "txt": lambda: f"{table}\n"}[suffix]()


def table_suffix(path: str | os.PathLike[str], rows: float = 0, columns: int = 0) -> str:
    """The format that a file's name asks for, once it is known that it can hold the table."""
    suffix = Path(path).suffix.lower()[1:]
    if suffix not in SUFFIXES:
        endings = inputs.listed([f".{known}" for known in SUFFIXES])
        raise InputError(f"cannot tell the format of {path}; end its name with one of {endings}")
    if suffix == "xlsx":
        import_extra("openpyxl", "excel")
        sizes = (
            (rows, _XLSX_ROWS - 1, "rows under its headings"),
            (columns, _XLSX_COLUMNS, "columns"),
        )
        for size, most, what in sizes:
            if size > most:
                raise InputError(
                    f"cannot write {path}: a worksheet holds {most:,} {what}, and the table may "
                    f"need {size:,.0f}; write a .csv file"
                )
    return suffix


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", text)


def _latex(text: str) -> str:
    return _one_line(text).translate(_LATEX)


def _plain(value: Any) -> Any:
    value = value.item() if hasattr(value, "item") else value
    if pd.isna(value) is True:
        return None
    if isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return _Infinity(value) if isinstance(value, float) else str(value)


class _Infinity(str):
    """Text in JSON and Excel, which have no such number, but still a number in CSV."""


def csv_lines(rows: Iterable[Iterable[Any]]) -> Iterator[str]:
    """A line of CSV per row, in which a spreadsheet will take no text for a formula."""
    buffer = io.StringIO()
    writer = csv.writer(buffer)  # its line ending, CR LF, makes it quote a cell that holds either
    for row in rows:
        buffer.seek(0)
        buffer.truncate()
        # Each line of a cell counts: a spreadsheet that splits at ";" overlooks our quotes.
        writer.writerow(_FORMULA_START.sub("'", v) if type(v) is str else v for v in row)
        yield buffer.getvalue().removesuffix("\r\n") + "\n"


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)
    return len(text) + wide - sum(bool(unicodedata.combining(letter)) for letter in text)


def _aligned(rows: Sequence[Row], labels: int) -> list[str]:
    columns = []
    for k, column in enumerate(zip(*rows, strict=True)):
        cells = [_one_line(cell) for cell in column]
        widest = max(map(_width, cells))
        pads = [" " * (widest - _width(cell)) for cell in cells]
        columns.append([c + p if k < labels else p + c for c, p in zip(cells, pads, strict=True)])
    return ["  ".join(row) for row in zip(*columns, strict=True)]


def _table_lines(layout: Layout) -> list[str]:
    rows = [layout.header, *(row for group in layout.groups for row in group)]
    return _aligned(rows, layout.label_columns)


def _text(layout: Layout) -> str:
    header, *body = _table_lines(layout)
    width = _width(header)
    lines = [layout.title, *_aligned(layout.facts, 2), "=" * width, header]
    remaining = iter(body)
    for group in layout.groups:
        lines += ["-" * width, *(next(remaining) for _ in group)]
    lines.append("=" * width)
    for note in layout.notes:
        lines += textwrap.wrap(note, max(width, 72))
    return "\n".join(line.rstrip() for line in lines)
