"""What a simulated fit says when its draws are too few."""

import math
from collections.abc import Sequence

import numpy as np

from ..finite.moments import MomentFit
from ..finite.simulation import support
from .uncertainty import Uncertainty

_NOISY = 0.25  # share of the variance at which the summary asks for more draws
# With exponential tails, the couples missing from thin cells are about a quarter of those that
# rest on one draw. So a pull of four standard errors suggests a bias of one.
_STRONG_PULL = 4


def draw_notes(
    fit: MomentFit,
    uncertainty: Uncertainty,
    names: Sequence[str],
    draws: int,
    scheme: str,
    size_stated: bool,
) -> list[str]:
    variances = np.diag(uncertainty.covariance)
    if not (variances > 0).all():
        return [
            "No standard errors: too few simulated individuals are near the margin, so the "
            "estimates may not be unique. Raise draws, or use shocks with some spread."
        ]
    share = ((uncertainty.simulation_errors**2).sum(axis=0) / variances).max()
    thin = fit.fitted.couples * (support(fit.program, fit.run.optimum.choices) <= 1)
    pull = np.abs(thin.ravel() @ uncertainty.effects) / np.sqrt(variances)
    return [*_noise_notes(share, draws, size_stated), *_bias_notes(pull, names, scheme)]


def _noise_notes(share: float, draws: int, size_stated: bool) -> list[str]:
    if share <= _NOISY:
        return []
    # Simulation variance falls at least as 1 / draws.
    enough = draws * share / max(1 - share, 1e-6) * (1 - _NOISY) / _NOISY
    enough = math.ceil(enough / 100) * 100
    weighted = "" if size_stated else " If the counts are survey-weighted, give sample_size first."
    return [
        f"More draws are needed: simulation is up to {share:.0%} of the variance. About "
        f"{enough:,} would bring it to {_NOISY:.0%}.{weighted}"
    ]


def _bias_notes(pull: np.ndarray, names: Sequence[str], scheme: str) -> list[str]:
    """Warn when cells that a single draw fills move an estimate, by `pull` standard errors.

    A cell rarer than one draw fills only if both sides happen to draw a taste for it, so it gets
    too few couples on average. That is a bias, which the spread of the replicates cannot show.
    """
    if pull.max() <= _STRONG_PULL:
        return []
    most_moved = names[int(pull.argmax())]
    other_scheme = ' or use scheme="importance"' if scheme == "sobol" else ""
    return [
        f"The estimates may be biased by more than their standard errors: cells that rest on one "
        f"simulated individual move {most_moved} by {pull.max():.0f} standard errors. "
        f"Raise draws{other_scheme}, and see whether the estimates settle."
    ]
