"""Evaluate the Python inside a formula, with its operators and calls routed through `values`."""

import ast
import builtins
import contextlib
import copy
import functools
import itertools
import re
from collections.abc import Collection, Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...support import memory
from ...support.errors import InputError, TooLargeError
from ...support.inputs import listed
from . import values
from .cells import Cells
from .functions import coded, known_names, over_types
from .levels import Levels
from .values import is_categorical, is_column, kind_of, plain

_LONGEST, _DEEPEST, _MOST_DEGREES = 100_000, 50, 1000
_SMALLER = "check the sizes and degrees in it, or use fewer terms or types"
_ARITHMETIC = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.FloorDiv: "floordiv",
    ast.Mod: "mod",
    ast.Pow: "pow",
}
_LOGIC = {ast.BitAnd: "and", ast.BitOr: "or", ast.BitXor: "xor", ast.And: "and", ast.Or: "or"}
_COMPARISONS = {
    **{ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"},
    **{ast.In: "in", ast.NotIn: "not in"},
}
_HANDLES_MISSING = ("fillna", "isna", "isnull", "notna", "notnull", "combine_first")
# What these give depends on how often each value counts.
_STATISTICS = re.compile(
    "(nan)?(mean|average|median|std|var|sem|skew|kurt(osis)?|mode|quantile|percentile|qcut|rank.*)"
)
_EXTREMES: dict[Any, Any] = {
    min: np.minimum,
    max: np.maximum,
    np.minimum: np.minimum,
    np.maximum: np.maximum,
}
_RELATIONS: dict[Any, str] = {
    **{np.equal: "eq", np.not_equal: "ne", np.less: "lt", np.less_equal: "le"},
    **{np.greater: "gt", np.greater_equal: "ge"},
}
_FOLDED = (np.logical_and, np.logical_or, np.fmin, np.fmax, np.add, np.multiply)
_TEXT = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
QUOTED = rf"{_TEXT}|`[^`]*`"
_QUOTED_NAME = re.compile(rf"({_TEXT})|`([^`]*)`")
_CARET = re.compile(rf"({QUOTED})|\^(?=\s*(?:-?[\d.]|\([-\d./ ]+\)))")


def check_size(text: str) -> None:
    """Refuse what would overflow the parsers' stacks, or keep them busy for minutes."""
    if len(text) > _LONGEST:
        raise TooLargeError(
            f"the formula has {len(text):,} characters, and the most is {_LONGEST:,}; use C() for "
            "dummies, or pass the basis as an array"
        )
    code = re.sub(QUOTED, "a", text)
    depths = itertools.accumulate((c in "([{") - (c in ")]}") for c in code)
    if max(depths, default=0) > _DEEPEST or re.search(rf"(?:[-+~]\s*){{{_DEEPEST + 1}}}", code):
        raise TooLargeError(
            f"the formula nests over {_DEEPEST} brackets or signs; work the value out first, and "
            "pass it with tm.Formula"
        )


def with_powers(text: str) -> str:
    """Write ^ before a number as **. It must be done to the text: Python's ^ binds loosely."""
    return _CARET.sub(lambda found: found[1] or "**", text)


@contextlib.contextmanager
def blamed_on(subject: str) -> Iterator[None]:
    """Whatever goes wrong in the user's code is an `InputError` that names it."""
    short = subject if len(subject) <= 100 else f"{subject[:100]}..."
    try:
        with np.errstate(all="ignore"), memory.guarded(short, _SMALLER):
            yield
    except TooLargeError:
        raise
    except RecursionError:
        raise TooLargeError(
            f"{short} chains too many terms or operations; group them in "
            "brackets, or pass the basis as an array"
        ) from None
    except Exception as error:
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(f"{subject} failed: {reason}") from error


class Evaluator:
    """Evaluates expressions over some cells. `notes` gathers what a fit should say of them."""

    def __init__(self, cells: Cells, names: Mapping[str, Any]) -> None:
        if taken := [name for name in names if name in cells.variables]:
            raise InputError(f"the data already has {listed(taken)}; give your own another name")
        self.cells = cells
        self.notes: list[str] = []
        self._levels = Levels(cells, self.notes)
        self._names = known_names(cells, self.notes) | {"Q": self.named} | dict(names)
        self._names |= cells.variables

    def named(self, name: str) -> Any:
        if name not in self._names:
            raise InputError(self._unknown(name))
        return self._names[name]

    def evaluate(self, text: str) -> Any:
        text = _QUOTED_NAME.sub(lambda found: found[1] or f"Q({found[2]!r})", text)
        tree = _Rewriter().visit(ast.parse(text.strip(), mode="eval"))
        code = compile(ast.fix_missing_locations(tree), "<formula>", "eval")
        try:
            return eval(code, {**self._names, "__formula__": self})
        except NameError as error:
            raise InputError(self._unknown(str(error.name))) from None

    def _unknown(self, name: str) -> str:
        own = name if name.isidentifier() else "name"
        in_numpy = callable(vars(np).get(name)) and not hasattr(builtins, name)
        return (
            f"{name!r} is unknown. It may use {listed(self.cells.variables, 20)}, and functions "
            f"such as log, {f'np.{name}' if in_numpy else 'np.where'} and pd.cut; pass a value or "
            f"function of your own as tm.Formula(text, {own}=...)"
        )

    # The rewritten code calls what follows.

    arithmetic = staticmethod(values.arithmetic)
    logic = staticmethod(values.logic)

    def choose(self, condition: Any, yes: Any, no: Any) -> Any:
        if not is_column(condition):
            return yes if condition else no
        return pd.Series(np.where(values.logic("and", condition, True), plain(yes), plain(no)))

    def compare(self, names: tuple[str, ...], *operands: Any) -> Any:
        results = []
        for name, left, right in zip(names, operands, operands[1:], strict=False):
            if name.endswith("in"):
                found = self._among(left, right)
                results.append(found if name == "in" else values.logic("not", found))
            elif is_column(left) != is_column(right) and np.ndim(left) + np.ndim(right) == 1:
                column, level = (left, right) if is_column(left) else (right, left)
                results.append(self._levels.compared(name, column, level, is_column(right)))
            else:
                results.append(values.compare(name, left, right))
        return functools.reduce(functools.partial(values.logic, "and"), results)

    def call(self, complete: bool, function: Any, /, *args: Any, **options: Any) -> Any:
        if function is self._names["I"] and options.keys() & self.cells.variables.keys():
            raise InputError("a single = does not compare; write ==")
        if function is coded and args:
            return self._coded(*args, **options)
        if function is self._names["I"] or function == self.named:
            return function(*args, **options)
        if any(map(is_column, args)):
            self._note_statistic(getattr(function, "__name__", ""))
            if (folded := self._folded(function, args, options)) is not None:
                return folded
        if function is np.isin and len(args) == 2 and not options:
            return self._among(*args)
        if getattr(function, "__is_stateful_transform__", False) and args:  # splines, polynomials
            _check_degrees(*args[1:2], options.get("df"), options.get("degree"))
            return function(pd.Series(plain(args[0]), dtype=np.float64), *args[1:], **options)
        result = values.on_reals(function, *args, **options)
        if is_categorical(result) or function is pd.cut:
            result = pd.Series(result)
            if complete and args:
                self._check_complete(args[0], result)
        if is_categorical(result) and kind_of(plain(result)) != "O":
            return result.cat.as_unordered()  # bands labelled 1, 2, 3 are still bands
        return result

    def method(self, complete: bool, owner: Any, name: str, /, *args: Any, **options: Any) -> Any:
        if not is_column(owner):
            return self.call(complete, getattr(owner, name), *args, **options)
        self._note_statistic(name)
        if name == "isin":
            return self._among(owner, *args, **options)
        if name in ("eq", "ne", "lt", "le", "gt", "ge"):
            return self.compare((name,), owner, *args, **options)
        if name in ("map", "apply"):
            return self._recoded(complete, owner, *args, **options)
        if name == "astype":
            return plain(owner).astype(*args, **options)
        if name == "replace" and len(args) == 1 and isinstance(args[0], Mapping):
            args = (self._levels.recoding(owner, args[0], may_miss=True),)
        if name in ("replace", "fillna", "where", "mask") and is_categorical(owner):
            with contextlib.suppress(TypeError):  # a categorical takes no new level
                return getattr(plain(owner), name)(*args, **options)
            return plain(getattr(owner.astype(object), name)(*args, **options))
        return values.on_reals(
            lambda o, *a, **k: getattr(o, name)(*a, **k), owner, *args, **options
        )

    def item(self, complete: bool, owner: Any, key: Any) -> Any:
        """`scores[educ_x]` and `distance[state_x, state_y]` look up by label, or by position."""
        keys = key if isinstance(key, tuple) else (key,)
        if not all(is_column(k) and kind_of(k) != "b" for k in keys):
            return owner[key]
        if isinstance(owner, Mapping | pd.Series) and len(keys) == 1:
            return self._recoded(complete, keys[0], owner)
        if isinstance(owner, pd.DataFrame) and len(keys) == 2:
            places = [pd.Series(range(len(axis)), axis) for axis in owner.axes]
            found = [
                np.asarray(self._recoded(True, k, p), float)
                for k, p in zip(keys, places, strict=True)
            ]
            return owner.to_numpy()[tuple(np.nan_to_num(found).astype(int))]
        return np.asarray(owner)[tuple(np.asarray(plain(k)) for k in keys)]

    def _recoded(self, complete: bool, column: Any, *args: Any, **options: Any) -> pd.Series:
        if len(args) == 1 and not options:
            args = (self._levels.recoding(column, args[0], may_miss=not complete),)
        column = pd.Series(column)
        if is_categorical(column):
            column = column.cat.remove_unused_categories()
        result = column.map(*args, **options)
        if complete:
            self._check_complete(column, result)
        if is_categorical(result) and kind_of(plain(result)) != "O":
            return result.cat.as_ordered()  # scores: numbers whose levels keep the types' order
        return result

    def _check_complete(self, source: Any, result: pd.Series) -> None:
        needed = self.cells.needed
        if np.shape(source) == result.shape == needed.shape:
            left_out = pd.Series(source)[result.isna().to_numpy() & needed]
            if len(left_out):
                raise InputError(
                    f"the recoding leaves out {listed(left_out.unique())}; give every type a value"
                )

    def _among(self, column: Any, choices: Any) -> Any:
        if not is_column(column):
            return column in choices
        if isinstance(choices, str) or not isinstance(choices, Collection):
            raise InputError(f"{choices!r} must be a list of levels; put it in square brackets")
        return self._levels.among(column, pd.unique(choices) if is_column(choices) else choices)

    def _coded(self, column: Any, *args: Any, **options: Any) -> Any:
        if is_column(column) and options.get("levels") is not None:
            options["levels"] = [self._levels.respelled(column, own) for own in options["levels"]]
        made = coded(column, *args, **options)
        if is_column(made.contrasts) and made.contrasts.ndim == 1:
            raise InputError("C() takes one attribute; cross two as C(a):C(b)")
        if isinstance(base := getattr(made.contrasts, "base", None), str | int | float):
            contrasts = copy.copy(made.contrasts)
            contrasts.base = self._levels.respelled(column, base)
            return made._replace(contrasts=contrasts)
        return made

    def _folded(self, function: Any, args: tuple[Any, ...], options: Mapping[str, Any]) -> Any:
        """Over all the arguments, since NumPy would take a third for the place of its result."""
        if len(args) > 1 and not options and isinstance(function, Hashable):
            if function in _RELATIONS and len(args) == 2:
                return self.compare((_RELATIONS[function],), *args)
            if function in _EXTREMES:
                ranked = next(filter(is_column, args))
                args = tuple(
                    self._levels.respelled(ranked, a)
                    if is_categorical(plain(ranked)) and not is_column(a)
                    else a
                    for a in args
                )
                return functools.reduce(
                    functools.partial(values.extreme, _EXTREMES[function]), args
                )
            if function in _FOLDED and len(args) > 2:
                return functools.reduce(functools.partial(values.on_reals, function), args)
        if isinstance(function, np.ufunc) and (len(args) > function.nin or "out" in options):
            raise InputError(
                f"{function.__name__}() takes {function.nin} of these arguments and would drop "
                "the rest; leave them out, or call it on each"
            )
        return None

    def _note_statistic(self, name: str) -> None:
        if _STATISTICS.fullmatch(name):
            cure = "For the people's own, work it out from their records and write in the numbers."
            self.notes.append(over_types(name, cure))


def _check_degrees(*degrees: Any) -> None:
    if any(values.is_number(degree) and degree > _MOST_DEGREES for degree in degrees):
        raise TooLargeError(
            f"a spline or polynomial has over {_MOST_DEGREES:,} degrees; lower its df or degree, "
            "or use C() for a dummy per value"
        )


def _routed(method: str, *args: Any, keywords: list[ast.keyword] | None = None) -> ast.Call:
    target = ast.Attribute(ast.Name("__formula__", ast.Load()), method, ast.Load())
    nodes = [arg if isinstance(arg, ast.expr) else ast.Constant(arg) for arg in args]
    return ast.Call(target, nodes, keywords or [])


class _Rewriter(ast.NodeTransformer):
    def __init__(self) -> None:
        self._may_miss: list[ast.AST] = []  # recodings whose gaps the user fills
        self._in_lambda = False  # there values are scalars, and `and` must stop early

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        outer, self._in_lambda = self._in_lambda, True
        self.generic_visit(node)
        self._in_lambda = outer
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        kind = type(node.op)
        if kind in _LOGIC:
            return _routed("logic", _LOGIC[kind], node.left, node.right)
        if kind in _ARITHMETIC:
            return _routed("arithmetic", _ARITHMETIC[kind], node.left, node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub | ast.UAdd):
            sign = -1 if isinstance(node.op, ast.USub) else 1
            return _routed("arithmetic", "mul", sign, node.operand)
        if self._in_lambda and isinstance(node.op, ast.Not):
            return node
        return _routed("logic", "not", node.operand)

    def visit_IfExp(self, node: ast.IfExp) -> ast.AST:
        self.generic_visit(node)
        if self._in_lambda:
            return node
        return _routed("choose", node.test, node.body, node.orelse)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        self.generic_visit(node)
        if self._in_lambda:
            return node
        name = _LOGIC[type(node.op)]
        return functools.reduce(lambda a, b: _routed("logic", name, a, b), node.values)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        operands = [node.left, *node.comparators]
        for i, operand in enumerate(operands):
            if isinstance(operand, ast.BinOp) and isinstance(operand.op, ast.BitAnd | ast.BitOr):
                nearest = operand.left if i else operand.right
                if len(operands) > 2 or isinstance(nearest, ast.Name | ast.Constant):
                    raise InputError(
                        "& and | bind tighter than a comparison; put each comparison in brackets, "
                        "as in (a > 1) & (b > 1)"
                    )
        self.generic_visit(node)
        if any(type(op) not in _COMPARISONS for op in node.ops):
            return node
        names = tuple(_COMPARISONS[type(op)] for op in node.ops)
        return _routed("compare", names, node.left, *node.comparators)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if isinstance(node.func, ast.Attribute) and node.func.attr in _HANDLES_MISSING:
            self._may_miss += [node.func.value, *node.args]
        if isinstance(node.func, ast.Attribute) and node.func.attr in ("nan_to_num", "isnan"):
            self._may_miss += node.args
        complete = node not in self._may_miss
        self.generic_visit(node)
        if isinstance(node.func, ast.Attribute):
            target = node.func.value, node.func.attr
            return _routed("method", complete, *target, *node.args, keywords=node.keywords)
        return _routed("call", complete, node.func, *node.args, keywords=node.keywords)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.generic_visit(node)
        owner = node.value
        if any(isinstance(part, ast.Slice) for part in ast.walk(node.slice)):
            return node
        has_constant = any(isinstance(part, ast.Constant) for part in ast.walk(node.slice))
        if isinstance(owner, ast.Attribute) and owner.attr == "loc" and not has_constant:
            owner = owner.value
        return _routed("item", node not in self._may_miss, owner, node.slice)
