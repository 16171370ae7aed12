"""From a formula to its columns. We evaluate the factors; formulaic codes and multiplies them."""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from ...support import inputs, memory
from ...support.errors import InputError, TooLargeError
from ..spelling import tidy
from . import grammar
from .cells import Cells
from .expressions import Evaluator
from .functions import Coded, coded
from .values import is_categorical, is_column, is_number, kind_of, plain

SMALLER_BASIS = "use fewer columns or types; tm.large.surplus gives a free surplus with no basis"
_MOST_CROSSED = 9


class Role(NamedTuple):
    """Where a column stands in its formula, which decides whether it may be left out."""

    family: frozenset[str]  # its term's numeric factors
    precedence: tuple[int, int]  # of columns that say the same, the lowest is kept
    gaps: int  # the columns of its term whose combination of levels has no pair that can form


class Columns(NamedTuple):
    matrix: scipy.sparse.csr_array  # (cells, K)
    names: tuple[str, ...]
    roles: list[Role]
    notes: tuple[str, ...]


class _Factor(NamedTuple):
    value: Any  # as formulaic takes it
    width: int
    levels: pd.Series | None = None  # if it is categorical
    reference: Any = None
    acts: np.ndarray | None = None  # if it is numeric, the cells where it is not zero
    is_quantity: bool = False  # numeric, and no condition


def formula_columns(
    text: str, names: Mapping[str, Any], cells: Cells, skipped: Collection[str] = ()
) -> Columns:
    """Of all terms but the `skipped` ones."""
    import formulaic  # slow to import, and many calls pass arrays
    from formulaic.parser.types import Factor, Term

    terms, check_numbers = grammar.parse(text, cells.variables)
    if not (terms := [term for term in terms if str(term) not in skipped]):
        if not text.strip():
            raise InputError("it is empty; add a term")
        return Columns(scipy.sparse.csr_array((len(cells.needed), 0)), (), [], ())
    evaluator = Evaluator(cells, names)
    factors: dict[str, _Factor] = {}
    for part in (part for term in terms for part in term.factors):
        method = part.eval_method.value
        if method != "literal" and part.expr not in factors:
            value = (evaluator.named if method == "lookup" else evaluator.evaluate)(part.expr)
            factors[part.expr] = _factor(value, part.expr, cells)
    check_numbers([name for name, factor in factors.items() if factor.is_quantity])
    by_term = [{p.expr: factors[p.expr] for p in t.factors if p.expr in factors} for t in terms]
    _require_memory(by_term, cells)
    _check_crossings(by_term)

    def looked_up(part: Factor) -> Factor:
        return Factor(part.expr, eval_method="lookup") if part.expr in factors else part

    result = formulaic.model_matrix(
        formulaic.SimpleFormula([Term(map(looked_up, t.factors)) for t in terms], _ordering="none"),
        pd.DataFrame(index=range(len(cells.needed))),
        context={name: factor.value for name, factor in factors.items()},
        na_action="ignore",
        output="sparse",
    )
    labels, roles = [], []
    for number, (made, parts) in enumerate(zip(result.model_spec.structure, by_term, strict=True)):
        family = frozenset(name for name, factor in parts.items() if factor.levels is None)
        references = [f"{name}[{f.reference}]" for name, f in parts.items() if name not in family]
        gaps = _gaps(list(parts.values()), cells)
        factor = math.prod(float(p.expr) for p in terms[number].factors if p.expr not in factors)
        for label in made.columns:
            labels.append(label if factor == 1 else f"{tidy(factor)}:{label}")
            roles.append(Role(family, (number, sum(r in label for r in references)), gaps))
    inputs.check_unique(pd.Index(labels), "it")
    matrix = scipy.sparse.csr_array(result.__wrapped__, dtype=np.float64)
    matrix.eliminate_zeros()
    return Columns(matrix, tuple(labels), roles, tuple(dict.fromkeys(evaluator.notes)))


def _factor(value: Any, text: str, cells: Cells) -> _Factor:
    from formulaic import FactorValues
    from formulaic.transforms import C

    rows = len(cells.needed)
    if is_number(value):
        value = np.full(rows, value)
    if is_column(value) and not (is_categorical(value) and not value.dtype.ordered):
        value = plain(value)
    if isinstance(value, Coded) or (is_column(value) and _is_text(value)):
        levels, contrasts, options = value if isinstance(value, Coded) else coded(value)
        _check_rows(levels, text, rows)
        if (levels.isna() & cells.needed).any():
            raise InputError(f"{text} gives some types no level; give every type one")
        categories = list(levels.cat.categories)
        base = getattr(contrasts, "base", None)
        made = C(levels, contrasts, **options) if isinstance(value, Coded) else levels
        return _Factor(made, len(categories), levels, base if base in categories else categories[0])

    metadata = getattr(value, "__formulaic_metadata__", None)  # splines name their columns by it
    content = value if metadata is None else value.__wrapped__
    if metadata is not None and metadata.kind.value == "categorical":
        return _Factor(value, 1, acts=np.ones(rows, bool))  # it brings its own coding
    if isinstance(content, pd.DataFrame):
        content = dict(content.items())
    if isinstance(content, dict):
        made = {key: _numbers(column, text, cells) for key, column in content.items()}
        table = np.column_stack(list(made.values()))
    else:
        made = table = _numbers(content, text, cells)
    made = made if metadata is None else FactorValues(made, metadata=metadata)
    acts = np.count_nonzero(table.reshape(rows, -1), axis=1) > 0
    return _Factor(made, table.size // rows, acts=acts, is_quantity=kind_of(content) != "b")


def _is_text(column: Any) -> bool:
    return bool(column.ndim == 1 and column.dtype.kind in "OUST")


def _check_rows(value: Any, text: str, rows: int) -> None:
    if not is_column(value) or len(value) != rows or value.ndim > 2:
        found = f"has shape {value.shape}" if is_column(value) else f"is a {type(value).__name__}"
        raise InputError(
            f"{text} {found}, but a term needs a value for each of the {rows:,} pairs of types; "
            "look values up by attribute, as in scores[a_x] or table[a_x, a_y]"
        )


def _numbers(value: Any, text: str, cells: Cells) -> np.ndarray:
    _check_rows(value, text, len(cells.needed))
    array = inputs.as_floats(value, text)
    array.T[~np.isfinite(array.T) & ~cells.needed] = 0
    return array


def _gaps(factors: list[_Factor], cells: Cells) -> int:
    categorical = [factor for factor in factors if factor.levels is not None]
    if not categorical:
        return 0
    acts = np.logical_and.reduce([cells.open, *(f.acts for f in factors if f.acts is not None)])
    codes = [f.levels.cat.codes.to_numpy()[acts] for f in categorical if f.levels is not None]
    widths = [factor.width for factor in categorical]
    missing = math.prod(widths) - len(pd.unique(np.ravel_multi_index(codes, widths)))
    return missing * math.prod(f.width for f in factors if f.levels is None)


def _check_crossings(terms: list[dict[str, _Factor]]) -> None:
    """formulaic's time to code a term that lacks its margins grows manyfold with each factor."""
    present = set(map(frozenset, terms))
    for term in terms:
        crossed = [name for name, factor in term.items() if factor.levels is not None]
        margins = (frozenset(term) - {name} for name in crossed)
        if len(crossed) > _MOST_CROSSED and not present.issuperset(margins):
            raise TooLargeError(
                f"a term of the formula crosses {len(crossed)} categorical factors, and the most "
                f"is {_MOST_CROSSED}; cross fewer, or join some into one attribute"
            )


def _require_memory(terms: list[dict[str, _Factor]], cells: Cells) -> None:
    rows = len(cells.needed)
    columns = sum(math.prod(f.width for f in term.values()) for term in terms)
    per_row = sum(math.prod(f.width for f in term.values() if f.levels is None) for term in terms)
    # Each market's table is dense, so the largest market alone may settle it.
    sizes = [(len(range(rows)[span]), span) for span in cells.rows.values()]
    most_rows, largest = max(sizes, key=lambda pair: pair[0])
    acting = sum(
        math.prod(
            f.width if f.levels is None else f.levels[largest].nunique() for f in term.values()
        )
        for term in terms
    )
    memory.require(
        max(8 * most_rows * acting, 48 * rows * per_row + 2000 * columns),
        f"a basis of about {columns:,} columns over {rows:,} pairs of types",
        SMALLER_BASIS,
    )
