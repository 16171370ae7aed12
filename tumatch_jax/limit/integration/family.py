"""A family of shocks on one side of a market, with the method that integrates all its members."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...model.shocks import Shocks
from ...model.shocks.base import BuiltIn, parts_of, terms_of
from ...model.shocks.free import free_parameters
from ...model.shocks.terms import (
    Chain,
    Dense,
    Factors,
    Gumbel,
    Independent,
    Nesting,
    Reader,
    Term,
    read_plainly,
)
from ...support import inputs
from ...support.errors import InputError
from ..side import REPLICATES
from .methods import FactorGrid, Method, exact_method
from .random_methods import Mixture, Simulator, Threshold
from .tastes import Tastes

STEP = 1.5  # between one fineness of grid and the next, each of which compiles once
_SINGULAR = 1e-9  # the least variance of a contrast between options, relative to the greatest
_TWO_FACTOR_WORK = 6e3  # types x options x roughness, beyond which points are much the faster
# GHK tilts its draws towards each option, so it is the more accurate for its time in a small table
# and where the residual is a small part of the shocks.
_GHK_OPTIONS = 20
_GHK_ROUGHNESS = 5
_CURES = (
    "Give the shocks an independent part (residual= in AttributeShocks, cov= in Probit, or add "
    "`+ tm.Logit(0.2)` or another small scale), or simulate with tm.estimate or tm.solve"
)


class Family:
    """With `free`, the members are `shocks` at any values of its markers; else just `shocks`."""

    def __init__(
        self,
        shocks: Shocks,
        own: pd.Index,
        partners: pd.Index,
        stream: tuple[int, int],
        points: int | None,
        free: bool,
    ) -> None:
        if points is not None:  # Sobol sets are even only in powers of two
            points = max(
                1 << (inputs.whole_number(points, "points", 1) - 1).bit_length(), 2 * REPLICATES
            )
        self.shocks, self._labels, self._settled = shocks, (own, partners), {}
        if not free or free_parameters((shocks, shocks)):
            read = _unknown_if_free if free else read_plainly
            terms = terms_of(shocks, own, partners, read)
            is_drawn = any(isinstance(term, Gumbel | Nesting) for term in terms)
            for place, term in enumerate(terms):
                if all(np.isfinite(array).all() for array in term):
                    self._settled[place] = _simplified(term, is_drawn)
        tastes = self.tastes(shocks)
        self.method = _choose(shocks, tastes, stream, points, free)
        self._least = _on_ladder(self.method.roughness(tastes), 1.1 if free else 1)

    def tastes(self, shocks: Shocks, read: Reader = read_plainly) -> Tastes:
        own, partners = self._labels
        given = enumerate(terms_of(shocks, own, partners, read))
        terms = [term for place, found in given for term in self._settled.get(place, [found])]
        return Tastes(
            terms,
            [[(1, part)] for part in own_classes(shocks)],
            len(own),
            len(partners) + 1,
        )

    def fineness(self, shocks: Shocks, tastes: Tastes) -> list[float]:
        """How fine a member's grids must be. A member with kinks, or nearly so, is refused."""
        with np.errstate(divide="ignore", invalid="ignore"):
            roughness = self.method.roughness(tastes)
        if not _is_smooth(tastes) or not np.prod(roughness) <= self.method.roughest:
            raise _singular(shocks)
        return np.maximum(_on_ladder(roughness, 1), self._least).tolist()


def own_classes(shocks: Shocks) -> list[Shocks]:
    return [part for part in parts_of(shocks) if not isinstance(part, BuiltIn)]


def _on_ladder(roughness: Sequence[float], margin: float) -> np.ndarray:
    return STEP ** np.ceil(np.log(np.array(roughness, float) * margin) / np.log(STEP) - 1e-9)


def _unknown_if_free(value: Any, align: Callable[[Any], np.ndarray]) -> np.ndarray:
    return align(value) * (np.nan if free_parameters((value, None)) else 1)


def _simplified(term: Term, is_drawn: bool = False) -> list[Term]:
    """A term with no free parameter, as the simplest terms that are equal to it.

    A covariance that will be drawn becomes its principal factors, however many.
    """
    size = term.scale if isinstance(term, Gumbel | Nesting) else term[-1]
    if not np.any(size):
        return []
    if isinstance(term, Factors):
        matter = np.ptp(term.loadings, axis=1).any(axis=0)
        return [Factors(term.loadings[..., matter])] if matter.any() else []
    if not isinstance(term, Dense):
        return [term]
    values, vectors = np.linalg.eigh(term.cov)
    least = np.where(values[:, :1] > 1e-12 * values[:, -1:], values[:, :1], 0)
    rank = (values - least > 1e-12 * values[:, -1:]).sum(axis=1).max()
    if rank > 2 and not is_drawn:
        return [term]
    if rank == term.cov.shape[1] - 1 and rank > 2:  # an independent part would double the dimension
        least, rank = 0 * least, rank + 1
    loadings = (vectors * np.sqrt(np.maximum(values - least, 0))[:, None])[..., ::-1][..., :rank]
    return _simplified(Independent(least[:, 0])) + _simplified(Factors(loadings))


def _is_smooth(tastes: Tastes) -> bool:
    """Whether every type has a logit part, or normal shocks of which no contrast is constant."""
    from scipy.linalg import helmert

    normal, logit = tastes.variances()
    if ((logit > 0) | (tastes.residual() > _SINGULAR * tastes.options * normal)).all():
        return True
    contrasts = helmert(tastes.options)
    values = np.linalg.eigvalsh(contrasts @ tastes.covariance() @ contrasts.T)
    return bool(((values[:, 0] > _SINGULAR * values[:, -1]) | (logit > 0)).all())


def _singular(shocks: Shocks) -> InputError:
    return InputError(
        f"shocks: {shocks!r} has a singular covariance, or nearly so, for some type. Its shares "
        f"have kinks and exact zeros, which the large market cannot take. {_CURES}"
    )


def _choose(
    shocks: Shocks, tastes: Tastes, stream: tuple[int, int], points: int | None, free: bool
) -> Method:
    exact = exact_method(tastes)
    if exact is not None and _is_smooth(tastes) and _is_affordable(exact, tastes, free):
        return exact
    logit = tastes.of_kind(Gumbel, Nesting)
    if not logit and not tastes.classes:
        if not _is_smooth(tastes):
            raise _singular(shocks)
        is_wide = (tastes.residual() * _GHK_ROUGHNESS**2 >= tastes.scale() ** 2).all()
        is_linear = is_wide and tastes.options > _GHK_OPTIONS and not tastes.of_kind(Dense)
        return (Threshold if is_linear else Simulator)(tastes, stream, points)
    # The widest of the simple terms smooths the others best.
    kinds = (Gumbel, Nesting) if logit else Independent
    widths = [np.min(term[0]) if isinstance(term, kinds) else 0 for term in tastes.terms]
    if not any(widths) and tastes.classes:
        raise InputError(
            f"shocks: {type(own_classes(shocks)[0]).__name__} can only be drawn, so its shares are "
            "not smooth. Add `+ tm.Logit(0.2)` or another small scale to use it in the large "
            "market, or simulate with tm.estimate or tm.solve"
        )
    if not any(widths):
        raise InputError(f"shocks: {shocks!r} has a logit scale of 0 for some type. {_CURES}")
    return Mixture(tastes, int(np.argmax(widths)), stream, points)


def _is_affordable(method: Method, tastes: Tastes, free: bool) -> bool:
    if free:  # a free correlation may go to its bound
        terms = [
            t._replace(correlation=np.maximum(t.correlation, 0.99)) if isinstance(t, Chain) else t
            for t in tastes.terms
        ]
        tastes = Tastes(terms, tastes.classes, tastes.n_own, tastes.options)
    with np.errstate(divide="ignore", invalid="ignore"):
        roughness = method.roughness(tastes)
    if isinstance(method, FactorGrid) and len(roughness) == 2 and tastes.of_kind(Independent):
        nodes = np.prod(roughness) * (2 if free else 1)
        if nodes * tastes.n_own * tastes.options > _TWO_FACTOR_WORK:
            return False
    return bool(np.prod(roughness) <= method.roughest)
