"""Write the synthetic household file that ships with the package.

Run `python -m experiments.make_households`. The households are a sample from a large market with
the surplus and the tastes below.
"""

import numpy as np
import pandas as pd

import tumatch_jax as tm

HOUSEHOLDS = 4000
TYPES = pd.MultiIndex.from_product(
    [["basic", "college", "graduate"], [25, 35, 45]], names=["educ", "age"]
)
EDUCATION_SURPLUS = np.array([[0.6, -0.4, -1.2], [-0.3, 1.0, 0.2], [-1.0, 0.4, 1.6]])
AGE_GAP_SQUARED = -0.004
# A taste for one education level carries over to all its age groups.
TASTES = tm.NestedLogit("educ", rho=0.6)


def surplus() -> pd.DataFrame:
    education, age = TYPES.codes[0], TYPES.get_level_values("age").to_numpy()
    gaps = np.subtract.outer(age, age)
    values = EDUCATION_SURPLUS[np.ix_(education, education)] + AGE_GAP_SQUARED * gaps**2
    return pd.DataFrame(values, TYPES, TYPES)


def households(seed: int = 0) -> pd.DataFrame:
    n = np.outer([0.42, 0.36, 0.22], [0.36, 0.34, 0.30]).ravel()
    m = np.outer([0.36, 0.40, 0.24], [0.38, 0.33, 0.29]).ravel()
    market = tm.Market.simulate(surplus(), n, m, TASTES, seed=seed, draws=8192)
    counts = tm.solve(market).matching.sample(HOUSEHOLDS, seed).to_frame()
    records = counts.loc[counts.index.repeat(counts.pop("count").astype(int))]
    return records.sample(frac=1, random_state=seed)


if __name__ == "__main__":
    households().to_csv(tm.example_households(), index=False, lineterminator="\n")
