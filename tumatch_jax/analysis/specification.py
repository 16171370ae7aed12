"""A test of the restrictions that a basis and a distribution of shocks put on the matching."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy import special

from ..demand.response import PassThrough
from ..estimation.fitting import model_of, moments_of
from ..estimation.sample import Fitted
from ..model.matching import stacked, with_counts
from ..model.sampling import units_nearby
from ..results.fit import ChiSquaredTest, Fit
from ..support import memory
from ..support.errors import InputError
from ..support.threads import one_blas_thread
from .batches import batches, noise_effects
from .cell_covariance import LATTICE
from .probes import Probes

_FEWEST_EXPECTED = 5.0  # effective couples in a group of cells
# A bias in each thin cell's term adds up faster than the terms' noise. Beyond this many cells, in
# all markets together, it is allowed for.
_MANY_CELLS = 400
_SURPRISING = 1e-4  # the chance that any group of thin cells is called overfull under the null
_FAINT = 0.03  # the share of a squared norm under which the probes alone can measure noise


class NothingToTestError(InputError):
    """The fit leaves no restriction that could be tested."""


class _Groups(NamedTuple):
    """One market's G groups of cells, beside the Q moments that fix the parameters."""

    residuals: np.ndarray  # (G,)
    absorbed: np.ndarray  # (G, K + P) how the groups follow the moments through the parameters
    sides: np.ndarray  # ZᵀW for probes Z and W = [their covariance with the moments, absorbed]
    moments: np.ndarray  # (Q, Q) the moments' covariance
    trace: float  # of the groups' own covariance D
    squares: float  # the sum of its squared entries
    sandwiched: np.ndarray  # (2(K + P),) squared: Wᵀ D W
    errors: tuple[np.ndarray, np.ndarray, np.ndarray]  # by direction: |e_G|², e_Gᵀ absorbed, e_Q
    overfull: float  # Pearson's terms for the cells left out, where they hold far too many


@one_blas_thread
def specification_test(fit: Fit) -> ChiSquaredTest:
    """Test that observed and fitted couples differ only by sampling and numerical noise.

    The statistic is Pearson's, after pooling neighbouring cells until each group expects five
    couples. Its null distribution is a weighted sum of chi-squares, which allows for the estimated
    parameters, the populations and both kinds of noise. It is rescaled to the chi-squared law with
    the same mean and variance, so the degrees of freedom are fractional. In a large table that mean
    and variance are measured on fixed random probes, whose error is slight beside the statistic's.
    """
    model, point = model_of(fit)
    # Take out what a change of parameters could absorb; the estimator used then drops out.
    moments, bread = moments_of(fit, model, point, "moments")
    if np.isnan(bread).any():
        raise NothingToTestError(
            "fit has no standard errors, so it cannot be tested; see fit.notes"
        )
    many = sum(len(part) for part in moments) > _MANY_CELLS
    parts = [_groups(market, moments[k], bread, many, k) for k, market in enumerate(point.markets)]
    excess = model.total(m.residuals @ w for m, w in zip(point.markets, moments, strict=True))
    statistic = sum(((part.residuals - part.absorbed @ excess) ** 2).sum() for part in parts)
    statistic += sum(part.overfull for part in parts)

    # All groups' covariance is diag(D) + W S Wᵀ, so markets need not be crossed with each other.
    unit = np.eye(model.count)
    core = np.block([[0 * unit, -unit], [-unit, model.total(part.moments for part in parts)]])
    sides = np.vstack([part.sides for part in parts])
    gram = sides.T @ sides
    low_rank = core @ gram
    mean = sum(part.trace for part in parts) + np.trace(low_rank)
    if mean < 1e-4:
        raise NothingToTestError(
            "fit has as many parameters as the data have usable cells, so nothing is left to test; "
            "use a smaller basis"
        )
    half_variance = (low_rank * low_rank.T).sum()
    for part, market in zip(parts, point.markets, strict=True):
        half_variance += part.squares + 2 * (core * part.sandwiched).sum()
        # The covariance of each type's draws is itself estimated, which inflates its square.
        own, through, by_moment = part.errors
        shared = by_moment @ gram[model.count :, model.count :]
        sizes, owners = (
            own + ((shared - 2 * through) * by_moment).sum(axis=1),
            market.state.noise.owners,
        )
        half_variance -= (
            np.bincount(owners, sizes) ** 2 / np.maximum(np.bincount(owners), 1)
        ).sum()
    half_variance = max(half_variance, mean**2 / sum(len(part.residuals) for part in parts))
    return ChiSquaredTest.of(statistic * mean / half_variance, mean**2 / half_variance)


def _groups(
    market: Fitted, moments: np.ndarray, bread: np.ndarray, many: bool, seed: int
) -> _Groups:
    sample, state, cells = market.sample, market.state, len(moments)
    # Variance per couple from the sample and from the draws. Blending the two matchings in inverse
    # proportion gives counts that are uncorrelated with their difference, so safe to pool on.
    counts, sampled, drawn = (
        stacked(state.matching),
        sample.sampling.units[:cells],
        market.grain.ravel() / 2,
    )
    weighted, whole = (
        many and sample.data.variances is not None,
        many and sample.sampling.whole_market,
    )
    if weighted:
        sampled = units_nearby(sample.data, sample.sampling.unit)
    unit = sampled + drawn
    counts[:cells] += market.residuals * drawn / unit
    expected = market.reported(counts[:cells])
    # A finite market fills a cell that expects under one couple less often than the large one does.
    used = expected >= sampled if whole else np.ones(cells, bool)
    group = _pooled(used * expected / unit)
    scales = used * np.maximum(np.bincount(group, used * expected * unit), 1e-300)[group] ** -0.5
    groups = scipy.sparse.csr_array((scales, (group, np.arange(cells))))

    # W enters only beside `absorbed`, so probes that are exact on it leave those terms unbiased.
    slopes = groups @ market.jacobian
    probes = Probes(market.shape, slopes, seed)
    size, in_place = probes.vectors.shape[1], np.eye(len(bread))[sample.places]
    count = size + moments.shape[1]
    memory.require(
        100.0 * cells * count, f"a test on {cells:,} cells", "merge types, or use a smaller basis"
    )
    columns = np.hstack([groups.T @ probes.vectors, moments])
    pieces = (market.pass_through(columns[:, batch]) for batch in batches(count, cells))
    passed = PassThrough(*(np.concatenate(part, axis=-1) for part in zip(*pieces, strict=True)))
    errors = passed.errors(state.noise)
    # The sums of squared weights are unbiased for the variances; their ratios to counts are not.
    means = sample.data if weighted else with_counts(state.matching, counts)
    covariance = market.covariance(passed, means) + errors.T @ errors
    own, absorbed = covariance[:size, :size], slopes @ bread[sample.places]
    probed = probes.vectors.T @ absorbed
    sides = np.hstack([covariance[:size, size:] @ in_place, probed])
    by_group, by_moment = errors[:, :size], errors[:, size:] @ in_place

    sizes, (trace, squares) = (by_group**2).sum(axis=1), probes.norms(own)
    if probes.random and probes.norms(by_group.T @ by_group)[1] > _FAINT * squares:
        # Noise lies along few directions, which random probes measure badly.
        known = _noise_by_group(market, groups)
        trace, squares = probes.norms(own, known)
        sizes += np.einsum("dg,dg->d", known, known) - ((known @ probes.vectors) ** 2).sum(axis=1)
    return _Groups(
        groups @ market.residuals,
        absorbed,
        sides,
        covariance[size:, size:],
        trace + whole * LATTICE * ((sampled * scales) ** 2).sum(),
        squares,
        sides.T @ own @ sides,
        (sizes, by_group @ probed, by_moment),
        _overfull((sample.data.couples.ravel() / unit)[~used], (expected / unit)[~used]),
    )


def _overfull(observed: np.ndarray, expected: np.ndarray) -> float:
    """Thin cells may hold too few couples under the null, but not far too many."""
    group = _pooled(expected)
    observed, expected = np.bincount(group, observed), np.maximum(np.bincount(group, expected), 1)
    is_far = len(observed) * special.gammainc(observed, expected) < _SURPRISING  # Poisson's tail
    return float(((observed - expected) ** 2 / expected)[is_far].sum())


def _noise_by_group(market: Fitted, groups: scipy.sparse.csr_array) -> np.ndarray:
    """(directions, groups) the effects of numerical noise, if unreported couples stayed fixed."""
    shape = market.state.noise.directions, groups.shape[0]
    memory.require(8.0 * shape[0] * sum(shape), f"the noise of {shape[1]:,} cells", "merge types")
    result = np.empty(shape)
    for directions, effects in noise_effects(market.state):
        result[directions] = (groups @ market.reported(effects)).T
    return result


def _pooled(counts: np.ndarray) -> np.ndarray:
    """The group of each cell: a full cell stands alone, and thin ones join in order."""
    full = counts >= _FEWEST_EXPECTED
    group = np.cumsum(full) - 1
    current, running = int(full.sum()), 0.0
    for cell in np.flatnonzero(~full):
        group[cell] = current
        running += counts[cell]
        if running >= _FEWEST_EXPECTED:
            current, running = current + 1, 0.0
    # What is left over joins the last group.
    return np.minimum(group, max(current - 1, 0))
