"""Results to stdout and files, progress to stderr."""

import io
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ..results.rendering import Table, rendered, table_suffix
from ..storage import archive as storage
from ..support import atomic
from ..support.errors import InputError, import_extra
from .flags import FORMATS

_WRITTEN = ("output", "save", "plot", "csv")
_PICTURES = (".png", ".pdf", ".svg")


def _texts(args: Namespace, written: bool) -> list[str]:
    """The arguments that name files to write, or all the others."""
    values = [value for name, value in vars(args).items() if (name in _WRITTEN) == written]
    items = [item for value in values for item in (value if isinstance(value, list) else [value])]
    return [item for item in items if isinstance(item, str)]


def _resolved(path: str) -> Path:
    return Path(path).expanduser().resolve()


def check_paths(args: Namespace) -> None:
    """Find out now, and not after a long run, whether every result can be written."""
    for path in getattr(args, "output", ()):
        table_suffix(path)
    if getattr(args, "plot", None) is not None:
        if Path(args.plot).suffix.lower() not in _PICTURES:
            raise InputError(f"--plot {args.plot} must end in one of {', '.join(_PICTURES)}")
        import_extra("matplotlib", "plots")
    if getattr(args, "csv", None) is not None and Path(args.csv).suffix.lower() != ".csv":
        raise InputError(f"--output {args.csv} must end in .csv")
    written = _texts(args, written=True)
    if not written:
        return
    read = {_resolved(name) for text in _texts(args, False) for name in (text, text.split("#")[0])}
    for path in written:
        target = _resolved(path)
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write {path}: it is a folder or a device; name a file")
        if (target in read and target.exists()) or [*map(_resolved, written)].count(target) > 1:
            raise InputError(f"{path} is also an input or another output; choose another name")
        atomic.check_writable(path)


def check_rows(args: Namespace, rows: float) -> None:
    """Find out before the work whether the files asked for can hold that many rows."""
    for path in args.output:
        table_suffix(path, rows)


def emit(text: str) -> None:
    """Print a result. Redirected, it is UTF-8 like our files, whatever the system's code page."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    print(text, end="", flush=True)


def announce(args: Namespace, stage: str) -> None:
    if sys.stderr.isatty() if args.progress is None else args.progress:
        print(stage, file=sys.stderr, flush=True)


def deliver(
    args: Namespace, table: Table, result: Any, plot: Callable[[], Any], notes: Sequence[str] = ()
) -> None:
    """Write the files asked for and print the table; a failure of one does not cost the other.

    CSV has no room for the table's caveats, `notes`, so they then go to stderr.
    """
    for note in notes if args.format == "csv" else ():
        print("tumatch: note:", *note.splitlines(), file=sys.stderr)
    try:
        if getattr(args, "save", None) is not None:
            storage.save(result, args.save)
        for path in args.output:
            table.save(path)
        if args.plot is not None:
            _save_plot(plot, args.plot)
    finally:
        emit(rendered(table, FORMATS[args.format]))


def _save_plot(plot: Callable[[], Any], path: str) -> None:
    pyplot = import_extra("matplotlib.pyplot", "plots")
    pyplot.switch_backend("agg")
    figure, buffer = plot().figure, io.BytesIO()
    figure.savefig(buffer, format=Path(path).suffix.lower()[1:], dpi=150)
    pyplot.close(figure)
    atomic.write_bytes(path, buffer.getvalue())
