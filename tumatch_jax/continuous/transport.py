"""Entropic transport in the log domain, a block of rows at a time.

For masses p and q that each sum to one, and a surplus Φ = left · rightᵀ, the plan is

    π_ij = p_i q_j exp(Φ_ij - a_i - b_j),   with row sums p and column sums q.

Given b, a is a log-sum-exp, and b minimises the convex p·a(b) + q·b. Its Hessian is
S = diag(column sums) - πᵀ diag(1/p) π. Conjugate gradients on S give both Newton's steps and every
implicit derivative. They need only products with π, so memory is linear in the number of records.

The large market's solver factorises tables of types by types, so it cannot serve here. ott-jax 0.6
could, but its blocked point clouds fail under JAX 0.10.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..support.errors import SolveError

_ROWS = 128
_KEPT_BYTES = 2**27  # a plan up to this size is kept; a larger one is recomputed at each use
_TOLERANCE = 1e-10  # on the log of a column's sum
_ROUNDING = 1e-13
_SPARE = 1e-10  # the squared length left of a unit direction that others already span
_RIDGE = 1e-11  # far enough above rounding that directions stay conjugate
_MOST_STEPS = 500
_MOST_PRODUCTS = 5000
_LONGEST_STEP = 20.0


class Margins(NamedTuple):
    """A value, or a row of values, for each x type and for each y type."""

    x: np.ndarray
    y: np.ndarray


@jax.jit
def _choices(left: jax.Array, right: jax.Array, offsets: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A block's potentials a, and each row's probabilities over the columns."""
    utilities = left @ right.T + offsets
    best = utilities.max(axis=1, keepdims=True)
    odds = jnp.exp(utilities - best)
    total = odds.sum(axis=1, keepdims=True)
    return (best + jnp.log(total))[:, 0], odds / total


@jax.jit
def _column_sums(sums: jax.Array, choices: jax.Array, masses: jax.Array) -> jax.Array:
    return sums + jnp.stack([masses @ choices, masses @ choices**2])


@jax.jit
def _by_row(choices: jax.Array, values: jax.Array) -> jax.Array:
    return choices @ values


@jax.jit
def _by_column(sums: jax.Array, choices: jax.Array, values: jax.Array) -> jax.Array:
    return sums + values.T @ choices


@jax.jit
def _there_and_back(
    sums: jax.Array, choices: jax.Array, masses: jax.Array, values: jax.Array
) -> jax.Array:
    return sums + (masses[:, None] * (choices @ values)).T @ choices


def _padded(array: np.ndarray, multiple: int, fill: float = 0.0) -> np.ndarray:
    widths = [(0, -len(array) % multiple)] + [(0, 0)] * (array.ndim - 1)
    return np.pad(array, widths, constant_values=fill)


def _row_blocks(array: np.ndarray) -> np.ndarray:
    return _padded(array, _ROWS).reshape(-1, _ROWS, *array.shape[1:])


def _on_device(by_column: np.ndarray, fill: float = 0.0) -> jax.Array:
    """Padded to one of eight lengths per doubling, so that similar samples compile once."""
    multiple = max(_ROWS, 2 ** (len(by_column).bit_length() - 4))
    return jax.device_put(_padded(by_column, multiple, fill))


def _orthonormalising(products: np.ndarray) -> np.ndarray:
    """M that makes vectors with these inner products orthonormal. Spare ones become zero, which
    keeps the kernels' shapes."""
    squares = np.diag(products)
    units = np.where(squares > 0, squares, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(units[:, None] * products * units)
    return units[:, None] * vectors / np.sqrt(np.where(values > _SPARE, values, np.inf))


class Plan:
    """The plan at potentials b: its rows sum to p, and `balanced` makes its columns sum to q.

    Use it inside `jax.enable_x64`.
    """

    def __init__(self, factors: Margins, masses: Margins, b: np.ndarray) -> None:
        self.factors, self.masses, self.b = factors, masses, b
        self._left, self._row_masses = _row_blocks(factors.x), _row_blocks(masses.x)
        self._right = _on_device(factors.y)
        self._offsets = _on_device(np.log(masses.y) - b, -np.inf)
        self._kept: list[jax.Array] = []
        small = 8 * self._row_masses.size * len(self._right) <= _KEPT_BYTES
        potentials, sums = [], self._zeros(2)
        for left, row_masses in zip(self._left, self._row_masses, strict=True):
            a, choices = _choices(left, self._right, self._offsets)
            sums = _column_sums(sums, choices, row_masses)
            potentials.append(np.asarray(a))
            self._kept += [choices] * small
        self.a = np.concatenate(potentials)[: len(masses.x)]
        columns, squares = self._trimmed(sums).T
        self._columns = np.maximum(columns, np.finfo(float).tiny)
        self._diagonal = np.maximum(columns - squares, 1e-8 * masses.y)
        self.value = float(masses.x @ self.a + masses.y @ b)

    def _zeros(self, count: int) -> jax.Array:
        return jax.device_put(np.zeros((count, len(self._right))))

    def _trimmed(self, sums: jax.Array) -> np.ndarray:
        return np.asarray(sums).T[: len(self.b)]

    def _blocks(self) -> Iterator[jax.Array]:
        if self._kept:
            yield from self._kept
            return
        for left in self._left:
            # Waiting keeps blocks from piling up in the queue, and lets Ctrl-C through.
            yield _choices(left, self._right, self._offsets)[1].block_until_ready()

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """π · values, for values with a row per y type."""
        padded = _on_device(values)
        means = np.concatenate([_by_row(choices, padded) for choices in self._blocks()])
        return self.masses.x[:, None] * means[: len(self.a)]

    def by_column(self, values: np.ndarray) -> np.ndarray:
        """πᵀ · values, for values with a row per x type."""
        sums = self._zeros(values.shape[1])
        weighted = _row_blocks(self.masses.x[:, None] * values)
        for choices, block in zip(self._blocks(), weighted, strict=True):
            sums = _by_column(sums, choices, block)
        return self._trimmed(sums)

    def _hessian_times(self, values: np.ndarray) -> np.ndarray:
        sums, padded = self._zeros(values.shape[1]), _on_device(values)
        for choices, row_masses in zip(self._blocks(), self._row_masses, strict=True):
            sums = _there_and_back(sums, choices, row_masses, padded)
        # The ridge bounds the answer when groups of people all but never match with the rest.
        return (1 + _RIDGE) * self._columns[:, None] * values - self._trimmed(sums)

    def _size(self, sums: np.ndarray) -> np.ndarray:
        return np.sqrt((1 / self.masses.y) @ sums**2)

    def _conjugate_gradients(
        self, target: np.ndarray, allowed: np.ndarray, start: np.ndarray | None = None
    ) -> np.ndarray:
        """Solve S · v = target, each column to its `allowed` error.

        One pass serves all columns, and each moves along the directions of all. Strong sorting
        gives S a few small eigenvalues, which the columns then find once, not each for itself.
        """
        solution = np.zeros_like(target) if start is None else start.copy()
        residual = target.copy() if start is None else target - self._hessian_times(start)
        directions = images = np.zeros_like(target)
        root = np.sqrt(self._diagonal)[:, None]
        for _ in range(_MOST_PRODUCTS):
            residual -= np.outer(self.masses.y, residual.sum(axis=0))  # S is blind to constants
            if not (self._size(residual) > allowed).any():
                return solution - self.masses.y @ solution
            scaled = residual / self._diagonal[:, None]
            directions = scaled - directions @ (images.T @ scaled)
            # They grow nearly parallel, and inner products would lose what tells them apart.
            directions = np.linalg.qr(root * directions).Q / root
            directions -= self.masses.y @ directions
            images = self._hessian_times(directions)
            mixing = _orthonormalising(directions.T @ images)
            directions, images = directions @ mixing, images @ mixing
            lengths = directions.T @ residual
            solution += directions @ lengths
            residual -= images @ lengths
        raise _unsolved()

    def additive_fit(
        self, sums: Margins, accuracy: float = 1e-10, start: np.ndarray | None = None
    ) -> Margins:
        """The u_i + v_j whose π-weighted row and column sums are `sums`; `start` guesses v.

        For the sums of π f this is the regression of f on row and column effects, and so the
        derivative of the potentials (a, b) as the surplus moves by f.
        """
        p = self.masses.x[:, None]
        target = sums.y - self.by_column(sums.x / p)
        floor = _ROUNDING * (self._size(sums.y) + np.sqrt((sums.x**2 / p).sum(axis=0)) + 1)
        v = self._conjugate_gradients(target, accuracy * self._size(target) + floor, start)
        return Margins((sums.x - self.by_row(v)) / p, v)

    def _newton_step(self, error: float, tolerance: float) -> "Plan | None":
        excess = (self._columns - self.masses.y)[:, None]
        accuracy = min(0.1, max(error, 0.1 * tolerance / error))
        step = self._conjugate_gradients(excess, accuracy * self._size(excess))[:, 0]
        step *= _LONGEST_STEP / max(np.abs(step).max(), _LONGEST_STEP)
        noise = _ROUNDING * (1 + self.masses.y @ np.abs(self.b))
        for halvings in range(6):
            moved = Plan(self.factors, self.masses, self.b + step / 2**halvings)
            if moved.value <= self.value + noise:
                return moved
        return None


def balanced(factors: Margins, masses: Margins, b: np.ndarray, slack: float = 0.0) -> Plan:
    """The plan with both margins right, from the guess b. A column's log may miss by `slack`."""
    plan, tolerance = Plan(factors, masses, b), max(slack, _TOLERANCE)
    for _ in range(_MOST_STEPS):
        misses = np.log(plan._columns / masses.y)
        error = np.abs(misses).max()
        if error < tolerance:
            return plan
        if not np.isfinite(error):
            break
        # Sinkhorn's step always descends and mends large misses at once, but crawls near the end.
        moved = plan._newton_step(error, tolerance) if error < 0.5 else None
        plan = moved or Plan(factors, masses, plan.b + misses)
    raise _unsolved()


def _unsolved() -> SolveError:
    return SolveError(
        "the matching could not be solved: sorting is nearly perfect, or a few records lie far "
        "from the rest; drop the attribute on which partners all but agree, or trim its outliers"
    )
