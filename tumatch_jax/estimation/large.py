"""The estimators of the large market."""

from typing import Any

from ..limit.economy import Large
from ..limit.gumbel.family import STANDARD
from ..model.markets import Markets
from ..model.matching import Matching
from ..model.shocks import ShocksLike, both_sides
from ..results.equilibrium import Equilibrium
from ..results.fit import Fit
from ..support import inputs
from ..support.threads import one_blas_thread
from .fitting import METHODS, fit_model


@one_blas_thread
def estimate(
    data: Matching | Markets,
    basis: Any,
    shocks: ShocksLike = STANDARD,
    method: str = "moments",
    *,
    sampling: str = "households",
    sample_size: float | None = None,
    seed: int = 0,
    points: int | None = None,
    start: Fit | Equilibrium | None = None,
    progress: bool | None = None,
) -> Fit:
    """Estimate Φ = basis · λ in the large-market limit, without simulating individuals.

    Args:
        data, basis, sampling, sample_size, start: as in `tm.estimate`.
        shocks: a built-in distribution or a pair of them. Parameters marked `Free` are estimated.
        method: "moments" makes basisᵀ μ = basisᵀ μ̂, and `fit.value` is W(Φ) - μ̂·Φ.
            "distance" brings Φ nearest to `surplus(data)` over the cells that have couples;
            `fit.value` is the χ² statistic of `fit.test`. "likelihood" maximises the households'
            log-likelihood, and `fit.value` is its mean, before any correction for random points.
        seed, points: the random points per type, where the shocks allow no exact method. More
            points are slower and more accurate. Their noise is counted in the standard errors,
            and by default they grow until it is under 10% of every variance and, up to 32 types a
            side, `fit.statistics["log_likelihood_error"]` is under 0.25.

    >>> data = Matching([[400, 100], [100, 400]], [250, 250], [250, 250])
    >>> estimate(data, "I(1 * (x == y))").params.round(4).tolist()  # log(100² / 250²), log(4²)
    [-1.8326, 2.7726]
    """
    inputs.one_of(method, "method", METHODS)
    provider, pair = Large.checked(seed, points), both_sides(shocks)
    return fit_model(data, basis, pair, provider, method, sampling, sample_size, start, progress)
