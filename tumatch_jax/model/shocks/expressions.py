"""Arithmetic on free parameters, kept as a tree of data so that it can be saved and differentiated.

Labels are aligned once, as the tree is built. Evaluation then sees bare arrays, in NumPy or JAX.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.special

from ...support import inputs
from ...support.errors import InputError

_SIGNS = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/", "power": "**", "matmul": "@"}
_UFUNCS = (
    *_SIGNS,
    *("negative", "positive", "absolute", "reciprocal", "square", "sqrt", "cbrt", "hypot"),
    *("exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "logaddexp", "expit"),
    *("sin", "cos", "tan", "arctan", "sinh", "cosh", "tanh", "arctanh", "maximum", "minimum"),
)
_SYNONYMS = {"float_power": "power", "fabs": "absolute"}
_CURE = (
    "use + - * / ** @, indexing and ufuncs such as np.exp, np.log and np.sqrt: "
    "`a + Free(0.0) * condition` for a choice, `s[:, None] * s` for an outer product, and "
    "`Free(0.0) * column + Free(0.0) * other` for a sum. For anything else, write a dataclass "
    "that subclasses tm.Shocks and compute it in draw"
)


def _operator(operation: str, reflected: bool = False) -> Callable[..., Any]:
    def method(self: "Symbolic", *other: Any) -> Any:
        return self._apply(operation, (*other, self) if reflected else (self, *other))

    return method


def _refusal(what: str) -> Callable[..., NoReturn]:
    def method(self: "Symbolic", *_: Any, **__: Any) -> NoReturn:
        raise InputError(f"Free has no value until it is estimated, so it cannot {what}")

    return method


class Symbolic:
    """A value that depends on free parameters. `==` tells whether two are the same object."""

    __pandas_priority__ = 10_000  # makes `series * Free(...)` reach __rmul__

    def _apply(self, operation: str, operands: tuple[Any, ...]) -> "Symbolic":
        return _combined(operation, [_operand(item) for item in operands])

    def _tree(self) -> "Symbolic":
        """Itself as an `Expression`, or as the bare marker that it is."""
        return self

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __pow__, __rpow__ = _operator("power"), _operator("power", True)
    __matmul__, __rmatmul__ = _operator("matmul"), _operator("matmul", True)
    __neg__, __pos__, __abs__ = _operator("negative"), _operator("positive"), _operator("absolute")

    __lt__ = __le__ = __gt__ = __ge__ = _refusal(
        "be compared; bound it with Free(start, lower=..., upper=...), or use np.maximum"
    )
    __float__ = __int__ = __complex__ = _refusal(
        "become a number; use np.exp(...) and the like in place of float() and the math module"
    )
    __array__ = __iter__ = _refusal(
        "go into an array or a loop; pass a plain list or dict such as [Free(0.5), 1.0], or "
        "multiply an array by it (for `frame @ ...`, write `frame.to_numpy() @ ...`)"
    )
    __xor__ = __rxor__ = _refusal("take ^; write a power as **")
    __round__ = __floordiv__ = __rfloordiv__ = __mod__ = __rmod__ = _refusal(
        f"be rounded, which is not smooth; {_CURE}"
    )

    sum = mean = dot = reshape = ravel = clip = astype = to_numpy = _refusal(
        f"take the methods of an array; {_CURE}"
    )

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        name = _SYNONYMS.get(ufunc.__name__, ufunc.__name__)
        if "out" in options:
            raise InputError("Free cannot be written into an array; write `a = a * b` for `a *= b`")
        if name not in _UFUNCS or method != "__call__" or options:
            called = name if method == "__call__" else f"{name}.{method}"
            raise InputError(f"Free cannot go through np.{called}({', '.join(options)}); {_CURE}")
        return self._apply(name, operands)

    def __array_function__(self, function: Callable[..., Any], *_: Any) -> NoReturn:
        raise InputError(f"Free cannot go through np.{function.__name__}(); {_CURE}")

    def __getitem__(self, key: Any) -> "Expression":
        try:
            return _taken(self._tree(), _places(self._tree())[key])
        except (LookupError, TypeError, ValueError, pd.errors.InvalidIndexError) as error:
            raise InputError(
                f"an expression in Free of shape {_shape(self._tree())} cannot be indexed by "
                f"{key!r} ({error}); index it as you would the array or pandas object it is made of"
            ) from None

    @property
    def T(self) -> "Expression":
        """The transpose."""
        return _taken(self._tree(), _places(self._tree()).T)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Expression(Symbolic):
    """A ufunc by its name, "stack" or "take", applied to markers, arrays and other expressions.

    "take" picks the entries of its first operand at the flat positions in its second. `axes` holds
    the labels of the result, if it has any.
    """

    operation: str
    operands: tuple[Any, ...]
    axes: tuple[pd.Index, ...] = ()

    def __post_init__(self) -> None:
        if self.operation not in (*_UFUNCS, "stack", "take"):
            raise InputError(f"Free cannot go through {self.operation!r}; {_CURE}")

    @functools.cached_property
    def start(self) -> np.ndarray:
        """Its value at the starts, without labels."""
        return _computed(self.operation, [start_of(item) for item in self.operands])

    def __repr__(self) -> str:
        shown = [_text(item, self.operation in _SIGNS) for item in self.operands]
        if self.operation in _SIGNS:
            return f" {_SIGNS[self.operation]} ".join(shown)
        return f"{self.operation}({', '.join(shown)})"


def _text(item: Any, is_term: bool) -> str:
    if isinstance(item, Expression):
        return f"({item!r})" if is_term and item.operation in _SIGNS else repr(item)
    if isinstance(item, Symbolic):
        return f"Free({start_of(item):g})"
    return "array" if np.ndim(item) else f"{item:g}"


def start_of(item: Any) -> Any:
    """An operand's value at the starts, without labels."""
    return item.start if isinstance(item, Symbolic) else item  # type: ignore[attr-defined]


def _shape(item: Any) -> tuple[int, ...]:
    return np.shape(start_of(item))


def _axes(item: Any) -> tuple[pd.Index, ...]:
    return tuple(item.axes) if isinstance(item, Expression | pd.Series | pd.DataFrame) else ()


def _labelled(array: Any, axes: tuple[pd.Index, ...]) -> Any:
    if not axes:
        return array
    return pd.Series(array, *axes) if len(axes) == 1 else pd.DataFrame(array, *axes)


def _places(item: Any) -> Any:
    """The flat position of each entry, under the item's labels."""
    shape = _shape(item)
    return _labelled(np.arange(np.prod(shape, dtype=int)).reshape(shape), _axes(item))


def _taken(item: Any, places: Any) -> Expression:
    return Expression("take", (item, np.asarray(places)), _axes(places))


def is_symbolic(value: Any) -> bool:
    """Whether a marker stands in it, at any depth of lists and dicts."""
    if isinstance(value, Mapping | list | tuple):
        return any(map(is_symbolic, value.values() if isinstance(value, Mapping) else value))
    return isinstance(value, Symbolic)


def _operand(value: Any) -> Any:
    """A marker, an expression, or a copy of fixed numbers under their labels."""
    if isinstance(value, Symbolic):
        return value._tree()
    if not is_symbolic(value):
        value = pd.Series(value) if isinstance(value, Mapping) else value
        return _labelled(inputs.as_floats(value, "what Free is combined with"), _axes(value))
    if isinstance(value, Mapping):
        items = [_operand(item) for item in value.values()]
        return _checked("stack", items, (pd.Index(list(value)),))
    items = [_operand(item) for item in value]
    if any(map(_axes, items)):
        raise InputError("a list beside Free would lose its items' labels; use .to_numpy() on them")
    return _checked("stack", items, ())


def _aligned(item: Any, wanted: tuple[pd.Index, ...]) -> Any:
    given = _axes(item)
    if all(old.equals(new) for old, new in zip(given, wanted, strict=True)):
        return item
    name = "a term of an expression in Free"
    orders = [inputs.positions(old, new, name) for old, new in zip(given, wanted, strict=True)]
    if isinstance(item, Symbolic):
        return _taken(item, np.asarray(_places(item))[np.ix_(*orders)])
    return item.to_numpy()[np.ix_(*orders)]


def _combined(operation: str, operands: list[Any]) -> Expression:
    """Labels align as in pandas, a Series with a frame's columns, but must be the same set."""
    if operation == "matmul":
        return _product(*operands)
    axes = max(map(_axes, operands), key=len)
    aligned = [_aligned(item, axes[len(axes) - len(_axes(item)) :]) for item in operands]
    return _checked(operation, aligned, axes)


def _product(left: Any, right: Any) -> Expression:
    outer = [*_axes(left)[:-1], *_axes(right)[1:]]
    if outer and not _axes(left):
        outer = [*map(pd.RangeIndex, _shape(left)[:-1]), *outer]
    if outer and not _axes(right):
        outer = [*outer, *map(pd.RangeIndex, _shape(right)[1:])]
    if _axes(left) and _axes(right):
        right = _aligned(right, (_axes(left)[-1], *_axes(right)[1:]))
    return _checked("matmul", [left, right], tuple(outer))


def _checked(operation: str, operands: list[Any], axes: tuple[pd.Index, ...]) -> Expression:
    bare = tuple(item if isinstance(item, Symbolic) else np.array(item) for item in operands)
    expression = Expression(operation, bare, axes)
    shapes = " and ".join(str(_shape(item)) for item in bare)
    problem = f"an expression in Free cannot {operation} the shapes {shapes}"
    try:
        shape = expression.start.shape
    except ValueError:
        raise InputError(f"{problem}; give them shapes that NumPy could combine") from None
    if axes and shape != tuple(map(len, axes)):
        raise InputError(f"{problem} and keep their labels; drop them first, with .to_numpy()")
    return expression


def _computed(operation: str, values: list[Any]) -> Any:
    is_jax = any(isinstance(value, jax.Array) for value in values)
    xp, special = (jnp, jax.scipy.special) if is_jax else (np, scipy.special)
    if operation == "take":
        return xp.asarray(xp.ravel(values[0])[values[1]])
    arrays = [xp.asarray(value, float) for value in values]
    if operation == "stack":
        return xp.stack(arrays)
    if operation == "power" and is_jax:  # an infinite gap would make the derivative NaN
        arrays[1] = jnp.nan_to_num(arrays[1], nan=jnp.nan)
    with np.errstate(all="ignore"):  # the field that gets the result refuses NaN by name
        return xp.asarray(getattr(special if operation == "expit" else xp, operation)(*arrays))


def evaluate(value: Symbolic, number: Callable[[Any], Any]) -> Any:
    """Its value with `number(marker)` for each marker.

    Python numbers give a float, an array or a pandas object. JAX arrays and tracers give a JAX
    array, whose entries stand in the same order.
    """

    def visit(item: Any) -> Any:
        if isinstance(item, Expression):
            return _computed(item.operation, [visit(operand) for operand in item.operands])
        return number(item) if isinstance(item, Symbolic) else item

    tree = value._tree()
    result = visit(tree)
    if isinstance(result, jax.Array):
        return result
    return _labelled(result, _axes(tree)) if np.ndim(result) else float(result)


def leaves(tree: Any, parent: Expression | None = None) -> Iterator[tuple[Any, Expression | None]]:
    """Each use of a marker from left to right, with the expression that it is an operand of."""
    if isinstance(tree, Expression):
        for operand in tree.operands:
            yield from leaves(operand, tree)
    elif isinstance(tree, Symbolic):
        yield tree, parent
