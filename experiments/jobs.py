"""The value of job amenities: the estimates of Dupuy and Galichon (2022).

The data are the authors' 3,454 US workers in 2017, with the risk of death in each job.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from tumatch_jax import continuous
from tumatch_jax.reports import continuous_plots as plots

from . import common, continuous_designs, timing

SOURCE = (
    "the folder holding jobs/workers.csv, with the columns wage, school, experience, female, "
    "married, white, black, asian, risk and public, taken from the GitHub repository "
    "esbenscriver/replicate-dupuy-galichon-qe-2022"
)
MODEL = {
    "x": ["school", "experience", "female", "married", "white", "black", "asian"],
    "y": ["risk", "public"],
    "wage": "log(wage)",
    "amenities": "risk + public + public:school",
    "productivity": "school + experience + female + married + white + black + asian"
    " + I(experience**2) + (risk + public):(school + experience + female)",
}
PUBLISHED = {
    "amenity: risk": -0.023,
    "amenity: public": -0.062,
    "amenity: public:school": 0.081,
    "productivity: school": 0.057,
    "productivity: experience": 0.084,
    "productivity: female": -0.404,
    "productivity: married": 0.050,
    "productivity: white": 0.046,
    "productivity: black": -0.108,
    "productivity: asian": 0.069,
    "productivity: I(experience ** 2)": -0.051,
    "productivity: risk:school": -0.059,
    "productivity: risk:experience": 0.074,
    "productivity: risk:female": -2.388,
    "productivity: public:school": 0.838,
    "productivity: public:experience": 0.096,
    "productivity: public:female": 0.548,
    "scale: workers": 0.046,
    "scale: firms": 2.233,
}


def load(folder: Path) -> pd.DataFrame:
    """The workers, with schooling, experience and risk standardised as in the paper."""
    file = folder / "jobs" / "workers.csv"
    if not file.exists():
        raise SystemExit(f"{file} is missing; give {SOURCE}")
    records, scaled = pd.read_csv(file), ["school", "experience", "risk"]
    records[scaled] = (records[scaled] - records[scaled].mean()) / records[scaled].std(ddof=0)
    return records


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("data", type=Path, nargs="?", help=SOURCE)
    options = parser.parse_args()
    if options.data is not None:
        seconds, fit = timing.timed(continuous.wages, load(options.data), **MODEL)
        table = fit.to_frame()[["estimate", "std_error"]].assign(published=pd.Series(PUBLISHED))
    elif options.quick:
        records, truth = continuous_designs.workers(0, 500)
        formulas = continuous_designs.AMENITIES, continuous_designs.PRODUCTIVITY
        seconds, fit = timing.timed(continuous.wages, records, "skill", "risk", "wage", *formulas)
        table = fit.to_frame()[["estimate", "std_error"]].assign(synthetic_truth=truth)
    else:
        parser.error(f"give {SOURCE}")
    common.write(options.output, "jobs", table, plots.wages(fit).figure)
    if "published" in table:
        agree = np.count_nonzero(table["estimate"].round(3) == table["published"])
        print(f"\n{agree} of {len(PUBLISHED)} estimates are as published")
    print(f"R² is {fit.r_squared:.3f}. The fit took {seconds:.1f} s with compilation")


if __name__ == "__main__":
    main()
