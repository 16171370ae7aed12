"""Distributions of tastes, and how they are drawn."""

from .base import Shocks, ShocksLike, Sum, both_sides
from .free import Free
from .gumbel import Logit, NestedLogit
from .neighbours import NeighbourShocks
from .normal import AttributeShocks, Probit

__all__ = [
    "AttributeShocks",
    "Free",
    "Logit",
    "NeighbourShocks",
    "NestedLogit",
    "Probit",
    "Shocks",
    "ShocksLike",
    "Sum",
    "both_sides",
]
