"""Progress on stderr, for long runs on a terminal or in a notebook."""

import sys
import warnings
from typing import Any


def progress_bar(description: str, show: bool | None = None, total: int | None = None) -> Any:
    """A tqdm bar. With `show=None` it appears after a second, and only if someone is watching."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets tqdm warns, then falls back to text
        from tqdm.auto import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        desc=description,
        total=total,
        disable=not (watched if show is None else show),
        delay=1.0 if show is None else 0,
        leave=False,
        bar_format=None if total else "{desc}: step {n} [{elapsed}{postfix}]",
    )
