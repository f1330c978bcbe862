"""A scheduler of your own: the leaders get half of the budget, and the others take turns.

Run it with `python examples/own_scheduler.py`. A scheduler sees indices and scores, never a model.
The docstrings of `mlcb_torch.Scheduler` give the contract, and
`mlcb_torch.testing.SchedulerSuite` checks it.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import nn

from mlcb_torch import Selector, TorchExpert
from mlcb_torch.bounds import Feedback, Interval
from mlcb_torch.schedulers import Plan


@dataclass
class Record:
    """What the rule knows of one expert."""

    updates: int = 0
    mean: float = math.inf
    last_round: int = 0
    active: bool = True


class LeadersAndTurns:
    bounded = False  # It only compares means, so scores need not lie in [0, 1].

    def __init__(self, memory: int = 20) -> None:
        """An expert's mean is over about its last `memory` updates."""
        self.memory = memory

    # The rule itself.

    def plan(self) -> Plan:
        ranking = self.ranking()
        leaders, others = ranking[: self.budget // 2], ranking[self.budget // 2 :]
        others.sort(key=lambda index: self.records[index].last_round)
        return Plan(tuple(leaders + others)[: self.budget], ranking[0] if ranking else -1)

    def observe(self, feedback: Mapping[int, Feedback], served: float) -> None:
        self.rounds += 1
        for index, scores in feedback.items():
            record = self.records[index]
            record.updates, record.last_round = record.updates + 1, self.rounds
            old = record.mean if record.updates > 1 else 0.0
            record.mean = old + (scores.mean - old) / min(record.updates, self.memory)

    def ranking(self) -> list[int]:
        active = [index for index, record in enumerate(self.records) if record.active]
        return sorted(active, key=lambda index: self.records[index].mean)

    # What the leaderboard and the experts ask for.

    def interval(self, index: int) -> Interval:
        """This rule has no bounds, so an expert's band is just its mean."""
        record = self.records[index]
        if not record.updates:
            return Interval(-math.inf, math.nan, math.inf)
        return Interval(record.mean, record.mean, record.mean)

    def regret_delta(self, index: int) -> float:
        """Only a rule that uses the experts' regret bounds cares about this."""
        return 0.05

    # The pool, which may change at any time, and the state.

    def start(self, experts: int, budget: int) -> None:
        self.records = [Record() for _ in range(experts)]
        self.budget, self.rounds = budget, 0

    def add(self) -> None:
        self.records.append(Record())

    def retire(self, index: int) -> None:
        self.records[index].active = False

    def state_dict(self) -> dict[str, Any]:
        return {"rounds": self.rounds, "records": [asdict(record) for record in self.records]}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.rounds = state["rounds"]
        self.records = [Record(**record) for record in state["records"]]


def main() -> None:
    torch.manual_seed(0)
    pool = {}
    for lr in (1e-5, 1e-4, 1e-3, 1e-1):
        model = nn.Linear(5, 2)
        pool[f"lr {lr}"] = TorchExpert(model, torch.optim.SGD(model.parameters(), lr))

    selector = Selector(pool, budget=2, scheduler=LeadersAndTurns())
    for x in torch.randn(200, 32, 5):
        selector.update(x, (x[:, 0] > 0).long())
    for row in selector.leaderboard():
        print(f"{row.name:<10} {row.updates:>4} updates, error {row.mean_loss:.3f}")


if __name__ == "__main__":
    main()
