"""Logit and nested logit in a large market, where nothing needs simulating."""

from .inversion import surplus
from .pure import Solution, equilibrium
from .solving import solve

__all__ = ["Solution", "equilibrium", "solve", "surplus"]
