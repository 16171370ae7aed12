"""Smoothed demand and its derivative, from which standard errors are built."""

import numpy as np
from scipy import sparse

from .newton import SmoothedPool
from .pricing import sample_shocks, screen, shock_spread, to_host
from .program import Program

_BAND = 10  # temperatures


def bandwidth(program: Program) -> float:
    """A temperature that trades the bias of smoothing against the noise of a finite sample.

    It is a kernel bandwidth: a fraction of the usual lead of an individual's best shock over the
    second, falling as draws^(-1/5).
    """
    samples = [np.sort(sample_shocks(people), axis=1) for people in program.people]
    lead = np.median(np.concatenate([s[:, -1] - s[:, -2] for s in samples]))
    draws = max(people.counts.max() for people in program.people)
    return float(0.6 * max(lead, 0.05 * shock_spread(program)) * draws**-0.2)


def smoothed_choices(
    program: Program, utilities: np.ndarray, temperature: float
) -> tuple[np.ndarray, np.ndarray]:
    """(smoothed demand by slot, mean utility by type) at the given utilities."""
    pool, chunks = screen(program, utilities, _BAND * temperature)
    dual = SmoothedPool(program, pool, temperature)
    demand = pool.decided.copy()
    demand[dual.slots] += dual.at_anchor().demand
    means = []
    for people, side in zip(program.people, chunks, strict=True):
        best = np.concatenate(to_host([chunk.best for chunk in side]))[: len(people)]
        means.append(np.nan_to_num(people.mean_by_type(best)))
    return demand, np.concatenate(means)


def curvature(program: Program, utilities: np.ndarray, temperature: float) -> sparse.csr_array:
    """(slots, slots) derivative of smoothed demand with respect to utility."""
    shape = (len(utilities),) * 2
    if temperature == 0:
        return sparse.csr_array(shape)
    dual = SmoothedPool(program, screen(program, utilities, _BAND * temperature).pool, temperature)
    shares = dual.shares(dual.at_anchor())
    overlap = (shares.T @ shares).tocoo()
    apart = overlap.row != overlap.col
    rows, columns = dual.slots[overlap.row[apart]], dual.slots[overlap.col[apart]]
    links = sparse.csr_array((overlap.data[apart] / temperature, (rows, columns)), shape)
    # Rows sum to zero. Taking the diagonal from that fact avoids a cancellation.
    return sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links)


def curvature_blocks(
    program: Program, utilities: np.ndarray, temperature: float
) -> tuple[np.ndarray, np.ndarray]:
    """The derivative of each type's smoothed demand: (X, Y + 1, Y + 1) and (Y, X + 1, X + 1)."""
    links = curvature(program, utilities, temperature).tocoo()
    rows = np.zeros((len(utilities), max(people.options for people in program.people)))
    rows[links.row, program.option_of(links.col)] = links.data
    x, y = (side[..., : side.shape[1]] for side in program.sides(rows))
    return x, y
