"""The trace and squared norm of a covariance D from ZᵀDZ, for a few columns Z with E[ZZᵀ] = I."""

import numpy as np

from .batches import FEW_CELLS

_FEWEST, _MOST = 32, 128  # random probes


class Probes:
    """The identity where that is affordable. Otherwise an orthonormal basis, then random signs.

    Args:
        shape: of the table whose groups of cells D is over.
        exact: (groups, k) directions that ZZᵀ must leave as they are.
    """

    def __init__(self, shape: tuple[int, ...], exact: np.ndarray, seed: int) -> None:
        groups, self.fixed = exact.shape
        # D is near a multiple of the identity, but for a direction per type. The trace then errs by
        # √(types / groups / probes) standard deviations of a statistic with that covariance.
        self.random = int(np.clip(1024 * sum(shape) / groups, _FEWEST, _MOST))
        if groups <= max(self.fixed + self.random, FEW_CELLS**2 / (shape[0] * shape[1])):
            self.vectors, self.fixed, self.random = np.eye(groups), groups, 0
            return
        basis = np.linalg.qr(exact)[0]
        signs = np.random.default_rng(seed).choice([-1.0, 1.0], (groups, self.random))
        signs -= basis @ (basis.T @ signs)
        self.vectors = np.hstack([basis, signs / np.sqrt(self.random)])

    def norms(self, probed: np.ndarray, known: np.ndarray | None = None) -> tuple[float, float]:
        """Σ D_ii and Σ D_ij² from ZᵀDZ.

        The probes need only measure how D differs from FᵀF plus a multiple of the identity, where
        F is `known`, (directions, groups).
        """
        if not self.random:
            return np.trace(probed), (probed**2).sum()
        groups = len(self.vectors)
        known = np.empty((0, groups)) if known is None else known
        along, unit, gram = known @ self.vectors, self.vectors.T @ self.vectors, known @ known.T
        control = along.T @ along
        level = np.trace(probed - control) / np.trace(unit)
        rest = probed - control - level * unit
        products = rest * (rest + 2 * control)
        # Two different probes measure a squared norm without bias; one with itself does not.
        among = products[self.fixed :, self.fixed :]
        among *= (1 - np.eye(self.random)) * self.random / (self.random - 1)
        squares = (gram**2).sum() + 2 * level * np.trace(gram) + level**2 * groups
        return np.trace(gram) + level * groups, squares + products.sum()
