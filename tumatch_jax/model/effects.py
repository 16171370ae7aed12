"""Main effects a_x + b_y, fitted to tables without ever forming their dummy columns."""

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph


class MainEffects:
    """Least squares for a_x + b_y on some cells, through a system as large as the smaller side.

    Args:
        cells: (X, Y) booleans.
        free: (X + Y,) the types that have an effect; the others' is 0. By default all.

    Attributes:
        groups: (X + Y,) the cells link types into groups. In a group whose effects are all free, a
            constant can pass from the a's to the b's. Those are numbered from 0, the rest -1.
    """

    def __init__(self, cells: np.ndarray, free: np.ndarray | None = None) -> None:
        rows, columns = cells.shape
        free = np.ones(rows + columns, bool) if free is None else free
        self.cells, self.groups = cells, _floating_groups(cells, free)
        self._flipped = columns > rows
        long, short = (slice(rows), slice(rows, None))[:: -1 if self._flipped else 1]
        self._links = (cells.T if self._flipped else cells).astype(float)
        self._inverse = free[long] / np.maximum(self._links.sum(1), 1)
        groups, first = np.unique(self.groups[short], return_index=True)
        self._unknown = free[short].copy()
        self._unknown[first[groups >= 0]] = False  # pins each group's constant
        scaled = self._links[:, self._unknown] * np.sqrt(self._inverse)[:, None]
        system = -(scaled.T @ scaled)
        system[np.diag_indices_from(system)] += self._links.sum(0)[self._unknown]
        self._factor = scipy.linalg.cho_factor(system.T, overwrite_a=True)

    def split(self, tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (X + Y, k) effects that fit finite (X, Y, k) tables, and the tables less those."""
        rest, total = tables.copy(), np.zeros((len(self.groups), tables.shape[-1]))
        for _ in range(2):  # the second pass removes the rounding of the normal equations
            a, b = self._fit(rest.swapaxes(0, 1))[::-1] if self._flipped else self._fit(rest)
            rest -= a[:, None]
            rest -= b
            total += np.vstack([a, b])
        return total, rest

    def _fit(self, tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        links, inverse = self._links, self._inverse[:, None]
        means = inverse * np.einsum("xy,xyk->xk", links, tables)
        excess = np.einsum("xy,xyk->yk", links, tables) - links.T @ means
        short = np.zeros_like(excess)
        short[self._unknown] = scipy.linalg.cho_solve(self._factor, excess[self._unknown])
        return means - inverse * (links @ short), short


def _floating_groups(cells: np.ndarray, free: np.ndarray) -> np.ndarray:
    if cells.all():
        return np.full(len(free), 0 if free.all() else -1)
    links = scipy.sparse.csr_array(cells)
    starts = np.pad(links.indptr, (0, cells.shape[1]), mode="edge")
    graph = scipy.sparse.csr_array(
        (links.data, links.indices + len(cells), starts), (len(free), len(free))
    )
    count, labels = scipy.sparse.csgraph.connected_components(graph, directed=False)
    floating = np.bincount(labels, ~free, count) == 0
    return np.where(floating, np.cumsum(floating) - 1, -1)[labels]
