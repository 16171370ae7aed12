import math
import operator
import pickle
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.special

import tumatch_jax as tm
from tumatch_jax.model.shocks.free import Multiple, at_start, free_parameters, substitute, traced

AGES = np.array([0.0, 1.0, 2.5])
GAPS = np.abs(AGES[:, None] - AGES)
BY_NAME = pd.Series([1.0, 2.0, 4.0], ["a", "b", "c"])
FRAME = pd.DataFrame(np.arange(6.0).reshape(2, 3), ["u", "v"], ["c", "a", "b"])


@dataclass(frozen=True)
class Holder(tm.Shocks):
    value: Any = None
    parts: Any = ()


def found(x_side, y_side=None):
    return [p[1:] for p in free_parameters((x_side, x_side if y_side is None else y_side))]


def value_at(expression, values):
    return substitute((Holder(expression), tm.Logit()), values)[0].value


def random_formula(rng, depth):
    """A function of two parameters that stays positive and finite."""
    if depth == 0:
        constant = [1.5, AGES + 1, GAPS + 0.5][rng.integers(3)]
        return [lambda a, b: a, lambda a, b: b, lambda a, b: constant][rng.integers(3)]
    left, right = random_formula(rng, depth - 1), random_formula(rng, depth - 1)
    outer = [np.sqrt, np.log1p, np.tanh, scipy.special.expit, lambda v: np.exp(-abs(v))]
    inner = [operator.add, operator.mul, operator.truediv, operator.pow, np.hypot, np.maximum]
    f, g = outer[rng.integers(5)], inner[rng.integers(6)]
    return lambda a, b: 2.1 - 1 / (0.5 + f(g(left(a, b), right(a, b))))


@pytest.mark.parametrize("seed", range(20))
def test_random_expressions_equal_the_same_arithmetic_on_numbers(seed):
    formula = random_formula(np.random.default_rng(seed), 3)
    a, b = tm.Free(0.5), tm.Free(1.5)
    expression = a + b + formula(a, b)
    assert at_start(expression) == pytest.approx(2 + formula(0.5, 1.5), rel=1e-14)
    copy = pickle.loads(pickle.dumps(expression))
    assert value_at(copy, [0.75, 0.25]) == pytest.approx(1 + formula(0.75, 0.25), rel=1e-14)


@pytest.mark.parametrize(
    "formula",
    [
        lambda a: np.exp(a * BY_NAME),
        lambda a: BY_NAME - a,
        lambda a: np.power(FRAME, a),
        lambda a: a * BY_NAME + BY_NAME[::-1],
        lambda a: BY_NAME / (a + BY_NAME[::-1]),
        lambda a: FRAME * np.sqrt(a * BY_NAME),
        lambda a: (a * FRAME) @ (BY_NAME + a),
        lambda a: (a * FRAME) @ (a * FRAME).T,
        lambda a: (a * FRAME) @ AGES,
        lambda a: (a + BY_NAME)[["c", "a"]],
        lambda a: (a + FRAME)["b"],
    ],
)
def test_labels_align_and_are_kept_as_in_pandas(formula):
    ours, theirs = value_at(formula(tm.Free(0.5)), [0.3]), formula(0.3)
    assert type(ours) is type(theirs)
    assert ours.shape == theirs.shape
    assert np.asarray(ours.reindex_like(theirs)) == pytest.approx(np.asarray(theirs))


def test_indexing_products_lists_and_dicts():
    a, b = tm.Free(0.5), tm.Free(2.0)
    scales, numbers = np.exp(a * AGES), np.exp(0.5 * AGES)
    assert at_start(scales[:, None] * scales) == pytest.approx(np.outer(numbers, numbers))
    assert at_start(GAPS @ scales) == pytest.approx(GAPS @ numbers)
    assert at_start(scales[AGES > 0]) == pytest.approx(numbers[1:])
    assert at_start(scales[-1]) == pytest.approx(numbers[-1])
    assert at_start(a * [b, 1, a]) == pytest.approx([1, 0.5, 0.25])
    assert at_start(a + {"p": b, "q": 1}).to_dict() == {"p": 2.5, "q": 1.5}
    assert at_start(sum(term for term in (a, b))) == 2.5
    assert at_start(tm.Free(2) ** np.array([-1])) == 0.5
    assert repr(np.exp((a + 1) * AGES)) == "exp((Free(0.5) + 1) * array)"


def test_later_changes_to_an_array_do_not_reach_the_expression():
    ages = AGES.copy()
    expression = tm.Free(1.0) + ages
    ages[:] = 9
    assert value_at(expression, [2.0]) == pytest.approx(2 + AGES)


@pytest.mark.parametrize(
    ("attempt", "cure"),
    [
        (lambda a: a < 1, "lower="),
        (lambda a: a * AGES >= 1, "lower="),
        (lambda a: np.greater(AGES, a), "condition"),
        (float, "np.exp"),
        (math.exp, "math module"),
        (lambda a: np.array([a, 1.0]), "plain list"),
        (lambda a: list(a * AGES), "plain list"),
        (lambda a: np.outer(a * AGES, AGES), r"np\.outer.*s\[:, None\] \* s"),
        (lambda a: np.where(AGES > 0, a, 1), "np.where.*condition"),
        (lambda a: np.multiply.outer(a, AGES), "multiply.outer"),
        (np.floor, "np.floor"),
        (lambda a: (a * AGES).sum(), "methods of an array"),
        (lambda a: FRAME @ (a * AGES), r"frame.to_numpy\(\) @"),
        (lambda a: tm.Logit(pd.Series({"p": a, "q": 1.0})), "pass a (plain list or )?dict"),
        (round, "not smooth"),
        (lambda a: a ^ 2, r"\*\*"),
        (lambda a: operator.imul(AGES.copy(), a), r"a = a \* b"),
        (lambda a: a + "old", "real numbers"),
        (lambda a: a * None, "real numbers"),
        (lambda a: a * AGES + np.ones(2), r"shapes \(3,\) and \(2,\)"),
        (lambda a: a * BY_NAME + BY_NAME[:2], "lacks labels 'c'"),
        (lambda a: a * BY_NAME + GAPS, "to_numpy"),
        (lambda a: (a * AGES)[3], "cannot be indexed by 3"),
        (lambda a: (a * BY_NAME)[:, None], "cannot be indexed"),
        (lambda a: tm.Logit(np.log(a - 1)), "scale is nan"),
    ],
)
def test_what_free_cannot_do_is_refused_with_a_cure(attempt, cure):
    with pytest.raises(tm.InputError, match=cure):
        attempt(tm.Free(0.5))


def test_a_fields_range_bounds_a_marker_or_its_multiple_but_not_an_expression():
    for scale in (tm.Free(0.5) * AGES, AGES * tm.Free(0.5), BY_NAME * tm.Free(0.5)):
        assert isinstance(scale, Multiple)
        assert found(tm.Logit(scale)) == [("scale", 0.5, 1e-6, math.inf)]
    scale = np.exp(tm.Free(-1.0) + tm.Free(0.0, upper=2) * AGES)
    assert found(tm.Logit(scale), tm.Logit()) == [
        ("scale_1_x", -1, -math.inf, math.inf),
        ("scale_2_x", 0, -math.inf, 2),
    ]
    tied = tm.Free(0.5)
    assert found(tm.Logit(np.exp(tied)), tm.NestedLogit("age", tied)) == [("scale_1", 0.5, 0.01, 1)]


@pytest.mark.parametrize(
    ("cov", "bounds"),
    [
        (tm.Free(0.5) ** GAPS, (0, 0.99)),
        (2 * tm.Free(0.5) ** pd.DataFrame(GAPS) + np.eye(3), (0, 0.99)),
        (tm.Free(0.5, lower=-0.9) ** (2 * GAPS), (-0.9, 0.99)),
        (tm.Free(3.0) ** 2 * np.eye(3), (-math.inf, math.inf)),
        (tm.Free(1.1) ** (AGES[:, None] + AGES) + np.eye(3), (1e-6, math.inf)),
        (np.sqrt(tm.Free(2.0)), (1e-6, math.inf)),
    ],
)
def test_the_base_of_a_power_stays_where_the_covariance_is_valid(cov, bounds):
    pair = (tm.Probit(cov=cov),) * 2
    assert found(*pair)[0][2:] == bounds
    for edge in np.clip(bounds, -5, 5):
        assert np.linalg.eigvalsh(np.atleast_2d(substitute(pair, [edge])[0].cov)).min() > 0


def test_markers_are_found_and_replaced_inside_nested_shocks():
    parts = (tm.Logit(tm.Free(0.5)), tm.Probit(cov=tm.Free(0.2) ** GAPS), tm.Logit(tm.Free(2.0)))
    pair = (Holder(tm.NestedLogit("age", tm.Free(0.7)), parts), tm.Logit())
    assert found(*pair) == [
        ("value.rho_x", 0.7, 0.01, 1),
        ("Logit1.scale_x", 0.5, 1e-6, math.inf),
        ("Probit.cov_1_x", 0.2, 0, 0.99),
        ("Logit2.scale_x", 2, 1e-6, math.inf),
    ]
    x_side, y_side = substitute(pair, [0.1, 0.2, 0.3, 0.4])
    assert (x_side.value.rho, x_side.parts[0].scale, x_side.parts[2].scale) == (0.1, 0.2, 0.4)
    assert x_side.parts[1].cov == pytest.approx(0.3**GAPS)
    assert isinstance(x_side.parts, tuple)
    assert y_side is pair[1]


def test_tracers_give_the_value_and_its_derivatives():
    def formula(rho, slope):
        gaps = pd.DataFrame(
            [[0, np.inf, np.inf], [np.inf, 0, 2], [np.inf, 2, 0]], *[list("cab")] * 2
        )
        return rho**gaps * scipy.special.expit(slope * BY_NAME)

    expression = formula(tm.Free(0.5), tm.Free(0.1))
    parameters = free_parameters((Holder(expression),) * 2)
    at = np.array([0.3, -0.2])

    def plain(values):
        return formula(*values).reindex_like(at_start(expression)).to_numpy()

    with jax.enable_x64():
        function = jax.jit(lambda values: traced(expression, parameters, values))
        value, slopes = np.asarray(function(at)), np.asarray(jax.jit(jax.jacrev(function))(at))
    assert value == pytest.approx(plain(at), rel=1e-13)
    for k, step in enumerate(1e-6 * np.eye(2)):
        assert slopes[..., k] == pytest.approx(
            (plain(at + step) - plain(at - step)) / 2e-6, abs=1e-8
        )
