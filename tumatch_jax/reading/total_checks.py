"""Check total rows against the rows that they sum."""

import numpy as np
import pandas as pd

from .cell_values import each, is_total, key


class Members:
    """Which rows a total sums. `labels` is (rows, attributes) cells."""

    def __init__(self, labels: np.ndarray) -> None:
        self._columns = [pd.factorize(each(key, column, object)) for column in labels.T]

    def of(self, total: int | np.integer, candidates: np.ndarray) -> np.ndarray:
        """The candidates that row `total` sums: all, or for a subtotal those with its labels."""
        chosen = candidates.copy()
        for codes, keys in self._columns:
            if keys[codes[total]] and not is_total(keys[codes[total]]):
                chosen &= codes == codes[total]
        for codes, keys in self._columns:
            if (own := keys[codes[total]]).endswith(" total"):  # a pivot table's "college Total"
                group = (keys == own.removesuffix(" total"))[codes]
                chosen &= group if (group & chosen).any() else True
        return chosen


def adds_up(total: float, terms: np.ndarray, incomplete: bool | np.bool_ = False) -> bool:
    """Whether the terms give the total, allowing for the decimals that a file leaves out.

    If they are `incomplete`, the total may be larger.
    """
    terms = np.nan_to_num(terms, posinf=np.inf, neginf=-np.inf)
    shown = np.append(terms, total)
    if not np.isfinite(shown).all():
        return bool(total == sum(terms.tolist()))
    digits = next((d for d in range(9) if np.array_equal(shown.round(d), shown)), 9)
    rounding = 0.5 * 10.0**-digits * min(len(shown), 4 * len(shown) ** 0.5) if digits else 0
    excess = terms.sum() - total
    # A total that was stored or added up in single precision is off by a few of its last bits.
    is_single = digits > 3 or np.abs(shown).max() > 2**24
    slack = rounding + (2.0**-22 if is_single else 1e-9) * np.abs(terms).sum()
    return bool((excess if incomplete else abs(excess)) <= slack)
