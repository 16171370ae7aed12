"""Logit and nested logit. Each shock is a Gumbel variable centred on zero, times the scale."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...support import inputs
from ...support.errors import InputError
from . import transforms
from .base import (
    BuiltIn,
    Sampler,
    by_group,
    by_own_type,
    check_scale,
    numbers,
    partner_column,
    per_type,
)
from .free import at_start, ranged
from .terms import Gumbel, Nesting, Reader, Term


@dataclass(frozen=True, eq=False, repr=False)
class Logit(BuiltIn):
    """Independent Gumbel shocks, as in Choo and Siow: mean 0, variance (π·scale)² / 6.

    Args:
        scale: a number, or one per own type.
    """

    scale: Any = ranged(1e-6, default=1.0)

    def _check(self) -> None:
        check_scale(self.scale, "scale")

    def _nesting(self, own: pd.Index, partners: pd.Index) -> Nesting:
        scale = by_own_type(self.scale, "scale", own)
        return Nesting(scale, np.zeros(len(partners), int), np.ones((1, 1)))

    def _terms(self, own: pd.Index, partners: pd.Index, read: Reader) -> list[Term]:
        return [Gumbel(per_type(self.scale, "scale", own, read))]

    def _sampler(self, own: pd.Index, partners: pd.Index) -> Sampler:
        return Sampler(
            transforms.logit, {"scale": by_own_type(self.scale, "scale", own)}, len(partners) + 1
        )


@dataclass(frozen=True, eq=False, repr=False)
class NestedLogit(BuiltIn):
    """Gumbel shocks with correlation 1 - rho² within a nest. Staying single is its own nest.

    Args:
        nests: a nest label per partner type, or the name of one of the partners' attributes.
        rho: in (0, 1]; 1 is logit. A number, a dict by nest, or an array over the sorted nest
            labels; shape (own types, nests) or (own types, 1) varies it by own type.
        scale: a number, or one per own type.
    """

    nests: Any
    rho: Any = ranged(0.01, 1.0)
    scale: Any = ranged(1e-6, default=1.0)

    def _check(self) -> None:
        check_scale(self.scale, "scale")
        rho = numbers(self.rho, "rho")
        inputs.refuse((rho <= 0) | (rho > 1), rho, "rho", "it must be in (0, 1], where 1 is logit")

    def _nesting(self, own: pd.Index, partners: pd.Index) -> Nesting:
        column = partner_column(self.nests, "nests", partners)
        nest, labels = pd.factorize(column, sort=True)
        rho = by_group(self.rho, "rho", labels, own, "nest")
        by_position = not isinstance(at_start(self.rho), Mapping | pd.Series | pd.DataFrame)
        two_orders = not pd.api.types.is_numeric_dtype(labels) and not labels.equals(
            column.unique()
        )
        if by_position and two_orders and np.ptp(rho, axis=1).any():
            raise InputError(
                f"rho is ambiguous: the nests {inputs.listed(column.unique())} are not in sorted "
                "order; give rho as a dict by nest"
            )
        return Nesting(by_own_type(self.scale, "scale", own), nest, rho)

    def _terms(self, own: pd.Index, partners: pd.Index, read: Reader) -> list[Term]:
        nest = self._nesting(own, partners).nest
        labels = pd.factorize(partner_column(self.nests, "nests", partners), sort=True)[1]
        rho = read(self.rho, lambda entries: by_group(entries, "rho", labels, own, "nest"))
        return [Nesting(per_type(self.scale, "scale", own, read), nest[None], rho)]

    def _sampler(self, own: pd.Index, partners: pd.Index) -> Sampler:
        scale, nest, rho = self._nesting(own, partners)
        parameters = {"scale": scale, "nest": nest[None], "rho": rho}
        return Sampler(transforms.nested_logit, parameters, len(partners) + 1 + 2 * rho.shape[1])


def nesting_of(shocks: Logit | NestedLogit, own: pd.Index, partners: pd.Index) -> Nesting:
    """The arrays of a member of the logit family, over one side's types."""
    return shocks._nesting(own, partners)
