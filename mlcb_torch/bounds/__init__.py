"""Confidence bounds for `MLCB(bound=...)`."""

from mlcb_torch.bounds.base import Bound, Feedback, Forecast, Interval
from mlcb_torch.bounds.bernstein import EmpiricalBernstein
from mlcb_torch.bounds.forecast import CurveForecast
from mlcb_torch.bounds.learning_curve import LearningCurve
from mlcb_torch.bounds.paper import Definition1, SelfNormalized, TighterG
from mlcb_torch.bounds.recent import RecentMean
from mlcb_torch.bounds.unbounded import HeavyTailed, SubGaussian

__all__ = [
    "Bound",
    "CurveForecast",
    "Definition1",
    "EmpiricalBernstein",
    "Feedback",
    "Forecast",
    "HeavyTailed",
    "Interval",
    "LearningCurve",
    "RecentMean",
    "SelfNormalized",
    "SubGaussian",
    "TighterG",
]
