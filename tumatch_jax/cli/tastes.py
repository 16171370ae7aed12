"""From the arguments to the two sides' distributions of tastes."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from ..model.shocks import AttributeShocks, Free, Logit, NestedLogit, Probit, Shocks
from ..model.shocks.base import partner_column
from ..reading import type_labels as labels
from ..reading.files.opening import read_sheet
from ..reading.model_inputs import read_table
from ..support.errors import InputError
from . import reading
from .parser import SHOCK_OPTIONS

SHOCK_FLAGS = [f"{name}{side}" for name in SHOCK_OPTIONS for side in ("", "-x", "-y")]
_STARTS = {"scale": 1.0, "rho": 0.7, "residual": 0.5}


def shocks(args: Namespace, xs: pd.Index, ys: pd.Index, closed_form: bool) -> tuple[Shocks, Shocks]:
    """(x side, y side). A `free` that both sides read is one parameter."""
    options = _Options(args)
    pair = _side(options, "x", xs, ys), _side(options, "y", ys, xs)
    unused = [flag for flag in SHOCK_FLAGS if flag not in options.used]
    reading.refuse(args, unused, "has no effect on the chosen --shocks")
    if closed_form and not all(isinstance(side, Logit | NestedLogit) for side in pair):
        needs = "check" if args.command == "check" else f"--method {args.method}"
        raise InputError(f"{needs} needs a closed form; use --shocks logit or nested")
    return pair


class _Options:
    """The shock options as each side sees them, and a record of those that were read."""

    def __init__(self, args: Namespace) -> None:
        self.args = args
        self.used: set[str] = set()
        self._markers: dict[tuple[str, int], Free] = {}

    def _flag(self, name: str, side: str) -> tuple[str, Any]:
        for flag in (f"{name}-{side}", name):
            if (value := getattr(self.args, flag.replace("-", "_"))) is not None:
                self.used.add(flag)
                return flag, value
        return name, None

    def get(self, name: str, side: str) -> Any:
        return self._flag(name, side)[1]

    def values(self, name: str, side: str, index: pd.Index, default: float | None) -> Any:
        """One value, a list of them, or a dict by the labels of `index`."""
        flag, texts = self._flag(name, side)
        if texts is None:
            return default
        keys, marks, numbers = zip(*(text.rpartition("=") for text in texts), strict=True)
        values = [self._value(text, name, (flag, k)) for k, text in enumerate(numbers)]
        if not any(marks):
            return values[0] if len(values) == 1 else values
        found = dict(zip(reading.spelled(keys, index), values, strict=True))
        if not all(marks) or len(found) < len(values):
            raise InputError(f"--{flag} needs another label on every value, or no label at all")
        return found

    def _value(self, text: str, name: str, place: tuple[str, int]) -> float | Free:
        word, _, start = text.partition(":")
        try:
            number = float(start or _STARTS[name]) if word == "free" else float(text)
        except ValueError:
            raise InputError(
                f"--{place[0]} has {text!r}; give a number, `free` or `free:START`"
            ) from None
        if word == "free" and self.args.command != "estimate":
            raise InputError(f"--{place[0]} can be free only in `tumatch estimate`; give a number")
        return self._markers.setdefault(place, Free(number)) if word == "free" else number


def _side(options: _Options, side: str, own: pd.Index, partners: pd.Index) -> Shocks:
    family = options.get("shocks", side)
    if family == "attributes":
        names = options.get("shock-attributes", side) or list(partners.names)
        if None in names:
            raise InputError("--shocks attributes needs named attributes; give them with --x")
        scales = options.values("scale", side, pd.Index(names), 1.0)
        return AttributeShocks(names, scales, options.values("residual", side, own, 0.0))
    scale = options.values("scale", side, own, 1.0)
    if family == "probit":
        return Probit(scale, _covariance(options.get("cov", side), partners, options.args))
    if family != "nested":
        return Logit(scale)
    nests = _nests(options, side, partners)
    rho = options.values("rho", side, partner_column(nests, "--nests", partners).unique(), None)
    if rho is None:
        raise InputError(f"nested shocks need --rho on the {side} side, such as --rho 0.7")
    return NestedLogit(nests, rho, scale)


def _covariance(file: str | None, partners: pd.Index, args: Namespace) -> Any:
    cov = None if file is None else read_table(file, "cov", **reading.file_options(args))
    if isinstance(cov, pd.DataFrame):
        axes = []
        for axis in cov.axes:
            texts = ["|".join(map(str, t)) if isinstance(t, tuple) else str(t) for t in axis]
            axes.append(pd.Index(reading.spelled(texts, partners), tupleize_cols=False))
        cov = pd.DataFrame(cov.to_numpy(), *axes)
    return cov


def _nests(options: _Options, side: str, partners: pd.Index) -> Any:
    given, sizes = options.get("nests", side), options.get("nest-sizes", side)
    if (given is None) == (sizes is None):
        raise InputError(f"nested shocks need one of --nests and --nest-sizes on the {side} side")
    if sizes is not None:
        if min(sizes) < 1 or sum(sizes) != len(partners):
            raise InputError(
                f"--nest-sizes must be positive and add up to the {len(partners)} partner types "
                f"of the {side} side; use --nest-sizes-x and --nest-sizes-y if the sides differ"
            )
        return np.repeat(np.arange(1, len(sizes) + 1), sizes)
    if len(given) > 1:
        return given
    if given[0] in partners.names or not (reading.is_file(given[0]) or "." in given[0]):
        return given[0]
    sheet = read_sheet(given[0], "nests", **reading.file_options(options.args))
    sheet = reading.rows_of(sheet, len(partners), "partner type")
    nests = labels.respell([labels.read_levels(sheet, sheet.cells.shape[1] - 1)])[0].tolist()
    if sheet.cells.shape[1] == 1:
        return nests
    return pd.Series(nests, reading.types_in(sheet, partners, others=1))
