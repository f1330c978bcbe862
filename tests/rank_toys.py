"""What makes experts move between ranks, and a rank die of it."""

import os
import signal

from mlcb_torch import models
from mlcb_torch.schedulers import Plan, RoundRobin


class FirstAndFourth(RoundRobin):
    """Trains two experts that are dealt to one rank."""

    def plan(self):
        return Plan((0, 3), 0)


def fatal_to_rank_one(input_shape, outputs):
    """Rank 1 dies when this model comes to it, but only before torchrun's first restart."""
    if os.getenv("RANK") == "1" and os.getenv("TORCHELASTIC_RESTART_COUNT") == "0":
        os.kill(os.getpid(), signal.SIGKILL)
    return models.mlp(input_shape, outputs, hidden=4, dropout=0.3)
