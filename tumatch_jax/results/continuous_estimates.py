"""What the two results on continuous attributes share: a table of estimates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .fit import interval_frame
from .rendering import Layout, Table
from .tables import formatted, number, p_value, statistic_facts


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimates:
    """Parameters estimated from a record per match.

    Attributes:
        params, names: (K,) the estimates and their names.
        covariance: (K, K) of `params`.
        sample_size: the number of matches.
        statistics: further figures by name, such as "log_likelihood".
        notes: caveats, printed under the summary.
        settings: the options, and versions of the software that ran.
    """

    params: np.ndarray
    names: tuple[str, ...]
    covariance: np.ndarray
    sample_size: int
    statistics: dict[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    settings: dict[str, Any] = field(default_factory=dict)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A row per parameter. Columns: estimate, std_error, z, p_value, lower, upper."""
        index = pd.Index(self.names, name="parameter")
        frame = interval_frame(self.params, np.sqrt(np.diag(self.covariance)), level, index)
        z = frame["estimate"] / frame["std_error"]
        frame.insert(2, "z", z)
        frame.insert(3, "p_value", 2 * special.ndtr(-z.abs()))
        return frame

    def _table(
        self, title: str, facts: Mapping[str, str], groups: Sequence[object], level: float
    ) -> Table:
        """The estimates with their intervals; `groups` says which run of rows each is in."""
        frame, percent = self.to_frame(level), f"{100 * level:g}%"
        header = ["", "Estimate", "Std. error", "z", "p", f"{percent} lower", f"{percent} upper"]
        runs: dict[object, list[list[str]]] = {}
        for group, (name, *figures) in zip(groups, frame.itertuples(), strict=True):
            value, error, z, p, lower, upper = figures
            shown = [number(figure, error) for figure in (value, error, lower, upper)]
            row = [name, *shown[:2], formatted(z, ".2f"), p_value(p), *shown[2:]]
            runs.setdefault(group, []).append(row)
        listed = [*facts.items(), *statistic_facts(self.statistics).items()]
        return Table(Layout(title, listed, header, list(runs.values()), self.notes, frame))
