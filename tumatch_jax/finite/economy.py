"""Drawn individuals as a provider of demand.

Equilibria are exact. Their demand is a step function, so its derivatives are those of a smoothed
demand, and slopes in the shock parameters are differences on common random numbers.
"""

import dataclasses
import math
import time
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..demand.interface import (
    Economy,
    Guess,
    Linearisation,
    Noisiness,
    Provider,
    State,
    market_seed,
)
from ..demand.response import Noise, Response, Shifts, require_blocks
from ..model.matching import Matching, open_cells, with_counts
from ..model.shocks import Shocks
from ..model.shocks.free import nudged, substitute
from .engine.columns import Run
from .engine.curvature import bandwidth, curvature_blocks, smoothed_choices
from .engine.pricing import sample_shocks, shock_spread
from .engine.program import Program, market_program
from .market import Market
from .simulation import simulation_noise, support
from .solving import matching_of, run

_NOISY = 0.25  # share of the variance at which the summary asks for more draws


@dataclasses.dataclass(frozen=True)
class Drawn(Provider):
    """The arguments of `Market.simulate` and `solve`. `smooth_call` is advice for the notes."""

    seed: int
    draws: int
    scheme: str | None
    method: str = "auto"
    progress: bool | None = None
    smooth_call: str = ""

    def economy(
        self, data: Matching, pair: tuple[Shocks, Shocks], position: int = 0
    ) -> "DrawnEconomy":
        return DrawnEconomy(data, pair, self.reseeded(market_seed(self.seed, position)))

    def reseeded(self, seed: int) -> "Drawn":
        return dataclasses.replace(self, seed=seed)

    def recorded(self, economies: Sequence["DrawnEconomy"]) -> dict[str, Any]:
        scheme = economies[0].scheme
        return {"draws": self.draws, "seed": self.seed, "scheme": scheme, "method": self.method}

    def advice(self, noise: Noisiness, size_stated: bool) -> list[str]:
        if np.isnan(share := noise.share):
            return [
                "No standard errors: too few simulated individuals are near the margin, so the "
                "estimates may not be unique. Raise draws, or use shocks with some spread."
            ]
        if share <= _NOISY:
            return []
        # Simulation variance falls at least as 1 / draws.
        enough = self.draws * share / max(1 - share, 1e-6) * (1 - _NOISY) / _NOISY
        weighted = (
            "" if size_stated else " If the counts are survey-weighted, give sample_size first."
        )
        return [
            f"More draws are needed: simulation is up to {share:.0%} of the variance. About "
            f"{math.ceil(enough / 100) * 100:,} would bring it to {_NOISY:.0%}.{weighted}"
            + self.smooth_call
        ]

    def cure_for_rare_cells(self, economies: Sequence["DrawnEconomy"]) -> str:
        other = ' or use scheme="importance"' if economies[0].scheme == "sobol" else ""
        return f"Raise draws{other}, and see whether the estimates settle.{self.smooth_call}"


class DrawnEconomy(Economy):
    def __init__(self, data: Matching, pair: tuple[Shocks, Shocks], provider: Drawn) -> None:
        super().__init__(data, pair)
        self.provider, self.scheme = provider, provider.scheme
        self._latest: tuple[bytes, Market] | None = None

    def draw(self, n: np.ndarray, m: np.ndarray, values: np.ndarray, twin: bool = False) -> Market:
        """The individuals, under a surplus of zero; with `twin`, an independent set."""
        began, data, given = time.perf_counter(), self.data, self.provider
        seed = (
            int(np.random.SeedSequence([given.seed, 2]).generate_state(1)[0])
            if twin
            else given.seed
        )
        zero, shocks = (
            data.table(np.zeros(data.couples.shape)),
            substitute(self.specification, values),
        )
        market = Market.simulate(
            zero, n, m, shocks, seed, given.draws, scheme=given.scheme, singles=data.has_singles
        )
        self.scheme = market._settings["scheme"]
        self._spent({"draw": time.perf_counter() - began})
        return market

    def _market(self, n: np.ndarray, m: np.ndarray, values: np.ndarray) -> Market:
        key = np.concatenate([n, m, values]).tobytes()
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self.draw(n, m, values)
        return self._latest[1]

    def _spent(self, timings: dict[str, float]) -> None:
        for phase, seconds in timings.items():
            self.timings[phase] = self.timings.get(phase, 0) + seconds

    def _run(self, program: Program, prices: np.ndarray | None, activity: str) -> Run:
        result = run(program, self.provider.method, prices, self.provider.progress, activity)
        self._spent(result.timings)
        return result

    def solve(
        self,
        surplus: np.ndarray,
        n: np.ndarray,
        m: np.ndarray,
        values: np.ndarray,
        start: State | Guess | None = None,
    ) -> "DrawnState":
        market = self._market(n, m, values)
        surplus = np.where(np.outer(n > 0, m > 0), surplus, -np.inf)
        program = market_program(market._people, surplus, market.singles)
        prices = None if start is None else (start.transfers * np.isfinite(surplus)).ravel()
        return DrawnState(
            self, market, program, self._run(program, prices, "solving"), surplus, values
        )

    def match_moments(
        self, basis: np.ndarray, values: np.ndarray, start: State | Guess | None
    ) -> tuple[np.ndarray, "DrawnState"]:
        """One LP in (T, λ), by Proposition 5. In this basis a box on λ is one on the surplus."""
        data, cells = self.data, open_cells(self.data)
        market, closed = self._market(data.n, data.m, values), np.where(cells, 0, -np.inf)
        moments = np.tensordot(data.couples, basis, 2)
        program = market_program(market._people, closed, market.singles, basis, moments)
        prices = None
        if start is not None:
            params = np.nan_to_num(start.surplus[cells], neginf=0) @ basis[cells] / cells.sum()
            prices = np.append(start.transfers * cells, params)
        result = self._run(program, prices, "estimating")
        params = result.optimum.prices[cells.size :]
        return params, DrawnState(self, market, program, result, closed + basis @ params, values)

    def guess(self, values: np.ndarray) -> Guess:
        """That of a logit market whose shocks are as widely spread."""
        data = self.data
        zero, people = np.zeros(data.couples.shape), self._market(data.n, data.m, values)._people
        scale = shock_spread(market_program(people, zero, data.has_singles))
        couples, x, y = (
            scale * np.log(np.where(counts > 0, counts, 1))
            for counts in (data.couples, data.x_singles[:, None], data.y_singles)
        )
        return Guess(2 * couples - x - y, zero + (x - y) / 2)

    def sampled_tastes(self, values: np.ndarray) -> np.ndarray:
        sides = self.draw(self.data.n, self.data.m, values)._people
        samples = [sample_shocks(side, 80 + 4 * side.n_types) for side in sides]
        return np.concatenate([(s - s.mean(axis=1, keepdims=True)).ravel() for s in samples])


class DrawnState(State):
    resolution = 1e-6

    def __init__(
        self,
        economy: DrawnEconomy,
        market: Market,
        program: Program,
        result: Run,
        surplus: np.ndarray,
        values: np.ndarray,
    ) -> None:
        self.economy, self.program, self.values = economy, program, values
        self.optimum, self.history, self.surplus = result.optimum, result.history, surplus
        prices, self.populations = self.optimum.prices, (market.n, market.m)
        self.transfers = prices[: surplus.size].reshape(surplus.shape)
        self.matching = matching_of(program, self.optimum.demand, market)
        self.utilities = program.utilities(prices)
        self.value, self.gap = self.optimum.value + program.target @ prices, self.optimum.gap

    @property
    def utility(self) -> np.ndarray:
        sides = zip(self.program.people, self.optimum.choices, strict=True)
        return np.concatenate([people.mean_by_type(side.utility) for people, side in sides])

    @cached_property
    def scale(self) -> float:
        return shock_spread(self.program)

    @cached_property
    def _temperature(self) -> float:
        return bandwidth(self.program)

    @cached_property
    def response(self) -> Response:
        return self._response(self.program)

    @cached_property
    def shock_slopes(self) -> Shifts:
        if not len(self.values):
            return Shifts(*(np.zeros((k, 0)) for k in (*[self.surplus.size] * 2, len(self.grain))))
        return self._shock_slopes(self._smoothed(self.program), self.response, False)

    @cached_property
    def noise(self) -> Noise:
        return simulation_noise(self.program, self.optimum.choices)

    @cached_property
    def twin(self) -> Linearisation:
        program = self._redrawn(self.values, True)
        response, smoothed = self._response(program), self._smoothed(program)
        x, y = program.sides(smoothed[0])
        counts = np.concatenate([(x[:, 1:] + y[:, 1:].T).ravel() / 2, x[:, 0], y[:, 0]])
        slopes = self._shock_slopes(smoothed, response, True)
        return Linearisation(with_counts(self.matching, counts), response, slopes)

    @property
    def grain(self) -> np.ndarray:
        return np.concatenate(self.populations) / self.economy.provider.draws

    @property
    def thin(self) -> np.ndarray:
        return self.matching.couples * (support(self.program, self.optimum.choices) <= 1)

    def _redrawn(self, values: np.ndarray, twin: bool) -> Program:
        people = self.economy.draw(*self.populations, values, twin)._people
        return dataclasses.replace(self.program, people=people)

    def _smoothed(self, program: Program) -> tuple[np.ndarray, np.ndarray]:
        return smoothed_choices(program, self.utilities, self._temperature)

    def _response(self, program: Program) -> Response:
        require_blocks(self.surplus.shape)
        a, b = (
            blocks[:, 1:, 1:]
            for blocks in curvature_blocks(program, self.utilities, self._temperature)
        )
        # A cell counts for as much as there are people near its margin.
        weights = np.einsum("xyy->xy", a) + np.einsum("yxx->xy", b)
        weights *= weights > 1e-13 * weights.max()
        divisor = np.where(weights > 0, weights, np.inf)
        return Response(self.matching, a / divisor[..., None], b / divisor.T[..., None], weights)

    def _shock_slopes(
        self, smoothed: tuple[np.ndarray, np.ndarray], response: Response, twin: bool
    ) -> Shifts:
        demand, utility = (np.zeros((len(part), len(self.values))) for part in smoothed)
        for k, (at, step) in enumerate(nudged(self.economy.parameters, self.values)):
            moved = self._smoothed(self._redrawn(at, twin))
            for slope, new, old in zip((demand, utility), moved, smoothed, strict=True):
                slope[:, k] = np.nan_to_num(new - old) / step
        x, y = self.program.sides(demand)
        x, y = (t.reshape(-1, len(self.values)) for t in (x[:, 1:], y[:, 1:].swapaxes(0, 1)))
        return Shifts(response.relative(x), response.relative(y), utility)
