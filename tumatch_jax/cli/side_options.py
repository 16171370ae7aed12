"""The values of the shock flags, as one side of the market sees them."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import pandas as pd

from ..model.shocks import Free
from ..support.errors import InputError
from .arguments import spelled

_STARTS = {
    "scale": 1.0,
    "rho": 0.7,
    "residual": 0.5,
    "correlation": 0.5,
    "plus-logit": 0.5,
    "scale-slope": 0.0,
}


class Side:
    """`own` and `partners` are all markets' types. Both sides add to `used` and `markers`."""

    def __init__(
        self,
        args: Namespace,
        name: str,
        own: Sequence[pd.Index],
        partners: Sequence[pd.Index],
        used: set[str],
        markers: dict[tuple[str, int], Free],
    ) -> None:
        self.args, self.name, self._used, self._markers = args, name, used, markers
        self._by_market = {"own": own, "partner": partners}
        self.own, self.partners = (
            indexes[0].append(list(indexes[1:])).unique() for indexes in (own, partners)
        )

    def flag(self, name: str) -> tuple[str, Any]:
        for flag in (f"{name}-{self.name}", name):
            if (value := getattr(self.args, flag.replace("-", "_"))) is not None:
                self._used.add(flag)
                return flag, value
        return name, None

    def get(self, name: str) -> Any:
        return self.flag(name)[1]

    def require_common(self, whose: str, name: str) -> None:
        """A value for each type means nothing in a market with other types."""
        first, *others = self._by_market[whose]
        if not all(map(first.equals, others)):
            raise InputError(
                f"--{name} gives a value to each {whose} type, and the markets differ in their "
                "types; make them agree with --where or --bands"
            )

    def by_own_type(self, name: str, default: float | None) -> Any:
        value = self.values(name, self.own, default)
        if isinstance(value, list | dict):
            self.require_common("own", name)
        return value

    def values(self, name: str, index: pd.Index, default: float | None) -> Any:
        """One value, a list of them, or a dict by the labels of `index`."""
        flag, texts = self.flag(name)
        if texts is None:
            return default
        keys, marks, numbers = zip(*(text.rpartition("=") for text in texts), strict=True)
        values = [
            self._value(name, flag, k, *item)
            for k, item in enumerate(zip(keys, numbers, strict=True))
        ]
        if not any(marks):
            return values[0] if len(values) == 1 else values
        found = dict(zip(spelled(keys, index), values, strict=True))
        if not all(marks) or len(found) < len(values):
            raise InputError(f"--{flag} needs another label on every value, or no label at all")
        return found

    def _value(self, name: str, flag: str, place: int, label: str, text: str) -> float | Free:
        word, _, start = text.partition(":")
        try:
            number = float(start or _STARTS[name]) if word == "free" else float(text)
        except ValueError:
            raise InputError(
                f"--{flag} has {text!r}; give a number, `free` or `free:START`"
            ) from None
        if word != "free":
            return number
        if self.args.command != "estimate":
            raise InputError(f"--{flag} can be free only in `tumatch estimate`; give a number")
        marker = Free(number)
        # Rows go by the flag. Inside an expression a marker also lacks its field's range.
        is_sloped = name in ("scale", "residual") and self.get("scale-slope")
        if is_sloped or name in ("scale-slope", "plus-logit"):
            row = flag.replace("-", "_")
            row += f"[{label or place}]" * bool(label or len(self.get(name)) > 1)
            marker = Free(number, row, lower=None if name == "scale-slope" else 1e-6)
        return self._markers.setdefault((flag, place), marker)
