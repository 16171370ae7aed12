"""What correlated tastes change: substitution and welfare, against logit.

A synthetic matching by schooling and region is fitted exactly, cell by cell, under three families
of shocks of equal variance. They agree on the data by construction, so any difference in their
answers comes from the shocks alone.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import tumatch_jax as tm

from . import common

TYPES = pd.MultiIndex.from_product(
    [["school", "college"], ["north", "centre", "south"]], names=["educ", "region"]
)
SD = np.pi / np.sqrt(6)
FAMILIES = {
    "logit": tm.Logit(),
    "nested logit": tm.NestedLogit("educ", 0.5),  # correlation 0.75 within a schooling
    # Correlation 0.6 for the same schooling, and 0.3 for the same region.
    "attribute probit": tm.AttributeShocks(
        ["educ", "region"], SD * np.sqrt([0.6, 0.3]), residual=SD * np.sqrt(0.1)
    ),
}


def observed() -> tm.Matching:
    educ, region = (np.equal.outer(codes, codes) for codes in TYPES.codes)
    surplus = pd.DataFrame(-3 + 1.5 * educ + 2.0 * region, TYPES, TYPES)
    people = np.repeat([2e5, 1e5], 3)
    return tm.logit.solve(surplus, people, people).matching


def answers(fit: tm.Fit) -> dict[str, float]:
    # Raise the surplus of (college, north) with their like: where do those x types come from?
    own = 3
    slopes = tm.elasticities(fit).to_numpy()[:, own * 6 + own]
    flows = slopes * np.concatenate(
        [fit.fitted.couples.ravel(), fit.fitted.x_singles, fit.fitted.y_singles]
    )
    row = flows[own * 6 : own * 6 + 6]
    # Move a fifth of the x side's school leavers to college, and close the borders between regions.
    schooling = tm.counterfactual(fit, n=fit.data.n + np.repeat([-4e4, 4e4], 3))
    apart = np.where(np.equal.outer(TYPES.codes[1], TYPES.codes[1]), 0, -np.inf)
    borders = tm.counterfactual(fit, surplus_change=apart)
    return {
        "own semi-elasticity": slopes[own * 6 + own],
        "share drawn from the same schooling": -row[4:].sum() / row[own],
        "share drawn from singles": -flows[36 + own] / row[own],
        "more graduates: utility of x graduates": schooling.x_utility["change"].iloc[own],
        "closed borders: couples, relative change": borders.total["change"].iloc[0]
        / fit.fitted.couples.sum(),
        "closed borders: utility of x graduates": borders.x_utility["change"].iloc[own],
    }


def main() -> None:
    options = common.parser(__doc__).parse_args()
    data, cells = observed(), np.eye(36).reshape(6, 6, 36)
    draws = 2**11 if options.quick else 2**17
    fits = {
        name: tm.estimate(data, cells, shocks, draws=draws) for name, shocks in FAMILIES.items()
    }
    table = pd.DataFrame({name: answers(fit) for name, fit in fits.items()})
    table.insert(0, "logit, closed form", pd.Series(answers(tm.logit.estimate(data, cells))))
    figure, axes = plt.subplots(2, 3, figsize=(11, 4.5), sharey=True, layout="constrained")
    for axis, (question, row) in zip(axes.flat, table[list(FAMILIES)].iterrows(), strict=True):
        axis.barh(row.index[::-1], row.to_numpy()[::-1], color=["C2", "C1", "C0"])
        axis.set_title(question, fontsize=10)
        axis.locator_params("x", nbins=4)
    common.write(options.output, "correlation", table, figure)


if __name__ == "__main__":
    main()
