"""Training that is not `loss(model(x), y)`, from end to end as a user meets it."""

import copy
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from cli_toys import failure, mlcb, summary, write_config
from torch import nn
from torch.nn import functional
from torchvision.models.detection import FasterRCNN
from torchvision.models.detection.faster_rcnn import FastRCNNPredictor
from torchvision.models.detection.rpn import AnchorGenerator
from torchvision.ops import MultiScaleRoIAlign, box_iou

from mlcb_torch import Selector, TorchExpert
from mlcb_torch.export import load_best_model

X = torch.randn(400, 32, 10, generator=torch.Generator().manual_seed(0))
BATCHES = [(x, (x[:, 0] * x[:, 1] > 0).long()) for x in X]


@pytest.fixture(autouse=True)
def _seeded_and_elsewhere(tmp_path, monkeypatch):
    torch.manual_seed(0)
    monkeypatch.chdir(tmp_path)


def mlp(outputs=2):
    return nn.Sequential(nn.Linear(10, 32), nn.ReLU(), nn.Linear(32, outputs))


def adam(model, lr=1e-2, **options):
    return TorchExpert(model, torch.optim.Adam(model.parameters(), lr), **options)


def plainly(model, x, y):
    return functional.cross_entropy(model(x), y)


def penalised(model, x, y, weight=1e-3):
    return plainly(model, x, y) + weight * sum(each.abs().sum() for each in model.parameters())


def mixup(model, x, y):
    share = torch.rand(()).item()
    mixed = share * x + (1 - share) * x.flip(0)
    return share * plainly(model, mixed, y) + (1 - share) * plainly(model, mixed, y.flip(0))


def reconstruct(model, x, y):
    return functional.mse_loss(model(x), x)


def train(selector, batches):
    for batch in batches:
        selector.update(*batch)
    return selector


class Sam(torch.optim.SGD):
    """Steps by the gradient at the worst weights nearby, as the usual implementation does."""

    @torch.no_grad()
    def step(self, closure):
        weights = self.param_groups[0]["params"]
        norm = torch.stack([each.grad.norm() for each in weights]).norm()
        moves = [0.05 * each.grad / norm for each in weights]
        for each, move in zip(weights, moves, strict=True):
            each.add_(move)
        self.zero_grad()
        with torch.enable_grad():
            closure()
        for each, move in zip(weights, moves, strict=True):
            each.sub_(move)
        super().step()


def test_two_optimizers_train_as_in_a_plain_loop_with_schedules_clipping_and_accumulation():
    def parts(model):
        both = [torch.optim.Adam(model[0].parameters()), torch.optim.SGD(model[2].parameters(), 1)]
        return both, [torch.optim.lr_scheduler.StepLR(each, 2, 0.5) for each in both]

    plain = copy.deepcopy(model := mlp())
    both, schedules = parts(model)
    options = {"lr_scheduler": schedules, "clip_grad_norm": 0.1, "accumulate": 2}
    train(Selector({"a": TorchExpert(model, both, step=penalised, **options)}, 1), BATCHES[:12])
    both, schedules = parts(plain)
    for number, batch in enumerate(BATCHES[:12]):
        (penalised(plain, *batch) / 2).backward()
        if number % 2:
            nn.utils.clip_grad_norm_(plain.parameters(), 0.1)
            for each in (*both, *schedules):
                each.step()
            plain.zero_grad()
    torch.testing.assert_close(model.state_dict(), plain.state_dict())


def test_sam_trains_as_in_a_plain_loop():
    plain = copy.deepcopy(model := mlp())
    expert = TorchExpert(model, Sam(model.parameters(), 0.1), step=penalised, closure=True)
    train(Selector({"a": expert}, 1), BATCHES[:5])
    optimizer = Sam(plain.parameters(), 0.1)
    for batch in BATCHES[:5]:
        optimizer.zero_grad()
        penalised(plain, *batch).backward()
        optimizer.step(lambda batch=batch: penalised(plain, *batch).backward())
    torch.testing.assert_close(model.state_dict(), plain.state_dict())


@pytest.mark.parametrize("options", [{}, {"autocast": torch.bfloat16}, {"autocast": torch.float16}])
def test_a_step_that_is_the_usual_loss_serves_what_an_ordinary_expert_does(options):
    model = mlp()
    pool = {"step": adam(copy.deepcopy(model), step=plainly, **options)}
    pool["loss"] = adam(model, **options)
    train(Selector(pool, 2), BATCHES[:20])
    torch.testing.assert_close(pool["step"].advise(X[0]), pool["loss"].advise(X[0]))


def test_a_step_that_mixes_its_batch_is_ranked_by_what_it_serves():
    selector = Selector({"mixup": adam(mlp(), step=mixup, params={"mixup": True})}, 1)
    train(selector, BATCHES)
    x = torch.randn(4000, 10)
    true = (selector.predict(x).argmax(1) != (x[:, 0] * x[:, 1] > 0)).float().mean().item()
    assert selector.row("mixup").mean_loss == pytest.approx(true, abs=0.03)
    assert selector.row("mixup").params == selector.best_params == {"mixup": True}


def mixed_pool():
    def seeded(number, **options):
        torch.manual_seed(number)
        return adam(mlp(), seed=number, **options)

    steps = {"plain": None, "penalised": penalised} | dict.fromkeys("abcd", mixup)
    return {name: seeded(n, step=step) for n, (name, step) in enumerate(steps.items())}


def test_a_mixed_pool_parks_resumes_and_exports_exactly(tmp_path):
    whole = train(Selector(mixed_pool(), 1, park=tmp_path), BATCHES[:60])
    train(Selector(mixed_pool(), 1, park=tmp_path), BATCHES[:25]).save("half.pt")
    resumed = Selector(mixed_pool(), 1, park=tmp_path)
    resumed.load("half.pt")
    train(resumed, BATCHES[25:60])
    assert resumed.leaderboard() == whole.leaderboard()
    assert all(row.updates for row in whole.leaderboard())
    assert torch.equal(resumed.best_model()(X[0]), whole.predict(X[0]))


def test_an_exception_costs_its_expert_a_turn_and_no_one_else_anything():
    def moody(model, x, y):
        if torch.equal(x, X[3]):
            x.zero_()
            raise RuntimeError("Not this one.")
        return plainly(model, x, y)

    alone = copy.deepcopy(other := adam(mlp()))
    selector = train(Selector({"moody": adam(mlp(), step=moody), "other": other}, 2), BATCHES[:9])
    train(Selector({"other": alone}, 1), BATCHES[:9])
    rows = {row.name: (row.status, row.updates) for row in selector.leaderboard()}
    assert rows == {"moody": ("active", 8), "other": ("active", 9)}
    assert torch.equal(other.advise(X[0]), alone.advise(X[0]))


@pytest.mark.parametrize(
    "step",
    [
        lambda *batch: None,
        lambda *batch: plainly(*batch).item(),
        lambda *batch: plainly(*batch).detach(),
        lambda *batch: {"loss": plainly(*batch)},
        lambda model, x, y: model(x),
        lambda *batch: (plainly(*batch), "good"),
    ],
    ids=["nothing", "a number", "no gradient", "a dict", "outputs", "no scores"],
)
def test_a_step_that_returns_the_wrong_thing_is_named(step):
    selector = Selector({"fine": adam(mlp()), "culprit": adam(mlp(), step=step)}, 2)
    with pytest.raises((TypeError, ValueError), match=r"(?s)culprit.*(loss|scores)"):
        selector.update(*BATCHES[0])


def test_a_model_without_labels_is_ranked_by_its_own_loss():
    selector = Selector({str(lr): adam(mlp(10), lr, step=reconstruct) for lr in (1e-5, 1e-2)}, 1)
    train(selector, zip(X[:300]))
    assert selector.best_name == "0.01"
    assert selector.row("0.01").mean_loss < 0.1


def test_comparing_different_losses_gets_a_warning(caplog, recwarn):
    def absolute(model, x, y):
        return functional.l1_loss(model(x), x)

    pool = {"squared": adam(mlp(10), step=reconstruct), "absolute": adam(mlp(10), step=absolute)}
    train(Selector(pool, 2), zip(X[:3]))
    assert "scale" in caplog.text + "".join(str(each.message) for each in recwarn)


def test_agents_that_play_their_own_episodes():
    def episodes(policy, x, y):
        states = torch.randn(16, 10)
        choice = torch.distributions.Categorical(logits=policy(states))
        actions = choice.sample()
        returns = torch.where(actions == (states[:, 0] > 0), 1.0, -1.0)
        return -(choice.log_prob(actions) * returns).mean(), returns

    pool = {str(lr): adam(mlp(), lr, step=episodes) for lr in (1e-5, 1e-4, 1e-2)}
    selector = train(Selector(pool, 1, maximize=True), [()] * 400)
    assert selector.best_name == "0.01"
    assert selector.row("0.01").mean_loss < -0.7
    assert (selector.predict(X[0]).argmax(1) == (X[0, :, 0] > 0)).float().mean() > 0.9


def small_detector():
    backbone = nn.Sequential(nn.Conv2d(3, 8, 3, 2, 1), nn.ReLU(), nn.Conv2d(8, 8, 3, 2, 1))
    backbone.out_channels = 8
    limits = {f"rpn_post_nms_top_n_{mode}": 16 for mode in ("train", "test")}
    return FasterRCNN(
        backbone,
        min_size=32,
        max_size=40,
        rpn_anchor_generator=AnchorGenerator(((12,),), ((1.0,),)),
        box_roi_pool=MultiScaleRoIAlign(["0"], 3, 1),
        box_head=nn.Sequential(nn.Flatten(), nn.Linear(72, 32), nn.ReLU()),
        box_predictor=FastRCNNPredictor(32, 2),
        **limits,
    )


def squares():
    """Two pictures of unequal sizes, with one bright square and with two."""
    pictures, targets = [], []
    for width, count in ((32, 1), (40, 2)):
        corners = torch.randint(20, (count, 2))
        picture = torch.rand(3, 32, width) / 4
        for left, top in corners:
            picture[:, top : top + 12, left : left + 12] = 1
        pictures.append(picture)
        boxes = torch.cat([corners, corners + 12], dim=1).float()
        targets.append({"boxes": boxes, "labels": torch.ones(count, dtype=torch.long)})
    return pictures, targets


@pytest.mark.slow
def test_a_real_detector_learns_and_is_ranked_by_its_boxes():
    def step(model, pictures, targets):
        return sum(model(pictures, targets).values())

    def miss(found, targets):
        """One less the overlap of each picture's surest box with a true one."""
        pairs = zip(found, targets, strict=True)
        overlaps = [box_iou(each["boxes"][:1], true["boxes"]) for each, true in pairs]
        return 1 - torch.tensor([each.max() if len(each) else 0.0 for each in overlaps])

    pool = {str(lr): adam(small_detector(), lr, step=step) for lr in (1e-6, 1e-2)}
    selector = train(Selector(pool, 1, score=miss), (squares() for _ in range(200)))
    assert {row.status for row in selector.leaderboard()} == {"active"}
    assert selector.best_name == "0.01"
    pictures, targets = squares()
    assert miss(selector.predict(pictures), targets).mean() < 0.4
    torch.testing.assert_close(selector.best_model()(pictures), selector.predict(pictures))


MLP = {"_target_": "mlcb_torch.models.mlp", "hidden": [16]}
STEPS = """
import torch
from torch.nn.functional import cross_entropy

def penalised(model, x, y, weight):
    noisy = x + 0.1 * torch.randn_like(x)
    return cross_entropy(model(noisy), y) + weight * sum(w.abs().sum() for w in model.parameters())

def forgetful(model, x, y):
    cross_entropy(model(x), y)
"""
COMMAND = ("-cd", "conf", "pool=own", "stream=vectors", "budget=1")


@pytest.fixture
def own_pool(monkeypatch):
    Path("own_steps.py").write_text(STEPS)
    monkeypatch.syspath_prepend(Path.cwd())
    pool = {"model": MLP, "optimizer": {"lr": 0.01}, "step": "own_steps.penalised"}
    write_config(Path("conf/pool/own.yaml"), pool | {"grid": {"step.weight": [1.0, 1e-4]}})


def test_a_pool_file_names_a_step_and_its_grid_gives_the_params(own_pool, capsys):
    mlcb(*COMMAND, "rounds=100", "hydra.run.dir=whole")
    assert "step.weight" in capsys.readouterr().out
    assert summary("whole")["best_params"] == {"step.weight": 1e-4}
    assert b"step.weight" in b"".join(p.read_bytes() for p in Path("whole").rglob("events.*"))
    assert load_best_model("whole").model(torch.zeros(1, 20)).shape == (1, 5)
    mlcb(*COMMAND, "rounds=40", "hydra.run.dir=halves")
    mlcb(*COMMAND, "rounds=100", "resume=halves")
    assert summary("halves")["experts"] == summary("whole")["experts"]


def test_the_command_names_a_step_that_returns_nothing(own_pool, capsys):
    pool = {"experts": {"culprit": {"model": MLP, "step": "own_steps.forgetful"}}}
    write_config(Path("conf/pool/own.yaml"), pool)
    said = failure(capsys, *COMMAND)
    assert "culprit" in said
    assert "returned None" in said


def test_a_pool_file_shares_out_the_weights_among_optimizers(own_pool):
    muon = {"_target_": "torch.optim.Muon", "lr": 0.02}
    biases = {"_target_": "torch.optim.SGD", "lr": 0.1, "_weights_": "*.bias"}
    experts = {
        "two": {"optimizer": [biases, {"_target_": "torch.optim.Adam", "lr": 0.01}]},
        "sam": {"optimizer": {"_target_": f"{__name__}.Sam", "lr": 0.3}, "closure": True},
    } | ({"muon": {"optimizer": muon}} if hasattr(torch.optim, "Muon") else {})
    decay = {"_target_": "torch.optim.lr_scheduler.ExponentialLR", "gamma": 0.999}
    pool = {"model": MLP, "lr_scheduler": decay, "experts": experts}
    write_config(Path("conf/pool/own.yaml"), pool)
    mlcb(*COMMAND, "budget=3", "rounds=100", "hydra.run.dir=run")
    for row in summary("run")["experts"]:
        assert row["updates"] == 100
        assert row["mean_loss"] < summary("run")["constant_loss"] - 0.1


@pytest.mark.slow
def test_torchrun_gives_the_same_run(own_pool):
    mlcb(*COMMAND, "rounds=40", "hydra.run.dir=alone")
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2"]
    job = ["-m", "mlcb_torch", *COMMAND, "rounds=40", "hydra.run.dir=spread"]
    subprocess.run([*torchrun, *job], check=True, timeout=300)
    assert summary("spread")["experts"] == summary("alone")["experts"]
