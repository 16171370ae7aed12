"""The equilibrium of a large market under any demand, and the inverse of one side's demand.

The transfers T solve, cell by cell,

    log(the x side's demand at Φ/2 - T) = log(the y side's demand at Φ/2 + T).

Partner types are substitutes, so raising each transfer with its excess demand converges from
anywhere. We take implicit steps along that flow, as long as the linearisation allows; near the
solution they are Newton's. From a cold start the surplus begins as small as the shocks, and grows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..demand.cell_system import CellSystem
from ..support.errors import SolveError
from .side import Choices, SideDemand

_TOLERANCE = 1e-12  # of the residual, relative to the size of its terms
_STEPS = 300
_HARMLESS = 1e-2  # a residual that the next step removes; refusing it would crawl along valleys
_SAME_SLOPES = 1e-5  # below this residual the last derivatives serve again
_COOLING = 3.0


class Clearing(NamedTuple):
    """What both sides choose at some transfers. Pairs are (x side, y side)."""

    transfers: np.ndarray  # (X, Y) 0 in closed cells
    utilities: tuple[np.ndarray, np.ndarray]  # (X, Y + 1) and (Y, X + 1)
    choices: tuple[Choices, Choices]
    excess: np.ndarray  # (X, Y) log of the x side's demand over the y side's
    log_couples: np.ndarray  # (X, Y) the mean of the two logs


class LargeMarket:
    """Two sides and a surplus, which is closed towards types that have nobody."""

    def __init__(
        self,
        sides: tuple[SideDemand, SideDemand],
        surplus: np.ndarray,
        n: np.ndarray,
        m: np.ndarray,
        singles: bool,
    ) -> None:
        self.sides, self.people, self.singles = sides, (n, m), singles
        self.surplus = np.where(np.outer(n > 0, m > 0), surplus, -np.inf)
        self.open = np.isfinite(self.surplus)
        self.log_people = [np.log(np.where(k > 0, k, 1)) for k in self.people]
        self.scale = float(np.mean([side.scale.mean() for side in sides]))
        self.steps = 0

    def at(self, transfers: np.ndarray, heat: float = 1.0) -> Clearing:
        """Demand at these transfers, if the shocks were `heat` times as large."""
        half = self.surplus / 2
        x, y = (
            # A type with nobody in it stays single, so that every row has an open option.
            np.column_stack([np.where(self.singles | (people == 0), 0, -np.inf), table / heat])
            for people, table in zip(
                self.people, (half - transfers, (half + transfers).T), strict=True
            )
        )
        choices = self.sides[0].choices(x), self.sides[1].choices(y)
        x_logs, y_logs = (
            side.log_shares[:, 1:] + logs[:, None]
            for side, logs in zip(choices, self.log_people, strict=True)
        )
        excess = np.subtract(x_logs, y_logs.T, out=np.zeros(half.shape), where=self.open)
        return Clearing(transfers, (x, y), choices, excess, (x_logs + y_logs.T) / 2)

    def slopes(self, point: Clearing) -> tuple[np.ndarray, np.ndarray]:
        """Each side's derivatives of log demand for partners."""
        a, b = (
            np.ascontiguousarray(side.slopes(utilities)[:, 1:, 1:])
            for side, utilities in zip(self.sides, point.utilities, strict=True)
        )
        return a, b

    def clear(self, start: np.ndarray | None, tick: Callable[[], Any]) -> Clearing:
        """The equilibrium, from transfers near it if there are any. Each step calls `tick`."""
        if start is not None:
            try:
                return self._newton(np.where(self.open, start, 0), 1.0, 0, _STEPS // 5, tick)
            except SolveError:
                pass  # too far to be of use
        best = np.append(self.surplus.max(axis=1), self.surplus.max(axis=0))
        gain = np.abs(best[best > (0 if self.singles else -np.inf)]).max(initial=0)
        heat, transfers = gain / (8 * self.scale), np.zeros(self.surplus.shape)
        while heat > 1:
            transfers = self._newton(transfers, heat, _HARMLESS, _STEPS, tick).transfers
            heat /= _COOLING
        return self._newton(transfers, 1.0, 0, _STEPS, tick)

    def _newton(
        self, transfers: np.ndarray, heat: float, enough: float, most: int, tick: Callable[[], Any]
    ) -> Clearing:
        point, reach, system, slopes = self.at(transfers, heat), 8 * self.scale, None, None
        sizes = np.abs(np.where(self.open, self.surplus, 0)) / heat
        finest = min(side.scale.min() for side in self.sides)
        for _ in range(most):
            error = np.abs(point.excess).max()
            terms = 1 + np.abs(np.where(self.open, point.log_couples, 0)) + sizes / finest
            if (np.abs(point.excess) <= enough + _TOLERANCE * terms).all():
                return point
            if not np.isfinite(error):
                break
            self.steps += 1
            tick()
            if system is None or error > _SAME_SLOPES:
                slopes = slopes or self.slopes(point)
                # This damping bounds every cell's step by `reach`.
                damping = (np.abs(point.excess) + 1e-3 * error) / reach
                system = CellSystem(*slopes, np.exp(point.log_couples), self.singles, damping)
            step = system.solve(point.excess.reshape(-1, 1), 1e-6).reshape(sizes.shape)
            trial = self.at(point.transfers + heat * step, heat)
            surprise = np.abs(trial.excess - damping * step).max()
            allowed, length = max(error / 2, _HARMLESS), min(np.abs(step).max(), reach)
            if surprise <= allowed:
                reach = max(reach, (3 if surprise <= allowed / 4 else 1) * length)
                system = system if np.abs(trial.excess).max() < error / 100 else None
                point, slopes = trial, None
            else:
                reach, system = length / 2, None
        raise SolveError(
            f"the large market's equilibrium did not converge in {self.steps} steps; if the shocks "
            "are negligible beside the surplus, raise their scale or use tm.solve"
        )


def inverse_slopes(side: SideDemand, utilities: np.ndarray, log_shares: np.ndarray) -> np.ndarray:
    """(own, options, options) ∂ utility / ∂ log count, for utilities whose level is pinned."""
    closed = np.isneginf(log_shares)
    level = (np.exp(log_shares) / side.scale[:, None])[:, None] * ~closed[..., None]
    return np.linalg.inv(
        side.slopes(utilities) + level + closed[..., None] * np.eye(closed.shape[1])
    )


def invert(side: SideDemand, log_shares: np.ndarray) -> np.ndarray:
    """(own, options) utilities that give these shares, by Newton's method type by type."""
    is_open = np.isfinite(log_shares)

    def shortfall(utilities: np.ndarray) -> np.ndarray:
        given = side.choices(utilities).log_shares
        return np.subtract(log_shares, given, out=np.zeros(given.shape), where=is_open)

    utilities = np.where(is_open, side.guess(log_shares), -np.inf)
    residual, pace = shortfall(utilities), np.ones((len(utilities), 1))
    for _ in range(_STEPS):
        errors = np.linalg.norm(residual, axis=1, keepdims=True)
        if errors.max() <= 1e-10:
            return utilities
        step = (inverse_slopes(side, utilities, log_shares) @ residual[..., None])[..., 0]
        trial = utilities + pace * step
        after = shortfall(trial)
        better = np.linalg.norm(after, axis=1, keepdims=True) < np.maximum(errors, 1e-11)
        utilities, residual = np.where(better, trial, utilities), np.where(better, after, residual)
        pace = np.where(better, np.minimum(2 * pace, 1), pace / 2)
    raise SolveError(
        "no utilities were found that give the data's shares; the shocks may be nearly singular, "
        "so add an independent part to them, or use tm.invert"
    )
