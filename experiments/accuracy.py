"""How far the large market's integrals are from dense grids that share no code with them.

One synthetic type chooses between staying single, worth 0, and 40 partners. In every reference, an
option's share is the integral over t of its density at t, times the chance that no rival is higher.
"""

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import linalg, special, stats

import tumatch_jax as tm
from tumatch_jax.limit.integration import integrated_demand

from . import common
from .timing import publish

PARTNERS = np.arange(40)
LOADINGS = np.pad(np.column_stack([PARTNERS / 20 - 1, np.cos(PARTNERS / 6) / 2]), ((1, 0), (0, 0)))
GROUPS = PARTNERS // 5
REACH = 20  # standard deviations, where the references' grids end
BANDS = {  # of log shares
    "shares above 1e-9": (np.log(1e-9), 0),
    "from there to a log of -50": (-50, np.log(1e-9)),
    "-50 to -150": (-150, -50),
}
Reference = Callable[[np.ndarray], np.ndarray]


def patterns() -> np.ndarray:
    rng, flat = np.random.default_rng(0), np.zeros(len(PARTNERS))
    rows = [flat, flat - 3, rng.normal(flat, 1), rng.normal(flat - 3, 3), -0.6 * PARTNERS]
    rows += [-((PARTNERS - 20) ** 2) / 20, np.where(PARTNERS == 7, 3.0, -3.0)]
    return np.pad(rows, ((0, 0), (1, 0)))


def normal_nodes(step: float) -> tuple[np.ndarray, np.ndarray]:
    nodes = np.arange(-REACH, REACH, step)
    return nodes, step * stats.norm.pdf(nodes)


def best_utilities(utilities: np.ndarray, step: float) -> np.ndarray:
    return utilities.max() + np.arange(-REACH, REACH, step)


def independent(utilities: np.ndarray, step: float = 0.05) -> np.ndarray:
    gaps = best_utilities(utilities, step)[:, None] - utilities
    below = special.ndtr(gaps)
    return step * below.prod(axis=1) @ (stats.norm.pdf(gaps) / below)


def one_factor(utilities: np.ndarray) -> np.ndarray:
    nodes, weights = normal_nodes(0.2)
    return weights @ [independent(utilities + node * LOADINGS[:, 0], 0.1) for node in nodes]


def two_factors_and_logit(utilities: np.ndarray) -> np.ndarray:
    nodes, weights = normal_nodes(0.2)
    values = utilities + nodes[:, None, None] * LOADINGS[:, 0] + nodes[:, None] * LOADINGS[:, 1]
    return weights @ (weights @ special.softmax(values, axis=2))


def grouped(utilities: np.ndarray) -> np.ndarray:
    """Staying single is a group of its own."""
    (nodes, weights), step, groups = normal_nodes(0.2), 0.1, np.append(0, GROUPS + 1)
    shares = np.zeros(len(utilities))
    for best in best_utilities(utilities, step):
        gaps = best - nodes[:, None] - utilities
        log_below = special.log_ndtr(gaps)
        by_group = log_below @ np.eye(groups.max() + 1)[groups]
        below = weights @ np.exp(by_group) + 1e-300
        density = weights @ np.exp(by_group[:, groups] - log_below + stats.norm.logpdf(gaps))
        shares += step * density * below.prod() / below[groups]
    return shares


def neighbours(correlation: float, utilities: np.ndarray) -> np.ndarray:
    spread, step = (1 - correlation**2) ** 0.5, 0.2
    rule, widths = special.roots_legendre(int(60 / spread))

    def moved(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The density of a shock at `end`, given its neighbour's at `start`."""
        z = (end - correlation * start[:, None]) / spread
        return np.exp(-np.minimum(z * z, 1200) / 2) / (spread * (2 * np.pi) ** 0.5)

    shares = np.zeros(len(utilities))
    for best in best_utilities(utilities, step)[int(REACH / 2 / step) :]:
        single, limits = best - utilities[0], best - utilities[1:]
        half = (np.minimum(limits, REACH)[:, None] + REACH) / 2
        # A partner's nodes lie below its limit, and are followed by the limit with no weight.
        nodes = np.column_stack([half * (rule + 1) - REACH, limits])
        weights = np.pad(half * widths, ((0, 0), (0, 1)))
        links = list(map(moved, nodes, nodes[1:]))
        before, after = [stats.norm.pdf(nodes[0])], [np.ones(nodes.shape[1])]
        for k in range(len(links)):
            before.append((weights[k] * before[-1]) @ links[k])
            after.append(links[-1 - k] @ (weights[-1 - k] * after[-1]))
        shares[0] += step * stats.norm.pdf(single) * weights[-1] @ before[-1]
        shares[1:] += step * special.ndtr(single) * (np.array(before) * after[::-1])[:, -1]
    return shares


def cases() -> dict[str, tuple[tm.Shocks, Reference, int | None]]:
    """The shocks, their reference, and the random points."""
    near, nearer = (functools.partial(neighbours, value) for value in (0.8, 0.96))
    matrix = tm.Probit(cov=linalg.block_diag(1, linalg.toeplitz(0.8**PARTNERS)))
    return {
        "independent normals": (tm.Probit(), independent, None),
        "a factor and normals": (tm.Probit(cov=1.0, loadings=LOADINGS[:, 0]), one_factor, None),
        "two factors and a logit": (
            tm.Probit(loadings=LOADINGS) + tm.Logit(),
            two_factors_and_logit,
            None,
        ),
        "groups of five": (tm.AttributeShocks(GROUPS[:, None], 1.0, 1.0), grouped, None),
        "neighbours at 0.96": (tm.NeighbourShocks(PARTNERS, 0.96), nearer, None),
        "neighbours at 0.8": (tm.NeighbourShocks(PARTNERS, 0.8), near, None),
        "the same by GHK, 256 points": (matrix, near, 256),
        "2,048 points": (matrix, near, 2048),
    }


def main() -> None:
    options, utilities = common.parser(__doc__).parse_args(), patterns()
    labels = pd.RangeIndex(len(utilities)), pd.RangeIndex(len(PARTNERS))
    figure, rows = Figure(figsize=(7, 4), layout="constrained"), {}
    axes = figure.subplots()
    axes.set(xlabel="log share", ylabel="its error", yscale="log", xlim=(-150, 0))

    @functools.cache
    def exact(reference: Reference) -> np.ndarray:
        return np.maximum(list(map(reference, utilities)), 1e-300)  # the rarest underflow

    for name, (shocks, reference, points) in list(cases().items())[: 1 if options.quick else None]:
        side = integrated_demand(shocks, *labels, stream=(0, 0), points=points)
        logs = np.log(shares := exact(reference))
        errors = np.abs(side.choices(utilities).log_shares - logs)
        within = {band: errors[(low < logs) & (logs <= top)] for band, (low, top) in BANDS.items()}
        rows[name] = {band: max(part, default=np.nan) for band, part in within.items()} | {
            "rarest log share": logs.min(),
            "weighted by share": ((shares * errors**2).sum(axis=1) ** 0.5).max(),
            "the reference's total, less 1": np.abs(shares.sum(axis=1) - 1).max(),
        }
        axes.plot(logs.ravel(), errors.ravel(), ".", label=name)
    table = pd.DataFrame.from_dict(rows, orient="index")
    publish(options.output, "accuracy", table.rename_axis("shocks"))
    axes.legend(fontsize="small")
    figure.savefig(options.output / "accuracy.png", dpi=110)


if __name__ == "__main__":
    main()
