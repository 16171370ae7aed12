"""Normal shocks: any covariance, factor loadings, or a sum over attributes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...support import inputs
from ...support.errors import InputError
from . import transforms
from .base import (
    BuiltIn,
    Sampler,
    by_group,
    by_own_type,
    check_scale,
    numbers,
    partner_column,
    per_type,
)
from .free import at_start, ranged
from .terms import Dense, Factors, Grouping, Independent, Reader, Term, read_plainly


@dataclass(frozen=True, eq=False, repr=False)
class Probit(BuiltIn):
    """Normal shocks with mean 0 and covariance scale² · (cov + loadings · loadingsᵀ).

    With neither `cov` nor `loadings` the shocks are independent. Rows run over the options, staying
    single first; a leading axis varies either by own type. In a DataFrame, the one label that is
    not a partner type stands for staying single.

    Args:
        scale: a number, or one per own type.
        cov: (options, options), positive semidefinite; a number is that multiple of the identity.
        loadings: (options, factors), on independent standard normal factors.
    """

    scale: Any = ranged(1e-6, default=1.0)
    cov: Any = ranged(0.0, default=None)
    loadings: Any = None

    def _check(self) -> None:
        check_scale(self.scale, "scale")
        if self.loadings is not None:
            numbers(self.loadings, "loadings")
        if isinstance(self.cov, pd.DataFrame):
            _square_root(numbers(inputs.aligned(self.cov, "cov", *[self.cov.index] * 2), "cov"))
        elif self.cov is not None and numbers(self.cov, "cov").ndim:
            _square_root(numbers(self.cov, "cov"))
        elif self.cov is not None:
            check_scale(self.cov, "cov")

    def _sampler(self, own: pd.Index, partners: pd.Index) -> Sampler:
        scale = by_own_type(self.scale, "scale", own)
        options = len(partners) + 1
        cov = 1.0 if self.cov is None and self.loadings is None else at_start(self.cov)
        if cov is not None and np.ndim(cov) == 0:
            if self.loadings is None:
                return Sampler(
                    transforms.independent, {"scale": scale * np.sqrt(float(cov))}, options
                )
            cov = cov * np.eye(options)
        blocks = []
        if cov is not None:
            blocks.append(_square_root(_over_options(cov, "cov", own, partners)))
        if self.loadings is not None:
            blocks.append(_over_options(at_start(self.loadings), "loadings", own, partners))
        return _factor_sampler(scale, blocks)

    def _terms(self, own: pd.Index, partners: pd.Index, read: Reader) -> list[Term]:
        def table(value: Any, name: str) -> Any:
            return read(value, lambda given: _over_options(at_start(given), name, own, partners))

        scale = per_type(self.scale, "scale", own, read)
        cov = 1.0 if self.cov is None and self.loadings is None else self.cov
        terms: list[Term] = []
        if cov is not None and np.ndim(at_start(cov)) == 0:
            terms.append(Independent(scale**2 * per_type(cov, "cov", own, read)))
        elif cov is not None:
            terms.append(Dense(scale[:, None, None] ** 2 * table(cov, "cov")))
        if self.loadings is not None:
            terms.append(Factors(scale[:, None, None] * table(self.loadings, "loadings")))
        return terms


@dataclass(frozen=True, eq=False, repr=False)
class AttributeShocks(BuiltIn):
    """One independent normal shock per level of each attribute, summed over a partner's levels.

    Partner types that share a level share its shock. Staying single counts as a level of its own
    in every attribute, so all options have the same variance.

    Args:
        attributes: a (partner types, attributes) table of levels, or the attributes' names.
        scales: standard deviations: a number, one per attribute, or (own types, attributes).
        residual: standard deviation of a further independent shock on every option.
    """

    attributes: Any
    scales: Any = ranged(0.0)
    residual: Any = ranged(0.0, default=0.0)

    def _check(self) -> None:
        check_scale(self.scales, "scales")
        check_scale(self.residual, "residual")

    def _columns(self) -> dict[Any, Any]:
        given = [self.attributes] if isinstance(self.attributes, str) else self.attributes
        if isinstance(given, pd.DataFrame | dict):
            return dict(given.items())
        if isinstance(given, list | tuple) and all(isinstance(name, str) for name in given):
            return {name: name for name in given}
        table = np.array(given, dtype=object)
        if table.ndim != 2:
            raise InputError(
                f"attributes has shape {table.shape}; give a (partner types, attributes) table "
                "or a list of attribute names"
            )
        return {k: list(column) for k, column in enumerate(table.T)}

    def _groupings(self, own: pd.Index, partners: pd.Index, read: Reader) -> list[Grouping]:
        columns = self._columns()
        if not columns:
            raise InputError("attributes is empty; give at least one attribute")
        names = pd.Index(list(columns))
        scales = read(self.scales, lambda given: by_group(given, "scales", names, own, "attribute"))
        groupings = []
        for scale, column in zip(scales.T, columns.values(), strict=True):
            codes, levels = pd.factorize(partner_column(column, "attributes", partners))
            groupings.append(
                Grouping(np.eye(len(levels) + 1)[None, np.append(0, codes + 1)], scale)
            )
        return groupings

    def _terms(self, own: pd.Index, partners: pd.Index, read: Reader) -> list[Term]:
        residual = per_type(self.residual, "residual", own, read)
        return [*self._groupings(own, partners, read), Independent(residual**2)]

    def _sampler(self, own: pd.Index, partners: pd.Index) -> Sampler:
        groupings = self._groupings(own, partners, read_plainly)
        blocks = [scale[:, None, None] * members for members, scale in groupings]
        residual = by_own_type(self.residual, "residual", own)
        if residual.any():
            blocks.append(residual[:, None, None] * np.eye(len(partners) + 1))
        return _factor_sampler(np.ones(1), blocks)


def _over_options(value: Any, name: str, own: pd.Index, partners: pd.Index) -> np.ndarray:
    """`cov` or `loadings` as (1 or own, options, columns)."""
    if isinstance(value, pd.Series):
        value = value.to_frame()
    if isinstance(value, pd.DataFrame):
        options = inputs.option_labels(value.index, partners, name)
        value = inputs.aligned(value, name, options, options if name == "cov" else value.columns)
    given = numbers(value, name)
    array = given[:, None] if given.ndim == 1 else given
    array = array[None] if array.ndim == 2 else array
    size = len(partners) + 1
    if array.shape[:-1] not in ((1, size), (len(own), size)) or array.size == 0:
        columns = size if name == "cov" else "factors"
        raise InputError(
            f"{name} has shape {given.shape}; it must be ({size}, {columns}), with staying single "
            f"first, or ({len(own)}, {size}, {columns}) to vary by own type"
        )
    return array


def _square_root(cov: np.ndarray) -> np.ndarray:
    """The symmetric root. Unlike Cholesky's it exists, and is continuous, at singular matrices."""
    if cov.ndim not in (2, 3) or cov.shape[-1] != cov.shape[-2] or cov.size == 0:
        raise InputError(
            f"cov has shape {cov.shape}; it must be square (pass factor loadings as loadings=)"
        )
    # Loose enough for a matrix that was computed in float32.
    tolerance = 1e-6 * np.abs(cov).max(axis=(-2, -1), keepdims=True)
    lopsided = np.abs(cov - np.swapaxes(cov, -2, -1)) > tolerance
    inputs.refuse(lopsided, cov, "cov", "it must equal its mirror entry: cov must be symmetric")
    values, vectors = np.linalg.eigh(cov)
    negative = np.argwhere(np.atleast_2d(values < -tolerance[..., 0] * np.sqrt(cov.shape[-1])))
    if len(negative):
        which = f" of own type {negative[0, 0]}" if cov.ndim == 3 else ""
        raise InputError(
            f"cov{which} has the eigenvalue {np.atleast_2d(values)[tuple(negative[0])]:.3g}; it "
            "must be positive semidefinite (or build it from loadings=)"
        )
    values = np.where(values > 1e-14 * values[..., -1:], values, 0)
    return (vectors * np.sqrt(values)[..., None, :]) @ np.swapaxes(vectors, -2, -1)


def _factor_sampler(scale: np.ndarray, blocks: list[np.ndarray]) -> Sampler:
    types = max(len(block) for block in blocks)
    loadings = np.concatenate([np.broadcast_to(b, (types, *b.shape[1:])) for b in blocks], axis=2)
    return Sampler(transforms.correlated, {"scale": scale, "loadings": loadings}, loadings.shape[2])
