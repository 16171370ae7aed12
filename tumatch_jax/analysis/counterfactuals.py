"""What a fitted model says about other populations and other surpluses."""

from typing import Any

import numpy as np
import pandas as pd

from ..results.analyses import Counterfactual
from ..results.fit import Fit, check_level, interval_frame, one_market
from ..support import inputs
from ..support.threads import one_blas_thread
from .outcomes import by_outcome, outcomes, state_at, std_errors

OUTCOMES = ("total", "x_marriage_rate", "y_marriage_rate", "x_utility", "y_utility", "couples")


@one_blas_thread
def counterfactual(
    fit: Fit, *, n: Any = None, m: Any = None, surplus_change: Any = 0.0, level: float = 0.95
) -> Counterfactual:
    """Solve the fitted model again with other populations, or a changed surplus.

    Intervals come from the delta method. They cover the uncertainty in all estimated parameters
    and the simulation's noise, and take the populations, old and new, as known.

    Args:
        n, m: the new numbers of people by type; the fitted matching's by default.
        surplus_change: added to the estimated surplus: a number or an (X, Y) table, in which -inf
            forbids a pair.
    """
    fit = one_market(fit)
    check_level(level)
    xs, ys = fit.data.x_labels, fit.data.y_labels
    n = None if n is None else inputs.counts(n, "n", xs)
    m = None if m is None else inputs.counts(m, "m", ys)
    if inputs.as_floats(surplus_change, "surplus_change").ndim == 0:
        surplus_change = np.full((len(xs), len(ys)), surplus_change)
    change = inputs.surplus_table(surplus_change, xs, ys, "surplus_change")

    states = state_at(fit), state_at(fit, fit.surplus + change, n, m)
    before, after = (outcomes(fit, state) for state in states)
    values, *slopes = (new - old for new, old in zip(after, before, strict=True))
    frame = interval_frame(values, std_errors(fit, *slopes), level, pd.RangeIndex(len(values)))
    frame = frame.rename(columns={"estimate": "change"})
    frame.insert(0, "before", before.values)
    frame.insert(1, "after", after.values)
    frame["after_std_error"] = std_errors(fit, *after[1:])
    frame = frame.mask(frame["change"].isna().to_numpy()[:, None] & (frame.columns == "std_error"))
    parts = by_outcome(frame, fit.data)
    return Counterfactual(states[0].matching, states[1].matching, level=level, **parts)
