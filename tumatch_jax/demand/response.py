"""How an equilibrium responds to small changes, and the variances that follow.

Let A and B be the derivatives of the two sides' demands for each cell with respect to their own
utilities U and V, and let e_x, e_y be shifts in those demands at fixed utilities. Demands stay
equal and δU + δV = δΦ, so with H = A + B

    δU = H⁻¹(B δΦ + e_y - e_x),    δμ = A δU + e_x.

Populations, shock parameters, sampling and simulation noise all act as such shifts. The closed
forms and the simulations differ only in where A and B come from.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.linalg import cg

from ..finite.engine.program import to_slots
from ..model.matching import Matching
from ..support.errors import SolveError

SAMPLINGS = ("households", "market")
_LARGEST_DENSE = 5000  # cells


class Shifts(NamedTuple):
    """M changes in what individuals do at fixed utilities."""

    demand: np.ndarray | sparse.csr_array  # (slots, M)
    utility: np.ndarray  # (X + Y, M) mean utility by type


class Sampling(NamedTuple):
    kind: str  # one of SAMPLINGS
    unit: float  # people counted per household actually sampled


class Response:
    """The linearised equilibrium around `matching`. Tables over cells are flattened by row.

    Args:
        curvature: (slots, slots) derivative of demand with respect to utility.
    """

    def __init__(self, matching: Matching, curvature: sparse.csr_array) -> None:
        self.matching = matching
        n_x, n_y = self.shape = matching.couples.shape
        self.x_slots = (np.arange(n_x)[:, None] * (n_y + 1) + np.arange(1, n_y + 1)).ravel()
        y_slots = n_x * (n_y + 1) + np.arange(n_y) * (n_x + 1) + np.arange(1, n_x + 1)[:, None]
        self.y_slots = y_slots.ravel()
        self.a = curvature[self.x_slots][:, self.x_slots]
        self.b = curvature[self.y_slots][:, self.y_slots]
        self._solve = _solver(self.a + self.b)
        self.x_shares = matching.couples / np.where(matching.n > 0, matching.n, 1)[:, None]
        self.y_shares = matching.couples / np.where(matching.m > 0, matching.m, 1)

    def to_surplus(self, change: np.ndarray) -> np.ndarray:
        """(cells, M) δμ for changes δΦ."""
        return self.a @ self._solve(self.b @ change)

    def propagate(
        self, change: np.ndarray | None = None, shifts: Shifts | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """δμ (cells, M) and δ(mean utility) (X + Y, M) for changes δΦ, shifts, or both."""
        e_x = e_y = np.zeros((len(self.x_slots), 1))
        if shifts is not None:
            e_x, e_y = (_dense(shifts.demand[slots]) for slots in (self.x_slots, self.y_slots))
        change = np.zeros(e_x.shape) if change is None else change
        u = self._solve(self.b @ change + e_y - e_x)
        gains = np.vstack(self._type_means(u, change - u))
        return self.a @ u + e_x, gains if shifts is None else gains + shifts.utility

    def populations(self) -> Shifts:
        """One more person of each type, x types first."""
        x, y = (
            np.eye(sum(self.shape))[part]
            for part in np.split(np.arange(sum(self.shape)), [self.shape[0]])
        )
        demand = to_slots(self.x_shares[..., None] * x[:, None], self.y_shares[..., None] * y)
        return Shifts(demand, np.zeros((sum(self.shape),) * 2))

    def _type_means(self, x_side: np.ndarray, y_side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each type's mean of a (cells, M) quantity over its choices; singles count as 0."""
        by_cell = (*self.shape, x_side.shape[1])
        return (
            np.einsum("xy,xym->xm", self.x_shares, x_side.reshape(by_cell)),
            np.einsum("xy,xym->ym", self.y_shares, y_side.reshape(by_cell)),
        )

    def pass_through(self, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(W_x, W_y) such that momentsᵀ δμ = W_xᵀ e_x + W_yᵀ e_y, for (cells, M) moments."""
        x_side = self._solve(self.b @ moments)
        return x_side, moments - x_side

    def residual_noise(
        self, moments: np.ndarray, counts: Matching, sampling: Sampling, noise: Shifts
    ) -> tuple[np.ndarray, np.ndarray]:
        """The noise in momentsᵀ(observed couples - the model's at the observed populations).

        Returns its (M, M) sampling covariance when households occur as in `counts`, and the
        (directions, M) effect of each direction of simulation noise.
        """
        w_x, w_y = self.pass_through(moments)
        a, b = self._type_means(w_x, w_y)
        by_cell = (*self.shape, moments.shape[1])
        if sampling.kind == "households":
            # A household moves the moments itself, and the model's through the populations.
            couples = [moments.reshape(by_cell) - a[:, None] - b]
        else:
            # Everyone's choice is a draw from their type's shares; prices absorb part of it.
            couples = [w_x.reshape(by_cell) - a[:, None], w_y.reshape(by_cell) - b]
        terms = [(effect.reshape(moments.shape), counts.couples.ravel()) for effect in couples]
        terms += [(a, counts.x_singles), (b, counts.y_singles)]
        covariance = sampling.unit * sum((effect.T * count) @ effect for effect, count in terms)
        effects = noise.demand[self.x_slots].T @ w_x + noise.demand[self.y_slots].T @ w_y
        return np.asarray(covariance), -effects


def no_noise(matching: Matching) -> Shifts:
    n_x, n_y = matching.couples.shape
    return Shifts(np.zeros((2 * n_x * n_y + n_x + n_y, 0)), np.zeros((n_x + n_y, 0)))


def block_diagonal(blocks: np.ndarray) -> sparse.csr_array:
    """The sparse matrix with the given (count, rows, columns) blocks on its diagonal."""
    count, rows, columns = blocks.shape
    places = np.arange(count + 1)
    return sparse.bsr_array((blocks, places[:-1], places), (count * rows, count * columns)).tocsr()


def _dense(matrix: np.ndarray | sparse.csr_array) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _solver(matrix: sparse.csr_array) -> Callable[[np.ndarray], np.ndarray]:
    """Solve with H, leaving at 0 the cells where nobody is near the margin."""
    diagonal = matrix.diagonal()
    live = np.flatnonzero(diagonal > 1e-13 * diagonal.max())
    scale = sparse.diags_array(diagonal[live] ** -0.5)
    # Without singles a common shift in transfers is free; the ridge picks one.
    scaled = scale @ matrix[live][:, live] @ scale + 1e-10 * sparse.eye_array(len(live))
    factor = scipy.linalg.lu_factor(scaled.toarray()) if 0 < len(live) <= _LARGEST_DENSE else None

    def solve(right: np.ndarray) -> np.ndarray:
        result = np.zeros(right.shape)
        right = scale @ right[live]
        if factor is not None:
            right = scipy.linalg.lu_solve(factor, right, check_finite=False)
        elif len(live):
            for column in right.T:
                column[:], failed = cg(scaled, column.copy(), rtol=1e-9)
                if failed:
                    raise SolveError("the equilibrium's derivatives did not converge; raise draws")
        result[live] = scale @ right
        return result

    return solve
