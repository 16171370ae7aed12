"""The paper's consistency figure: the estimator's error as a synthetic market grows.

The market has 15 x 10 types, 400 S + 300 S people and normal shocks of standard deviation 0.1. It
is estimated with fresh normal draws, and with Gumbel draws of the same mean and variance. The
paper does not say how its basis and coefficients are drawn. Here they are N(0, 0.1²) and N(0, 1),
new in each trial, and types are equally likely. As in the paper the draws are independent and
as many as the people. NRMSE is |estimate - truth| / |truth|.
"""

import matplotlib.pyplot as plt
import numpy as np

import tumatch_jax as tm

from . import common

SD = 0.1
ASSUMED = {"normal": tm.Probit(SD), "Gumbel": tm.Logit(SD * np.sqrt(6) / np.pi)}


def trial(seed: int, scale: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    basis, truth = rng.normal(0, 0.1, (15, 10, 5)), rng.normal(size=5)
    n, m = (
        rng.multinomial(400 * scale, np.ones(15) / 15),
        rng.multinomial(300 * scale, np.ones(10) / 10),
    )
    data = tm.solve(tm.Market.simulate(basis @ truth, n, m, ASSUMED["normal"], seed)).matching
    errors = {}
    for name, shocks in ASSUMED.items():
        fit = tm.estimate(
            data, basis, shocks, seed + 1, 700 * scale // 25, scheme="plain", sampling="market"
        )
        errors[name] = float(np.linalg.norm(fit.params - truth) / np.linalg.norm(truth))
    return errors


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--workers", type=int, help="local processes")
    options = parser.parse_args()
    scales, trials = ([1, 2], 2) if options.quick else ([2**k for k in range(9)], 100)
    store = None if options.quick else options.output / "trials" / "consistency"
    results = tm.sweep(trial, {"scale": scales}, trials, workers=options.workers, store=store)
    by_scale = results.groupby("scale")
    table = by_scale[list(ASSUMED)].agg(["mean", "sem"])
    figure, axis = plt.subplots(figsize=(6, 4), layout="constrained")
    for name in ASSUMED:
        axis.errorbar(
            table.index,
            100 * table[name, "mean"],
            200 * table[name, "sem"],
            marker="o",
            label=f"{name} draws",
        )
    axis.set_xscale("log", base=2)
    axis.set(
        yscale="log", xlabel="S  (700 S people)", ylabel="mean NRMSE, %  (± 2 standard errors)"
    )
    axis.legend()
    table.columns = [f"{name}_{statistic}" for name, statistic in table.columns]
    common.write(
        options.output, "consistency", table.assign(failures=by_scale["error"].count()), figure
    )


if __name__ == "__main__":
    main()
