"""Add up the rows of a long table into a matching for each market."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...model.markets import Markets
from ...model.matching import FRACTIONAL_WEIGHTS, Matching, labelled_matching
from ...support import inputs, memory
from ...support.errors import InputError
from ..cell_values import column_key
from ..declared_cells import declared_cells, of_market
from ..level_order import Order, check_order
from ..type_labels import Columns, named_columns
from . import conditions
from .attributes import Side, Types, read_types
from .columns import code_type, combined, first_rows
from .groups import Groups
from .lookahead import worked_ahead
from .weights import Weights, bad_number, checked, sums

_CONTINUOUS = "group continuous attributes with bands=, or fit them with tm.continuous.affinity"
_VARIANCES = ("variance", "variances", "squared_weights")


@dataclass(frozen=True)
class Options:
    """What both readers of long tables take. `market` gives the column of each variable."""

    weights: Weights
    market: Mapping[str, str]
    order: Order
    bands: Mapping[str, Any]
    forbidden: Any
    unreported: Any

    @classmethod
    def checked(
        cls,
        attributes: Sequence[str],
        weights: Weights,
        market: Columns | None,
        order: Order,
        bands: Any,
        forbidden: Any,
        unreported: Any,
    ) -> "Options":
        variables = {} if market is None else named_columns(market, "market")
        if shared := [name for name in variables if name in attributes]:
            raise InputError(
                f"{shared[0]!r} is both an attribute and a market variable; rename one"
            )
        check_order(order, [*attributes, *variables])
        bands = conditions.by_name(bands, "bands", [*attributes, *variables])
        return cls(weights, variables, order, bands, forbidden, unreported)


def tally(
    groups: Groups, sides: Sequence[Side], options: Options, notes: Sequence[str] = ()
) -> Matching | Markets:
    """Count groups of rows, each of which is a kind of couple or single."""
    name = groups.table.name
    for letter, side in zip("xy", sides, strict=True):
        if not side.present.any():
            cause = f"{name} has nobody on the {letter} side; check the columns"
            raise InputError(". ".join([cause, *groups.notes()]))
    types, more = read_types(groups, sides, options.order, options.bands)
    notes = [*groups.notes(), *notes, *more]
    markets = Types(pd.Index([None]), np.zeros(len(groups), dtype=np.intp))
    if options.market:
        everyone = Side(options.market, np.ones(len(groups), dtype=bool))
        (markets,), more = read_types(groups, [everyone], options.order, options.bands)
        notes += more
    _check_market_keys(options, markets.labels)
    parts = [(part.codes + 1, len(part.labels) + 1) for part in (markets, *types)]
    cell, distinct = pd.factorize(combined(parts)[0])
    first = first_rows(cell, len(distinct))
    cells = _totals(groups, cell, len(first), options.weights).assign(
        market=markets.codes[first], x=types[0].codes[first], y=types[1].codes[first]
    )
    if options.weights.weight and "variance" not in cells:
        unused = [text for text in groups.table.header if column_key(text) in _VARIANCES]
        notes += [f"The column {text!r} was not used; variance= reads it." for text in unused]
    by_market = cells.groupby("market")
    _refuse_too_many(name, by_market[["x", "y"]].nunique().to_numpy())
    if (cells[["x", "y"]] < 0).any(axis=1).groupby(cells["market"]).any().nunique() > 1:
        notes.append("Some markets have no singles, and are taken as couples-only data.")
    keys = markets.labels.tolist()
    matchings = {
        key: _matching(groups, own, types, key, options, notes)
        for key, (_, own) in zip(keys, by_market, strict=True)
    }
    return Markets(matchings, list(options.market)) if options.market else matchings[keys[0]]


def _check_market_keys(options: Options, markets: pd.Index) -> None:
    for name, given in (("forbidden", options.forbidden), ("unreported", options.unreported)):
        if isinstance(given, Mapping) and (unknown := set(given) - set(markets.tolist())):
            known = f"they are {inputs.listed(markets)}" if options.market else "pass market="
            raise InputError(f"{name} names {inputs.listed(unknown)}, which is no market; {known}")


def _totals(groups: Groups, cell: np.ndarray, size: int, weights: Weights) -> pd.DataFrame:
    """For each cell its rows, its count and any variance, and the first row that gives no count."""
    rows = np.bincount(cell, groups.sizes, size)
    totals = pd.DataFrame({"rows": rows, "count": rows, "blank": -1, "withheld": -1})
    if not weights.columns:
        return totals
    records, cells = groups.records, groups.spread(cell, code_type(size).type(size))
    used, withheld = cells < size, weights.withheld(records)
    counts, blank, parts = None, None, {}
    if weights.weight:
        counts, blank = checked(records, weights.weight, "weight", used & ~withheld, True)
    for name, marked in (("blank", blank), ("withheld", withheld)):
        if marked is not None and marked.any():
            places = np.flatnonzero(marked & used)[::-1]
            totals.loc[cells[places], name] = places
    if weights.survey_weight:
        each, _ = checked(records, weights.survey_weight, "weight", used)
        counts = each if counts is None else counts * each
        parts["variance"] = counts, each
    assert counts is not None
    factors: dict[str, tuple[np.ndarray, np.ndarray | None]] = {"count": (counts, None), **parts}
    if weights.variance:
        empty = counts == 0
        variances, _ = checked(records, weights.variance, "variance", used & ~withheld, empty)
        factors["variance"] = variances, None
    added = worked_ahead(lambda pair: sums(cells, pair[0], size + 1, pair[1]), factors.values())
    totals = totals.assign(**{name: own[:size] for name, own in zip(factors, added, strict=True)})
    if len(factors) == 1 and (fractional := used & (counts != np.rint(counts))).any():
        totals["fractional"] = np.bincount(cells[fractional], minlength=size) > 0
    return totals


def _refuse_too_many(name: str, shapes: np.ndarray) -> None:
    cells = shapes.prod(1, dtype=float)
    what = "{:,} x {:,} types".format(*shapes[cells.argmax()])
    if cells.max() > 10**8:
        raise InputError(f"{name} has about {what}; {_CONTINUOUS}")
    # Each market keeps up to two tables, and checking one takes a few copies.
    memory.require(8 * (2 * cells.sum() + 5 * cells.max()), f"{name}, with {what},", _CONTINUOUS)


def _matching(
    groups: Groups,
    cells: pd.DataFrame,
    types: Sequence[Types],
    key: Any,
    options: Options,
    notes: Sequence[str],
) -> Matching:
    """One market, over the types that occur in it."""
    records, axes, places = groups.records, [], []
    where = f"{records.name}, market {key!r}" if options.market else records.name
    for letter, side in zip("xy", types, strict=True):
        codes = cells[letter].to_numpy()
        own = np.unique(codes[codes >= 0])
        if not len(own):
            raise InputError(f"{where} has nobody on the {letter} side; leave it out with where=")
        labels = side.labels[own]
        axes.append(_without_unused(labels))
        places.append(np.searchsorted(own, codes, side="right"))  # 0 is no partner
    xs, ys, at = axes[0], axes[1], tuple(places)
    has_singles = not (places[0].all() and places[1].all())
    declared = (of_market(given, key) for given in (options.forbidden, options.unreported))
    forbidden, unreported = (np.pad(part, (1, 0)) for part in declared_cells(xs, ys, *declared))
    blank, withheld = cells["blank"].to_numpy(), cells["withheld"].to_numpy()
    if (bad := (blank >= 0) & ~(forbidden | unreported)[at]).any():
        raise bad_number(records, str(options.weights.weight), "weight", blank[bad].min())
    if (bad := (withheld >= 0) & ((places[0] == 0) | (places[1] == 0))).any():
        cause = "a count of singles is suppressed, and only couples may be; fill it in"
        raise records.error(withheld[bad].min(), cause)
    unreported[at] |= (withheld >= 0) & ~forbidden[at]

    def filled(name: str) -> Matching:
        table = np.zeros(forbidden.shape)
        table[at] = np.where(withheld >= 0, 0, cells[name])
        return labelled_matching(table[1:, 1:], table[1:, 0], table[0, 1:], xs, ys, has_singles)

    matching = filled("count")
    if forbidden.any() or unreported.any() or "variance" in cells:
        try:
            matching = matching.declare(
                forbidden=forbidden[1:, 1:] if forbidden.any() else None,
                unreported=unreported[1:, 1:] if unreported.any() else None,
                variances=filled("variance") if "variance" in cells else None,
            )
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
    notes = [*notes, *_caveats(cells, len(xs), len(ys))]
    if notes:
        matching.notes = tuple(notes)
    return matching


def _without_unused(labels: pd.Index) -> pd.Index:
    """Labels that do not remember other markets' values, but for their declared levels."""
    if labels.nlevels == 1:
        return labels
    return pd.MultiIndex.from_arrays([labels.get_level_values(k) for k in range(labels.nlevels)])


def _caveats(cells: pd.DataFrame, x_types: int, y_types: int) -> list[str]:
    notes = [FRACTIONAL_WEIGHTS] if "fractional" in cells and cells["fractional"].any() else []
    rows = int(cells["rows"].sum())
    if max(x_types, y_types) > max(100, rows / 3):
        notes.append(
            f"There are {x_types:,} x {y_types:,} types in {rows:,} rows, so most cells are empty: "
            f"{_CONTINUOUS}."
        )
    return notes
