"""Confidence bounds for `MLCB(bound=...)`."""

from mlcb_torch.bounds.base import Bound, Feedback, Interval
from mlcb_torch.bounds.bernstein import EmpiricalBernstein
from mlcb_torch.bounds.paper import Definition1, SelfNormalized, TighterG

__all__ = [
    "Bound",
    "Definition1",
    "EmpiricalBernstein",
    "Feedback",
    "Interval",
    "SelfNormalized",
    "TighterG",
]
