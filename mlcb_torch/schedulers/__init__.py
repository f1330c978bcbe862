"""Who trains and who advises: M-LCB and its rivals."""

from mlcb_torch.schedulers._drift import Drift
from mlcb_torch.schedulers._rivals.adversarial import HInf, LimitedAdvice
from mlcb_torch.schedulers._rivals.balancing import D3RB, ED2RB, DynamicBalancing
from mlcb_torch.schedulers._rivals.combucb import CombUCB1
from mlcb_torch.schedulers._rivals.everyday import EpsilonGreedy, RoundRobin
from mlcb_torch.schedulers._rivals.halving import SuccessiveHalving
from mlcb_torch.schedulers._rivals.kl_ucb import KLUCBAO
from mlcb_torch.schedulers._rivals.masters import Corral, Exp3P
from mlcb_torch.schedulers.base import BaseScheduler
from mlcb_torch.schedulers.mlcb import MLCB
from mlcb_torch.schedulers.protocol import (
    AdviceAware,
    Comparing,
    Favouring,
    Forecasting,
    Forgetting,
    Inheriting,
    Judging,
    Plan,
    Scheduler,
    SizeAware,
    SwapAware,
    Timed,
    Watching,
)
from mlcb_torch.schedulers.state import RuleState

__all__ = [
    "D3RB",
    "ED2RB",
    "KLUCBAO",
    "MLCB",
    "AdviceAware",
    "BaseScheduler",
    "CombUCB1",
    "Comparing",
    "Corral",
    "Drift",
    "DynamicBalancing",
    "EpsilonGreedy",
    "Exp3P",
    "Favouring",
    "Forecasting",
    "Forgetting",
    "HInf",
    "Inheriting",
    "Judging",
    "LimitedAdvice",
    "Plan",
    "RoundRobin",
    "RuleState",
    "Scheduler",
    "SizeAware",
    "SuccessiveHalving",
    "SwapAware",
    "Timed",
    "Watching",
]
