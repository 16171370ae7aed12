"""Estimate a linear surplus under logit or nested logit shocks."""

import time
from typing import Any

import jax
import numpy as np

from ..demand.response import no_noise
from ..limit.gumbel.choices import response_at
from ..limit.gumbel.family import STANDARD
from ..model.basis import resolve_basis
from ..model.identification import check_identified
from ..model.matching import Matching
from ..model.shocks import ShocksLike, both_sides
from ..model.shocks.free import bound_notes, substitute
from ..results.fit import ChiSquaredTest, Fit
from ..results.provenance import provenance
from ..support import inputs
from ..support.errors import InputError
from ..support.threads import one_blas_thread
from .logit_distance import minimise_distance, rough_start
from .logit_likelihood import maximise_likelihood, score_moments
from .logit_model import Model
from .logit_moments import match_moments
from .uncertainty import sampling_of, sandwich

METHODS = ("moments", "distance", "likelihood")
_FEW = 5  # sampled couples in a cell, below which their logarithm is far from normal


@one_blas_thread
def estimate(
    data: Matching,
    basis: Any,
    shocks: ShocksLike = STANDARD,
    method: str = "moments",
    *,
    sampling: str = "households",
    sample_size: float | None = None,
) -> Fit:
    """Estimate Φ = basis · λ in the large-market limit, without simulation.

    Args:
        basis, sampling, sample_size: as in `tm.estimate`.
        shocks: `Logit` or `NestedLogit`, or a pair of them. Parameters marked `Free` are estimated
            by "distance" and "likelihood".
        method: "moments" makes basisᵀ μ = basisᵀ μ̂, and `fit.value` is W(Φ) - μ̂·Φ.
            "distance" brings Φ nearest to `logit.surplus(data)` over the cells that have couples;
            `fit.value` is the χ² statistic of `fit.test`. "likelihood" maximises the households'
            log-likelihood, and `fit.value` is its mean.

    >>> data = Matching([[400, 100], [100, 400]], [250, 250], [250, 250])
    >>> estimate(data, "I(1 * (x == y))").params.round(4).tolist()  # log(100² / 250²), log(4²)
    [-1.8326, 2.7726]
    """
    began = time.perf_counter()
    inputs.instance(data, "data", Matching)
    inputs.one_of(method, "method", METHODS)
    specification = both_sides(shocks)
    design = sampling_of(data, sampling, sample_size)
    table, names = resolve_basis(basis, data)
    check_identified(data, table, names)
    model = Model(data, table, specification)
    shock_names = tuple(p.name for p in model.parameters)
    if shock_names and method == "moments":
        raise InputError(
            f"shocks: moment matching has no moments for {inputs.listed(shock_names)}; use "
            "method='likelihood' or 'distance', or give numbers in place of Free"
        )

    test = covariance = None
    with jax.enable_x64():
        if shock_names or method != "distance":
            found = match_moments(model, rough_start(model))
            model.check_shock_parameters(found.point)
        if method == "distance":
            found, covariance, df = minimise_distance(model, design)
            test = ChiSquaredTest.of(found.value, df) if df else None
        elif method == "likelihood":
            found = maximise_likelihood(model, found.point)
    searched = time.perf_counter()

    point, fitted = found.point, model.fitted(found.point)
    params, values = np.split(model.to_given @ point.theta, [model.size])
    pair, transfers = substitute(specification, values), np.asarray(point.solution.transfers)
    if covariance is None:
        response = response_at(pair, table @ params, transfers, fitted)
        moments = model.cells if method == "moments" else score_moments(point, data.has_singles)
        noise = no_noise(fitted)
        covariance = sandwich(response, moments, point.jacobian, data, design, noise).covariance
    notes = _cell_notes(data, method, design.unit) + bound_notes(model.parameters, values)
    if np.isnan(covariance).any():
        notes.append("No standard errors: the matching barely responds to some parameters.")

    size, count = data.households / design.unit, len(point.theta)
    log_likelihood = size * model.log_likelihood(point)
    return Fit(
        params=params,
        names=names,
        covariance=model.to_given @ covariance @ model.to_given.T,
        simulation_errors=np.empty((0, count)),
        data=data,
        fitted=fitted,
        basis=table,
        transfers=transfers,
        shocks=pair,
        specification=specification,
        value=found.value,
        gap=found.gap,
        method=method,
        sampling=sampling,
        sample_size=size,
        shock_params=values,
        shock_names=shock_names,
        statistics={
            "log_likelihood": log_likelihood,
            "aic": 2 * count - 2 * log_likelihood,
            "bic": float(count * np.log(size) - 2 * log_likelihood),
        },
        test=test,
        notes=tuple(notes),
        timings={"search": searched - began, "inference": time.perf_counter() - searched},
        history=[{"phase": method, "steps": found.steps}],
        settings=provenance(),
    )


def _cell_notes(data: Matching, method: str, unit: float) -> list[str]:
    sampled = data.couples[np.outer(data.n > 0, data.m > 0)] / unit
    empty, few = np.count_nonzero(sampled == 0), np.count_nonzero((sampled > 0) & (sampled < _FEW))
    treatment = {
        "moments": "they count as zeros in the moments",
        "distance": "they are left out, since they reveal no finite surplus",
        "likelihood": "they count as zeros in the likelihood",
    }[method]
    notes = [f"Empty cells ({empty} of {len(sampled)}): {treatment}."] if empty else []
    if few and method == "distance":
        notes.append(
            f"Cells with fewer than {_FEW} sampled couples ({few} of {len(sampled)}) bias minimum "
            "distance and its test; method='likelihood' does not take their logarithms."
        )
    return notes
