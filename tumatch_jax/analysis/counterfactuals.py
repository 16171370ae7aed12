"""What a fitted model says about other populations and other surpluses."""

from typing import Any

import numpy as np
import pandas as pd

from ..demand.response import Shifts
from ..estimation.states import State, fitted_state, state_at
from ..results.analyses import Counterfactual
from ..results.fit import Fit, check_level, interval_frame
from ..support import inputs, memory
from ..support.errors import InputError
from ..support.threads import one_blas_thread


@one_blas_thread
def counterfactual(
    fit: Fit, *, n: Any = None, m: Any = None, surplus_change: Any = 0.0, level: float = 0.95
) -> Counterfactual:
    """Solve the fitted model again with other populations, or a changed surplus.

    Intervals come from the delta method. They cover the uncertainty in all estimated parameters
    and the simulation's noise, and take the populations, old and new, as known.

    Args:
        n, m: the new numbers of people by type; the data's by default.
        surplus_change: added to the estimated surplus: a number or an (X, Y) table, in which -inf
            forbids a pair.
    """
    inputs.instance(fit, "fit", Fit)
    check_level(level)
    data = fit.data
    xs, ys = data.x_labels, data.y_labels
    new_n = data.n if n is None else inputs.counts(n, "n", xs)
    new_m = data.m if m is None else inputs.counts(m, "m", ys)
    if inputs.as_floats(surplus_change, "surplus_change").ndim == 0:
        surplus_change = np.full(data.couples.shape, surplus_change)
    change = inputs.surplus_table(surplus_change, xs, ys, "surplus_change")

    states = fitted_state(fit), state_at(fit, fit.surplus + change, new_n, new_m)
    (before, by_parameter, by_noise), (after, new_by_parameter, new_by_noise) = (
        _outcomes(fit, state) for state in states
    )
    change_errors = _std_errors(fit, new_by_parameter - by_parameter, new_by_noise - by_noise)
    frame = interval_frame(after - before, change_errors, level, pd.RangeIndex(len(after)))
    frame = frame.rename(columns={"estimate": "change"})
    frame.insert(0, "before", before)
    frame.insert(1, "after", after)
    frame["after_std_error"] = _std_errors(fit, new_by_parameter, new_by_noise)
    frame = frame.mask(frame["change"].isna().to_numpy()[:, None] & (frame.columns == "std_error"))

    indexes = inputs.cell_index(xs, ys), xs, ys, xs, ys, pd.Index(["couples"])
    ends = np.cumsum([len(index) for index in indexes])
    parts = [
        frame.iloc[end - len(i) : end].set_axis(i) for i, end in zip(indexes, ends, strict=True)
    ]
    if not data.has_singles:
        # Without singles any constant could pass between the sides, so utilities have no level.
        parts[3:5] = [part * np.nan for part in parts[3:5]]
    return Counterfactual(states[0].matching, states[1].matching, *parts, level=level)  # type: ignore[misc]


def _outcomes(fit: Fit, state: State) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Couples, marriage rates, utilities and the total; their slopes by parameter and by noise."""
    mu, response = state.matching, state.response
    people = np.concatenate([mu.n, mu.m])[:, None]

    def stack(couples: np.ndarray, utility: np.ndarray) -> np.ndarray:
        rates = _married(couples, mu.couples.shape) / np.where(people > 0, people, np.nan)
        return np.vstack([couples, rates, utility, couples.sum(axis=0)])

    def effects(shifts: Shifts) -> np.ndarray:
        return stack(*response.propagate(shifts=shifts))

    by_coefficient = stack(*response.propagate(fit.basis.reshape(mu.couples.size, -1)))
    by_parameter = np.hstack([by_coefficient, effects(state.shock_slopes)])
    values = stack(mu.couples.reshape(-1, 1), state.utility[:, None])[:, 0]
    return values, by_parameter, effects(state.noise)


def _married(couples: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """(X + Y, M) sums by type of a (cells, M) array."""
    table = couples.reshape(*shape, couples.shape[1])
    return np.vstack([table.sum(axis=1), table.sum(axis=0)])


def _std_errors(fit: Fit, by_parameter: np.ndarray, by_noise: np.ndarray) -> np.ndarray:
    sampling = by_parameter @ (fit.covariance - fit.simulation_covariance) * by_parameter
    # The same draws move the outcome directly and through the estimates, and the two partly cancel.
    simulation = by_parameter @ fit.simulation_errors.T + by_noise
    return np.sqrt(np.maximum(sampling.sum(axis=1), 0) + (simulation**2).sum(axis=1))


@one_blas_thread
def elasticities(fit: Fit, to: str = "surplus") -> pd.DataFrame:
    """How the number of each kind of household responds, in equilibrium.

    Rows are ("couple", x, y), ("single x", x, None) and ("single y", None, y). A kind that the
    model leaves empty gets NaN.

    Args:
        to: "surplus" gives ∂ log count / ∂Φ_xy, with a column (x, y) per pair of types.
            "population" gives ∂ log count / ∂ log people, with columns ("x", x) and ("y", y).
    """
    inputs.instance(fit, "fit", Fit)
    inputs.one_of(to, "to", ("surplus", "population"))
    if to == "population" and not fit.data.has_singles:
        raise InputError("without singles one type cannot grow alone; use counterfactual(n=, m=)")
    cells = fit.data.couples.size
    if to == "surplus":
        memory.require(60 * cells**2, f"{cells:,} x {cells:,} elasticities", "use counterfactual")
    state = fitted_state(fit)
    mu, response = state.matching, state.response
    pairs = [(x, y) for x in mu.x_labels for y in mu.y_labels]
    if to == "surplus":
        couples = response.to_surplus(np.eye(cells))
        singles = -_married(couples, mu.couples.shape)
        columns = pd.MultiIndex.from_tuples(pairs, names=["x", "y"])
    else:
        people = np.concatenate([mu.n, mu.m])
        couples = response.propagate(shifts=response.populations())[0] * people
        singles = np.diag(people) - _married(couples, mu.couples.shape)
        types = [("x", x) for x in mu.x_labels] + [("y", y) for y in mu.y_labels]
        columns = pd.MultiIndex.from_tuples(types, names=["side", "type"])
    rows = [("couple", *pair) for pair in pairs]
    rows += [("single x", x, None) for x in mu.x_labels] + [
        ("single y", None, y) for y in mu.y_labels
    ]
    counts = np.concatenate([mu.couples.ravel(), mu.x_singles, mu.y_singles])[:, None]
    values = np.vstack([couples, singles]) / np.where(counts > 0, counts, np.nan)
    return pd.DataFrame(
        values, pd.MultiIndex.from_tuples(rows, names=["household", "x", "y"]), columns
    )
