import jax
import numpy as np
import pytest

import tumatch_jax as tm
from tumatch_jax.finite.simulation import plan_draws
from tumatch_jax.support import memory

from ..oracles import family, whole_estimation_lp


def small_case(seed):
    rng = np.random.default_rng(seed)
    couples = rng.integers(1, 30, (4, 3)) * [1, 0.37, 1e7][seed % 3]
    couples[0, 1] = 0
    singles = [couples.mean() * rng.uniform(0.3, 3, k) for k in (4, 3)] if seed % 5 else []
    name = ("logit", "probit", "nested", "attributes")[seed % 4]
    shocks = family(name, 4, 3, rng), family(name, 3, 4, rng)
    return tm.Matching(couples, *singles), rng.normal(size=(4, 3, 3)) * [1, 100, 0.01], shocks


@pytest.mark.parametrize("seed", range(12))
def test_every_method_solves_the_lp_of_proposition_5(seed):
    data, basis, shocks = small_case(seed)
    scheme = ("plain", "sobol", "importance")[seed // 4]
    market = tm.Market.simulate(
        np.zeros((4, 3)), data.n, data.m, shocks, seed, 15, scheme=scheme, singles=data.has_singles
    )
    optimum = whole_estimation_lp(market, data, basis)
    for method in ("auto", "rroa", "lp"):
        fit = tm.estimate(data, basis, shocks, seed, 15, method, scheme=scheme)
        assert fit.value == pytest.approx(optimum, rel=1e-9)
        residual = np.tensordot(
            fit.fitted.couples - data.couples, basis / basis.std(axis=(0, 1)), 2
        )
        assert np.abs(residual).max() < 1e-9 * data.households
        # The parameters maximise μ̂·Φ - W(Φ), which also pins down their sign.
        social = tm.solve(market.with_surplus(fit.surplus)).value
        assert social - (data.couples * fit.surplus).sum() == pytest.approx(optimum, rel=1e-9)


def test_social_surplus_and_entropy_are_conjugate():
    rng = np.random.default_rng(0)
    surplus, n, m = rng.normal(size=(4, 3)), rng.uniform(50, 90, 4), rng.uniform(50, 90, 3)
    matching = tm.solve(tm.Market.simulate(surplus, n, m, tm.Probit(), 1, 200)).matching
    social = tm.social_surplus(surplus, n, m, tm.Probit(), 1, 200)
    for method in ("auto", "rroa", "lp"):
        entropy = tm.entropy(matching, tm.Probit(), 1, 200, method)
        assert (matching.couples * surplus).sum() + entropy == pytest.approx(social, rel=1e-9)
    other = tm.Matching.from_margins(0.9 * matching.couples, n, m)
    assert (other.couples * surplus).sum() + tm.entropy(other, tm.Probit(), 1, 200) < social


def test_gumbel_entropy_is_the_closed_form_with_singles():
    data = tm.Matching([[30, 10], [5, 40]], [20, 15], [25, 10])
    sides = (np.c_[data.x_singles, data.couples], np.c_[data.y_singles, data.couples.T])
    exact = -sum((side * np.log(side / side.sum(1, keepdims=True))).sum() for side in sides)
    draws = 20_000
    error = np.pi / np.sqrt(6 * draws) * np.linalg.norm(np.r_[data.n, data.m])
    assert tm.entropy(data, tm.Logit(), draws=draws) == pytest.approx(exact, abs=4 * error)


def test_types_with_nobody_are_ignored():
    data, basis, _ = small_case(1)
    padded = tm.Matching(
        np.pad(data.couples, (0, 1)), np.r_[data.x_singles, 0], np.r_[data.y_singles, 0]
    )
    fit = tm.estimate(
        padded, np.pad(basis, ((0, 1), (0, 1), (0, 0)), constant_values=1e6), tm.Logit()
    )
    plain = tm.estimate(data, basis, tm.Logit())
    noise = np.sqrt(np.diag(fit.simulation_covariance + plain.simulation_covariance))
    assert (np.abs(fit.params - plain.params) < 4 * noise).all()
    assert fit.fitted.n[-1] == fit.fitted.m[-1] == 0


def test_zero_shocks_give_an_estimate_and_say_it_has_no_standard_errors():
    data, basis, _ = small_case(1)
    fit = tm.estimate(data, basis, tm.Logit(0.0), draws=4)
    np.testing.assert_allclose(
        np.tensordot(fit.fitted.couples - data.couples, basis, 2), 0, atol=1e-7
    )
    assert np.isnan(fit.std_errors).all() and "No standard errors" in fit.notes[0]


def test_a_start_never_changes_the_estimate():
    data, basis, shocks = small_case(4)
    cold = tm.estimate(data, basis, shocks, draws=2000)
    warm = tm.estimate(
        data, basis, shocks, draws=2000, start=tm.estimate(data.sample(500), basis, shocks)
    )
    assert warm.value == pytest.approx(cold.value, rel=1e-10)
    np.testing.assert_allclose(warm.params, cold.params, rtol=1e-7)


def one_hot(*cells):
    basis = np.zeros((3, 3, len(cells) + 1))
    basis[..., 0] = np.eye(3)
    for k, cell in enumerate(cells):
        basis[(*cell, k + 1)] = 1
    return basis


COUPLES = np.array([[9.0, 2, 0], [3, 8, 1], [0, 2, 7]])
SOME, NONE, ALL = [4, 5, 6], [0, 0, 0], slice(None)


@pytest.mark.parametrize(
    ("singles", "basis", "message", "columns"),
    [
        ((SOME, SOME), one_hot((0, 1), (0, 1)), "collinear", [2]),
        ((SOME, SOME), one_hot((0, 1), (0, 2)), "do not bound", [2]),
        ((NONE, SOME), one_hot((ALL, ALL)), "do not bound", [1]),
        (([0, 5, 6], SOME), one_hot((0, ALL)), "do not bound", [1]),
        ((), one_hot((ALL, ALL), (0, 1), (ALL, 2)), "couples-only", [1, 3]),
        ((), one_hot((2, 0)), "do not bound", [1]),
    ],
)
def test_unidentified_columns_are_named(singles, basis, message, columns):
    with pytest.raises(tm.IdentificationError, match=message) as caught:
        tm.estimate(tm.Matching(COUPLES, *singles), basis, tm.Logit())
    assert caught.value.columns == [f"basis[{k}]" for k in columns]


def test_a_column_of_both_signs_on_empty_cells_is_bounded():
    basis = one_hot((0, 2))
    basis[2, 0, 1] = -1
    assert np.isfinite(
        tm.estimate(tm.Matching(COUPLES, SOME, SOME), basis, tm.Logit()).std_errors
    ).all()


def age_market():
    """A synthetic census whose wide age gaps are very rare, with its basis and coefficients."""
    gap = np.subtract.outer(np.arange(30), np.arange(30))
    truth, people = np.array([-6, -0.8, 0.015]), np.full(30, 1e6)
    basis = np.dstack([gap**0, np.abs(gap), gap**2])
    return tm.logit.solve(basis @ truth, people, people).matching, basis, truth


@pytest.mark.parametrize("seed", range(2))
def test_a_fit_biased_by_rare_cells_says_so_and_the_cure_works(seed):
    data, basis, truth = age_market()
    biased = tm.estimate(data, basis, tm.Logit(), seed, 512)
    assert (np.abs(biased.params - truth) > 4 * biased.std_errors).any()
    assert "may be biased" in biased.notes[-1] and "importance" in biased.notes[-1]
    cured = tm.estimate(data, basis, tm.Logit(), seed, 8192, scheme="importance")
    assert (np.abs(cured.params - truth) < 4 * cured.std_errors).all()
    assert not any("biased" in note for note in cured.notes)


def test_rare_cells_get_importance_draws_unless_the_caller_chooses():
    class Own(tm.Shocks):
        def draw(self, key, own_type, n_partners):
            return jax.random.gumbel(key, (n_partners + 1,))

    def scheme(rarest, shocks, **options):
        data = tm.Matching([[400, rarest], [100, 400]], [250, 250], [250, 250])
        return tm.estimate(data, "I(1 * (x == y))", shocks, **options).scheme

    assert scheme(0.01, tm.Logit()) == "importance"
    assert scheme(1, tm.Logit()) == scheme(0, tm.Logit()) == "sobol"
    assert scheme(0.01, tm.Logit(), draws=1024) == "sobol"
    assert scheme(0.01, tm.Logit(), scheme="plain") == scheme(0.01, Own()) == "plain"


def test_census_logit_is_close_to_the_closed_form(census, data_folder):
    data, basis = census
    params, errors = np.loadtxt(data_folder / "census1970/fits/logit_moment_matching.txt").T
    fit = tm.estimate(data, basis, tm.Logit())
    assert np.sqrt(np.average((fit.surplus - basis @ params) ** 2, weights=data.couples)) < 0.04
    sampling_errors = np.sqrt(np.diag(fit.covariance - fit.simulation_covariance))
    np.testing.assert_allclose(sampling_errors, errors, rtol=0.1)
    assert "More draws" in fit.notes[0]


@pytest.mark.slow
def test_choo_siow_fits_despite_its_empty_cells(data_folder):
    singles = np.loadtxt(data_folder / "choo_siow/n_singles.txt").T
    data = tm.Matching(np.loadtxt(data_folder / "choo_siow/marr.txt"), *singles)
    formula = "x + y + I(x**2) + I(y**2) + I(x * y) + abs(x - y - 2)"
    fit, exact = tm.estimate(data, formula, tm.Logit()), tm.logit.estimate(data, formula)
    assert (
        np.abs(fit.params - exact.params) < 5 * np.sqrt(np.diag(fit.simulation_covariance))
    ).all()


def test_the_default_draws_do_not_follow_free_memory(monkeypatch):
    data = tm.Matching([[2e5, 1e5], [1e5, 2e5]], [2e5] * 2, [2e5] * 2)
    for free in (16e9, 1e8):
        monkeypatch.setattr(memory, "host_bytes", lambda free=free: free)
        assert plan_draws(data, tm.Probit(), None, None)[0] == 2**19
    with pytest.raises(tm.TooLargeError, match="lower draws"):
        tm.estimate(data, "I(x == y)", tm.Probit())


@pytest.mark.slow
def test_the_rare_cell_warning_does_not_depend_on_the_parametrisation():
    heights = np.arange(160.0, 200, 2)
    gaps, people = heights - 180, 100 * np.exp(-((heights - 180) ** 2) / 100)
    whole = tm.large.solve(0.008 * np.outer(gaps, gaps), people, people, singles=False).matching
    data = whole.sample(1000, 0)
    raw, centred = (
        tm.estimate(data, np.outer(h, h)[..., None], tm.Logit()) for h in (heights, gaps)
    )
    assert raw.params == pytest.approx(centred.params) and raw.notes == centred.notes == ()
