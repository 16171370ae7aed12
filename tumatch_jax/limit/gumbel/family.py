"""Logit and nested logit shocks as arrays."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...model.shocks import Logit, NestedLogit, ShocksLike, both_sides
from ...model.shocks.gumbel import nesting_of
from ...support import inputs
from ...support.errors import InputError

STANDARD = Logit()


class Side(NamedTuple):
    """One side's tastes, in NumPy or JAX arrays."""

    scale: Any  # (own,)
    nest: Any  # (partners,) position of each partner type's nest; None for plain logit
    rho: Any  # (own, nests); a column of ones for plain logit


def require_closed_form(shocks: ShocksLike) -> None:
    for side in both_sides(shocks):
        if not isinstance(side, Logit | NestedLogit):
            raise InputError(
                f"shocks: {type(side).__name__} has no closed form; use tm.Logit or "
                "tm.NestedLogit, or call the function of the same name in tm.large"
            )


def side_of(shocks: Any, own: pd.Index, partners: pd.Index) -> Side:
    """The arrays of a `Logit` or `NestedLogit` over one side's types."""
    scale, nest, rho = nesting_of(shocks, own, partners)
    scale, rho = scale * np.ones(len(own)), rho * np.ones((len(own), 1))
    cure = "the closed forms need a positive scale; tm.solve takes shocks of scale 0"
    inputs.refuse(scale <= 0, scale, "scale", cure, own)
    return Side(scale, nest if isinstance(shocks, NestedLogit) else None, rho)
