"""The command `tumatch`. Nothing heavy is imported until the arguments have been parsed."""

import io
import os
import sys
from collections.abc import Sequence

from ..support.errors import SolveError, TumatchError
from .parser import as_flags, make_parser

BAD_INPUT, NOT_SOLVED, INTERRUPTED, PIPE_CLOSED = 2, 3, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label must not cost a long run
    try:
        args = make_parser().parse_args(argv)
        from . import commands, continuous, output

        output.check_paths(args)
        verbs = continuous if args.command in continuous.VERBS else commands
        return getattr(verbs, args.command)(args) or 0
    except TumatchError as error:
        status = NOT_SOLVED if isinstance(error, SolveError) else BAD_INPUT
        return _stop(f"error: {as_flags(str(error))}", status)
    except MemoryError:
        return _stop("error: out of memory; use fewer draws, people or types", BAD_INPUT)
    except BrokenPipeError:  # as under `| head`; without this Python complains again on exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    except BaseException as error:
        if not _interrupted(error):
            raise
        return _stop("interrupted", INTERRUPTED)


def _interrupted(error: BaseException | None) -> bool:
    """Ctrl-C while an extension module loads arrives wrapped in an ImportError."""
    return error is not None and (
        isinstance(error, KeyboardInterrupt) or _interrupted(error.__cause__ or error.__context__)
    )


def _stop(message: str, status: int) -> int:
    print("tumatch:", *message.splitlines(), file=sys.stderr)
    return status
