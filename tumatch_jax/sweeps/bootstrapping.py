"""The bootstrap: a sweep whose trial draws new data and estimates again."""

import functools
import os
from typing import Any

import numpy as np
import pandas as pd

from .. import logit
from ..estimation.estimator import estimate
from ..finite.market import Market
from ..finite.solving import solve
from ..model.matching import Matching, labelled_matching
from ..results.analyses import Bootstrap
from ..results.fit import Fit
from ..support import inputs
from ..support.errors import InputError
from .design import digests
from .runner import run

_SETTINGS = (
    *("basis", "names", "specification", "shock_names", "method"),
    *("sampling", "sample_size", "draws", "scheme", "seed"),
)


def bootstrap(
    fit: Fit,
    replications: int = 200,
    *,
    seed: int = 0,
    workers: Any = None,
    store: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Bootstrap:
    """Repeat the fit's estimation on new data, with new simulated individuals each time.

    If `fit.sampling` is "households", the data's households are resampled. If it is "market", one
    whole market is drawn from the fitted model and solved. Both have the fit's `sample_size`.

    Args:
        seed, workers, store, progress: as in `sweep`.
    """
    inputs.instance(fit, "fit", Fit)
    replications = inputs.whole_number(replications, "replications", 2)
    if round(fit.sample_size) < 2:
        raise InputError(
            f"fit rests on {fit.sample_size:g} households, too few to bootstrap; if the data are "
            "shares, estimate again with sample_size="
        )
    trial, design = functools.partial(_replicate, fit), functools.partial(_design, fit)
    frame = run(trial, design, [{}], replications, seed, workers, store, progress)
    frame = frame.set_index("replication")
    failed = frame["error"].notna()
    names = pd.Index([*fit.names, *fit.shock_names], name="parameter")
    values = frame[~failed].reindex(columns=["estimate"]).to_numpy(float).reshape(-1, len(names))
    estimates = pd.DataFrame(values, frame.index[~failed].unique(), names)
    return Bootstrap(estimates, frame["error"][failed])


def _design(fit: Fit) -> dict[str, str]:
    data = fit.data
    parts = {name: getattr(fit, name) for name in _SETTINGS}
    parts["data"] = data.table(), data.x_singles, data.y_singles, data.has_singles
    # The same fit on another machine differs in its last bits.
    parts["params"] = [f"{round(v, 12) + 0:.6g}" for v in (*fit.params, *fit.shock_params)]
    return digests({f"fit.{name}": value for name, value in parts.items()})


def _replicate(fit: Fit, seed: int) -> list[dict[str, Any]]:
    # The estimator must not simulate the very individuals who made the data.
    data_seed, draws_seed = map(int, np.random.SeedSequence(seed).generate_state(2))
    if fit.sampling == "households":
        drawn = fit.data.sample(round(fit.sample_size), data_seed)
        unit = fit.data.households / drawn.households
    else:
        unit = fit.data.households / fit.sample_size
        drawn = _whole_market(fit, unit, data_seed)
    counts = unit * drawn.couples, unit * drawn.x_singles, unit * drawn.y_singles
    data = labelled_matching(*counts, drawn.x_labels, drawn.y_labels, drawn.has_singles)
    basis = dict(zip(fit.names, np.moveaxis(fit.basis, -1, 0), strict=True))
    shared: dict[str, Any] = {
        "method": fit.method,
        "sampling": fit.sampling,
        "sample_size": drawn.households,
    }
    if fit.draws is None:
        again = logit.estimate(data, basis, fit.specification, **shared)
    else:
        shared |= {"scheme": fit.scheme, "start": fit, "progress": False}
        again = estimate(data, basis, fit.specification, draws_seed, fit.draws, **shared)
    pairs = zip((*fit.names, *fit.shock_names), (*again.params, *again.shock_params), strict=True)
    return [{"parameter": name, "estimate": value} for name, value in pairs]


def _whole_market(fit: Fit, unit: float, seed: int) -> Matching:
    data = fit.data
    n = _whole_people(data.n, round(data.n.sum() / unit))
    m = _whole_people(data.m, round(data.m.sum() / unit) if data.has_singles else n.sum())
    surplus = data.table(fit.surplus)
    market = Market.simulate(surplus, n, m, fit.shocks, seed, singles=data.has_singles)
    return solve(market, start=fit, progress=False).matching


def _whole_people(masses: np.ndarray, total: float) -> np.ndarray:
    """Whole numbers in proportion that sum to `total`: without singles, both sides must agree."""
    return np.diff(np.rint(np.cumsum(masses) * total / masses.sum()), prepend=0)
