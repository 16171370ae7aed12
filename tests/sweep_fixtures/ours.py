"""The sweep that wrote `ours_store`, and the fits behind `bootstrap_stores`.

Version 0.1.0 wrote them, with its own modules' names. Change none: every release must resume them.
"""

import dataclasses
import functools
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import tumatch_jax as tm
from tumatch_jax import Matching, logit, plots
from tumatch_jax.results.analyses import Bootstrap
from tumatch_jax.results.rendering import Layout, Table

SAVED = Path(__file__).parents[1] / "fixtures"
EDUC = pd.Index(["low", "mid", "high"], name="educ")
COUPLES = pd.DataFrame([[400, 100, 30], [100, 400, 90], [20, 80, 300]], EDUC, EDUC)
DATA = Matching(COUPLES, [250, 250, 100], [250, 200, 100])
NAMES = """
    AttributeShocks Equilibrium Fit Free IdentificationError InputError Logit Market Matching
    MissingExtraError NestedLogit Probit Shocks SolveError TooLargeError TumatchError bootstrap
    compare counterfactual elasticities entropy estimate example_households invert load make_basis
    read_households read_matching save side_by_side social_surplus solve specification_test
    summarize sweep logit.LogitCheck logit.Solution logit.check logit.equilibrium logit.estimate
    logit.solve logit.surplus plots.coefficients plots.convergence plots.logit_check plots.matching
    plots.residuals plots.surplus Market.simulate Matching.from_margins Fit.summary
"""


@dataclasses.dataclass(frozen=True)
class Uniform(tm.Shocks):
    width: float = 4.0

    def draw(self, key, own_type, n_partners):
        return self.width * jax.random.uniform(key, (n_partners + 1,))


def trial(seed, **bound):
    return {"types": len(Matching(DATA.couples).n), "names": len([tm, logit, plots, *bound])}


def bound_trial():
    """No value comes from arithmetic whose last bits depend on the machine."""
    fit = tm.load(SAVED / "fit_v1.tumatch")
    households = pd.DataFrame(
        {
            "educ_x": ["low", "high", "low", None],
            "age_x": [30, 40, 30, None],
            "educ_y": ["high", "high", None, "low"],
            "age_y": [30, 20, None, 20],
            "count": [1.5, 2.25, 3.0, 0.5],
        }
    )
    read = functools.partial(tm.read_households, households, weight="count")
    shocks = [[0, 0.5], [0, -0.5], [1, 0]]
    frame = pd.DataFrame({"estimate": [1.5]}, ["a"])
    tied = tm.Free(0.5, "rho", upper=0.9)
    values = {
        "couples_only": Matching(COUPLES),
        "sampler": DATA.sample,
        "read": read("educ"),
        "read_in_order": read(["educ", "age"], order={"educ": ["low", "high"]}),
        "table_of_read": read("educ", order={"educ": ["low", "high"]}).table(),
        "market": tm.Market([[2.0]], [0, 0, 0], [0], shocks, [[0, 0]], [1, 2, 0.5]),
        "drawn_market": tm.Market.simulate([[2.0]], [3], [2], Uniform(), seed=1),
        "fit": fit,
        "equilibrium": tm.load(SAVED / "equilibrium_v1.tumatch"),
        "check": logit.LogitCheck(DATA, DATA, np.zeros((3, 3)), fit.test, 0.01),
        "replications": Bootstrap(frame, pd.Series([], dtype=object)),
        "table": Table(Layout("Title", [("a", "b")], ["", "x"], [[["a", "1.5"]]], ["n"], frame)),
        "default_shocks": (tm.Logit(), tm.Probit(), Uniform(tm.Free(2.0))),
        "nested": tm.NestedLogit("educ", {"low": tied, "mid": tied, "high": 1}),
        "multiple": tm.Probit(loadings=tm.Free(0.5) * [0, 1, 2, 3], cov=1),
        "labelled_multiple": tm.Logit(pd.Series([1, 2, 3], EDUC) * tm.Free(1.0)),
        "attributes": tm.AttributeShocks(["educ"], [tm.Free(1.0)]),
    }
    public = {name: functools.reduce(getattr, name.split("."), tm) for name in NAMES.split()}
    return functools.partial(trial, **values, **{f"tm.{k}": v for k, v in public.items()})


FORMULA = "I(1 * (educ_x == educ_y))"
FITS = {
    "logit": lambda: logit.estimate(DATA, FORMULA),
    "free": lambda: logit.estimate(
        DATA, FORMULA, tm.NestedLogit([0, 0, 1], tm.Free(0.7)), "likelihood"
    ),
    "simulated": lambda: tm.estimate(DATA, FORMULA, tm.Probit(), seed=3, draws=256),
    "loaded": lambda: tm.load(Path(__file__).with_name("probit_v1.tumatch")),
}
