"""Who is matched with whom, counted by type."""

import copy
import itertools
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from ..support import inputs
from ..support.arrays import namespace
from ..support.errors import InputError
from .formulas import Formula, evaluate_condition
from .variables import Variable

# A reader's notes that begin so are repeated by a fit only if it was given no sample size.
NOT_COUNTS = "The weights are not whole numbers", "The counts add up as shares do"


class Matching:
    """Couples by pair of types and singles by type. Counts may be fractional.

    Args:
        couples: (X, Y) counts; rows are x types, columns are y types.
        x_singles, y_singles: (X,) and (Y,) counts. Leave both out when singles are not observed:
            the model then has no option of staying single.
        forbidden: the pairs that cannot form, whose surplus is -inf. An (X, Y) table of booleans,
            or a condition on both partners' attributes such as "clan_x == clan_y".
        unreported: likewise, the cells whose couples exist but were not counted. Their entries in
            `couples` must be 0 or NaN.
        variances: for survey-weighted counts, each count's sampling variance, which is the sum of
            its squared weights: a `Matching`, or (couples, x_singles, y_singles).

    Attributes:
        couples, x_singles, y_singles: read-only float64 arrays.
        has_singles: False for couples-only data, whose singles are zeros.
        x_labels, y_labels: the types, as pandas indexes whose levels are their attributes.
        forbidden, unreported: (X, Y) booleans, or None if there are none.
        variances: a `Matching`, or None.
        notes: what the reader left out or doubts. Fits repeat them.
        variables: by name, such as `educ_x`, those of which the file said more than the labels do:
            their codes, or the order of a market's variable. Formulas know them so.
        fates: what `account` shows, as (rows, first row) by fate.

    >>> Matching([[3, 1], [0, 2]], [1, 1], [2, 0]).n
    array([5., 3.])
    """

    # Defaults live on the class, so a plain matching has the state that sweep stores digested.
    forbidden: np.ndarray | None = None
    unreported: np.ndarray | None = None
    variances: "Matching | None" = None
    notes: tuple[str, ...] = ()
    variables: Mapping[str, Variable] = MappingProxyType({})
    fates: Mapping[str, tuple[int, int]] = MappingProxyType({})

    def __init__(
        self,
        couples: Any,
        x_singles: Any = None,
        y_singles: Any = None,
        *,
        forbidden: Any = None,
        unreported: Any = None,
        variances: Any = None,
    ) -> None:
        if (x_singles is None) != (y_singles is None):
            raise InputError("give both x_singles and y_singles, or neither for couples-only data")
        xs, ys = inputs.table_labels(couples, "couples", x_singles, y_singles)
        self.x_labels, self.y_labels = xs, ys
        self.has_singles = x_singles is not None
        if not self.has_singles:
            x_singles, y_singles = np.zeros(len(xs)), np.zeros(len(ys))
        self.x_singles = inputs.frozen(inputs.counts(x_singles, "x_singles", xs))
        self.y_singles = inputs.frozen(inputs.counts(y_singles, "y_singles", ys))
        self._declare(inputs.aligned(couples, "couples", xs, ys), forbidden, unreported, variances)

    def declare(
        self, *, forbidden: Any = None, unreported: Any = None, variances: Any = None
    ) -> "Matching":
        """A copy that also knows these. Each is as in the constructor, and replaces the old one.

        >>> Matching([[0, 4], [5, 0]]).declare(unreported="x == y").unreported.tolist()
        [[True, False], [False, True]]
        """
        result = copy.copy(self)
        given = {"forbidden": forbidden, "unreported": unreported, "variances": variances}
        kept = (getattr(self, name) if new is None else new for name, new in given.items())
        result._declare(self.couples, *kept)
        return result

    def _declare(
        self, couples: np.ndarray, forbidden: Any, unreported: Any, variances: Any
    ) -> None:
        axes = self.x_labels, self.y_labels
        for name, given in (("forbidden", forbidden), ("unreported", unreported)):
            vars(self).pop(name, None)
            if given is None:
                continue
            marked, notes = marked_cells(given, name, self)
            if notes:
                self.notes = tuple(dict.fromkeys([*self.notes, *notes]))
            if marked.any():
                couples = np.where(marked & np.isnan(couples), 0, couples)
                cure = f"but that cell is declared {name}; set its count to 0, or unmark it"
                inputs.refuse(marked & (couples != 0), couples, "couples", cure, *axes)
                setattr(self, name, inputs.frozen(marked))
        self.couples = inputs.frozen(inputs.counts(couples, "couples", *axes))
        if self.forbidden is not None and self.unreported is not None:
            cure = "that cell is also forbidden; declare it one or the other"
            inputs.refuse(
                self.forbidden & self.unreported, self.unreported, "unreported", cure, *axes
            )
        if variances is not None:
            self.variances = _checked_variances(variances, self)

    @classmethod
    def from_margins(cls, couples: Any, n: Any, m: Any) -> "Matching":
        """Build from the numbers of people of each type, (X,) and (Y,), married or not."""
        xs, ys = inputs.table_labels(couples, "couples", n, m)
        table = inputs.counts(couples, "couples", xs, ys)
        singles = []
        for name, given, labels, married in (
            ("n", n, xs, table.sum(1)),
            ("m", m, ys, table.sum(0)),
        ):
            people = inputs.counts(given, name, labels)
            rest = people - married
            # Rounding in the sum is neither a single nor a fault.
            rest[np.abs(rest) <= _precision(couples, given) * people] = 0
            cure = "that type has more couples than people (margins count the married too)"
            inputs.refuse(rest < 0, people, name, cure, labels)
            singles.append(rest)
        return labelled_matching(table, singles[0], singles[1], xs, ys)

    @property
    def n(self) -> np.ndarray:
        """(X,) people of each x type."""
        return self.couples.sum(1) + self.x_singles

    @property
    def m(self) -> np.ndarray:
        """(Y,) people of each y type."""
        return self.couples.sum(0) + self.y_singles

    @property
    def households(self) -> float:
        """Couples plus singles."""
        total = self.couples.sum() + self.x_singles.sum() + self.y_singles.sum()
        return float(total) if isinstance(total, np.number) else total  # or it is traced

    @property
    def account(self) -> pd.DataFrame:
        """What became of the rows of the file: how many had each fate, and the first of them.

        The rows add up to all but the header and empty lines. It is empty unless a reader made it.
        """
        frame = pd.DataFrame(
            list(self.fates.values()), list(self.fates), ["rows", "first_row"], int
        )
        return frame.rename_axis("fate")

    def sample(self, households: int, seed: int = 0) -> "Matching":
        """Draw that many households with replacement; each is a couple or a single."""
        size = inputs.whole_number(households, "households", 1)
        rng = np.random.default_rng(inputs.whole_number(seed, "seed", 0))
        if self.households == 0:
            raise InputError("this matching has no households to sample from")
        shares = stacked(self)
        drawn = np.zeros_like(shares)
        # NumPy gives the last category what rounding leaves, so keep empty ones out.
        drawn[shares > 0] = rng.multinomial(size, shares[shares > 0] / shares.sum())
        return with_counts(self, drawn)

    def table(self, values: Any = None) -> pd.DataFrame:
        """The couples, or any other (X, Y) array, labelled by type."""
        values = self.couples if values is None else values
        array = inputs.aligned(values, "values", self.x_labels, self.y_labels)
        return pd.DataFrame(array, index=self.x_labels, columns=self.y_labels)

    def to_frame(self) -> pd.DataFrame:
        """A row per kind of household: both partners' attributes (missing for none) and `count`."""
        parts = [inputs.cell_index(self.x_labels, self.y_labels).to_frame(index=False)]
        totals = [self.couples.ravel()]
        if self.has_singles:
            parts += [inputs.attributes(self.x_labels, "x"), inputs.attributes(self.y_labels, "y")]
            totals += [self.x_singles, self.y_singles]
        frame = pd.concat([part.convert_dtypes() for part in parts], ignore_index=True)
        frame["count"] = np.concatenate(totals)
        if self.unreported is not None:
            frame.loc[np.flatnonzero(self.unreported), "count"] = np.nan
        if self.variances is not None:
            frame["variance"] = stacked(self.variances)[: len(frame)]
        return frame

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Matching):
            return NotImplemented
        tables = ("couples", "x_singles", "y_singles", "forbidden", "unreported")
        return (self.has_singles, self.variances) == (other.has_singles, other.variances) and all(
            np.array_equal(getattr(self, name), getattr(other, name))
            for name in (*tables, "x_labels", "y_labels")
        )

    def __repr__(self) -> str:
        singles = f"{self.x_singles.sum():,.10g} + {self.y_singles.sum():,.10g} singles"
        return (
            f"Matching({len(self.x_labels)} x {len(self.y_labels)} types, "
            f"{self.couples.sum():,.10g} couples, {singles if self.has_singles else 'no singles'})"
        )


def labelled_matching(
    couples: np.ndarray,
    x_singles: np.ndarray,
    y_singles: np.ndarray,
    x_labels: pd.Index,
    y_labels: pd.Index,
    has_singles: bool = True,
) -> Matching:
    """A matching from arrays that are already in the labels' order."""
    matching = Matching(couples, x_singles, y_singles) if has_singles else Matching(couples)
    matching.x_labels, matching.y_labels = x_labels, y_labels
    return matching


def stacked(matching: Matching) -> np.ndarray:
    """(X·Y + X + Y,) the count of each kind of household: couples by row, then singles."""
    parts = matching.couples.ravel(), matching.x_singles, matching.y_singles
    return namespace(matching.couples).concatenate(parts)


def unstacked(values: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """The (X, Y, ...), (X, ...) and (Y, ...) parts of values by kind of household."""
    cells = shape[0] * shape[1]
    couples = values[:cells].reshape(*shape, *values.shape[1:])
    return couples, values[cells : cells + shape[0]], values[cells + shape[0] :]


def by_side(counts: np.ndarray, shape: tuple[int, ...]) -> list[np.ndarray]:
    """Stacked counts as each side's (own types, options) table, with staying single first."""
    couples, x_singles, y_singles = unstacked(counts, shape)
    return [np.column_stack([x_singles, couples]), np.column_stack([y_singles, couples.T])]


def with_counts(matching: Matching, counts: np.ndarray) -> Matching:
    """The same types and declared cells with other `stacked` counts, unchecked or traced."""
    result = copy.copy(matching)
    counts = inputs.frozen(np.array(counts, float)) if namespace(counts) is np else counts
    parts = unstacked(counts, matching.couples.shape)
    result.couples, result.x_singles, result.y_singles = parts
    for name in ("variances", "notes", "fates"):
        vars(result).pop(name, None)
    return result


def open_cells(matching: Matching) -> np.ndarray:
    """(X, Y) the pairs that can form: both types have people, and the pair is not forbidden."""
    populated = (matching.n > 0)[:, None] & (matching.m > 0)
    return populated if matching.forbidden is None else populated & ~matching.forbidden


def reported_cells(matching: Matching) -> np.ndarray:
    """(X, Y) the open cells whose count is data, even if it is zero."""
    cells = open_cells(matching)
    return cells if matching.unreported is None else cells & ~matching.unreported


def _precision(*arrays: Any) -> float:
    """The relative rounding to expect in sums of these."""
    kinds = (np.asarray(array).dtype for array in arrays)
    return 1e-6 if any(kind == np.float32 for kind in kinds) else 1e-12


def marked_cells(
    given: Any, name: str, data: Matching, key: Any = None
) -> tuple[np.ndarray, list[str]]:
    """(X, Y) booleans from a table of them or a condition on both partners, and notes on that.

    `key` gives the values of its market's variables.
    """
    xs, ys, notes = data.x_labels, data.y_labels, list[str]()
    if isinstance(given, str | Formula):
        given, notes = evaluate_condition(given, name, xs, ys, key or {}, data.variables)
    table = inputs.aligned(given, name, xs, ys)
    inputs.refuse((table != 0) & (table != 1), table, name, "it must be True or False", xs, ys)
    return table == 1, notes


def _checked_variances(given: Any, data: Matching) -> Matching:
    xs, ys = data.x_labels, data.y_labels
    if isinstance(given, Matching):
        singles = (
            pd.Series(given.x_singles, given.x_labels),
            pd.Series(given.y_singles, given.y_labels),
        )
        given = (given.table(), *singles[: 2 * given.has_singles])
    parts = given if isinstance(given, tuple) else (given,)
    if len(parts) != 1 + 2 * data.has_singles:
        wanted = "a tuple (couples, x_singles, y_singles)" if data.has_singles else "one table"
        raise InputError(f"variances must be {wanted}, like the counts, or a Matching")
    checked = []
    kinds = (("couples", (xs, ys)), ("x_singles", (xs,)), ("y_singles", (ys,)))
    for (kind, axes), part in itertools.zip_longest(kinds, parts):
        name, counts = f"variances of {kind}", getattr(data, kind)
        array = counts if part is None else inputs.aligned(part, name, *axes)
        array = inputs.counts(np.where(np.isnan(array) & (counts == 0), 0, array), name, *axes)
        cure = "a sum of squared weights is positive exactly where the count is"
        inputs.refuse((array > 0) != (counts > 0), array, name, cure, *axes)
        checked.append(array)
    return labelled_matching(checked[0], checked[1], checked[2], xs, ys, data.has_singles)


def require_reported(data: Matching) -> None:
    """Refuse unreported cells where only a fitted model could fill them."""
    if data.unreported is not None:
        raise InputError(
            "data has unreported cells, and what the others reveal depends on them; estimate with "
            "a basis, which predicts them, or declare them forbidden if those pairs cannot form"
        )
