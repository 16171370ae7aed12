"""Smoothed demand and its derivative, from which standard errors are built."""

import numpy as np
from scipy import sparse

from .pricing import sample_shocks, screen, shock_spread
from .program import Program
from .smoothed import SmoothedPool

_BAND = 10  # temperatures
_SLAB = 2**20  # shares written out in full at once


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
    found = screen(program, utilities, _BAND * temperature)
    pool, demand = SmoothedPool(found.pool, temperature), found.pool.decided.copy()
    demand[pool.slots] += pool.sums(np.zeros(len(pool.slots)))[1]
    means = [
        np.nan_to_num(p.mean_by_type(b)) for p, b in zip(program.people, found.best(), strict=True)
    ]
    return demand, np.concatenate(means)


def curvature_blocks(
    program: Program, utilities: np.ndarray, temperature: float
) -> tuple[np.ndarray, np.ndarray]:
    """The derivative of each type's smoothed demand: (X, Y + 1, Y + 1) and (Y, X + 1, X + 1)."""
    width = max(people.options for people in program.people)
    rows = np.zeros((len(utilities), width))
    if temperature > 0:
        pool = SmoothedPool(screen(program, utilities, _BAND * temperature).pool, temperature)
        shares = pool.matrix(pool.shares(np.zeros(len(pool.slots))))
        option, step = program.option_of(pool.slots), _SLAB // width + 1
        for first in range(0, shares.shape[0], step):
            slab = shares if shares.shape[0] <= step else shares[first : first + step]
            by_option = (slab.data, option.take(slab.indices), slab.indptr)
            dense = sparse.csr_array(by_option, (slab.shape[0], width)).toarray()
            rows[pool.slots] -= slab.T @ dense / temperature
        # Rows sum to zero. Taking the diagonal from that fact avoids a cancellation.
        diagonal = pool.slots, option
        rows[diagonal] = 0
        rows[diagonal] = -rows.sum(axis=1)[pool.slots]
    x, y = (side[..., : side.shape[1]] for side in program.sides(rows))
    return x, y
