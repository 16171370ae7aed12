"""Bias, RMSE and coverage of a sweep, with their Monte Carlo standard errors."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..results.fit import check_level
from ..support import inputs
from ..support.errors import InputError

_FIGURES = ["bias", "bias_se", "rmse", "rmse_se", "coverage", "coverage_se"]


def summarize(
    frame: pd.DataFrame,
    by: str | Sequence[str] | None = None,
    estimate: str = "estimate",
    truth: str | float | Mapping[str, float] | pd.Series = "truth",
    std_error: str | None = "std_error",
    level: float = 0.95,
) -> pd.DataFrame:
    """A row per group of a sweep's table, in order of appearance.

    Args:
        by: the columns to group by. The default is the grid's, and `parameter` if there is one.
        estimate, truth, std_error: column names. `truth` may be a number, or a dict or Series by
            `parameter`. Without standard errors the coverage is NaN.
        level: of the normal intervals whose coverage is counted.

    Returns:
        The columns of `by`; `trials`, failed ones included; `failures`, the trials that raised or
        gave no finite estimate; and over the rest `bias`, `rmse` and `coverage`, each with its
        Monte Carlo standard error (`bias_se`, ...), which is clustered by trial and, for the RMSE,
        by the delta method. A trial that raised counts in every group that agrees with the columns
        it has. Each sample of `tm.large.estimate_each` is a trial.

    >>> table = summarize(pd.DataFrame({"estimate": [1.0, 3.0, np.nan]}), truth=1.0)
    >>> table[["trials", "failures", "bias", "bias_se"]]
       trials  failures  bias  bias_se
    0       3         1   1.0      1.0
    """
    if not isinstance(frame, pd.DataFrame) or frame.empty or frame.columns.has_duplicates:
        raise InputError("frame must be a sweep's DataFrame, with some rows and distinct columns")
    critical = special.ndtri((1 + check_level(level)) / 2)
    frame = frame.reset_index(drop=True)
    names = list(frame.columns)
    grid = names[: names.index("replication")] if "replication" in names else []
    raised = frame["error"].notna().to_numpy() if "error" in names else np.zeros(len(frame), bool)
    if by is None:
        by = [*grid, *(["parameter"] if "parameter" in names else [])]
    given: Any = by
    by = list(dict.fromkeys([given] if isinstance(by, str) or not np.iterable(by) else given))

    def column(name: str, argument: str) -> pd.Series:
        if name not in names and raised.all():  # no trial lived to return it
            return pd.Series(np.nan, frame.index)
        return frame[inputs.one_of(name, argument, names)]

    def numbers(name: str, argument: str) -> np.ndarray:
        return inputs.as_floats(column(name, argument), f"{argument} (the column {name!r})")

    estimates = numbers(estimate, "estimate")
    usable = ~raised & np.isfinite(estimates)
    truths: Any = truth
    if isinstance(truth, Mapping | pd.Series):
        truths = _by_parameter(truth, column("parameter", "the column that truth is by"))
    elif not isinstance(truth, Real):
        truths = numbers(str(truth), "truth")
    errors = np.where(usable, estimates, np.nan) - np.asarray(truths, float)
    margins = np.full(len(frame), np.nan)
    if std_error is not None and (std_error != "std_error" or std_error in names):
        margins = critical * numbers(std_error, "std_error")
    trials, identity = np.arange(len(frame)), []
    if "replication" in names:
        identity = [name for name in (*grid, "replication", "seed") if name in names]
    # Without replications, tables that were stacked share their sample numbers.
    if _has_batches(frame) and (identity or not frame.duplicated(["sample", "parameter"]).any()):
        identity.append("sample")
    if identity:
        trials = frame.groupby(identity, dropna=False, sort=False, observed=True).ngroup().values

    keys = pd.DataFrame({name: column(name, "by") for name in by}, frame.index)
    if taken := {"trials", "failures", *_FIGURES}.intersection(by):
        raise InputError(f"by has {inputs.listed(taken)}, as the summary does; rename the column")
    groups = _groups(keys, grid, raised)
    figures = []
    for rows in groups:
        good = rows[usable[rows]]
        counts = [len(set(trials[chosen])) for chosen in (rows, rows[~usable[rows]])]
        figures.append([*counts, *_figures(errors[good], margins[good], trials[good])])
    labels = keys.iloc[[rows[0] for rows in groups]].reset_index(drop=True)
    return labels.join(pd.DataFrame(figures, columns=["trials", "failures", *_FIGURES]))


def _has_batches(frame: pd.DataFrame) -> bool:
    """Whether it holds tables of `estimate_each`, which number their samples from 0."""
    has_columns = {"sample", "parameter"} <= set(frame)
    return has_columns and frame["sample"].dtype.kind in "if" and frame["sample"].min() == 0


def _by_parameter(truth: Mapping[str, float] | pd.Series, parameters: pd.Series) -> np.ndarray:
    if lacking := [name for name in parameters.dropna().unique() if name not in truth]:
        raise InputError(f"truth lacks {inputs.listed(lacking)}; give every parameter a value")
    return inputs.as_floats(parameters.map(dict(truth)), "truth")


def _groups(keys: pd.DataFrame, grid: list[str], raised: np.ndarray) -> list[np.ndarray]:
    """The rows of each group. The first of them has the group's labels."""
    codes = np.zeros(keys.shape, int)
    for k, (_, values) in enumerate(keys.items()):
        codes[:, k] = pd.factorize(values)[0]
    # A trial that raised has only the grid's columns, and a sample that failed has its own too.
    is_known = (codes >= 0) | np.array([name in grid for name in keys], bool)
    groups: dict[tuple[int, ...], list[int]] = {}
    for row in np.flatnonzero(~raised).tolist():
        groups.setdefault(tuple(codes[row]), []).append(row)
    agreeing: dict[tuple[int, ...], list[list[int]]] = {}
    for row in sorted(np.flatnonzero(raised).tolist(), key=lambda row: -is_known[row].sum()):
        if (label := tuple(codes[row])) not in agreeing:
            homes = [v for k, v in groups.items() if (codes[row] == k)[is_known[row]].all()]
            agreeing[label] = homes or [groups.setdefault(label, [])]
        for rows in agreeing[label]:
            rows.append(row)
    return [np.array(rows) for rows in sorted(groups.values(), key=lambda rows: rows[0])]


def _figures(errors: np.ndarray, margins: np.ndarray, trials: np.ndarray) -> list[float]:
    if not len(errors):
        return [np.nan] * len(_FIGURES)
    squared, squared_se = _mean(errors**2, trials)
    rmse = np.sqrt(squared)
    coverage = np.nan, np.nan
    if not (np.isnan(margins).all() or np.isnan(errors).any()):
        coverage = _mean(np.abs(errors) <= margins, trials)  # a missing interval covers nothing
    return [*_mean(errors, trials), rmse, squared_se / (2 * rmse or 1), *coverage]


def _mean(values: np.ndarray, trials: np.ndarray) -> tuple[float, float]:
    """A mean and its standard error, clustered by trial: one trial's rows are not independent."""
    mean = float(values.mean())
    sums = np.bincount(np.unique(trials, return_inverse=True)[1], values - mean)
    if len(sums) < 2:
        return mean, np.nan
    return mean, float(np.sqrt(sums @ sums * len(sums) / (len(sums) - 1)) / len(values))
