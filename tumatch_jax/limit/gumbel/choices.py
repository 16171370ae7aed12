"""What each side demands at given utilities. Vectors by slot are laid out as in the engine."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...demand.response import Response, block_diagonal
from ...finite.engine.program import to_slots
from ...model.matching import Matching
from ...model.shocks import Shocks
from .family import sides_of


class _Choice(NamedTuple):
    """One side's choices. Option 0, staying single, has a nest of its own."""

    people: np.ndarray  # (own,)
    scale: np.ndarray  # (own,)
    nest: np.ndarray  # (options,)
    rho: np.ndarray  # (own, options) of each option's nest
    within: np.ndarray  # (own, options) share of the nest
    shares: np.ndarray  # (own, options)
    utility: np.ndarray  # (own,)


def demand(
    pair: tuple[Shocks, Shocks], utilities: np.ndarray, matching: Matching
) -> tuple[np.ndarray, np.ndarray]:
    """(demand by slot, mean utility by type). A type with nobody in it has utility 0."""
    sides = list(_choices(pair, utilities, matching))
    return (
        np.concatenate([(side.people[:, None] * side.shares).ravel() for side in sides]),
        np.concatenate([np.where(side.people > 0, side.utility, 0) for side in sides]),
    )


def curvature(
    pair: tuple[Shocks, Shocks], utilities: np.ndarray, matching: Matching
) -> sparse.csr_array:
    """(slots, slots) derivative of demand with respect to utility."""
    blocks = []
    for side in _choices(pair, utilities, matching):
        same_nest = side.nest[:, None] == side.nest
        rivals = side.shares[:, None] + same_nest * ((1 / side.rho - 1) * side.within)[:, None]
        links = ((side.people / side.scale)[:, None] * side.shares)[..., None] * rivals
        diagonal = np.arange(len(side.nest))
        # Rows sum to zero. Taking the diagonal from that fact avoids a cancellation.
        links[:, diagonal, diagonal] = 0
        links[:, diagonal, diagonal] = -links.sum(axis=2)
        blocks.append(block_diagonal(-links))
    return sparse.csr_array(sparse.block_diag(blocks, format="csr"))


def utilities_at(surplus: np.ndarray, transfers: np.ndarray, matching: Matching) -> np.ndarray:
    """Utilities by slot, closed towards types that have nobody."""
    half = np.where(np.outer(matching.n > 0, matching.m > 0), surplus / 2, -np.inf)
    return to_slots(half - transfers, half + transfers, 0 if matching.has_singles else -np.inf)


def response_at(
    pair: tuple[Shocks, Shocks], surplus: np.ndarray, transfers: np.ndarray, matching: Matching
) -> Response:
    """The linearisation of an equilibrium."""
    return Response(matching, curvature(pair, utilities_at(surplus, transfers, matching), matching))


def _choices(
    pair: tuple[Shocks, Shocks], utilities: np.ndarray, matching: Matching
) -> Iterator[_Choice]:
    n_x, n_y = matching.couples.shape
    tables = np.split(utilities, [n_x * (n_y + 1)])
    for side, people, table in zip(
        sides_of(pair, matching), (matching.n, matching.m), tables, strict=True
    ):
        values = table.reshape(len(people), -1) / side.scale[:, None]
        nest = np.insert(side.membership(values.shape[1] - 1).argmax(axis=1) + 1, 0, 0)
        rho = np.insert(side.rho, 0, 1, axis=1)
        within, inclusive = np.zeros(values.shape), np.zeros(rho.shape)
        for k in range(rho.shape[1]):
            within[:, nest == k], inclusive[:, k] = _softmax(values[:, nest == k] / rho[:, [k]])
        between, best = _softmax(rho * inclusive)
        shares = within * between[:, nest]
        yield _Choice(people, side.scale, nest, rho[:, nest], within, shares, side.scale * best)


def _softmax(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Shares and log-sum by row; zeros and -inf where every option is closed."""
    peak = values.max(axis=1, keepdims=True)
    closed = np.isneginf(peak)
    weights = np.exp(values - np.where(closed, 0, peak))
    total = np.where(closed, 1, weights.sum(axis=1, keepdims=True))
    return weights / total, (peak + np.log(total))[:, 0]
