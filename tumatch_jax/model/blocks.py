"""A pooled basis as one block per market, and the linear dependences among its columns.

A column that acts in one market only is eliminated inside that market. Only the shared columns
meet in one system, so the work grows linearly with the number of markets.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.linalg import lapack

from .effects import MainEffects

RANK_TOLERANCE = 1e-10  # on columns of length 1
_PANEL = 128

_Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # a sparse matrix's rows, columns and values


class Block(NamedTuple):
    """One market's part of a basis: only the columns that act there, so pools stay small."""

    table: np.ndarray  # (X, Y, k) finite, unreported and forbidden cells included
    columns: np.ndarray  # (k,) increasing positions among all K coefficients


class View(NamedTuple):
    """The cells of one market on which columns are compared, and the effects they are net of."""

    cells: np.ndarray  # (X, Y) booleans
    effects: MainEffects | None = None

    def rows(self, table: np.ndarray) -> np.ndarray:
        return (table if self.effects is None else self.effects.split(table)[1])[self.cells]


class Dependences(NamedTuple):
    redundant: np.ndarray  # the columns that add nothing to those before them
    directions: scipy.sparse.csr_array  # (K, len(redundant)) spans what maps to zero


def selected(blocks: Sequence[Block], columns: np.ndarray, size: int) -> list[Block]:
    """The blocks of just these columns among `size`, renumbered in the order given."""
    position = np.full(size, -1)
    position[columns] = np.arange(len(columns))
    result = []
    for table, old in blocks:
        new = position[old]
        kept = np.argsort(new)[np.count_nonzero(new < 0) :]
        unchanged = np.array_equal(kept, np.arange(len(old)))
        result.append(Block(table if unchanged else table.take(kept, axis=-1), new[kept]))
    return result


def column_lengths(blocks: Sequence[Block], views: Sequence[View], size: int) -> np.ndarray:
    """(K,) each column's Euclidean length over the pool."""
    lengths = np.zeros(size)
    for (table, columns), view in zip(blocks, views, strict=True):
        rows = view.rows(table)
        unit = np.maximum(np.abs(rows).max(0, initial=0), np.finfo(float).tiny)
        rows /= unit  # squares must not overflow
        here = unit * np.sqrt(np.einsum("ck,ck->k", rows, rows))
        lengths[columns] = np.hypot(lengths[columns], here)
    return lengths


def dependences(blocks: Sequence[Block], views: Sequence[View], lengths: np.ndarray) -> Dependences:
    """What is collinear in these views, once each column is divided by its entry of `lengths`."""
    size, units = len(lengths), np.where(lengths > 0, lengths, 1)
    is_shared = np.bincount(np.concatenate([b.columns for b in blocks]), minlength=size) != 1
    shared = np.flatnonzero(is_shared)
    redundant, couplings = [], []
    pieces: list[_Entries] = []
    triangle, waiting, found = np.zeros((0, len(shared))), [], 0
    for (table, columns), view in zip(blocks, views, strict=True):
        order = np.argsort(is_shared[columns], kind="stable")
        columns, own = columns[order], int(np.sum(~is_shared[columns]))
        kept, weights, rest = _eliminate(view.rows(table)[:, order] / units[columns], own)
        pivots, dropped = columns[:own][kept], columns[:own][~kept]
        numbers = found + np.arange(len(dropped))
        found += len(dropped)
        redundant.append(dropped)
        pieces += [(dropped, numbers, np.ones(len(dropped)))]
        pieces += [_entries(-weights[:, : len(dropped)], pivots, numbers)]
        couplings.append((pivots, columns[own:], weights[:, len(dropped) :]))
        if rest.size:
            rest = _triangle(rest)
            waiting.append(np.zeros((len(rest), len(shared))))
            waiting[-1][:, np.searchsorted(shared, columns[own:])] = rest
        if sum(map(len, waiting)) > 2 * len(shared):
            triangle, waiting = _triangle(np.vstack([triangle, *waiting])), []

    kept, weights, _ = _eliminate(np.vstack([triangle, *waiting]), len(shared))
    if count := np.count_nonzero(~kept):
        wide = np.zeros((size, count))
        wide[shared[~kept], np.arange(count)], wide[shared[kept]] = 1, -weights
        for pivots, others, coupling in couplings:
            wide[pivots] = -coupling @ wide[others]
        pieces.append(_entries(wide, np.arange(size), found + np.arange(count)))
        # To blame are the last columns that these directions move, shared or not.
        moved = np.flatnonzero(np.abs(wide).max(1) > RANK_TOLERANCE)[::-1]
        last = _eliminate(np.linalg.qr(wide[moved])[0].T, len(moved), 1e-6, weigh=False)[0]
        redundant.append(moved[last])
    rows, numbers, values = map(np.concatenate, zip(*pieces, strict=True))
    directions = scipy.sparse.csr_array((values, (rows, numbers)), (size, found + count))
    return Dependences(np.sort(np.concatenate(redundant)), directions)


def _triangle(matrix: np.ndarray) -> np.ndarray:
    """As few rows as give the columns the same lengths and angles."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _entries(matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> _Entries:
    i, j = np.nonzero(np.abs(matrix) > 1e-13)
    return rows[i], columns[j], matrix[i, j]


def _eliminate(
    matrix: np.ndarray, count: int, tolerance: float = RANK_TOLERANCE, weigh: bool = True
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Householder QR of the first `count` columns in order, passing over those that add nothing.

    Returns which of them were kept, the weights on the kept that come closest to every other
    column, and what that leaves of the columns after `count`. It overwrites `matrix`.
    """
    kept, rank = np.zeros(count, bool), 0
    for start in range(0, count, _PANEL):
        panel = matrix[rank:, start : min(start + _PANEL, count)]
        chosen = _independent(panel, tolerance)
        if len(chosen):
            reflectors, factor, _ = lapack.dgeqrt(len(chosen), panel[:, chosen])
            rest = matrix[rank:, start:]
            rest[...] = lapack.dgemqrt(reflectors, factor, rest, "L", "T")[0]
            kept[start + chosen] = True
            rank += len(chosen)
    others = np.concatenate([np.flatnonzero(~kept), np.arange(count, matrix.shape[1])])
    weights = matrix[:rank, others]
    if weigh and weights.size:
        weights = scipy.linalg.solve_triangular(matrix[:rank, np.flatnonzero(kept)], weights)
    return kept, weights, matrix[rank:, count:]


def _independent(panel: np.ndarray, tolerance: float) -> np.ndarray:
    """The columns of a narrow matrix that add to the span of those before them."""
    chosen = np.flatnonzero(np.linalg.norm(panel, axis=0) > tolerance)
    triangle = panel[:, chosen]
    while len(chosen):
        triangle = _triangle(triangle)
        weak = np.flatnonzero(np.abs(triangle.diagonal()) <= tolerance)
        if not len(weak):
            return chosen[: len(triangle)]
        # Past a weak column the diagonal means nothing, so factorise again without it.
        useful = np.linalg.norm(triangle[weak[0] :], axis=0) > tolerance
        useful[: weak[0]], useful[weak[0]] = True, False
        chosen, triangle = chosen[useful], triangle[:, useful]
    return chosen
