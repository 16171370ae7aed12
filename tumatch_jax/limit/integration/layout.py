"""How a side's table is padded and cut into chunks.

Each shape of array compiles a kernel anew, so tables are padded to a few sizes. The options added
are closed, and the types added are skipped.
"""

from typing import NamedTuple

import jax
import numpy as np

# A little over round numbers of types, since staying single is an option too.
_SIZES = (4, 6, 8, 12, 16, 20, 26, 32, 42, 52, 64)
_STRIDE = 16  # beyond those; and the least size where a kernel is so quick that padding is free
_ENTRIES_PER_CALL = 2**26  # about a second of a CPU core, which is how long Ctrl-C may wait
_ENTRIES_AT_ONCE = 2**26  # in an accelerator's largest working array
_DIRECTIONS = 4  # of derivatives that share one pass over the nodes


class Layout(NamedTuple):
    rows: int  # types, padded
    options: int  # padded
    chunk: int  # types in one call
    together: int = 0  # types that the kernel takes at once; 0 if it takes one, as a vector
    is_random: bool = False
    work: tuple[int, int] = (0, 0)  # the side's entries: in all, and at once


def padded(size: int, is_quick: bool = False) -> int:
    if (is_quick and size <= _STRIDE) or size > _SIZES[-1]:
        return rounded_up(size, _STRIDE)
    return next(step for step in _SIZES if step >= size)


def padded_rows(own: int, is_quick: bool = False) -> int:
    return rounded_up(padded(max(own, 8), is_quick), 4)


def rounded_up(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple


def chunk_size(rows: int, entries: int, at_once: int) -> int:
    """A divisor of `rows`, for a kernel that works through `entries` a type, `at_once` at a time.

    An accelerator takes as many types as fit. A CPU takes a few to each of its cores.
    """
    if jax.default_backend() != "cpu":
        most = _ENTRIES_AT_ONCE // at_once
    else:
        is_few = rows <= _SIZES[-1] and entries > 2**14
        most = min(4 if is_few else _STRIDE, _ENTRIES_PER_CALL // entries)
    return next(size for size in range(min(max(most, 1), rows), 0, -1) if rows % size == 0)


def directions_at_once(layout: Layout) -> int:
    """Each derivative has working arrays of its own."""
    if layout.together and layout.chunk == layout.rows:  # it holds the whole side at every point
        return 1
    return max(min(_ENTRIES_AT_ONCE // layout.work[1], _DIRECTIONS), 1)


def equal_batches(items: list[int], most: int) -> list[list[int]]:
    """The last batch is filled up with repeats, so that all have one shape to compile."""
    count = -(-len(items) // most)
    return np.resize(items, (count, -(-len(items) // max(count, 1)))).tolist()
