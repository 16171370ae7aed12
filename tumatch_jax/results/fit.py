"""The result of estimating a surplus."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..model.matching import Matching
from ..model.shocks import Shocks
from ..support import inputs
from ..support.errors import InputError
from .rendering import Layout, Row, Table
from .tables import (
    by_side,
    count,
    describe,
    draw_facts,
    formatted,
    market_facts,
    number,
    p_value,
    statistic_facts,
)

_SAMPLINGS = {"households": "a sample of households", "market": "one whole market"}


@dataclass(frozen=True)
class ChiSquaredTest:
    """A statistic, its (possibly fractional) degrees of freedom and its p-value."""

    statistic: float
    df: float
    p_value: float

    @classmethod
    def of(cls, statistic: float, df: float) -> "ChiSquaredTest":
        return cls(float(statistic), float(df), float(special.chdtrc(df, max(statistic, 0))))


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """An estimated surplus Φ = basis · params, with its uncertainty.

    Attributes:
        params, names: (K,) the coefficients λ and their names.
        shock_params, shock_names: (P,) the shock parameters that were marked `Free`.
        covariance: (K + P, K + P) of `params` then `shock_params`, simulation noise included.
        simulation_errors: (directions, K + P) the effect of each independent piece of simulation
            noise; their outer products sum to `simulation_covariance`.
        data, fitted: the observed matching, and the model's at the same populations.
        basis: (X, Y, K).
        transfers: (X, Y) equilibrium transfers at the estimate.
        shocks: (x side, y side), with the estimates in place of `Free` markers.
        specification: (x side, y side) as given, markers included.
        value: the estimator's objective at its optimum.
        gap: the relative duality gap (simulated fits) or first-order residual (closed form).
        method: "auto", "rroa" or "lp" when simulated, else the closed-form estimator's name.
        sampling: "households" (a sample of them) or "market" (one whole market).
        sample_size: the number of households that the counts are taken to rest on.
        draws, seed, scheme: simulated individuals per type and how they were drawn, or None.
        statistics: further figures by name, such as "log_likelihood", "aic" and "bic".
        test: the estimator's own test of the model, if it has one.
        notes: caveats, printed under the summary.
        timings, history: seconds by phase, and a dict per step of the solver.
        settings: versions of the software that ran.
    """

    params: np.ndarray
    names: tuple[str, ...]
    covariance: np.ndarray
    simulation_errors: np.ndarray
    data: Matching
    fitted: Matching
    basis: np.ndarray
    transfers: np.ndarray
    shocks: tuple[Shocks, Shocks]
    specification: tuple[Shocks, Shocks]
    value: float
    gap: float
    method: str
    sampling: str
    sample_size: float
    shock_params: np.ndarray = field(default_factory=lambda: np.empty(0))
    shock_names: tuple[str, ...] = ()
    draws: int | None = None
    seed: int | None = None
    scheme: str | None = None
    statistics: dict[str, float] = field(default_factory=dict)
    test: ChiSquaredTest | None = None
    notes: tuple[str, ...] = ()
    timings: dict[str, float] = field(default_factory=dict)
    history: list[dict[str, Any]] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def surplus(self) -> np.ndarray:
        """(X, Y) the estimated surplus; `fit.data.table(fit.surplus)` labels it."""
        return self.basis @ self.params

    @property
    def simulation_covariance(self) -> np.ndarray:
        """The part of `covariance` that more draws would remove."""
        return self.simulation_errors.T @ self.simulation_errors

    @property
    def std_errors(self) -> np.ndarray:
        """(K,) standard errors of `params`."""
        return np.sqrt(np.diag(self.covariance))[: len(self.params)]

    @property
    def shock_std_errors(self) -> np.ndarray:
        """(P,) standard errors of `shock_params`."""
        return np.sqrt(np.diag(self.covariance))[len(self.params) :]

    def conf_int(self, level: float = 0.95) -> np.ndarray:
        """(K, 2) lower and upper confidence limits of `params`."""
        return self.to_frame(level)[["lower", "upper"]].to_numpy()[: len(self.params)]

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A row per coefficient, then per shock parameter.

        Columns: estimate, std_error, z, p_value, lower, upper, simulation_share (of the variance).
        """
        estimates = np.concatenate([self.params, self.shock_params])
        variance = np.diag(self.covariance)
        index = pd.Index([*self.names, *self.shock_names], name="parameter")
        frame = interval_frame(estimates, np.sqrt(variance), level, index)
        z = frame["estimate"] / frame["std_error"]
        frame.insert(2, "z", z)
        frame.insert(3, "p_value", 2 * special.ndtr(-z.abs()))
        simulation = pd.Series(np.diag(self.simulation_covariance), index)
        return frame.assign(simulation_share=simulation / variance)

    def wald_test(
        self, restrictions: str | Sequence[str] | Any, values: Any = 0.0
    ) -> ChiSquaredTest:
        """Test that the named parameters, or R · parameters for a matrix R, equal `values`.

        R has a column per coefficient, and may have more for the shock parameters.
        """
        names = [*self.names, *self.shock_names]
        given = [restrictions] if isinstance(restrictions, str) else restrictions
        if isinstance(given, list | tuple) and all(isinstance(name, str) for name in given):
            rows = [names.index(inputs.one_of(name, "restrictions", names)) for name in given]
            matrix = np.eye(len(names))[rows]
        elif isinstance(given, pd.DataFrame):
            for name in given.columns:
                inputs.one_of(name, "a column of restrictions", names)
            matrix = inputs.as_floats(given.reindex(columns=names, fill_value=0), "restrictions")
        else:
            matrix = np.atleast_2d(inputs.as_floats(given, "restrictions"))
        usable = matrix.ndim == 2 and matrix.size and np.isfinite(matrix).all()
        if not usable or matrix.shape[1] not in (len(self.params), len(names)):
            raise InputError(
                f"restrictions must be names or a finite matrix with {len(names)} columns"
            )
        if np.linalg.matrix_rank(matrix) < len(matrix):
            raise InputError("restrictions are linearly dependent; drop the redundant ones")
        null = inputs.as_floats(values, "values")
        if null.shape not in ((), (len(matrix),)) or not np.isfinite(null).all():
            raise InputError(f"values must be one finite number or {len(matrix)} of them")
        used = np.flatnonzero(matrix.any(axis=0))
        matrix = matrix[:, used]
        distance = matrix @ np.concatenate([self.params, self.shock_params])[used] - null
        variance = matrix @ self.covariance[np.ix_(used, used)] @ matrix.T
        return ChiSquaredTest.of(distance @ np.linalg.solve(variance, distance), len(matrix))

    def summary(self, level: float = 0.95) -> Table:
        """The table of estimates: text that also converts to HTML, LaTeX, CSV, JSON and Excel."""
        return _summary(self, level)

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    def __repr__(self) -> str:
        return f"Fit({len(self.params)} coefficients, method={self.method!r}, data={self.data!r})"


def check_level(level: float) -> float:
    if not isinstance(level, float) or not 0 < level < 1:
        raise InputError(f"level is {level!r}; it must be between 0 and 1, such as 0.95")
    return level


def interval_frame(
    estimates: np.ndarray, std_errors: np.ndarray, level: float, index: pd.Index
) -> pd.DataFrame:
    """Estimates with their standard errors and normal confidence limits."""
    margin = special.ndtri((1 + check_level(level)) / 2) * std_errors
    columns = {"estimate": estimates, "std_error": std_errors}
    return pd.DataFrame(
        {**columns, "lower": estimates - margin, "upper": estimates + margin}, index
    )


def _runs(rows: Sequence[Row], cut: int) -> list[Sequence[Row]]:
    return [run for run in (rows[:cut], rows[cut:]) if run]


def _summary(fit: Fit, level: float) -> Table:
    frame = fit.to_frame(level)
    simulated = fit.draws is not None
    facts = {
        "Method": f"simulated moment matching ({fit.method})" if simulated else fit.method,
        "Shocks": by_side(*map(describe, fit.shocks)),
        **market_facts(fit.data),
        "Sampling": _SAMPLINGS.get(fit.sampling, fit.sampling),
        "Sample size": count(fit.sample_size),
        **draw_facts(fit.draws, fit.seed, fit.scheme),
        "Duality gap" if simulated else "First-order residual": f"{fit.gap:.1e}",
        **statistic_facts(fit.statistics),
    }
    if fit.test is not None:
        test = fit.test
        chi2 = f"chi2({round(test.df, 1):g}) = {test.statistic:,.2f}"
        facts["Test of the model"] = f"{chi2}, p-value {p_value(test.p_value)}"
    percent = f"{100 * level:g}%"
    header = ["", "Estimate", "Std. error", "z", "p", f"{percent} lower", f"{percent} upper"]
    rows = []
    for name, value, error, z, p, lower, upper, share in frame.itertuples():
        shown = [number(figure, error) for figure in (value, error, lower, upper)]
        rows.append([name, *shown[:2], formatted(z, ".2f"), p_value(p), *shown[2:]])
        rows[-1] += [formatted(share, ".0%")] if simulated else []
    notes = list(fit.notes)
    if simulated:
        header.append("Sim. share")
        notes.insert(0, "Sim. share is the part of the variance that more draws would remove.")
    else:
        frame = frame.drop(columns="simulation_share")
    groups = _runs(rows, len(fit.params))
    return Table(Layout("Estimated surplus", list(facts.items()), header, groups, notes, frame))
