"""A file's cells with their row numbers, and the numbers that they spell."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ...support.errors import InputError
from ..cell_values import distinct, readings, tidy


def row_error(name: str, row: int, cause: str) -> InputError:
    if "\ufffd" in cause:
        shown = re.search(r"'[^']*\ufffd[^']*'", cause)
        cause = (
            f"{shown[0] if shown else 'this row'} is not UTF-8, and the file does not name its "
            "code page; pass encoding='cp1252' (Western Windows) or the one it was saved in"
        )
    return InputError(f"{name}, row {row}: {cause}")


@dataclass(frozen=True)
class Sheet:
    """Cells as they were saved, without the blank rows."""

    name: str
    cells: np.ndarray  # (rows, columns) objects; None is blank
    rows: np.ndarray  # each row's number, as an editor or a spreadsheet shows it
    lengths: np.ndarray  # the fields that each row had before padding
    decimal: str | None = None
    delimiter: str | None = None
    frame: pd.DataFrame | None = None  # a source that declares its header, which is row 0 here
    orders: dict[int, list[Any]] = field(default_factory=dict)  # declared levels, by column

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, kept: Any) -> "Sheet":
        return replace(
            self, cells=self.cells[kept], rows=self.rows[kept], lengths=self.lengths[kept]
        )

    @property
    def filled(self) -> np.ndarray:
        return np.not_equal(self.cells, np.array(None))

    def error(self, position: Any, cause: str) -> InputError:
        """A fault in the row at `position`."""
        return row_error(self.name, self.rows[position], cause)

    def numbers(self, columns: Any, what: str = "a number", mark: str | None = None) -> np.ndarray:
        """The cells of those columns as floats, under one decimal mark. Blanks become NaN.

        `mark` is the decimal mark that other cells have shown.
        """
        codes, values = distinct(self.cells[:, columns])
        options = [
            readings(value) if tidy(value) else dict.fromkeys(".,", np.nan) for value in values
        ]

        def fault(code: int, cause: str) -> InputError:
            return self.error(np.argwhere(codes == code)[0, 0], f"{tidy(values[code])!r} {cause}")

        if {} in options:
            raise fault(options.index({}), f"is not {what}; correct the cell")
        evident = (next(iter(option)) for option in options if len(option) == 1)
        mark = self.decimal or mark or next(evident, None)
        for code, option in enumerate(options):
            if mark and mark not in option:
                reason = "as decimal= says" if self.decimal else "as in the cells before it"
                raise fault(
                    code,
                    f"is no number if {mark!r} is the decimal mark, {reason}; "
                    "use one decimal mark throughout",
                )
        unclear = [
            code
            for code, option in enumerate(options)
            if not mark and option["."] != option[","] and tidy(values[code])
        ]
        # Commas between fields go with decimal points, unless the points look like 1.234 and 567.
        pointed = self.delimiter == "," and all(
            "." in tidy(value) for value in values if tidy(value)
        )
        if unclear and not pointed:
            point, comma = options[unclear[0]].values()
            raise fault(
                unclear[0],
                f"is {point:g} with decimal='.' and {comma:g} with decimal=','; "
                "pass the one that the file uses",
            )
        return np.array([option[mark or "."] for option in options], dtype=np.float64)[codes]
