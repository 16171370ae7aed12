"""Mark a cross-table's attributes as ordered, where their order is known."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd

from ...support.errors import InputError
from .. import level_order, type_labels
from .label_edges import Axis


def ranked_axes(
    axes: Sequence[Axis], labels: Sequence[pd.Index], order: Mapping[str, Sequence[Any]] | None
) -> list[pd.Index]:
    """Both sides' labels in the same order, with ranked attributes as ordered categoricals."""
    if order is not None and not isinstance(order, Mapping):
        raise InputError(f"order is {order!r}; give a dict of levels by attribute")
    names = [name for index in labels for name in index.names if name is not None]
    if order and not names:
        raise InputError("order needs the attributes' names; name them in the corner or with x=")
    level_order.check_order(order, names)
    levels = [[index.get_level_values(k) for k in range(index.nlevels)] for index in labels]
    uses: dict[Any, list[tuple[int, int]]] = {}
    for side, index in enumerate(labels):
        for k, name in enumerate(index.names):
            uses.setdefault(k if name is None else name, []).append((side, k))
    for name, places in uses.items():
        found = [levels[side][k].unique().tolist() for side, k in places]
        declared = [dict(enumerate(axes[side].declared)).get(k) for side, k in places]
        stated = (order or {}).get(name)
        unstated = partial(_unstated, axes[0].sheet.name, name)
        arranged = level_order.arrange(found, declared, stated, unstated)
        for (side, k), own, result in zip(places, found, arranged, strict=True):
            # Bands that a table lists in another order keep its first one as the reference level.
            as_listed = [label for label in result.labels if label in own] == own
            if result.ranked and (stated is not None or any(declared) or as_listed):
                levels[side][k] = result.at([*map(result.labels.index, levels[side][k])])
    return [
        type_labels.joined_levels(own, index.names)
        for own, index in zip(levels, labels, strict=True)
    ]


def _unstated(file: str, name: str, side: int, label: Any) -> InputError:
    return InputError(f"{file}: {label!r} is not in order[{name!r}]; add it")
