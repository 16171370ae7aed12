"""Set a cross-table's totals, singles and margins apart from its types."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...support import inputs
from .. import total_checks, type_labels
from ..cell_values import each, is_text, is_total, key, tidy
from ..files.grid import Sheet
from . import label_edges
from .label_edges import Axis

_NOT_A_TYPE = re.compile(r"(singles?|unmatched|unmarried|no partner|available|margins?)( \w+)?")


@dataclass(frozen=True)
class CrossTable:
    """A cross-table before its totals, singles and margins are set apart."""

    body: Sheet
    axes: tuple[Axis, Axis]
    values: np.ndarray

    @classmethod
    def read(cls, sheet: Sheet, x: Any, y: Any) -> "CrossTable":
        body, down, across = label_edges.cross_table(sheet, x, y)
        if sheet.delimiter == " ":  # there, nothing shows which cell of a short row is blank
            short = ~body.filled.all(1) & ~each(_is_extra, down.sheet.cells).any(1)
            if short.any():
                raise body.error(short.argmax(), "it has too few fields; give every cell a number")
        body.cells[each(lambda cell: key(cell) in ("-", "."), body.cells)] = None
        return cls(body, (down, across), body.numbers(slice(None)))

    def find(self, axis: int, label: Any) -> int | None:
        """The row (axis 0) or column that has this label."""
        if not isinstance(label, str) or not self.axes[axis].names:
            return None
        keys = each(key, self.axes[axis].sheet.cells, object)
        found = np.flatnonzero((keys == key(label)).any(1) & np.isin(keys, ["", key(label)]).all(1))
        return int(found[0]) if len(found) else None

    def refuse_unclaimed(self, *claimed: int | None) -> None:
        """Stop at a row or column whose label says singles or margins, unless it was claimed."""
        for axis, line in zip(self.axes, claimed, strict=True):
            for position, cells in enumerate(axis.sheet.cells if axis.names else ()):
                label = tidy(cells[0])
                if line is not None or not _NOT_A_TYPE.fullmatch(key(label)):
                    continue
                row, column = self.find(0, label), self.find(1, label)
                if row is None and column is None:
                    continue  # one level of several attributes
                # "Single" is a type, such as a former marital status, if two of them can marry.
                if (
                    row is None
                    or column is None
                    or not self.values[row, column] > 0
                    or key(label) != "single"
                ):
                    raise axis.sheet.error(
                        position,
                        f"{label!r} does not look like a type; pass singles={label!r} if it holds "
                        f"the unmatched or margins={label!r} if it counts everyone, or rename it",
                    )

    def refuse_bare_totals(self) -> None:
        """Stop at a plain table whose last row and last column are the sums of the others."""
        if self.axes[0].names or min(self.values.shape) < 3 or not self.values.any():
            return
        lines = [*self.values, *self.values.T]
        if all(total_checks.adds_up(line[-1], line[:-1]) for line in lines):
            cause = "the last row and column are totals; delete them, or label the table"
            raise self.body.error(-1, cause)

    def kept(self, axis: int, claimed: int | None) -> np.ndarray:
        """The rows (axis 0) or columns that are types."""
        kept = np.ones(self.values.shape[axis], dtype=bool)
        if self.axes[axis].names:
            kept &= ~each(is_total, self.axes[axis].sheet.cells).any(1)
        if claimed is not None:
            kept[claimed] = False
        return kept

    def line(self, axis: int, line: int, claimed: int | None, blank: float | None) -> np.ndarray:
        """A side's singles or margins, from the column (x side) or row `line`."""
        kept = self.kept(axis, claimed)
        values = self.values.take(line, 1 - axis)
        values = values if blank is None else np.where(np.isnan(values), blank, values)
        if (bad := kept & ~(values >= 0)).any():
            raise self.body.error(
                line if axis else bad.argmax(), "a count is blank or negative; correct it"
            )
        return values[kept]

    def types(
        self,
        row: int | None,
        column: int | None,
        are_singles: bool,
        blank: float | None,
        counts: bool,
    ) -> pd.DataFrame:
        """The table over types alone, once every total has been checked."""
        claimed = row, column
        kept = [self.kept(axis, claimed[axis]) for axis in (0, 1)]
        values = self.values.copy()
        if blank is not None:
            values[np.isnan(values) & np.outer(*kept)] = inputs.counts(blank, "blank")
        vouched = np.zeros(values.shape, dtype=bool)
        for axis in (0, 1):
            lines, seen = (values.T, vouched.T) if axis else (values, vouched)
            for total in np.flatnonzero(~kept[axis]):
                if total == claimed[axis]:
                    continue
                summed = total_checks.Members(self.axes[axis].sheet.cells).of(total, kept[axis])
                everyone = summed | ((np.arange(len(lines)) == claimed[axis]) & are_singles)
                for k in np.flatnonzero(kept[1 - axis] & ~np.isnan(lines[total])):
                    if not any(
                        total_checks.adds_up(lines[total, k], lines[part, k])
                        for part in (summed, everyone)
                    ):
                        label = next(filter(is_total, self.axes[axis].sheet.cells[total]))
                        raise self.body.error(
                            k if axis else total,
                            f"{tidy(label)!r} is {lines[total, k]:.12g} but its cells add up to "
                            f"{np.nansum(lines[summed, k]):.12g}; correct it, or pass "
                            f"margins={tidy(label)!r} if it counts singles too",
                        )
                    seen[summed, k] = counts
        values[vouched & np.isnan(values)] = 0
        inside = np.outer(*kept)
        if (bad := inside & np.isnan(values)).any():
            cure = "fill it in, or pass blank=0 if it means nobody" if counts else "fill it in"
            raise self.body.error(bad.any(1).argmax(), f"a cell is blank; {cure}")
        if counts and (bad := inside & (np.isinf(values) | (values < 0))).any():
            cause = f"a count is {values[bad][0]:g}; it must be a finite number, zero or more"
            raise self.body.error(bad.any(1).argmax(), cause)
        xs, ys = (axis.index(own) for axis, own in zip(self.axes, kept, strict=True))
        if xs.nlevels == ys.nlevels and all(axis.names for axis in self.axes):
            ys = _same_case(ys, xs)
        return pd.DataFrame(values[np.ix_(*kept)], xs, ys)


def _is_extra(label: Any) -> bool:
    return is_total(label) or bool(_NOT_A_TYPE.fullmatch(key(label)))


def _same_case(ys: pd.Index, xs: pd.Index) -> pd.Index:
    """The y labels in the x side's spelling, so that a formula can compare the two."""
    levels = []
    for k in range(ys.nlevels):
        spelling = {key(label): label for label in xs.get_level_values(k) if is_text(label)}
        levels.append(
            np.array(
                [spelling.get(key(label), label) for label in ys.get_level_values(k)], dtype=object
            )
        )
    return type_labels.make_index(levels, ys.names)
