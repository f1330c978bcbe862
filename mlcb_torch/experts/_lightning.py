"""A `LightningModule` as a `TorchExpert`. Lightning itself is never imported."""

import functools
import inspect
import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from mlcb_torch._common.checks import whole_number
from mlcb_torch._common.refusal import Refusal

_TAKEN = ("forward", "training_step", "configure_optimizers")
_BESIDE_TRAINING = re.compile(
    r".*(validation|test|predict|dataloader).*|prepare_data|teardown|on_(fit|train)_end"
    r"|log|log_dict|print|to_\w+|(un)?freeze|load_from_checkpoint|save_hyperparameters"
)
"""The methods that a module may override. Any other, even a future one, may change training."""
_HOOKS_OF_VERSION_1 = ("training_step_end", "training_epoch_end")
_NEEDS_EPOCH = "A stream has no epochs, so give from_lightning batches_per_epoch=N."
_NEEDS_LENGTH = "Give from_lightning max_steps=N, or both max_epochs and batches_per_epoch."
_HOW_TO_GET = {
    "current_epoch": _NEEDS_EPOCH,
    "num_training_batches": _NEEDS_EPOCH,
    "max_epochs": "Give from_lightning max_epochs=N.",
    "max_steps": _NEEDS_LENGTH,
    "estimated_stepping_batches": _NEEDS_LENGTH,
}


def wrap(
    make_expert: Callable[..., Any],
    module: Any,
    *,
    batches_per_epoch: int | None = None,
    max_epochs: int | None = None,
    max_steps: int | None = None,
    monitor: str | None = None,
    ignore_hooks: Collection[str] = (),
    **options: Any,
) -> Any:
    """What `TorchExpert.from_lightning` does. `options` are those of `TorchExpert`."""
    own = _checked_members(module, ignore_hooks)
    accumulate = whole_number("accumulate", options.get("accumulate", 1))
    facts = _plan(accumulate, batches_per_epoch, max_epochs, max_steps)
    step = _TrainingStep(facts, _takes_index(module), has_forward="forward" in own)
    optimizer, schedules = _read(step.attached(module).configure_optimizers())
    step.facts["optimizers"] = [optimizer]
    step.facts["lr_scheduler_configs"] = [SimpleNamespace(**each) for each in schedules]
    for each in schedules:
        if each.get("reduce_on_plateau") or isinstance(each["scheduler"], ReduceLROnPlateau):
            step.monitors.add(_checked_monitor(each, monitor))
    if schedules:
        every = options.get("lr_scheduler_every")
        options["lr_scheduler_every"] = [_period(each, step.facts, every) for each in schedules]
    options["params"] = {**module.hparams, **(options.get("params") or {})}
    schedulers = [each["scheduler"] for each in schedules] or None
    step.expert = make_expert(module, optimizer, step=step, lr_scheduler=schedulers, **options)
    return step.expert


@dataclass(eq=False, repr=False)
class _TrainingStep:
    """Calls `training_step` as a Trainer would."""

    facts: dict[str, Any]
    """What `self.trainer` knows for the whole run."""
    takes_index: bool
    has_forward: bool
    monitors: set[str] = field(default_factory=set)
    """The names under which the loss must be logged, since schedules watch them."""
    expert: Any = None

    def __call__(self, module: nn.Module, x: Any, y: Any) -> Tensor:
        if y is not None and not self.has_forward:
            raise Refusal(
                "Its module has no forward, whose outputs would be scored against y. Define one, "
                "or call update((x, y)) to rank it by its training loss."
            )
        attached, batch = self.attached(module), x if y is None else (x, y)
        index = self.expert.updates % self.facts.get("num_training_batches", math.inf)
        result = attached.training_step(batch, *[int(index)] * self.takes_index)
        loss = result.get("loss") if isinstance(result, Mapping) else result
        if not isinstance(loss, Tensor):
            raise TypeError(
                'training_step must return the loss, or a dict with it under "loss", but gave '
                f"{type(result).__name__}. Skipping a batch by returning None is not supported."
            )
        for name in self.monitors - {"loss"}:
            logged = torch.as_tensor(attached.trainer.logged.get(name, math.nan))
            if loss.isfinite().all() and not loss.detach().to(logged).eq(logged).all():
                raise Refusal(_cannot_monitor(name))
        return loss

    def attached(self, module: Any) -> Any:
        """A second `self` with the very same attributes, so that the module is never patched."""
        batches = 0 if self.expert is None else self.expert.updates
        trainer = _Trainer(**self.facts, logged={})
        trainer.global_step = batches // self.facts["accumulate_grad_batches"]
        if "num_training_batches" in self.facts:
            trainer.current_epoch = batches // self.facts["num_training_batches"]
        twin: Any = object.__new__(_attached_class(module.__class__))
        object.__setattr__(twin, "__dict__", vars(module))
        object.__setattr__(twin, "trainer", trainer)
        return twin


class _Trainer(SimpleNamespace):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        hint = _HOW_TO_GET.get(name, "Give the module that value in another way.")
        raise Refusal(f"The module asks for trainer.{name}, but there is no Trainer. {hint}")


@functools.cache
def _attached_class(own: Any) -> type:
    class Attached(own):
        __slots__ = ("trainer",)  # Outside the dict, which it shares with the module.
        global_step = property(lambda self: self.trainer.global_step)
        current_epoch = property(lambda self: self.trainer.current_epoch)

        def log(self, name: str, value: Any, *_: Any, **__: Any) -> None:
            self.trainer.logged[name] = value
            if hasattr(value, "compute"):  # A metric would gather its inputs for ever.
                value.reset()

        def optimizers(self, use_pl_optimizer: bool = True) -> Any:
            return self.trainer.optimizers[0]

    Attached.__name__ = Attached.__qualname__ = own.__name__
    return Attached


def _checked_members(module: Any, ignored: Collection[str]) -> set[str]:
    """The names that the user's module defines itself."""
    classes = type(module).__mro__
    if (base := next(filter(_is_lightning_module, classes), None)) is None:
        raise TypeError(f"from_lightning takes a LightningModule, got {type(module).__name__}.")
    own = {name for each in (module, *classes[: classes.index(base)]) for name in vars(each)}
    subject = type(module).__name__
    for name in {"training_step", "configure_optimizers"} - own:
        raise ValueError(f"{subject} has no {name}.")
    if not module.automatic_optimization:
        raise ValueError(
            f"{subject} uses manual optimization (automatic_optimization = False), which "
            "from_lightning cannot honour. Use TorchExpert(model, optimizers, step=...)."
        )
    methods = {name for name in own - set(dir(nn.Module)) if callable(getattr(base, name, None))}
    hooks = methods.union(own.intersection(_HOOKS_OF_VERSION_1)).difference(_TAKEN, ignored)
    if refused := sorted(n for n in hooks if n[0] != "_" and not _BESIDE_TRAINING.fullmatch(n)):
        raise ValueError(
            f"{subject} overrides {', '.join(refused)}, which only a Trainer would call. Move "
            "that work into __init__ or training_step. If training does not depend on it, or "
            f"you have called it yourself, give from_lightning ignore_hooks={refused}."
        )
    return own


def _is_lightning_module(kind: type) -> bool:
    package = kind.__module__.partition(".")[0]
    return kind.__name__ == "LightningModule" and package in ("lightning", "pytorch_lightning")


def _takes_index(module: Any) -> bool:
    names = inspect.signature(module.training_step).parameters
    for name in names.keys() & {"dataloader_iter", "optimizer_idx", "hiddens"}:
        raise ValueError(f"training_step takes {name}, but gets only a batch and its index.")
    return len(names) > 1 or any(each.kind is each.VAR_POSITIONAL for each in names.values())


def _plan(accumulate: int, batches: int | None, epochs: int | None, steps: int | None) -> Any:
    """What a Trainer would know in advance, under its own names."""
    facts: dict[str, Any] = {"accumulate_grad_batches": accumulate, "progress_bar_callback": None}
    facts |= {"is_global_zero": True, "world_size": 1, "num_devices": 1, "training": True}
    lengths = []
    if batches is not None:
        facts["num_training_batches"] = whole_number("batches_per_epoch", batches)
        if batches % accumulate:
            raise ValueError(f"batches_per_epoch must be a multiple of accumulate, got {batches}.")
    if epochs is not None:
        facts["max_epochs"] = whole_number("max_epochs", epochs)
        lengths += [] if batches is None else [epochs * batches // accumulate]
    if steps is not None:
        facts["max_steps"] = whole_number("max_steps", steps)
        lengths.append(steps)
    return facts | ({"estimated_stepping_batches": min(lengths)} if lengths else {})


def _read(given: Any) -> tuple[Any, list[dict[str, Any]]]:
    """The optimizer and its schedules' configs, from any form that `configure_optimizers` has."""
    schedules: list[Any] = []
    parts = list(given) if isinstance(given, list | tuple) else [given]
    if len(parts) == 2 and isinstance(parts[0], list):
        parts, schedules = parts[0], parts[1] if isinstance(parts[1], list) else [parts[1]]
    if len(parts) > 1 and all(isinstance(p, Mapping) or hasattr(p, "param_groups") for p in parts):
        raise ValueError(
            "configure_optimizers gives several optimizers, which Lightning steps only under "
            "manual optimization. Use TorchExpert(model, optimizers, step=...)."
        )
    optimizer, shared = parts[0] if len(parts) == 1 else None, {}
    if isinstance(config := optimizer, Mapping):
        _check_keys(config, {"optimizer", "lr_scheduler", "monitor"})
        optimizer, shared = config.get("optimizer"), {"monitor": config.get("monitor")}
        schedules = [config["lr_scheduler"]] if "lr_scheduler" in config else []
    if not hasattr(optimizer, "param_groups"):
        raise ValueError(
            "configure_optimizers must give an optimizer, ([optimizer], [schedulers]) or "
            f'{{"optimizer": ..., "lr_scheduler": ...}}, but gave {given!r}.'
        )
    configs = [{**shared, **(s if isinstance(s, Mapping) else {"scheduler": s})} for s in schedules]
    known = {"scheduler", "interval", "frequency", "monitor", "reduce_on_plateau", "strict", "name"}
    for each in configs:
        _check_keys(each, known)
        if "scheduler" not in each:
            raise ValueError('configure_optimizers gives an lr_scheduler with no key "scheduler".')
    return optimizer, configs


def _check_keys(config: Mapping[str, Any], known: set[str]) -> None:
    for key in config.keys() - known:
        raise ValueError(f"configure_optimizers gives the key {key!r}, not one of {sorted(known)}.")


def _period(config: Mapping[str, Any], facts: Mapping[str, Any], every: int | None) -> int:
    """In optimizer steps."""
    frequency = whole_number("A schedule's frequency", config.get("frequency", 1))
    accumulate, interval = facts["accumulate_grad_batches"], config.get("interval", "epoch")
    if interval not in ("step", "epoch"):
        raise ValueError(f'A schedule\'s interval must be "step" or "epoch", got {interval!r}.')
    if every is not None:
        return frequency * whole_number("lr_scheduler_every", every)
    if interval == "step":  # Lightning counts this frequency in batches.
        return math.lcm(frequency, accumulate) // accumulate
    if "num_training_batches" not in facts:
        name = type(config["scheduler"]).__name__
        raise ValueError(f'The interval of {name} is "epoch", Lightning\'s default. {_NEEDS_EPOCH}')
    return frequency * facts["num_training_batches"] // accumulate


def _checked_monitor(config: Mapping[str, Any], instead: str | None) -> str:
    if not isinstance(config["scheduler"], ReduceLROnPlateau):
        raise ValueError("reduce_on_plateau is honoured only for torch's ReduceLROnPlateau.")
    name = instead or config.get("monitor")
    if name is None or (instead is None and name.startswith("val")):
        raise ValueError(_cannot_monitor(name))
    return name


def _cannot_monitor(name: str | None) -> str:
    return (
        f"ReduceLROnPlateau has the monitor {name!r}, but can only watch the loss that "
        'training_step returns. To have it watch that, give from_lightning monitor="loss".'
    )
