"""Online model selection for PyTorch: train M of K models per batch and serve the best."""

from mlcb_torch._round.standings import AllExpertsFailedError
from mlcb_torch.blend import Blend
from mlcb_torch.experts import Expert, TorchExpert
from mlcb_torch.results import RoundResult, Row
from mlcb_torch.schedulers import MLCB, Scheduler
from mlcb_torch.selector import Selector
from mlcb_torch.stacking import StackedBlend

__all__ = [
    "MLCB",
    "AllExpertsFailedError",
    "Blend",
    "Expert",
    "RoundResult",
    "Row",
    "Scheduler",
    "Selector",
    "StackedBlend",
    "TorchExpert",
]
