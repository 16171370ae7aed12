"""Logit and nested logit in a large market, where nothing needs simulating."""

from .checking import LogitCheck, check
from .estimator import estimate
from .inversion import surplus
from .pure import Solution, equilibrium
from .solving import solve

__all__ = ["LogitCheck", "Solution", "check", "equilibrium", "estimate", "solve", "surplus"]
