"""The covariance of a simulated market's couples around the large market's."""

import numpy as np

from ..demand.interface import State
from ..demand.response import Shifts
from ..support import memory
from .batches import FEW_CELLS, batches, noise_effects

# Whole individuals add this much of a step squared to a cell's variance, if the two sides' steps
# are equal. No one cell shows that, but a sum over thousands does.
LATTICE = 1 / 16

_COLOURS = 256  # probes for the variances
_SIGNS = 32  # probes for the squared norm


class CellCovariance:
    """Each type's choices are multinomial, transfers absorb part of that, and integration adds.

    Args:
        x_weight, y_weight: (X,) and (Y,) the people whom one simulated individual stands for.

    Attributes:
        step, small_step: (cells,) the weights of a cell's heavier and lighter individuals.
        matrix: (cells, cells), or None in a large table, which is probed instead.
    """

    def __init__(self, limit: State, x_weight: np.ndarray, y_weight: np.ndarray) -> None:
        self.limit, self.weights = limit, (x_weight[:, None, None], y_weight[:, None])
        self.step = np.maximum(x_weight[:, None], y_weight).ravel()
        self.small_step = np.minimum(x_weight[:, None], y_weight).ravel()
        cells, directions = len(self.step), limit.noise.directions
        size = 8.0 * cells * (directions + (6 * cells if cells <= FEW_CELLS else 0))
        memory.require(size, f"the noise of {cells:,} cells", "check fewer types")
        self.noise = np.empty((cells, directions))
        for places, effects in noise_effects(limit):
            self.noise[:, places] = effects
        self.matrix = None
        if cells <= FEW_CELLS:
            unit = np.eye(cells)
            self.matrix = np.hstack([self._choices(unit[:, b]) for b in batches(cells, cells)])
            self.matrix += self.noise @ self.noise.T

    def variances(self) -> np.ndarray:
        """(cells,) A large table skips the choices of cells that expect under one step."""
        if self.matrix is not None:
            return np.diag(self.matrix)
        mu, rng = self.limit.matching, np.random.default_rng(0)
        # A probe takes the cells of one colour. Those in a row or a column covary the most, so they
        # get different colours as far as there are enough.
        x, y = (rng.permutation(max(types, _COLOURS))[:types] for types in mu.couples.shape)
        colours = ((x[:, None] + y) % _COLOURS).reshape(-1, 1)
        # Rough standard deviations keep a full cell from drowning a thin one.
        people = np.maximum(np.minimum(mu.n[:, None], mu.m), 1e-300)
        rough = np.maximum((mu.couples * (1 - mu.couples / people)).ravel(), self.step) * self.step
        full = mu.couples.ravel() > self.step
        signs = rng.choice([-1.0, 1.0], len(full)) / np.sqrt(np.where(full, rough, np.inf))
        result = np.zeros(len(full))
        for batch in batches(_COLOURS, len(full)):
            probes = signs[:, None] * (colours == np.arange(_COLOURS)[batch])
            result += (probes * self._choices(probes)).sum(axis=1)
        return result * rough + (self.noise**2).sum(axis=1)

    def squared_norm(self, scales: np.ndarray) -> float:
        """The sum of the squared covariances once each cell is multiplied by its scale."""
        signs, total = np.random.default_rng(1).choice([-1.0, 1.0], (len(scales), _SIGNS)), 0.0
        for batch in batches(_SIGNS, len(scales)):
            probes = scales[:, None] * signs[:, batch]
            products = self._choices(probes) + self.noise @ (self.noise.T @ probes)
            total += ((scales[:, None] * products) ** 2).sum()
        return total / _SIGNS

    def _choices(self, columns: np.ndarray) -> np.ndarray:
        """The covariance that choices cause, times (cells, M) columns."""
        response = self.limit.response
        passed = response.pass_through(columns)
        # In a large market a relative shift is one per couple, so the counts cancel.
        x = self.weights[0] * (passed.x - passed.x_mean[:, None])
        y = self.weights[1] * (passed.y - passed.y_mean)
        utility = np.zeros((sum(response.shape), columns.shape[1]))
        shifts = Shifts(x.reshape(columns.shape), y.reshape(columns.shape), utility)
        return response.weights * response.propagate(shifts=shifts)[0]
