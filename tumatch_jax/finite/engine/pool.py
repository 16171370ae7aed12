"""The individuals who are still undecided, with the few options each is weighing."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Pool:
    """Options within `band` of each individual's best at the utilities `anchor`.

    That still holds after each slot's utility has moved by up to its `margin`. Only the few slots
    with far to go have one, which is much cheaper than a wider band for all.

    Individuals left with one option are summed into `decided`. Options are grouped by individual,
    as in a CSR matrix.
    """

    person: np.ndarray  # (people,) stored row; the y side's rows follow the x side's
    weight: np.ndarray  # (people,)
    default: np.ndarray  # (people,) the slot that the device holds the individual to
    starts: np.ndarray  # (people + 1,)
    slot: np.ndarray  # (options,)
    shock: np.ndarray  # (options,)
    decided: np.ndarray  # (slots,) demand
    anchor: np.ndarray  # (slots,)
    band: float
    margin: np.ndarray  # (slots,)

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts)

    @cached_property
    def owner(self) -> np.ndarray:
        """(options,) index into the pool's people."""
        return np.repeat(np.arange(len(self.person)), self.sizes)

    @property
    def options(self) -> int:
        return len(self.slot)

    @property
    def columns(self) -> int:
        """Options beyond each individual's first."""
        return len(self.slot) - len(self.person)

    @property
    def default_demand(self) -> np.ndarray:
        """(slots,) demand if everyone keeps to their default."""
        return self.decided + np.bincount(self.default, self.weight, len(self.decided))

    def regrets(self, utilities: np.ndarray) -> np.ndarray:
        """(options,) how far each option falls short of its individual's best."""
        return self.shortfalls(utilities.take(self.slot) + self.shock)

    def shortfalls(self, values: np.ndarray) -> np.ndarray:
        best = np.full(len(self.person), -np.inf)
        np.maximum.at(best, self.owner, values)  # faster than reduceat on short runs
        return best.take(self.owner) - values

    def sorted_by_size(self) -> "Pool":
        """Sparse products are twice as fast when the CPU can predict the length of each row."""
        narrow = self.sizes.astype(np.min_scalar_type(self.sizes.max()))  # for a radix sort
        order = np.argsort(narrow, kind="stable")
        sizes = self.sizes.take(order)
        starts = starts_of(sizes)
        places = np.arange(self.options) + (self.starts.take(order) - starts[:-1]).repeat(sizes)
        return replace(
            self,
            person=self.person.take(order),
            weight=self.weight.take(order),
            default=self.default.take(order),
            starts=starts,
            slot=self.slot.take(places),
            shock=self.shock.take(places),
        )

    def narrowed(
        self, utilities: np.ndarray, band: float, margin: np.ndarray | None = None
    ) -> "Pool":
        """Screen again, among the options in this pool."""
        margin = np.zeros(len(utilities)) if margin is None else margin
        bands = band + 2 * margin.take(self.slot) if margin.any() else band
        near = np.flatnonzero(self.regrets(utilities - margin) <= bands)
        owner = self.owner.take(near)
        sizes = np.bincount(owner, minlength=len(self.person))
        alone = sizes.take(owner) == 1
        kept, settled = near.compress(~alone), near.compress(alone)
        weights = self.weight.take(owner.compress(alone))
        stay = np.flatnonzero(sizes > 1)
        return Pool(
            self.person.take(stay),
            self.weight.take(stay),
            self.default.take(stay),
            starts_of(sizes.take(stay)),
            self.slot.take(kept),
            self.shock.take(kept),
            self.decided + np.bincount(self.slot.take(settled), weights, len(self.decided)),
            utilities,
            band,
            margin,
        )


def starts_of(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])
