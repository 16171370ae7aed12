import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import tumatch_jax as tm
from tumatch_jax.finite import market as market_module
from tumatch_jax.model.shocks import NeighbourShocks, Sum
from tumatch_jax.model.shocks.base import sampler_of

DRAWS = 40_000
GUMBEL = np.pi**2 / 6
NESTS = np.array([0, 0, 1, 1])
LOADINGS = np.array([[0, 0], [1, 0.5], [1, -0.5], [-0.3, 1], [0, 2]])
LEVELS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
AGES = np.array([23, 20, 20, 21.5])


def shared(labels):
    return np.equal.outer(*[np.r_[-1, labels]] * 2)


def nested_cov(*rho):
    cov = shared(NESTS) * (1 - np.r_[1, np.array(rho)[NESTS]] ** 2)
    np.fill_diagonal(cov, 1)
    return GUMBEL * cov


def neighbour_cov(correlation):
    return linalg.block_diag(1, correlation ** np.abs(AGES[:, None] - AGES))


@dataclasses.dataclass
class Uniform(tm.Shocks):
    widths: tuple

    def draw(self, key, own_type, n_partners):
        return jnp.asarray(self.widths)[own_type] * (
            jax.random.uniform(key, (n_partners + 1,)) - 0.5
        )


def draw(shocks, scheme="plain", own=1):
    """The shocks and weights of one of two x types, who face four y types."""
    market = tm.Market.simulate(
        np.zeros((2, 4)), [1, 1], [0] * 4, (shocks, tm.Logit()), 3, DRAWS, scheme=scheme
    )
    mine = market.x_types == own
    return market.x_shocks[mine], market.x_weights[mine]


def assert_mean(values, weights, expected):
    mean = np.tensordot(weights, values, 1)
    error = np.sqrt(np.tensordot(weights**2, (values - mean) ** 2, 1))
    assert (np.abs(mean - expected) <= 4.5 * error + 1e-12).all()


COVARIANCES = {
    "logit by type": (tm.Logit([9, 2]), 4 * GUMBEL * np.eye(5)),
    "probit": (tm.Probit(0.5), np.eye(5) / 4),
    "singular": (tm.Probit(cov=LOADINGS @ LOADINGS.T), LOADINGS @ LOADINGS.T),
    "loadings": (tm.Probit(2, loadings=LOADINGS), 4 * LOADINGS @ LOADINGS.T),
    "both": (tm.Probit(cov=0.5, loadings=LOADINGS), np.eye(5) / 2 + LOADINGS @ LOADINGS.T),
    "cov by type": (tm.Probit(cov=[np.eye(5), np.eye(5) + 1]), np.eye(5) + 1),
    "nested": (tm.NestedLogit(NESTS, [0.3, 0.8]), nested_cov(0.3, 0.8)),
    "nested, extremes": (tm.NestedLogit(NESTS, [[0.5, 0.5], [0.01, 1]]), nested_cov(0.01, 1)),
    "attributes": (
        tm.AttributeShocks(LEVELS, [1, 2], residual=0.5),
        shared(LEVELS[:, 0]) + 4 * shared(LEVELS[:, 1]) + np.eye(5) / 4,
    ),
    "neighbours": (NeighbourShocks(AGES, [0.1, 0.8], 2), 4 * neighbour_cov(0.8)),
    "sum": (
        NeighbourShocks(AGES, 0.5) + tm.Logit([9, 0.5]) + Uniform((1.0, 3.0)),
        neighbour_cov(0.5) + (GUMBEL / 4 + 9 / 12) * np.eye(5),
    ),
}


@pytest.mark.parametrize("scheme", ["plain", "sobol", "importance"])
@pytest.mark.parametrize("name", COVARIANCES)
def test_mean_and_covariance(name, scheme):
    shocks, cov = COVARIANCES[name]
    values, weights = draw(shocks, scheme)
    assert_mean(values, weights, 0)
    assert_mean(values[:, :, None] * values[:, None], weights, cov)


def test_a_users_class_varies_by_type_and_is_not_cached():
    shocks = Uniform((1.0, 3.0))
    values, weights = draw(shocks)
    assert_mean(values**2, weights, 9 / 12)
    shocks.widths = (1.0, 6.0)
    np.testing.assert_allclose(draw(shocks)[0], 2 * values)


UTILITY = np.array([0.2, 0.5, 0.48, -1, 0.3])


def choices(shocks, scheme):
    values, weights = draw(shocks, scheme)
    return np.eye(5)[(values + UTILITY).argmax(1)], weights


@pytest.mark.parametrize("scheme", ["plain", "sobol", "importance"])
@pytest.mark.parametrize("rho", [(1, 1), (0.01, 0.6), (0.3, 0.999)])
def test_nested_choice_probabilities(rho, scheme):
    inside = UTILITY[1:].reshape(2, 2) / 2 / np.array(rho)[:, None]
    nests = special.softmax(np.r_[UTILITY[0] / 2, rho * special.logsumexp(inside, axis=1)])
    expected = np.r_[nests[0], (nests[1:, None] * special.softmax(inside, axis=1)).ravel()]
    assert_mean(*choices(tm.NestedLogit(NESTS, rho, 2), scheme), expected)


def test_logit_choice_probabilities():
    assert_mean(*choices(tm.Logit(0.7), "plain"), special.softmax(UTILITY / 0.7))


@pytest.mark.parametrize("name", ["probit", "both", "attributes"])
def test_normal_choice_probabilities(name):
    shocks, cov = COVARIANCES[name]
    expected = []
    for k in range(5):
        versus = np.delete(np.eye(5), k, 0) - np.eye(5)[k]
        law = stats.multivariate_normal(versus @ UTILITY, versus @ cov @ versus.T, seed=0)
        expected.append(law.cdf(np.zeros(4)))
    assert_mean(*choices(shocks, "plain"), expected)


@pytest.mark.parametrize("draws", [None, 1500])
@pytest.mark.parametrize("name", ["cov by type", "nested"])
def test_a_seed_fixes_the_market_whatever_the_chunks_or_x64(name, draws, monkeypatch):
    def simulate(seed=5):
        shocks = COVARIANCES[name][0], tm.Logit()
        return tm.Market.simulate(
            np.zeros((2, 4)), [2000, 900], [5] * 4, shocks, seed, draws
        ).x_shocks

    first = simulate()
    assert first.dtype == np.float64 and not np.isin(first, simulate(6)).any()
    with jax.enable_x64(), jax.default_prng_impl("rbg"), jax.threefry_partitionable(False):
        np.testing.assert_array_equal(simulate(), first)
    monkeypatch.setattr(market_module, "chunk_rows", lambda _: 4096)
    np.testing.assert_array_equal(simulate(), first)


def test_sides_are_independent_and_newcomers_leave_others_unchanged():
    small = tm.Market.simulate(np.zeros((2, 2)), [3, 4], [3, 4], tm.Logit())
    large = tm.Market.simulate(np.zeros((2, 2)), [5, 4], [3, 4], tm.Logit())
    assert not np.isin(small.x_shocks, small.y_shocks).any()
    np.testing.assert_array_equal(np.delete(large.x_shocks, [3, 4], 0), small.x_shocks)


def test_parameters_by_name_and_label_equal_those_by_position():
    labels = pd.MultiIndex.from_product([["low", "high"], [30, 20]], names=["educ", "age"])
    surplus = pd.DataFrame(0.0, ["b", "a"], labels)
    cov = pd.DataFrame(
        COVARIANCES["both"][1], *[pd.Index(["none", *labels], tupleize_cols=False)] * 2
    )
    for named, positional in [
        (tm.NestedLogit("educ", {"high": 0.3, "low": 0.8}), tm.NestedLogit(1 - NESTS, [0.3, 0.8])),
        (
            tm.AttributeShocks(["educ", "age"], {"age": 2, "educ": 1}),
            tm.AttributeShocks(LEVELS, [1, 2]),
        ),
        (NeighbourShocks("age", 0.9), NeighbourShocks([30, 20, 30, 20], 0.9)),
        (tm.Logit(pd.Series({"a": 1, "b": 2})), tm.Logit([2, 1])),
        (tm.Probit(cov=cov.iloc[::-1]), tm.Probit(cov=cov.to_numpy())),
    ]:
        markets = [
            tm.Market.simulate(surplus, [3, 3], [0] * 4, (s, tm.Logit()))
            for s in (named, positional)
        ]
        np.testing.assert_allclose(markets[0].x_shocks, markets[1].x_shocks)


def test_sums_are_flat_print_as_written_and_share_a_compilation():
    total = sum([tm.Probit(), tm.Logit(0.5) + Uniform((1,))])
    assert isinstance(total, Sum) and len(total.parts) == 3
    assert repr(total) == "Probit(scale=1) + Logit(scale=0.5) + Uniform(widths=(1,))"
    types = pd.RangeIndex(2)
    first, second = (sampler_of(tm.Probit(s) + tm.Logit(), types, types) for s in (1, 2))
    assert first.transform is second.transform


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tm.Logit() + 1, "add distributions only"),
        (lambda: 0.5 + tm.Logit(), "add distributions only"),
        (lambda: NeighbourShocks(AGES, 1.0), "below 1"),
        (lambda: NeighbourShocks(AGES, -0.1), "0 or more"),
        (lambda: NeighbourShocks(tm.Free(1.0) * AGES, 0.5), "cannot be estimated"),
        (lambda: draw(NeighbourShocks(["20-24", "25", "26", "27"], 0.5)), "holds '20-24';"),
        (lambda: draw(NeighbourShocks(AGES[1:], 0.5)), "each of the 4 partner types"),
        (lambda: draw(tm.Logit() + tm.Shocks()), "must define draw"),
    ],
)
def test_bad_neighbours_and_sums_are_explained(build, message):
    with pytest.raises(tm.InputError, match=message):
        build()
