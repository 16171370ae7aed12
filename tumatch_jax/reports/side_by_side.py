"""Several fits in one table."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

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


def named_fits(fits: Fit | Mapping[Any, Fit] | Sequence[Fit]) -> dict[str, Fit]:
    """Fits by name; those of a list are called (1), (2), ..."""
    fits = [fits] if isinstance(fits, Fit) else fits
    if isinstance(fits, list | tuple):
        fits = {f"({k})": fit for k, fit in enumerate(fits, 1)}
    if not isinstance(fits, Mapping) or not fits:
        raise InputError("fits must be a dict of fits by name, or a list, with at least one fit")
    for name, fit in fits.items():
        inputs.instance(fit, f"fits[{name!r}]", Fit)
    if len(set(map(str, fits))) < len(fits):
        raise InputError(f"fits has names that print alike: {inputs.listed(fits)}; rename one")
    return {str(name): fit for name, fit in fits.items()}


def side_by_side(
    fits: Mapping[Any, Fit] | Sequence[Fit],
    extra_rows: Mapping[str, Mapping[Any, Any]] | None = None,
) -> Table:
    """Several fits in one table, a column each, with standard errors in parentheses.

    Coefficients are lined up by name. The table's frame has a row per fit and parameter.

    Args:
        fits: a dict by name, or a list, whose fits are then called "(1)", "(2)", ...
        extra_rows: further rows, as {row label: {fit name: text}}.
    """
    named = named_fits(fits)
    frames = {name: fit.to_frame() for name, fit in named.items()}
    groups: list[Sequence[Row]] = []
    for kind in ("names", "shock_names"):
        cells: dict[str, tuple[dict[str, str], dict[str, str]]] = {}
        for name, fit in named.items():
            values = fit.params if kind == "names" else fit.shock_params
            errors = fit.std_errors if kind == "names" else fit.shock_std_errors
            for parameter, value, error in zip(getattr(fit, kind), values, errors, strict=True):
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
        facts = {
            "Shocks": by_side(*map(family, fit.shocks)),
            "Method": fit.method if fit.draws is None else "simulated",
            "Sample size": count(fit.sample_size),
            **({} if fit.draws is None else {"Draws per type": f"{fit.draws:,}"}),
            **statistic_facts(fit.statistics),
        }
        for label, text in facts.items():
            footer.setdefault(label, {})[name] = text
    for label, given in (extra_rows or {}).items():
        if not isinstance(given, Mapping | pd.Series):
            raise InputError(f"extra_rows[{label!r}] must be a dict of texts by fit name")
        footer[str(label)] = {
            inputs.one_of(str(name), f"a key of extra_rows[{label!r}]", named): str(text)
            for name, text in given.items()
        }
    details = [[label, *(row.get(name, "") for name in named)] for label, row in footer.items()]
    notes = ["Standard errors in parentheses."]
    for note in dict.fromkeys(note for fit in named.values() for note in fit.notes):
        notes.append(f"{', '.join(n for n, fit in named.items() if note in fit.notes)}: {note}")
    header, frame = ["", *named], pd.concat(frames, names=["fit"])
    groups.append(details)
    return Table(Layout("Estimated surplus", [], header, groups, notes, frame, [header, *details]))
