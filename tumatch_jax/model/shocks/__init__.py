"""Distributions of tastes, and how they are drawn."""

from .base import Shocks, ShocksLike, both_sides
from .free import Free
from .gumbel import Logit, NestedLogit
from .normal import AttributeShocks, Probit

__all__ = [
    "AttributeShocks",
    "Free",
    "Logit",
    "NestedLogit",
    "Probit",
    "Shocks",
    "ShocksLike",
    "both_sides",
]
