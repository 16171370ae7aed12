"""The result of solving a market."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..model.matching import Matching
from ..support import inputs
from ..support.errors import InputError
from .rendering import Layout, Table
from .tables import (
    by_side,
    count,
    describe,
    draw_facts,
    formatted,
    market_facts,
    number,
    type_names,
)


@dataclass(frozen=True, eq=False)
class Assignment:
    """What one side's individuals do, in the caller's order.

    Attributes:
        types: (I,) position of each individual's type.
        choices: (I,) column of the shock array taken: 0 is single, k + 1 is partner type k. For an
            individual whose weight is split, the column with the largest part.
        weights: (I,) how many people each individual stands for.
        split_individuals, split_choices, split_masses: a row for each part of a split individual.
    """

    types: np.ndarray
    choices: np.ndarray
    weights: np.ndarray
    split_individuals: np.ndarray
    split_choices: np.ndarray
    split_masses: np.ndarray

    def parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(individual, choice, mass) for every choice that someone gives weight to."""
        whole = self.weights > 0
        whole[self.split_individuals] = False
        return (
            np.concatenate([np.flatnonzero(whole), self.split_individuals]),
            np.concatenate([self.choices[whole], self.split_choices]),
            np.concatenate([self.weights[whole], self.split_masses]),
        )


@dataclass(frozen=True, eq=False, repr=False)
class Equilibrium:
    """A stable matching, and the transfers and utilities that support it.

    Attributes:
        value: total surplus, the shocks of singles included.
        matching: couples and singles by type.
        surplus: (X, Y) the systematic surplus Φ that was solved.
        transfers: (X, Y) T, so that x gets Φ/2 - T and y gets Φ/2 + T before shocks. In a finite
            market it is one of many that support the matching; see `transfers_identified`.
        u, v: utilities by individual, in the caller's order (by type in the large-market limit).
        x_utility, y_utility: mean utility by type; NaN for a type with nobody in it.
        gap, infeasibility: the certificate: the relative duality gap, and the largest violation of
            a constraint relative to the population.
        method: how it was solved.
        x_assignment, y_assignment: each individual's choice; None in the large-market limit.
        timings: seconds by phase.
        history: a dict per step of the solver.
        settings: what is needed to repeat the run (seed, draws, scheme, shocks, versions).
    """

    value: float
    matching: Matching
    surplus: np.ndarray
    transfers: np.ndarray
    u: np.ndarray
    v: np.ndarray
    x_utility: np.ndarray
    y_utility: np.ndarray
    gap: float
    infeasibility: float
    method: str
    x_assignment: Assignment | None = None
    y_assignment: Assignment | None = None
    timings: dict[str, float] = field(default_factory=dict)
    history: list[dict[str, Any]] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def transfers_identified(self) -> np.ndarray:
        """(X, Y) False in empty cells, where any transfer that tempts nobody would do as well."""
        return self.matching.couples > 0

    @property
    def x_choices(self) -> np.ndarray:
        """(I,) each x individual's choice: 0 is single, y + 1 is a partner of type y."""
        return self._assignments()[0].choices

    @property
    def y_choices(self) -> np.ndarray:
        """(J,) each y individual's choice: 0 is single, x + 1 is a partner of type x."""
        return self._assignments()[1].choices

    def _assignments(self) -> tuple[Assignment, Assignment]:
        if self.x_assignment is None or self.y_assignment is None:
            raise InputError(
                "the large-market limit has no individuals; use tm.solve(tm.Market.simulate(...))"
            )
        return self.x_assignment, self.y_assignment

    def pairs(self) -> pd.DataFrame:
        """Who marries whom: columns `i`, `j` (positions in the caller's order) and `mass`.

        Within a pair of types everyone is indifferent between partners (Proposition 1), so they
        are paired in order. Without weights each individual appears at most once, with mass 1.
        """
        x, y = self._assignments()
        n_y = len(self.matching.y_labels)
        queues = []
        for side, (own_stride, partner_stride) in ((x, (n_y, 1)), (y, (1, n_y))):
            who, choice, mass = side.parts()
            who, choice, mass = who[choice > 0], choice[choice > 0], mass[choice > 0]
            cell = side.types[who] * own_stride + (choice - 1) * partner_stride
            order = np.argsort(cell, kind="stable")
            starts = np.searchsorted(cell[order], np.arange(self.surplus.size + 1))
            queues.append((who[order], mass[order], starts))
        found = [(np.empty(0, int), np.empty(0, int), np.empty(0))]
        for c in np.flatnonzero(self.matching.couples):
            (i, x_mass), (j, y_mass) = (
                (who[starts[c] : starts[c + 1]], mass[starts[c] : starts[c + 1]])
                for who, mass, starts in queues
            )
            if len(i) and len(j):
                left, right, mass = _pair_queues(x_mass, y_mass)
                found.append((i[left], j[right], mass))
        columns = dict(
            zip(("i", "j", "mass"), map(np.concatenate, zip(*found, strict=True)), strict=True)
        )
        return pd.DataFrame(columns).sort_values(["i", "j"], ignore_index=True)

    def to_frame(self) -> pd.DataFrame:
        """A row per pair of types: surplus, couples and transfer (NaN where not identified)."""
        columns = {
            "surplus": self.surplus,
            "couples": self.matching.couples,
            "transfer": np.where(self.transfers_identified, self.transfers, np.nan),
        }
        cells = inputs.cell_index(self.matching.x_labels, self.matching.y_labels)
        return pd.DataFrame({name: table.ravel() for name, table in columns.items()}, index=cells)

    def by_type(self, side: str) -> pd.DataFrame:
        """A row per type of side "x" or "y": people, singles and mean utility."""
        mu = self.matching
        labels, people, singles, utility = {
            "x": (mu.x_labels, mu.n, mu.x_singles, self.x_utility),
            "y": (mu.y_labels, mu.m, mu.y_singles, self.y_utility),
        }[inputs.one_of(side, "side", ("x", "y"))]
        return pd.DataFrame({"people": people, "singles": singles, "utility": utility}, labels)

    def summary(self, max_types: int | None = 10) -> Table:
        """Totals, the certificate and a row per type, showing at most `max_types` a side."""
        return _summary(self, max_types)

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    def __repr__(self) -> str:
        empty = np.count_nonzero(~self.transfers_identified)
        caveat = f"; transfers are not unique in {empty} empty cells" if empty else ""
        return (
            f"Equilibrium(value={self.value:.10g}, gap={self.gap:.1e}, method={self.method!r}, "
            f"{self.matching!r}{caveat})"
        )


def _pair_queues(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lay two queues of equal total mass side by side: (left, right, mass) for each overlap."""
    left_ends, right_ends = np.cumsum(left), np.cumsum(right)
    total = min(left_ends[-1], right_ends[-1])
    cuts = np.unique(np.minimum(np.concatenate([[0], left_ends, right_ends]), total))
    mass = np.diff(cuts)
    real = mass > 1e-13 * total  # narrower overlaps are rounding in the running sums
    middles = (cuts[:-1] + mass / 2)[real]
    return np.searchsorted(left_ends, middles), np.searchsorted(right_ends, middles), mass[real]


def _summary(equilibrium: Equilibrium, max_types: int | None) -> Table:
    settings = equilibrium.settings
    facts = {"Method": equilibrium.method}
    if "shocks" in settings:
        facts["Shocks"] = by_side(*map(describe, settings["shocks"]))
    if "integration" in settings:
        facts["Integration"] = settings["integration"]
    if "integration_error" in settings:
        facts["Integration error"] = f"{settings['integration_error']:.2%} of couples"
    finite = equilibrium.x_assignment is not None
    facts |= {
        **market_facts(equilibrium.matching),
        **draw_facts(*(settings.get(name) for name in ("draws", "seed", "scheme", "points"))),
        "Total surplus": f"{equilibrium.value:,.10g}",
        **({"Duality gap": f"{equilibrium.gap:.1e}"} if finite else {}),
        "Infeasibility": f"{equilibrium.infeasibility:.1e}",
    }
    most = math.inf if max_types is None else inputs.whole_number(max_types, "max_types", 2)
    frames, groups = {}, []
    for side in "xy":
        frame = equilibrium.by_type(side)
        frame.insert(2, "married_share", 1 - frame["singles"] / frame["people"])
        frames[side] = frame = frame.set_axis(type_names(frame.index))
        rows = [
            [side, name, count(people), count(singles), formatted(share, ".1%"), number(utility)]
            for name, people, singles, share, utility in frame.itertuples()
        ]
        if len(rows) > most:
            half = int(most) // 2
            rows[half:-half] = [[side, f"({len(rows) - 2 * half} more)", "", "", "", ""]]
        groups.append(rows)
    empty = np.count_nonzero(~equilibrium.transfers_identified)
    notes = [f"Transfers are not unique in the {empty:,} empty cells."] if empty else []
    header = ["Side", "Type", "People", "Singles", "Married", "Mean utility"]
    frame = pd.concat(frames, names=["side", "type"])
    return Table(Layout("Equilibrium", list(facts.items()), header, groups, notes, frame, (), 2))
