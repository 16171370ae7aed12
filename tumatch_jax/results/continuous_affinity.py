"""The result of estimating an affinity matrix: its saliency, and tests of its rank."""

from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from ..support import inputs
from ..support.errors import InputError
from .continuous_estimates import Estimates
from .fit import ChiSquaredTest
from .rendering import Layout, Table
from .tables import count, formatted, number, p_value


@dataclass(frozen=True, eq=False, repr=False)
class Saliency:
    """The surplus as a sum over indices k of strength_k (x · x_loadings_k) (y · y_loadings_k).

    Attributes:
        x_loadings, y_loadings: a row per standardised attribute, a column of length one per index.
        strengths: the singular values of the affinity matrix.
        shares, share_std_errors: each strength over their sum. The standard errors hold for
            strengths that differ from each other and from zero.
    """

    x_loadings: pd.DataFrame
    y_loadings: pd.DataFrame
    strengths: pd.Series
    shares: pd.Series
    share_std_errors: pd.Series

    def to_frame(self) -> pd.DataFrame:
        """A column per index; rows for the strength, the share and each side's loadings."""
        figures = {
            "strength": self.strengths,
            "share": self.shares,
            "std. error of share": self.share_std_errors,
        }
        parts = {"surplus": pd.DataFrame(figures).T, "x": self.x_loadings, "y": self.y_loadings}
        return pd.concat(parts, names=["of", "figure"])

    def summary(self) -> Table:
        """The frame as a table that also converts to HTML, LaTeX, CSV, JSON and Excel."""
        frame = self.to_frame().rename(columns="index {}".format)
        groups = [
            [
                [part, name, *(formatted(value, ".3f") for value in values)]
                for (part, name), *values in rows.itertuples()
            ]
            for _, rows in frame.groupby("of", sort=False)
        ]
        notes = ["The x and y rows are loadings on standardised attributes."]
        return Table(Layout("Saliency", [], ["", "", *frame.columns], groups, notes, frame, (), 2))

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    def __repr__(self) -> str:
        return str(self.summary())


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Affinity(Estimates):
    """The matrix A of the surplus xᵀ A y, with its uncertainty.

    Attributes:
        params, names, covariance: A's entries, row by row; if `symmetric`, its upper triangle.
        x_names, y_names: the attributes, dummies included.
        symmetric: whether the order within a couple was taken to mean nothing.
        standardized, standardized_covariance: `params` and `covariance` for attributes of unit
            variance, on which saliency and the rank test rest whatever the units of `matrix`.
        effective_size: (Σw)² / Σw² for survey weights w, and else the number of couples.
        sample_size, statistics, notes, settings: as in `tm.Fit`.
    """

    x_names: tuple[str, ...]
    y_names: tuple[str, ...]
    symmetric: bool
    standardized: np.ndarray
    standardized_covariance: np.ndarray
    effective_size: float

    @property
    def _places(self) -> np.ndarray:
        return parameter_places(len(self.x_names), len(self.y_names), self.symmetric)

    def _labelled(self, values: np.ndarray) -> pd.DataFrame:
        axes = pd.Index(self.x_names, name="x"), pd.Index(self.y_names, name="y")
        return pd.DataFrame(values[self._places], *axes)

    @property
    def matrix(self) -> pd.DataFrame:
        """A, with a row per attribute of x and a column per attribute of y."""
        return self._labelled(self.params)

    @property
    def std_errors(self) -> pd.DataFrame:
        """The standard error of each entry of `matrix`."""
        return self._labelled(np.sqrt(np.diag(self.covariance)))

    def _decomposition(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The full U, s, V of the standardised matrix. U's largest loadings are positive."""
        left, strengths, right = np.linalg.svd(
            self.standardized[self._places], hermitian=self.symmetric
        )
        signs = np.sign(left[np.abs(left).argmax(axis=0), np.arange(len(left))])
        right[: len(strengths)] *= signs[: len(strengths), None]
        return left * signs, strengths, right.T

    def _slopes(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """How left[:, k]ᵀ A right[:, k] moves with the parameters, a row per k."""
        slopes = np.zeros((len(self.params), left.shape[1]))
        np.add.at(slopes, self._places, left[:, None] * right)
        return slopes.T

    def saliency(self) -> Saliency:
        """The indices of attractiveness on which couples sort, strongest first."""
        left, strengths, right = self._decomposition()
        if not strengths.any():
            raise InputError("every affinity is exactly zero, so there is no surplus to share out")
        left, right = left[:, : len(strengths)], right[:, : len(strengths)]
        shares, moves = strengths / strengths.sum(), self._slopes(left, right)
        slopes = (moves - np.outer(shares, moves.sum(axis=0))) / strengths.sum()
        errors = np.sqrt(np.sum(slopes @ self.standardized_covariance * slopes, axis=1))
        indices = pd.RangeIndex(1, len(strengths) + 1, name="index")
        return Saliency(
            pd.DataFrame(left, list(self.x_names), indices),
            pd.DataFrame(right, list(self.y_names), indices),
            *(pd.Series(values, indices) for values in (strengths, shares, errors)),
        )

    def rank_test(self, rank: int) -> ChiSquaredTest:
        """Kleibergen and Paap's test that couples sort on `rank` indices, against more."""
        rank = inputs.whole_number(rank, "rank", 0)
        left, strengths, right = self._decomposition()
        if rank >= len(strengths):
            raise InputError(
                f"rank is {rank}, which no such matrix exceeds; test one below {len(strengths)}"
            )
        left, right = left[:, rank:], right[:, rank:]
        if self.symmetric:
            rows, columns = np.triu_indices(left.shape[1])
        else:
            rows, columns = np.indices((left.shape[1], right.shape[1])).reshape(2, -1)
        slopes = self._slopes(left[:, rows], right[:, columns])
        rest, variance = (
            slopes @ self.standardized,
            slopes @ self.standardized_covariance @ slopes.T,
        )
        # Hotelling's factor. Inverting an estimated variance inflates a test of many restrictions.
        factor = 1 - len(rest) / self.effective_size
        if factor <= 0 or np.linalg.matrix_rank(variance, hermitian=True) < len(rest):
            raise InputError(
                f"{count(self.sample_size)} couples are too few to test {len(rest)} restrictions; "
                "test a higher rank, or use fewer attributes"
            )
        return ChiSquaredTest.of(factor * rest @ np.linalg.solve(variance, rest), len(rest))

    def rank_tests(self) -> Table:
        """The test of every rank. The first that is not rejected counts the indices that matter."""
        ranks = pd.RangeIndex(min(self._places.shape), name="rank")
        frame = pd.DataFrame([asdict(self.rank_test(rank)) for rank in ranks], ranks)
        rows = [
            [str(rank), f"{statistic:,.2f}", f"{df:g}", p_value(p)]
            for rank, statistic, df, p in frame.itertuples()
        ]
        notes = ["A small p says that couples sort on more indices than the row's rank."]
        return Table(Layout("Rank tests", [], ["Rank", "chi2", "df", "p"], [rows], notes, frame))

    def _facts(self) -> dict[str, str]:
        units = "standardised" if self.settings["standardize"] else "in their own units"
        order = ", in no order" if self.symmetric else ""
        return {"Couples": count(self.sample_size) + order, "Attributes": units}

    def summary(self, level: float = 0.95) -> Table:
        """A row per entry: text that also converts to HTML, LaTeX, CSV, JSON and Excel."""
        rows = np.unique(self._places, return_index=True)[1] // len(self.y_names)
        return self._table("Affinity matrix", self._facts(), list(rows), level)

    def matrix_table(self, level: float = 0.95) -> Table:
        """The matrix as papers print it, with standard errors; its frame is `to_frame(level)`."""
        rows = []
        for name, values, errors in zip(
            self.x_names, self.matrix.to_numpy(), self.std_errors.to_numpy(), strict=True
        ):
            rows.append([name, *(f"{number(*pair)} " for pair in zip(values, errors, strict=True))])
            rows.append(["", *(f"({number(error)})" for error in errors)])
        facts, notes = list(self._facts().items()), ["Standard errors in parentheses.", *self.notes]
        header = ["", *self.y_names]
        return Table(Layout("Affinity matrix", facts, header, [rows], notes, self.to_frame(level)))

    def _repr_html_(self) -> str:
        return self.matrix_table().to_html()

    def __repr__(self) -> str:
        shape = f"{len(self.x_names)} x {len(self.y_names)}"
        return f"Affinity({shape} attributes, {count(self.sample_size)} couples)"


def parameter_places(rows: int, columns: int, symmetric: bool) -> np.ndarray:
    """Which parameter each entry of the matrix is."""
    places = np.arange(rows * columns).reshape(rows, columns)
    return np.unique(np.minimum(places, places.T), return_inverse=True)[1] if symmetric else places
