"""The verb demo."""

from argparse import Namespace

import numpy as np
import pandas as pd

from .. import logit
from ..estimation import estimator
from ..finite import solving
from ..finite.market import Market
from ..model.shocks import AttributeShocks, Logit
from ..reports import plots
from ..results.tables import count, frame_table
from . import synthetic
from .output import announce, deliver


def demo(args: Namespace) -> None:
    scales, residual = {"educ": 0.8, "age": 0.5}, 0.5
    shocks = AttributeShocks(list(scales), scales, residual)
    people = np.full(len(synthetic.TYPES), synthetic.PEOPLE)
    market = Market.simulate(synthetic.surplus(), people, people, shocks, args.seed)
    announce(args, f"Solving {market!r}")
    equilibrium = solving.solve(market, progress=args.progress)
    data, basis = equilibrium.matching, synthetic.basis()
    announce(args, "Estimating from the counts by type, with fresh draws")
    fit = estimator.estimate(
        data, basis, shocks, args.seed + 1, sampling="market", progress=args.progress
    )
    announce(args, "Estimating under logit")
    spread = np.linalg.norm([*scales.values(), residual])
    as_logit = logit.estimate(data, basis, Logit(spread * np.sqrt(6) / np.pi), sampling="market")
    columns = {
        "truth": list(synthetic.TRUTH.values()),
        "estimate": fit.params,
        "std_error": fit.std_errors,
        "logit_estimate": as_logit.params,
    }
    facts = [
        ("Market", f"{count(people.sum())} people a side, in {len(people)} types (educ x age)"),
        ("Tastes", "normal, correlated across partners of the same education or age"),
        ("Solved", f"{count(data.couples.sum())} couples, duality gap {equilibrium.gap:.1e}"),
        ("Estimated", f"from the counts alone, with {fit.draws:,} fresh draws per type"),
    ]
    notes = ["The last column wrongly assumes independent logit tastes of the same variance."]
    frame = pd.DataFrame(columns, pd.Index(fit.names, name="parameter"))
    table = frame_table("A synthetic market, solved and estimated back", frame, facts, notes)
    fits = {"true tastes": fit, "logit": as_logit}
    deliver(args, table, fit, lambda: plots.coefficients(fits))
