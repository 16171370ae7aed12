"""The surplus that rationalises a matching, in closed form."""

from collections.abc import Iterator

import numpy as np

from ..model.identification import check_invertible, without_main_effects
from ..model.matching import Matching
from ..model.shocks import ShocksLike, both_sides
from ..support import inputs
from .gumbel.family import STANDARD, Side, sides_of


def surplus(data: Matching, shocks: ShocksLike = STANDARD) -> np.ndarray:
    """The (X, Y) surplus whose large-market equilibrium is exactly `data`.

    For logit of scale 1 it is log(μ_xy² / (μ_x0 μ_0y)). An empty cell gives -inf. Couples-only data
    reveal the surplus only up to a_x + b_y, so the best-fitting such term is taken out.

    >>> surplus(Matching([[4, 0]], [1], [2, 5])).round(3).tolist()  # log(16 / 2)
    [[2.079, -inf]]
    """
    inputs.instance(data, "data", Matching)
    sides = sides_of(both_sides(shocks), data)
    check_invertible(data)
    table, observed = revealed(sides, data), data.couples > 0
    table = table if data.has_singles else without_main_effects(table, observed)
    return np.where(observed, table, -np.inf)


def revealed(sides: tuple[Side, Side], data: Matching) -> np.ndarray:
    """(X, Y) U + V. It is finite everywhere, but means nothing in an empty cell."""
    x, y = (
        side.scale[:, None] * (by_cell - _log(singles)[:, None])
        for side, _, singles, by_cell in _by_side(sides, data)
    )
    return x + y.T


def expected_shocks(sides: tuple[Side, Side], matching: Matching) -> float:
    """The total of the shocks that people receive in a matching: its generalised entropy."""
    total = 0.0
    for side, couples, singles, by_cell in _by_side(sides, matching):
        log_people = _log(couples.sum(axis=1) + singles)
        married = (couples * (log_people[:, None] - by_cell)).sum(axis=1)
        total += side.scale @ (married + singles * (log_people - _log(singles)))
    return float(total)


def _by_side(
    sides: tuple[Side, Side], data: Matching
) -> Iterator[tuple[Side, np.ndarray, np.ndarray, np.ndarray]]:
    """Tastes, couples, singles and ρ log μ_xy + (1 - ρ) log μ_xg, with own types in rows."""
    tables = (data.couples, data.x_singles), (data.couples.T, data.y_singles)
    for side, (couples, singles) in zip(sides, tables, strict=True):
        member = side.membership(couples.shape[1])
        rho, in_nest = side.rho @ member.T, couples @ member @ member.T
        yield side, couples, singles, rho * _log(couples) + (1 - rho) * _log(in_nest)


def _log(counts: np.ndarray) -> np.ndarray:
    return np.log(np.where(counts > 0, counts, 1))
