"""Normal shocks that are alike for partner types who stand close together, as in age."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...support import inputs
from ...support.errors import InputError
from .base import BuiltIn, Sampler, check_scale, numbers, partner_column, per_type, sampler_of
from .free import free_parameters, ranged
from .normal import Probit
from .terms import Chain, Reader, Term, read_plainly


@dataclass(frozen=True, eq=False, repr=False)
class NeighbourShocks(BuiltIn):
    """Normal shocks with correlation `correlation ** |gap|` between two partner types' positions.

    Staying single is independent, with the same variance. Types at one position share one shock.

    Args:
        positions: the name of a numeric attribute of the partners, or a number per partner type.
        correlation: at a gap of 1, in [0, 1). A number, or one per own type.
        scale: the standard deviation: a number, or one per own type.
    """

    positions: Any
    correlation: Any = ranged(0.0, 0.99)
    scale: Any = ranged(1e-6, default=1.0)

    def _check(self) -> None:
        check_scale(self.scale, "scale")
        correlation = numbers(self.correlation, "correlation")
        bad = (correlation < 0) | (correlation >= 1)
        inputs.refuse(bad, correlation, "correlation", "it must be 0 or more, and below 1")
        if free_parameters((self.positions, None)):
            raise InputError("positions cannot be estimated; put tm.Free in the correlation")

    def _chain(self, own: pd.Index, partners: pd.Index, read: Reader) -> Chain:
        column = partner_column(self.positions, "positions", partners)
        positions = np.asarray(pd.to_numeric(np.asarray(column, object), errors="coerce"), float)
        if not np.isfinite(positions).all():
            raise InputError(
                f"positions holds {inputs.listed(column[~np.isfinite(positions)].unique())}; give "
                "a finite number for each partner type, such as the middle of an age band"
            )
        return Chain(
            positions[None],
            per_type(self.correlation, "correlation", own, read),
            per_type(self.scale, "scale", own, read),
        )

    def _terms(self, own: pd.Index, partners: pd.Index, read: Reader) -> list[Term]:
        return [self._chain(own, partners, read)]

    def _sampler(self, own: pd.Index, partners: pd.Index) -> Sampler:
        chain = self._chain(own, partners, read_plainly)
        cov = chain._replace(scale=np.ones(1)).covariance(len(partners) + 1)
        return sampler_of(Probit(self.scale, cov), own, partners)
