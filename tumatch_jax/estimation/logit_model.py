"""The equilibrium at the data's populations, as a function of the parameters to estimate."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from ..limit.gumbel.equations import Problem
from ..limit.gumbel.family import Side, sides_of
from ..limit.gumbel.pure import Solution, solution
from ..model.matching import Matching, labelled_matching
from ..model.shocks import Shocks
from ..model.shocks.free import free_parameters, nudged, substitute
from ..support.errors import IdentificationError, SolveError
from ..support.inputs import listed


class Arrays(NamedTuple):
    """What jitted code needs. Its argument θ is the coefficients, then the shock parameters."""

    basis: np.ndarray  # (X, Y, K) with orthogonal columns
    n: np.ndarray
    m: np.ndarray
    nests: tuple[np.ndarray | None, ...]
    tastes: list[np.ndarray]  # scale and rho of each side, with the shock parameters at `origin`
    slopes: list[np.ndarray]  # their derivatives in the shock parameters, on a last axis
    origin: np.ndarray  # (P,)
    shares: np.ndarray  # (X·Y + X + Y,) of each kind of household in the data

    def sides(self, values: np.ndarray | jax.Array) -> tuple[Side, Side]:
        x_scale, x_rho, y_scale, y_rho = (
            taste + slope @ (values - self.origin)
            for taste, slope in zip(self.tastes, self.slopes, strict=True)
        )
        # Rounding must not push a rho of 1 out of range. (`minimum` would halve its derivative.)
        x_rho, y_rho = (rho - 1e-12 * (rho > 1) for rho in (x_rho, y_rho))
        return Side(x_scale, self.nests[0], x_rho), Side(y_scale, self.nests[1], y_rho)


def log_households(theta: jax.Array, arrays: Arrays, singles: bool) -> tuple[jax.Array, Solution]:
    """Log of the couples by cell, then of each side's singles; -inf for kinds that cannot occur."""
    size = arrays.basis.shape[2]
    x, y = arrays.sides(theta[size:])
    found = solution(Problem(arrays.basis @ theta[:size], arrays.n, arrays.m, x, y), singles)
    log_singles = jnp.log(jnp.append(arrays.n, arrays.m) * singles)
    log_singles -= jnp.append(found.u / x.scale, found.v / y.scale)
    return jnp.append(found.log_couples, log_singles), found


@functools.partial(jax.jit, static_argnums=2)
def _linearised(theta: jax.Array, arrays: Arrays, singles: bool) -> tuple:
    def with_values(theta: jax.Array) -> tuple:
        logs, found = log_households(theta, arrays, singles)
        return logs, (logs, found)

    return jax.jacfwd(with_values, has_aux=True)(theta)


class Point(NamedTuple):
    """The model at θ. H counts the kinds of household."""

    theta: np.ndarray  # (K + P,)
    solution: Solution
    logs: np.ndarray  # (H,) log counts
    slopes: np.ndarray  # (H, K + P) their derivatives

    @property
    def log_shares(self) -> np.ndarray:
        return self.logs - np.logaddexp.reduce(self.logs)

    @property
    def scores(self) -> np.ndarray:
        """(H, K + P) derivatives of the log shares."""
        return self.slopes - np.exp(self.log_shares) @ self.slopes

    @property
    def jacobian(self) -> np.ndarray:
        """(cells, K + P) derivatives of the couples."""
        couples = np.reshape(self.solution.couples, (-1, 1))
        return couples * self.slopes[: len(couples)]


class Model:
    """Data, a basis and shocks with free parameters. Use it inside `jax.enable_x64`."""

    def __init__(self, data: Matching, basis: np.ndarray, pair: tuple[Shocks, Shocks]) -> None:
        self.data, self.parameters, self.size = data, free_parameters(pair), basis.shape[2]
        # Powers of age are nearly collinear, so the search runs over orthogonal columns.
        populated = np.outer(data.n > 0, data.m > 0)
        orthogonal, triangle = np.linalg.qr(basis[populated])
        columns = np.zeros(basis.shape)
        columns[populated] = orthogonal * np.sqrt(populated.sum())
        self.cells = columns.reshape(-1, self.size)
        self.to_given = scipy.linalg.block_diag(
            scipy.linalg.inv(triangle) * np.sqrt(populated.sum()), np.eye(len(self.parameters))
        )
        self.lower = np.array([-np.inf] * self.size + [p.lower for p in self.parameters])
        self.upper = np.array([np.inf] * self.size + [p.upper for p in self.parameters])

        def tastes(values: np.ndarray) -> list[np.ndarray]:
            x, y = sides_of(substitute(pair, values), data)
            return [x.scale, x.rho, y.scale, y.rho]

        # The arrays are affine in the free values, so differences give exact slopes.
        origin = np.array([p.start for p in self.parameters])
        base = tastes(origin)
        slopes = [np.zeros((*taste.shape, len(origin))) for taste in base]
        for k, (values, step) in enumerate(nudged(self.parameters, origin)):
            for slope, before, after in zip(slopes, base, tastes(values), strict=True):
                slope[..., k] = (after - before) / step
        nests = tuple(side.nest for side in sides_of(pair, data))
        counts = np.concatenate([data.couples.ravel(), data.x_singles, data.y_singles])
        shares = counts / counts.sum()
        self.arrays = Arrays(columns, data.n, data.m, nests, base, slopes, origin, shares)

    def at(self, theta: np.ndarray) -> Point:
        """The model at θ; all NaN if its equilibrium does not converge."""
        found = _linearised(theta, self.arrays, self.data.has_singles)
        slopes, (logs, equilibrium) = jax.tree.map(np.array, found)
        return Point(theta, equilibrium, logs, slopes)

    def solved_at(self, theta: np.ndarray) -> Point:
        point = self.at(theta)
        if not point.solution.converged:
            raise SolveError(
                "the logit equilibrium did not converge during estimation; give the free shock "
                "parameters other starts or tighter bounds, or use a smaller basis"
            )
        return point

    def fitted(self, point: Point) -> Matching:
        couples, x_singles, y_singles = map(np.asarray, point.solution[:3])
        labels = self.data.x_labels, self.data.y_labels
        return labelled_matching(couples, x_singles, y_singles, *labels, self.data.has_singles)

    def log_likelihood(self, point: Point) -> float:
        """Per household."""
        seen = self.arrays.shares > 0
        return float(self.arrays.shares[seen] @ point.log_shares[seen])

    def check_shock_parameters(self, point: Point) -> None:
        """Raise if other parameters can undo a shock parameter's effect on the matching."""
        if not self.parameters:
            return
        effects = point.scores[np.isfinite(point.logs)]
        effects = effects / np.sqrt(len(effects))
        triangle = np.linalg.qr(np.vstack([effects, np.zeros((effects.shape[1],) * 2)]), mode="r")
        own_effect = np.abs(np.diag(triangle))[self.size :]
        own_effect *= (
            np.maximum(np.abs(point.theta[self.size :]), np.abs(self.arrays.origin)) + 1e-3
        )
        if names := [p.name for p, e in zip(self.parameters, own_effect, strict=True) if e < 1e-8]:
            raise IdentificationError(
                f"shocks: the data cannot identify {listed(names)}, because the other parameters "
                "can undo their effect on the matching; fix one scale to set the unit of utility, "
                "free fewer parameters, or use a smaller basis",
                names,
            )


class Estimate(NamedTuple):
    """What each estimator finds."""

    point: Point
    value: float
    gap: float
    steps: int
