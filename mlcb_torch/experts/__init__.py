"""Learners that a selector can train and serve."""

from mlcb_torch.experts.protocol import Expert
from mlcb_torch.experts.torch_expert import TorchExpert

__all__ = ["Expert", "TorchExpert"]
