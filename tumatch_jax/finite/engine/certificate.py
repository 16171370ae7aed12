"""Turn the master's answer into choices for everyone, and check them from scratch."""

from typing import NamedTuple

import jax
import numpy as np

from ...support.errors import SolveError
from ..people import People, padded_blocks
from . import kernels, pricing
from .master import Columns
from .program import Program

TOLERANCE = 1e-9


class Choices(NamedTuple):
    """One side, by stored row. An individual who is split has a line for each part."""

    utility: np.ndarray  # (people,)
    option: np.ndarray  # (people,) the largest part, if split
    split_rows: np.ndarray
    split_options: np.ndarray
    split_masses: np.ndarray


class Optimum(NamedTuple):
    prices: np.ndarray
    value: float
    demand: np.ndarray  # (slots,)
    choices: tuple[Choices, Choices]
    gap: float
    infeasibility: float


def read_choices(
    program: Program,
    best: list[np.ndarray],
    held: pricing.Held,
    columns: Columns,
    moved: np.ndarray,
) -> tuple[Choices, Choices]:
    """Everyone's default, overwritten by the master's moves."""
    is_flow = not program.border.size and not program.target.any()
    if is_flow and all((p.weights == np.rint(p.weights)).all() for p in program.people):
        moved = np.rint(moved)  # a vertex of a network flow is integral, up to rounding
    used = np.flatnonzero(moved > 1e-11 * columns.weight)
    people, first, inverse = np.unique(columns.person[used], return_index=True, return_inverse=True)
    weight = columns.weight[used][first]
    person = np.concatenate([columns.person[used], people])
    slot = np.concatenate([columns.slot[used], columns.default[used][first]])
    mass = np.concatenate([moved[used], weight - np.bincount(inverse, moved[used], len(people))])
    parts = np.flatnonzero(mass > 1e-11 * np.concatenate([weight[inverse], weight]))
    parts = parts[np.lexsort((mass[parts], person[parts]))]
    person, slot, mass = person[parts], slot[parts], mass[parts]
    option = program.option_of(slot)
    is_last = np.diff(person, append=-1) != 0
    is_split = ~is_last | (np.diff(person, prepend=-1) == 0)

    sides = []
    for utility, default, first_row in zip(best, held, (0, len(held[0])), strict=True):
        chosen = default.copy()
        row = person - first_row
        here = (row >= 0) & (row < len(chosen))
        chosen[row[here & is_last]] = option[here & is_last]
        split = here & is_split
        sides.append(Choices(utility, chosen, row[split], option[split], mass[split]))
    return sides[0], sides[1]


def certify(
    program: Program, prices: np.ndarray, choices: tuple[Choices, Choices], scale: float
) -> Optimum:
    """Compare the choices' value with the bound that the prices give. Nothing comes from the LP."""
    demands, shock_values, excesses = zip(*map(_tally, program.people, choices), strict=True)
    demand = np.concatenate(demands)
    taken = demand > 0
    primal = sum(shock_values) + demand[taken] @ program.base[taken]
    sides = list(zip(program.people, choices, strict=True))
    dual = sum(people.weights @ side.utility for people, side in sides) - program.target @ prices
    # Utilities of both signs can cancel in the value, so measure against their size.
    size = sum(people.weights @ np.abs(side.utility) for people, side in sides)
    gap = abs(dual - primal) / max(size, 1e-3 * scale * program.total_mass)
    imbalance = np.abs(program.moments(demand) - program.target).max()
    infeasibility = max(imbalance, *excesses) / program.total_mass
    if not (gap <= TOLERANCE and infeasibility <= TOLERANCE):
        raise SolveError(
            f"the answer failed its certificate (duality gap {gap:.1e}, infeasibility "
            f"{infeasibility:.1e}, limit {TOLERANCE:g}); bring the surplus, the shocks and the "
            "weights to comparable magnitudes (use -inf for forbidden pairs)"
        )
    return Optimum(prices, float(primal), demand, choices, float(gap), float(infeasibility))


def _tally(people: People, side: Choices) -> tuple[np.ndarray, float, float]:
    """(demand by slot, the sum of the chosen shocks, the largest error in a person's weight)."""
    split, inverse = np.unique(side.split_rows, return_inverse=True)
    error = np.bincount(inverse, side.split_masses) - people.weights[split]
    # Count everyone whole, then take back those who are split and add their parts.
    demand, value = _tally_whole(people, side.option)
    place = np.concatenate([np.arange(len(split)), inverse])
    options = np.concatenate([side.option[split], side.split_options])
    masses = np.concatenate([-people.weights[split], side.split_masses])
    slots = people.types[split][place] * people.options + options
    value += masses @ pricing.shocks_of(people, split)[place, options]
    return demand + np.bincount(slots, masses, len(demand)), value, np.abs(error).max(initial=0)


def _tally_whole(people: People, chosen: np.ndarray) -> tuple[np.ndarray, float]:
    if people.on_host:
        rows, slots = np.arange(len(people)), people.types * people.options + chosen
        demand = np.bincount(slots, people.weights, people.n_types * people.options)
        return demand, people.weights @ pricing.shocks_of(people, rows)[rows, chosen]
    with jax.enable_x64():
        blocks = zip(people.chunks, padded_blocks(chosen, people.rows), strict=True)
        tallies = [kernels.tally(*block, people.n_types) for block in blocks]
    demands, values = zip(*pricing.to_host(tallies), strict=True)
    return np.sum(demands, axis=0), float(sum(values))
