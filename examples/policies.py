"""Race eight policies on CartPole, and compare that with giving each an equal share.

Run it with `python examples/policies.py [SEEDS]`, after `pip install gymnasium`.
"""

import statistics
import sys

import gymnasium
import torch
from torch import Tensor, nn

from mlcb_torch import Selector, TorchExpert

STEPS = 40_000
"""Environment steps, for all policies together."""
EPISODES = 2
"""In each update."""


class Reinforce:
    """A training step that needs no batch, as the policy plays its own episodes."""

    def __init__(self) -> None:
        self.environment = gymnasium.make("CartPole-v1")
        self.steps = 0

    def __call__(self, policy: nn.Module, x: None, y: None) -> tuple[Tensor, Tensor]:
        episodes = [self.play(policy) for _ in range(EPISODES)]
        states, actions = (torch.cat(part) for part in zip(*episodes, strict=True))
        lengths = [len(taken) for _, taken in episodes]  # Each step earns a reward of 1.
        to_come = torch.cat([1 - 0.98 ** torch.arange(length, 0, -1) for length in lengths])
        advantages = (to_come - to_come.mean()) / to_come.std()
        chosen = torch.distributions.Categorical(logits=policy(states)).log_prob(actions)
        return -(chosen * advantages).mean(), torch.tensor(lengths, dtype=torch.float)

    @torch.no_grad()
    def play(self, policy: nn.Module) -> tuple[Tensor, Tensor]:
        state, _ = self.environment.reset(seed=int(torch.randint(2**31, ())))
        states, actions, is_over = [], [], False
        while not is_over:
            states.append(torch.from_numpy(state))
            actions.append(int(torch.multinomial(policy(states[-1]).softmax(dim=0), 1)))
            state, _, has_fallen, is_late, _ = self.environment.step(actions[-1])
            is_over = has_fallen or is_late
        self.steps += len(actions)
        return torch.stack(states), torch.tensor(actions)


def make_pool(seed: int, step: Reinforce) -> dict[str, TorchExpert]:
    torch.manual_seed(seed)
    pool = {}
    for width in (4, 32):
        for lr in (3e-4, 3e-3, 3e-2, 3e-1):
            policy = nn.Sequential(nn.Linear(4, width), nn.Tanh(), nn.Linear(width, 2))
            optimizer = torch.optim.Adam(policy.parameters(), lr)
            pool[f"{width} units, lr {lr}"] = TorchExpert(policy, optimizer, step=step)
    return pool


def train(pool: dict[str, TorchExpert], step: Reinforce, steps: int) -> Selector:
    selector, end = Selector(pool, budget=1, maximize=True), step.steps + steps
    while step.steps < end:
        selector.update()
    return selector


def race(seed: int) -> nn.Module:
    step = Reinforce()
    return train(make_pool(seed, step), step, STEPS).best_model()


def equal_shares(seed: int) -> nn.Module:
    """Each trains alone, and the one with the best recent return wins."""
    step = Reinforce()
    pool = make_pool(seed, step)
    trained = [train({name: pool[name]}, step, STEPS // len(pool)) for name in pool]
    return min(trained, key=lambda alone: alone.leaderboard()[0].mean_loss).best_model()


def mean_return(policy: nn.Module, episodes: int = 10) -> float:
    judge = Reinforce()
    return statistics.mean(len(judge.play(policy)[1]) for _ in range(episodes))


def main() -> None:
    seeds = range(int(sys.argv[1]) if len(sys.argv) > 1 else 1)
    print(f"The winner's return after {STEPS:,} steps in all, out of 500:")
    for method in (race, equal_shares):
        returns = [round(mean_return(method(seed))) for seed in seeds]
        print(f"{method.__name__:<13} {statistics.mean(returns):.0f}, the mean of {returns}")


if __name__ == "__main__":
    main()
