"""Plots of matchings, fits and solver runs."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..model.matching import Matching
from ..model.sampling import samplings_of
from ..results.curve import Curve
from ..results.equilibrium import Equilibrium
from ..results.fit import Fit, one_market
from ..results.tables import count, type_names
from ..support.errors import InputError, import_extra
from .side_by_side import AnyFit, named_fits

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_TICKS = 20
_MOST_WRITTEN = 6  # types a side up to which each cell shows its value
_BLANK = "0.75"  # the grey of cells with no value


def matching(result: Matching | Equilibrium | Fit, ax: "Axes | None" = None) -> "Axes":
    """A heat map of couples, on a log scale if they differ widely. Empty cells are grey.

    For a fit it shows the fitted couples; pass `fit.data` for the observed ones.
    """
    mu = result if isinstance(result, Matching) else _matching_of(result)
    couples = np.where(mu.couples > 0, mu.couples, np.nan)
    colors, filled = _matplotlib("colors"), mu.couples[mu.couples > 0]
    wide = filled.size and filled.max() > 100 * filled.min()
    norm = colors.LogNorm() if wide else colors.Normalize(0, filled.max() if filled.size else 1)
    title = "Fitted couples" if isinstance(result, Fit) else "Couples"
    return _heat_map(ax, couples, mu, "viridis", norm, title, "couples", "empty", count)


def surplus(result: Equilibrium | Fit, ax: "Axes | None" = None) -> "Axes":
    """A heat map of the systematic surplus. Forbidden pairs are grey."""
    mu, norm = _matching_of(result), _matplotlib("colors").Normalize()
    title = "Estimated surplus" if isinstance(result, Fit) else "Surplus"
    result = one_market(result) if isinstance(result, Fit) else result
    return _heat_map(ax, result.surplus, mu, "viridis", norm, title, "surplus", "forbidden")


def residuals(fit: Fit, ax: "Axes | None" = None) -> "Axes":
    """A heat map of observed minus fitted couples, in units of sampling noise.

    It shows 2(√observed - √fitted), with counts scaled to `fit.sample_size`. Unlike Pearson's
    residual this is finite in cells that the fit leaves empty. Beyond ±2 a cell fits poorly.
    """
    fit = one_market(fit)
    units = samplings_of(fit.data, "households", None if fit.data.variances else fit.sample_size)[
        0
    ][0].units
    sampled = 1 / units[: fit.data.couples.size].reshape(fit.data.couples.shape)
    values = 2 * (np.sqrt(sampled * fit.data.couples) - np.sqrt(sampled * fit.fitted.couples))
    if fit.data.unreported is not None:
        values[fit.data.unreported] = np.nan
    # The floor keeps a good fit pale.
    norm = _matplotlib("colors").CenteredNorm(0, max(np.nanmax(np.abs(values)), 3))
    unit = "2(√observed − √fitted)"
    return _heat_map(ax, values, fit.data, "RdBu_r", norm, "Residuals", unit, "unreported")


def coefficients(
    fits: AnyFit | Mapping[Any, AnyFit] | Sequence[AnyFit],
    ax: "Axes | None" = None,
    *,
    level: float = 0.95,
) -> "Axes":
    """Estimates with their confidence intervals, for one fit or several (a dict or a list)."""
    frames = {name: fit.to_frame(level) for name, fit in named_fits(fits).items()}
    names = list(dict.fromkeys(name for frame in frames.values() for name in frame.index))
    ax = _axes(ax, (7, 1.6 + len(names) * (0.12 + 0.08 * len(frames))))
    ax.axvline(0, color="0.6", linewidth=0.8)
    drawn = []
    for k, frame in enumerate(frames.values()):
        offset = 0.7 * (k - (len(frames) - 1) / 2) / len(frames)
        rows = [names.index(name) + offset for name in frame.index]
        margin = frame["upper"] - frame["estimate"]
        drawn.append(ax.errorbar(frame["estimate"], rows, xerr=margin, fmt="o", markersize=3.5))
    ax.set_yticks(range(len(names)), [_literal(name, 48) for name in names], fontsize="small")
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel=f"estimate and {100 * level:g}% interval")
    ax.set_title("Coefficients")
    ax.grid(axis="y", color="0.93")
    if len(frames) > 1:
        ax.legend(drawn, map(_literal, frames), loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def profile(curve: Curve, ax: "Axes | None" = None) -> "Axes":
    """The result of `tm.profile`: its statistic, the level that rejects, and the interval."""
    if not isinstance(curve, Curve):
        raise InputError(f"curve is a {type(curve).__name__}; pass the result of tm.profile")
    ax, frame = _axes(ax, (6.4, 4.2)), curve.to_frame()
    values, statistic = frame["value"], frame["statistic"]
    ends = np.clip(curve.interval, values.min(), values.max())
    ax.axvspan(*ends, color="0.92", label=f"{100 * curve.level:g}% interval")
    ax.plot(values, statistic, "o-", markersize=3.5, label="likelihood-ratio statistic")
    if frame["error"].any():
        margin = 2 * frame["error"]
        noise = statistic - margin, statistic + margin
        ax.fill_between(values, *noise, alpha=0.2, linewidth=0, label="twice its numerical error")
    ax.plot(values, frame["critical"], "--", color="0.4", label="critical value")
    ax.set(xlabel=_literal(curve.parameter, 70), ylim=(0, 2.5 * frame["critical"].max() + 0.1))
    ax.set_title("Profile likelihood")
    ax.legend()
    return ax


def convergence(result: Equilibrium | Fit, ax: "Axes | None" = None) -> "Axes":
    """The options in play at each step of the solver, and those that pricing added."""
    if not isinstance(result, Fit):
        _matching_of(result)
    history = [{**step, "number": k} for k, step in enumerate(result.history, 1)]
    steps = {
        phase: [step for step in history if step.get("phase") == phase]
        for phase in ("smooth", "master")
    }
    if not steps["master"]:
        raise InputError(
            "result is in closed form or pooled, and has no steps to plot; pass one from tm.solve, "
            "or from tm.estimate on one market"
        )
    ax = _axes(ax, (6.4, 4.2))
    series = (
        (steps["smooth"], "options", "o-C0", "smoothing: options in play"),
        (steps["master"], "options", "s-C1", "master: options in the LP"),
        (steps["master"], "added", "^-C2", "master: options added by pricing"),
        ([s for s in steps["master"] if s["slack"]], "options", "xk", "master: slack in use"),
    )
    for rows, key, style, label in series:
        if rows:
            points = [row["number"] for row in rows], [row[key] for row in rows]
            ax.plot(*points, style, label=label, markersize=5, clip_on=False)
    ends = steps["smooth"][:1] + steps["smooth"][1:][-1:]
    for step, side in zip(ends, ("left", "right"), strict=False):  # clear of the master's points
        text, place = f"τ = {step['temperature']:.2g}", (step["number"], step["options"])
        ax.annotate(
            text, place, (0, -14), textcoords="offset points", ha=side, color="C0", size="small"
        )
    ax.set_yscale("symlog", linthresh=1, linscale=0.5)  # the last step adds none
    most = max(step["options"] for rows in steps.values() for step in rows)
    xlabel = f"step ({history[-1]['seconds']:.2g} seconds in all)"
    ax.set(xlim=(0.5, len(history) + 0.5), ylim=(0, 3 * most + 1), xlabel=xlabel, ylabel="options")
    ax.locator_params("x", integer=True)
    ax.set_title(f"Convergence ({result.method}): duality gap {result.gap:.1e}")
    ax.legend(fontsize="small")
    return ax


def logit_check(check: Any, ax: "Axes | None" = None) -> "Axes":
    """Simulated against large-market counts of each kind of household, from a `check`."""
    if not isinstance(getattr(check, "expected", None), Matching):
        raise InputError(f"check is a {type(check).__name__}; pass the result of tm.logit.check")
    ax = _axes(ax, (5.2, 5))
    most = 1.0
    for kind, marker in (("couples", "o"), ("x_singles", "^"), ("y_singles", "v")):
        exact, drawn = (getattr(mu, kind).ravel() for mu in (check.expected, check.simulated))
        size = 25 if len(exact) < 200 else 6
        label = kind.replace("_", " ")
        ax.scatter(exact, drawn, size, marker=marker, alpha=0.7, linewidths=0, label=label)
        most = max(most, exact.max(), drawn.max())
    ax.plot([0, 1.1 * most], [0, 1.1 * most], color="0.4", linewidth=0.8, label="equality")
    # On square-root axes the noise of a count has the same width everywhere.
    root = (lambda v: np.sign(v) * np.sqrt(np.abs(v)), lambda v: v * np.abs(v))
    ax.set_xscale("function", functions=root)
    ax.set_yscale("function", functions=root)
    ticks = sorted({float(f"{most * (k / 4) ** 2:.2g}") for k in range(5)})
    limits = -1e-3 * most, 1.1 * most
    ax.set_xticks(ticks, [*map(count, ticks)])
    ax.set_yticks(ticks, [*map(count, ticks)])
    ax.set(
        xlim=limits, ylim=limits, xlabel=check.reference.removeprefix("the "), ylabel="simulated"
    )
    verdict = "passed" if check.passed else "failed"
    name = "Logit check" if "closed" in check.reference else "Check"
    ax.set_title(f"{name} {verdict} (p = {check.p_value:.2g})")
    ax.legend(loc="upper left")
    return ax


def _matplotlib(module: str) -> Any:
    return import_extra(f"matplotlib.{module}", "plots")


def _axes(ax: "Axes | None", size: tuple[float, float]) -> "Axes":
    if ax is None:
        return _matplotlib("pyplot").subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, _matplotlib("axes").Axes):
        raise InputError(f"ax is a {type(ax).__name__}; pass one matplotlib Axes, or leave it out")
    return ax


def _matching_of(result: Any) -> Matching:
    if not isinstance(result, Equilibrium | Fit):
        raise InputError(f"result is a {type(result).__name__}; pass a tm.Equilibrium or a tm.Fit")
    return one_market(result, "result").fitted if isinstance(result, Fit) else result.matching


def _literal(text: str, width: int = 28) -> str:
    """A label wrapped to `width`, whose dollar signs do not start mathematics."""
    return textwrap.fill(text, width).replace("$", r"\$")


def _label_axis(axis: Any, labels: pd.Index, side: str) -> None:
    ticks = range(0, len(labels), math.ceil(len(labels) / _MOST_TICKS))
    names = type_names(labels[list(ticks)])
    crowded = axis.axis_name == "x" and len(names) * (1 + max(map(len, names))) > 60
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axis.set_ticks(ticks, [*map(_literal, names)], fontsize="small", **slant)
    attributes = ", ".join(str(name) for name in labels.names if name is not None)
    axis.set_label_text(_literal(f"{side} type" + (f" ({attributes})" if attributes else ""), 60))


def _heat_map(
    ax: "Axes | None",
    values: np.ndarray,
    types: Matching,
    palette: str,
    norm: Any,
    title: str,
    unit: str,
    blank: str,
    written: Any = "{:.3g}".format,
) -> "Axes":
    ax = _axes(ax, (6.6, 5.4))
    colours = import_extra("matplotlib", "plots").colormaps[palette].with_extremes(bad=_BLANK)
    finite = np.isfinite(values)
    shown: Any = np.ma.masked_array(values, ~finite)
    image = ax.imshow(shown, colours, norm, aspect="auto", interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label=unit if finite.all() else f"{unit} (grey: {blank})")
    _label_axis(ax.yaxis, types.x_labels, "x")
    _label_axis(ax.xaxis, types.y_labels, "y")
    ax.set_title(title)
    if max(values.shape) <= _MOST_WRITTEN:
        for x, y in np.argwhere(finite):
            light = np.dot(colours(norm(values[x, y]))[:3], [0.3, 0.59, 0.11]) > 0.5
            colour = "black" if light else "white"
            ax.text(y, x, written(values[x, y]), ha="center", va="center", color=colour)
    return ax
