"""`SideDemand` by numerical integration."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special

from ...model.shocks import Shocks
from ...model.shocks.free import Parameter, at_start, at_values, free_parameters
from ...model.shocks.readers import IMAGINARY, complex_readers
from ...model.shocks.terms import Independent
from ...support.arrays import namespace
from ...support.devices import cpu_lanes
from ...support.errors import InputError
from ..side import ON_THE_HOST, Choices, Demand, SideDemand
from .family import Family, own_classes
from .integral import Answer, Form, Integral, answer_slopes, answers, demand_of, joined, trimmed
from .layout import directions_at_once, equal_batches
from .tastes import Tastes

_padded = jax.jit(Integral.padded)
_demand_on_device = jax.jit(lambda chunks, utilities: demand_of(joined(chunks), utilities))


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cpu_lanes())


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
    return IntegratedDemand(shocks, Family(shocks, own, partners, stream, points, free))


class IntegratedDemand(SideDemand):
    def __init__(self, shocks: Shocks, family: Family) -> None:
        shocks, method = at_start(shocks), family.method
        tastes = family.tastes(shocks)
        self._family, self.fineness = family, family.fineness(shocks, tastes)
        with jax.enable_x64():
            integral = method.integral(tastes, self.fineness)
            self._integral = jax.device_put(integral)
        self.method, self.points, self.work = method.name, method.size, integral.layout.work
        self.most_points, self.sharing = method.most_points, method.sharing
        self.scale = np.resize(np.asarray(integral.scale), tastes.n_own)
        if not np.isfinite(self.scale).all():
            raise InputError(f"shocks: {shocks!r} drew NaN or infinity; all must be finite")
        self._logit_variance = tastes.variances()[1][:, None]
        self._latest: tuple[Any, Form, list[Answer]] | None = None

    def _chunks(self, utilities: Any, form: Form) -> list[Answer]:
        """Slopes come along, since they are usually asked for next."""
        form = form if self._integral.layout.together else "blocks"
        with jax.enable_x64():
            pad = _padded if isinstance(utilities, jax.Array) else Integral.padded
            table = pad(self._integral, utilities)
            chunks = self._in_chunks(lambda k: answers(self._integral, table, k, form), form)
        self._latest = utilities, form, chunks
        return chunks

    def _in_chunks(self, call: Callable[[int], Any], form: Form) -> list[Any]:
        """Short calls let Ctrl-C through, and use a CPU's cores better than XLA does within one."""
        firsts = range(0, len(self.scale), self._integral.chunk(form))
        device = jax.config.jax_default_device  # type: ignore[attr-defined]

        def waited_for(first: int) -> Any:
            with jax.enable_x64(), jax.default_device(device):  # a new thread forgets both
                return jax.block_until_ready(call(first))

        if len(firsts) == 1 or jax.default_backend() != "cpu":
            return list(map(waited_for, firsts))
        return list(_threads().map(waited_for, firsts))

    def _fetched(self, utilities: np.ndarray, with_slopes: bool) -> Answer:
        latest, utilities = self._latest, np.array(utilities, float)
        is_enough = latest is not None and (latest[1] == "blocks" or not with_slopes)
        if latest is not None and is_enough and np.array_equal(latest[0], utilities):
            chunks = latest[2]
        else:
            is_small = utilities[:, 1:].size <= ON_THE_HOST
            chunks = self._chunks(utilities, "blocks" if with_slopes or is_small else "products")
        chunks = chunks if with_slopes else [chunk._replace(slopes=None) for chunk in chunks]
        if jax.default_backend() == "cpu":  # nothing has to move, and asking for it takes time
            return joined(jax.tree.map(np.asarray, chunks))
        return joined(jax.device_get(chunks))

    def demand(self, utilities: Any) -> Demand:
        if not isinstance(utilities, jax.Array):
            return demand_of(self._fetched(utilities, True), utilities)
        chunks = self._chunks(utilities, "products")
        if self._integral.layout.together:
            # Passing the operator's arrays through a compiled call would copy them.
            found = _demand_on_device([chunks[0]._replace(slopes=None)], utilities)
            return found._replace(slopes=chunks[0].slopes.among(utilities))
        return _demand_on_device(chunks, utilities)

    def choices(self, utilities: np.ndarray) -> Choices:
        return trimmed(self._fetched(utilities, False).choices, utilities.shape)

    def errors(self, utilities: np.ndarray) -> Choices:
        return trimmed(self._fetched(utilities, False).errors, utilities.shape)

    def slopes(self, utilities: np.ndarray) -> np.ndarray:
        own, options = utilities.shape
        return self._fetched(utilities, True).slopes[:own, :options, :options]

    def shock_slopes(
        self, utilities: np.ndarray, parameters: Sequence[Parameter], values: np.ndarray
    ) -> Choices:
        shocks, (own, options) = self._family.shocks, utilities.shape
        markers = {parameter.marker for parameter in free_parameters((shocks, None))}
        mine = [k for k, parameter in enumerate(parameters) if parameter.marker in markers]
        found = Choices(np.zeros((own, options, len(values))), np.zeros((own, len(values))))
        readers = complex_readers(parameters, values)
        # Users' classes have an array of draws for each parameter, so they go one at a time.
        batch_size = 1 if own_classes(shocks) else directions_at_once(self._integral.layout)
        for batch in equal_batches(mine, batch_size):
            tastes = [
                dataclasses.replace(
                    self._family.tastes(shocks, readers[k]),
                    classes=_stepped(shocks, parameters, values, k),
                )
                for k in batch
            ]
            is_plain = len(tastes[0].of_kind(Independent)) == len(tastes[0].terms)
            slopes = self._by_scale if is_plain and not tastes[0].classes else self._by_kernel
            log_shares, utility = slopes(utilities, tastes)
            found.log_shares[..., batch] = log_shares[:own, :options]
            found.utility[:, batch] = utility[:own]
        return found

    def _by_kernel(self, utilities: np.ndarray, tastes: list[Tastes]) -> Choices:
        """Slopes along the imaginary part of each of `tastes`, whose real parts are the same."""
        with jax.enable_x64():
            integrals = [self._family.method.integral(each, self.fineness) for each in tastes]
            change = [
                namespace(*leaf).stack([each.imag / IMAGINARY for each in leaf])
                if np.iscomplexobj(leaf[0])
                else None
                for leaf in zip(*(jax.tree.leaves(each.tastes) for each in integrals), strict=True)
            ]
            integral = jax.tree.map(lambda a: a.real if np.iscomplexobj(a) else a, integrals[0])
            integral, change = jax.device_put((integral, change))
        slopes = functools.partial(answer_slopes, integral, change, integral.padded(utilities))
        return joined(jax.device_get(self._in_chunks(slopes, None)))

    def _by_scale(self, utilities: np.ndarray, tastes: list[Tastes]) -> Choices:
        """Larger shocks are smaller utilities, so their slopes need no kernel of their own."""
        slopes, (log_shares, utility) = self.slopes(utilities), self.choices(utilities)
        finite = np.where(np.isfinite(utilities), utilities, 0)
        of_shocks = utility - (np.exp(log_shares) * finite).sum(axis=1)
        variance = np.column_stack([each.residual() for each in tastes])
        growth = variance.imag / IMAGINARY / variance.real / 2
        return Choices(-growth[:, None] * (slopes @ finite[..., None]), growth * of_shocks[:, None])

    def guess(self, log_shares: np.ndarray) -> np.ndarray:
        """As if each option were in a contest with the most popular one alone."""
        closed = np.isneginf(log_shares)
        odds = np.where(closed, 0, log_shares - log_shares.max(axis=1, keepdims=True))
        normal = np.maximum(self.scale[:, None] ** 2 - np.pi**2 / 6 * self._logit_variance, 0)
        quantiles = special.ndtri_exp(special.log_expit(odds))
        gaps = np.sqrt(2 * normal * quantiles**2 + self._logit_variance * odds**2)
        return np.where(closed, -np.inf, -gaps)

    def with_shocks(self, shocks: Shocks) -> SideDemand:
        return IntegratedDemand(shocks, self._family)


def _stepped(
    shocks: Shocks, parameters: Sequence[Parameter], values: np.ndarray, k: int
) -> list[list[tuple[complex, Shocks]]]:
    """Users' classes, weighted so that their draws carry their slopes in parameter k.

    A class may do with its parameters what JAX cannot trace, so its draws are differenced, over a
    step that even float32 draws resolve. It stays clear of the bounds.
    """
    if not own_classes(shocks):
        return []
    parameter, value = parameters[k], values[k]
    step = 1e-3 * max(abs(value), abs(parameter.start) / 4 or 1.0)
    up, down = min(step, (parameter.upper - value) / 2), min(step, (value - parameter.lower) / 2)
    places = (values + move * np.eye(len(values))[k] for move in (0, up, -down))
    classes = zip(*(own_classes(at_values(shocks, parameters, at)) for at in places), strict=True)
    weight = 1j * IMAGINARY / (up + down)
    return [[(1, here), (weight, above), (-weight, below)] for here, above, below in classes]
