"""Logit and nested logit in a large market, where nothing needs simulating."""

from .analysis.checking import LogitCheck, check
from .estimation.logit_estimator import estimate
from .limit.gumbel.pure import Solution, equilibrium
from .limit.inversion import surplus
from .limit.solving import solve

__all__ = ["LogitCheck", "Solution", "check", "equilibrium", "estimate", "solve", "surplus"]
