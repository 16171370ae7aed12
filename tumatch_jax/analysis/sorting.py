"""Indices of assortative matching. They describe the couples, and need no model."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..model.markets import Markets, matchings_of
from ..model.matching import Matching, require_reported
from ..model.sampling import Sampling, are_counts, samplings_of
from ..model.shocks.base import partner_column
from ..results.fit import check_level, interval_frame
from ..results.markets import Sorting
from ..results.tables import count
from ..support import inputs
from ..support.errors import InputError
from . import association, standardising
from .association import UNDEFINED, Estimate

_OF_ODDS = ("altham", "association")
_OF_RANKS = ("rank_correlation", "liu_lu")
_STANDARDISED = ("standardised", "standardised_diagonal")


class _Table(NamedTuple):
    """One market's couples by level, and their variances."""

    couples: np.ndarray
    variances: np.ndarray
    xs: pd.Index
    ys: pd.Index


class _Report:
    """One market's frames, and its notes with the frames that each concerns."""

    def __init__(self, level: float) -> None:
        self.level = level
        self.frames: dict[str, pd.DataFrame] = {}
        self.notes: list[tuple[tuple[str, ...], str]] = []

    def overall(self, name: str, estimate: Estimate) -> None:
        value, error = np.array(estimate)[:, None]
        index = pd.Index(["all"], name="couples")
        self.frames[name] = interval_frame(value, error, self.level, index)

    def by_cell(self, name: str, tables: tuple[np.ndarray, np.ndarray], *axes: pd.Index) -> None:
        values, errors = (table.ravel() for table in tables)
        self.frames[name] = interval_frame(values, errors, self.level, inputs.cell_index(*axes))

    def note(self, names: tuple[str, ...], text: str) -> None:
        self.notes.append((names, text))


def sorting(
    data: Matching | Markets,
    by: str | None = None,
    *,
    standardise_to: Any = None,
    sample_size: float | None = None,
    level: float = 0.95,
) -> Sorting:
    """How far couples are from random matching, with standard errors by the delta method.

    Args:
        by: one attribute to describe, summing over the others.
        standardise_to: the key of one of the markets, or another `Matching`. Each table is also
            rescaled to the margins of its couples. Another `Matching` counts as an independent
            sample, or as exact if it holds shares.
        sample_size: as in `tm.estimate`. Survey weights are used if the data have them.

    >>> result = sorting(Matching([[30, 10], [10, 30]]))
    >>> result.diagonal["estimate"].item(), result.log_odds["estimate"].round(3).item()  # log(9)
    (1.5, 2.197)
    >>> result.liu_lu["estimate"].item()  # halfway from 20 high-high couples to 40
    0.5
    """
    check_level(level)
    samplings = samplings_of(data, "households", sample_size)[0]
    matchings, tables = matchings_of(data), []
    for mu, sampling in zip(matchings, samplings, strict=True):
        require_reported(mu)
        if not mu.couples.any():
            raise InputError("data has a market with no couples, so there is no sorting to measure")
        tables.append(_table(mu, sampling, by))
    reports = [_Report(level) for _ in tables]
    for mu, table, report in zip(matchings, tables, reports, strict=True):
        _add_local(report, table)
        _add_odds(report, table)
        _add_ranks(report, table)
        if mu.forbidden is not None:
            text = (
                "Random matching ignores that some pairs are forbidden, so that counts as sorting."
            )
            report.note(("ratio", "diagonal", *_OF_RANKS, "standardised_diagonal"), text)
    if standardise_to is not None:
        target, about = _target(standardise_to, data, tables, by)
        for table, report in zip(tables, reports, strict=True):
            report.note(_STANDARDISED, about)
            _add_standardised(report, table, target, alone=len(tables) == 1)
    frames: dict[str, Any] = reports[0].frames
    if isinstance(data, Markets):
        frames = {name: _pooled([r.frames[name] for r in reports], data) for name in frames}
    return Sorting(**frames, level=level, notes=_notes(reports, data))


def _pooled(frames: list[pd.DataFrame], data: Markets) -> pd.DataFrame:
    frame = pd.concat(frames, keys=list(data), names=list(data.names))
    return frame.droplevel(-1) if frames[0].index.nlevels == 1 else frame


def _notes(reports: list[_Report], data: Matching | Markets) -> dict[str, tuple[str, ...]]:
    """By frame. A note that holds for only some markets names them."""
    places: dict[tuple[tuple[str, ...], str], list[Any]] = {}
    for key, report in zip(data if isinstance(data, Markets) else [None], reports, strict=True):
        for note in report.notes:
            places.setdefault(note, []).append(key)
    notes: dict[str, tuple[str, ...]] = {}
    for (names, text), keys in places.items():
        where = "" if len(keys) == len(reports) else f"In {inputs.listed(keys)}: "
        for name in (name for name in names if name in reports[0].frames):
            notes[name] = (*notes.get(name, ()), where + text)
    return notes


def _table(data: Matching, sampling: Sampling, by: Any) -> _Table:
    (rows, xs), (columns, ys) = _levels(data, by)
    couples, variances = (rows.T @ t @ columns for t in (data.couples, sampling.variances(data)[0]))
    return _Table(couples, variances, xs, ys)


def _add_local(report: _Report, table: _Table) -> None:
    couples, variances, xs, ys = table
    report.by_cell("ratio", _ratios(couples, variances), xs, ys)
    value, slopes = weighted_diagonal(couples, xs, ys)
    report.overall("diagonal", (value, np.sqrt((slopes**2 * variances).sum())))
    if np.isnan(value):
        text = "Where the sides share no type there is no diagonal; the ratio by cell needs none."
        report.note(("diagonal", "standardised_diagonal"), text)
    # Types with several attributes have no neighbours.
    end = None if xs.nlevels == ys.nlevels == 1 else 0
    odds, errors = (t[:end, :end] for t in _local_log_odds(couples, variances))
    report.by_cell("log_odds", (odds, errors), xs[1:][:end], ys[1:][:end])


def _add_odds(report: _Report, table: _Table) -> None:
    used = np.ix_(table.couples.any(axis=1), table.couples.any(axis=0))
    couples, variances = table.couples[used], table.variances[used]
    index, both = UNDEFINED, "The Altham index and the intrinsic association"
    if min(couples.shape) < 2:
        report.note(_OF_ODDS, f"{both} need couples at two levels or more on each side.")
    elif not couples.all():
        cure = "merge levels with bands= when reading, or pick one attribute with by="
        report.note(_OF_ODDS, f"{both} need couples in every cell; {cure}.")
    else:
        index = value, error = association.altham(couples, variances)
        if couples.shape != table.couples.shape:
            shape = " x ".join(map(str, couples.shape))
            report.note(_OF_ODDS, f"{both} cover only the {shape} levels that have couples.")
        # The bias is about the noise over twice the index. Say so from half a standard error.
        if not association.altham_noise(couples, variances) < value * error:
            text = "are pushed up by sampling noise, which is large here; distrust their intervals"
            report.note(_OF_ODDS, f"{both} {text}.")
    report.overall("altham", index)
    report.overall("association", association.intrinsic_association(index, couples.size))


def _add_ranks(report: _Report, table: _Table) -> None:
    rows, columns = _ranking(table.xs), _ranking(table.ys)
    both = "The rank correlation and the Liu-Lu index"
    if rows is None or columns is None:
        several = max(table.xs.nlevels, table.ys.nlevels) > 1
        cure = "pick one attribute with by=" if several else "rank them with order= when reading"
        report.note(_OF_RANKS, f"{both} need ranked levels on both sides; {cure}.")
        report.overall("rank_correlation", UNDEFINED)
        report.by_cell("liu_lu", (np.empty(0), np.empty(0)), table.xs[:0], table.ys[:0])
        return
    couples, variances = (t[np.ix_(rows, columns)] for t in (table.couples, table.variances))
    correlation = association.rank_correlation(couples, variances)
    report.overall("rank_correlation", correlation)
    values, errors = association.liu_lu(couples, variances)
    report.by_cell("liu_lu", (values, errors), table.xs[rows[1:]], table.ys[columns[1:]])
    if np.isnan(correlation[0]):
        report.note(_OF_RANKS, f"{both} need couples at two levels or more on each side.")
    elif np.isnan(values).any():
        report.note(("liu_lu",), "A split with no couples above it, or none below, has no index.")
    for name, found in (("rank_correlation", correlation[0]), ("liu_lu", values)):
        if (np.abs(found) == 1).any():
            report.note((name,), "An index of 1 or -1 rests on empty cells, and has no error.")


def _ranking(labels: pd.Index) -> np.ndarray | None:
    """The positions of the levels from low to high, or None if they have no rank."""
    if labels.nlevels > 1:
        return None
    labels = labels.get_level_values(0)
    if isinstance(labels, pd.CategoricalIndex):
        if labels.ordered:
            return labels.argsort()
        labels = pd.Index(labels.tolist())
    ranked = pd.api.types.is_numeric_dtype(labels) or isinstance(labels, pd.IntervalIndex)
    return labels.argsort() if ranked else None


def _target(
    given: Any, data: Matching | Markets, tables: list[_Table], by: Any
) -> tuple[_Table, str]:
    """The table whose margins are wanted, and a note on how it counts in the errors."""
    keys = list(data) if isinstance(data, Markets) else []
    if not isinstance(given, Matching):
        if not (pd.api.types.is_hashable(given) and given in keys):
            shown = repr(given) if np.isscalar(given) or type(given) is tuple else None
            raise InputError(
                f"standardise_to is {shown or f'a {type(given).__name__}'}; pass a tm.Matching"
                + f", or one of the markets {inputs.listed(keys)}" * bool(keys)
            )
        place = keys.index(given)
    else:
        ours = matchings_of(data)
        same = [k for k, mu in enumerate(ours) if mu is given]
        place = next(iter(same or [k for k, mu in enumerate(ours) if mu == given]), -1)
    if place >= 0:
        whose = f"the market {inputs.listed([keys[place]])}" if keys else "the same table"
        return tables[place], f"Standardised to the margins of {whose}, whose sampling counts too."
    if given.unreported is not None or not given.couples.any():
        fault = "no couples" if given.unreported is None else "unreported cells"
        raise InputError(f"standardise_to has {fault}, so no known margins; pass a complete table")
    try:
        (sampling,), size = samplings_of(given, "households", None)
        unnamed = [*given.x_labels.names, *given.y_labels.names] == [None, None]
        table = _table(given, sampling, None if unnamed else by)  # its labels are then the levels
    except InputError as error:
        raise InputError(f"in standardise_to, {error}") from None
    if given.variances is None and not are_counts(size, 1):
        exact = table._replace(variances=0 * table.variances)
        return exact, "Standardised to the margins of a table of shares, taken as exact."
    about = "Standardised to another table's margins, taken as an independent"
    if given.variances is not None:
        return table, f"{about} survey, with its weights."
    cure = "If those are weighted totals, give their variances."
    return table, f"{about} sample of {count(given.couples.sum())} couples. {cure}"


def _add_standardised(report: _Report, table: _Table, target: _Table, alone: bool) -> None:
    couples, variances, xs, ys = table
    blank = np.full(couples.shape, np.nan)
    report.by_cell("standardised", (blank, blank), xs, ys)
    report.overall("standardised_diagonal", UNDEFINED)
    try:
        rows = _alignment(xs, target.xs, couples.sum(axis=1), target.couples.sum(axis=1), "x")
        columns = _alignment(ys, target.ys, couples.sum(axis=0), target.couples.sum(axis=0), "y")
    except InputError as error:
        if alone:
            raise
        return report.note(_STANDARDISED, f"No standardised table, as {error}.")
    total = target.couples.sum()
    wanted = rows @ target.couples @ columns.T / total
    noise = rows @ target.variances @ columns.T / total**2
    if target is table:  # one sample gives both the odds ratios and the margins
        errors = np.sqrt(np.maximum(noise * (1 - 2 * wanted) + wanted**2 * noise.sum(), 0))
        report.by_cell("standardised", (wanted, np.where(wanted > 0, errors, np.nan)), xs, ys)
        report.frames["standardised_diagonal"] = report.frames["diagonal"].copy()
        return None
    shares = standardising.rescaled(couples, wanted.sum(axis=1), wanted.sum(axis=0))
    if shares is None:
        text = "No standardised table, as the empty cells do not allow those margins"
        return report.note(_STANDARDISED, f"{text}; merge levels with bands= when reading.")
    spread = standardising.Noise(shares, couples, variances, noise)
    errors = spread.of_cells()
    report.by_cell("standardised", (shares, errors), xs, ys)
    value, slopes = weighted_diagonal(shares, xs, ys)
    report.overall("standardised_diagonal", (value, spread.of_index(slopes)))
    if np.isnan(errors).all():
        text = "The standardised table has no errors, as its empty cells allow no nearby margins."
        report.note(_STANDARDISED, text)
    return None


def _alignment(
    ours: pd.Index, theirs: pd.Index, our_counts: np.ndarray, their_counts: np.ndarray, side: str
) -> np.ndarray:
    """(ours, theirs) which levels are the same. Each must list all that the other uses."""
    mine, other = (list(inputs.attributes(labels, side)) for labels in (ours, theirs))
    if None not in (*ours.names, *theirs.names):
        if sorted(mine) != sorted(other):
            raise InputError(
                f"standardise_to has the attributes {inputs.listed(other)} and data has "
                f"{inputs.listed(mine)}; name them alike, or pick one that both have with by="
            )
        if len(mine) > 1:
            theirs = theirs.reorder_levels([other.index(name) for name in mine])
    our_names, their_names = ([*map(_name, labels)] for labels in (ours, theirs))
    same = np.array([[a == b for b in their_names] for a in our_names])
    faults = {
        "lacks": ours[(our_counts > 0) & ~same.any(axis=1)],
        "alone has": theirs[(their_counts > 0) & ~same.any(axis=0)],
    }
    found = [f"{verb} the {side} levels {inputs.listed(t)}" for verb, t in faults.items() if len(t)]
    if found:
        raise InputError(f"standardise_to {' and '.join(found)}; give both tables the same levels")
    return 1.0 * same


def _levels(data: Matching, by: Any) -> list[tuple[np.ndarray, pd.Index]]:
    """For each side, (types, levels) which level each type has, and the levels in order.

    Text without a rank has one order on both sides, or the odds ratios would change sign.
    """
    sides = data.x_labels, data.y_labels
    if by is None:
        return [(np.eye(len(labels)), labels) for labels in sides]
    if not isinstance(by, str):
        raise InputError(f"by is {by!r}; it must be the name of one attribute")
    columns = [partner_column(by, "by", labels) for labels in sides]
    listed = list(dict.fromkeys(_name(level) for column in columns for level in column))
    if all(labels.nlevels > 1 and labels.is_monotonic_increasing for labels in sides):
        listed.sort()  # as they would be if this attribute came first
    found = []
    for column in columns:
        ordered = isinstance(column, pd.CategoricalIndex) or pd.api.types.is_numeric_dtype(column)
        levels = column.unique()
        ranks = [listed.index(_name(level)) for level in levels]
        levels = levels.sort_values() if ordered else levels[np.argsort(ranks)]
        found.append((np.eye(len(levels))[levels.get_indexer(column)], levels))
    return found


def weighted_diagonal(couples: np.ndarray, xs: pd.Index, ys: pd.Index) -> tuple[float, np.ndarray]:
    """Couples of like types over those of random matching, and the (X, Y) slopes of that ratio.

    It is NaN if the sides share no label.
    """
    x_names, y_names = ([*map(_name, labels)] for labels in (xs, ys))
    alike = 1.0 * np.array([[x == y for y in y_names] for x in x_names])
    rows, columns, total = couples.sum(axis=1), couples.sum(axis=0), couples.sum()
    observed, random = (alike * couples).sum(), rows @ alike @ columns
    if random == 0:
        return np.nan, np.full(couples.shape, np.nan)
    value = observed * total / random
    by_margins = (alike @ columns)[:, None] + rows @ alike
    return value, (alike * total + observed - value * by_margins) / random


def _name(label: Any) -> Any:
    """A label such that 20, 20.0 and "20" are alike."""
    if isinstance(label, tuple):
        return tuple(map(_name, label))
    return str(label).removesuffix(".0")


def _ratios(couples: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    def sums(table: np.ndarray) -> tuple[np.ndarray, ...]:
        return table, table.sum(axis=1, keepdims=True), table.sum(axis=0), table.sum()

    with np.errstate(divide="ignore", invalid="ignore"):
        cell, row, column, total = (1 / part for part in sums(couples))
        own, in_row, in_column, in_all = sums(variances)
        ratio = couples * row * column / total
        of_log = (
            own * (cell - row - column + total) ** 2
            + (in_row - own) * (total - row) ** 2
            + (in_column - own) * (total - column) ** 2
            + (in_all - in_row - in_column + own) * total**2
        )
        return ratio.ravel(), (ratio * np.sqrt(np.maximum(of_log, 0))).ravel()


def _local_log_odds(couples: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    filled = np.where(couples > 0, couples, np.nan)
    relative = variances / filled**2
    summed = relative[1:, 1:] + relative[1:, :-1] + relative[:-1, 1:] + relative[:-1, :-1]
    return np.diff(np.diff(np.log(filled), axis=0), axis=1), np.sqrt(summed)
