"""What to do about the few prices that a stage stopped on their way.

A thin cell's price is set by a few individuals, so it may have far to go however cold the stage.
A margin gives it room, where otherwise everyone would need a wider band or another pass.
"""

import numpy as np

from .newton import Progress
from .program import Program

_CATCH_UP = 40.0  # temperatures; a price that was stopped sooner can finish at the next one
_THICK = 100  # individuals in a cell
_COMMON = 0.05**2  # of the population; cells with less demand get more room, since it is cheap


def can_wait(program: Program, progress: Progress, weights: np.ndarray) -> bool:
    """Whether the stragglers may finish at the next temperature. `weights` is by price.

    A thick cell may not. It holds its neighbours back, and they would fall ever further behind.
    """
    cells = progress.stragglers
    if not len(cells):
        return True
    thick = _demand_by_cell(program, progress)[cells] > _THICK * weights[cells]
    return not thick.any() and np.abs(progress.change[cells]).max() <= _CATCH_UP


def margins(program: Program, progress: Progress, beyond: float) -> np.ndarray:
    """By price and in temperatures, room for stragglers and for cells that moved `beyond` this."""
    distance = np.abs(progress.change)
    far = distance > beyond
    far[progress.stragglers] = True
    far[program.n_cells :] = False  # a coefficient's margin would be everyone's
    share = _demand_by_cell(program, progress) @ far[: program.n_cells] / program.total_mass
    return far * distance * np.sqrt(max(1, _COMMON / max(share, 1e-5)))


def _demand_by_cell(program: Program, progress: Progress) -> np.ndarray:
    return program.by_cell(progress.demand * np.abs(program.sign))
