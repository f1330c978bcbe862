"""Who trains and who advises: M-LCB and its rivals."""

from mlcb_torch.schedulers.mlcb import MLCB
from mlcb_torch.schedulers.protocol import Plan, Scheduler

__all__ = ["MLCB", "Plan", "Scheduler"]
