"""Perfect sorting, under which the estimate is infinite.

The likelihood rises for ever along a direction d when the observed matches are optimal, with no
shocks, for the surplus φd. Then no two couples gain from swapping partners:

    (φ_ii + φ_jj - φ_ij - φ_ji) · d >= 0   for all i and j.

A linear program looks for the sparsest such d among a few swaps, and adds those that refute it.
Longer cycles of swaps go unchecked, so ask only once Newton's method is failing to settle.
"""

from collections.abc import Sequence

import numpy as np
import scipy.optimize

from ..support.errors import IdentificationError
from ..support.inputs import listed
from .surplus import Terms
from .transport import Margins

_ROWS = 128
_MOST_ROUNDS = 60
_TOLERANCE = 1e-9  # of a swap's gain, where the mean swap loses 2


def refuse_perfect_sorting(terms: Terms, names: Sequence[str]) -> None:
    """Raise `IdentificationError`, naming the terms, if some surplus explains every match."""
    direction = _escape(terms)
    if direction is None:
        return
    sizes = np.abs(direction) * np.sqrt(np.diag(terms.spread))
    unbounded = [names[int(k)] for k in np.flatnonzero(sizes > 1e-3 * sizes.max())]
    raise IdentificationError(
        f"perfect sorting on {listed(unbounded)}: no two matches would gain on these terms by "
        "swapping partners, so the estimate is infinite. Partners rank alike, a pair of categories "
        "never occurs, or the records are too few; drop an attribute or merge categories",
        unbounded,
    )


def _escape(terms: Terms) -> np.ndarray | None:
    kinds = np.unique(np.column_stack(terms.types), axis=0)
    x, y = terms.features.x[kinds[:, 0]], terms.features.y[kinds[:, 1]]
    moments = terms.weights @ terms.observed
    count = len(moments)
    first, second = np.random.default_rng(0).integers(len(kinds), size=(2, 4 * count + 20))
    losses = np.empty((0, count))
    for _ in range(_MOST_ROUNDS):
        added = terms.products(x[first] - x[second], y[first] - y[second])
        losses = np.vstack([losses, added])
        search = scipy.optimize.linprog(
            np.ones(2 * count),
            A_ub=np.hstack([-losses, losses]),
            b_ub=np.zeros(len(losses)),
            A_eq=np.concatenate([moments, -moments])[None],
            b_eq=[1.0],
            options={"primal_feasibility_tolerance": _TOLERANCE / 10},
        )
        if not search.success:
            return None
        direction = search.x[:count] - search.x[count:]
        gains, partners = _best_swaps(Margins(terms.factors(direction).x[kinds[:, 0]], y))
        if gains.max() <= _TOLERANCE:
            return direction
        first = np.argsort(-gains)[: 2 * count + 20]
        second = partners[first]
    return None


def _best_swaps(factors: Margins) -> tuple[np.ndarray, np.ndarray]:
    """For each couple, the most that a swap gains, and with which couple."""
    own = np.einsum("ik,ik->i", *factors)
    left, right = np.hstack(factors), np.hstack(factors[::-1])
    gains, partners = np.empty(len(own)), np.empty(len(own), int)
    for start in range(0, len(own), _ROWS):
        rows = slice(start, start + _ROWS)
        swapped = left[rows] @ right.T - own
        gains[rows], partners[rows] = swapped.max(axis=1) - own[rows], swapped.argmax(axis=1)
    return gains, partners
