"""The package's own classes that a file may hold, and which of their fields it holds.

To store another dataclass or named tuple, add its line to `RESULTS` or `_PARTS`, a row to the table
in `values`, and a file to tests/fixtures. The name on the left is the stored `kind`: it
stays, even if the class is renamed. A field added to a stored class needs a default.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..analysis.profiles import Profile
from ..estimation.training.result import Trained
from ..model.design import Block, Design
from ..model.markets import Markets
from ..model.matching import Matching, labelled_matching
from ..model.nonlinear.interface import Frozen
from ..model.nonlinear.products import Predictor, Product, Products
from ..model.shocks import (
    AttributeShocks,
    Free,
    Logit,
    NeighbourShocks,
    NestedLogit,
    Probit,
    Shocks,
    Sum,
)
from ..model.shocks.expressions import Expression
from ..model.shocks.free import Multiple
from ..model.variables import Variable
from ..results.continuous_affinity import Affinity
from ..results.continuous_wages import WageFit
from ..results.equilibrium import Assignment, Equilibrium
from ..results.fit import ChiSquaredTest, Fit, LikelihoodRatioTest
from ..results.markets import Decomposition, Sorting
from ..support import inputs
from ..support.errors import InputError


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class UnsavedShocks(Shocks):
    """Stands for a user's own distribution, whose code a file does not hold."""

    description: str
    markers: list[Any]  # its free parameters, so that the fit's count of them still holds

    def draw(self, key: jax.Array, own_type: jax.Array, n_partners: int) -> jax.Array:
        raise InputError(
            f"the shocks {self.description} are your own class, which a saved file only describes; "
            "to draw from them, pass them in: tm.load(path, shocks=...)"
        )

    def __repr__(self) -> str:
        return self.description


# What `save` takes and `load` returns.
RESULTS: dict[str, type] = {
    "Equilibrium": Equilibrium,
    "Fit": Fit,
    "Matching": Matching,
    "Markets": Markets,
    "Sorting": Sorting,
    "Decomposition": Decomposition,
    "Affinity": Affinity,
    "WageFit": WageFit,
    "Profile": Profile,
    "Trained": Trained,
}
_PARTS: dict[str, type] = {
    "Assignment": Assignment,
    "Block": Block,
    "Design": Design,
    "Products": Products,
    "Product": Product,
    "Predictor": Predictor,
    "Frozen": Frozen,
    "Variable": Variable,
    "ChiSquaredTest": ChiSquaredTest,
    "LikelihoodRatioTest": LikelihoodRatioTest,
    "Logit": Logit,
    "NestedLogit": NestedLogit,
    "Probit": Probit,
    "AttributeShocks": AttributeShocks,
    "NeighbourShocks": NeighbourShocks,
    "Sum": Sum,
    "UnsavedShocks": UnsavedShocks,
    "Free": Free,
    "Multiple": Multiple,
    "Expression": Expression,
}
RECORDS = RESULTS | _PARTS
KINDS = {record: kind for kind, record in RECORDS.items()}

# All that a reader of version 1 knows, so this never changes.
_VERSION_1 = {
    "Equilibrium": "value matching surplus transfers u v x_utility y_utility gap infeasibility "
    "method x_assignment y_assignment timings history settings",
    "Fit": "params names covariance simulation_errors data fitted basis transfers shocks "
    "specification value gap method sampling sample_size shock_params shock_names draws seed "
    "scheme statistics test notes timings history settings",
    "Matching": "couples x_singles y_singles x_labels y_labels has_singles",
    "Assignment": "types choices weights split_individuals split_choices split_masses",
    "ChiSquaredTest": "statistic df p_value",
    "Logit": "scale",
    "NestedLogit": "nests rho scale",
    "Probit": "scale cov loadings",
    "AttributeShocks": "attributes scales residual",
    "UnsavedShocks": "description markers",
    "Free": "id start name lower upper",
    "Multiple": "factor pattern",
}
_NEW_IN_VERSION_3 = ("Profile", "LikelihoodRatioTest", "Variable", "Design", "Trained")
_SORTING_2 = ("ratio", "diagonal", "log_odds", "level")  # its other fields are new in version 3
_TABLES = ("forbidden", "unreported", "variances")
_OF_THE_FILE = {"variables", "fates"}  # new in version 3
_DECLARED = (*_TABLES, "notes", *sorted(_OF_THE_FILE))


def version_of(kind: str, fields: dict[str, Any]) -> int:
    """The oldest version that can hold such a record."""
    if kind in _VERSION_1 and fields.keys() <= set(_VERSION_1[kind].split()):
        return 1
    if kind == "Sorting" and fields.keys() - _SORTING_2:
        return 3
    return 3 if kind in _NEW_IN_VERSION_3 or _OF_THE_FILE & fields.keys() else 2


def stored_fields(record: Any) -> dict[str, Any]:
    """Its fields, less those that version 1 lacks for its kind and that hold their defaults."""
    if isinstance(record, Markets):
        return {"matchings": dict(record), "names": record.names}
    if isinstance(record, Design):
        record = record.without_code()
    if isinstance(record, tuple):
        return record._asdict()  # type: ignore[attr-defined]
    if isinstance(record, Matching):
        kind, names = "Matching", [*_VERSION_1["Matching"].split(), *_DECLARED]
        defaults = {name: getattr(Matching, name) for name in _DECLARED}
    else:
        kind, fields = KINDS[type(record)], dataclasses.fields(record)
        names = [field.name for field in fields]
        defaults = {
            f.name: f.default if f.default_factory is dataclasses.MISSING else f.default_factory()
            for f in fields
        }
    always = _VERSION_1[kind].split() if kind in _VERSION_1 else names
    always = list(_SORTING_2) if kind == "Sorting" else always
    values = {name: getattr(record, name) for name in names}
    return {k: v for k, v in values.items() if k in always or not _is_default(v, defaults[k])}


def _is_default(value: Any, default: Any) -> bool:
    if type(value) is not type(default):
        return False
    if isinstance(default, np.ndarray):
        return np.array_equal(value, default)
    return not value if default in ((), [], {}) else bool(value == default)


def restored(kind: str, fields: dict[str, Any]) -> Any:
    """The inverse of `stored_fields`."""
    record = _matching(fields) if kind == "Matching" else RECORDS[kind](**fields)
    for name, shape in _shapes(record).items():
        if (found := getattr(getattr(record, name), "shape", None)) != shape:
            raise ValueError(f"the {name} of its {kind} should have the shape {shape}, not {found}")
    return record


def _shapes(record: Any) -> dict[str, tuple[int, ...]]:
    """The shapes that its other fields imply, which its class takes on trust."""
    match record:
        case Matching():
            rows, columns = record.couples.shape
            return {"x_labels": (rows,), "y_labels": (columns,)}
        case Equilibrium():
            table = rows, columns = record.matching.couples.shape
            by_type = {"x_utility": (rows,), "y_utility": (columns,)}
            return {"surplus": table, "transfers": table, **by_type}
        case Assignment():
            people, parts = (len(record.types),), (len(record.split_individuals),)
            by_part = {"split_choices": parts, "split_masses": parts}
            return {"choices": people, "weights": people, **by_part}
        case Fit():
            own, shocks = len(record.names), len(record.shock_names)
            return {"params": (own,), "shock_params": (shocks,), "covariance": (own + shocks,) * 2}
    return {}


def _matching(fields: dict[str, Any]) -> Matching:
    matching = labelled_matching(**{k: v for k, v in fields.items() if k not in _DECLARED})
    # Not through `declare`, which holds data to rules that a model's matching need not meet.
    for name in (name for name in _DECLARED if name in fields):
        value = fields[name]
        table = value.couples if name == "variances" else value
        if name in _TABLES and table.shape != matching.couples.shape:
            raise ValueError(f"a matching's {name} has the shape {table.shape}")
        setattr(matching, name, inputs.frozen(value) if isinstance(value, np.ndarray) else value)
    return matching
