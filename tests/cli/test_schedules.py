"""Learning-rate schedules in a pool file."""

import pytest
import torch
from omegaconf import OmegaConf

from mlcb_torch.cli._config.experts import build_pool
from mlcb_torch.cli._config.settings import TopLevelKeys
from mlcb_torch.cli._shipped import SHIPPED
from mlcb_torch.streams.protocol import StreamInfo

SETTINGS = TopLevelKeys.read(OmegaConf.load(SHIPPED / "config.yaml"))


def schedule(name, **arguments):
    return {"_target_": f"torch.optim.lr_scheduler.{name}", **arguments}


WARM_UP = schedule("LinearLR", start_factor=0.5, total_iters=2)
HALVING = schedule("ExponentialLR", gamma=0.5)
CHAINED = schedule("ChainedScheduler", schedulers=[WARM_UP, HALVING])


@pytest.mark.parametrize(
    ("recipe", "expected"),
    [
        (
            {
                "lr_scheduler": schedule(
                    "SequentialLR", schedulers=[WARM_UP, HALVING], milestones=[2]
                )
            },
            [0.2, 0.3, 0.4, 0.2],
        ),
        ({"lr_scheduler": CHAINED}, [0.2, 0.15, 0.1, 0.05]),
        (
            {"lr_scheduler": CHAINED | {"schedulers": [HALVING | {"_partial_": True}]}},
            [0.4, 0.2],
        ),
        ({"lr_scheduler": HALVING, "lr_scheduler_every": 3}, [0.4, 0.4, 0.4, 0.2]),
        ({"lr_scheduler": HALVING, "accumulate": 2}, [0.4, 0.4, 0.2, 0.2]),
    ],
)
def test_the_rates_of_the_first_updates(recipe, expected):
    recipe |= {"model": {"_target_": "mlcb_torch.models.linear"}, "optimizer": {"lr": 0.4}}
    info = StreamInfo("classification", (4,), 3)
    learner, rates = build_pool({"experts": {"a": recipe}}, SETTINGS, info).builders["a"](), []
    for _ in expected:
        rates.append(learner.optimizer.param_groups[0]["lr"])
        learner.learn(learner.play(torch.ones(2, 4), torch.arange(2)))
    assert rates == pytest.approx(expected)
