"""Runs of the GLM problem: one through a `Selector`, or many at once on arrays."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch

from mlcb_torch import MLCB, Scheduler, Selector, TorchExpert
from mlcb_torch.bounds import Feedback
from mlcb_torch.optim import ProjectedOGD
from mlcb_torch.streams.glm import LINKS, GLMStream, LinkModel

COEFFICIENT = 0.03
"""Every expert states U = 0.03·√n."""
_OPTIMUM = np.float64(GLMStream().info.optimal_loss)


def stated_regret(updates: int, delta: float = 0.0) -> float:
    return COEFFICIENT * math.sqrt(updates)


def live_regret(scheduler: Scheduler, seed: int, budget: int, rounds: int) -> np.ndarray:
    """The regret after each round of one run, with `TorchExpert`s in a `Selector`.

    In doubles, like `lockstep`: the first steps are so long that they amplify any rounding.
    """
    stream, pool = GLMStream(seed=seed), {}
    for link in range(len(LINKS)):
        model = LinkModel(link, seed=seed).double()
        pool[f"link{link}"] = TorchExpert(
            model,
            ProjectedOGD(model.parameters(), lipschitz=2.0),  # The step is 1/√n.
            loss=stream.info.loss,
            averaging="uniform",
            regret_bound=stated_regret,
        )
    selector = Selector(pool, budget, scheduler=scheduler, score=stream.info.score)
    batches = (stream.next_batch() for _ in range(rounds))
    served = [selector.update(batch.x.double(), batch.y.double()).loss for batch in batches]
    return np.cumsum(np.array(served) - _OPTIMUM)


def lockstep(schedulers: Sequence[Scheduler], budget: int, rounds: int) -> dict[str, np.ndarray]:
    """What `live_regret` does, for the seeds 0, 1, … at once, with a scheduler each."""
    runs = len(schedulers)
    starts = np.array([LinkModel(0, seed=seed).weight.tolist() for seed in range(runs)])
    weights = starts[:, None].repeat(len(LINKS), axis=1)
    averages, updates = weights.copy(), np.zeros((runs, len(LINKS)), dtype=int)
    served, advisors = np.zeros((runs, rounds)), np.zeros((runs, rounds), dtype=np.int8)
    for scheduler in schedulers:
        scheduler.start(len(LINKS), budget)
    for t, (x, y) in enumerate(zip(*_data(runs, rounds), strict=True)):
        (scores, advice_scores), gradients = _evaluate(np.stack([weights, averages]), x, y)
        trained = np.zeros(updates.shape, dtype=bool)
        for run, scheduler in enumerate(schedulers):
            train, advisors[run, t] = scheduler.plan()
            served[run, t], feedback = advice_scores[run, advisors[run, t]], {}
            for k in train:
                trained[run, k] = True
                regret = stated_regret(updates.item(run, k) + 1)
                feedback[k] = Feedback(1, scores.item(run, k), 0.0, regret)
            if isinstance(scheduler, MLCB):
                for k in filter(scheduler.wants_size, train):
                    scheduler.tell_size(k, weights.shape[-1])
                told = (advisors.item(run, t), *scheduler.contenders())
                scheduler.tell_contenders(
                    {k: Feedback(1, advice_scores.item(run, k)) for k in told}
                )
            scheduler.observe(feedback, served.item(run, t))
        updates += trained
        counts = updates[trained][:, None]
        averages[trained] += (weights[trained] - averages[trained]) / counts
        moved = weights[trained] - gradients[trained] / np.sqrt(counts)
        weights[trained] = moved / np.maximum(np.linalg.norm(moved, axis=1, keepdims=True), 1)
    return {
        "regret": np.cumsum(served - _OPTIMUM, axis=1),
        "advisors": advisors,
        "leader": np.array([scheduler.ranking()[0] for scheduler in schedulers]),
        "updates": updates,
    }


def _evaluate(weights: np.ndarray, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scores of `weights[copy, run, link]`, and the gradients of the first copy."""
    z = torch.from_numpy(np.einsum("crkd,rd->crk", weights, x)).requires_grad_()
    outputs = torch.stack([f(column) for f, column in zip(LINKS, z.unbind(2), strict=True)], 2)
    losses = (outputs - torch.from_numpy(y)[:, None]).square() / 2
    (slopes,) = torch.autograd.grad(losses.sum(), z)
    return losses.detach().clamp(max=1).numpy(), slopes.numpy()[0, :, :, None] * x[:, None]


@cache
def _data(runs: int, rounds: int) -> tuple[np.ndarray, np.ndarray]:
    """x and y by round and run."""
    streams = [GLMStream(seed=seed) for seed in range(runs)]
    batches = [[stream.next_batch() for stream in streams] for _ in range(rounds)]
    x = np.array([[batch.x.tolist()[0] for batch in row] for row in batches])
    return x, np.array([[batch.y.item() for batch in row] for row in batches])
