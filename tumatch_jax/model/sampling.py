"""Where the data's randomness comes from."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..support import inputs
from ..support.errors import InputError
from .markets import Markets, matchings_of
from .matching import Matching, stacked, unstacked

SAMPLINGS = ("households", "market")
_MOST_IN_SHARES = 5  # households to a market


class Sampling(NamedTuple):
    """One market's counts have variance `units` times their mean."""

    whole_market: bool
    units: np.ndarray  # (X·Y + X + Y,) people counted per household actually sampled
    unit: float  # their mean
    least: float = 0.0  # a count that one sampled household makes, even in a table of shares

    def variances(self, counts: Matching) -> tuple[np.ndarray, ...]:
        """Of the couples, x singles and y singles, if their means are `counts`."""
        return unstacked(self.units * stacked(counts), counts.couples.shape)


def are_counts(sample_size: float, markets: int) -> bool:
    """Rather than shares of a large sample whose size is unknown."""
    return sample_size > _MOST_IN_SHARES * markets


def is_weighted(data: Matching | Markets) -> bool:
    return any(matching.variances is not None for matching in matchings_of(data))


def samplings_of(data: Matching | Markets, kind: str, size: Any) -> tuple[list[Sampling], float]:
    """Each market's sampling, and the households sampled in all: Kish's number, under weights."""
    inputs.one_of(kind, "sampling", SAMPLINGS)
    markets = matchings_of(data)
    if is_weighted(data) and (size is not None or kind == "market"):
        given = "sampling='market'" if size is None else "sample_size"
        raise InputError(
            f"data come from a survey whose weights already give their variances; leave out {given}"
        )
    if size is not None and (
        isinstance(size, bool) or not isinstance(size, Real) or not 0 < float(size) < np.inf
    ):
        raise InputError(
            f"sample_size is {size!r}; it must be a positive number of households, in all markets"
        )
    if min(mu.households for mu in markets) == 0:
        raise InputError("data has a market with no couples and no singles: nobody is in it")
    unit = 1.0 if size is None else data.households / float(size)
    samplings = [_sampling(mu, kind == "market", unit) for mu in markets]
    if is_weighted(data):
        size = data.households**2 / sum((mu.variances or mu).households for mu in markets)
    size = float(data.households if size is None else size)
    factor = 1 if are_counts(size, len(markets)) else size / 1e6
    return [s._replace(least=factor * s.unit) for s in samplings], size


def _sampling(data: Matching, whole_market: bool, unit: float) -> Sampling:
    counts = stacked(data)
    if data.variances is None:
        return Sampling(whole_market, np.full(len(counts), unit), unit)
    variances, units = stacked(data.variances), np.empty(len(counts))
    unit = variances.sum() / counts.sum()
    parts = (unstacked(array, data.couples.shape) for array in (counts, variances, units))
    for count, variance, result in zip(*parts, strict=True):
        # An empty cell would have had the weights of its kind of household.
        result[...] = variance.sum() / count.sum() if count.any() else unit
        np.divide(variance, count, out=result, where=count > 0)
    return Sampling(whole_market, units, unit)


def units_nearby(data: Matching, overall: float) -> np.ndarray:
    """(cells,) people per sampled household, judged by the rest of a cell's row and column.

    A cell's own weights would tie its scale to its residual.
    """
    assert data.variances is not None
    tables = (data.variances.couples, overall**2), (data.couples, overall)
    ratios = []
    for axis in range(2):
        # One typical household more keeps an empty line from giving 0 / 0.
        squares, sums = (table.sum(axis, keepdims=True) - table + one for table, one in tables)
        ratios.append(squares / sums)
    return (ratios[0] * ratios[1]).ravel() / overall
