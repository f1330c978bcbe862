"""River's bandit policies and Optuna's pruners, from their own packages, as schedulers.

They decide who trains. Both serve the pool's lowest UCB, as the other rivals may.
"""

from collections.abc import Mapping
from typing import Any

from mlcb_torch.bounds import Bound, Feedback
from mlcb_torch.schedulers import BaseScheduler, Plan


class RiverPolicy(BaseScheduler):
    """Pulls M distinct arms, and rewards each with one minus its score."""

    def __init__(
        self, policy: str, *, fading: float, bound: Bound, seed: int, **options: Any
    ) -> None:
        from river import bandit, proba, stats

        super().__init__(bound=bound)
        rewards: Any = stats.EWMean(fading) if fading else stats.Mean()
        if policy == "ThompsonSampling":
            rewards = proba.Gaussian()
        self._policy = getattr(bandit, policy)(reward_obj=rewards, seed=seed, **options)

    def _learn(self, feedback: Mapping[int, Feedback], served: float) -> None:
        for index, scores in feedback.items():
            self._policy.update(index, 1 - scores.mean)

    def _choose(self) -> Plan:
        arms, train = self._candidates.tolist(), []
        for _ in range(self._slots):
            train.append(self._policy.pull(arms))
            arms.remove(train[-1])
        return Plan(tuple(train), self._lowest(self._ledger.ucb, 1)[0])


class OptunaPruner(BaseScheduler):
    """Runs the experts as trials on M workers; a worker with no trial left trains the best.

    Args:
        first_rung: The pruner's `min_resource`, in updates.
        trial_share: A trial that is never pruned ends after this part of the horizon.
    """

    def __init__(
        self,
        pruner: str,
        *,
        horizon: int,
        first_rung: int,
        reduction: int,
        trial_share: float,
        bound: Bound,
        seed: int,
    ) -> None:
        import optuna

        super().__init__(bound=bound, seed=seed)
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self._first_rung = first_rung
        self._last_rung = max(first_rung, round(trial_share * horizon))
        options = {"max_resource": self._last_rung} if pruner == "HyperbandPruner" else {}
        self._study = optuna.create_study(
            study_name=str(seed),  # Hyperband draws a trial's bracket from it.
            sampler=optuna.samplers.RandomSampler(seed),
            pruner=getattr(optuna.pruners, pruner)(
                min_resource=first_rung, reduction_factor=reduction, **options
            ),
        )
        self._pruned = optuna.trial.TrialState.PRUNED
        self._waiting: list[int] = []
        self._running: dict[int, Any] = {}

    def _admitted(self, count: int) -> None:
        self._waiting += (len(self._ledger) - 1 - self._rng.permutation(count)).tolist()

    def _retired(self, index: int) -> None:
        if index in self._running:
            self._study.tell(self._running.pop(index), state=self._pruned)
        self._waiting = [other for other in self._waiting if other != index]

    def _learn(self, feedback: Mapping[int, Feedback], served: float) -> None:
        for index in [index for index in feedback if index in self._running]:
            updates, mean = self._ledger.updates.item(index), self._ledger.mean.item(index)
            if updates >= self._last_rung:
                self._study.tell(self._running.pop(index), mean)
            elif updates % self._first_rung == 0:
                self._running[index].report(mean, updates)
                if self._running[index].should_prune():
                    self._study.tell(self._running.pop(index), state=self._pruned)

    def _choose(self) -> Plan:
        while self._waiting and len(self._running) < self._slots:
            self._running[self._waiting.pop()] = self._study.ask()
        best = self._lowest(self._ledger.ucb, self._slots)
        train = list(dict.fromkeys([*self._running, *best]))[: self._slots]
        return Plan(tuple(train), best[0])
