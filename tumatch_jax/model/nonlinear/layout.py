"""From a formula's non-linear terms to `Products`, less what the other terms absorb."""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...support.errors import IdentificationError
from ...support.inputs import listed
from ..blocks import Block, View, column_lengths, dependences
from ..formulas.nonlinear import Argument, Term
from ..identification import net_views
from ..matching import Matching, open_cells
from .products import Predictor, Product, Products


class Beside(NamedTuple):
    """The linear columns, and the cells on which other columns are compared with them."""

    matchings: Sequence[Matching]
    blocks: Sequence[Block]
    size: int
    cells: Sequence[np.ndarray]

    def redundant(self, tables: Sequence[np.ndarray]) -> np.ndarray:
        """Which of each market's (cells, n) columns add nothing to those, and to main effects."""
        size = self.size + tables[0].shape[1]
        blocks = [
            Block(
                np.concatenate([block.table, table.reshape(*cells.shape, -1)], axis=2),
                np.append(block.columns, np.arange(self.size, size)).astype(int),
            )
            for block, table, cells in zip(self.blocks, tables, self.cells, strict=True)
        ]
        views = [View(cells) for cells in self.cells]
        lengths = column_lengths(blocks, views, size)
        found = dependences(blocks, net_views(self.matchings, views), lengths).redundant
        return found[found >= self.size] - self.size


def lay_out_products(
    terms: Sequence[Term], matchings: Sequence[Matching], blocks: Sequence[Block], size: int
) -> tuple[Products, list[str], list[str]]:
    """With the parameters' names, and notes that say how they are normalised."""
    beside = Beside(matchings, blocks, size, [open_cells(matching) for matching in matchings])
    totals, counted = collections.Counter[str](), collections.Counter[str]()
    for term in terms:
        totals[term.call.function] += term.dimensions
    products, names, notes = [], [], []
    for term in terms:
        kind = term.call.function
        numbers = counted[kind] + 1 + np.arange(term.dimensions)
        counted[kind] += term.dimensions
        titles = tuple(f"{kind}{number if totals[kind] > 1 else ''}" for number in numbers)
        product, remarks = _product(term, titles, beside)
        products.append(product)
        notes.append(" ".join([f"{' + '.join(titles)} is {term.call.text}.", *remarks]))
        for title in titles:
            names += [title] * product.has_strength
            names += [f"{title}.{name}" for p in product.predictors for name in p.names]
    return Products(products), names, notes


def _product(term: Term, titles: tuple[str, ...], beside: Beside) -> tuple[Product, list[str]]:
    arguments = [_masked(argument, beside) for argument in term.arguments]
    rng, remarks, predictors = np.random.default_rng(0), [], []
    for k, argument in enumerate(arguments):
        # Measured from year 0, a trend would leave the other factors of no usable size.
        rows = _distinct_rows([_by_market(argument.sides[0], beside)], beside)
        if argument.is_exp and rows.any(axis=1).all() and not all(a.is_exp for a in arguments):
            arguments[k] = argument._replace(sides=[argument.sides[0] - rows[0]])
            pairs = (f"{n} = {v:.6g}" for n, v in zip(argument.names, rows[0], strict=True))
            remarks.append(f"Exp({argument.text}) is 1 at {', '.join(pairs)}.")
    is_scored = [not argument.is_exp and len(argument.names) > 1 for argument in arguments]
    values = []  # of each argument, on each of its sides, at random coefficients
    for argument in arguments:
        weights = rng.normal(size=len(argument.names)) / (_peaks(argument) + 1e-300)
        sides = [side @ weights for side in argument.sides]
        values.append([np.exp(sides[0] / len(weights))] if argument.is_exp else sides)
    for k, argument in enumerate(arguments):
        others = np.prod([v for j, own in enumerate(values) if j != k for v in own], axis=0)
        # What multiplies each side. An exponential's slopes hold its own value.
        shared = argument.is_exp or len(argument.sides) == 2
        multipliers = [others * v for v in values[k][::-1]] if shared else [others * np.ones(1)]
        predictor, is_level_free, left_out = _predictor(term, argument, multipliers, beside)
        is_index = is_scored[k] and predictor.span.shape[1] == len(predictor.names)
        if is_level_free and is_index and sum(is_scored) > 1:
            mean = _distinct_rows(predictor.sides, beside).mean(axis=0)
            predictor = predictor._replace(sides=[[t - mean for t in s] for s in predictor.sides])
            weights = rng.normal(size=len(mean)) / np.abs(np.vstack(predictor.sides[0])).max(axis=0)
            values[k] = [np.vstack(side) @ weights for side in predictor.sides]
        predictors.append(predictor)
        if left_out:
            remarks.append(f"Left out of it, and so set to zero: {listed(left_out)}.")

    # A linear predictor with one free coefficient is known up to its size, which another carries.
    linear = [k for k, predictor in enumerate(predictors) if not predictor.is_exp]
    fixed = [k for k in linear if predictors[k].span.shape[1] == 1]
    fixed = fixed[:-1] if fixed == linear else fixed
    known = [np.ones(cells.size) for cells in beside.cells]
    for k in linear:
        predictor = predictors[k]
        if k in fixed or len(predictor.names) > predictor.span.shape[1] == 1:
            scores = _scored(predictor, beside).span[:, 0]
            if len(scores) > 1:
                scores = -scores * np.sign(scores[0])
                pairs = (f"{n} at {s:.4g}" for n, s in zip(predictor.names, scores, strict=True))
                remarks.append(f"It fixes {' and '.join(pairs)}.")
            else:
                scores = np.ones(1)
            for side in predictor.sides:
                known = [so_far * (t @ scores) for so_far, t in zip(known, side, strict=True)]
            if k not in fixed:  # the scores of two levels leave only a strength
                ones = [np.ones((cells.size, 1)) for cells in beside.cells]
                predictors[k] = Predictor(("strength",), [ones], np.eye(1), False)
    kept = [k for k in range(len(predictors)) if k not in fixed]
    product = Product(titles, known, _distinct([predictors[k] for k in kept]))
    for place, (k, predictor) in enumerate(zip(kept, product.predictors, strict=True)):
        product.predictors[place] = _scored(predictor, beside)
        if product.has_strength and not predictor.is_exp:
            rows = _distinct_rows(predictor.sides, beside) @ product.predictors[place].span
            size = "mean 0 and variance 1" if np.abs(rows.mean(0)).max() < 1e-6 else "mean square 1"
            remarks.append(f"The scores of {arguments[k].text} have {size}.")
    if product.can_turn and len(titles) > (
        most := min(product.predictors[k].span.shape[1] for k in product.linear)
    ):
        raise IdentificationError(f"{term.call.text} has room for {most} dimensions; ask for fewer")
    return product, remarks


def _masked(argument: Argument, beside: Beside) -> Argument:
    """With zeros on forbidden pairs, and checked elsewhere."""
    closed = np.concatenate(
        [
            np.zeros(mu.couples.size, bool) if mu.forbidden is None else mu.forbidden.ravel()
            for mu in beside.matchings
        ]
    )
    sides = [np.where(closed[:, None], 0, side) for side in argument.sides]
    if not np.isfinite(np.array(sides)).all():
        raise IdentificationError(
            f"{argument.text} is not finite on every pair of types; mend it, or declare those "
            "pairs forbidden"
        )
    return argument._replace(sides=sides)


def _peaks(argument: Argument) -> np.ndarray:
    return np.abs(argument.sides).max(axis=(0, 1))


def _by_market(table: np.ndarray, beside: Beside) -> list[np.ndarray]:
    return np.split(table, np.cumsum([cells.size for cells in beside.cells])[:-1])


def _predictor(
    term: Term, argument: Argument, multipliers: Sequence[np.ndarray], beside: Beside
) -> tuple[Predictor, bool, list[str]]:
    """It, whether a constant added to it would change nothing, and the columns left out."""
    pairs = zip(multipliers, argument.sides, strict=True)
    slopes = np.sum([multiplier[:, None] * side for multiplier, side in pairs], axis=0)
    order = np.array(sorted(range(slopes.shape[1]), key=lambda k: argument.roles[k].precedence))
    spare = order[beside.redundant(_by_market(slopes[:, order], beside))]
    if len(spare) == len(order):
        raise IdentificationError(
            f"the data cannot identify {term.call.text}: whatever {argument.text} does there, the "
            "linear terms do too, or the main effects that couples alone leave free; drop one",
            argument.names,
        )
    level = np.sum(multipliers, axis=0) * np.ones(len(slopes))
    is_level_free = bool(len(beside.redundant(_by_market(level[:, None], beside))))
    rows = _distinct_rows([_by_market(side, beside) for side in argument.sides], beside)
    absent = np.flatnonzero(~rows.any(axis=0))
    misses = rows @ np.linalg.lstsq(rows, np.ones(len(rows)))[0] - 1
    is_centred = is_level_free and len(spare) == len(absent) + 1 and np.abs(misses).max() < 1e-9
    kept = np.setdiff1d(order, absent if is_centred else spare)
    span = scipy.linalg.null_space(rows[:, kept].mean(0)[None]) if is_centred else np.eye(len(kept))
    prefix = "Exp." * (argument.is_exp and term.call.function != "Exp")
    names = np.array([prefix + name for name in argument.names], object)
    sides = [_by_market(side[:, kept], beside) for side in argument.sides]
    predictor = Predictor(tuple(names[kept]), sides, span, argument.is_exp)
    return predictor, is_level_free, list(np.delete(names, kept))


def _distinct_rows(sides: Sequence[Sequence[np.ndarray]], beside: Beside) -> np.ndarray:
    """A predictor's levels, or its combinations of values, among the pairs that can form."""
    used = np.concatenate([cells.ravel() for cells in beside.cells])
    rows = np.vstack([np.vstack(side)[used] for side in sides])
    # Sorting whole rows is slow, so their random sums thin them out first.
    keys = rows @ np.random.default_rng(0).normal(size=rows.shape[1])
    return np.unique(rows[np.unique(keys, return_index=True)[1]], axis=0)


def _scored(predictor: Predictor, beside: Beside) -> Predictor:
    """With axes in which its mean square over its levels, counted alike, is a squared length."""
    rows = _distinct_rows(predictor.sides, beside) @ predictor.span
    rows = rows / np.sqrt(len(rows))
    return predictor._replace(span=predictor.span @ np.linalg.inv(np.linalg.qr(rows, "r")))


def _distinct(predictors: list[Predictor]) -> list[Predictor]:
    """With their numbers before their names, if two have a column in common."""
    names = [name for predictor in predictors for name in predictor.names]
    if len(set(names)) == len(names):
        return predictors
    return [
        predictor._replace(names=tuple(f"{k}.{name}" for name in predictor.names))
        for k, predictor in enumerate(predictors, 1)
    ]
