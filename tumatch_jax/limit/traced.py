"""The large market for estimators that JAX traces, under the methods with no random error.

A traced `solve` is one pass over demand, at the transfers that its start predicts. After a very
short step they clear the market. After a longer one the caller removes the excess that is left.
"""

import contextlib
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..demand.interface import Economy, Guess, State
from ..demand.response import Noise, Response, Shifts
from ..model.matching import Matching, stacked, with_counts
from ..model.shocks import Shocks
from ..model.shocks.free import free_parameters, just_inside
from ..support.errors import SolveError
from .cleared import Cleared, as_shifts
from .clearing import Clearing
from .economy import LargeEconomy
from .integration.integral import Form, Integral, traced_demand
from .integration.tracing import traced_integral
from .newton import Market
from .side import Choices

_MOST_CELLS = 1024  # each step factors a matrix of cells by cells


def can_be_traced(economy: Economy) -> bool:
    """Larger tables and random points already keep a device busy, one fit at a time."""
    return (
        isinstance(economy, LargeEconomy)
        and not any(side.points for side in economy.sides)
        and economy.data.couples.size <= _MOST_CELLS
        and economy.data.unreported is None
    )


class Outline(NamedTuple):
    """What a traced market needs beside its counts and shocks."""

    blank: Matching  # its types and forbidden cells
    fineness: tuple[list[float], ...]  # of each side's grids
    work: tuple[int, int]  # about the entries of one pass: in all, and at once

    @classmethod
    def of(cls, economy: LargeEconomy, reached: np.ndarray) -> "Outline":
        """With grids for the shock parameters' starts, and each usable row of values `reached`."""
        found = [economy.sides]
        for values in reached:
            with contextlib.suppress(SolveError):
                found.append(economy.sides_at(values))
        fineness = (np.max([pair[k].fineness for pair in found], axis=0).tolist() for k in (0, 1))
        solves = 4 * economy.data.couples.size**2
        work = np.max([np.add(x.work, y.work) + solves for x, y in found], axis=0)
        blank = with_counts(economy.data, 0 * stacked(economy.data))
        return cls(blank, tuple(fineness), tuple(work.tolist()))


class TracedEconomy(Economy):
    """Without `slopes`, its states have no derivatives, and cost less."""

    def __init__(self, outline: Outline, pair: tuple[Shocks, Shocks], slopes: bool) -> None:
        super().__init__(outline.blank, pair)
        self._fineness, self._slopes = outline.fineness, slopes

    def integral(self, side: int, values: jax.Array) -> tuple[Integral, jax.Array]:
        """And whether it holds at these values."""
        labels = self.data.x_labels, self.data.y_labels
        view = self.specification[side], labels[side], labels[1 - side]
        return traced_integral(
            *view, (0, side), None, self.parameters, values, self._fineness[side]
        )

    def solve(
        self, surplus: Any, n: Any, m: Any, values: Any, start: State | Guess | None = None
    ) -> "TracedState":
        assert start is not None
        (x, x_holds), (y, y_holds) = (self.integral(side, values) for side in (0, 1))
        scales = x.scale[: len(n)], y.scale[: len(m)]
        market = Market.of(surplus, n, m, scales, self.data.has_singles)
        transfers: Any = start.transfers
        if isinstance(start, Cleared):
            transfers = start.predicted_transfers(surplus, values)
        transfers = jnp.where(x_holds & y_holds, transfers, jnp.nan)
        form: Form = "blocks" if self._slopes else None
        utilities = market.utilities(transfers)
        ours, theirs = traced_demand(x, utilities[0], form), traced_demand(y, utilities[1], form)
        choices, slopes = (ours.choices, theirs.choices), (ours.slopes, theirs.slopes)
        errors = ours.errors, theirs.errors
        point = Clearing(transfers, utilities, choices, errors, *market.excess(*choices), 0, None)
        return TracedState(self, market, point, values, slopes)

    def guess(self, values: np.ndarray) -> Guess:
        raise NotImplementedError("a traced search starts from a fit")


class TracedState(Cleared):
    def __init__(
        self, economy: TracedEconomy, market: Market, point: Clearing, values: Any, slopes: Any
    ) -> None:
        super().__init__(economy.data, market, point, values)
        self._economy, self._slopes = economy, slopes

    @cached_property
    def response(self) -> Response:
        return Response(self.matching, *(side.matrices for side in self._slopes))

    @cached_property
    def shock_slopes(self) -> Shifts:
        return as_shifts(self._choice_slopes(0), self._choice_slopes(1))

    def _choice_slopes(self, side: int) -> Choices:
        economy, utilities = self._economy, jnp.asarray(self.point.utilities[side])
        if not free_parameters((economy.specification[side], None)):
            shapes = ((*utilities.shape[:k], len(self.values)) for k in (2, 1))
            return Choices(*map(jnp.zeros, shapes))

        def choices(values: jax.Array) -> Choices:
            return traced_demand(economy.integral(side, values)[0], utilities, None).choices

        return jax.jacfwd(choices)(just_inside(economy.parameters, self.values))

    @property
    def noise(self) -> Noise:
        x, y = self.surplus.shape
        return Noise(np.zeros((x, 0, y)), np.zeros((y, 0, x)), np.zeros((x, 0)), np.zeros((y, 0)))
