"""The identification check against its definition, written out densely. All data are synthetic."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.optimize

import tumatch_jax as tm
from tumatch_jax.model import recession
from tumatch_jax.model.blocks import Block, View, dependences
from tumatch_jax.model.design import resolve_design
from tumatch_jax.model.identification import check_everyone_can_marry, without_main_effects
from tumatch_jax.model.markets import Markets
from tumatch_jax.model.matching import reported_cells
from tumatch_jax.support import memory


def dummies(cells):
    xs, ys = np.nonzero(cells)
    return np.hstack([np.eye(cells.shape[0])[xs], np.eye(cells.shape[1])[ys]])


def redundant(columns, before):
    """The columns that do not raise the rank, taken in order after those of `before`."""
    both, start = np.hstack([before, columns]), before.shape[1]
    ranks = [
        np.linalg.matrix_rank(both[:, :k]) if k else 0 for k in range(start, both.shape[1] + 1)
    ]
    return list(np.flatnonzero(np.diff(ranks) == 0))


def verdict(matchings, tables):
    """The kind of fault and the columns that have it, from ranks and an LP per coefficient."""
    cells = [reported_cells(matching) for matching in matchings]
    columns = np.vstack([table[c] for table, c in zip(tables, cells, strict=True)])
    effects = scipy.linalg.block_diag(*map(dummies, cells))
    singles = np.concatenate([np.r_[m.x_singles, m.y_singles] for m in matchings])
    signed = np.concatenate([np.full(sum(m.couples.shape), m.has_singles) for m in matchings])
    if found := redundant(columns, effects[:, :0]):
        return "collinear|only on unreported", found
    if found := redundant(columns, effects[:, ~signed]):
        return "couples-only", found
    filled = np.concatenate([m.couples[c] > 0 for m, c in zip(matchings, cells, strict=True)])
    excess = np.hstack([columns, -effects])
    lower = np.r_[-np.ones(columns.shape[1]), np.where(signed, 0, -np.inf)]
    upper = np.r_[np.ones(columns.shape[1]), np.where(singles > 0, 0, np.inf)]
    rows = scipy.optimize.LinearConstraint(excess, np.where(filled, 0, -np.inf), 0)
    found = [
        k
        for k, unit in enumerate(np.eye(columns.shape[1], len(lower)))
        if any(
            scipy.optimize.milp(sign * unit, constraints=rows, bounds=(lower, upper)).fun < -1e-6
            for sign in (1, -1)
        )
    ]
    # Where declared cells and the margins keep other cells empty, the fit is flat, not rising.
    return ("do not bound|couples-only" if found else None), found


def random_pool(rng):
    matchings, tables, size = [], [], rng.integers(1, 6)
    for _ in range(rng.integers(1, 4)):
        shape = tuple(rng.integers(2, 5, 2))
        kind = rng.choice(3, shape, p=[0.86, 0.07, 0.07])
        couples = (kind == 0) * (rng.random(shape) < rng.choice([0.4, 0.8]))
        couples[0, 0], kind[0, 0] = True, 0
        singles = [rng.random(k) < 0.6 for k in shape][: 2 * (rng.random() < 0.5)]
        matchings.append(tm.Matching(couples, *singles, forbidden=kind == 1, unreported=kind == 2))
        table = rng.integers(-1, 3, (*shape, size)) * (rng.random((*shape, size)) < 0.5)
        if rng.random() < 0.3:
            table[..., 0] = rng.integers(2, size=(shape[0], 1))
        if rng.random() < 0.2:
            table[..., size // 2] = table[..., 0] - table[..., -1]
        tables.append(1.0 * table * (rng.random(size) < 0.75))
    return matchings, tables


def has_declared_cells(matching):
    return matching.forbidden is not None or matching.unreported is not None


def check_against_definition(seeds):
    seen = set()
    for seed in seeds:
        rng = np.random.default_rng(seed)
        matchings, tables = random_pool(rng)
        kind, columns = verdict(matchings, tables)
        units = 10.0 ** rng.integers(-8, 9, tables[0].shape[-1])
        basis = {key: table * units for key, table in enumerate(tables)}
        data = Markets(dict(enumerate(matchings)))
        seen.add(kind)
        if kind is None:
            resolve_design(basis, data)
            continue
        with pytest.raises(tm.IdentificationError, match=kind) as caught:
            resolve_design(basis, data)
        named, expected = set(caught.value.columns), {f"basis[{k}]" for k in columns}
        some = "bound" in kind or "only on unreported" in str(caught.value)
        if kind == "couples-only" and any(map(has_declared_cells, matchings)):
            assert named >= expected, seed
        else:
            assert named <= expected if some else named == expected, seed
    assert len(seen) == 4


def test_random_pools_get_the_verdict_of_the_definition():
    check_against_definition(range(40))


@pytest.mark.slow
def test_the_verdict_is_the_same_when_the_program_starts_from_few_rows(monkeypatch):
    monkeypatch.setattr(recession, "_ROWS_AT_ONCE", 2)
    monkeypatch.setattr(recession, "_ROWS_PER_UNKNOWN", 0)
    check_against_definition(range(50, 350))


def test_dependences_are_found_across_panels():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(20, 16, 340))
    planted = [5, 127, 128, 200, 201]
    for k in planted:
        table[..., k] = table[..., :k] @ rng.normal(size=k) / k
    lengths = np.linalg.norm(table, axis=(0, 1))
    found = dependences([Block(table, np.arange(340))], [View(np.ones((20, 16), bool))], lengths)
    assert list(found.redundant) == [*planted, *range(325, 340)]  # there are 320 cells
    np.testing.assert_allclose(table / lengths @ found.directions.toarray(), 0, atol=1e-9)


@pytest.mark.parametrize("shape", [(7, 4), (4, 9), (1, 3), (30, 30)])
@pytest.mark.parametrize("share", [0.08, 0.5, 1.0])
def test_main_effects_are_those_of_least_squares(shape, share):
    rng = np.random.default_rng(1)
    surplus, observed = rng.normal(size=shape), rng.random(shape) < share
    observed[0, 0] = True
    effects = np.linalg.lstsq(dummies(observed), surplus[observed])[0]
    expected = surplus - effects[: shape[0], None] - effects[shape[0] :]
    np.testing.assert_allclose(without_main_effects(surplus, observed), expected, atol=1e-11)


def heights(partners):
    labels = pd.Index(np.linspace(150, 200, len(partners)), name="height")
    return tm.Matching(pd.DataFrame(np.eye(len(partners))[partners], labels, labels))


def test_a_continuous_attribute_takes_memory_in_proportion_to_its_table():
    data = heights(np.random.default_rng(0).permutation(200))
    resolve_design("x:y", tm.Matching(np.ones((2, 2))))
    tracemalloc.start()
    try:
        design = resolve_design("height_x:height_y", data)
        without_main_effects(data.couples, data.couples >= 0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 60 * data.couples.nbytes  # a dummy per type would take 400 times
    assert "tm.continuous.affinity" in design.notes[-1]


def test_perfect_sorting_on_a_continuous_attribute_is_unbounded():
    with pytest.raises(tm.IdentificationError, match=r"do not bound.*tm\.continuous\.affinity"):
        resolve_design("height_x:height_y", heights(np.arange(80)))
    one_swap = np.r_[:40, 41, 40, 42:80]
    assert resolve_design("height_x:height_y", heights(one_swap)).names == ("height_x:height_y",)


def test_a_basis_too_large_is_refused_before_it_is_made(monkeypatch):
    monkeypatch.setattr(memory, "host_bytes", lambda: 2e9)
    data = tm.Matching(np.ones((150, 150)), np.ones(150), np.ones(150))
    for pool in (data, Markets({1: data, 2: data})):
        with pytest.raises(tm.TooLargeError, match=r"about 22,50. columns.*fewer columns"):
            resolve_design("C(x):C(y)", pool)
    with pytest.raises(tm.TooLargeError, match=r"tm\.continuous\.affinity"):
        resolve_design("C(height_x):C(height_y)", heights(np.arange(200)))


def test_totals_that_agree_to_single_precision_are_equal():
    n, m = np.full(5, 0.2, np.float32).astype(float), np.array([0.1, 0.2, 0.3, 0.15, 0.25])
    scaled = check_everyone_can_marry(np.where(np.eye(5), -np.inf, 0), n, m)
    assert scaled.sum() == pytest.approx(n.sum(), rel=1e-15)
    np.testing.assert_allclose(scaled, m, rtol=1e-7)
    for unequal in ((n, m * 1.00001), (np.full(5, 2e6), np.full(5, 2e6) + np.eye(5)[0])):
        with pytest.raises(tm.InputError, match="same number of people"):
            check_everyone_can_marry(np.eye(5), *unequal)
