"""Who is matched with whom, counted by type."""

from typing import Any

import numpy as np
import pandas as pd

from ..support import inputs
from ..support.errors import InputError


class Matching:
    """Couples by pair of types and singles by type. Counts may be fractional.

    Args:
        couples: (X, Y) counts; rows are x types, columns are y types.
        x_singles, y_singles: (X,) and (Y,) counts. Leave both out when singles are not observed:
            the model then has no option of staying single.

    Attributes:
        couples, x_singles, y_singles: read-only float64 arrays.
        has_singles: False for couples-only data, whose singles are zeros.
        x_labels, y_labels: the types, as pandas indexes whose levels are their attributes.

    >>> Matching([[3, 1], [0, 2]], [1, 1], [2, 0]).n
    array([5., 3.])
    """

    def __init__(self, couples: Any, x_singles: Any = None, y_singles: Any = None) -> None:
        if (x_singles is None) != (y_singles is None):
            raise InputError("give both x_singles and y_singles, or neither for couples-only data")
        xs, ys = inputs.table_labels(couples, "couples", x_singles, y_singles)
        self.x_labels, self.y_labels = xs, ys
        self.has_singles = x_singles is not None
        if not self.has_singles:
            x_singles, y_singles = np.zeros(len(xs)), np.zeros(len(ys))
        self.couples = inputs.frozen(inputs.counts(couples, "couples", xs, ys))
        self.x_singles = inputs.frozen(inputs.counts(x_singles, "x_singles", xs))
        self.y_singles = inputs.frozen(inputs.counts(y_singles, "y_singles", ys))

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
            rest[np.abs(rest) <= 1e-12 * people] = 0  # rounding in the sum is not a single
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
        return float(self.couples.sum() + self.x_singles.sum() + self.y_singles.sum())

    def sample(self, households: int, seed: int = 0) -> "Matching":
        """Draw that many households with replacement; each is a couple or a single."""
        size = inputs.whole_number(households, "households", 1)
        rng = np.random.default_rng(inputs.whole_number(seed, "seed", 0))
        if self.households == 0:
            raise InputError("this matching has no households to sample from")
        shares = np.concatenate([self.couples.ravel(), self.x_singles, self.y_singles])
        drawn = np.zeros_like(shares)
        # NumPy gives the last category what rounding leaves, so keep empty ones out.
        drawn[shares > 0] = rng.multinomial(size, shares[shares > 0] / shares.sum())
        couples, x_singles, y_singles = np.split(
            drawn, np.cumsum([self.couples.size, len(self.x_labels)])
        )
        couples = couples.reshape(self.couples.shape)
        return labelled_matching(
            couples, x_singles, y_singles, self.x_labels, self.y_labels, self.has_singles
        )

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
        return frame.assign(count=np.concatenate(totals))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Matching):
            return NotImplemented
        return self.has_singles == other.has_singles and all(
            np.array_equal(getattr(self, name), getattr(other, name))
            for name in ("couples", "x_singles", "y_singles", "x_labels", "y_labels")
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
