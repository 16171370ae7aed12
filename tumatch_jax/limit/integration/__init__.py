"""A side's demand in the large market, by numerical integration over its shocks."""

from .demand import integrated_demand

__all__ = ["integrated_demand"]
