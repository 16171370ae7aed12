"""Check total rows against the rows that they sum."""

import numpy as np

from .cell_values import each, is_total, key


def members(labels: np.ndarray, total: int | np.integer, candidates: np.ndarray) -> np.ndarray:
    """The candidate rows that row `total` sums: all, or for a subtotal those that share its labels.

    `labels` is (rows, attributes) cells.
    """
    chosen = candidates.copy()
    for column, cell in enumerate(labels[total]):
        if key(cell) and not is_total(cell):
            chosen &= each(key, labels[:, column], object) == key(cell)
    for column, cell in enumerate(labels[total]):
        if key(cell).endswith(" total"):  # a pivot table's "college Total"
            group = each(key, labels[:, column], object) == key(cell).removesuffix(" total")
            chosen &= group if (group & chosen).any() else True
    return chosen


def adds_up(total: float, terms: np.ndarray) -> bool:
    """Whether the terms give the total, allowing for the decimals that a file leaves out."""
    terms = np.nan_to_num(terms, posinf=np.inf, neginf=-np.inf)
    shown = np.append(terms, total)
    if not np.isfinite(shown).all():
        return bool(total == sum(terms.tolist()))
    digits = next((d for d in range(9) if np.array_equal(shown.round(d), shown)), 9)
    rounding = 0.5 * 10.0**-digits * min(len(shown), 4 * len(shown) ** 0.5) if digits else 0
    return bool(abs(terms.sum() - total) <= rounding + 1e-9 * abs(total))
