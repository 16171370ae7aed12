"""The command's arguments. This module must import nothing slow."""

import argparse
import re
from typing import Any, NoReturn

from .. import __version__
from ..support.errors import InputError
from .examples import EXAMPLES

SIMULATED = ("auto", "rroa", "lp")
FORMATS = {"text": "txt", "html": "html", "latex": "tex", "csv": "csv", "json": "json"}
# Each also exists for one side's tastes alone, as --rho-x and --rho-y.
SHOCK_OPTIONS: dict[str, dict[str, Any]] = {
    "shocks": {"choices": ("logit", "probit", "nested", "attributes"), "help": "default: logit"},
    "scale": {
        "nargs": "+",
        "metavar": "VALUE",
        "help": "one, or one per own type (per attribute under attributes); default: 1",
    },
    "cov": {"metavar": "FILE", "help": "probit: covariance of the options, staying single first"},
    "nests": {
        "nargs": "+",
        "metavar": "NEST",
        "help": "nested: an attribute's name, a nest per partner type, or a file of them",
    },
    "nest-sizes": {
        "nargs": "+",
        "type": int,
        "metavar": "N",
        "help": "nested: nests 1, 2, ... of this many consecutive types",
    },
    "rho": {"nargs": "+", "metavar": "VALUE", "help": "nested: in (0, 1]; one, or one per nest"},
    "shock-attributes": {
        "nargs": "+",
        "metavar": "NAME",
        "help": "attributes: those with a shock per level; default: all",
    },
    "residual": {"nargs": "+", "metavar": "VALUE", "help": "attributes: a shock on every option"},
}
_KEYWORDS = (
    "singles|margins|x|y|blank|weight|missing|order|encoding|decimal|sheet|names|draws|seed|"
    "scheme|method|sampling"
)


def as_flags(message: str) -> str:
    """A message of the library, with its keyword options spelled as the command's flags."""
    for keyword, flag in (
        ("singles=False", "--no-singles"),
        ("missing=[]", "--missing ''"),
        ("sample_size=", "--sample-size"),
        ("sample_size", "--sample-size"),
        ("in place of Free", "in place of free"),
    ):
        message = message.replace(keyword, flag)
    return re.sub(
        rf"(?<!\S)({_KEYWORDS})=(?!=)(?=(['\"\w]?))",
        lambda found: f"--{found[1]}" + " " * bool(found[2]),
        message,
    )


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def _style(name: str, description: str) -> dict[str, Any]:
    return {
        "description": description,
        "epilog": f"examples:{EXAMPLES[name]}",
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }


def make_parser() -> argparse.ArgumentParser:
    about = "Solve and estimate matching markets with transferable utility."
    parser = _Parser("tumatch", **_style("tumatch", about))
    parser.add_argument("--version", action="version", version=f"tumatch-jax {__version__}")
    commands = parser.add_subparsers(
        dest="command", required=True, metavar="COMMAND", prog="tumatch"
    )
    for name, operands, fill, purpose in (
        ("solve", "SURPLUS ", _solve, "find the stable matching of a market"),
        ("estimate", "DATA ", _estimate, "estimate the surplus from who is matched with whom"),
        ("affinity", "DATA [Y_DATA] ", _affinity, "estimate how couples sort on continuous traits"),
        ("wages", "DATA ", _wages, "estimate amenities and productivity from matches and wages"),
        ("check", "[SURPLUS] ", _check, "test a simulated market against logit's closed form"),
        ("simulate", "[SURPLUS] ", _simulate, "write synthetic data that `estimate` reads"),
        ("demo", "", _demo, "simulate a synthetic market, solve it and estimate it back"),
    ):
        style = _style(name, f"{purpose[0].upper()}{purpose[1:]}.")
        fill(
            commands.add_parser(name, help=purpose, usage=f"%(prog)s {operands}[options]", **style)
        )
    return parser


def _solve(parser: argparse.ArgumentParser) -> None:
    _market(parser, optional=False)
    add = parser.add_argument_group("given individuals, in place of --people").add_argument
    pair: dict[str, Any] = {"nargs": 2, "metavar": ("X_FILE", "Y_FILE")}
    add("--types", **pair, help="a row per individual: its type")
    add("--given-shocks", **pair, help="a row per individual: single, then each partner type")
    add("--weights", **pair, help="a row per individual: how many people it stands for")
    _shocks(parser)
    add = _draws(parser, "default: one individual per person")
    limit = "limit is the large-market closed form (logit, nested); default: auto"
    add("--method", choices=(*SIMULATED, "limit"), default="auto", help=limit)
    _files(parser)
    add = _results(parser, "the matching")
    shows = "a row per type (the default), pair of types, couple or individual"
    add("--show", choices=("types", "cells", "pairs", "individuals"), default="types", help=shows)


def _estimate(parser: argparse.ArgumentParser) -> None:
    about = "households or a cross-table (text, xlsx, Stata, Parquet); `example` is synthetic"
    parser.add_argument("data", metavar="DATA", help=about)
    add = parser.add_argument_group("household records").add_argument
    names = "attributes in the columns NAME_x and NAME_y; with --y, the x partner's columns"
    add("--attributes", "--x", dest="x", nargs="+", metavar="NAME", help=names)
    add("--y", nargs="+", metavar="NAME", help="the y partner's columns")
    add("--weight", metavar="COLUMN", help="weights, or the counts of a long table")
    add("--missing", nargs="+", metavar="TEXT", help="what stands for no partner, beside blanks")
    order = "the order of an attribute's levels, or `file`; default: sorted"
    add("--order", nargs="+", metavar="NAME=A,B", help=order)
    group = parser.add_argument_group("cross-tables (--x and --y may name their attributes)")
    add = group.add_mutually_exclusive_group().add_argument
    sources = "a file per side, one with a column per side, or a label in the table"
    add("--singles", nargs="+", metavar="SOURCE", help=f"the unmatched: {sources}")
    add("--margins", nargs="+", metavar="SOURCE", help="everyone, matched or not: the same forms")
    add("--no-singles", action="store_true", help="only couples were observed")
    group.add_argument("--blank", type=float, metavar="N", help="the count in a blank cell")
    group = parser.add_argument_group("surplus")
    add = group.add_mutually_exclusive_group(required=True).add_argument
    add("--formula", help="over NAME_x and NAME_y, or x and y for types without named attributes")
    add("--basis", metavar="FILE", help="a row per pair of types, a column per coefficient")
    group.add_argument("--names", nargs="+", metavar="NAME", help="of its columns, or a file")
    _shocks(parser, " `free` or `free:START` estimates it.")
    add = _draws(parser, "default: about the sample's size")
    methods = (*SIMULATED, "moments", "distance", "likelihood")
    closed = "the last three are closed forms (logit, nested); default: auto"
    add("--method", choices=methods, default="auto", help=closed)
    sampling = "a sample of households (the default), or one whole market"
    add("--sampling", choices=("households", "market"), default="households", help=sampling)
    add("--sample-size", type=float, metavar="N", help="the households behind weighted counts")
    add("--level", type=probability, default=0.95, help="of the intervals; default: 0.95")
    _files(parser)
    _results(parser, "the coefficients")


def _affinity(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help="a row per couple: both partners, or x alone")
    parser.add_argument("y_data", nargs="?", metavar="Y_DATA", help="the y partners, row by row")
    add = _records(parser, "the x partner's", "the y partner's", required=False)
    add("--symmetric", action="store_true", help="the order within a couple means nothing")
    add("--no-standardize", action="store_true", help="keep the attributes' own units")
    _files(parser)
    add = _results(parser, "the matrix, or under --show saliency the indices' shares")
    shows = "the matrix (the default), a row per entry, the indices, or the rank tests"
    add("--show", choices=("matrix", "entries", "saliency", "ranks"), default="matrix", help=shows)


def _wages(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help="a row per worker")
    add = _records(parser, "the worker's", "the job's", required=True)
    add("--wage", required=True, metavar="COLUMN", help='or an expression such as "log(wage)"')
    add("--amenities", metavar="FORMULA", help="what a job is worth to its worker")
    add("--productivity", metavar="FORMULA", help="what the worker produces in it")
    _files(parser)
    _results(parser, "observed against fitted wages")


def _records(parser: argparse.ArgumentParser, x: str, y: str, required: bool) -> Any:
    add = parser.add_argument_group("model").add_argument
    for flag, whose in (("--x", x), ("--y", y)):
        add(flag, nargs="+", required=required, metavar="COLUMN", help=f"{whose} attributes")
    add("--survey-weight", metavar="COLUMN", help="sampling weights")
    add("--level", type=probability, default=0.95, help="of the intervals; default: 0.95")
    return add


def _check(parser: argparse.ArgumentParser) -> None:
    _market(parser, optional=True)
    _shocks(parser)
    add = _draws(parser, "default: one individual per person", schemes=False)
    other = "draw from this, at scale 1, in place of --shocks"
    add("--simulated-shocks", choices=("logit", "probit"), help=other)
    add("--significance", type=probability, default=0.01, metavar="P", help="default: 0.01")
    _files(parser)
    _results(parser, "the two matchings", saves=False)


def _simulate(parser: argparse.ArgumentParser) -> None:
    _market(parser, optional=True)
    _shocks(parser)
    add = _draws(parser, "default: one individual per person")
    sample = "sample this many, a row each; by default the whole matching is written as counts"
    add("--households", type=int, metavar="N", help=sample)
    _files(parser)
    add = parser.add_argument_group("results").add_argument
    add("-o", "--output", dest="csv", metavar="FILE.csv", help="default: stdout")
    _progress(add)


def _demo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    _results(parser, "the coefficients")


def probability(text: str) -> float:
    if not 0 < float(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not between 0 and 1")
    return float(text)


def _market(parser: argparse.ArgumentParser, optional: bool) -> None:
    about = "a table: a row per x type, a column per y type; -inf forbids a pair"
    about += "; default: a synthetic market" * optional
    parser.add_argument("surplus", nargs="?" if optional else None, metavar="SURPLUS", help=about)
    add = parser.add_argument_group("market").add_argument
    people = "of each type, for each side: a file, a list such as 50,30,20, or one number for all"
    add("--people", nargs=2, metavar=("X", "Y"), help=people)
    add("--no-singles", action="store_true", help="everyone marries")
    add("--attributes", "--x", dest="x", nargs="+", metavar="NAME", help="of the table's rows")
    add("--y", nargs="+", metavar="NAME", help="those of its columns, if they differ")


def _shocks(parser: argparse.ArgumentParser, free: str = "") -> None:
    about = (
        "Add -x or -y to any of these for one side's tastes, as in --scale-y 2.\n"
        f"A VALUE is a number or LABEL=number.{free}"
    )
    add = parser.add_argument_group("shocks", about).add_argument
    for name, options in SHOCK_OPTIONS.items():
        add(f"--{name}", **options)
        for side in "xy":
            add(f"--{name}-{side}", **{**options, "help": argparse.SUPPRESS})


def _draws(parser: argparse.ArgumentParser, default: str, schemes: bool = True) -> Any:
    add = parser.add_argument_group("method").add_argument
    add("--draws", type=int, metavar="N", help=f"simulated individuals per type; {default}")
    add("--seed", type=int, metavar="N", help="default: 0")
    if schemes:
        add("--scheme", choices=("plain", "sobol", "importance"), help="how draws are spread")
    return add


def _files(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("where a file leaves it open").add_argument
    add("--encoding", metavar="NAME", help="the code page, such as cp1252")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--sheet", metavar="NAME", help="of the first file; for any file, write book.xlsx#NAME")


def _results(parser: argparse.ArgumentParser, plotted: str, saves: bool = True) -> Any:
    add = parser.add_argument_group("results").add_argument
    add("--format", choices=FORMATS, default="text", help="of the table on stdout; default: text")
    suffixes = "also write it as .txt, .html, .tex, .csv, .json or .xlsx; may be repeated"
    add("-o", "--output", action="append", default=[], metavar="FILE", help=suffixes)
    if saves:
        add("--save", metavar="FILE", help="the whole result, for tumatch_jax.load")
    add("--plot", metavar="FILE", help=f"{plotted}, as .png, .pdf or .svg")
    _progress(add)
    return add


def _progress(add: Any) -> None:
    add("--progress", action=argparse.BooleanOptionalAction, help="default: on a terminal")
