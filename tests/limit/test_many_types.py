"""Solving markets that are large enough to stay on the device."""

import jax
import numpy as np
import pytest
from scipy import stats

import tumatch_jax as tm
from tumatch_jax.limit import economy
from tumatch_jax.model.shocks.free import substitute

from .attributes import NAMES, SCALES, crossed, market, tastes

XS, YS = crossed(2, 4, 5), crossed(2, 3, 5)
OF_X, OF_Y = tastes(XS, YS), tastes(YS, XS)
LOGIT_PART = tm.AttributeShocks(NAMES, SCALES) + tm.Logit()


def hard(kind):
    """(surplus, n, m, singles)"""
    surplus, n, m = market(XS, YS, {"few singles": 25.0, "few couples": -25.0}.get(kind, -4.0))
    if kind == "gaps":
        surplus = surplus.mask(np.random.default_rng(0).random(surplus.shape) < 0.3, -np.inf)
        surplus.iloc[3], n[5], m[7] = -np.inf, 0, 0
    if kind == "unequal":
        n, m = n**8, 1e3 * m**8
    return surplus * (8 if kind == "sharp" else 1), n, m, kind != "no singles"


def test_the_equilibrium_is_what_drawn_people_choose_at_its_transfers():
    (surplus, n, m), rng, draws = market(XS, YS), np.random.default_rng(0), 10_000
    sides = OF_X["logit part"], OF_Y["logit part"]
    eq = tm.large.solve(surplus, n, m, (sides[0].shocks, sides[1].shocks))
    half, couples = surplus.to_numpy() / 2, eq.matching.couples
    tables = (half - eq.transfers, couples / n[:, None]), ((half + eq.transfers).T, (couples / m).T)
    for side, (utilities, shares) in zip(sides, tables, strict=True):
        chosen = [
            (np.r_[0, row] + side.drawn(own_type, draws, rng)).argmax(axis=1)
            for own_type, row in enumerate(utilities)
        ]
        counts = np.array([np.bincount(row, minlength=shares.shape[1] + 1) for row in chosen])
        expected = draws * np.c_[1 - shares.sum(axis=1), shares]
        pearson = ((counts - expected) ** 2 / expected).sum()
        assert stats.chi2.sf(pearson, shares.size) > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("name", ["logit part", "nested part", "residual", "beside a logit"])
def test_the_device_and_the_host_clear_hard_markets_alike(name, monkeypatch):
    if name == "beside a logit":
        pair = OF_X["logit part"].shocks, tm.NestedLogit("age", 0.4, 2.0)
    else:
        pair = OF_X[name].shocks, OF_Y[name].shocks
    for kind in ("few singles", "no singles", "few couples", "gaps", "unequal", "sharp"):
        (surplus, n, m, singles), found = hard(kind), []
        for limit in (1024, np.inf):
            monkeypatch.setattr(economy, "ON_THE_HOST", limit)
            found.append(tm.large.solve(surplus, n, m, pair, singles=singles, points=512))
        device, host = found
        assert device.infeasibility < 1e-10 and device.gap < 1e-10, kind
        np.testing.assert_allclose(device.matching.couples, host.matching.couples, 1e-7, 0, kind)


def test_a_solve_fetches_once_a_step(monkeypatch):
    fetched, get = [], jax.device_get

    def counted(arrays):
        fetched.append(sum(np.size(array) for array in jax.tree.leaves(arrays)))
        return get(arrays)

    monkeypatch.setattr(jax, "device_get", counted)
    eq = tm.large.solve(*market(XS, YS), LOGIT_PART)
    assert eq.history[0]["steps"] <= fetched.count(2) and len(fetched) - fetched.count(2) <= 5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["logit part", "residual"])
def test_the_stated_error_of_a_solve_is_its_spread_over_seeds(name):
    pair = OF_X[name].shocks, OF_Y[name].shocks
    runs = [tm.large.solve(*market(XS, YS), pair, seed=seed, points=512) for seed in range(24)]
    couples = np.array([eq.matching.couples for eq in runs])
    distances = np.abs(couples - couples.mean(axis=0)).sum(axis=(1, 2)) / couples[0].sum()
    spreads = distances * np.sqrt(np.pi / 2 * 24 / 23)
    excess = spreads - [eq.settings["integration_error"] for eq in runs]
    assert abs(excess.mean()) < 4 * stats.sem(excess)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("levels", "residual", "singles"),
    [((5, 5, 8), False, True), ((2, 3, 4), False, False), ((2, 3, 4), True, True)],
    ids=["200 types", "no singles", "residual"],
)
def test_the_pure_form_agrees_with_solve_and_its_gradient_with_differences(
    levels, residual, singles
):
    types = crossed(*levels)
    (surplus, n, m), free = market(types, types), [tm.Free(scale) for scale in SCALES]
    surplus, attributes = surplus.to_numpy(), np.array(list(types))
    shocks = tm.AttributeShocks(attributes, free, 1.0 * residual)
    shocks = shocks if residual else shocks + tm.Logit()
    options, rng = {"singles": singles, "points": 256}, np.random.default_rng(0)
    weights, move = rng.normal(size=(2, *surplus.shape))

    def outcome(surplus, values):
        couples = tm.large.equilibrium(surplus, n, m, shocks, values, **options).couples
        return (weights * couples).sum()

    def plainly(surplus, values):
        eq = tm.large.solve(surplus, n, m, substitute((shocks, shocks), values), **options)
        return (weights * eq.matching.couples).sum()

    with jax.enable_x64():
        both = jax.jit(jax.value_and_grad(outcome, (0, 1)))
        value, (by_surplus, by_values) = jax.device_get(both(surplus, SCALES))
    assert value == pytest.approx(plainly(surplus, SCALES), rel=1e-7)
    for step, other in ((1e-4 * move, np.zeros(3)), (0, 1e-4 * rng.normal(size=3))):
        up, down = (plainly(surplus + k * step, SCALES + k * other) for k in (1, -1))
        predicted = (by_surplus * step).sum() + by_values @ other
        assert predicted == pytest.approx((up - down) / 2, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("residual", [False, True])
def test_the_solver_and_its_gradient_lower_for_cuda(residual, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    surplus, n, m = market(XS, XS)
    shocks = tm.AttributeShocks(np.array(list(XS)), [tm.Free(s) for s in SCALES], 1.0 * residual)
    shocks = shocks if residual else shocks + tm.Logit()

    @jax.jit
    @jax.grad
    def slopes(given):
        return tm.large.equilibrium(given[0], n, m, shocks, given[1]).couples.sum()

    with jax.enable_x64():
        exported = jax.export.export(slopes, platforms=["cuda"])((surplus.to_numpy(), SCALES))
    assert "callback" not in exported.mlir_module() and "lapack" not in exported.mlir_module()
