"""The simulated moment-matching estimator."""

from typing import Any

from ..finite.economy import Drawn
from ..finite.engine.columns import METHODS
from ..finite.simulation import plan_draws
from ..model.markets import Markets
from ..model.matching import Matching
from ..model.sampling import samplings_of
from ..model.shocks import ShocksLike, both_sides
from ..model.shocks.base import BuiltIn
from ..results.equilibrium import Equilibrium
from ..results.fit import Fit
from ..support import inputs
from ..support.threads import one_blas_thread
from .fitting import fit_model


@one_blas_thread
def estimate(
    data: Matching | Markets,
    basis: Any,
    shocks: ShocksLike,
    seed: int = 0,
    draws: int | None = None,
    method: str = "auto",
    *,
    sampling: str = "households",
    sample_size: float | None = None,
    scheme: str | None = None,
    start: Fit | Equilibrium | None = None,
    progress: bool | None = None,
) -> Fit:
    """Find the surplus Φ = basis · λ whose equilibrium reproduces the data's moments.

    With W the social surplus of the simulated individuals, λ maximises μ̂·Φ - W(Φ), so that
    basisᵀ μ = basisᵀ μ̂ (Proposition 5). `fit.value` is W(Φ) - μ̂·Φ there, the optimum of that LP.

    Args:
        data: a `Matching`, or `Markets` that share the coefficients and shock parameters.
        basis: an (X, Y, K) array, a dict of (X, Y) tables by name, a formula over both partners'
            attributes, or a frame from `make_basis`. For `Markets`, also a dict of these by market.
        shocks: a distribution or a pair (x side, y side). Parameters marked `Free` are estimated.
        seed, draws, scheme: as in `Market.simulate`, which gives the same individuals. Without
            `draws`, they are about the count per type, within limits, and the scheme defaults to
            "importance" if the data have cells too rare for them; see `fit.draws` and `fit.scheme`.
        method: as in `solve`.
        sampling: "households" if the data are a sample of households, "market" if they are one
            whole finite market. It changes the standard errors only.
        sample_size: the number of households behind counts that are scaled, in all markets.
            Data read with their survey weights need none.
        start: an earlier result on the same types, to save time.

    >>> import numpy as np
    >>> import tumatch_jax as tm
    >>> data = Matching([[400, 100], [100, 400]], [250, 250], [250, 250])
    >>> fit = estimate(data, "I(1 * (x == y))", tm.Logit(), draws=8192)
    >>> closed_form = np.log([100**2 / 250**2, 4**2])
    >>> bool((abs(fit.params - closed_form) < fit.std_errors).all())
    True
    """
    size = samplings_of(data, sampling, sample_size)[1]
    inputs.one_of(method, "method", METHODS)
    seed, pair = inputs.whole_number(seed, "seed", 0), both_sides(shocks)
    draws, scheme = plan_draws(data, pair, draws, scheme, size)
    draws = inputs.whole_number(draws, "draws", 2)
    options = f", sampling={sampling!r}" * (sampling != "households")
    options += f", sample_size={size:.10g}" * (sample_size is not None)
    call = f" Or avoid the simulation: tm.large.estimate(data, basis, shocks{options})."
    call *= all(isinstance(side, BuiltIn) for side in pair)
    provider = Drawn(seed, draws, scheme, method, progress, call)
    return fit_model(data, basis, pair, provider, "moments", sampling, sample_size, start, progress)
