"""The verbs that solve a market: solve, check and simulate."""

import shlex
import sys
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .. import large
from ..finite import solving
from ..finite.market import Market
from ..model.shocks import Logit, Probit
from ..reports import plots
from ..results.equilibrium import Equilibrium
from ..results.rendering import Table, csv_lines
from ..results.tables import frame_table, type_names
from ..support import atomic, inputs
from ..support.errors import InputError
from . import given, tastes
from .arguments import refuse
from .output import announce, check_rows, deliver, emit


def solve(args: Namespace) -> None:
    if args.method != "limit":
        refuse(args, ["points"], "is for --method limit")
    if args.method == "limit":
        unused: tuple[str, ...] = ("draws", "scheme", "types", "given-shocks", "weights")
        refuse(args, unused, "has no effect on --method limit, which has no individuals")
        if args.show in ("pairs", "individuals"):
            raise InputError(f"--method limit has no individuals for --show {args.show}")
        surplus, n, m = given.populations(args)
        _check_length(args, surplus.shape)
        shocks = tastes.shocks(args, [surplus.index], [surplus.columns])
        options = tastes.integration(args, shocks)
        announce(args, "Solving the large market")
        equilibrium = large.solve(surplus, n, m, shocks, singles=not args.no_singles, **options)
    elif args.types or args.given_shocks or args.weights:
        unused = ("people", "draws", "seed", "scheme", *tastes.SHOCK_FLAGS)
        refuse(args, unused, "has no effect on given individuals")
        market = given.given_market(args)
        sizes = len(market.x_types), len(market.y_types)
        _check_length(args, market.surplus.shape, sizes, weighted=bool(args.weights))
        equilibrium = _solved(args, market, args.method)
    else:
        surplus, n, m = given.populations(args)
        drawn = [np.sum(k) if args.draws is None else args.draws * np.sum(k > 0) for k in (n, m)]
        _check_length(args, surplus.shape, drawn, weighted=args.draws is not None)
        equilibrium = _solved(args, _simulated_market(args, surplus, n, m), args.method)
    table = _equilibrium_table(equilibrium, args.show)
    deliver(args, table, equilibrium, lambda: plots.matching(equilibrium))


def _check_length(
    args: Namespace, shape: tuple[int, ...], sizes: Sequence[float] = (0, 0), weighted: bool = False
) -> None:
    """The most rows that --show can take. Weights may split someone among several partners."""
    rows = {"types": sum(shape), "cells": shape[0] * shape[1], "individuals": sum(sizes)}
    check_rows(args, {**rows, "pairs": sum(sizes) if weighted else min(sizes)}[args.show])


def _simulated_market(args: Namespace, surplus: pd.DataFrame, n: Any, m: Any) -> Market:
    shocks = tastes.shocks(args, [surplus.index], [surplus.columns])
    options = {"scheme": args.scheme, "singles": not args.no_singles}
    return Market.simulate(surplus, n, m, shocks, args.seed or 0, args.draws, **options)


def _solved(args: Namespace, market: Market, method: str = "auto") -> Equilibrium:
    announce(args, f"Solving {market!r}")
    return solving.solve(market, method, progress=args.progress)


def _equilibrium_table(equilibrium: Equilibrium, show: str) -> Table:
    if show == "types":
        return equilibrium.summary(max_types=None)
    if show == "cells":
        notes = ["In an empty cell the transfer is not unique, and is left out."]
        return frame_table("Matching by pair of types", equilibrium.to_frame(), notes=notes)
    notes = ["Individuals are numbered from 0, in the order given."]
    if show == "pairs":
        return frame_table("Couples", equilibrium.pairs().set_index(["i", "j"]), notes=notes)
    mu, frames = equilibrium.matching, []
    names = type_names(mu.x_labels), type_names(mu.y_labels)
    for k, people in enumerate((equilibrium.x_assignment, equilibrium.y_assignment)):
        assert people is not None  # `solve` has refused --show individuals for the limit
        columns = {
            "side": "xy"[k],
            "individual": np.arange(len(people.types)),
            "type": np.array(names[k])[people.types],
            "partner_type": np.array(["", *names[1 - k]])[people.choices],
            "weight": people.weights,
            "utility": (equilibrium.u, equilibrium.v)[k],
        }
        frames.append(pd.DataFrame(columns).set_index(list(columns)[:4]))
    notes.append("A single has no partner type; someone split by weight has the main one.")
    return frame_table("Individuals", pd.concat(frames), notes=notes)


def check(args: Namespace) -> int:
    surplus, n, m = given.populations(args)
    check_rows(args, surplus.size)
    drawn: dict[str, Any] = {"logit": Logit(), "probit": Probit()}
    shocks = tastes.shocks(args, [surplus.index], [surplus.columns])
    closed_form = tastes.have_closed_form(shocks)
    if closed_form:
        refuse(args, ["points"], "has no effect on a closed form")
    announce(args, "Solving the large market and a simulated one")
    result = large.check(
        surplus,
        n,
        m,
        args.seed or 0,
        shocks=shocks,
        draws=args.draws,
        simulated_shocks=drawn.get(args.simulated_shocks),
        singles=not args.no_singles,
        significance=args.significance,
        points=args.points,
    )
    columns = {
        "simulated": result.simulated.couples.ravel(),
        "closed_form" if closed_form else "large_market": result.expected.couples.ravel(),
        "z": result.z.ravel(),
    }
    frame = pd.DataFrame(columns, inputs.cell_index(surplus.index, surplus.columns))
    facts = [
        ("Verdict", "passed" if result.passed else "failed"),
        ("p-value", f"{result.p_value:.3g}"),
    ]
    notes = [result.verdict]
    if args.format == "text" and not args.output and len(frame) > 10:
        frame = frame.iloc[np.argsort(-np.abs(columns["z"]))[:10]]
        notes.append("These are the ten cells of largest |z|; --format csv lists them all.")
    table = frame_table(
        "Logit check: couples" if closed_form else "Check: couples", frame, facts, notes
    )
    deliver(args, table, result, lambda: plots.logit_check(result))
    return 0 if result.passed else 1


def simulate(args: Namespace) -> None:
    if args.households is not None:
        inputs.whole_number(args.households, "--households", 1)
    matching = _solved(args, _simulated_market(args, *given.populations(args))).matching
    if args.households is not None:
        matching = matching.sample(args.households, args.seed or 0)
    frame = matching.to_frame().convert_dtypes()
    repeats = [1] * len(frame) if args.households is None else frame.pop("count").map(int)
    header, *lines = csv_lines([list(frame), *frame.astype(object).fillna("").to_numpy()])
    text = header + "".join(line * times for line, times in zip(lines, repeats, strict=True))
    if args.csv is None:
        emit(text)
        return
    atomic.write_bytes(args.csv, text.encode())
    words = ["tumatch", "estimate", args.csv]
    for side, labels in zip("xy", (matching.x_labels, matching.y_labels), strict=True):
        words += [f"--{side}", *inputs.attributes(labels, side)]
    words += ["--weight", "count", "--sampling", "market"] if args.households is None else []
    print(f"Wrote synthetic data. Read it with: {shlex.join(words)} --formula ...", file=sys.stderr)
