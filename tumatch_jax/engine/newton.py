"""Newton's method on the smoothed dual of a pool.

With max replaced by τ·logsumexp(·/τ), the pool is a fixed sparse matrix of exp(-regret/τ), and
prices only rescale its columns. A gradient costs two sparse products and no exponential per
option. Here prices are in units of τ, as offsets from the pool's anchor.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from .pool import Pool
from .program import Program

P = dict(steps=12, damp=4.0, floor=1e-3, tol=0.3, rtol=0.05, direct=350, assemble=5.0, maxmove=8.0, sink=1, rel=0.0)


class Point(NamedTuple):
    offset: np.ndarray  # (prices,)
    boost: np.ndarray  # (live slots,) exp of the utilities' offsets
    total: np.ndarray  # (people,) each individual's sum of exponentials
    demand: np.ndarray  # (live slots,) of the pool's people
    value: float


class SmoothedPool:
    """The smoothed dual, over the slots and cell prices that the pool touches ("live")."""

    def __init__(self, program: Program, pool: Pool, temperature: float) -> None:
        self.program, self.pool = program, pool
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

    def by_cell(self, by_slot: np.ndarray) -> np.ndarray:
        return np.bincount(self.cell_of, by_slot, self.n_cells)

    def moments(self, demand: np.ndarray) -> np.ndarray:
        return np.concatenate([self.by_cell(self.sign * demand), demand @ self.border])

    def at(self, offset: np.ndarray) -> Point:
        boost = np.exp(self.shift(offset))
        total = self.kernel @ boost
        demand = boost * (self.kernel_t @ (self.pool.weight / total))
        return Point(offset, boost, total, demand, self.pool.weight @ np.log(total) + self.slope @ offset)

    def shares(self, point: Point) -> sparse.csr_array:
        """S, (people, live slots), such that the curvature by slot is diag(demand) - SᵀS."""
        data = self.kernel.data * point.boost.take(self.kernel.indices)
        data *= (np.sqrt(self.pool.weight) / point.total).take(self.pool.owner)
        return sparse.csr_array((data, self.kernel.indices, self.kernel.indptr), self.kernel.shape)


def minimise(
    program: Program, pool: Pool, temperature: float, grain: np.ndarray, reach: float
) -> tuple[np.ndarray, bool, int]:
    """(change in prices, converged, steps). Stops early once utilities have moved by `reach`·τ.

    `grain` is the weight of a typical individual by cell price: imbalances far below it are ignored.
    """
    dual = SmoothedPool(program, pool, temperature)
    grain = grain[dual.prices[: dual.n_cells]]
    point = dual.at(np.zeros(len(dual.prices)))
    converged, steps = not len(dual.prices), 0
    while not converged and steps < P["steps"]:
        steps += 1
        for _ in range(P["sink"]):
            point = _balance_cells(dual, point, P["floor"] * grain)
        gradient = dual.moments(point.demand) + dual.slope
        step = _newton_step(dual, point, gradient, P["floor"] * grain)
        move = max(np.abs(dual.shift(step)).max(initial=0), np.abs(step).max())
        length = min(1.0, P["maxmove"] / max(move, 1e-300))
        for _ in range(8):
            trial = dual.at(point.offset + length * step)
            if trial.value <= point.value + 0.1 * length * (gradient @ step):
                point = trial
                break
            length /= 2.5
        converged = move < P["tol"]
        if P.get("log"): print(f"      move {move:.2f} len {length:.2f} dec {-gradient@step/grain.mean():.3g} n={len(step)} cg={P.get('it')}")
        if max(np.abs(dual.shift(point.offset)).max(initial=0), np.abs(point.offset).max()) > reach:
            break
    change = np.zeros(len(program.target))
    change[dual.prices] = temperature * point.offset
    return change, converged, steps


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
    dual: SmoothedPool, point: Point, gradient: np.ndarray, floor: np.ndarray
) -> np.ndarray:
    n, sign, border = dual.n_cells, dual.sign, dual.border
    # Damping in proportion to the gradient bounds the step where there is no curvature.
    damping = np.abs(gradient) / P["damp"] + np.append(floor, np.full(border.shape[1], floor.mean()))
    shares = dual.shares(point)
    own = np.bincount(shares.indices, shares.data**2, len(sign))
    diagonal = dual.by_cell(np.maximum(point.demand - own, 0) * np.abs(sign)) + damping[:n]
    direct = len(gradient) <= P["direct"]
    sizes = dual.pool.sizes
    if sizes @ sizes <= P["assemble"] * shares.nnz + 20_000:
        overlap = shares.T @ shares
        times = overlap.__matmul__
    else:
        transposed = shares.T
        direct = False

        def times(v):
            return transposed @ (shares @ v)

    bent = point.demand[:, None] * border - times(border) if border.size else border
    corner = border.T @ bent + np.diag(damping[n:])
    if direct:
        rows, columns = overlap.indices, np.repeat(np.arange(len(sign)), np.diff(overlap.indptr))
        hessian = np.zeros((len(gradient), len(gradient)))
        flat = dual.cell_of[rows] * n + dual.cell_of[columns]
        hessian[:n, :n] = np.bincount(flat, -overlap.data * sign[rows] * sign[columns], n * n).reshape(n, n)
        hessian[np.arange(n), np.arange(n)] = diagonal
        for k in range(border.shape[1]):
            hessian[n + k, :n] = dual.by_cell(sign * bent[:, k])
        hessian[n:, n:] = corner
        P["it"] = 0
        _, step, failed = scipy.linalg.lapack.dposv(hessian, -gradient, lower=True)
        if not failed:
            return step

    def hessian_times(v: np.ndarray) -> np.ndarray:
        shift = dual.shift(v)
        P["it"] += 1
        return dual.moments(point.demand * shift - times(shift)) + damping * v

    P["it"] = 0
    scale = np.concatenate([diagonal, np.ones(len(corner))]) ** -0.5
    values, vectors = np.linalg.eigh(corner)
    root = (vectors / np.sqrt(np.maximum(values, damping.min()))) @ vectors.T

    def whiten(v: np.ndarray) -> np.ndarray:
        v = scale * v
        if len(root):
            v[n:] = root @ v[n:]
        return v

    operator = LinearOperator((len(gradient),) * 2, lambda v: whiten(hessian_times(whiten(v))), dtype=float)
    return whiten(cg(operator, -whiten(gradient), rtol=P["rtol"], maxiter=200)[0])
