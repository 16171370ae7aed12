"""Several fits in one table."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ..results.continuous_estimates import Estimates
from ..results.fit import Fit
from ..results.rendering import Layout, Row, Table
from ..results.tables import (
    by_side,
    count,
    family,
    number,
    statistic_facts,
)
from ..support import inputs
from ..support.errors import InputError

AnyFit = Fit | Estimates


def named_fits(fits: AnyFit | Mapping[Any, AnyFit] | Sequence[AnyFit]) -> dict[str, AnyFit]:
    """Fits by name; those of a list are called (1), (2), ..."""
    fits = [fits] if isinstance(fits, Fit | Estimates) else fits
    if isinstance(fits, list | tuple):
        fits = {f"({k})": fit for k, fit in enumerate(fits, 1)}
    if not isinstance(fits, Mapping) or not fits:
        raise InputError("fits must be a dict of fits by name, or a list, with at least one fit")
    for name, fit in fits.items():
        if not isinstance(fit, Estimates):
            inputs.instance(fit, f"fits[{name!r}]", Fit)
    if len(set(map(str, fits))) < len(fits):
        raise InputError(f"fits has names that print alike: {inputs.listed(fits)}; rename one")
    return {str(name): fit for name, fit in fits.items()}


def side_by_side(
    fits: Mapping[Any, AnyFit] | Sequence[AnyFit],
    extra_rows: Mapping[str, Mapping[Any, Any]] | None = None,
) -> Table:
    """Several fits in one table, a column each, with standard errors in parentheses.

    Coefficients are lined up by name. The table's frame has a row per fit and parameter.

    Args:
        fits: a dict by name, or a list, whose fits are then called "(1)", "(2)", ...
        extra_rows: further rows, as {row label: {fit name: text}}.
    """
    return fits_table(fits, extra_rows, [])


def fits_table(
    fits: Mapping[Any, AnyFit] | Sequence[AnyFit],
    extra_rows: Mapping[str, Mapping[Any, Any]] | None,
    extra_notes: Sequence[str],
) -> Table:
    named = named_fits(fits)
    frames = {name: fit.to_frame() for name, fit in named.items()}
    groups: list[Sequence[Row]] = []
    for shocks in (False, True):
        cells: dict[str, tuple[dict[str, str], dict[str, str]]] = {}
        for name, fit in named.items():
            part = slice(len(fit.names), None) if shocks else slice(len(fit.names))
            for parameter, value, error in frames[name][["estimate", "std_error"]][
                part
            ].itertuples():
                above, below = cells.setdefault(parameter, ({}, {}))
                above[name], below[name] = f"{number(value, error)} ", f"({number(error)})"
        rows = [
            [label, *(line.get(name, "") for name in named)]
            for parameter, lines in cells.items()
            for label, line in zip((parameter, ""), lines, strict=True)
        ]
        groups += [rows] if rows else []
    footer: dict[str, dict[str, str]] = {}
    for name, fit in named.items():
        for label, text in _facts(fit).items():
            footer.setdefault(label, {})[name] = text
    for label, given in (extra_rows or {}).items():
        if not isinstance(given, Mapping | pd.Series):
            raise InputError(f"extra_rows[{label!r}] must be a dict of texts by fit name")
        footer[str(label)] = {
            inputs.one_of(str(name), f"a key of extra_rows[{label!r}]", named): str(text)
            for name, text in given.items()
        }
    details = [[label, *(row.get(name, "") for name in named)] for label, row in footer.items()]
    notes = ["Standard errors in parentheses.", *extra_notes]
    for note in dict.fromkeys(note for fit in named.values() for note in fit.notes):
        notes.append(f"{', '.join(n for n, fit in named.items() if note in fit.notes)}: {note}")
    header, frame = ["", *named], pd.concat(frames, names=["fit"])
    groups.append(details)
    return Table(Layout("Estimated surplus", [], header, groups, notes, frame, [header, *details]))


def _facts(fit: AnyFit) -> dict[str, str]:
    facts = {"Sample size": count(fit.sample_size)}
    if isinstance(fit, Fit):
        facts = {
            "Shocks": by_side(*map(family, fit.shocks)),
            "Method": fit.method if fit.draws is None else "simulated",
            **facts,
            **({} if fit.draws is None else {"Draws per type": f"{fit.draws:,}"}),
        }
    return facts | statistic_facts(fit.statistics)
