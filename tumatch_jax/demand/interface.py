"""The one interface that estimators, standard errors, tests and counterfactuals are written to.

A `Provider` says how demand is computed: from drawn individuals (`finite/`), or in closed form or
by integration (`limit/`). It makes an `Economy` for each market, which solves for a `State`. That
holds what is needed from the two sides at the equilibrium's utilities: demand, its derivative,
expected utility, their slopes in the shock parameters, and the directions of numerical noise.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..model.matching import Matching, stacked
from ..model.shocks import Shocks
from ..model.shocks.free import free_parameters
from .response import Noise, Response, Shifts


class Guess(NamedTuple):
    """(X, Y) tables near an equilibrium, to start from. A `State` serves as well."""

    surplus: np.ndarray
    transfers: np.ndarray


class Linearisation(NamedTuple):
    expected: Matching  # smooth counts, to weigh cells by
    response: Response
    shock_slopes: Shifts


class State(ABC):
    """An equilibrium. What is abstract below is computed on demand, once."""

    matching: Matching
    surplus: np.ndarray  # (X, Y) -inf where the pair cannot form
    transfers: np.ndarray  # (X, Y)
    value: float  # total surplus
    gap: float  # of its certificate
    history: list[dict[str, Any]]
    resolution: float  # the share of a shock parameter's squared effect that may be an artefact

    @property
    @abstractmethod
    def utility(self) -> np.ndarray:
        """(X + Y,) mean by type; NaN where a type has nobody."""

    @property
    @abstractmethod
    def scale(self) -> float:
        """About the standard deviation of a shock."""

    @property
    @abstractmethod
    def response(self) -> Response:
        """The derivatives of demand."""

    @property
    @abstractmethod
    def shock_slopes(self) -> Shifts:
        """A column per free shock parameter."""

    @property
    @abstractmethod
    def noise(self) -> Noise:
        """The numerical error in demand; it has no directions if demand is exact."""

    @property
    def twin(self) -> Linearisation:
        """The derivatives again, sharing no roughness with `matching`."""
        return Linearisation(self.matching, self.response, self.shock_slopes)

    @property
    def log_counts(self) -> np.ndarray:
        """(X·Y + X + Y,) by kind of household; -inf for those that do not occur."""
        with np.errstate(divide="ignore"):
            return np.log(stacked(self.matching))

    @property
    def grain(self) -> np.ndarray:
        """(X + Y,) the steps, in people, in which each type's demand moves; 0 if it is smooth."""
        return np.zeros(sum(self.surplus.shape))

    @property
    def thin(self) -> np.ndarray:
        """(X, Y) the couples of the cells that rest on a single step."""
        return np.zeros(self.surplus.shape)

    @property
    def shortfall(self) -> np.ndarray:
        """(X, Y) roughly how low the log couples are in cells too rare for any random point."""
        return np.zeros(self.surplus.shape)


class Revealed(ABC):
    """The utilities at which one side demands exactly some counts, empty cells being closed."""

    utilities: np.ndarray  # (own, partners) over staying single, if that is open
    run: int  # types in a group, as in `Noise`

    @property
    @abstractmethod
    def slopes(self) -> np.ndarray:
        """(own, partners, options) their derivatives in log counts, singles first."""

    @property
    @abstractmethod
    def shock_slopes(self) -> np.ndarray:
        """(own, partners, P)"""

    @property
    @abstractmethod
    def noise(self) -> np.ndarray:
        """(own, partners, R)"""

    @abstractmethod
    def nudged(self, change: np.ndarray) -> "Revealed":
        """After a small (own, options) change in the log counts, to first order."""


class Economy(ABC):
    """One market's types and tastes. `values` are those of the free shock parameters."""

    scale = 1.0  # about the standard deviation of the largest shocks at the start, if it is known

    def __init__(self, data: Matching, specification: tuple[Shocks, Shocks]) -> None:
        self.data, self.specification = data, specification
        self.parameters = free_parameters(specification)
        self.starting_values = np.array([parameter.start for parameter in self.parameters])
        self.timings: dict[str, float] = {}
        self.tick: Callable[[], Any] = lambda: None  # told of each step, to show progress

    @abstractmethod
    def solve(
        self,
        surplus: np.ndarray,
        n: np.ndarray,
        m: np.ndarray,
        values: np.ndarray,
        start: State | Guess | None = None,
    ) -> State:
        """The equilibrium, or `SolveError`."""

    @abstractmethod
    def guess(self, values: np.ndarray) -> Guess:
        """Roughly what the data reveal in the cells that have couples."""

    def match_moments(
        self, basis: np.ndarray, values: np.ndarray, start: State | Guess | None
    ) -> tuple[np.ndarray, State] | None:
        """The coefficients that match this market's moments, if there is a direct way to them.

        The (X, Y, K) basis has orthogonal columns of mean square 1 over the open cells.
        """
        return None

    def reveal(
        self, counts: Sequence[np.ndarray], values: np.ndarray, near: Sequence[Any] | None
    ) -> list[Revealed]:
        """Each side's demand inverted at its (own, options) counts, for minimum distance."""
        raise NotImplementedError

    def sampled_tastes(self, values: np.ndarray) -> np.ndarray:
        """A few people's shocks less their means, if there are people.

        They expose parameters that change no choice, which noise would make look identified.
        """
        return np.empty(0)


class Noisiness(NamedTuple):
    """How much numerical noise a fit has."""

    share: float  # the largest in any parameter's variance; NaN if there are no standard errors
    log_likelihood: float  # a standard deviation
    bias: float = 0.0  # the largest share of a variance that is a bias from the noise


class Provider(ABC):
    """How demand is computed, with its random numbers."""

    @abstractmethod
    def economy(self, data: Matching, pair: tuple[Shocks, Shocks], position: int = 0) -> Economy:
        """The economy of the market at `position` in a pool."""

    @abstractmethod
    def reseeded(self, seed: int) -> "Provider":
        """The same on other random numbers."""

    @abstractmethod
    def recorded(self, economies: Sequence[Any]) -> dict[str, Any]:
        """The fields of a `Fit` from which this provider can be made again."""

    @abstractmethod
    def advice(self, noise: Noisiness, size_stated: bool) -> list[str]:
        """Notes for a fit with that much noise."""

    def refined(self, noise: Noisiness, economies: Sequence[Any]) -> "Provider | None":
        """A more accurate provider to fit again with, if that much noise calls for one."""
        return None

    def cure_for_rare_cells(self, economies: Sequence[Any]) -> str:
        """What to do when `State.thin` cells move the estimates."""
        return ""


def market_seed(seed: int, position: int) -> int:
    """Markets draw independently, and the first as it would alone."""
    sequence = np.random.SeedSequence([seed, 3, position])
    return int(sequence.generate_state(1)[0]) if position else seed
