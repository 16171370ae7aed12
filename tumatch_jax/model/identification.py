"""Check, before any fitting, that the data pin down every coefficient.

The moment-matching objective is flat or rising for ever along a direction d exactly when the
observed matching is optimal, with no shocks, for the surplus φd. That is, when some (a, b) has

    a_x + b_y >= (φd)_xy,   a_x >= 0,   b_y >= 0,

with equality for every kind of household that is observed. The condition is the same under
every distribution of shocks. Without singles, a and b have no sign constraint.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse

from ..support.errors import IdentificationError, InputError
from ..support.inputs import listed
from .matching import Matching

_RANK_TOLERANCE = 1e-10
_SINGLE_PRECISION = 4 * float(np.finfo(np.float32).eps)  # a few roundings, as in n / n.sum()


def check_identified(data: Matching, basis: np.ndarray, names: Sequence[str]) -> None:
    """Raise `IdentificationError`, naming the columns of the (X, Y, K) basis at fault."""
    if data.couples.sum() == 0:
        raise InputError("data has no couples, so there is no surplus to estimate")
    xs, ys = np.nonzero(np.outer(data.n > 0, data.m > 0))
    columns = basis[xs, ys]
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)
    if redundant := _redundant(columns, names):
        raise IdentificationError(
            f"basis columns {listed(redundant)} are zero or collinear with earlier columns "
            "(over the types that have people); drop them",
            redundant,
        )

    # Only a type with no observed singles leaves its a_x or b_y free to move.
    free_x = np.flatnonzero((data.x_singles == 0) & (data.n > 0))
    free_y = np.flatnonzero((data.y_singles == 0) & (data.m > 0))
    effects = np.hstack([xs[:, None] == free_x, ys[:, None] == free_y]).astype(float)
    if not data.has_singles:
        effects = scipy.linalg.orth(effects)
        if redundant := _redundant(columns - effects @ (effects.T @ columns), names):
            raise IdentificationError(
                f"couples-only data cannot identify basis columns {listed(redundant)}: alone or "
                "with earlier columns they are a function of x plus a function of y, which does "
                "not change who marries whom; drop them, or give the singles",
                redundant,
            )

    slack = np.hstack([-columns, effects])
    observed = data.couples[xs, ys] > 0
    triangle = np.linalg.qr(slack[observed], mode="r")
    _, singular_values, rotation = np.linalg.svd(triangle)
    directions = rotation[np.count_nonzero(singular_values > _RANK_TOLERANCE) :].T
    if directions.size == 0:
        return
    signed = slack[~observed] @ directions
    if data.has_singles:
        signed = np.vstack([signed, directions[len(names) :]])
    search = scipy.optimize.milp(
        -signed.sum(0),
        constraints=scipy.optimize.LinearConstraint(signed, 0, 1),
        bounds=scipy.optimize.Bounds(-np.inf, np.inf),
    )
    # The optimum is 0 when no direction escapes, and at least 1 otherwise.
    if search.success and -search.fun > 0.5:
        escape = np.abs(directions[: len(names)] @ search.x)
        unbounded = [names[int(k)] for k in np.flatnonzero(escape > 1e-6 * escape.max())]
        raise IdentificationError(
            f"the data do not bound the coefficients of basis columns {listed(unbounded)}: the fit "
            "keeps improving as they go to infinity, because they act only on empty cells or on "
            "types with no singles; drop such a column, merge types, or, if singles were not "
            "observed, leave them out of the Matching",
            unbounded,
        )


def _redundant(columns: np.ndarray, names: Sequence[str]) -> list[str]:
    """Names of the columns that add nothing to the span of those before them."""
    span = np.empty((len(columns), 0))
    redundant = []
    for name, column in zip(names, columns.T, strict=True):
        for _ in range(2):  # one pass of Gram-Schmidt leaves too much rounding
            column = column - span @ (span.T @ column)
        length = np.linalg.norm(column)
        if length > _RANK_TOLERANCE:
            span = np.column_stack([span, column / length])
        else:
            redundant.append(name)
    return redundant


def check_everyone_can_marry(surplus: np.ndarray, n: np.ndarray, m: np.ndarray) -> np.ndarray:
    """Raise unless a market without singles has a feasible matching. Return m at n's total."""
    counts = np.concatenate([n, m])
    # Small whole numbers are exact even in float32, so a gap between their totals is a person.
    exact = (counts % 1 == 0).all() and counts.max() < 2**23
    if abs(n.sum() - m.sum()) > (0 if exact else _SINGLE_PRECISION * n.sum()):
        raise InputError(
            f"with singles=False both sides need the same number of people, but they have "
            f"{n.sum():,.14g} and {m.sum():,.14g}; rescale one side or allow singles"
        )
    m = m * (n.sum() / m.sum()) if m.any() else m
    xs, ys = np.nonzero(np.isfinite(surplus))
    if len(xs) == surplus.size:
        return m
    rows = np.concatenate([xs, len(n) + ys])
    margins = scipy.sparse.csr_array(
        (np.ones(len(rows)), (rows, np.tile(np.arange(len(xs)), 2))), (len(n) + len(m), len(xs))
    )
    people = np.concatenate([n, m]) / n.mean()
    if not (
        len(xs) and scipy.optimize.linprog(np.zeros(len(xs)), A_eq=margins, b_eq=people).success
    ):
        raise InputError(
            "with singles=False the pairs that surplus forbids leave some people without a "
            "partner; allow more pairs or allow singles"
        )
    return m


def check_invertible(data: Matching) -> None:
    """Raise if a type has couples but no singles: its surplus would have no upper limit."""
    sides = (
        ("x", data.x_singles, data.n, data.x_labels),
        ("y", data.y_singles, data.m, data.y_labels),
    )
    for side, singles, people, labels in sides if data.has_singles else ():
        if len(unbounded := labels[(singles == 0) & (people > 0)]):
            raise IdentificationError(
                f"data: the {side} types {listed(unbounded)} have no singles, so their surplus has "
                "no upper limit; merge types, use a basis, or leave singles out of the Matching"
            )


def without_main_effects(surplus: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Subtract the a_x + b_y that fits the observed cells best: what couples alone reveal."""
    xs, ys = np.nonzero(observed)
    effects = np.hstack([np.eye(len(surplus))[xs], np.eye(surplus.shape[1])[ys]])
    fitted = np.linalg.lstsq(effects, surplus[observed])[0]
    return surplus - fitted[: len(surplus), None] - fitted[len(surplus) :]
