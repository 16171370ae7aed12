import dataclasses
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import tumatch_jax as tm
from tumatch_jax.limit.integration import integrated_demand
from tumatch_jax.limit.integration import special as fast
from tumatch_jax.limit.integration.integral import answers, traced_demand
from tumatch_jax.model.shocks.free import substitute
from tumatch_jax.support import memory

from .choice_oracles import contest, mixed_logit_shares, normal_shares

EYE, AGES, GROUPS = np.eye(4), np.array([23.5, 20, 21]), [[0], [0], [1]]
ONE, TWO = np.array([0, -1, 0.3, 0.8]), np.array([[0, 0], [0.5, 0.2], [-0.2, 0.6], [0.1, -0.2]])
TOGETHER = linalg.block_diag(1, np.ones((2, 2)), 1)
GENERAL = np.array([[0, 0, 0, 0], [0, 2, 0.9, -0.4], [0, 0.9, 1, 0.2], [0, -0.4, 0.2, 1.5]])
UTILITIES = np.array(
    [[0, 0.3, -0.5, 1], [0, -1.5, -5.5, -4], [-np.inf, 2, -2, -3], [1, -np.inf, 0, -4]]
)
SCALES = np.array([0.7, 1, 1.3, 2])


def neighbours(correlation, ages=AGES):
    return linalg.block_diag(1, correlation ** np.abs(ages[:, None] - ages))


@dataclasses.dataclass
class Bell(tm.Shocks):
    width: float

    def draw(self, key, own_type, n_partners):
        return self.width * jax.random.normal(key, (n_partners + 1,))


class Case(NamedTuple):
    shocks: tm.Shocks
    method: str
    cov: np.ndarray  # of the normal part, for all types or for each
    logit: tuple = ()  # the arguments of the logit part


TIED = np.array([20.0, 21, 20])
CASES = {
    "independent": Case(tm.Probit(SCALES), "quadrature", SCALES[:, None, None] ** 2 * EYE),
    "random coefficient": Case(
        tm.Probit(loadings=ONE) + tm.Logit(0.5),
        "quadrature over one factor",
        np.outer(ONE, ONE),
        (0.5,),
    ),
    "one factor": Case(
        tm.Probit(cov=0.5, loadings=ONE), "quadrature over one factor", EYE / 2 + np.outer(ONE, ONE)
    ),
    "two factors, as a matrix": Case(
        tm.Probit(cov=EYE + TWO @ TWO.T), "quadrature over two factors", EYE + TWO @ TWO.T
    ),
    "grouping": Case(
        tm.AttributeShocks(GROUPS, 1.2, 0.5), "quadrature by group", 1.44 * TOGETHER + EYE / 4
    ),
    "probit and logit": Case(
        tm.Probit(0.8) + tm.Logit(0.6), "quadrature by group", 0.64 * EYE, (0.6,)
    ),
    "neighbours": Case(
        tm.NeighbourShocks(AGES, [0.8, 0, 0.5, 0.8], SCALES),
        "recursion over neighbours",
        SCALES[:, None, None] ** 2 * np.array([neighbours(rho) for rho in (0.8, 0, 0.5, 0.8)]),
    ),
    "close neighbours": Case(
        tm.NeighbourShocks(AGES, 0.99), "recursion over neighbours", neighbours(0.99)
    ),
    "any covariance": Case(tm.Probit(cov=GENERAL), "GHK on Sobol points", GENERAL),
    "tied neighbours": Case(
        tm.NeighbourShocks(TIED, 0.8) + tm.Probit(0.5),
        "GHK on Sobol points",
        neighbours(0.8, TIED) + EYE / 4,
    ),
    "neighbours and nests": Case(
        tm.NeighbourShocks(AGES, 0.8, 0.5) + tm.NestedLogit([0, 0, 1], 0.7),
        "logit averaged over Sobol points",
        neighbours(0.8) / 4,
        (1, (0, 1, 1, 2), 0.7),
    ),
    "own class": Case(Bell(0.4) + tm.Logit(), "logit averaged over draws", 0.16 * EYE, (1,)),
    "own class and probit": Case(
        Bell(0.2) + tm.Probit(), "quadrature averaged over draws", 1.04 * EYE
    ),
}
QUICK = ("independent", "random coefficient")
GRID = [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in CASES]


def demand(shocks, own=4, partners=3, seed=0, points=None, free=False):
    labels = pd.RangeIndex(own), pd.RangeIndex(partners)
    return integrated_demand(shocks, *labels, stream=(seed, 0), points=points, free=free)


def noise(side, utilities):
    """The standard errors of the log shares and of the utility."""
    return [np.sqrt(8 / 7 * (part**2).sum(axis=1)) for part in side.errors(utilities)]


def oracle(case, utilities):
    shares = mixed_logit_shares if case.logit else normal_shares
    rows = zip(utilities, np.broadcast_to(case.cov, (4, 4, 4)), strict=True)
    return np.array([shares(row, cov, *case.logit) for row, cov in rows])


@pytest.mark.parametrize("name", GRID)
def test_shares_agree_with_the_oracles_in_relative_terms(name):
    case = CASES[name]
    side = demand(case.shocks)
    assert side.method == case.method
    # Widen each row until its rarest share is near 1e-9.
    utilities = UTILITIES.copy()
    for _ in range(8):
        rarest = np.where(np.isfinite(utilities), side.choices(utilities).log_shares, 0).min(axis=1)
        utilities[1:] *= (-21.5 / rarest[1:, None]) ** 0.6
    expected, log_shares = oracle(case, utilities), side.choices(utilities).log_shares
    is_open = expected > 1e-10
    assert expected[is_open].min() < 1e-9 and (np.isinf(log_shares) == np.isinf(utilities)).all()
    error = np.abs(log_shares[is_open] - np.log(expected[is_open]))
    stated = noise(side, utilities)[0][is_open]
    if side.points is None:
        assert not stated.any() and error.max() < 1e-5
    else:  # 8 replicates: a t statistic passes 6 with probability 5e-4
        assert (error < 6 * stated + 1e-7).all() and stated.max() < 0.25


@pytest.mark.parametrize(
    "shocks", [tm.Probit(cov=GENERAL), tm.Probit(loadings=np.hstack([EYE, TWO])) + tm.Logit()]
)
def test_points_that_would_not_fit_are_refused_at_once(shocks, monkeypatch):
    monkeypatch.setattr(memory, "host_bytes", lambda: 1e8)
    with pytest.raises(tm.TooLargeError, match=r"points for each type.*use fewer points"):
        demand(shocks, points=2**22)


@pytest.mark.parametrize("name", [*GRID, pytest.param("blocks", marks=pytest.mark.slow)])
def test_slopes_are_those_of_the_shares_however_far_out(name):
    """GHK takes its slopes in blocks of 256 points."""
    name, points = ("any covariance", 1024) if name == "blocks" else (name, None)
    side, is_open = demand(CASES[name].shocks, points=points), np.isfinite(UTILITIES)
    move = 1e-5 * np.random.default_rng(0).normal(size=(4, 4))
    for stretch in (1, 5, 20):
        utilities = stretch * UTILITIES
        at, slopes = side.choices(utilities), side.slopes(utilities)
        up, down = side.choices(utilities + move), side.choices(utilities - move)
        predicted = np.einsum("xyk,xk->xy", slopes, move)[is_open]
        change = (up.log_shares[is_open] - down.log_shares[is_open]) / 2
        np.testing.assert_allclose(predicted, change, rtol=1e-5, atol=1e-10, equal_nan=False)
        np.testing.assert_allclose(special.logsumexp(at.log_shares, axis=1), 0, atol=1e-12)
        np.testing.assert_allclose(slopes.sum(axis=2), 0, atol=1e-8)
        assert not slopes[~is_open].any() and not slopes.swapaxes(1, 2)[~is_open].any()
        assert (np.diagonal(slopes, 0, 1, 2)[at.log_shares < -1e-3] >= 0).all()
        if side.points is None:  # the envelope theorem
            gain = (np.exp(at.log_shares) * move).sum(axis=1)
            np.testing.assert_allclose((up.utility - down.utility) / 2, gain, atol=1e-9)


@pytest.mark.parametrize("name", GRID)
def test_shares_and_expected_utility_agree_with_drawn_people(name):
    shocks, draws = CASES[name].shocks, 50_000
    side, rng = demand(shocks), np.random.default_rng(1)
    cov = np.broadcast_to(CASES[name].cov, (4, 4, 4))[0]
    values = UTILITIES[0] + rng.multivariate_normal(np.zeros(4), cov, draws)
    if logit := CASES[name].logit:
        gumbel = rng.gumbel(-np.euler_gamma, size=(draws, 4))
        if len(logit) > 1:  # a nest adds rho times the log of a positive stable variable
            rho = logit[2]
            stable = stats.levy_stable(rho, 1, scale=np.cos(np.pi * rho / 2) ** (1 / rho))
            shared = rho * np.log(stable.rvs((draws, 1), rng)) - (1 - rho) * np.euler_gamma
            gumbel[:, 1:3] = rho * gumbel[:, 1:3] + shared
        values += logit[0] * gumbel
    people = np.c_[EYE[values.argmax(axis=1)], values.max(axis=1)]
    (log_shares, utility), stated = side.choices(UTILITIES), noise(side, UTILITIES)
    ours = np.r_[np.exp(log_shares[0]), utility[0]]
    variance = people.var(axis=0) + 1 / draws  # nobody may have chosen a rare option
    error = np.sqrt(variance / draws + np.r_[ours[:4] * stated[0][0], stated[1][0]] ** 2)
    assert (np.abs(ours - people.mean(axis=0)) < 4.5 * error).all()


def test_two_open_options_have_a_closed_form_far_into_the_tail():
    gaps = np.array([0.5, 9, 24, 40])
    utilities = np.c_[np.zeros(4), -gaps * SCALES, np.full((4, 2), -np.inf)]
    side, z = demand(tm.Probit(SCALES)), gaps / np.sqrt(2)
    log_shares, utility = side.choices(utilities)
    np.testing.assert_allclose(log_shares[:, 1], special.log_ndtr(-z), rtol=1e-7)
    best = np.sqrt(2) * SCALES * (stats.norm.pdf(z) - z * special.ndtr(-z))
    np.testing.assert_allclose(utility, best, atol=1e-11)
    np.testing.assert_allclose(side.guess(log_shares), utilities, rtol=1e-8, atol=1e-8)


@pytest.mark.slow
def test_a_long_chain_agrees_with_scipys_multivariate_normal():
    ages = np.array([3, 0, 1, 2, 9, 5, 6, 7.5, 12, 11, 14, 15])
    utilities, cov = np.r_[0, -1 - (ages - 4) ** 2 / 16], neighbours(0.8, ages)
    log_shares = demand(tm.NeighbourShocks(ages, 0.8), 1, 12).choices(utilities[None]).log_shares[0]
    for option in (0, 1, 4, 11):
        limits, among = contest(utilities, cov, option)
        law = stats.multivariate_normal(cov=among, maxpts=50_000, abseps=0)
        runs = [law.logcdf(limits, rng=np.random.default_rng(seed)) for seed in range(6)]
        assert abs(log_shares[option] - np.mean(runs)) < 6 * stats.sem(runs) < 0.02
    assert log_shares[11] < np.log(1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["any covariance", "neighbours and nests", "own class"])
def test_the_replicates_spread_is_the_true_error(name):
    case, utilities = CASES[name], np.tile(UTILITIES[1], (8, 1))
    found, stated = [], []
    for seed in range(50):
        side = demand(case.shocks, 8, seed=seed)
        found.append(side.choices(utilities).log_shares[:: side.sharing, 1])
        stated.append(noise(side, utilities)[0][:: side.sharing, 1])
        for part in side.errors(utilities):
            np.testing.assert_allclose(part.sum(axis=1), 0, atol=1e-12)
    error = np.ravel(found) - np.log(oracle(case, UTILITIES)[1, 1])
    surplus = error**2 - np.ravel(stated) ** 2
    assert abs(error.mean()) < 4 * stats.sem(error) and abs(surplus.mean()) < 4 * stats.sem(surplus)
    assert len(np.unique(error)) == len(error)


@pytest.mark.slow
def test_more_points_are_more_accurate():
    case = CASES["any covariance"]
    truth = oracle(case, UTILITIES)
    sides = demand(case.shocks), demand(case.shocks, points=4000)
    few, many = (np.abs(np.exp(side.choices(UTILITIES).log_shares) - truth).max() for side in sides)
    assert [side.points for side in sides] == [256, 4096] and many < few / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shocks", "value", "name"),
    [
        (tm.Probit(cov=0.5, loadings=tm.Free(0.0) * ONE), 1.0, "one factor"),
        (tm.AttributeShocks(GROUPS, tm.Free(0.0), 0.5), 1.2, "grouping"),
        (tm.NeighbourShocks(AGES, tm.Free(0.0)), 0.99, "close neighbours"),
        (tm.NeighbourShocks(TIED, tm.Free(0.7)) + tm.Probit(0.5), 0.8, "tied neighbours"),
        (Bell(tm.Free(0.0)) + tm.Logit(), 0.4, "own class"),
    ],
)
def test_a_free_family_holds_far_from_its_start_and_moves_smoothly(shocks, value, name):
    start = demand(shocks, free=True)

    def log_shares(value):
        moved = start.with_shocks(substitute((shocks, shocks), [value])[0])
        return moved.choices(UTILITIES).log_shares[0]

    expected = demand(CASES[name].shocks).choices(UTILITIES).log_shares[0]
    np.testing.assert_allclose(log_shares(value), expected, atol=1e-9)
    compiled = answers._cache_size()
    differences = [
        (log_shares(value - 1e-3 + step) - log_shares(value - 1e-3 - step)) / step
        for step in (1e-4, 1e-5)
    ]
    np.testing.assert_allclose(*differences, rtol=1e-4)
    assert answers._cache_size() == compiled


@pytest.mark.parametrize(
    ("shocks", "free", "method"),
    [
        (tm.Probit(cov=2 * EYE), False, "quadrature"),
        (tm.Probit(cov=1, loadings=tm.Free(0.0) * ONE), False, "quadrature"),
        (tm.Probit(cov=1, loadings=tm.Free(0.0) * ONE), True, "quadrature over one factor"),
        (tm.Probit(cov=tm.Free(0.0) * TOGETHER + EYE), True, "GHK on Sobol points"),
        (tm.AttributeShocks(GROUPS, tm.Free(1.0)) + tm.Logit(), True, "quadrature by group"),
        (tm.AttributeShocks([[0, 0], [0, 1], [1, 0]], 1.0), False, "GHK on Sobol points"),
        (tm.NeighbourShocks(AGES / 100, tm.Free(0.0)), True, "GHK on Sobol points"),
    ],
)
def test_the_method_holds_over_the_family(shocks, free, method):
    assert demand(shocks, free=free).method == method


@pytest.mark.parametrize(
    "shocks",
    [
        tm.Probit(loadings=TWO),
        tm.Probit([1, 1, 0, 1]),
        tm.Probit(cov=TOGETHER),
        tm.AttributeShocks(GROUPS, 1.0),
        tm.NeighbourShocks(TIED, 0.5),
        tm.Probit(loadings=ONE) + tm.Logit(0),
        Bell(1.0),
        Bell(1.0) + tm.Probit(loadings=ONE),
    ],
)
def test_shocks_with_kinks_are_refused_with_the_cures(shocks):
    with pytest.raises(tm.InputError, match=r"\+ tm\.Logit.*tm\.estimate"):
        demand(shocks)


def test_a_free_residual_is_refused_once_it_vanishes():
    side = demand(tm.AttributeShocks(GROUPS, 1.0, tm.Free(0.5)), free=True)
    with pytest.raises(tm.InputError, match="singular"):
        side.with_shocks(tm.AttributeShocks(GROUPS, 1.0, 0.0))


def test_the_special_functions_agree_with_scipys():
    x, log_p = np.r_[np.linspace(-40, 40, 999), -1e4], -np.logspace(-6, 7, 1000)
    with jax.enable_x64():
        ours = jax.jit(lambda x, p: (fast.log(-p), fast.log_cdf(x), fast.quantile(p)))(x, log_p)
    np.testing.assert_allclose(ours[0], np.log(-log_p), rtol=1e-14, atol=1e-15)
    np.testing.assert_allclose(ours[1], special.log_ndtr(x), rtol=1e-13, atol=1e-14)
    np.testing.assert_allclose(ours[2], special.ndtri_exp(log_p), rtol=1e-9, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["one factor", "grouping", "neighbours", "any covariance", "neighbours and nests"]
)
def test_kernels_lower_for_cuda(name, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    integral = demand(CASES[name].shocks)._integral
    with jax.enable_x64():
        kernel = jax.jit(
            lambda utilities: jax.tree.leaves(traced_demand(integral, utilities, "blocks"))
        )
        exported = jax.export.export(kernel, platforms=["cuda"])(UTILITIES)
    assert exported.platforms == ("cuda",) and "callback" not in exported.mlir_module()
