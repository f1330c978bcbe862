"""What makes experts move between ranks, and a rank die of it."""

import itertools
import os
import signal
from functools import partial

import torch.distributed as dist

from mlcb_torch import models
from mlcb_torch._pool import sharded
from mlcb_torch.schedulers import Plan, RoundRobin

from toys import batch, expert


class FirstAndFourth(RoundRobin):
    """Trains two experts that are dealt to one rank. By the ranks' clock, all work takes 1 s."""

    def start(self, experts, budget):
        super().start(experts, budget)
        if dist.is_initialized():
            sharded.clock = itertools.count().__next__

    def plan(self):
        return Plan((0, 3), 0)


class Listener(RoundRobin):
    """The first two train, and what it is told is written down."""

    def __init__(self, advisor=0):
        super().__init__()
        self.advisor, self.heard = advisor, []

    def plan(self):
        return Plan((0, 1), self.advisor)

    def tell_advice(self, index, own, advice):
        self.heard.append(("advice", index, own.mean, advice))

    def observe(self, feedback, served):
        self.heard.append(("round", 0, feedback[0].mean, served))
        super().observe(feedback, served)


def told_of_advice(make_selector):
    builders = {f"e{i}": partial(expert, seed=i) for i in range(2)}
    selector = make_selector(builders, 2, scheduler=(listener := Listener()))
    for index, (x, y) in enumerate(map(batch, range(6))):
        selector.update(x, y, served=selector.predict(x) if index % 2 else None)
    return listener.heard


def fatal_to_rank_one(input_shape, outputs):
    """Rank 1 dies when this model comes to it, but only before torchrun's first restart."""
    if os.getenv("RANK") == "1" and os.getenv("TORCHELASTIC_RESTART_COUNT") == "0":
        os.kill(os.getpid(), signal.SIGKILL)
    return models.mlp(input_shape, outputs, hidden=4, dropout=0.3)
