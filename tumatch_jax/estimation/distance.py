"""Minimum distance between the surplus that the data reveal and the one that the basis spans.

It is generalised least squares over the cells that have couples, with the covariance of the
revealed surplus by the delta method. That depends on the shock parameters, so weights and
parameters are updated in turn until they agree.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse

from ..demand.interface import Revealed
from ..model.identification import check_invertible
from ..model.matching import Matching, stacked, unstacked, with_counts
from ..support import memory
from ..support.errors import IdentificationError, SolveError
from .model import Estimate, Model, Point
from .moments import type_effects
from .sample import Fitted, Sample
from .uncertainty import inverse

_MOST_ROUNDS = 200


class _Regression(NamedTuple):
    """One market's rows, whitened and cleared of what that market leaves free."""

    surplus: np.ndarray  # (rows,)
    design: np.ndarray  # (rows, k + P) the basis, then minus the surplus's slopes in α
    noise: np.ndarray  # (rows, directions)
    free_rows: int


def minimise_distance(model: Model, point: Point) -> Estimate:
    """From `point`, whose shock parameters start the search."""
    size, theta, pace, last = model.size, point.theta, 1.0, np.zeros(len(model.parameters))
    has_hidden = any(len(sample.hidden) for sample in model.samples)
    for sample in model.samples:
        check_invertible(sample.data)
    for rounds in range(1, _MOST_ROUNDS + 1):
        parts = [_regression(market, theta[size:]) for market in point.markets]
        df = sum(part.free_rows for part in parts) - model.count
        gram = model.total(part.design.T @ part.design for part in parts)
        covariance = inverse(gram)
        _check_rank(model, df, gram, covariance)
        residuals = [
            part.surplus - part.design[:, : len(sample.columns)] @ theta[sample.columns]
            for sample, part in zip(model.samples, parts, strict=True)
        ]
        push = model.total(r @ part.design for r, part in zip(residuals, parts, strict=True))
        step = covariance @ push
        kept = ~(((theta <= model.lower) & (step < 0)) | ((theta >= model.upper) & (step > 0)))
        step[~kept], step[kept] = 0, inverse(gram[np.ix_(kept, kept)]) @ push[kept]
        value = float(sum(r @ r for r in residuals))
        gap = float(np.sqrt(max(step @ push, 0) / max(value, 1)))
        if gap <= 1e-6 or (rounds > 1 and not model.parameters and not has_hidden):
            break
        errors = np.sqrt(np.diag(covariance))[size:]
        pace = pace / 2 if (step[size:] / errors) @ (last / errors) < 0 else min(1.2 * pace, 1)
        last = step[size:]
        shorter = max(1 / pace, np.abs(last / model.longest_step(theta)).max(initial=0))
        values = np.clip(theta[size:] + last / shorter, model.lower[size:], model.upper[size:])
        rest = push[:size] - gram[:size, size:] @ (values - theta[size:])
        theta = np.append(theta[:size] + inverse(gram[:size, :size]) @ rest, values)
        point = model.at(theta, point.states) if has_hidden else point
    else:
        raise SolveError(
            "minimum distance did not settle on the shock parameters, which the data may barely "
            "identify; free fewer of them, or use method='likelihood'"
        )
    pushes = model.spread(part.noise.T @ part.design for part in parts)
    history, point = [{"phase": "distance", "steps": rounds}], model.at(theta, point.states)
    noise = pushes @ covariance, np.zeros(model.count), pushes
    return Estimate(point, value, gap, history, covariance, *noise, df)


def _check_rank(model: Model, df: int, gram: np.ndarray, covariance: np.ndarray) -> None:
    if df < 0 or np.isnan(inverse(gram[: model.size, : model.size])).any():
        cells = sum(np.count_nonzero(sample.data.couples) for sample in model.samples)
        raise IdentificationError(
            f"minimum distance uses only the {cells} cells that have couples, and they do not "
            "identify every parameter; use method='likelihood' or 'moments', or a smaller basis"
        )
    if np.isnan(covariance).any():
        names = [p.name for p in model.parameters]
        raise IdentificationError(
            f"shocks: the cells that have couples do not identify {names}; free fewer "
            "parameters, or use method='likelihood'",
            names,
        )


def _regression(market: Fitted, values: np.ndarray) -> _Regression:
    sample, counts = market.sample, stacked(market.sample.data)
    counts[market.hidden] = market.state.matching.couples.flat[market.hidden]
    data = with_counts(sample.data, counts)
    xs, ys = np.nonzero(data.couples)
    memory.require(48.0 * len(xs) ** 2, f"weighting {len(xs):,} cells", "use method='moments'")
    x, y = sample.economy.reveal(data, values)
    sample.economy.tick()
    variance, by_count = _variance(sample, data, x, y)
    # Couples alone leave a_x + b_y free, and an unreported count is free as well.
    free = np.hstack(
        [type_effects(data), by_count[:, np.isin(xs * len(data.m) + ys, market.hidden)]]
    )
    noise = []
    for side, own, partner in ((x, xs, ys), (y, ys, xs)):
        groups = np.eye(-(-len(side.noise) // side.run))[own // side.run]
        noise.append((groups[..., None] * side.noise[own, partner, None]).reshape(len(xs), -1))
    basis, slopes = (
        sample.basis[data.couples.ravel() > 0],
        x.shock_slopes[xs, ys] + y.shock_slopes[ys, xs],
    )
    table = np.column_stack(
        [free, x.utilities[xs, ys] + y.utilities[ys, xs], basis, -slopes, *noise]
    )
    factor = scipy.linalg.cholesky(variance, lower=True, overwrite_a=True)
    free, table = np.hsplit(
        scipy.linalg.solve_triangular(factor, table, lower=True), [free.shape[1]]
    )
    span = scipy.linalg.orth(free / np.linalg.norm(free, axis=0)) if free.size else free
    surplus, design, errors = np.hsplit(
        table - span @ (span.T @ table), [1, 1 + len(sample.places)]
    )
    return _Regression(surplus[:, 0], design, errors, len(xs) - span.shape[1])


def _variance(
    sample: Sample, data: Matching, x: Revealed, y: Revealed
) -> tuple[np.ndarray, np.ndarray]:
    """Over filled cells: the revealed surplus's covariance, and its slopes in log couples.

    In a sample of households both sides read the same noisy counts; in a whole market their
    choices are drawn independently.
    """
    xs, ys = np.nonzero(data.couples)
    counts = stacked(data)
    of_logs = sample.sampling.units / np.where(counts > 0, counts, np.inf)
    couples, x_singles, y_singles = unstacked(of_logs, data.couples.shape)
    variance, effects = np.zeros((len(xs),) * 2), []
    for side, own, partner, singles in ((x, xs, ys, x_singles), (y, ys, xs, y_singles)):
        rows, columns = np.nonzero(own[:, None] == own)
        slopes = side.slopes[own[rows], partner[rows], 1 + partner[columns]]
        effects.append(sparse.csr_array((slopes, (rows, columns)), variance.shape))
        by_singles = side.slopes[own, partner, 0] * np.sqrt(singles[own])
        variance[rows, columns] += by_singles[rows] * by_singles[columns]
    both = effects[0] + effects[1]
    for effect in effects if sample.sampling.whole_market else [both]:
        variance += effect @ (effect * couples[xs, ys]).T.toarray()
    return variance, both.toarray()
