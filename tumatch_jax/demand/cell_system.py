"""Linear equations with an unknown per pair of types.

The x side ties the cells of a row together and the y side those of a column, so the matrix is
H = A + B, where A is block diagonal by row and B by column. Small systems are factored. Large ones
go to GMRES, preconditioned by the nearest logit market, whose blocks are a diagonal less a rank
one and which therefore reduces to X + Y equations.
"""

from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, gmres

from ..support.errors import SolveError

_ALWAYS_DENSE = 400  # cells
_LARGEST_DENSE = 5000
_BATCH = 64  # right-hand sides per GMRES run
_RIDGE = 1e-11  # a group of types that marries only within itself may share any constant


def by_row(a: np.ndarray, z: np.ndarray) -> np.ndarray:
    """A z for (X, Y, Y) blocks and (cells, M) columns."""
    return (a @ z.reshape(*a.shape[:2], z.shape[1])).reshape(z.shape)


def by_column(b: np.ndarray, z: np.ndarray) -> np.ndarray:
    """B z for (Y, X, X) blocks and (cells, M) columns."""
    table = z.reshape(b.shape[1], len(b), z.shape[1]).swapaxes(0, 1)
    return (b @ np.ascontiguousarray(table)).swapaxes(0, 1).reshape(z.shape)


class CellSystem:
    """Solves (A + B + damping) z = r, leaving at 0 the cells that nothing moves.

    Args:
        a, b: (X, Y, Y) and (Y, X, X), the rows of both divided by `weights`.
        weights: (X, Y) how much each cell matters.
        singles: without them a common shift is free, and the weighted mean of z is set to 0.
    """

    def __init__(
        self,
        a: np.ndarray,
        b: np.ndarray,
        weights: np.ndarray,
        singles: bool,
        damping: np.ndarray | float = 0.0,
    ) -> None:
        self.a, self.b, self.weights = a, b, weights
        diagonal = np.einsum("xyy->xy", a) + np.einsum("yxx->xy", b)
        live = diagonal + damping > 1e-200
        self.extra = np.where(live, damping + _RIDGE * diagonal, 1)
        self.diagonal = diagonal + self.extra
        self.rescale = (live / self.diagonal).reshape(-1, 1)
        self.live = live.reshape(-1, 1)
        mean = (weights * live).ravel()
        self.mean = mean / max(mean.sum(), 1e-300) * (not singles and not np.any(damping))

    def solve(self, right: np.ndarray, tolerance: float = 1e-10) -> np.ndarray:
        """z for (cells, M) right-hand sides."""
        cells, count = right.shape
        right = right * self.rescale
        if not right.any():
            return right
        factorable = cells <= _LARGEST_DENSE
        if not (factorable and ("_factors" in vars(self) or cells <= _ALWAYS_DENSE + 25 * count)):
            try:
                batches = np.array_split(right, -(-count // _BATCH), axis=1)
                return np.hstack([self._iterate(batch, tolerance) for batch in batches])
            except SolveError:
                if not factorable:
                    raise
        return scipy.linalg.lu_solve(self._factors, right, check_finite=False)

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        matrix: np.ndarray = np.zeros(2 * self.weights.shape)
        np.einsum("xyxk->xyk", matrix)[...] = self.a
        np.einsum("xyky->yxk", matrix)[...] += self.b
        matrix = matrix.reshape(self.weights.size, -1)
        np.einsum("ii->i", matrix)[...] += self.extra.ravel()
        matrix /= self.diagonal.reshape(-1, 1)
        if self.mean.any():
            matrix[self.live[:, 0]] += self.mean
        return scipy.linalg.lu_factor(matrix, overwrite_a=True, check_finite=False)

    def _iterate(self, right: np.ndarray, tolerance: float) -> np.ndarray:
        # Stacking the columns leaves the spectrum as it is, so one run serves them all.
        def product(flat: np.ndarray) -> np.ndarray:
            z = self._precondition(flat.reshape(right.shape))
            total = by_row(self.a, z) + by_column(self.b, z) + self.extra.reshape(-1, 1) * z
            return (total / self.diagonal.reshape(-1, 1) + self.live * (self.mean @ z)).ravel()

        lengths = np.maximum(np.abs(right).max(axis=0), 1e-300)
        operator = LinearOperator((right.size,) * 2, product, dtype=float)
        found, failed = gmres(
            operator, (right / lengths).ravel(), rtol=tolerance, restart=60, maxiter=8
        )
        if failed:
            raise SolveError(
                "the equilibrium's derivatives did not converge; merge types, or raise draws"
            )
        return self._precondition(found.reshape(right.shape)) * lengths

    @cached_property
    def _nearest_logit(self) -> tuple:
        u_x, v_x = _rank_one(self.a, self.weights)
        u_y, v_y = (table.T for table in _rank_one(self.b, self.weights.T))
        # The margin keeps this invertible, and its rounding small, where H is nearly singular.
        diagonal = (1 + 1e-4) * self.diagonal + u_x * v_x + u_y * v_y
        u_x, u_y = u_x / diagonal, u_y / diagonal
        links = np.block(
            [
                [np.diag((v_x * u_x).sum(axis=1)), v_x * u_y],
                [(v_y * u_x).T, np.diag((v_y * u_y).sum(axis=0))],
            ]
        )
        factors = scipy.linalg.lu_factor(np.eye(len(links)) - links, check_finite=False)
        return (self.diagonal / diagonal)[..., None], u_x, v_x, u_y, v_y, factors

    def _precondition(self, right: np.ndarray) -> np.ndarray:
        shrink, u_x, v_x, u_y, v_y, factors = self._nearest_logit
        z = shrink * right.reshape(*self.weights.shape, -1)
        sums = np.vstack([np.einsum("xy,xym->xm", v_x, z), np.einsum("xy,xym->ym", v_y, z)])
        levels = scipy.linalg.lu_solve(factors, sums, check_finite=False)
        z += u_x[..., None] * levels[: len(z), None] + u_y[..., None] * levels[len(z) :]
        return z.reshape(right.shape)


def _rank_one(blocks: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(u, v) by type such that -u vᵀ has the blocks' row sums off the diagonal."""
    v = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    rivals = np.maximum(np.einsum("xyy->xy", blocks) - blocks.sum(axis=2), 0)
    return rivals / np.maximum(1 - v, 1e-6), v
