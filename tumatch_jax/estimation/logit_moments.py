"""Moment matching: maximise the concave μ̂·Φ - W(Φ) by Newton's method.

For logit this is the Poisson regression of the household counts with an effect for each type,
the effects being solved out by the equilibrium.
"""

import numpy as np

from ..support.errors import SolveError
from .logit_model import Estimate, Model, Point

_MAX_STEPS = 200
_TOLERANCE = 1e-11  # of the moments, per couple


def match_moments(model: Model, start: np.ndarray) -> Estimate:
    """Fit the coefficients, holding the shock parameters at their values in `start`."""
    size, data = model.size, model.data
    target = data.couples.ravel() @ model.cells
    side_scales = [side.scale.max() for side in model.arrays.sides(start[size:])]

    def loss(point: Point) -> float:
        return float(point.solution.value - target @ point.theta[:size])

    point = model.solved_at(start)
    for steps in range(_MAX_STEPS):
        excess = target - np.ravel(point.solution.couples) @ model.cells
        gap = float(np.abs(excess).max() / data.couples.sum())
        if gap <= _TOLERANCE:
            return Estimate(point, loss(point), gap, steps)
        hessian = model.cells.T @ point.jacobian[:, :size]
        # The ridge bounds the step where the model predicts almost no couples.
        ridge = np.abs(excess).max() / (1000 * sum(side_scales))
        step = np.zeros(len(start))
        step[:size] = np.linalg.solve(hessian + ridge * np.eye(size), excess)
        rounding = 1e-12 * (abs(point.solution.value) + data.households * sum(side_scales))
        for length in 0.5 ** np.arange(40):
            trial = model.at(point.theta + length * step)
            if loss(trial) <= loss(point) - 0.1 * length * excess @ step[:size] + rounding:
                break
        else:
            break
        point = trial
    raise SolveError(
        f"moment matching stopped with the moments off by {gap:.1e} per couple; drop basis "
        "columns that act only on nearly empty cells"
    )
