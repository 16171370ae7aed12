"""The verb estimate."""

import dataclasses
from argparse import Namespace

from ..estimation import estimator, large
from ..model.markets import matchings_of
from ..reports import plots
from . import observed, tastes
from .arguments import refuse
from .flags import SIMULATED
from .output import announce, deliver
from .wording import as_flags


def estimate(args: Namespace) -> None:
    simulated = args.method in SIMULATED
    if simulated:
        refuse(args, ["points"], "is for --method moments, distance and likelihood")
    else:
        refuse(args, ("draws", "scheme"), f"has no effect on --method {args.method}")
    data = observed.data(args)
    basis, markets = observed.basis(args, data), matchings_of(data)
    shocks = tastes.shocks(args, [mu.x_labels for mu in markets], [mu.y_labels for mu in markets])
    announce(args, f"Estimating from {data!r}")
    names = ("method", "sampling", "sample_size", "progress")
    options = {name: getattr(args, name) for name in names}
    if simulated:
        options["scheme"] = args.scheme
        fit = estimator.estimate(data, basis, shocks, args.seed or 0, args.draws, **options)
    else:
        fit = large.estimate(data, basis, shocks, **options, **tastes.integration(args, shocks))
    notes = tuple(map(as_flags, fit.notes))
    table = dataclasses.replace(fit, notes=notes).summary(args.level)
    deliver(args, table, fit, lambda: plots.coefficients(fit, level=args.level), notes)
