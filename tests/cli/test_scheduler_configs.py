from pathlib import Path

import pytest
from hydra import compose, initialize_config_dir
from hydra.utils import get_object, instantiate

from mlcb_torch import MLCB, Scheduler
from mlcb_torch.bounds import Bound, Feedback

CONF = Path(__file__).parents[2] / "conf"
PRESETS = ("paper_scaled",)


def config(name, *overrides):
    with initialize_config_dir(str(CONF), version_base="1.3"):
        overrides = ["+seed=0", "+horizon=null", *overrides]
        return compose(f"scheduler/{name}", overrides).scheduler


def states(scheduler):
    scheduler.start(5, 2)
    for played in range(80):
        train, _ = scheduler.plan()
        scheduler.observe({i: Feedback(8, (i + played % 3) / 8) for i in train}, 0.5)
    return scheduler.state_dict(), [scheduler.interval(index) for index in range(5)]


@pytest.mark.parametrize("name", sorted(path.stem for path in CONF.glob("scheduler/*.yaml")))
def test_every_config_builds_a_scheduler_with_the_library_defaults(name):
    settings = config(name)
    scheduler = instantiate(settings)
    assert isinstance(scheduler, Scheduler)
    if name not in PRESETS:
        assert states(scheduler) == states(get_object(settings._target_)())


@pytest.mark.parametrize("name", sorted(path.stem for path in CONF.glob("scheduler/bound/*.yaml")))
def test_every_bound_can_be_chosen(name):
    bound = instantiate(config("mlcb", f"scheduler/bound={name}").bound)
    assert isinstance(bound, Bound)
    assert vars(bound) == vars(type(bound)())


def test_keys_can_be_overridden():
    built = instantiate(config("paper", "scheduler.delta=0.01", "scheduler.scale=0.3"))
    assert states(built) == states(MLCB.paper(0.01, 0.3))
