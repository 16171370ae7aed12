"""The readers' forbidden= and unreported=, as tables over the types that were read."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..model.matching import labelled_matching
from . import type_labels


def declared_cells(
    xs: pd.Index, ys: pd.Index, forbidden: Any, unreported: Any
) -> tuple[np.ndarray, np.ndarray]:
    """(X, Y) booleans for each. A labelled table may also list types that the data lack."""
    none = np.zeros((len(xs), len(ys)), dtype=bool)
    if forbidden is None and unreported is None:
        return none, none
    empty = labelled_matching(none, none[:, 0], none[0], xs, ys).declare(
        forbidden=_over(forbidden, xs, ys), unreported=_over(unreported, xs, ys)
    )
    return (
        none if empty.forbidden is None else empty.forbidden,
        none if empty.unreported is None else empty.unreported,
    )


def _over(given: Any, xs: pd.Index, ys: pd.Index) -> Any:
    if not isinstance(given, pd.DataFrame):
        return given
    rows, columns = map(type_labels.spelled_as, given.axes, (xs, ys))
    if not (set(xs) <= set(rows) and set(ys) <= set(columns)):
        return given
    given = given.set_axis(rows).set_axis(columns, axis=1)
    return given.loc[rows.isin(xs.tolist()), columns.isin(ys.tolist())]


def of_market(given: Any, key: Any) -> Any:
    """One market's part of an argument that may be a dict by market."""
    return given.get(key) if isinstance(given, Mapping) else given
