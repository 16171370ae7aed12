import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import tumatch_jax as tm

from ..oracles import assert_stable, best_value, family

METHODS = ("auto", "rroa", "lp")
SHAPES = ((1, 1), (1, 4), (4, 3), (3, 3), (4, 1), (4, 4))
FAMILIES = ("logit", "probit", "nested", "attributes")
TWISTS = (
    "plain", "tiny units", "huge units", "minus 1e9", "forbidden", "empty types", "weights",
    "zero shocks", "ties", "float32", "no singles", "no singles, weights", "no singles, minus 1e9",
)  # fmt: skip


@functools.cache
def random_market(twist, seed):
    """(market, the unit of its utilities)."""
    rng = np.random.default_rng([TWISTS.index(twist), seed])
    n_x, n_y = SHAPES[seed % len(SHAPES)]
    n, m = rng.integers(1, 25, n_x), rng.integers(1, 25, n_y)
    singles = not twist.startswith("no singles")
    if twist == "empty types":
        n[rng.integers(n_x)] = 0
        m[1:2] = 0
    if not singles:
        m = rng.multinomial(n.sum(), np.ones(n_y) / n_y)
    name = FAMILIES[seed // len(SHAPES) % len(FAMILIES)]
    surplus = rng.normal(0, rng.choice([0.1, 2, 20]), (n_x, n_y))
    drawn = tm.Market.simulate(
        surplus, n, m, (family(name, n_x, n_y, rng), family(name, n_y, n_x, rng)), seed
    )
    i, j = rng.permutation(n.sum()), rng.permutation(m.sum())
    numbers = [surplus, drawn.x_shocks[i], drawn.y_shocks[j]]
    unit = {"tiny units": 1e-6, "huge units": 1e6}.get(twist, 1.0)
    numbers = [array * unit for array in numbers]
    if twist.endswith("minus 1e9"):
        numbers[0][rng.integers(n_x), rng.integers(n_y)] = -1e9
    if twist == "forbidden":
        numbers[0][rng.random((n_x, n_y)) < 0.4] = -np.inf
    if twist == "zero shocks":
        numbers[1:] = [0 * array for array in numbers[1:]]
    if twist == "ties":
        numbers = [np.rint(array).astype(int) for array in numbers]
    if twist == "float32":
        numbers = [jnp.asarray(array, jnp.float32) for array in numbers]
    weights = [None, None]
    if twist.endswith("weights"):
        weights = [rng.lognormal(0, 2, len(k)) * (np.arange(len(k)) % 7 != 3) for k in (i, j)]
        weights[1] *= 1 if singles else weights[0].sum() / weights[1].sum()
    types = drawn.x_types[i], drawn.y_types[j]
    return tm.Market(numbers[0], *types, *numbers[1:], *weights, singles=singles), unit


@functools.cache
def solution(twist, seed, method):
    return tm.solve(random_market(twist, seed)[0], method)


@pytest.mark.parametrize("twist", TWISTS)
class TestRandomMarkets:
    """24 markets for each twist: every shape with every family of shocks."""

    seeds = range(len(SHAPES) * len(FAMILIES))

    def test_every_method_equals_the_oracle(self, twist):
        for seed in self.seeds:
            market, unit = random_market(twist, seed)
            expected = best_value(market)
            for method in METHODS:
                eq = solution(twist, seed, method)
                assert eq.value == pytest.approx(expected, rel=1e-9, abs=1e-9 * unit), (
                    seed,
                    method,
                )
                assert max(eq.gap, eq.infeasibility) <= 1e-9

    def test_no_pair_blocks(self, twist):
        for seed in self.seeds:
            market, unit = random_market(twist, seed)
            for method in METHODS:
                eq = solution(twist, seed, method)
                rounding = 1e-14 * np.abs(np.r_[eq.u, eq.v]).max()
                assert_stable(market, eq, 1e-8 * unit + rounding)
                np.testing.assert_allclose(eq.matching.n, market.n, atol=1e-8)
                np.testing.assert_allclose(eq.matching.m, market.m, atol=1e-8)
                if "weights" not in twist:
                    pairs = eq.pairs()
                    assert (
                        (pairs["mass"] == 1).all() and pairs["i"].is_unique and pairs["j"].is_unique
                    )


def medium_market(seed, shape=(6, 5), size=(1300, 900), spread=2.0, noise=1.0):
    rng = np.random.default_rng(seed)
    types = [
        rng.choice(k, count, p=rng.dirichlet(np.ones(k)))
        for k, count in zip(shape, size, strict=True)
    ]
    shocks = [
        noise * rng.normal(size=(count, k + 1)) for k, count in zip(shape[::-1], size, strict=True)
    ]
    return tm.Market(rng.normal(0, spread, shape), *types, *shocks)


@pytest.mark.parametrize(
    "design",
    [{}, {"spread": 5, "noise": 0.1}, {"noise": 0}, {"noise": 1e-9}, {"shape": (3, 70)}],
    ids=str,
)
def test_markets_large_enough_to_be_sampled_and_chunked(design):
    for seed in range(3):
        market = medium_market(seed, **design)
        eq = tm.solve(market)
        assert eq.value == pytest.approx(best_value(market), rel=1e-10)
        assert_stable(market, eq, 1e-8)


@pytest.mark.parametrize("grain", [0, 1])
@pytest.mark.parametrize("singles", [True, False])
def test_mass_ties_are_solved_exactly_on_a_small_master(grain, singles):
    """Shocks are zeros or whole numbers, so most people are indifferent between many options."""
    drawn = medium_market(0, (4, 4), (12_000, 12_000), spread=0.4)
    surplus, types = np.rint(drawn.surplus), (drawn.x_types, drawn.y_types)
    shocks = [grain * np.rint(side / 2) for side in (drawn.x_shocks, drawn.y_shocks)]
    eq = tm.solve(tm.Market(surplus, *types, *shocks, singles=singles))
    # The same market with equal individuals merged is small enough for the whole LP.
    (x, w), (y, z) = (
        np.unique(np.c_[t, s], axis=0, return_counts=True)
        for t, s in zip(types, shocks, strict=True)
    )
    merged = tm.Market(surplus, x[:, 0], y[:, 0], x[:, 1:], y[:, 1:], w, z, singles=singles)
    assert eq.value == pytest.approx(tm.solve(merged, "lp").value, rel=1e-10, abs=1e-9)
    assert eq.history[-1]["options"] < 24_000 and (eq.pairs()["mass"] == 1).all()


@pytest.mark.parametrize("method", METHODS)
def test_one_enormous_surplus_does_not_blur_the_rest(method):
    market = medium_market(1, size=(200, 150))
    surplus = market.surplus.copy()
    surplus[0, 0] = 1e9
    market = market.with_surplus(surplus)
    assert_stable(market, tm.solve(market, method), 1e-5)


def test_transfers_give_the_utilities_of_the_paper():
    market = medium_market(0)
    eq = tm.solve(market)
    x_offer = (
        np.insert(market.surplus / 2 - eq.transfers, 0, 0, 1)[market.x_types] + market.x_shocks
    )
    y_offer = (
        np.insert((market.surplus / 2 + eq.transfers).T, 0, 0, 1)[market.y_types] + market.y_shocks
    )
    for offer, utility, choices in ((x_offer, eq.u, eq.x_choices), (y_offer, eq.v, eq.y_choices)):
        np.testing.assert_allclose(offer.max(1), utility, atol=1e-12)
        np.testing.assert_allclose(offer[np.arange(len(offer)), choices], utility, atol=1e-9)
    assert eq.u.sum() + eq.v.sum() == pytest.approx(eq.value, rel=1e-12)
    np.testing.assert_allclose(eq.x_utility, pd.Series(eq.u).groupby(market.x_types).mean())
    assert set(eq.timings) == {"smooth", "master", "price", "certify"}


def test_rroa_starts_empty_and_adds_at_most_one_option_a_person():
    market = medium_market(0, size=(200, 150))
    history = tm.solve(market, "rroa").history
    assert history[0]["options"] == 0 and history[-1]["added"] == 0
    assert all(0 < step["added"] <= 350 and not step["slack"] for step in history[:-1])
    assert [step["options"] for step in history[1:]] == list(
        np.cumsum([s["added"] for s in history[:-1]])
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("change", [0, 0.01, 30])
def test_a_start_never_changes_the_optimum(method, change):
    market = medium_market(2, size=(700, 500))
    moved = market.with_surplus(
        market.surplus + change * np.random.default_rng(0).normal(size=(6, 5))
    )
    eq = tm.solve(moved, method, start=tm.solve(market))
    assert eq.value == pytest.approx(best_value(moved), rel=1e-10)


def test_a_good_start_takes_fewer_stages():
    market = medium_market(3, size=(30_000, 20_000))
    moved = market.with_surplus(1.01 * market.surplus)
    assert len(tm.solve(moved, start=tm.solve(market)).history) < len(tm.solve(moved).history)


def test_empty_cells_are_flagged():
    eq = tm.solve(tm.Market.simulate([[3, -50]], [9], [9, 9], tm.Logit()))
    assert eq.transfers_identified.tolist() == [[True, False]]
    assert eq.to_frame()["transfer"].isna().tolist() == [False, True]
    assert "not unique in 1 empty" in repr(eq)


def test_labels_are_aligned_and_kept():
    plain = medium_market(0, (2, 3), (40, 30))
    xs, ys = np.array(["b", "a"]), np.array(["q", "r", "p"])
    shocks = pd.DataFrame(plain.x_shocks, columns=["alone", *ys]).iloc[::-1, ::-1]
    surplus = pd.DataFrame(plain.surplus, xs, ys)
    market = tm.Market(
        surplus, pd.Series(xs[plain.x_types]), ys[plain.y_types], shocks, plain.y_shocks
    )
    eq = tm.solve(market)
    np.testing.assert_allclose(eq.u, tm.solve(plain).u)
    assert list(eq.matching.table().columns) == list(ys) and list(eq.by_type("x").index) == list(xs)


def test_the_market_does_not_share_memory_with_the_caller():
    shocks = np.ones((3, 2))
    market = tm.Market([[0.0]], [0] * 3, [0] * 3, shocks, shocks)
    shocks[:] = np.nan
    assert tm.solve(market).value == 6
