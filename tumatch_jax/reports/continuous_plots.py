"""Plots of affinity matrices and wage fits."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from ..results.continuous_affinity import Affinity
from ..results.continuous_wages import WageFit
from ..results.fit import check_level
from ..support.errors import InputError
from .plots import _axes, _literal, _matplotlib

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_WRITTEN = 14  # attributes a side up to which each cell shows its value


def affinity(result: Affinity, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
    """A heat map of the affinity matrix. Entries whose interval leaves out zero are marked."""
    _check(result, "result", Affinity, "affinity")
    values = result.matrix.to_numpy()
    clear = np.abs(values) > _critical(level) * result.std_errors.to_numpy()
    rows, columns = np.minimum(values.shape, 20)
    ax = _axes(ax, (3.4 + 0.48 * columns, 2.2 + 0.38 * rows))
    norm = _matplotlib("colors").CenteredNorm(0, np.abs(values).max())
    image = ax.imshow(values, "RdBu_r", norm, aspect="auto", interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="affinity")
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(range(values.shape[1]), [*map(_literal, result.y_names)], size="small", **slant)
    ax.set_yticks(range(values.shape[0]), [*map(_literal, result.x_names)], size="small")
    written = max(values.shape) <= _MOST_WRITTEN
    form = ".2f" if 0.1 <= np.abs(values).max() < 100 else ".1e"
    for (x, y), value in np.ndenumerate(values):
        text = f"{value:z{form}}" * written + "*" * int(clear[x, y])
        colour = "white" if abs(value) > 0.6 * np.abs(values).max() else "black"
        ax.text(y, x, text, ha="center", va="center", color=colour, size="x-small")
    ax.set(xlabel="y's attribute", ylabel="x's attribute")
    ax.set_title(f"Affinities (* p < {1 - level:.2g})")
    return ax


def saliency(result: Affinity, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
    """Each index's share of the surplus, labelled by the attributes that load most on it."""
    _check(result, "result", Affinity, "affinity")
    indices, critical = result.saliency(), _critical(level)
    ax = _axes(ax, (7.5, 1.6 + 0.36 * len(indices.shares)))
    labels = []
    for k in indices.shares.index:
        sides = indices.x_loadings[k], indices.y_loadings[k]
        leaders = [f"{side.abs().idxmax()} ({side[side.abs().idxmax()]:+.2f})" for side in sides]
        labels.append(_literal(f"{k}: {' with '.join(leaders)}", 48))
    margins = 100 * critical * indices.share_std_errors
    ax.barh(range(len(labels)), 100 * indices.shares, xerr=margins, ecolor="0.3")
    ax.set_yticks(range(len(labels)), labels, size="small")
    ax.set_xlim(left=0)
    ax.set(ylim=(len(labels) - 0.4, -0.6), ylabel="index and largest loadings", title="Saliency")
    ax.set_xlabel(f"share of the surplus, %, and {100 * level:g}% interval")
    return ax


def wages(fit: WageFit, ax: "Axes | None" = None) -> "Axes":
    """Observed against fitted wages, a point per record."""
    _check(fit, "fit", WageFit, "wages")
    ax = _axes(ax, (5.6, 5))
    many = len(fit.wages) > 500
    ax.scatter(fit.fitted, fit.wages, 6 if many else 16, alpha=0.35, linewidths=0, rasterized=many)
    ends = [fit.fitted.min(), fit.fitted.max()]
    ax.plot(ends, ends, color="0.2", linewidth=1)
    name = _literal(str(fit.wages.name), 50)
    ax.set(xlabel=f"fitted {name} (line: equality)", ylabel=f"observed {name}")
    ax.set_title(f"Wages (R² = {fit.r_squared:.3f})")
    return ax


def _critical(level: float) -> float:
    return special.ndtri((1 + check_level(level)) / 2)


def _check(value: Any, name: str, kind: type, maker: str) -> None:
    if not isinstance(value, kind):
        found = type(value).__name__
        raise InputError(f"{name} is a {found}; pass the result of tm.continuous.{maker}")
