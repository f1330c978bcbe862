"""Predict clicks from hashed ids, ranked by log loss, with labels that arrive late.

Each model has a table of a million rows with sparse gradients, so a round costs only as much as
the rows in its batch. Run it with `python examples/clicks.py`.
"""

import math
import random
import zlib
from collections import deque
from functools import cache
from statistics import mean

import torch
from torch import Tensor, nn

from mlcb_torch import Selector, TorchExpert, scores

ROWS, BATCH, BATCHES = 2**20, 128, 600
WAIT = 20
"""An advert counts as not clicked once so many further batches have been served."""

Impression = dict[str, str]


class ClickModel(nn.Module):
    """A factorisation machine. With no factors, it is a logistic regression."""

    def __init__(self, factors: int) -> None:
        super().__init__()
        self.table = nn.Embedding(ROWS, 1 + factors, sparse=True)
        self.bias = nn.Parameter(torch.tensor(-1.0))
        nn.init.normal_(self.table.weight, std=0.02)

    def forward(self, ids: Tensor) -> Tensor:
        rows = self.table(ids)
        weights, factors = rows[..., 0], rows[..., 1:]
        pairs = (factors.sum(1).square() - factors.square().sum(1)).sum(1) / 2
        return self.bias + weights.sum(1) + pairs  # One logit for each impression.


def make_expert(factors: int, lr: float) -> TorchExpert:
    model = ClickModel(factors)
    # Adagrad, SparseAdam and SGD without momentum change only the rows of a sparse gradient.
    return TorchExpert(model, torch.optim.Adagrad(model.parameters(), lr))


def hashed(impressions: list[Impression]) -> Tensor:
    """A row of the table for each field. Python's own `hash` would differ from run to run."""
    texts = [[f"{field}={value}" for field, value in each.items()] for each in impressions]
    return torch.tensor([[zlib.crc32(text.encode()) % ROWS for text in row] for row in texts])


@cache
def taste(name: str) -> float:
    return random.Random(name).gauss(0, 1)


def visit(rng: random.Random) -> tuple[Impression, bool]:
    """Made-up traffic, in which some adverts suit some sites."""
    site, advert = f"site{rng.randrange(40)}", f"advert{rng.randrange(60)}"
    logit = -2 + taste(advert) / 2 + 1.5 * taste(f"{site} topic") * taste(f"{advert} topic")
    impression = {"site": site, "advert": advert, "hour": str(rng.randrange(24))}
    return impression, rng.random() < 1 / (1 + math.exp(-logit))


def main() -> None:
    torch.manual_seed(0)
    torch.sparse.check_sparse_tensor_invariants.disable()  # As by default, but without a warning.
    rng = random.Random(0)
    pool = {
        f"{factors} factors, lr {lr}": make_expert(factors, lr)
        for factors in (0, 4)
        for lr in (0.01, 0.2)
    }
    # The 0-1 error would be best for a model that never predicts a click.
    selector = Selector(pool, budget=2, score=scores.cross_entropy)

    waiting: deque[tuple[Tensor, Tensor, Tensor]] = deque()
    losses, rates = [], []
    for number in range(1, BATCHES + 1):
        impressions, clicks = zip(*(visit(rng) for _ in range(BATCH)), strict=True)
        ids = hashed(list(impressions))
        logits = selector.predict(ids)  # Their sigmoids are the chances to bid by.
        waiting.append((ids, logits, torch.tensor(clicks).float()))

        if len(waiting) > WAIT:  # `served` has the answer of that time scored, not a new one.
            old_ids, served, clicked = waiting.popleft()
            losses.append(selector.update(old_ids, clicked, served=served).loss)
            rates.append(clicked.mean().item())

        if number % 150 == 0:
            rate = mean(rates)
            guess = -rate * math.log(rate) - (1 - rate) * math.log(1 - rate)
            print(
                f"Batch {number}: {selector.best_name!r} leads, served log loss "
                f"{mean(losses):.3f}, against {guess:.3f} for always giving the click rate"
            )
            losses.clear()


if __name__ == "__main__":
    main()
