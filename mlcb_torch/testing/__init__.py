"""Conformance suites for your own experts and schedulers."""

from mlcb_torch.testing.experts import ExpertSuite
from mlcb_torch.testing.schedulers import SchedulerSuite

__all__ = ["ExpertSuite", "SchedulerSuite"]
