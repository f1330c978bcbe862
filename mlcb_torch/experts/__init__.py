"""Learners that a selector can train and serve."""

from mlcb_torch._common.actions import action_loss
from mlcb_torch.experts._bandits.convex import BanditGradientDescent
from mlcb_torch.experts._bandits.elimination import PhasedElimination
from mlcb_torch.experts._bandits.heavy_tailed import ClippedSGDUCB, RobustUCB, TruncatedLinUCB
from mlcb_torch.experts._bandits.hedge import Hedge
from mlcb_torch.experts._bandits.stochastic import UCB, ThompsonSampling
from mlcb_torch.experts._fixed import FixedExpert
from mlcb_torch.experts._torch.sharing import share_frozen
from mlcb_torch.experts.protocol import Expert
from mlcb_torch.experts.torch_expert import TorchExpert

__all__ = [
    "UCB",
    "BanditGradientDescent",
    "ClippedSGDUCB",
    "Expert",
    "FixedExpert",
    "Hedge",
    "PhasedElimination",
    "RobustUCB",
    "ThompsonSampling",
    "TorchExpert",
    "TruncatedLinUCB",
    "action_loss",
    "share_frozen",
]
