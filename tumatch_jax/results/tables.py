"""What the tables of fits and equilibria show."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .. import inputs
from ..errors import InputError
from ..matching import Matching
from ..shocks import Shocks
from .equilibrium import Equilibrium
from .fit import Fit
from .rendering import Layout, Row, Table

_STATISTICS = {"log_likelihood": "Log-likelihood", "aic": "AIC", "bic": "BIC"}
_SAMPLINGS = {"households": "a sample of households", "market": "one whole market"}
_MISSING = "n/a"


def number(value: float, error: float = math.nan) -> str:
    """Four decimals, or enough for two digits of its standard error; an exponent at extremes."""
    finest = error if error > 0 else abs(value)
    decimals = max(4, 1 - math.floor(math.log10(finest))) if 0 < finest < 1 else 4
    return _formatted(value + 0.0, f".{decimals}f" if decimals <= 8 and abs(value) < 1e7 else ".3e")


def count(value: float) -> str:
    """People or households: whole numbers as they are, shares to four digits."""
    return f"{value:,.0f}" if abs(value) >= 1000 or float(value).is_integer() else f"{value:.4g}"


def type_names(labels: pd.Index) -> list[str]:
    """One text per type; several attributes are joined by commas."""
    return [", ".join(map(str, t)) if isinstance(t, tuple) else str(t) for t in labels]


def _formatted(value: float, form: str) -> str:
    return _MISSING if math.isnan(value) else format(value, form)


def _p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else _formatted(value, ".3f")


def describe(shocks: Shocks) -> str:
    """A distribution in words that are the same in every run: no memory addresses."""
    return type(shocks).__name__ if type(shocks).__repr__ is object.__repr__ else repr(shocks)


def family(shocks: Shocks) -> str:
    """The name of a distribution, without its parameters."""
    return describe(shocks).partition("(")[0].rpartition("<locals>.")[2]


def _both(x: str, y: str) -> str:
    return x if x == y else f"x: {x}; y: {y}"


def _market_facts(matching: Matching) -> dict[str, str]:
    singles = f"{count(matching.x_singles.sum())} + {count(matching.y_singles.sum())}"
    return {
        "Types": f"{len(matching.x_labels)} x {len(matching.y_labels)}",
        "Couples": count(matching.couples.sum()),
        "Singles": singles if matching.has_singles else "none",
    }


def _draw_facts(draws: int | None, seed: int | None, scheme: str | None) -> dict[str, str]:
    if seed is None:
        return {}
    each = "one per person" if draws is None else f"{draws:,}"
    return {"Draws per type": each, "Seed": str(seed), "Scheme": str(scheme)}


def _statistics(fit: Fit) -> dict[str, str]:
    return {
        _STATISTICS.get(name, name.replace("_", " ").capitalize()): (
            f"{value:,.2f}" if abs(value) >= 100 else f"{value:.4g}"
        )
        for name, value in fit.statistics.items()
    }


def _runs(rows: Sequence[Row], cut: int) -> list[Sequence[Row]]:
    return [run for run in (rows[:cut], rows[cut:]) if run]


def fit_summary(fit: Fit, level: float) -> Table:
    frame = fit.to_frame(level)
    simulated = fit.draws is not None
    facts = {
        "Method": f"simulated moment matching ({fit.method})" if simulated else fit.method,
        "Shocks": _both(*map(describe, fit.shocks)),
        **_market_facts(fit.data),
        "Sampling": _SAMPLINGS.get(fit.sampling, fit.sampling),
        "Sample size": count(fit.sample_size),
        **_draw_facts(fit.draws, fit.seed, fit.scheme),
        "Duality gap" if simulated else "First-order residual": f"{fit.gap:.1e}",
        **_statistics(fit),
    }
    if fit.test is not None:
        test = fit.test
        chi2 = f"chi2({round(test.df, 1):g}) = {test.statistic:,.2f}"
        facts["Test of the model"] = f"{chi2}, p-value {_p_value(test.p_value)}"
    percent = f"{100 * level:g}%"
    header = ["", "Estimate", "Std. error", "z", "p", f"{percent} lower", f"{percent} upper"]
    rows = []
    for name, value, error, z, p, lower, upper, share in frame.itertuples():
        shown = [number(figure, error) for figure in (value, error, lower, upper)]
        rows.append([name, *shown[:2], _formatted(z, ".2f"), _p_value(p), *shown[2:]])
        rows[-1] += [_formatted(share, ".0%")] if simulated else []
    notes = list(fit.notes)
    if simulated:
        header.append("Sim. share")
        notes.insert(0, "Sim. share is the part of the variance that more draws would remove.")
    else:
        frame = frame.drop(columns="simulation_share")
    groups = _runs(rows, len(fit.params))
    return Table(Layout("Estimated surplus", list(facts.items()), header, groups, notes, frame))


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
            "Shocks": _both(*map(family, fit.shocks)),
            "Method": fit.method if fit.draws is None else "simulated",
            "Sample size": count(fit.sample_size),
            **({} if fit.draws is None else {"Draws per type": f"{fit.draws:,}"}),
            **_statistics(fit),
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


def equilibrium_summary(equilibrium: Equilibrium, max_types: int | None) -> Table:
    settings = equilibrium.settings
    facts = {"Method": equilibrium.method}
    if "shocks" in settings:
        facts["Shocks"] = _both(*map(describe, settings["shocks"]))
    finite = equilibrium.x_assignment is not None
    facts |= {
        **_market_facts(equilibrium.matching),
        **_draw_facts(*(settings.get(name) for name in ("draws", "seed", "scheme"))),
        "Total surplus": f"{equilibrium.value:,.10g}",
        **({"Duality gap": f"{equilibrium.gap:.1e}"} if finite else {}),
        "Infeasibility": f"{equilibrium.infeasibility:.1e}",
    }
    most = math.inf if max_types is None else inputs.whole_number(max_types, "max_types", 2)
    frames, groups = {}, []
    for side in "xy":
        frame = equilibrium.by_type(side)
        frame.insert(2, "married_share", 1 - frame["singles"] / frame["people"])
        frames[side] = frame = frame.set_axis(type_names(frame.index))
        rows = [
            [side, name, count(people), count(singles), _formatted(share, ".1%"), number(utility)]
            for name, people, singles, share, utility in frame.itertuples()
        ]
        if len(rows) > most:
            half = int(most) // 2
            rows[half:-half] = [[side, f"({len(rows) - 2 * half} more)", "", "", "", ""]]
        groups.append(rows)
    empty = np.count_nonzero(~equilibrium.transfers_identified)
    notes = [f"Transfers are not unique in the {empty:,} empty cells."] if empty else []
    header = ["Side", "Type", "People", "Singles", "Married", "Mean utility"]
    frame = pd.concat(frames, names=["side", "type"])
    return Table(Layout("Equilibrium", list(facts.items()), header, groups, notes, frame, (), 2))


def frame_table(
    title: str, frame: pd.DataFrame, facts: Sequence[Row] = (), notes: Sequence[str] = ()
) -> Table:
    """Any frame of numbers whose index levels are named."""
    whole = (frame.fillna(0) % 1 == 0).all()
    forms: list[Any] = [(lambda v: _formatted(v, ",.0f")) if flag else number for flag in whole]
    rows = [
        [
            *map(str, labels if frame.index.nlevels > 1 else [labels]),
            *(form(value) for form, value in zip(forms, values, strict=True)),
        ]
        for labels, *values in frame.itertuples()
    ]
    header = list(map(str, [*frame.index.names, *frame.columns]))
    return Table(Layout(title, facts, header, [rows], notes, frame, (), frame.index.nlevels))
