"""A scheduler of your own: the leaders get half of the budget, and the others take turns.

Run it with `python examples/own_scheduler.py`. A scheduler sees indices and scores, never a model.
`BaseScheduler` keeps each expert's interval, follows a changing pool and saves the state, which
leaves only the rule. `mlcb_torch.testing.SchedulerSuite` can check the result.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from torch import nn

from mlcb_torch import Selector, TorchExpert
from mlcb_torch.bounds import Feedback, RecentMean
from mlcb_torch.schedulers import BaseScheduler, Plan, RuleState


@dataclass
class Turns(RuleState):
    """What the rule must remember. These fields go into checkpoints."""

    last_trained: list[int] = field(default_factory=list)


class LeadersAndTurns(BaseScheduler):
    _state_type = Turns

    def __init__(self) -> None:
        super().__init__(bound=RecentMean())  # Ranks the experts by their recent scores.

    def _admitted(self, count: int) -> None:
        self._state.last_trained += [0] * count

    def _learn(self, feedback: Mapping[int, Feedback], served: float) -> None:
        for index in feedback:
            self._state.last_trained[index] = self._rounds

    def _choose(self) -> Plan:
        ranking, half = self.ranking(), self._slots // 2
        waiting = sorted(ranking[half:], key=lambda index: self._state.last_trained[index])
        train = ranking[:half] + waiting[: self._slots - half]
        return Plan(train=tuple(train), advisor=ranking[0])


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
