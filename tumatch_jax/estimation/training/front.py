"""`tm.large.train`: its arguments, when it stops, and what it reports."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import jax
import numpy as np
import pandas as pd

from ...limit.economy import Large
from ...limit.gumbel.family import STANDARD
from ...model.design import function_over
from ...model.identification import check_has_couples, doubts
from ...model.markets import Markets, keyed_like, matchings_of
from ...model.matching import Matching, stacked
from ...model.nonlinear.function import Surplus
from ...model.samples import Data, like
from ...model.sampling import are_counts, is_weighted, samplings_of
from ...model.shocks import ShocksLike, both_sides
from ...model.shocks.free import free_parameters
from ...results.provenance import provenance
from ...support import inputs
from ...support.devices import explaining_exhaustion
from ...support.errors import InputError, SolveError
from ...support.progress import progress_bar
from ...support.threads import one_blas_thread
from ..notes import data_notes
from .descent import Descent
from .result import Trained, statistics_of
from .scoring import Scorer
from .splitting import split

_GAPS = 5, 50  # steps between checks: a tenth of those taken, within these limits
_GAIN = 1e-4  # the relative fall in the deviance that renews patience
_STILL = 2e-3  # its fall in the last fifth of a run that is still improving


@one_blas_thread
@explaining_exhaustion()
def train(
    data: Matching | Markets,
    surplus: Surplus,
    shocks: ShocksLike = STANDARD,
    *,
    optimizer: Any = None,
    held_out: float = 0.2,
    steps: int = 5000,
    patience: int = 500,
    seed: int = 0,
    sample_size: float | None = None,
    points: int | None = None,
    progress: bool | None = None,
) -> Trained:
    """Fit a surplus with many parameters, such as a network. It has no standard errors.

    The optimiser descends W(Φ) - μ̂·Φ per training household, which matches moments. The result has
    the parameters that predicted the held-out households best, checked at least every 50 steps.

    Args:
        shocks: a built-in distribution or a pair of them, with no `Free` parameter.
        optimizer: any of optax, by default `optax.adam(0.01)`. It sees the parameters in the form
            of `surplus.start`, and is given the objective if it searches along a line.
        held_out: each household's chance of being held out. With 0, all of them train, for all
            the `steps`, and the last parameters are returned.
        steps, patience: it stops after `steps`, or once the held-out deviance has not fallen for
            `patience` steps.
        seed: of the split, and of any random points.
        sample_size: the households that were sampled, if the counts are shares or are weighted
            and have no variances. The split deals out that many.
        points: random points per type, where the shocks allow no exact method. They do not grow.
    """
    markets, pair = matchings_of(data), both_sides(shocks)
    if not isinstance(surplus, Surplus):
        raise InputError(
            f"surplus is a {type(surplus).__name__}; pass tm.Surplus(function, start), or fit a "
            "formula or a basis with tm.large.estimate"
        )
    if free := [parameter.name for parameter in free_parameters(pair)]:
        raise InputError(
            f"shocks has the free parameters {inputs.listed(free)}, but a flexible surplus can "
            "mimic other tastes; put numbers in place of Free and compare the held-out deviances, "
            "or estimate them with a formula in tm.large.estimate and pass its fit.shocks"
        )
    if isinstance(held_out, bool) or not isinstance(held_out, Real) or not 0 <= float(held_out) < 1:
        raise InputError(
            f"held_out is {held_out!r}; it must be a share of the households, from 0 to under 1, "
            "such as 0.2"
        )
    steps = inputs.whole_number(steps, "steps", 1)
    patience = inputs.whole_number(patience, "patience", 1)
    provider = Large.checked(seed, points)
    samplings, size = samplings_of(data, "households", sample_size)
    check_has_couples(data)
    if held_out and not are_counts(size, len(markets)):
        raise InputError(
            f"data has {size:.3g} households, too few to hold some out; if its counts are shares, "
            "give sample_size, the number of households behind them"
        )
    parts = split(data, samplings, float(held_out), provider.seed) if held_out else (data,)
    function = function_over(surplus, data)
    economies = [provider.economy(mu, pair, k) for k, mu in enumerate(markets)]
    scorers = [Scorer(part, economies, data.households / size) for part in parts]
    with jax.enable_x64(), progress_bar("training", progress, steps) as bar:
        descent = Descent(function, optimizer, scorers[0], pair, provider)
        history, step, params, tables = _descend(descent, scorers, steps, patience, bar)

    if not held_out and (ends := history.iloc[[0, -1], 0].to_numpy())[1] > 2 * ends[0] + 1:
        raise SolveError(
            f"training raised the deviance from {ends[0]:,.1f} to {ends[1]:,.1f}; lower the "
            "optimizer's learning rate"
        )
    tables = [np.where(a, t, -np.inf) for a, t in zip(function.allowed, tables, strict=True)]
    whole = Scorer(data, economies, data.households / size)
    states = [whole.solved(k, table).state for k, table in enumerate(tables)]
    fitted = [
        state.matching.declare(forbidden=mu.forbidden)
        for mu, state in zip(markets, states, strict=True)
    ]
    recorded = provider.recorded(economies)
    notes = [
        *_run_notes(history, step, steps, bool(held_out)),
        *_split_notes(data, parts[0], bool(held_out), sample_size is not None),
        *_unreported_notes(markets, fitted),
        *doubts(data),
        *data_notes(data, sample_size is not None or is_weighted(data)),
    ]
    if "seed" in recorded:
        notes.append(
            "Shares are integrated on random points, and the deviances are not corrected for "
            "their noise, as a Fit's is; train again with more points to see whether it matters."
        )
    return Trained(
        params=params,
        surplus=keyed_like(data, tables),
        transfers=keyed_like(data, [state.transfers for state in states]),
        data=data,
        fitted=like(data, fitted),
        training=parts[0],
        held_out=parts[1] if len(parts) > 1 else None,
        history=history,
        step=step,
        statistics=statistics_of([scorer.score(tables) for scorer in scorers]),
        sample_size=size,
        seed=provider.seed,
        points=provider.points,
        integration=recorded.get("integration"),
        notes=tuple(dict.fromkeys(notes)),
        settings=provenance(shocks=pair),
    )


def _descend(
    descent: Descent, scorers: list[Scorer], steps: int, patience: int, bar: Any
) -> tuple[pd.DataFrame, int, np.ndarray, list[np.ndarray]]:
    """The history, and the best check's step, parameters and tables."""
    rows: dict[int, list[float]] = {}
    names, is_judged = ["training_deviance", "held_out_deviance"][: len(scorers)], len(scorers) > 1
    least, mark, renewed = np.inf, np.inf, 0
    while True:
        step, tables = descent.step, descent.tables()
        with descent.solving():
            rows[step] = [scorer.score(tables).deviance for scorer in scorers]
        deviance = rows[step][-1]
        if deviance < least or not step or not is_judged:
            least, best = deviance, (step, descent.params, tables)
        if deviance < (1 - _GAIN) * mark or not is_judged:
            mark, renewed = deviance, step
        bar.set_postfix_str(f"{names[-1].replace('_', ' ')} {least:,.1f}", refresh=False)
        if step == steps or step - renewed >= patience:
            history = pd.DataFrame.from_dict(rows, orient="index", columns=names)
            return history.rename_axis("step"), *best
        descent.run_to(min(step + int(np.clip(step // 10, *_GAPS)), steps), bar.update)


def _run_notes(history: pd.DataFrame, step: int, steps: int, is_judged: bool) -> list[str]:
    deviances, which = history.iloc[:, -1], "held-out" if is_judged else "training"
    notes = [
        "The held-out households also chose the step at which to stop, so their figures are a "
        "little too good, and more so if they chose the function or the optimiser too."
        if is_judged
        else "No household was held out, so nothing here shows whether the surplus overfits."
    ]
    earlier = deviances[deviances.index <= 0.8 * steps].min()
    if deviances.index[-1] == steps and deviances.min() < (1 - _STILL) * earlier - 1e-6:
        notes.append(
            f"The limit of {steps:,} steps ended the run while the {which} deviance was still "
            "falling; raise steps."
        )
    if deviances[step] >= (1 - _STILL) * deviances.iloc[0]:
        notes.append(
            "No step improved on the start by much, so the result is no better than it; try "
            "another learning rate, and do not start a network with all its weights at 0."
        )
    elif deviances[step] > 1.1 * deviances.min() + 1:
        notes.append(
            f"The run ended well above its least deviance, {deviances.min():,.1f}; lower the "
            "learning rate."
        )
    return notes


def _unreported_notes(markets: Sequence[Matching], fitted: Sequence[Matching]) -> list[str]:
    pairs = zip(markets, fitted, strict=True)
    added = [own.couples[mu.unreported].sum() for mu, own in pairs if mu.unreported is not None]
    return [
        f"The function puts {sum(added):,.4g} couples in the unreported cells. No data check that, "
        "so it may rest on the start alone, and counterfactuals count those people."
    ] * bool(added)


def _split_notes(data: Data, training: Data, is_split: bool, size_stated: bool) -> list[str]:
    if not is_split:
        return []
    notes, absent, all_married = [], 0, 0
    for whole, part in zip(matchings_of(data), matchings_of(training), strict=True):
        people, left = (np.append(mu.n, mu.m) > 0 for mu in (whole, part))
        singles, kept = (np.append(mu.x_singles, mu.y_singles) > 0 for mu in (whole, part))
        absent += int((people & ~left).sum())
        all_married += int((left & singles & ~kept).sum())
    if absent:
        notes.append(
            f"The split left nobody to train on in {absent:,} of the types, whose surplus is what "
            "the function makes of the others."
        )
    if all_married:
        notes.append(
            f"The split left no singles to train on in {all_married:,} of the types, so only the "
            "function's form and the early stop keep their surplus from growing."
        )
    if not (size_stated or is_weighted(data)):
        is_whole = all((stacked(mu) % 1 == 0).all() for mu in matchings_of(data))
        notes.append(
            f"The counts {'' if is_whole else 'are not whole, and '}were split as if each unit "
            "were a household. If they are weighted, both parts share the same noise and "
            "overfitting goes unseen; give sample_size or the variances."
        )
    return notes
