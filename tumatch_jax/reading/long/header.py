"""Which columns a reader wants, and where a header has them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ...support import inputs
from ...support.errors import InputError
from ..cell_values import column_key, tidy

# A table's first column, as far as it says "Total": spreadsheets put that word in no other.
LEADING = "\0leading"
_COUNTS = ("count", "counts", "freq", "_freq", "frequency")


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

    def places(self, header: Sequence[Any], error: Callable[[str], InputError]) -> dict[str, int]:
        """The position of each column to read, by key."""
        keys, named = list(map(column_key, header)), list(filter(None, map(tidy, header)))
        if lacking := [name for name in self.required if column_key(name) not in keys]:
            lacked = inputs.listed(dict.fromkeys(lacking))
            raise error(f"the header has no column {lacked}, only {inputs.listed(named, 30)}")
        wanted = {column_key(name): name for name in [*self.required, *self.optional] or named}
        if repeated := [name for key, name in wanted.items() if keys.count(key) > 1]:
            raise error(f"the header repeats {inputs.listed(repeated)}; rename a column")
        for name in named if self.refuse_counts else ():
            if column_key(name) in _COUNTS and column_key(name) not in wanted:
                cure = f"pass weight={name!r}, or weight=False if each row counts once"
                raise error(f"the rows seem to be counts; {cure}")
        return {key: keys.index(key) for key in wanted if key in keys}

    def as_numbers(self, key: str) -> bool:
        return key not in map(column_key, [*self.labels, *self.optional])
