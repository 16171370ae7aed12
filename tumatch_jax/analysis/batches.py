"""Many columns through the linearised equilibrium, a few at a time to bound the solver's memory."""

from collections.abc import Iterator

import numpy as np

from ..demand.interface import State
from ..demand.response import Noise

_ENTRIES = 2**20  # cells times columns in one batch

# Up to this many cells, a matrix over all pairs of them is worth forming.
FEW_CELLS = 2500


def batches(count: int, size: int) -> list[slice]:
    """Runs that cover `count` columns of `size` entries each."""
    width = max(_ENTRIES // size, 1)
    return [slice(first, min(first + width, count)) for first in range(0, count, width)]


def unit_columns(rows: int, places: np.ndarray) -> np.ndarray:
    """Those columns of the identity."""
    return (np.arange(rows)[:, None] == places).astype(float)


def population_effects(state: State) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """By batch of M types, what a person more adds to couples (cells, M) and utility (X + Y, M)."""
    response, types = state.response, np.eye(sum(state.surplus.shape))
    for batch in batches(len(types), state.surplus.size):
        shifts = response.populations(*np.split(types[:, batch], [response.shape[0]]))
        relative, utility = response.propagate(shifts=shifts)
        yield batch, response.weights * relative, utility


def noise_effects(state: State) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """By batch, M directions of the numerical noise and their (cells, M) effects on the couples."""
    response, noise = state.response, state.noise
    for side, (places, firsts) in enumerate(zip(noise.places, noise.firsts, strict=True)):
        for batch in batches(places.shape[1], state.surplus.size * len(firsts)):
            x, y = (batch, slice(0)) if side == 0 else (slice(0), batch)
            part = Noise(
                noise.x[:, x],
                noise.y[:, y],
                noise.x_utility[:, x],
                noise.y_utility[:, y],
                noise.runs,
            )
            relative = response.propagate(shifts=response.shifts_of(part))[0]
            yield places[firsts, batch].ravel(), response.weights * relative
