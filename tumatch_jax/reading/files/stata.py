"""Stata files, through pandas, and what their value labels make of the codes."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import IO, Any

import pandas as pd

from ..cell_values import identity, tidy

Labels = Mapping[Any, str]


class DataSet:
    """A Stata file whose variables are read as codes."""

    def __init__(self, reader: Any) -> None:
        self._reader = reader
        self.names = list(reader.variable_labels())
        # pandas has no public way to tell which set of labels a variable uses.
        self._label_sets = dict(zip(self.names, reader._lbllist, strict=True))

    def chunks(self, names: Sequence[str], cells: int) -> Iterator[pd.DataFrame]:
        """Those variables, reading about `cells` values of all the variables at a time."""
        while True:
            try:
                yield self._reader.read(max(1, cells // len(self.names)), columns=names)
            except StopIteration:
                return

    def shown(self, codes: Mapping[str, Collection[Any]]) -> dict[str, tuple[Labels, Labels]]:
        """For each labelled variable, its labels and the texts that replace its codes.

        `codes` are those that occur. Call this last: pandas then no longer loads long strings.
        """
        sets = self._reader.value_labels()
        labels = {
            name: {int(code): tidy(text) for code, text in sets[label_set].items() if tidy(text)}
            for name in codes
            if (label_set := self._label_sets[name]) in sets
        }
        result: dict[str, tuple[Labels, Labels]] = {}
        for name, own in labels.items():
            # Variables with the same labels, such as both partners' ages, are judged together.
            pooled = {code for other in labels if labels[other] == own for code in codes[other]}
            result[name] = own, {} if _is_quantity(pooled, own) else _texts(pooled, own)
        return result


def open_reader(stream: IO[bytes]) -> Any:
    return pd.read_stata(stream, iterator=True, convert_categoricals=False)


def whole(stream: IO[bytes]) -> pd.DataFrame:
    """The data set, with labelled variables as ordered categoricals."""
    with open_reader(stream) as reader:
        data, frame = DataSet(reader), reader.read()
        codes = {name: frame[name].dropna().unique().tolist() for name in frame}
        for name, (_, texts) in data.shown(codes).items():
            if texts:
                frame[name] = pd.Categorical(frame[name].map(texts), texts.values(), ordered=True)
    return frame


def _is_quantity(codes: Collection[Any], labels: Labels) -> bool:
    """Whether labels only annotate a number, as a top code's does."""
    plain = sum(code not in labels or identity(labels[code]) == code for code in codes)
    named = sum(
        str(int(code)) not in re.findall(r"\d+", labels[code]) for code in codes if code in labels
    )
    return plain >= max(named, 1)


def _texts(codes: Collection[Any], labels: Labels) -> dict[Any, str]:
    """A text of its own for each code, in the order of the codes."""
    # Labels of Stata's own missing values, .a to .z, have the highest codes.
    every = sorted({*codes, *(code for code in labels if code < 2_147_483_621)})
    texts = {code: labels.get(code, tidy(code)) for code in every}
    uses = Counter(map(_as_read, texts.values()))
    return {
        code: text if uses[_as_read(text)] == 1 else f"{text} ({tidy(code)})"
        for code, text in texts.items()
    }


def _as_read(text: str) -> float | str:
    return number if isinstance(number := identity(text), float) else text
