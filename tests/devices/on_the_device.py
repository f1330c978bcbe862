"""The library and the command on a stand-in accelerator. `test_devices.py` runs these."""

import os
from functools import partial

import pytest
import torch
import torch.distributed as dist
from cli_toys import mlcb, summary
from devices.stand_in import DEVICE, NAME, breakages, traffic
from torch import nn
from torch.nn import functional

from mlcb_torch import Blend, Selector, StackedBlend, TorchExpert, losses, optim, scores
from mlcb_torch.distributed import DistributedSelector
from mlcb_torch.schedulers import RoundRobin
from mlcb_torch.testing import ExpertSuite

from toys import Saboteur, batch, network, run


@pytest.fixture(autouse=True)
def _the_device_survives():
    yield
    broken = list(breakages)
    breakages.clear()
    assert not broken


def expert(*middle, device=DEVICE, seed=0, outputs=3, optimizer=torch.optim.Adam, **options):
    model = network(*middle, seed=seed, outputs=outputs).to(device)
    return TorchExpert(model, optimizer(model.parameters()), **options)


def pool(size, device=DEVICE, **options):
    return {
        str(i): expert(nn.BatchNorm1d(8), device=device, seed=i, **options) for i in range(size)
    }


def test_the_stand_in_keeps_its_rules():
    traffic.clear()
    values = torch.ones(2).to(DEVICE)
    assert (values.sum().item(), values.tolist()) == (2, [1, 1])
    assert traffic == {"reads": 2, "uploads": 1, "bytes uploaded": 8}
    with pytest.raises(RuntimeError, match="two devices"):
        values + torch.ones(2)
    with pytest.raises(TypeError, match="float64"):
        values.double()
    with pytest.raises(RuntimeError):
        values.gather(0, torch.tensor([2]).to(DEVICE))
    with pytest.raises(RuntimeError, match="broken"):
        values + 1
    breakages.clear()


class TestNetworkConforms(ExpertSuite):
    def make_expert(self):
        return expert(nn.BatchNorm1d(8), nn.Dropout(0.2))

    def make_batch(self, index):
        return tuple(part.to(DEVICE) for part in batch(index))


class TestMirrorDescentConforms(TestNetworkConforms):
    def make_expert(self):
        return expert(optimizer=partial(optim.ProjectedOMD, radius=20.0), averaging="uniform")


@pytest.mark.parametrize(
    ("score", "options", "target"),
    [
        (None, {}, lambda x, y: y),
        (None, {}, lambda x, y: y.index_fill(0, torch.tensor(0), -100)),
        (None, {"loss": nn.BCEWithLogitsLoss()}, lambda x, y: (x[:, :3] > 0).float()),
        (None, {"outputs": 1}, lambda x, y: y == 0),
        (scores.brier, {"clip_grad_norm": 0.1}, lambda x, y: y),
        (scores.cross_entropy, {}, lambda x, y: x[:, :3].softmax(1)),
        (scores.BalancedError, {}, lambda x, y: y),
        (scores.SquaredError(3), {"loss": losses.squared}, lambda x, y: x[:, :3]),
    ],
)
@pytest.mark.parametrize("home", ["cpu", DEVICE])
def test_a_round_scores_as_on_the_cpu_with_three_reads(score, options, target, home):
    def play(device, home):
        own = score() if score is scores.BalancedError else score
        selector = Selector(pool(6, device, **options), 4, score=own)
        served = []
        for index, (x, y) in enumerate(map(batch, range(10))):
            x, y = x.to(home), target(x, y).to(home)
            traffic.clear()
            served.append(selector.update(x, y, selector.predict(x)).loss)
            if index >= 4:
                assert traffic["reads"] <= 3
                assert traffic["uploads"] <= 3 + (score is scores.BalancedError) * 9
        return served

    assert play(DEVICE, home) == pytest.approx(play("cpu", "cpu"), abs=0.01)


@pytest.mark.parametrize("budget", [1, 8])
@pytest.mark.parametrize("score_on", [None, batch(99)])
def test_an_update_alone_uploads_its_batch_once(budget, score_on):
    selector = Selector(pool(8), budget, scheduler=RoundRobin())
    run(selector, 9)
    traffic.clear()
    selector.update(*batch(9), score_on=score_on)
    assert traffic["reads"] <= 2
    assert traffic["uploads"] == (2 if score_on is None else 4)


def own_score(outputs, y):
    return (outputs.argmax(1) != y).float()


@pytest.mark.parametrize("home", ["cpu", DEVICE])
@pytest.mark.parametrize("score", [None, own_score, scores.brier])
@pytest.mark.parametrize(
    "loss",
    [
        None,
        nn.CrossEntropyLoss(),
        lambda logits, y: functional.nll_loss(logits.log_softmax(1), target=y.view(-1)),
        lambda logits, y: -logits.log_softmax(1).gather(1, y[:, None]).mean(),
        lambda logits, y: -logits.log_softmax(1)[torch.arange(len(y), device=y.device), y].mean(),
    ],
)
def test_no_label_out_of_range_reaches_a_kernel(loss, score, home):
    selector, untroubled = (Selector(pool(3, loss=loss), 2, score=score) for _ in range(2))
    assert run(selector, 2) == run(untroubled, 2)
    x, y = (part.to(home) for part in batch(2))
    for score_on in (None, batch(3)):
        with pytest.raises(ValueError, match="out of range"):
            selector.update(x, y + 1, score_on=score_on)
    assert run(selector, 2, 2) == run(untroubled, 2, 2)


def test_nan_in_a_batch_on_the_device_is_the_batchs_fault():
    selector, (x, y) = Selector(pool(3), 2), (part.to(DEVICE) for part in batch(0))
    for call in (selector.predict, partial(selector.update, y=y)):
        with pytest.raises(ValueError, match="x contains NaN"):
            call(x * torch.nan)
    assert {row.status for row in selector.leaderboard()} == {"active"}


@pytest.mark.parametrize("mode", ["nan", "nan in training", "nan gradient"])
def test_an_expert_that_diverges_is_found(mode):
    saboteur = Saboteur()
    selector = Selector({"bad": expert(saboteur)} | pool(2), 3)
    run(selector, 3)
    saboteur.mode = mode
    run(selector, 2, 3)
    assert [row.status for row in selector.leaderboard()] == ["active", "active", "failed"]


@pytest.mark.parametrize("kind", [Blend, StackedBlend])
def test_blends_serve_as_on_the_cpu(kind):
    there, here = (Selector(pool(3, device), 3, blend=kind(3)) for device in (DEVICE, "cpu"))
    run(there, 5), run(here, 5)
    x = batch(5)[0]
    torch.testing.assert_close(there.predict(x).cpu(), here.predict(x), atol=1e-2, rtol=0)


def test_a_backbone_on_the_device_runs_once():
    backbone, passes = nn.Linear(4, 4).to(DEVICE), []
    backbone.register_forward_hook(lambda *_: passes.append(1))
    selector = Selector(pool(4), 4, backbone=backbone)
    run(selector, 2)
    for home in ("cpu", DEVICE):
        x, y = (part.to(home) for part in batch(2))
        passes.clear(), traffic.clear()
        selector.update(x, y, selector.predict(x))
        assert (len(passes), traffic["reads"]) == (1, 3)


class InTurn(RoundRobin):
    def expect_swaps(self, kept):
        pass


@pytest.mark.parametrize("place", ["cpu", "folder"])
@pytest.mark.parametrize("as_functions", [False, True])
def test_parking_frees_the_device(place, as_functions, tmp_path):
    experts = pool(8)
    given = {name: partial(experts.get, name) for name in experts} if as_functions else experts
    parked = Selector(given, 1, scheduler=InTurn(), park="cpu" if place == "cpu" else tmp_path)
    kept = Selector(pool(8), 1, scheduler=InTurn())
    assert run(parked, 20) == run(kept, 20)
    on_device = [any(not t.is_cpu for t in each.own_tensors()) for each in experts.values()]
    assert sum(on_device) == 3
    kept.load_state_dict(parked.state_dict())
    assert run(parked, 10, 20) == run(kept, 10, 20)


def test_a_distributed_selector_answers_on_the_models_device(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if os.uname().sysname == "Darwin" else "lo")
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        selector = DistributedSelector({"only": expert}, 1)
        run(selector, 2)
        assert selector.predict(batch(0)[0]).device == DEVICE
    finally:
        dist.destroy_process_group()


@pytest.mark.parametrize("more", [(), ("park=cpu", "blend=2")])
def test_the_whole_command_runs_and_resumes(more, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    same_run = (f"device={NAME}", "progress=false", *more)
    mlcb(*same_run, "rounds=24", "hydra.run.dir=whole")
    mlcb(*same_run, "rounds=12", "hydra.run.dir=parts")
    mlcb(*same_run, "rounds=24", "resume=parts")
    assert summary("parts")["experts"] == summary("whole")["experts"]
    assert {row["status"] for row in summary("whole")["experts"]} == {"active"}
    assert summary("whole")["holdout_loss"] < 1
