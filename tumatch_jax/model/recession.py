"""Find coefficients along which the fit improves for ever.

The moment-matching objective is flat or rising for ever along a direction d exactly when every
observed matching is optimal, with no shocks, for the surplus φd. That is, when each market has an
(a, b) with

    a_x + b_y >= (φd)_xy,   a_x >= 0,   b_y >= 0,

and equality for every kind of household that is observed. The condition is the same under every
distribution of shocks. Without singles, a and b have no sign constraint. Forbidden and unreported
cells impose nothing.

The equalities leave few directions, most often none. A linear program looks among those for one
that keeps every inequality and is strict in some.
"""

from collections.abc import Sequence

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.csgraph

from ..support.errors import SolveError
from .blocks import Block, View
from .effects import MainEffects
from .matching import Matching, reported_cells

_ROWS_AT_ONCE = 5000
_ROWS_PER_UNKNOWN = 4


def informative_cells(data: Matching) -> np.ndarray:
    """(X, Y) the reported cells, less those that the margins keep empty whatever the surplus."""
    cells = reported_cells(data)
    if data.has_singles or (data.forbidden is None and data.unreported is None):
        return cells
    # A cell can gain couples only along a cycle whose other steps alternately lose and gain some.
    gains, losses = scipy.sparse.csr_array(cells), scipy.sparse.csr_array(data.couples.T > 0)
    graph = scipy.sparse.bmat([[None, gains], [losses, None]])
    cycles = scipy.sparse.csgraph.connected_components(graph, connection="strong")[1]
    return cells & (cycles[: len(cells), None] == cycles[len(cells) :])


def observed_view(data: Matching) -> View:
    """The filled cells, net of the effects of types with no singles: only those can move."""
    cells = data.couples > 0
    free = np.concatenate([data.x_singles, data.y_singles]) == 0
    return View(cells, MainEffects(cells, free) if free.any() else None)


def unbounded_columns(
    matchings: Sequence[Matching],
    blocks: Sequence[Block],
    views: Sequence[View],
    lengths: np.ndarray,
    directions: scipy.sparse.csr_array,
) -> np.ndarray:
    """The columns that escape, given the `directions` that no observed view can tell from zero."""
    count = directions.shape[1]
    parts = [_slacks(*m, lengths, directions) for m in zip(matchings, blocks, views, strict=True)]
    by_direction = scipy.sparse.vstack([part[0] for part in parts], format="csr")
    if not by_direction.nnz:
        return np.zeros(0, int)
    units = np.maximum(abs(by_direction).max(axis=0).toarray().ravel(), 1e-10)
    by_shift = scipy.sparse.block_diag([part[1] for part in parts])
    slacks = scipy.sparse.hstack([by_direction.multiply(1 / units), by_shift], format="csr")
    slacks = slacks[np.flatnonzero(np.diff(slacks.indptr))]
    point = _strictly_inside(slacks)
    if point is None:
        return np.zeros(0, int)
    escape = np.abs(directions @ (point[:count] / units))
    return np.flatnonzero(escape > 1e-6 * escape.max())


def _slacks(
    data: Matching,
    block: Block,
    view: View,
    lengths: np.ndarray,
    directions: scipy.sparse.csr_array,
) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
    """One market's inequalities, per unit of each direction and of each group's constant."""
    here = directions[block.columns]
    acting = np.unique(here.indices)
    surplus = np.tensordot(block.table, here[:, acting].toarray() / lengths[block.columns, None], 1)
    types = sum(view.cells.shape)
    effects, groups = np.zeros((types, len(acting))), np.full(types, -1)
    if view.effects is not None:
        (effects, surplus), groups = view.effects.split(surplus), view.effects.groups
    members = np.flatnonzero(groups >= 0)
    signs = np.where(members < len(data.n), 1.0, -1.0)
    shifts = scipy.sparse.csr_array((signs, (members, groups[members])), (types, groups.max() + 1))

    xs, ys = np.nonzero(informative_cells(data) & ~view.cells)
    none_single = np.concatenate([data.x_singles, data.y_singles]) == 0
    signed = np.flatnonzero(data.has_singles & none_single & (np.concatenate([data.n, data.m]) > 0))
    values = np.vstack([-surplus[xs, ys], effects[signed]])
    values[np.abs(values) < 1e-11] = 0
    sparse = scipy.sparse.csr_array(values)
    return (
        scipy.sparse.csr_array(
            (sparse.data, acting[sparse.indices], sparse.indptr), (len(values), directions.shape[1])
        ),
        scipy.sparse.vstack([shifts[xs] + shifts[len(data.n) + ys], shifts[signed]], format="csr"),
    )


def _strictly_inside(slacks: scipy.sparse.csr_array) -> np.ndarray | None:
    """A point at which no slack is negative and some are positive, if there is one.

    There may be a million slacks and a thousand unknowns, so the program starts from a sample of
    the rows and adds those that its answer breaks.
    """
    rng, (rows, unknowns) = np.random.default_rng(0), slacks.shape
    batch = max(_ROWS_AT_ONCE, _ROWS_PER_UNKNOWN * unknowns)
    total = np.asarray(slacks.sum(0)).ravel()
    chosen = np.sort(rng.permutation(rows)[:batch])
    while True:
        search = scipy.optimize.milp(
            -total,
            constraints=[
                scipy.optimize.LinearConstraint(slacks[chosen], 0, 1),
                scipy.optimize.LinearConstraint(total, -np.inf, rows),
            ],
            bounds=scipy.optimize.Bounds(-np.inf, np.inf),
        )
        if not search.success:
            raise SolveError(f"the check that the coefficients are finite failed: {search.message}")
        if -search.fun < 0.5:  # the optimum is 0 when nothing escapes, and at least 1 otherwise
            return None
        broken = np.setdiff1d(np.flatnonzero(slacks @ search.x < -1e-7), chosen)
        if not len(broken):
            return np.asarray(search.x)
        chosen = np.union1d(chosen, rng.permutation(broken)[: batch // 2])
