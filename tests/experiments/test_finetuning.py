"""The race's accounting, on recordings whose answers can be worked out by hand."""

import numpy as np
import pytest
import torch
from torch import nn

from experiments.finetuning import live, pruners, report
from experiments.finetuning.costs import Costs
from experiments.finetuning.costs import load as load_costs
from experiments.finetuning.data import Rows, Split
from experiments.finetuning.plain import PlainLoop, evaluate
from experiments.finetuning.race import Course, Ours
from experiments.finetuning.recording import Recording, record
from experiments.finetuning.tasks import Task
from mlcb_torch.schedulers import MLCB

UPDATES, ROWS = 16, 8
COSTS = Costs(
    plain_start=2,
    plain_update=1,
    selector_setup=5,
    selector_start=3,
    selector_update=1.5,
    held_out_row=0.125,
)


def course(*finals):
    """Each candidate's loss falls in a line, from 2 to its final value."""
    curves = np.array([np.linspace(2, final, UPDATES + 1) for final in finals])[..., None]
    ones = np.ones(len(finals), dtype=int)
    recording = Recording(curves[:, :-1].repeat(4, 2), curves.repeat(ROWS, 2), ones, ones)
    return Course(recording, [COSTS] * len(finals), seed=0)


def test_training_every_candidate_costs_the_limit_and_ends_on_the_best():
    three = course(1.5, 1, 1.8)
    *_, end = three.run(pruners.Pruner(pruners.EVERY), [0, 1, 2])
    assert end == (3 * (2 + 16 + 1), 1) == (three.limit, three.goal / 1.05)


def test_halving_drops_the_worse_candidates_at_the_first_rung():
    halving = pruners.Pruner(pruners.HALVING, first_rung=0.5, validation=0.5)
    *_, end = course(1, 1.5, 1.8).run(halving, [0, 1, 2])
    assert end == ((2 + 16 + 2 * 0.5) + 2 * (2 + 8 + 0.5), 1)


def test_a_selector_pays_its_setup_once_and_a_start_for_each_candidate():
    seconds = [at for at, _ in course(1, 1.5, 1.8).run(Ours("MLCB()", 1), [0, 1, 2])]
    assert seconds[:4] == [9.5, 14, 18.5, 20]


def test_a_search_that_prunes_the_winner_is_charged_the_limit():
    late = course(1.2, 1.9)
    late.recording.holdout[1, -1] = 0.5
    halving = pruners.Pruner(pruners.HALVING, first_rung=0.5)
    times = dict(zip(map(tuple, late.orders), late.seconds_to_goal(halving), strict=True))
    assert times == {(0, 1): late.limit, (1, 0): 2 + 16 + 2}


def test_the_quickest_setting_is_chosen():
    every, halving = pruners.Pruner(pruners.EVERY), pruners.Pruner(pruners.HALVING, 0.25, 2, 0)
    assert report.best({"task": [course(1, 1.5, 1.6, 1.7, 1.8)]}, [every, halving]) == halving


@pytest.fixture
def task():
    x = torch.randn(240, 4, generator=torch.Generator().manual_seed(0))
    rows = Rows(x, (x[:, 0] > 0).long())
    split = Split(rows.take(torch.arange(200)), rows.take(torch.arange(200, 240)))
    methods, rates = {"linear": lambda: nn.Linear(4, 2)}, {"linear": (1e-4, 1e-3, 0.2)}
    return Task("signs", lambda: split, nn.Identity, methods, rates, 8, UPDATES)


def test_the_plain_loop_trains_the_model_that_a_selector_serves(task):
    split, candidate = task.load(), task.candidates[-1]
    loop, selector = PlainLoop(task, candidate, 0), task.selector([candidate], 1, MLCB(), 0)
    for x, y in split.train.in_order(40):
        loop.step(x, y)
        selector.update(x, y)
    served = evaluate(task, selector.best_model(), split.holdout)
    torch.testing.assert_close(loop.evaluate(split.holdout), served)


@pytest.mark.parametrize("contender", [Ours("MLCB()", 1), pruners.Pruner(pruners.HALVING, 0.25)])
def test_a_task_is_recorded_and_run_live(task, contender, tmp_path):
    record(task, 0, tmp_path)
    recording = Recording.load(task, 0, tmp_path)
    assert recording.curves.advice[:, -1].argmin() == 2
    assert len(load_costs(task, tmp_path)) == 3
    hurried = Course(recording, [Costs(*[1e-9] * len(Costs._fields))] * 3, seed=0)
    ((_, loss),) = live.run(task, hurried, contender, [0, 1, 2])
    assert loss == pytest.approx(recording.curves.advice[0, 0], abs=0.01)
