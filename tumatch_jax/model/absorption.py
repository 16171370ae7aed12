"""Leave out the columns that a formula brings with it and the data cannot hold.

A formula's terms fall into families, which share their numeric factors and differ only in their
categorical ones. Coding keeps a family's columns independent if every combination of levels exists
and the market has singles. Where either fails, the spare columns are an artefact of the coding, and
are left out. A dependence between families is the user's to resolve, and is refused later.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from .blocks import RANK_TOLERANCE, Block, View, column_lengths, dependences, selected
from .formulas import Role
from .identification import net_views
from .matching import Matching, open_cells


def spare_columns(
    matchings: Sequence[Matching],
    blocks: Sequence[Block],
    roles: Mapping[int, Role],
    size: int,
    absorb: bool = True,
) -> tuple[np.ndarray, np.ndarray]:
    """(K,) each: the columns for levels that do not exist, and those that main effects absorb."""
    absent, absorbed = np.zeros(size, bool), np.zeros(size, bool)
    absorb = absorb and not all(matching.has_singles for matching in matchings)
    if not roles or not (absorb or any(role.gaps for role in roles.values())):
        return absent, absorbed
    views = [View(open_cells(matching)) for matching in matchings]
    net = net_views(matchings, views) if absorb else views
    lengths = column_lengths(blocks, views, size)
    families: dict[frozenset[str], list[int]] = {}
    for column, role in sorted(roles.items(), key=lambda item: item[1].precedence):
        families.setdefault(role.family, []).append(column)

    for columns in families.values():
        members, gaps = np.array(columns), np.array([roles[column].gaps for column in columns])
        if not (absorb or gaps.any()):
            continue
        part, units = selected(blocks, members, size), lengths[members]
        spare = dependences(part, net, units).redundant
        collinear = dependences(part, views, units).redundant if absorb and len(spare) else spare
        terms = np.array([roles[column].precedence[0] for column in members[collinear]], int)
        explained = np.bincount(terms)[terms] <= gaps[collinear]
        absent[members[collinear[explained]]] = True
        absorbed[members[np.setdiff1d(spare, collinear)]] = True
        if absorb and len(collinear):
            additive = column_lengths(part, net, len(members)) < RANK_TOLERANCE * units
            absorbed[members[additive]] = True
    return absent & ~absorbed, absorbed
