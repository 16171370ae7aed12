"""The same data and basis under several distributions of tastes."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ..estimation import estimator, large
from ..estimation.fitting import METHODS, likelihood_noise_of
from ..estimation.noise import error_of_difference
from ..model.markets import Markets
from ..model.matching import Matching
from ..model.shocks import ShocksLike, both_sides
from ..reports.side_by_side import fits_table
from ..results.fit import ChiSquaredTest, Fit
from ..results.rendering import Table
from ..support import inputs
from ..support.errors import InputError
from .counterfactuals import OUTCOMES, counterfactual
from .specification import NothingToTestError, specification_test


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Fits by name, each with its specification test (None where nothing can be tested).

    Each family has its own unit of utility, so compare fit and counterfactual matchings across
    columns, and coefficients only as ratios.
    """

    fits: dict[str, Fit]
    tests: dict[str, ChiSquaredTest | None]

    def summary(self) -> Table:
        """The estimates side by side."""
        tests = {name: test for name, test in self.tests.items() if test}
        rows = {
            "Specification test": {
                k: f"{t.statistic:.1f} ({t.df:.1f} df)" for k, t in tests.items()
            },
            "Its p-value": {name: f"{test.p_value:.3f}" for name, test in tests.items()},
        }
        return fits_table(self.fits, rows if tests else None, self.notes)

    @property
    def notes(self) -> tuple[str, ...]:
        """Names the families whose order another seed could change."""
        if not all("aic" in fit.statistics for fit in self.fits.values()):
            return ()
        notes = []
        for criterion in ("aic", "bic"):
            pairs = [
                f"{one} and {other}"
                for (one, ahead), (other, behind) in combinations(self._loss(criterion).items(), 2)
                if (behind - ahead) / 2 < 2 * self._error(one, other)
            ]
            if pairs:
                notes.append(
                    f"Numerical noise could change the order by {criterion.upper()} of "
                    f"{'; '.join(pairs)}. Compare again with more points or draws."
                )
        return tuple(notes)

    @cached_property
    def _noise(self) -> dict[str, np.ndarray]:
        return {name: likelihood_noise_of(fit) for name, fit in self.fits.items()}

    def _error(self, one: Any, other: Any) -> float:
        return error_of_difference(self._noise[one], self._noise[other])

    def _loss(self, criterion: str) -> pd.Series:
        values = pd.Series({name: fit.statistics[criterion] for name, fit in self.fits.items()})
        return (-values if criterion == "log_likelihood" else values).sort_values()

    def ranking(self, criterion: str = "aic") -> pd.DataFrame:
        """A row per family, best first by "aic", "bic" or "log_likelihood".

        `behind` is its distance from the best, and `behind_error` that distance's standard
        deviation from numerical noise.
        """
        inputs.one_of(criterion, "criterion", ("aic", "bic", "log_likelihood"))
        frame = pd.DataFrame({name: fit.statistics for name, fit in self.fits.items()}).T
        if criterion not in frame or frame[criterion].isna().any():
            raise InputError(
                "a simulated fit left an observed cell empty, so it has no likelihood; compare "
                "with method='likelihood'"
            )
        loss, unit = self._loss(criterion), 1 if criterion == "log_likelihood" else 2
        errors = [unit * self._error(loss.index[0], name) for name in loss.index]
        return frame.loc[loss.index].assign(behind=loss - loss.min(), behind_error=errors)

    def counterfactual(self, market: Any = None, **change: Any) -> dict[str, pd.DataFrame]:
        """`tm.counterfactual` under every fit: its frames by name, with the fits side by side.

        Fits to several markets need the `market` to change.
        """
        fits = {name: fit if market is None else fit[market] for name, fit in self.fits.items()}
        results = {name: counterfactual(fit, **change) for name, fit in fits.items()}
        return {
            outcome: pd.concat({name: getattr(r, outcome) for name, r in results.items()}, axis=1)
            for outcome in OUTCOMES
        }

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()


def compare(
    data: Matching | Markets, basis: Any, shocks: Mapping[str, ShocksLike], **options: Any
) -> Comparison:
    """Estimate and test one model per entry of `shocks`.

    `options` go to `tm.large.estimate` if `method` is "moments", "distance" or "likelihood", and
    else to `tm.estimate`.
    """
    if not isinstance(shocks, Mapping) or not shocks:
        raise InputError('shocks must be a dict by name, such as {"logit": tm.Logit(), ...}')
    pairs = {name: both_sides(family) for name, family in shocks.items()}
    estimate: Any = large.estimate if options.get("method") in METHODS else estimator.estimate
    fits = {name: estimate(data, basis, pair, **options) for name, pair in pairs.items()}
    tests: dict[str, ChiSquaredTest | None] = {}
    for name, fit in fits.items():
        try:
            tests[name] = specification_test(fit)
        except NothingToTestError:
            tests[name] = None
    return Comparison(fits, tests)
