"""A basis laid out over one market or many, checked and ready to fit."""

from typing import Any, NamedTuple

import numpy as np

from .basis import resolve_basis
from .identification import check_identified
from .markets import Markets, matchings_of
from .matching import Matching


class Block(NamedTuple):
    """One market's part of a basis: only the columns that act there, so pools stay small."""

    table: np.ndarray  # (X, Y, k) finite, unreported and forbidden cells included
    columns: np.ndarray  # (k,) increasing positions among all K coefficients


class Design(NamedTuple):
    names: tuple[str, ...]  # (K,)
    blocks: list[Block]  # a block per market; a single market's has all K columns
    notes: tuple[str, ...]  # for the fit's summary


def resolve_design(basis: Any, data: Matching | Markets) -> Design:
    """Any accepted form of basis, or `IdentificationError` if the data do not pin it down."""
    blocks = []
    for matching in matchings_of(data):
        table, names = resolve_basis(basis, matching)
        check_identified(matching, table, names)
        blocks.append(Block(table, np.arange(len(names))))
    return Design(names, blocks, ())
