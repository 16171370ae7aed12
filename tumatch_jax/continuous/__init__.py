"""Matching on continuous attributes: every record is its own type, and tastes are logit."""

from ..results.continuous_affinity import Affinity, Saliency
from ..results.continuous_wages import WageFit
from .affinity_estimator import affinity
from .wage_estimator import wages

__all__ = ["Affinity", "Saliency", "WageFit", "affinity", "wages"]
