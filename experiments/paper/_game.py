"""The paper's protocol between a real scheduler and learners whose expected losses are known.

Outcomes are i.i.d. and independent between learners, so each draws its own when it is trained.
That spares a `Selector`'s tensors and checks, and gives pseudo-regret exactly.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from mlcb_torch import Expert, Scheduler
from mlcb_torch.bounds import Feedback

POINTS = 64
"""At how many evenly spaced rounds a run's curves are kept."""
_CHUNK = 512


class Learner(NamedTuple):
    optimum: float
    """L*_k."""
    regret_bound: Callable[[int, float], float | None]
    steps: Iterator[tuple[float, float]]
    """For each update: the expected loss of the advice before it, and the score of its play."""


def power_law(optimum: float, lag: float, alpha: float, rng: np.random.Generator) -> Learner:
    """Bernoulli losses whose means exceed `optimum` by exactly U(n) = `lag`·n^α in all."""

    def steps() -> Iterator[tuple[float, float]]:
        for start in itertools.count(0, _CHUNK):
            done = np.arange(start, start + _CHUNK)
            advice = optimum + lag * np.maximum(done, 1) ** (alpha - 1)
            expected = optimum + lag * ((done + 1) ** alpha - done**alpha)
            scores = (rng.random(_CHUNK) < expected).astype(float)
            yield from zip(advice.tolist(), scores.tolist(), strict=True)

    return Learner(optimum, lambda updates, delta: lag * updates**alpha, steps())


def on_bernoulli_arms(expert: Expert, means: np.ndarray, rng: np.random.Generator) -> Learner:
    """A real bandit expert whose actions have these mean losses."""

    def steps() -> Iterator[tuple[float, float]]:
        x, scores = torch.empty(1, 0), (torch.zeros(1), torch.ones(1))
        while True:
            advice = expert.advise(x).numpy().dot(means).item()
            lost = rng.random() < expert.play(x, None).numpy().dot(means).item()
            yield advice, float(lost)
            expert.learn(scores[lost])

    return Learner(float(means.min()), expert.regret_bound, steps())


def kept_rounds(rounds: int) -> np.ndarray:
    return np.arange(1, POINTS + 1) * rounds // POINTS


def play(
    scheduler: Scheduler, learners: Sequence[Learner], budget: int, rounds: int
) -> dict[str, np.ndarray]:
    """One run.

    Returns:
        At `kept_rounds`: the pseudo-`regret`, its `bound` Δ(T) and the `top_regret` of the training
        sets. For the whole run: the largest share of its bound that either regret ever reached,
        whether every interval `covered`, and each learner's `updates`.
    """
    scheduler.start(len(learners), budget)
    optima = [learner.optimum for learner in learners]
    best, best_total = int(np.argmin(optima)), sum(sorted(optima)[:budget])
    deltas = [scheduler.regret_delta(k) for k in range(len(learners))]
    coming = [next(learner.steps) for learner in learners]
    updates, covered, history = [0] * len(learners), True, []
    for _ in range(rounds):
        train, advisor = scheduler.plan()
        served, feedback = coming[advisor][0], {}
        for k in train:
            updates[k] += 1
            regret = learners[k].regret_bound(updates[k], deltas[k])
            feedback[k] = Feedback(1, coming[k][1], 0.0, regret)
            coming[k] = next(learners[k].steps)
        scheduler.observe(feedback, served)
        total = widths = best_width = 0.0
        for k in train:
            # Taken after the update, as in the proof of the rate: an untried width is infinite.
            lcb, _, ucb = scheduler.interval(k)
            covered = covered and lcb <= optima[k] and coming[k][0] <= ucb
            total, widths = total + optima[k], widths + ucb - lcb
            if k == best:
                best_width = ucb - lcb
        history.append((served - optima[best], total - best_total, widths, best_width))
    regrets, top_regrets, all_widths, best_widths = np.cumsum(history, axis=0).T
    bounds, kept = best_widths + all_widths / budget, kept_rounds(rounds) - 1
    return {
        "regret": regrets[kept],
        "bound": bounds[kept],
        "top_regret": top_regrets[kept] / budget,
        "share_of_bound": (regrets / bounds).max(),
        "top_share_of_bound": (top_regrets / all_widths).max(),
        "covered": np.array(covered),
        "updates": np.array(updates),
    }
