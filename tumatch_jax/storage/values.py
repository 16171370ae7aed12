"""Results as JSON values and numeric arrays, and back.

A file can name only the kinds here and in `records`, so reading one never imports or runs anything.
Files already written must stay readable: add kinds and optional fields, and change none. A file has
the lowest version that can hold it; a change that an older release could not read raises that.

A file is a ZIP archive of `result.json` and of arrays in NumPy's `.npy` format. The document is

    {"format": "tumatch-jax", "version": 1, "written_by": "0.1.0", "result": {"kind": "Fit", ...}}

Null, booleans, finite numbers, strings and lists stand for themselves. Any other value is an object
with a `kind`, whose members are again values. Version 1 has:

    array              `file`, its name in the archive
    float              `text`: "nan", "inf" or "-inf"
    tuple, dict        `items`; those of a dict are [key, value] pairs
    objects            `items` and `shape` of an array of labels
    interval           `left`, `right`, `closed`
    date, timestamp    `text`, in ISO 8601
    index              `values`, `dtype`, `name`
    range_index        `start`, `stop`, `step`, `name`
    interval_index     `left`, `right`, `closed`, `name`
    categorical_index  `codes`, `categories`, `ordered`, `name`
    multi_index        `levels`, `codes`, `names`
    series, frame      `index` and `values`; a frame has `columns`, and an index of values for each
    Matching           `couples`, `x_singles`, `y_singles`, `x_labels`, `y_labels`, `has_singles`
    Fit, Equilibrium, Assignment, ChiSquaredTest   their fields; a missing one has its default
    Logit, NestedLogit, Probit, AttributeShocks    their arguments
    Free               `start`, `name`, `lower`, `upper`, and an `id` that tied markers share
    Multiple           `factor`, a `Free`, and `pattern`
    UnsavedShocks      `description` of the user's own class, and its free `markers`

Version 2 adds:

    Matching           `forbidden`, `unreported`, `variances` and `notes`, each only if it is set
    Fit, Equilibrium   later fields, each only if it is off its default
    Markets            `matchings`, a dict by market, and `names`
    Block              one market's part of a pooled basis: `table`, and the `columns` it fills
    Sorting, Decomposition, Affinity, WageFit      their fields
    series             `name`, if it has one
    NeighbourShocks    its arguments
    Sum                `parts`, a tuple of distributions
    Expression         `operation`, `operands`, and `axes`, the labels of its value

An operand is a `Free`, an array or an expression. An operation is the name of a NumPy ufunc from a
fixed list, "expit", "stack", or "take", which picks the entries of its first operand at the flat
positions in its second.

Version 3 adds:

    Profile, Trained, LikelihoodRatioTest          their fields
    Sorting            its fields from `altham` on
    Matching           `fates`, a dict of (rows, first row), and `variables`, a dict of `Variable`
    Variable           `levels`, `order`, `decimal`, and `aliases` as (name, level) pairs
    Design             the `basis` of a fit that is not linear: `names`, `blocks`, `notes`, the
                       estimates as `settled`, `labels`, and `nonlinear`, one of the next two
    Products           `terms`, each a `Product` of `Predictor`s, with the fields of those classes
    Frozen             `params`, and each market's surplus and slopes as `tangents`
"""

import datetime
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from ..model.matching import Matching
from ..model.shocks import Free, Shocks
from ..model.shocks.free import free_parameters
from ..results.tables import describe
from ..support.errors import InputError
from .records import KINDS, RECORDS, restored, stored_fields, version_of

VERSION = 3
_UNBACKED = 10**6  # labels that a table without values may have


def _objects(items: list[Any], shape: list[int]) -> np.ndarray:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _frame(columns: pd.Index, index: pd.Index, values: list[pd.Index]) -> pd.DataFrame:
    series = {k: pd.Series(column, index) for k, column in enumerate(values)}
    return pd.DataFrame(series, index).set_axis(columns, axis=1)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "float": lambda text: float(text),
    "tuple": lambda items: tuple(items),
    "dict": lambda items: dict(items),
    "objects": _objects,
    "interval": pd.Interval,
    "timestamp": lambda text: pd.Timestamp(text),
    "date": lambda text: datetime.date.fromisoformat(text),
    "index": lambda values, dtype, name: pd.Index(values, dtype, name=name, tupleize_cols=False),
    "range_index": pd.RangeIndex,
    "multi_index": pd.MultiIndex,
    "interval_index": pd.IntervalIndex.from_arrays,
    "categorical_index": lambda codes, categories, ordered, name: pd.CategoricalIndex(
        pd.Categorical.from_codes(codes, categories, ordered), name=name
    ),
    "series": lambda values, index, name=None: pd.Series(values, index).rename(name),
    "frame": _frame,
}


def _index_parts(index: pd.Index) -> tuple[str, dict[str, Any]]:
    def named(*attributes: str) -> dict[str, Any]:
        return {name: getattr(index, name) for name in (*attributes, "name")}

    if isinstance(index, pd.MultiIndex):
        return "multi_index", {n: list(getattr(index, n)) for n in ("levels", "codes", "names")}
    if isinstance(index, pd.RangeIndex):
        return "range_index", named("start", "stop", "step")
    if isinstance(index, pd.CategoricalIndex):
        return "categorical_index", named("codes", "categories", "ordered")
    if isinstance(index, pd.IntervalIndex):
        return "interval_index", named("left", "right", "closed")
    if isinstance(index.dtype, np.dtype):
        values = index.to_numpy()
    else:
        values = index.astype(str) if isinstance(index, pd.PeriodIndex) else index
        values = values.tolist()
    return "index", {"values": values, "dtype": str(index.dtype), **named()}


def _parts(value: Any) -> tuple[str, dict[str, Any]]:
    """The kind of a value, and the arguments from which its builder makes it again."""

    def column(series: pd.Series) -> pd.Index:
        return pd.Index(series, dtype=series.dtype, tupleize_cols=False)

    if type(value) in KINDS:
        return KINDS[type(value)], stored_fields(value)
    match value:
        case Shocks():
            markers = [parameter.marker for parameter in free_parameters((value, value))]
            return "UnsavedShocks", {"description": describe(value), "markers": markers}
        case Matching():  # a user's subclass
            return "Matching", stored_fields(value)
        case _ if type(value).__module__.startswith("tumatch_jax."):
            pass  # a named tuple of ours would come back as a bare one
        case float():
            return "float", {"text": str(value)}
        case tuple():
            return "tuple", {"items": list(value)}
        case Mapping():
            return "dict", {"items": [list(pair) for pair in value.items()]}
        case np.ndarray():
            return "objects", {"items": list(value.ravel()), "shape": list(value.shape)}
        case pd.Interval():
            return "interval", {"left": value.left, "right": value.right, "closed": value.closed}
        case datetime.date():
            kind = "timestamp" if isinstance(value, datetime.datetime) else "date"
            return kind, {"text": value.isoformat()}
        case pd.Index() | pd.api.extensions.ExtensionArray():
            return _index_parts(value if isinstance(value, pd.Index) else pd.Index(value))
        case pd.Series():
            name = {} if value.name is None else {"name": value.name}
            return "series", {"values": column(value), "index": value.index, **name}
        case pd.DataFrame():
            values = [column(series) for _, series in value.items()]
            return "frame", {"columns": value.columns, "index": value.index, "values": values}
    raise InputError(
        f"cannot save {value!r}, a {type(value).__name__}; labels and parameters must be numbers, "
        "text, dates or intervals"
    )


def encode(result: Any) -> tuple[Any, dict[str, np.ndarray], int]:
    """A JSON value, the arrays that it names, and the oldest version that can hold it."""
    version = 1
    arrays: dict[str, np.ndarray] = {}
    markers: dict[Free, int] = {}

    def visit(value: Any) -> Any:
        nonlocal version
        if isinstance(value, np.number | np.bool_ | np.str_):
            value = value.item()
        if value is None or value is pd.NA or value is pd.NaT:
            return None
        if isinstance(value, int | str) or (isinstance(value, float) and math.isfinite(value)):
            return value
        if isinstance(value, list | range):
            return [visit(item) for item in value]
        if isinstance(value, np.ndarray | jax.Array) and not np.dtype(value.dtype).hasobject:
            name = f"{len(arrays)}.npy"
            arrays[name] = np.asarray(value)
            return {"kind": "array", "file": name}
        kind, parts = _parts(value)
        if kind == "Free":
            parts = {"id": markers.setdefault(value, len(markers)), **parts}
        if kind in RECORDS:
            version = max(version, version_of(kind, parts))
        elif kind == "series" and "name" in parts:
            version = max(version, 2)
        return {"kind": kind, **{name: visit(part) for name, part in parts.items()}}

    content = visit(result)
    return content, arrays, version


def decode(content: Any, read_array: Callable[[str], np.ndarray], size: int) -> Any:
    """The inverse of `encode`, for a file that unpacks to `size` bytes."""
    markers: dict[int, Free] = {}

    def visit(value: Any) -> Any:
        if isinstance(value, list):
            return [visit(item) for item in value]
        if not isinstance(value, dict):
            return value
        kind = value["kind"]
        parts = {name: visit(part) for name, part in value.items() if name != "kind"}
        if kind == "array":
            return read_array(parts["file"])
        if kind == "Free":
            identity = parts.pop("id")  # one object in two places is one parameter
            return markers.setdefault(identity, Free(**parts))
        if kind in RECORDS:
            return restored(kind, parts)
        if kind not in _BUILDERS:
            raise ValueError(f"it holds the unknown kind {kind!r}")
        built = _BUILDERS[kind](**parts)
        # A range takes no room in the file, but whatever is built on it would.
        if kind == "range_index" and len(built) > size + _UNBACKED:
            raise ValueError(f"it has {len(built):,} labels, and fewer values")
        return built

    return visit(content)
