"""`tm.large` for logit and nested logit alone, where everything is in closed form."""

from typing import Any

import numpy as np

from . import large
from .analysis.checking import LogitCheck
from .limit.gumbel.family import STANDARD, require_closed_form
from .limit.gumbel.pure import Solution, equilibrium
from .model.markets import Markets
from .model.matching import Matching
from .model.shocks import ShocksLike, both_sides
from .model.shocks.free import free_parameters
from .results.equilibrium import Equilibrium
from .results.fit import Fit
from .support import inputs
from .support.errors import InputError

__all__ = ["LogitCheck", "Solution", "check", "equilibrium", "estimate", "solve", "surplus"]


def solve(
    surplus: Any, n: Any, m: Any, shocks: ShocksLike = STANDARD, *, singles: bool = True
) -> Equilibrium:
    """`tm.large.solve` under `Logit` or `NestedLogit`."""
    require_closed_form(shocks)
    return large.solve(surplus, n, m, shocks, singles=singles)


def surplus(data: Matching, shocks: ShocksLike = STANDARD) -> np.ndarray:
    """`tm.large.surplus` under `Logit` or `NestedLogit`."""
    require_closed_form(shocks)
    return large.surplus(data, shocks)


def estimate(
    data: Matching | Markets,
    basis: Any,
    shocks: ShocksLike = STANDARD,
    method: str = "moments",
    *,
    sampling: str = "households",
    sample_size: float | None = None,
) -> Fit:
    """`tm.large.estimate` under `Logit` or `NestedLogit`. "moments" takes no `Free` here."""
    require_closed_form(shocks)
    names = [parameter.name for parameter in free_parameters(both_sides(shocks))]
    if names and method == "moments":
        raise InputError(
            f"shocks: moment matching has no moments for {inputs.listed(names)}; use "
            "method='likelihood' or 'distance', or give numbers in place of Free"
        )
    return large.estimate(data, basis, shocks, method, sampling=sampling, sample_size=sample_size)


def check(
    surplus: Any,
    n: Any,
    m: Any,
    seed: int = 0,
    *,
    shocks: ShocksLike = STANDARD,
    draws: int | None = None,
    simulated_shocks: ShocksLike | None = None,
    singles: bool = True,
    significance: float = 0.01,
) -> LogitCheck:
    """`tm.large.check` under `Logit` or `NestedLogit`."""
    require_closed_form(shocks)
    options: dict[str, Any] = {"draws": draws, "singles": singles, "significance": significance}
    return large.check(
        surplus, n, m, seed, shocks=shocks, simulated_shocks=simulated_shocks, **options
    )
