"""Turn the master's answer into choices for everyone, and check them from scratch."""

from typing import NamedTuple

import numpy as np

from ...support.errors import SolveError
from ..people import People
from . import pricing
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
    program: Program, final: pricing.Pass, columns: Columns, moved: np.ndarray
) -> tuple[Choices, Choices]:
    """Everyone's default, overwritten by the master's moves."""
    whole = all((p.weights == np.rint(p.weights)).all() for p in program.people)
    if whole and not program.border.size and not program.target.any():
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
    for side, chunks, first_row in zip(
        program.people, final.chunks, (0, len(program.people[0])), strict=True
    ):
        fetched = pricing.to_host(([c.best for c in chunks], [c.default for c in chunks]))
        utility, chosen = (np.concatenate(blocks)[: len(side)] for blocks in fetched)
        row = person - first_row
        here = (row >= 0) & (row < len(side))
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
    whole = people.weights.copy()
    whole[side.split_rows] = 0
    demand, value = np.zeros(people.n_types * people.options), 0.0
    for rows, options, masses in (
        (np.arange(len(people)), side.option, whole),
        (side.split_rows, side.split_options, side.split_masses),
    ):
        demand += np.bincount(people.types[rows] * people.options + options, masses, len(demand))
        value += masses @ pricing.shocks_at(people, rows, options)
    split, inverse = np.unique(side.split_rows, return_inverse=True)
    error = np.bincount(inverse, side.split_masses) - people.weights[split]
    return demand, value, np.abs(error).max(initial=0)
