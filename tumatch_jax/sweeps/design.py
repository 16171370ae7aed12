"""Digests of everything that decides a trial's results, so that a store can refuse another design.

That is the trial's code and default arguments, apart from comments, docstrings and layout; the
content of what it binds or names, down to tied `Free` markers and declared orders of labels; and in
the same way the user's own functions and classes among those. Code is read from its source when the
sweep starts, or is compared by its bytecode if it has none.

Digests must agree between processes, machines and Pythons, which pickles and bytecode do not.
Stores keep them: a change here makes old stores look like other designs. So each part has two,
joined by a space. The first is that of version 0.1.0. The second holds details that the first
cannot see, and only stores that recorded it are held to it.
"""

import ast
import contextlib
import dataclasses
import dis
import functools
import hashlib
import inspect
import json
import os
import sys
import types
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .own_objects import own_contents

_PACKAGE = __name__.partition(".")[0]
_MUTATORS = ("append", "extend", "add", "update", "pop", "clear", "write")


def trial_design(trial: Callable[..., Any]) -> dict[str, str]:
    """A digest for each part of a trial, by the name that a refusal shows."""
    parts: dict[str, Any] = {}
    positional: tuple[Any, ...] = ()
    while isinstance(trial, functools.partial):
        parts = {f"argument {name}": value for name, value in trial.keywords.items()} | parts
        positional, trial = trial.args + positional, trial.func
    parts |= {f"argument {place}": value for place, value in enumerate(positional)}
    home = getattr(trial, "__module__", None)
    if isinstance(trial, types.FunctionType):
        return digests(parts | _function_parts(trial), home)
    return digests(parts | {"trial": trial}, home)


def digests(parts: Mapping[str, Any], home: str | None = None) -> dict[str, str]:
    """Digest each value. Installed code counts by its name alone, unless its module is `home`."""
    walk = _Walk(home)
    return {name: " ".join(walk.digests(parts[name])) for name in sorted(parts)}


def _is_users(module: str, home: str | None) -> bool:
    if _is_ours(module) or module.partition(".")[0] in sys.stdlib_module_names:
        return False
    file = getattr(sys.modules.get(module), "__file__", None)
    installed = file is None or {"site-packages", "dist-packages"} & set(Path(file).parts)
    return module in (home, "__main__") or not installed


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] == _PACKAGE


def _hashed(texts: list[str]) -> str:
    return hashlib.sha256(json.dumps(texts).encode()).hexdigest()


class _Walk:
    """One pass over the values of a design."""

    def __init__(self, home: str | None) -> None:
        self.home = home
        self.markers: dict[Any, int] = {}

    def digests(self, value: Any, parents: tuple[int, ...] = ()) -> tuple[str, str]:
        """(digest, digest of the details), the second empty if there are none."""
        if id(value) in parents:
            return "cycle", ""
        kind, *contents = _contents(value, self.home)
        detail = self._detail(value)
        children = [self.digests(item, (*parents, id(value))) for item in contents]
        children = sorted(children) if isinstance(value, set | frozenset) else children
        details = [detail, *(details for _, details in children)]
        digest = _hashed([kind, *(digest for digest, _ in children)])
        return digest, _hashed(details) if any(details) else ""

    def _detail(self, value: Any) -> str:
        if isinstance(value, types.FunctionType) and _is_ours(str(value.__module__)):
            # tm.estimate and tm.large.estimate have one name.
            at_root = getattr(sys.modules[_PACKAGE], value.__name__, None) is value
            return "root" if at_root else ""
        if _is_ours(type(value).__module__) and type(value).__name__ == "Free":
            return str(self.markers.setdefault(value, len(self.markers)))  # which are tied
        columns = value.levels if isinstance(value, pd.MultiIndex) else [value]
        if isinstance(value, pd.DataFrame):
            columns = [column for _, column in value.items()]
        kinds = [c.dtype for c in columns if isinstance(c, pd.Index | pd.Series)]
        orders: list[Any] = [
            k.categories.tolist() if getattr(k, "ordered", False) else [] for k in kinds
        ]
        return self.digests(orders)[0] if any(orders) else ""


def _same(first: Any, second: Any) -> bool:
    alike = type(first) is type(second)
    return alike and _Walk(None).digests(first) == _Walk(None).digests(second)


def _contents(value: Any, home: str | None) -> list[Any]:
    """A text that describes the value, then the values it is made of."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if value is None or type(value) in (bool, int, float, complex, str, bytes, range):
        return [ascii(value)]
    if _is_ours(type(value).__module__) and not isinstance(value, Exception):
        return own_contents(value, _same)
    if isinstance(value, os.PathLike):
        return ["path", os.fspath(value)]
    if isinstance(value, Mapping):
        return ["mapping", *value.items()]
    if isinstance(value, list | tuple | set | frozenset):
        return ["sequence" if isinstance(value, list | tuple) else "set", *value]
    if isinstance(value, types.ModuleType):
        return ["module", value.__name__]
    if isinstance(value, types.CodeType):
        return ["bytecode", value.co_code, value.co_names, value.co_consts]
    if isinstance(value, types.MethodType):
        return ["method", value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return ["partial", value.func, value.args, sorted(value.keywords.items())]
    if isinstance(value, types.FunctionType | type):
        return _definition(value, home)
    if isinstance(value, pd.Index):
        return ["index", list(value.names), value.tolist()]
    if isinstance(value, pd.Series):
        return ["series", value.index, value.to_numpy()]
    if isinstance(value, pd.DataFrame):
        return ["frame", value.index, value.columns, *(c.to_numpy() for _, c in value.items())]
    if hasattr(value, "__array__") and hasattr(value, "shape"):
        return _array(value)
    if callable(value) and hasattr(value, "__wrapped__"):  # jax.jit, functools.cache
        return ["wrapper", value.__wrapped__]
    return ["object", type(value), _state(value)]


def _array(value: Any) -> list[Any]:
    if str(getattr(value, "dtype", "")).startswith("key<"):  # JAX keys refuse to become arrays
        import jax

        value = jax.random.key_data(value)
    array = np.asarray(value)
    if array.dtype.hasobject or np.ma.isMaskedArray(value):
        return ["objects", value.tolist()]
    return [f"array {array.dtype.str} {array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}"]


def _definition(value: Any, home: str | None) -> list[Any]:
    if not _is_users(str(value.__module__), home):
        # Public names outlast the private modules that define them.
        name = f"{str(value.__module__).partition('.')[0]} {value.__qualname__}"
        cells = _captured(value) if "<locals>" in name else {}
        return [name, *sorted(cells.items())]
    if isinstance(value, types.FunctionType):
        return ["function", *sorted(_function_parts(value).items())]
    special = ("__call__", "__post_init__" if dataclasses.is_dataclass(value) else "__init__")
    members = {
        name: getattr(member, "fget", None) or getattr(member, "__func__", member)
        for name, member in vars(value).items()
        if name in special or not name.startswith(("__", "_abc_"))
    }
    return [f"class {value.__name__}", value.__bases__, *sorted(members.items())]


def _state(value: Any) -> Any:
    kind = type(value)
    if isinstance(value, functools.cached_property):
        return value.func
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
        return {name: getattr(value, name, None) for name in sorted(names)}
    try:
        recipe = value.__reduce_ex__(4)
    except Exception:  # a lock or an open file: only its type counts
        return None
    if isinstance(recipe, str):
        return recipe
    parts = [list(part) if isinstance(part, Iterator) else part for part in recipe[1:]]
    if len(parts) > 1 and isinstance(parts[1], dict):
        parts[1] = {
            name: item
            for name, item in sorted(parts[1].items(), key=lambda pair: str(pair[0]))
            if not isinstance(getattr(kind, str(name), None), functools.cached_property)
        }
    return parts


def _function_parts(function: types.FunctionType) -> dict[str, Any]:
    """Its code, its defaults, and the outer variables that it reads but does not write to."""
    tree = _syntax_tree(function.__code__)
    names = _global_names(function.__code__) & function.__globals__.keys()
    variables = {name: function.__globals__[name] for name in names} | _captured(function)
    written = set(_written_names(tree)) if tree else set()
    return {
        "code": json.dumps(_plain_syntax(tree)) if tree else function.__code__,
        "defaults": (function.__defaults__, function.__kwdefaults__),
        **{f"variable {name}": item for name, item in variables.items() if name not in written},
    }


def _captured(function: Any) -> dict[str, Any]:
    found = {}
    for place, cell in enumerate(getattr(function, "__closure__", None) or ()):
        with contextlib.suppress(ValueError):  # a variable that has no value yet
            found[function.__code__.co_freevars[place]] = cell.cell_contents
    return found


def _global_names(code: types.CodeType) -> set[str]:
    names = {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}
    return names.union(*(_global_names(c) for c in code.co_consts if inspect.iscode(c)))


def _syntax_tree(code: types.CodeType) -> ast.AST | None:
    """The parsed `def`, if its source can be found. A lambda's cannot be told from its line's."""
    if code.co_name == "<lambda>":
        return None
    try:
        source = inspect.getsource(code)
        tree: Any = ast.parse(f"if 1:\n{source}" if source[0].isspace() else source).body[0]
    except (OSError, SyntaxError, IndexError):
        return None
    tree = tree.body[0] if isinstance(tree, ast.If) else tree
    return tree if isinstance(tree, ast.FunctionDef) and tree.name == code.co_name else None


def _plain_syntax(node: Any) -> Any:
    """A tree without positions, docstrings or the empty fields that Python versions add."""
    if isinstance(node, list):
        return [_plain_syntax(item) for item in node if not _is_filler(item)]
    if isinstance(node, ast.Constant):
        return ascii(node.value)
    if not isinstance(node, ast.AST):
        return node
    fields = {name: _plain_syntax(item) for name, item in ast.iter_fields(node)}
    return [type(node).__name__, sorted((k, v) for k, v in fields.items() if v not in (None, []))]


def _is_filler(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _written_names(tree: ast.AST) -> Iterator[str]:
    """Counters, logs and caches: they change as trials run, so they cannot be part of a design."""
    for node in ast.walk(tree):
        match node:
            case ast.Global(names) | ast.Nonlocal(names):
                yield from names
            case (
                ast.Subscript(ast.Name(name), ctx=ast.Store())
                | ast.Attribute(ast.Name(name), ctx=ast.Store())
                | ast.Attribute(ast.Name(name), "setdefault")
            ):
                yield name
            case ast.Expr(ast.Call(ast.Attribute(ast.Name(name), method))) if method in _MUTATORS:
                yield name
