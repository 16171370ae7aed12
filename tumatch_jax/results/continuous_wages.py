"""The result of estimating amenities and productivity from matches and wages."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .continuous_estimates import Estimates
from .rendering import Table
from .tables import count

SCALES = ("scale: workers", "scale: firms")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WageFit(Estimates):
    """Amenities, productivity and the two scales of tastes, all in the wage's unit.

    Attributes:
        params, names, covariance: "amenity: ..." and "productivity: ..." for each term, then
            "scale: workers" and "scale: firms".
        wages, fitted: the observed and the fitted wage of each record.
        statistics: "log_likelihood", "r_squared" and "residual_variance".
        sample_size, notes, settings: as in `tm.Fit`.
    """

    wages: pd.Series
    fitted: pd.Series

    @property
    def std_errors(self) -> np.ndarray:
        """(K,) standard errors of `params`."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def r_squared(self) -> float:
        """The share of the wage's variance that the fitted wages explain."""
        return self.statistics["r_squared"]

    def summary(self, level: float = 0.95) -> Table:
        """The table of estimates: text that also converts to HTML, LaTeX, CSV, JSON and Excel."""
        facts = {"Wage": self.settings["wage"], "Workers": count(self.sample_size)}
        parts = [name.partition(":")[0] for name in self.names]
        return self._table("Amenities and productivity, in the wage's unit", facts, parts, level)

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    def __repr__(self) -> str:
        return f"WageFit({len(self.params)} parameters, {count(self.sample_size)} workers)"
