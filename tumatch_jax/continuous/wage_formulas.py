"""A formula's columns as sums of products of a worker's part and a job's part.

Formulas are evaluated on the N records alone. The model also needs each column at the N² pairs
that did not form, and has it from those parts.
"""

import ast
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..model.formulas import Formula, Role, evaluate_formula, grammar
from ..model.formulas.cells import Cells, Population
from ..model.formulas.expressions import Evaluator, blamed_on, with_powers
from ..model.formulas.functions import OVER_TYPES
from ..model.spelling import tidy
from ..support import inputs
from ..support.errors import InputError
from .transport import Margins

_MOST_PRODUCTS = 60


class Column(NamedTuple):
    """At worker i and job j its value is parts.x[i] · parts.y[j]."""

    name: str
    parts: Margins
    role: Role


def record_cells(frame: pd.DataFrame, weights: np.ndarray, aliases: Any = None) -> Cells:
    """The records as a formula's rows."""
    variables = {}
    for name, column in frame.reset_index(drop=True).items():
        if pd.api.types.is_numeric_dtype(column):
            values = column.to_numpy(np.float64)
            whole = np.all((values == np.round(values)) & (np.abs(values) < 2**53))
            kind = bool if column.dtype.kind == "b" else np.int64 if whole else np.float64
            variables[str(name)] = pd.Series(values.astype(kind), name=name)
        else:
            declared = isinstance(column.dtype, pd.CategoricalDtype)
            levels = column if declared else column.astype(str).astype("category")
            variables[str(name)] = levels.cat.remove_unused_categories()
    every = np.ones((len(frame), 1), bool)
    people = weights, np.ones(1), weights[:, None]
    population = Population(
        pd.RangeIndex(len(frame)), pd.RangeIndex(1), {}, every, every, *people, {}
    )
    return Cells(
        variables, [population], {0: slice(0, len(frame))}, every[:, 0], every[:, 0], aliases or {}
    )


def evaluated(text: str, names: Mapping[str, Any], cells: Cells) -> np.ndarray:
    """(N,) the value of a numeric expression."""
    value = inputs.as_floats(Evaluator(cells, names).evaluate(with_powers(text)), text)
    return np.broadcast_to(value, cells.needed.shape)


def formula_parts(
    formula: Any, argument: str, cells: Cells, x: Sequence[str]
) -> tuple[list[Column], list[str]]:
    """The columns but for the intercept, and notes on them. `x` names the worker's variables."""
    if not isinstance(formula, str | Formula):
        raise InputError(f"{argument} is a {type(formula).__name__}; pass a formula such as 'a:b'")
    formula = formula if isinstance(formula, Formula) else Formula(formula)
    made = evaluate_formula(formula, cells)
    values = made.matrix.toarray()
    with blamed_on(f"{argument}={formula.text!r}"):
        for name, column in zip(made.names, values.T, strict=True):
            if bad := np.count_nonzero(~np.isfinite(column)):
                raise InputError(f"{name} is not a finite number on {bad:,} records")
        splitter = _Splitter(cells, formula.names, x)
        terms = grammar.parse(with_powers(formula.text), cells.variables)[0]
        pieces = {
            label: parts
            for factor in {factor for term in terms for factor in term.factors}
            for label, parts in splitter.factor(factor.expr, factor.eval_method.value)
        }
        columns = [
            Column(name, _assembled(name, pieces, column), role)
            for name, column, role in zip(made.names, values.T, made.roles, strict=True)
            if name != "Intercept"
        ]
    # Here a type is a record, so without weights running over types is running over people.
    is_weighted = np.ptp(cells.populations[0].n) > 0
    notes = [note for note in made.notes if is_weighted or OVER_TYPES not in note]
    return columns, [note.replace(OVER_TYPES, "runs over records") for note in notes]


def _assembled(name: str, pieces: Mapping[str, Margins], observed: np.ndarray) -> Margins:
    """The product of the pieces whose labels, joined by colons, make `name`."""
    labels = [""]
    for word in name.split(":"):  # a label may itself hold colons
        labels[-1] += word
        labels[-1:] = [labels[-1], ""] if labels[-1] in pieces else [labels[-1] + ":"]
    if labels.pop():
        raise _inseparable(name)
    parts = functools.reduce(_times, (pieces[label] for label in labels))
    sizes = np.abs(parts.x * parts.y).sum(axis=1).max()
    if not np.allclose(np.einsum("ik,ik->i", *parts), observed, rtol=0, atol=1e-9 * sizes):
        raise _inseparable(name)
    return parts


def _inseparable(text: str) -> InputError:
    return InputError(
        f"{text} cannot be written as a few products of a worker's part and a job's part. Use "
        "sums, products and whole powers, as in I((a - b)**2), or attributes with at most "
        f"{_MOST_PRODUCTS} values on one side"
    )


def _times(first: Margins, second: Margins) -> Margins:
    if first.x.shape[1] * second.x.shape[1] > _MOST_PRODUCTS**2:
        raise _inseparable("a term")
    sides = zip(first, second, strict=True)
    return Margins(*((a[:, :, None] * b[:, None]).reshape(len(a), -1) for a, b in sides))


def _plus(first: Margins, second: Margins, sign: int) -> Margins:
    return Margins(np.hstack([first.x, sign * second.x]), np.hstack([first.y, second.y]))


class _Splitter:
    """Splits factors. Whatever is of one side alone is evaluated whole, on the records."""

    def __init__(self, cells: Cells, names: Mapping[str, Any], x: Sequence[str]) -> None:
        self._cells, self._names, self._x = cells, names, set(x)

    def _variables(self, node: ast.AST) -> tuple[list[str], list[str]]:
        """The worker's and the job's variables that an expression uses."""
        used = set()
        for part in ast.walk(node):
            match part:
                case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                    used |= {name} & set(self._cells.variables)
        return sorted(used & self._x), sorted(used - self._x)

    def _one_sided(self, values: np.ndarray, node: ast.AST) -> Margins:
        parts = values[:, None], np.ones((len(values), 1))
        return Margins(*(parts[::-1] if self._variables(node)[1] else parts))

    def factor(self, text: str, method: str) -> Iterator[tuple[str, Margins]]:
        """Each column that a factor can give, by its label, with or without a reference level."""
        if method == "literal":
            ones = np.ones((len(self._cells.needed), 1))
            yield tidy(float(text)), Margins(float(text) * ones, ones)
            return
        pieces = f"`{text}`".split("`") if method == "lookup" else text.split("`")
        code = "".join(f"Q({piece!r})" if k % 2 else piece for k, piece in enumerate(pieces))
        node = ast.parse(code.strip(), mode="eval").body
        quoted = f"`{text}`" if method == "lookup" else f"{{{text}}}"
        for intercept in "01":
            made = evaluate_formula(Formula(f"{intercept} + {quoted}", **self._names), self._cells)
            if all(self._variables(node)):
                if made.names != (text,):
                    raise _inseparable(text)
                yield text, self._split(node)
                return
            for label, values in zip(made.names, made.matrix.toarray().T, strict=True):
                yield label, self._one_sided(values, node)

    def _split(self, node: ast.expr) -> Margins:
        if not all(self._variables(node)):
            return self._one_sided(evaluated(ast.unparse(node), self._names, self._cells), node)
        match node:
            case ast.Call(ast.Name("I"), [inner], []):
                return self._split(inner)
            case ast.UnaryOp(ast.USub(), inner):
                parts = self._split(inner)
                return parts._replace(x=-parts.x)
            case ast.BinOp(left, ast.Add() | ast.Sub() as operator, right):
                sign = 1 if isinstance(operator, ast.Add) else -1
                return _plus(self._split(left), self._split(right), sign)
            case ast.BinOp(left, ast.Mult(), right):
                return _times(self._split(left), self._split(right))
            case ast.BinOp(left, ast.Div(), right) if not all(self._variables(right)):
                return _times(self._split(left), Margins(*(1 / p for p in self._split(right))))
            case ast.BinOp(left, ast.Pow(), ast.Constant(int(power))) if 0 < power <= 4:
                return functools.reduce(_times, [self._split(left)] * power)
        return self._tabulated(node)

    def _tabulated(self, node: ast.expr) -> Margins:
        """Any function, value by value of the side that has fewer: a dummy times what it gives."""
        text, variables = ast.unparse(node), self._cells.variables
        sides = self._variables(node)
        codes = [
            pd.MultiIndex.from_arrays([variables[name] for name in side]).factorize()[0]
            for side in sides
        ]
        few = int(codes[1].max() < codes[0].max())
        if codes[few].max() >= _MOST_PRODUCTS:
            raise _inseparable(text)
        values = []
        for record in np.unique(codes[few], return_index=True)[1]:
            rows = np.full(len(codes[few]), record)
            held = {name: variables[name].iloc[rows].reset_index(drop=True) for name in sides[few]}
            cells = self._cells._replace(variables=variables | held)
            values.append(evaluated(text, self._names, cells))
        if not np.isfinite(np.array(values)).all():
            raise InputError(
                f"{text} must be finite for every worker in every job, held or not; if it uses "
                "scale() or the like, make that a column of records first"
            )
        parts = np.eye(len(values))[codes[few]], np.column_stack(values)
        return Margins(*(parts[::-1] if few else parts))
