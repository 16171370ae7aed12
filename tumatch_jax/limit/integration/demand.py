"""`SideDemand` by numerical integration."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
from scipy import special

from ...model.shocks import Shocks
from ...model.shocks.free import at_start
from ...support.errors import InputError
from ..side import Choices, SideDemand
from .family import Family
from .integral import REPLICATES, Answer, Integral, answers

_THREADS = 8  # each holds one type's working arrays
_ONE_CALL = 2**14  # entries times points, under which threads cost more than they save
_GRID = 256  # about as many points as an exact method works through


def integrated_demand(
    shocks: Shocks,
    own: pd.Index,
    partners: pd.Index,
    *,
    stream: tuple[int, int],
    points: int | None,
    free: bool = False,
) -> SideDemand:
    """One side's demand, by the most exact method that the structure of its shocks allows.

    Args:
        shocks: `Free` markers mean their starts.
        stream: (seed, side), for a random method.
        points: random points per type over all replicates, rounded up to a power of two.
        free: whether the method must hold at all values of the markers, for `with_shocks`.
    """

    def family_of(shocks: Shocks) -> Family:
        return Family(shocks, own, partners, stream, points, free)

    family = family_of(shocks)
    return IntegratedDemand(shocks, family, (lambda _: family) if free else family_of)


class IntegratedDemand(SideDemand):
    def __init__(
        self, shocks: Shocks, family: Family, family_of: Callable[[Shocks], Family]
    ) -> None:
        shocks = at_start(shocks)
        tastes = family.tastes(shocks)
        with jax.enable_x64():
            integral = family.method.integral(tastes, family.fineness(shocks, tastes))
            self._integral = jax.device_put(integral)
        self.method, self.points = family.method.name, family.method.size
        self.scale = np.asarray(integral.scale) * np.ones(tastes.n_own)
        if not np.isfinite(self.scale).all():
            raise InputError(f"shocks: {shocks!r} drew NaN or infinity; all must be finite")
        self._logit_variance = tastes.variances()[1][:, None]
        self._is_quick, self._family_of = family.method.is_quick, family_of
        self._last: tuple[np.ndarray, Answer] | None = None

    def _answer(self, utilities: np.ndarray, with_slopes: bool) -> Answer:
        last, utilities = self._last, np.array(utilities, float)
        is_known = last is not None and np.array_equal(last[0], utilities)
        if last is not None and is_known and (last[1].slopes is not None or not with_slopes):
            return last[1]
        if self._is_quick:  # slopes add little, and are usually asked for next
            answer = _fetched(self._integral, utilities, True)
        elif utilities.size * (self.points or _GRID) <= _ONE_CALL:
            answer = _fetched(self._integral, utilities, with_slopes)
        else:
            answer = _type_by_type(self._integral, utilities, with_slopes)
        self._last = utilities, answer
        return answer

    def choices(self, utilities: np.ndarray) -> Choices:
        answer = self._answer(utilities, False)
        return Choices(np.array(answer.log_shares), np.array(answer.utility))

    def slopes(self, utilities: np.ndarray) -> np.ndarray:
        return np.array(self._answer(utilities, True).slopes)

    def replicates(self, utilities: np.ndarray) -> Choices | None:
        """To first order in each replicate's error, so that their mean is exactly `choices`."""
        if self.points is None:
            return None

        def spread(errors: jax.Array) -> np.ndarray:
            by_replicate = errors.reshape(len(errors), -1, REPLICATES, *errors.shape[2:])
            return REPLICATES * np.asarray(by_replicate).sum(axis=1).swapaxes(0, 1)

        answer, mean = self._answer(utilities, False), self.choices(utilities)
        return Choices(
            mean.log_shares + spread(answer.log_share_errors),
            mean.utility + spread(answer.utility_errors),
        )

    def guess(self, log_shares: np.ndarray) -> np.ndarray:
        """As if each option were in a contest with the most popular one alone."""
        closed = np.isneginf(log_shares)
        odds = np.where(closed, 0, log_shares - log_shares.max(axis=1, keepdims=True))
        normal = np.maximum(self.scale[:, None] ** 2 - np.pi**2 / 6 * self._logit_variance, 0)
        quantiles = special.ndtri_exp(special.log_expit(odds))
        gaps = np.sqrt(2 * normal * quantiles**2 + self._logit_variance * odds**2)
        return np.where(closed, -np.inf, -gaps)

    def with_shocks(self, shocks: Shocks) -> SideDemand:
        return IntegratedDemand(shocks, self._family_of(shocks), self._family_of)


def _fetched(
    integral: Integral, utilities: np.ndarray, with_slopes: bool, first: int = 0
) -> Answer:
    with jax.enable_x64():
        return jax.device_get(answers(integral, utilities, with_slopes, first))


def _type_by_type(integral: Integral, utilities: np.ndarray, with_slopes: bool) -> Answer:
    """Short calls let Ctrl-C through, and use a CPU's cores better than XLA does within one."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def row(k: int) -> Answer:
        with jax.default_device(device):  # a new thread forgets the caller's choice
            return _fetched(integral, utilities[k : k + 1], with_slopes, k)

    first = row(0)  # compiles, here where it can be interrupted
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with ThreadPoolExecutor(min(cores or 1, _THREADS)) as pool:
        rest = list(pool.map(row, range(1, len(utilities))))
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), first, *rest)
