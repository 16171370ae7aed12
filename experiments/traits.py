"""Personality traits and the marriage market: Tables 3 and 4 of Dupuy and Galichon (2014).

The data are the authors' 1,158 Dutch couples, with ten attributes a side.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from tumatch_jax import continuous
from tumatch_jax.reports import continuous_plots as plots

from . import common, timing
from .continuous_designs import couples

SOURCE = (
    "the folder holding traits/ with Xvals.csv, Yvals.csv and affinitymatrix.csv, which are "
    "public in the GitHub repository math-econ-code/mec_optim_2021-01"
)
SHARES = [27.98, 16.60, 14.20, 10.07, 9.18, 8.51, 6.24, 4.14, 2.09, 0.99]
RANK_STATISTICS = {1: 273.45, 9: 13.62}


def load(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """Husbands, wives and the published matrix."""
    files = [folder / "traits" / f"{name}.csv" for name in ("Xvals", "Yvals", "affinitymatrix")]
    if missing := [file for file in files if not file.exists()]:
        raise SystemExit(f"{missing[0]} is missing; give {SOURCE}")
    published = pd.read_csv(files[2], index_col=0).dropna()
    published.loc["BMIm", "riskyw"] = -0.01  # the file drops the paper's minus sign
    return pd.read_csv(files[0]), pd.read_csv(files[1]), published.to_numpy()


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("data", type=Path, nargs="?", help=SOURCE)
    options = parser.parse_args()
    real = options.data is not None
    if not real and not options.quick:
        parser.error(f"give {SOURCE}")
    x, y, reference = load(options.data) if real else couples(0, 500, [0.5, 0.3, 0.0])
    cold, result = timing.timed(continuous.affinity, x, y)
    warm, _ = timing.timed(continuous.affinity, x, y)

    figure, axes = plt.subplots(1, 2, figsize=(14, 5.5), layout="constrained")
    plots.affinity(result, axes[0])
    plots.saliency(result, axes[1])
    entries = result.to_frame()[["estimate", "std_error"]]
    entries["published" if real else "synthetic truth"] = reference.ravel()
    common.write(options.output, "traits", entries, figure)
    shares = (100 * result.saliency().shares).to_frame("share, %")
    ranks = result.rank_tests().to_frame()
    if real:
        shares["published"], ranks["published"] = SHARES, pd.Series(RANK_STATISTICS)
    common.write(options.output, "traits_shares", shares)
    common.write(options.output, "traits_ranks", ranks)
    if real:
        entries_agree = (result.matrix.round(2) == reference).sum(axis=None)
        shares_agree = (shares["share, %"].round(2) == SHARES).sum()
        print(f"\n{entries_agree} of 100 entries and {shares_agree} of 10 shares are as published")
    print(f"The fit took {cold:.2f} s with compilation, and {warm:.2f} s warm")


if __name__ == "__main__":
    main()
