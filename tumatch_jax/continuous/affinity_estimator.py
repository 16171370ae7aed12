"""The affinity matrix of Dupuy and Galichon (2014).

The surplus is xᵀ A y, and the likelihood of the matches peaks where the model's mean of x yᵀ is the
observed one. A couple moves the estimate by information⁻¹ · ψ, where the score ψ already counts
that the distributions of x and y are the sample's own.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
import scipy.sparse

from ..results.continuous_affinity import Affinity, parameter_places
from ..results.provenance import provenance
from ..support import memory
from ..support.progress import progress_bar
from ..support.threads import one_blas_thread
from . import attributes
from .attributes import Side
from .jackknife import REFIT_TOLERANCE, heavy_tails, jackknifed
from .newton import fit_matches, match_moments, solve_positive
from .records import read_sample
from .surplus import Terms
from .transport import Margins

_ARRAYS_HELD = 25  # at once, of a number per record and parameter


@one_blas_thread
def affinity(
    x: Any,
    y: Any,
    records: Any = None,
    *,
    survey_weight: Any = None,
    weight: Any = None,
    where: Mapping[str, Any] | None = None,
    missing: Any = None,
    symmetric: bool = False,
    standardize: bool = True,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    progress: bool | None = None,
) -> Affinity:
    """Estimate the matrix A of the surplus xᵀ A y from couples' attributes, under logit tastes.

    Args:
        x, y: each partner's attributes, with a row per couple: frames, arrays or files. With
            `records`, the names of their columns. Text and categories become dummies.
        records: one frame or file that holds both partners.
        survey_weight: sampling weights: a column's name, or a number per couple.
        weight: in a table of counts, the matches that each record stands for: a column's name, or a
            number per record. False counts each once, even if a column is called `count`.
        where: the records to keep, as in `tm.read_households`.
        missing: what marks a missing value, as in `tm.read_households`. Records that have one or a
            blank are then left out, and not refused.
        symmetric: the order within a couple means nothing, as for same-sex couples. x and y then
            hold the same attributes in the same order.
        standardize: give A for attributes of unit variance, not in their own units.
        encoding, decimal, sheet: for a file that leaves them open, as in `tm.read_households`.
        progress: show a bar. By default it appears in a long run that someone is watching.

    Returns:
        The `matrix` and its `std_errors`, with `saliency()` and `rank_test(rank)`.

    >>> x, noise = np.random.default_rng(0).normal(size=(2, 400, 2))
    >>> result = affinity(x, x * [1, 0] + noise)  # only the first attributes go together
    >>> result.rank_test(0).p_value < 0.05 < result.rank_test(1).p_value
    True
    """
    options = {"encoding": encoding, "decimal": decimal, "sheet": sheet}
    sample = read_sample(
        x, y, records, (), weight, survey_weight, where=where, missing=missing, **options
    )
    xs, ys, weights, notes = sample.x, sample.y, sample.weights, sample.notes
    couples, counts = int(sample.counts.sum()), np.tile(sample.counts, 2 if symmetric else 1)
    if symmetric:
        masses = np.tile(weights, 2) / 2
        left = attributes.standardized(attributes.both_orders(xs, ys), masses, counts, "x and y")
        right = left._replace(values=np.roll(left.values, len(xs), axis=0), notes=[])
    else:
        masses = weights
        left = attributes.standardized(xs, masses, counts, "x")
        right = attributes.standardized(ys, masses, counts, "y")

    places = parameter_places(len(left.names), len(right.names), symmetric)
    rows, columns = np.divmod(np.unique(places, return_index=True)[1], places.shape[1])
    names = tuple(f"{left.names[k]}:{right.names[j]}" for k, j in zip(rows, columns, strict=True))
    size = 8 * _ARRAYS_HELD * places.size * max(len(masses), places.size)
    memory.require(size, f"{len(names):,} affinities", "use fewer attributes or couples")
    terms = _terms(left, right, masses, places)
    with jax.enable_x64(True), progress_bar("Estimating affinities", progress) as bar:
        response = fit_matches(terms, names, bar)
        estimate, units = response.coefficients, left.scales[rows] * right.scales[columns]
        influence = solve_positive(response.information, response.scores.T).T
        # The standardised matrix also moves with the estimated variances.
        x_spread, y_spread = (side.values**2 - masses @ side.values**2 for side in (left, right))
        rescaling = estimate * (x_spread[:, rows] + y_spread[:, columns]) / 2

        def both(scaled: np.ndarray, raw: np.ndarray) -> np.ndarray:
            """Figures for the matrix as it was asked for, and then in the other units."""
            return np.hstack([scaled, raw / units] if standardize else [raw / units, scaled])

        def change(kept: np.ndarray) -> np.ndarray:
            kept = np.resize(kept, len(masses))
            rest = match_moments(response.among(kept, slack=0.1), names, bar, REFIT_TOLERANCE)
            x_scales, y_scales = (
                attributes.deviations(side.values[kept], rest.terms.weights, counts[kept])
                for side in (left, right)
            )
            scaled = rest.coefficients * x_scales[rows] * y_scales[columns]
            return both(estimate - scaled, estimate - rest.coefficients)

        # A couple that was entered in both orders counts once, with the mean of its influences.
        influence = both(influence + rescaling, influence).reshape(-1, len(xs), 2 * len(names))
        tails = _tails(left, right, xs.index)
        moves, remarks = jackknifed(influence.mean(axis=0), sample, change, tails, names)

    covariance, other = (part.T @ part for part in np.hsplit(moves, 2))
    notes += remarks
    if couples < 5 * len(names):
        notes.append(
            f"{couples:,} couples are few for {len(names):,} affinities: the estimates are biased "
            "away from zero, and intervals and tests are rough."
        )
    return Affinity(
        params=estimate if standardize else estimate / units,
        names=names,
        covariance=covariance,
        x_names=tuple(left.names),
        y_names=tuple(right.names),
        symmetric=bool(symmetric),
        standardized=estimate,
        standardized_covariance=covariance if standardize else other,
        effective_size=sample.effective_size,
        sample_size=couples,
        statistics={"log_likelihood": couples * (response.log_density - 2 * np.log(couples))},
        notes=(*left.notes, *right.notes, *notes),
        settings=provenance(standardize=bool(standardize)),
    )


def _terms(left: Side, right: Side, masses: np.ndarray, places: np.ndarray) -> Terms:
    loadings = scipy.sparse.csr_array((np.ones(places.size), (range(places.size), places.ravel())))
    pairs = Margins(*np.indices(places.shape).reshape(2, -1))
    return Terms.of(left.values, right.values, masses, pairs, loadings)


def _tails(left: Side, right: Side, labels: pd.Index) -> pd.DataFrame:
    """A row per couple. Entered in both orders, it is in a tail if either partner is."""
    values = pd.DataFrame(np.hstack([left.values, right.values]))
    tails = heavy_tails(values.set_axis([*left.names, *right.names], axis=1))
    return tails[: len(labels)].set_axis(labels)
