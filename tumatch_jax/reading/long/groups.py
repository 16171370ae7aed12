"""Rows that say the same are judged once, and what is left out is put on record."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ...support.errors import InputError
from .columns import BLOCK, Table, code_type, combined, first_rows


@dataclass(frozen=True)
class Groups:
    """The groups of alike rows that are still in play, in the order of their first rows."""

    table: Table  # each group's first row
    sizes: np.ndarray  # (groups,) how many rows each has
    codes: np.ndarray  # (groups,) what its rows hold in `row_codes`
    records: Table  # every row
    row_codes: np.ndarray
    code_count: int
    left_out: dict[str, tuple[int, int]] = field(default_factory=dict)  # rows, and the first

    @classmethod
    def of(cls, records: Table, names: Iterable[str]) -> "Groups":
        """Rows are alike if they agree in the named columns."""
        columns = [records[name] for name in dict.fromkeys(names)]
        parts = [(column.codes, len(column.values)) for column in columns]
        return cls.by_codes(records, [part for part in parts if part[1] > 1] or parts)[0]

    @classmethod
    def by_codes(
        cls, records: Table, parts: Iterable[tuple[np.ndarray, int]]
    ) -> tuple["Groups", np.ndarray]:
        """The groups, and the position of each one's first row."""
        codes, count = combined(parts)
        if count > max(len(codes), 2**16):
            codes, values = pd.factorize(codes)
            count = len(values)
        codes, sizes = codes.astype(code_type(count), copy=False), np.zeros(count, dtype=np.int64)
        first = first_rows(codes, count)
        for start in range(0, len(codes), BLOCK):
            np.add.at(sizes, codes[start : start + BLOCK].astype(np.intp), 1)
        sizes = sizes[codes[first]]
        return cls(records.take(first), sizes, codes[first], records, codes, count), first

    def __len__(self) -> int:
        return len(self.sizes)

    def keep(self, kept: np.ndarray) -> "Groups":
        if kept.all():
            return self
        table = self.table.take(kept)
        return replace(self, table=table, sizes=self.sizes[kept], codes=self.codes[kept])

    def without(self, reasons: dict[str, np.ndarray]) -> tuple["Groups", np.ndarray]:
        """The groups that no reason marks, and which those are. Each counts under its first."""
        kept, left_out = np.ones(len(self), dtype=bool), dict(self.left_out)
        for reason, marked in reasons.items():
            if (marked := marked & kept).any():
                row = self.table.rows[marked.argmax()]
                count, first = left_out.get(reason, (0, row))
                left_out[reason] = count + self.sizes[marked].sum(), min(first, row)
                kept &= ~marked
        groups = replace(self.keep(kept), left_out=left_out)
        if not kept.any():
            raise InputError(
                f"{self.table.name} has no row left: {groups._reasons()}; check the arguments "
                "against the file's values"
            )
        return groups, kept

    def spread(self, values: Any, fill: Any) -> np.ndarray:
        """(records,) each row's entry in `values`, or `fill` if its group is out of play."""
        lookup = np.full(self.code_count, fill)
        lookup[self.codes] = values
        return lookup[self.row_codes]

    def notes(self) -> list[str]:
        reasons = self._reasons()
        return [f"Of {len(self.records):,} rows, these were left out: {reasons}."] * bool(reasons)

    def _reasons(self) -> str:
        return "; ".join(
            f"{count:,} {reason} (first in row {first})"
            for reason, (count, first) in self.left_out.items()
        )
