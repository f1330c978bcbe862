"""Conformance suites for your own experts and schedulers."""

from mlcb_torch.testing.experts import ExpertSuite

__all__ = ["ExpertSuite"]
