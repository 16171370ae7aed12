"""The simulated moment-matching LP (Proposition 5) for given individuals."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..model.matching import Matching
from .engine.columns import Run
from .engine.program import Program, market_program
from .market import Market
from .solving import matching_of, run


class MomentFit(NamedTuple):
    params: np.ndarray
    transfers: np.ndarray
    fitted: Matching
    program: Program
    run: Run

    @property
    def utilities(self) -> np.ndarray:
        return self.program.utilities(self.run.optimum.prices)


def match_moments(
    market: Market,
    data: Matching,
    basis: np.ndarray,
    method: str,
    start: tuple[np.ndarray, np.ndarray] | None,
    progress: bool | None,
) -> MomentFit:
    """`start` is a guess at the (transfers, surplus)."""
    populated = np.outer(data.n > 0, data.m > 0)
    # In an orthogonal basis with entries near 1, a box on the coefficients is a box on the surplus.
    orthogonal, triangle = np.linalg.qr(basis[populated])
    size = np.sqrt(populated.sum())
    columns = np.zeros(basis.shape)
    columns[populated] = orthogonal * size
    moments = np.tensordot(data.couples, columns, 2)
    closed = np.where(populated, 0, -np.inf)
    program = market_program(market._people, closed, market.singles, columns, moments)

    prices = None
    if start is not None:
        surplus = np.nan_to_num(start[1][populated], neginf=0)
        prices = np.concatenate([(start[0] * populated).ravel(), surplus @ orthogonal / size])
    result = run(program, method, prices, progress, "estimating")
    transfers, coefficients = np.split(result.optimum.prices, [populated.size])
    return MomentFit(
        scipy.linalg.solve_triangular(triangle, coefficients * size),
        transfers.reshape(populated.shape),
        matching_of(program, result.optimum.demand, market),
        program,
        result,
    )
