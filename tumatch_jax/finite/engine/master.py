"""The restricted master LP. This is the only module that imports highspy.

Everyone holds a default option, and a column moves part of one individual's weight from the
default to an alternative. So an individual without alternatives is only a constant on the
right-hand side, one with a single alternative needs only a bound, and the rest need a row.

Costs are regrets at the prices `centre`, in units of `unit`, so the row duals are the change in
prices. Each price's row has two penalised slacks: they keep the LP feasible, and hold that change
within `radius`.
"""

import threading
from typing import Any, NamedTuple

import highspy
import numpy as np

from ...support import memory
from ...support.errors import SolveError
from .pool import Pool
from .program import Program

_TOLERANCE = 1e-9
_SLACK_IN_USE = 1e-10  # of the population
_LARGE = 10**6  # matrix entries


def column_bytes(program: Program) -> int:
    """Memory for one column, in HiGHS and in the arrays that build it."""
    return 600 + 60 * program.border.shape[1]


class Columns(NamedTuple):
    person: np.ndarray
    weight: np.ndarray
    slot: np.ndarray
    default: np.ndarray
    gain: np.ndarray  # the alternative's shock less the default's


class Master:
    def __init__(
        self,
        program: Program,
        pool: Pool,
        centre: np.ndarray,
        unit: float,
        radius: float,
        most: float,
    ) -> None:
        """Start with everyone at the default they have in `pool`, and no alternatives.

        When offered over `most` columns at once, the master takes a few into and out of each slot.
        The rest are offered again for as long as they matter.
        """
        self._most, self._rng = most, np.random.default_rng(0)
        self.program, self.centre, self.unit, self.radius = program, centre, unit, radius
        self.columns = Columns(*(np.empty(0, kind) for kind in (int, float, int, int, float)))
        self._at_centre = program.utilities(centre)
        self._mass_unit = program.total_mass / sum(
            np.count_nonzero(p.weights) for p in program.people
        )
        self._row_people = np.empty(0, int)  # those with a row of their own, in row order
        self._highs = highspy.Highs()
        options: dict[str, Any] = {
            "output_flag": False,
            "presolve": "off",
            "solver": "simplex",
            "primal_feasibility_tolerance": _TOLERANCE,
            "dual_feasibility_tolerance": _TOLERANCE,
            "small_matrix_value": 1e-12,
        }
        for name, value in options.items():
            _check(self._highs.setOptionValue(name, value), f"set {name}")

        shortfall = (program.target - program.moments(pool.default_demand)) / self._mass_unit
        n = self._n_prices = len(shortfall)
        self._add_rows(shortfall, shortfall, np.empty((n, 0), int), np.empty((n, 0)))
        signs, rows = np.repeat([1.0, -1.0], n), np.tile(np.arange(n), 2)
        cost, upper = np.full(2 * n, radius / unit), np.full(2 * n, np.inf)
        self._add_columns(cost, upper, rows[:, None], signs[:, None])

    def _add_rows(self, lower: np.ndarray, upper: np.ndarray, *entries: np.ndarray) -> None:
        _check(self._highs.addRows(len(lower), lower, upper, *_nonzeros(*entries)), "add rows")

    def _add_columns(self, cost: np.ndarray, upper: np.ndarray, *entries: np.ndarray) -> None:
        status = self._highs.addCols(
            len(cost), cost, np.zeros(len(cost)), upper, *_nonzeros(*entries)
        )
        _check(status, "add columns")

    def add_options(self, pool: Pool) -> int:
        """Add every option of the pool that the master lacks. Returns how many."""
        offered = _alternatives(pool)
        slots = len(self.program.base)
        known = self.columns.person * slots + self.columns.slot
        return self._add(
            offered, np.flatnonzero(~np.isin(offered.person * slots + offered.slot, known))
        )

    def add_violators(self, pool: Pool) -> int:
        """Add the favourite of everyone who strictly prefers it to all of their choice set."""
        offered, utilities = _alternatives(pool), pool.anchor
        have = np.zeros(len(pool.person) + 1)
        place = np.searchsorted(pool.person, self.columns.person)
        place[np.append(pool.person, -1)[place] != self.columns.person] = len(pool.person)
        np.maximum.at(have, place, _advantage(self.columns, utilities))
        gain = _advantage(offered, utilities) - have[np.searchsorted(pool.person, offered.person)]
        better = np.flatnonzero(gain > _TOLERANCE * self.unit)
        return self._add(offered, better[np.unique(offered.person[better], return_index=True)[1]])

    def _add(self, offered: Columns, chosen: np.ndarray) -> int:
        if not len(chosen):
            return 0
        if len(chosen) > self._most:
            chosen = self._rng.permutation(chosen)
            turns = np.minimum(_turns(offered.slot[chosen]), _turns(offered.default[chosen]))
            chosen = np.sort(chosen[np.argsort(turns, kind="stable")[: int(self._most)]])
        memory.require(
            len(chosen) * column_bytes(self.program),
            f"a master LP with {len(chosen):,} more columns",
            "use method='auto', fewer individuals or a smaller basis",
        )
        old, new = self.columns, Columns(*(field[chosen] for field in offered))
        self.columns = Columns(*map(np.concatenate, zip(old, new, strict=True)))

        people, first, counts = np.unique(
            self.columns.person, return_index=True, return_counts=True
        )
        promoted = (counts > 1) & ~np.isin(people, self._row_people)
        first = first[promoted]
        # An individual who gets a row now may already have one column, which joins that row.
        earlier = first[:, None] < len(old.person)
        bounds = np.full(len(first), -np.inf), self.columns.weight[first] / self._mass_unit
        self._add_rows(*bounds, 2 * self._n_prices + first[:, None], earlier.astype(float))
        self._row_people = np.append(self._row_people, people[promoted])

        row_of = np.full(len(people), -1)
        row_of[np.searchsorted(people, self._row_people)] = np.arange(len(self._row_people))
        own_row = row_of[np.searchsorted(people, new.person)]
        # A column has A's row for its slot less that for its default, and a 1 in its person's row.
        program = self.program
        border = program.border[new.slot] - program.border[new.default]
        places = np.broadcast_to(np.arange(program.n_cells, self._n_prices), border.shape)
        cells = program.price_of[new.slot], program.price_of[new.default]
        signs = program.sign[new.slot], -program.sign[new.default]
        self._add_columns(
            -_advantage(new, self._at_centre) / self.unit,
            new.weight / self._mass_unit,
            np.column_stack([*cells, places, self._n_prices + own_row]),
            np.column_stack([*signs, border, own_row >= 0]),
        )
        return len(chosen)

    def widen(self, factor: float) -> None:
        self.radius *= factor
        slacks = np.arange(2 * self._n_prices, dtype=np.int32)
        cost = np.full(len(slacks), self.radius / self.unit)
        _check(self._highs.changeColsCost(len(slacks), slacks, cost), "change costs")

    def solve(self) -> tuple[np.ndarray, np.ndarray, bool]:
        """(prices, mass moved by each column, whether a slack is in use)."""
        if not self._run():
            self._highs.clearSolver()  # a warm basis can be too ill-conditioned to continue from
            if not self._run():
                status = self._highs.modelStatusToString(self._highs.getModelStatus())
                raise SolveError(
                    f"HiGHS ended the master LP with status {status!r}; bring the surplus and the "
                    "shocks to comparable magnitudes (use -inf for forbidden pairs)"
                )
        solution = self._highs.getSolution()
        values = np.array(solution.col_value) * self._mass_unit
        slacks, moved = np.split(values, [2 * self._n_prices])
        prices = self.centre + self.unit * np.array(solution.row_dual[: self._n_prices])
        return prices, moved, bool(slacks.max() > _SLACK_IN_USE * self.program.total_mass)

    def _run(self) -> bool:
        """Run the simplex in short spells, since Python sees Ctrl-C only between them."""
        while True:
            # Each restart has a cost, so spells must grow for a large LP to get anywhere.
            spent = self._highs.getRunTime()
            _check(
                self._highs.setOptionValue("time_limit", spent + max(2, spent / 4)), "set a limit"
            )
            if self._highs.getNumNz() < _LARGE:
                self._highs.run()
            else:
                _run_in_thread(self._highs)
            status = self._highs.getModelStatus()
            if status != highspy.HighsModelStatus.kTimeLimit:
                return status == highspy.HighsModelStatus.kOptimal


def _run_in_thread(highs: highspy.Highs) -> None:
    """Stay open to Ctrl-C on an LP so large that one iteration can take minutes.

    A thread stuck in such an iteration is left to finish it. highspy's `startSolve` would not do:
    its lock is shared by all instances, so the abandoned run would block the next.
    """
    errors: list[Exception] = []
    done = threading.Event()
    highs.HandleUserInterrupt = True

    def run() -> None:
        try:
            highs.run()
        except Exception as error:
            errors.append(error)
        finally:
            highs.HandleUserInterrupt = False  # its callback would keep the LP in memory
            highs.resetGlobalScheduler(False)  # this thread's; on Windows its exit can hang without
            done.set()

    threading.Thread(target=run, daemon=True).start()
    try:
        while not done.wait(0.1):
            pass
    except KeyboardInterrupt:
        highs.cancelSolve()
        done.wait(2)  # a thread that leaves HiGHS while Python exits aborts the process
        raise
    if errors:
        raise errors[0]


def _alternatives(pool: Pool) -> Columns:
    is_default = pool.slot == pool.default[pool.owner]
    owner = pool.owner[~is_default]
    gain = pool.shock[~is_default] - pool.shock[is_default][owner]
    return Columns(
        pool.person[owner], pool.weight[owner], pool.slot[~is_default], pool.default[owner], gain
    )


def _turns(groups: np.ndarray) -> np.ndarray:
    """How many earlier entries are in the same group."""
    order = np.argsort(groups, kind="stable")
    turns = np.empty_like(order)
    turns[order] = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return turns


def _advantage(columns: Columns, utilities: np.ndarray) -> np.ndarray:
    return utilities[columns.slot] - utilities[columns.default] + columns.gain


def _nonzeros(
    places: np.ndarray, values: np.ndarray
) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """HiGHS's sparse form, from a row of places and of values for each new row or column."""
    present = values != 0
    counts = present.sum(axis=1)
    starts = (np.cumsum(counts) - counts).astype(np.int32)
    return int(counts.sum()), starts, places[present].astype(np.int32), values[present]


def _check(status: Any, action: str) -> None:
    if status == highspy.HighsStatus.kError:
        raise SolveError(f"HiGHS could not {action}; rescale the inputs towards 1")
