"""Optuna's searches, run from its own package, on candidates that are recorded or live."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

HALVING, HYPERBAND, EVERY = "Successive halving", "Hyperband", "Train every candidate"


class Trainer(Protocol):
    """Trains candidates in a plain loop. A candidate is an index."""

    def step(self, candidate: int) -> float:
        """One update. Returns the batch's mean score from before it."""

    def validate(self, candidate: int, share: float) -> float:
        """The mean score on this share of the held-out rows."""


class Pruner(NamedTuple):
    kind: str
    first_rung: float = 1.0
    """Optuna's `min_resource`, as a share of a full training."""
    reduction: int = 2
    validation: float = 1.0
    """The share of the held-out rows that a report is made from. At 0 it is made, free of charge,
    from the later half of the trial's training scores."""
    at_once: int = 1
    """How many trials take turns on the CPU. 1 is what `study.optimize` does."""

    def __str__(self) -> str:
        signal = f"{self.validation:.0%} of the held-out rows" if self.validation else "training"
        return (
            f"first rung {self.first_rung:g}, factor {self.reduction}, scores from {signal}, "
            f"{self.at_once} at once"
        )


def grid(kind: str) -> list[Pruner]:
    values = itertools.product((1 / 16, 1 / 8, 1 / 4, 1 / 2), (2, 3, 4), (0, 0.25, 1), (1, 8))
    return [Pruner(kind, *setting) for setting in values]


def search(
    pruner: Pruner, trainer: Trainer, order: Sequence[int], updates: int, seed: int
) -> Iterator[int]:
    """Yields the candidate in hand after each update: the one whose latest report is lowest."""
    import optuna

    first_rung = round(pruner.first_rung * updates)
    study = _study(pruner, first_rung, updates, seed)
    # A report costs CPU, so there is none between the rungs, where nothing is pruned.
    rungs = {first_rung * pruner.reduction**rung for rung in range(updates.bit_length())}
    waiting = list(order)
    running: dict[int, optuna.Trial] = {}
    scores: dict[int, list[float]] = {candidate: [] for candidate in order}
    reports: dict[int, float] = {}
    while waiting or running:
        while waiting and len(running) < pruner.at_once:
            running[waiting.pop(0)] = study.ask()
        for candidate, trial in list(running.items()):
            scores[candidate].append(trainer.step(candidate))
            done = len(scores[candidate])
            if done in rungs or done == updates:
                reports[candidate] = (
                    trainer.validate(candidate, pruner.validation)
                    if pruner.validation
                    else float(np.mean(scores[candidate][done // 2 :]))
                )
                trial.report(reports[candidate], done)
                if done == updates:
                    study.tell(running.pop(candidate), reports[candidate])
                elif trial.should_prune():
                    study.tell(running.pop(candidate), state=optuna.trial.TrialState.PRUNED)
            yield min(reports, key=reports.__getitem__, default=order[0])


def _study(pruner: Pruner, first_rung: int, updates: int, seed: int) -> Any:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    rule: Any = optuna.pruners.NopPruner()
    if pruner.kind == HALVING:
        rule = optuna.pruners.SuccessiveHalvingPruner(first_rung, pruner.reduction)
    elif pruner.kind == HYPERBAND:
        rule = optuna.pruners.HyperbandPruner(first_rung, updates, pruner.reduction)
    # Hyperband draws a trial's bracket from the study's name.
    sampler = optuna.samplers.RandomSampler(seed)
    return optuna.create_study(study_name=str(seed), sampler=sampler, pruner=rule)
