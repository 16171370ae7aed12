"""The surplus that rationalises a matching in a large market."""

import numpy as np

from ..model.identification import check_invertible, without_main_effects
from ..model.matching import Matching, require_reported
from ..model.shocks import ShocksLike, both_sides
from ..support import inputs
from ..support.threads import one_blas_thread
from .economy import Large
from .gumbel.family import STANDARD
from .inverse import invert, observed_shares, over_single


@one_blas_thread
def surplus(
    data: Matching, shocks: ShocksLike = STANDARD, *, seed: int = 0, points: int | None = None
) -> np.ndarray:
    """The (X, Y) surplus whose large-market equilibrium is exactly `data`.

    For logit of scale 1 it is log(μ_xy² / (μ_x0 μ_0y)). An empty cell gives -inf. Couples-only data
    reveal the surplus only up to a_x + b_y, so the best-fitting such term is taken out. `seed` and
    `points` are as in `solve`.

    >>> surplus(Matching([[4, 0]], [1], [2, 5])).round(3).tolist()  # log(16 / 2)
    [[2.079, -inf]]
    """
    inputs.instance(data, "data", Matching)
    economy = Large.checked(seed, points).economy(data, both_sides(shocks))
    check_invertible(data)
    require_reported(data)
    targets = observed_shares(data)
    u, v = (over_single(invert(*pair)) for pair in zip(economy.sides, targets, strict=True))
    table, observed = u + v.T, data.couples > 0
    table = table if data.has_singles else without_main_effects(table, observed)
    return np.where(observed, table, -np.inf)
