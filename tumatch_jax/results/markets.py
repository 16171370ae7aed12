"""What papers on several markets report: indices of sorting, and decompositions of change."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from .rendering import Layout, Table
from .tables import count, frame_table, number


@dataclass(frozen=True, eq=False, repr=False)
class Sorting:
    """Frames of `estimate`, `std_error`, `lower` and `upper`. `Markets` add index levels in front.

    Attributes:
        ratio: by cell, the couples over those that random matching of the married would give. An
            empty cell has no standard error.
        diagonal: the same for all couples of like types together, which is the mean of the
            diagonal's ratios weighted by random matching. NaN if the sides share no label.
        log_odds: log(μ_xy μ_x'y' / (μ_xy' μ_x'y)), where x' and y' come just before x and y. NaN
            beside an empty cell. Types with several attributes have none; pass `by`.
    """

    ratio: pd.DataFrame
    diagonal: pd.DataFrame
    log_odds: pd.DataFrame
    level: float

    def summary(self) -> Table:
        """The weighted diagonal, by market."""
        note = f"Couples of like types over those of random matching; {self.level:.0%} intervals."
        return frame_table("Sorting", self.diagonal, notes=[note])

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()


@dataclass(frozen=True, eq=False, repr=False)
class Decomposition:
    """The fitted change from the market `before` to the market `after`.

    Each frame has `estimate`, `std_error`, `lower` and `upper` under each of "before", "after",
    "change", "populations" and "surplus". The last two add up to the change.

    Attributes:
        overall: all couples, each side's marriage rate and mean utility, and the weighted diagonal.
        couples: a row per pair of types.
        x_marriage_rate, y_marriage_rate, x_utility, y_utility: a row per type.
    """

    before: Any
    after: Any
    overall: pd.DataFrame
    couples: pd.DataFrame
    x_marriage_rate: pd.DataFrame
    y_marriage_rate: pd.DataFrame
    x_utility: pd.DataFrame
    y_utility: pd.DataFrame
    level: float
    notes: tuple[str, ...] = ()

    def summary(self) -> Table:
        """The overall outcomes, with standard errors in parentheses."""
        parts, rows = list(self.overall.columns.unique(0)), []
        for name, row in self.overall.iterrows():
            pairs = [(row[part, "estimate"], row[part, "std_error"]) for part in parts]
            whole = name == "couples" and pairs[0][0] >= 1000 and row.notna().all()
            shown = [
                (count(round(value)), count(round(error)))
                if whole
                else (number(value), number(error))
                for value, error in pairs
            ]
            rows.append([str(name), *(f"{value} " for value, _ in shown)])
            rows.append(["", *(f"({error})" for _, error in shown)])
        facts = [("Before", str(self.before)), ("After", str(self.after))]
        notes = ["Standard errors in parentheses.", *self.notes]
        frame = self.overall.stack(0, future_stack=True).rename_axis(["outcome", "part"])
        header = ["", *map(str.capitalize, parts)]
        return Table(Layout("Decomposition", facts, header, [rows], notes, frame))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()
