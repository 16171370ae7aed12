"""Logit and nested logit shocks as arrays."""

from typing import Any, NamedTuple

import numpy as np

from ...model.matching import Matching
from ...model.shocks import Logit, NestedLogit, Shocks
from ...model.shocks.gumbel import nesting_of
from ...support import inputs
from ...support.errors import InputError

STANDARD = Logit()


class Side(NamedTuple):
    """One side's tastes, in NumPy or JAX arrays."""

    scale: Any  # (own,)
    nest: Any  # (partners,) position of each partner type's nest; None for plain logit
    rho: Any  # (own, nests); a column of ones for plain logit

    def membership(self, partners: int) -> np.ndarray:
        """(partners, nests) 1 where the partner type is in the nest."""
        nest = np.zeros(partners, int) if self.nest is None else self.nest
        return np.eye(self.rho.shape[1])[nest]


def sides_of(pair: tuple[Shocks, Shocks], types: Matching) -> tuple[Side, Side]:
    """The arrays of (x shocks, y shocks), over the types of a matching."""
    labels = types.x_labels, types.y_labels
    sides = []
    for shocks, own, partners in zip(pair, labels, labels[::-1], strict=True):
        if not isinstance(shocks, Logit | NestedLogit):
            raise InputError(
                f"shocks: {type(shocks).__name__} has no closed form; use tm.Logit or "
                "tm.NestedLogit, or simulate with tm.solve, tm.invert or tm.estimate"
            )
        scale, nest, rho = nesting_of(shocks, own, partners)
        scale, rho = scale * np.ones(len(own)), rho * np.ones((len(own), 1))
        cure = "the closed forms need a positive scale; tm.solve takes shocks of scale 0"
        inputs.refuse(scale <= 0, scale, "scale", cure, own)
        sides.append(Side(scale, nest if isinstance(shocks, NestedLogit) else None, rho))
    return sides[0], sides[1]
