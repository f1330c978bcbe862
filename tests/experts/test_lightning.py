"""`TorchExpert.from_lightning`, held against Lightning's own Trainer."""

import copy
import inspect
import io
import warnings

import lightning
import pytest
import torch
import torchmetrics
from lightning.pytorch.core.hooks import CheckpointHooks, DataHooks, ModelHooks
from torch import nn
from torch.nn import functional
from torch.optim.lr_scheduler import ExponentialLR, OneCycleLR, ReduceLROnPlateau, StepLR

from mlcb_torch import Selector, TorchExpert

X = torch.randn(6, 8, 4, generator=torch.Generator().manual_seed(0))
BATCHES = [(x, (x[:, 0] > 0).long()) for x in X]
EPOCHS = {"batches_per_epoch": len(BATCHES), "max_epochs": 3}


def halving(optimizer, **config):
    return {"scheduler": ExponentialLR(optimizer, 0.5), **config}


def one_cycle(module, optimizer):
    cycle = OneCycleLR(optimizer, 0.3, total_steps=module.trainer.estimated_stepping_batches)
    return [optimizer], [{"scheduler": cycle, "interval": "step"}]


FORMS = {
    "bare": lambda _, o: o,
    "list": lambda _, o: [o],
    "dict": lambda _, o: {"optimizer": o},
    "two lists": lambda _, o: ([o], [StepLR(o, 1, 0.5)]),
    "no schedules": lambda _, o: ([o], []),
    "dict with a schedule": lambda _, o: {"optimizer": o, "lr_scheduler": StepLR(o, 1, 0.5)},
    "tuple of dicts": lambda _, o: ({"optimizer": o, "lr_scheduler": halving(o, frequency=2)},),
    "two schedules": lambda _, o: ([o], [halving(o), halving(o, interval="step", frequency=3)]),
    "planned": one_cycle,
}


class Module(lightning.LightningModule):
    def __init__(self, lr=0.3, form="bare"):
        super().__init__()
        self.save_hyperparameters()
        self.net = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Linear(8, 2))
        self.auroc = torchmetrics.AUROC("multiclass", num_classes=2)

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch, batch_idx):
        x, y = batch
        loss = functional.cross_entropy(outputs := self(x), y)
        self.auroc.update(outputs.detach(), y)
        self.log("train_loss", loss, prog_bar=True)
        self.log("auroc", self.auroc, on_step=False, on_epoch=True)
        self.log_dict({"lr": self.optimizers().param_groups[0]["lr"]})
        return {"loss": loss * self.weight(batch_idx)}

    def weight(self, batch_idx):
        return 1

    def validation_step(self, batch, batch_idx):
        raise AssertionError("Nothing validates.")

    def configure_optimizers(self):
        optimizer = torch.optim.SGD(self.parameters(), self.hparams.lr, momentum=0.5)
        return FORMS[self.hparams.form](self, optimizer)


class Counting(Module):
    """Its training depends on each of Lightning's counters."""

    def weight(self, batch_idx):
        return 1 / (1 + 0.1 * batch_idx + 0.03 * self.global_step + 0.2 * self.current_epoch)


class SecondOrder(Counting):
    def configure_optimizers(self):
        return torch.optim.LBFGS(self.parameters(), 0.05, max_iter=2)


def overriding(**members):
    return type("Own", (Module,), members)()


def configured(configure):
    return overriding(
        configure_optimizers=lambda self: configure(torch.optim.SGD(self.parameters(), 0.1))
    )


def race(module, **options):
    return Selector({"a": TorchExpert.from_lightning(module, **options)}, 1)


def train(selector, batches):
    for batch in batches:
        selector.update(*batch)
    return selector


def train_by_lightning(module, **options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    with warnings.catch_warnings(action="ignore"):
        trainer = lightning.Trainer(
            accelerator="cpu", max_epochs=3, enable_model_summary=False, **quiet, **options
        )
        trainer.fit(module, torch.utils.data.DataLoader(BATCHES, batch_size=None))


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_trains_as_under_a_trainer(form):
    twin = copy.deepcopy(module := Counting(form=form))
    train(race(module, **EPOCHS), BATCHES * 3)
    train_by_lightning(twin)
    torch.testing.assert_close(module.state_dict(), twin.state_dict())


@pytest.mark.parametrize("form", ["two schedules", "planned"])
def test_accumulation_and_clipping_are_a_trainers(form):
    twin = copy.deepcopy(module := Counting(form=form))
    train(race(module, accumulate=2, clip_grad_norm=0.2, **EPOCHS), BATCHES * 3)
    train_by_lightning(twin, accumulate_grad_batches=2, gradient_clip_val=0.2)
    torch.testing.assert_close(module.state_dict(), twin.state_dict())


def test_an_optimizer_that_calls_the_step_again_sees_the_same_counters():
    twin = copy.deepcopy(module := SecondOrder())
    train(race(module, **EPOCHS), BATCHES * 3)
    train_by_lightning(twin)
    torch.testing.assert_close(dict(module.named_parameters()), dict(twin.named_parameters()))


def test_logging_does_no_harm_and_the_module_is_not_patched():
    module = Module()
    before = set(vars(module))
    with warnings.catch_warnings(action="error"):
        selector = train(race(module), BATCHES)
    assert (type(module), set(vars(module))) == (Module, before)
    assert module.auroc.preds == []
    assert selector.best_params == {"lr": 0.3, "form": "bare"}
    assert type(selector.best_model()) is Module


def test_a_saved_or_copied_expert_goes_on_exactly():
    first = TorchExpert.from_lightning(Counting(form="two schedules"), **EPOCHS)
    whole = train(Selector({"a": first}, 1), BATCHES[:4])
    torch.save(whole.state_dict(), file := io.BytesIO())
    file.seek(0)
    resumed = race(Counting(form="two schedules"), **EPOCHS)
    resumed.load_state_dict(torch.load(file, weights_only=True))
    copied = Selector({"a": copy.deepcopy(first)}, 1)
    answers = [train(each, BATCHES).predict(X[0]) for each in (whole, resumed, copied)]
    assert torch.equal(answers[0], answers[1])
    assert torch.equal(answers[0], answers[2])


def test_without_labels_the_batch_is_the_inputs_alone():
    module = overriding(training_step=lambda self, batch: self(batch).square().mean())
    assert train(race(module), [(x,) for x in X]).row("a").updates == len(X)


def test_a_module_without_a_forward_is_ranked_by_its_loss_or_refused():
    members = {
        "training_step": lambda self, batch: self.net(batch[0]).square().mean(),
        "configure_optimizers": lambda self: torch.optim.SGD(self.parameters(), 0.1),
    }
    module = type("Own", (lightning.LightningModule,), members)()
    module.net = nn.Linear(4, 1)
    assert train(race(module), zip(BATCHES)).row("a").updates == len(BATCHES)
    with pytest.raises(ValueError, match="no forward"):
        race(module).update(*BATCHES[0])


def on_plateau(monitor):
    def configure(optimizer):
        schedule = ReduceLROnPlateau(optimizer, patience=0, threshold=10, threshold_mode="abs")
        return {"optimizer": optimizer, "lr_scheduler": schedule, "monitor": monitor}

    return configured(configure)


@pytest.mark.parametrize(("name", "options"), [("train_loss", {}), ("val", {"monitor": "loss"})])
def test_a_plateau_of_the_loss_lowers_the_rate(name, options):
    expert = TorchExpert.from_lightning(on_plateau(name), **EPOCHS, **options)
    train(Selector({"a": expert}, 1), BATCHES * 3)
    assert expert.optimizer.param_groups[0]["lr"] == pytest.approx(0.1 * 0.1**2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: nn.Linear(1, 1), "takes a LightningModule"),
        (lightning.LightningModule, "has no (training_step|configure_optimizers)"),
        (lambda: overriding(automatic_optimization=False), "manual optimization"),
        (lambda: overriding(training_step=lambda self, dataloader_iter: 0), "dataloader_iter"),
        (lambda: overriding(training_epoch_end=print), "training_epoch_end"),
        (lambda: Module(form="two lists"), "batches_per_epoch=N"),
        (lambda: Module(form="planned"), "estimated_stepping_batches.*max_steps=N"),
        (lambda: on_plateau("val_loss"), "monitor 'val_loss'"),
        (lambda: configured(lambda o: None), "must give an optimizer"),
        (lambda: configured(lambda o: (o, StepLR(o, 1))), "must give an optimizer"),
        (lambda: configured(lambda o: [o, o]), "several optimizers"),
        (lambda: configured(lambda o: {"optimizer": o, "scheduler": 1}), "the key 'scheduler'"),
        (lambda: configured(lambda o: ([o], [halving(o, interval="batch")])), "got 'batch'"),
    ],
)
def test_what_cannot_be_honoured_is_refused_at_once(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        TorchExpert.from_lightning(make())


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (Counting, {}, "current_epoch.*batches_per_epoch"),
        (lambda: on_plateau("lr"), EPOCHS, "monitor 'lr'"),
        (lambda: overriding(training_step=lambda self, batch: None), {}, "returning None"),
    ],
)
def test_what_only_a_step_shows_is_refused_at_the_first(make, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        race(make(), **options).update(*BATCHES[0])


def test_every_hook_that_a_trainer_calls_while_training_is_refused_by_name():
    """A real Trainer says which they are, so a hook that Lightning adds is checked too."""
    names = {n for kind in (ModelHooks, DataHooks, CheckpointHooks) for n in vars(kind)}
    names |= {"backward", "optimizer_step", "optimizer_zero_grad", "lr_scheduler_step"}
    names |= {"configure_gradient_clipping", "clip_gradients", "configure_callbacks"}
    called = set()

    def noting(name):
        def hook(*arguments, **named):
            called.add(name)
            return getattr(Module, name)(*arguments, **named)

        return hook

    names = {n for n in names - {"configure_sharded_model"} if n[0] != "_" and "loader" not in n}
    hooks = {name: noting(name) for name in names if inspect.isfunction(getattr(Module, name))}
    train_by_lightning(type("Own", (Module,), hooks)(form="two lists"))
    after_training = {"prepare_data", "teardown", "on_train_end", "on_fit_end"}
    assert len(called) > 20
    for name in called - after_training:
        with pytest.raises(ValueError, match=f"overrides {name},"):
            TorchExpert.from_lightning(overriding(**{name: print}))
        TorchExpert.from_lightning(overriding(**{name: print}), ignore_hooks=[name])
