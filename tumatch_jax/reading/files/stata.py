"""Stata files, through pandas."""

import io
from collections.abc import Collection

import pandas as pd

from ..cell_values import column_key


def stata(content: bytes, columns: Collection[str] | None) -> pd.DataFrame:
    """The data set, in which all but `columns` may be left blank."""
    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        # pandas refuses repeated value labels, which surveys have in variables of no interest.
        wanted = {column_key(column) for column in columns or ()}
        names = list(reader.variable_labels())
        used = [name for name in names if column_key(name) in wanted]
        return reader.read(columns=used or None).reindex(columns=names)
