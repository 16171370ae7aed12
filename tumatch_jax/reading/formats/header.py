"""Which columns a reader wants, where a header has them, and what a format says of them."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from ...model.spelling import tidy
from ...support import inputs
from ..cell_values import column_key
from .grid import row_error

_COUNTS = ("count", "counts", "freq", "_freq", "frequency")
LETTERED = (".", ".z")  # the range of the missing values of Stata and SAS, such as .a and .R


class DataSet(NamedTuple):
    """A source that declares its header and its types. Columns go by position."""

    header: Sequence[Any]
    chunks: Callable[[list[int]], Iterable[Sequence[pd.Series]]]
    facts: Callable[[int], Mapping[str, Any]] = lambda place: {}  # fields of `Column`, or a "note"
    rows: int = 0  # as many as it declares, if it does

    @classmethod
    def of(cls, frame: pd.DataFrame, with_index: bool) -> "DataSet":
        levels = range(frame.index.nlevels if with_index else 0)
        parts = [pd.Series(frame.index.get_level_values(k)) for k in levels]
        parts += [part for _, part in frame.items()]
        header = [part.name for part in parts]
        return cls(header, lambda places: [[parts[k] for k in places]], rows=len(frame))


@dataclass(frozen=True)
class Request:
    """The columns to read. If none is named, all are read as numbers where they can be."""

    labels: Sequence[str] = ()  # with few distinct values
    numbers: Sequence[str] = ()  # with many
    optional: Sequence[str] = ()  # labels that the file may lack
    refuse_counts: bool = False  # a column called "count" must be among them

    @property
    def required(self) -> list[str]:
        return [*self.labels, *self.numbers]

    def places(
        self, header: Sequence[Any], file: str, row: int
    ) -> tuple[dict[str, int], list[str]]:
        """The position of each column to read, and the names of the others."""
        names, keys = list(map(tidy, header)), list(map(column_key, header))
        places: dict[str, int] = {}
        for name in [*(self.required or filter(None, names)), *self.optional]:
            exact = [k for k, own in enumerate(names) if own == tidy(name)]
            found = exact or [k for k, own in enumerate(keys) if own == column_key(name)]
            if len(found) > 1:
                raise row_error(file, row, f"the header repeats {name!r}; rename a column")
            if found:
                places[name] = found[0]
        if lacking := [name for name in dict.fromkeys(self.required) if name not in places]:
            known = inputs.listed(list(filter(None, names)), 30)
            cause = f"the header has no column {inputs.listed(lacking)}, only {known}"
            if re.match(r"\w?[\d -]{12}", names[0]):
                cause = "it seems to be of fixed width; keep an IPUMS extract beside its .xml "
                cause += "codebook of the same name, and load any other with pandas.read_fwf"
            raise row_error(file, row, cause)
        unread = [name for k, name in enumerate(names) if name and k not in places.values()]
        for name in unread if self.refuse_counts else ():
            if column_key(name) in _COUNTS:
                cure = f"pass weight={name!r}, or weight=False if each row counts once"
                raise row_error(file, row, f"the rows seem to be counts; {cure}")
        return places, unread

    def as_numbers(self, name: str) -> bool:
        return name not in (*self.labels, *self.optional)
