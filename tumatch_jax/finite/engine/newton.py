"""Newton's method on the smoothed dual of a pool.

With max replaced by τ·logsumexp(·/τ), the pool is a fixed sparse matrix of exp(-regret/τ), and
prices only rescale its columns. A gradient costs two sparse products and no exponential per
option. Here prices are in units of τ, as offsets from the pool's anchor.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from .pool import Pool
from .program import Program

_MOST_STEPS = 12
_LONGEST_STEP = 8.0
_SHORT_STEP = 1.5  # after one this short, the next temperature will do the rest
_LARGEST_DIRECT = 350  # prices; beyond, conjugate gradients beat a dense factorisation


class Point(NamedTuple):
    offset: np.ndarray  # (live prices,)
    boost: np.ndarray  # (live slots,) exp of the utilities' offsets
    total: np.ndarray  # (people,) each individual's sum of exponentials
    demand: np.ndarray  # (live slots,) of the pool's people
    value: float


class Progress(NamedTuple):
    change: np.ndarray  # (prices,) in units of utility
    moved: float  # the largest change in a live utility, in temperatures
    converged: bool
    steps: int


class SmoothedPool:
    """The smoothed dual, over the slots and prices that the pool touches ("live")."""

    def __init__(self, program: Program, pool: Pool, temperature: float) -> None:
        self.pool = pool
        touched = np.bincount(pool.slot, minlength=len(program.base)) > 0
        self.slots = np.flatnonzero(touched)
        columns = (np.cumsum(touched, dtype=np.int32) - 1).take(pool.slot)
        kernel = np.exp(pool.regrets(pool.anchor) / -temperature)
        shape = (len(pool.person), len(self.slots))
        self.kernel = sparse.csr_array((kernel, columns, pool.starts.astype(np.int32)), shape)
        self.kernel_t = self.kernel.T
        self.sign, self.border = program.sign[self.slots], program.border[self.slots]
        slope = program.moments(pool.decided) - program.target
        live = slope[: program.n_cells] != 0
        live[program.price_of[self.slots]] = True
        self.n_cells = int(live.sum())
        self.cell_of = (np.cumsum(live) - 1)[program.price_of[self.slots]]
        self.prices = np.append(np.flatnonzero(live), np.arange(program.n_cells, len(slope)))
        self.slope = slope[self.prices]

    def shift(self, offset: np.ndarray) -> np.ndarray:
        cells = self.sign * offset.take(self.cell_of)
        return cells + self.border @ offset[self.n_cells :] if self.border.size else cells

    def length(self, offset: np.ndarray) -> float:
        return max(np.abs(self.shift(offset)).max(initial=0), np.abs(offset).max(initial=0))

    def by_cell(self, by_slot: np.ndarray) -> np.ndarray:
        return np.bincount(self.cell_of, by_slot, self.n_cells)

    def moments(self, demand: np.ndarray) -> np.ndarray:
        return np.concatenate([self.by_cell(self.sign * demand), demand @ self.border])

    def at(self, offset: np.ndarray) -> Point:
        boost = np.exp(self.shift(offset))
        total = self.kernel @ boost
        demand = boost * (self.kernel_t @ (self.pool.weight / total))
        value = self.pool.weight @ np.log(total) + self.slope @ offset
        return Point(offset, boost, total, demand, value)

    def at_anchor(self) -> Point:
        return self.at(np.zeros(len(self.prices)))

    def shares(self, point: Point) -> sparse.csr_array:
        """S, (people, live slots), such that the curvature by slot is diag(demand) - SᵀS."""
        data = self.kernel.data * point.boost.take(self.kernel.indices)
        data *= (np.sqrt(self.pool.weight) / point.total).take(self.pool.owner)
        return sparse.csr_array((data, self.kernel.indices, self.kernel.indptr), self.kernel.shape)


def minimise(
    program: Program,
    pool: Pool,
    temperature: float,
    negligible: np.ndarray,
    reach: float,
    thorough: bool,
) -> Progress:
    """Descend until the steps are short, or utilities have moved by `reach` temperatures.

    `negligible` is the imbalance, by price, that is not worth chasing. In an empty cell demand only
    tends to zero, and its price would otherwise never stop.
    """
    dual = SmoothedPool(program, pool, temperature)
    floor = negligible[dual.prices]
    point = dual.at_anchor()
    converged, steps = not len(dual.prices), 0
    # A few people too many in a large cluster of cells hardly show in the gradient's norm, yet
    # the whole cluster must move. Cooling brings that out, but under ties only a close solve does.
    tolerance = 1e-3 if thorough else 0.05
    while not converged and steps < _MOST_STEPS and dual.length(point.offset) <= reach:
        steps += 1
        for _ in range(2):
            point = _balance_cells(dual, point, floor[: dual.n_cells])
        gradient = dual.moments(point.demand) + dual.slope
        # Damping in proportion to the gradient bounds the step where there is no curvature.
        step = _newton_step(
            dual, point, gradient, np.abs(gradient) / _LONGEST_STEP + floor, tolerance
        )
        length = dual.length(step)
        converged = length < (0.01 if thorough else _SHORT_STEP)
        step *= _LONGEST_STEP / max(length, _LONGEST_STEP)
        for _ in range(8):
            trial = dual.at(point.offset + step)
            if trial.value <= point.value + 0.1 * (gradient @ step):
                point = trial
                break
            step /= 2.5
    change = np.zeros(len(program.target))
    change[dual.prices] = temperature * point.offset
    return Progress(change, float(dual.length(point.offset)), bool(converged), steps)


def _balance_cells(dual: SmoothedPool, point: Point, floor: np.ndarray) -> Point:
    """A Sinkhorn sweep. It settles at once the thin cells, where Newton would creep."""
    rising = dual.by_cell(point.demand * (dual.sign > 0)) + floor
    falling = dual.by_cell(point.demand * (dual.sign < 0)) + floor
    slope = dual.slope[: dual.n_cells]
    # The root of rising·exp(t) - falling·exp(-t) + slope.
    step = 0.5 * np.log(falling / rising) - np.arcsinh(slope / (2 * np.sqrt(rising * falling)))
    offset = point.offset.copy()
    offset[: dual.n_cells] += np.clip(step, -2, 2)
    return dual.at(offset)


def _newton_step(
    dual: SmoothedPool, point: Point, gradient: np.ndarray, damping: np.ndarray, tolerance: float
) -> np.ndarray:
    n, sign, border = dual.n_cells, dual.sign, dual.border
    shares = dual.shares(point)
    # Forming SᵀS costs the square of each individual's options; applying S twice is linear.
    few_options = dual.pool.sizes @ dual.pool.sizes <= 5 * shares.nnz + 20_000
    factors = [shares.T @ shares] if few_options else [shares, shares.T]

    def curvature_times(shift: np.ndarray) -> np.ndarray:
        product = shift
        for factor in factors:
            product = factor @ product
        return (point.demand * shift.T).T - product

    own = np.bincount(shares.indices, shares.data**2, len(sign))
    diagonal = dual.by_cell(np.maximum(point.demand - own, 0) * np.abs(sign)) + damping[:n]
    bent = curvature_times(border) if border.size else border
    corner = border.T @ bent + np.diag(damping[n:])

    if few_options and len(gradient) <= _LARGEST_DIRECT:
        overlap = factors[0]
        rows, columns = overlap.indices, np.repeat(np.arange(len(sign)), np.diff(overlap.indptr))
        places = dual.cell_of[rows] * n + dual.cell_of[columns]
        entries = -overlap.data * sign[rows] * sign[columns]
        hessian = np.zeros((len(gradient),) * 2)
        hessian[:n, :n] = np.bincount(places, entries, n * n).reshape(n, n)
        hessian[np.arange(n), np.arange(n)] = diagonal
        for k, column in enumerate(bent.T):
            hessian[n + k, :n] = dual.by_cell(sign * column)
        hessian[n:, n:] = corner
        _, step, failed = scipy.linalg.lapack.dposv(hessian, -gradient, lower=True)
        if not failed:
            return step

    whiten = _whitener(diagonal, corner, damping.min())

    def hessian_times(vector: np.ndarray) -> np.ndarray:
        vector = whiten(vector)
        return whiten(dual.moments(curvature_times(dual.shift(vector))) + damping * vector)

    # Whitening the system, not just preconditioning it, makes the tolerance fair to thin cells.
    operator = LinearOperator((len(gradient),) * 2, hessian_times, dtype=float)
    return whiten(cg(operator, -whiten(gradient), rtol=tolerance, maxiter=200)[0])


def _whitener(
    diagonal: np.ndarray, corner: np.ndarray, least: float
) -> Callable[[np.ndarray], np.ndarray]:
    """Multiply by the inverse square root of blockdiag(diagonal, corner)."""
    scale = diagonal**-0.5
    if not len(corner):
        return lambda vector: scale * vector
    values, vectors = np.linalg.eigh(corner)
    root = (vectors / np.sqrt(np.maximum(values, least))) @ vectors.T
    return lambda vector: np.append(scale * vector[: len(scale)], root @ vector[len(scale) :])
