"""Who trains and who advises: M-LCB and its rivals."""

from mlcb_torch.schedulers._adversarial import HInf, LimitedAdvice
from mlcb_torch.schedulers._balancing import D3RB, ED2RB, DynamicBalancing
from mlcb_torch.schedulers._combucb import CombUCB1
from mlcb_torch.schedulers._drift import Drift
from mlcb_torch.schedulers._everyday import EpsilonGreedy, RoundRobin
from mlcb_torch.schedulers._halving import SuccessiveHalving
from mlcb_torch.schedulers._masters import Corral, Exp3P
from mlcb_torch.schedulers.mlcb import MLCB
from mlcb_torch.schedulers.protocol import Plan, Scheduler

__all__ = [
    "D3RB",
    "ED2RB",
    "MLCB",
    "CombUCB1",
    "Corral",
    "Drift",
    "DynamicBalancing",
    "EpsilonGreedy",
    "Exp3P",
    "HInf",
    "LimitedAdvice",
    "Plan",
    "RoundRobin",
    "Scheduler",
    "SuccessiveHalving",
]
