"""A network's saved state: its format, and how it is taken from and given to the parts."""

import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any, TypedDict

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from mlcb_torch._common.loss_parts import loss_modules
from mlcb_torch.experts._torch.average import HALF_PRECISION
from mlcb_torch.experts._torch.buffers import is_statistic
from mlcb_torch.experts._torch.plain import from_plain, to_plain
from mlcb_torch.experts._torch.private import buffer_names
from mlcb_torch.experts._torch.schedule import Progress
from mlcb_torch.experts._torch.served import Recipe, Served, has_lazy_tensors
from mlcb_torch.experts._torch.stepper import Stepper
from mlcb_torch.experts._torch.weights import Weights, stepped_by

_SCHEDULE_SETTINGS = (
    *("T_max", "T_0", "total_steps", "total_iters", "step_size"),
    *("gamma", "factor", "eta_min", "patience"),
)
_LARGEST_LOSS_PART = 2**22
"""A module with more weights than this, which a loss only refers to, is taken for a teacher."""


class AverageState(TypedDict):
    twin: dict[str, Any]
    """The served copy's state, without the frozen weights."""
    fp32: dict[str, Tensor]
    tables: dict[str, tuple[Tensor, int]]
    """For each table with sparse gradients, its rows' stamps and its clock."""
    recipe: dict[str, Any]


class State(TypedDict):
    """These keys are a stored format. `_upgraded` reads that of selector formats 1 to 3."""

    model: dict[str, Any]
    """The model's state, without the frozen weights."""
    frozen: dict[str, Tensor]
    """Not copies: they share the model's memory."""
    average: AverageState | None
    stepper: dict[str, Any]
    """The states of the optimizer, and of the scheduler and the loss scaler if there are any."""
    schedule: dict[str, Any] | None
    accumulated: tuple[int, dict[int, Tensor]]
    """How many batches await a step, and their gradients by the weight's place in the optimizer."""
    loss: dict[str, Any] | None
    outside: list[Tensor] | None
    """What the optimizer steps besides the model."""
    settings: dict[str, Any]
    """The learning rates and the like, as they were before any step."""
    updates: int
    seed: int


class Saver:
    """Call it under the served copy's lock, with gradients off."""

    def __init__(self, weights: Weights, stepper: Stepper, served: Served, loss: Any) -> None:
        self._weights, self._stepper, self._served = weights, stepper, served
        self._loss = loss_module(loss, weights.model)
        self.settings = self._present_settings()

    def save(self, updates: int, seed: int) -> State:
        weights, stepper, schedule = self._weights, self._stepper, self._stepper.schedule
        own = weights.find_own() if self._served.mirror is None else weights.own
        frozen = {id(w) for w in weights.model.parameters() if id(w) not in own}
        model, lent = _split(weights.model, frozen)
        progress = None
        if schedule is not None:
            progress = replace(schedule.progress, summed_loss=float(schedule.progress.summed_loss))
        places = enumerate(stepped_by(stepper.optimizer))
        state = State(
            model=model,
            frozen={},
            average=self._average(frozen) if updates else None,
            stepper={name: part.state_dict() for name, part in self._parts().items()},
            schedule=None if progress is None else asdict(progress),
            accumulated=(
                stepper.summed,
                {i: stepper.sums[w] for i, w in places if w in stepper.sums},
            ),
            loss=None if self._loss is None else _split(self._loss, frozen)[0],
            outside=[w for w in weights.outside() if not is_lazy(w)],
            settings=self.settings if updates else self._present_settings(),
            updates=updates,
            seed=seed,
        )
        return to_plain(state) | {"frozen": {name: weights.lend(w) for name, w in lent.items()}}

    def load(self, saved: Mapping[str, Any], has_trained: bool) -> None:
        weights, served = self._weights, self._served
        state: Any = saved if "frozen" in saved else self._upgraded(saved)
        parts, present = self._parts(), weights.model.state_dict(keep_vars=True)
        if state["stepper"].keys() != parts.keys():
            raise ValueError(
                f"it was saved with {sorted(state['stepper'])} but now has {sorted(parts)}"
            )
        for name, value in state["frozen"].items():
            if name not in present or not (
                is_lazy(present[name]) or present[name].shape == value.shape
            ):
                raise ValueError(
                    f"the model has no frozen weight {name} of shape {list(value.shape)}"
                )
        self._name_changed_settings(
            state, self.settings if has_trained else self._present_settings()
        )
        lazy = {name: v for name, v in state["frozen"].items() if is_lazy(present[name])}
        is_whole = bool(state["updates"]) or not has_lazy_tensors(weights.model)
        _fill(weights.model, state["model"], state["frozen"], lazy, strict=is_whole)
        if state["loss"] is not None or state["outside"] is not None:
            self._load_loss(state, present)
        for name, part in parts.items():
            part.load_state_dict(from_plain(state["stepper"][name], part.state_dict()))
        self._load_progress(state)
        # Last, as other experts and earlier states may share them, so that there is no way back.
        others = weights.of_other_adapters()
        for name, value in state["frozen"].items():
            if id(present[name]) not in others and not value.is_meta:
                present[name].copy_(value)
        served.mirror, served.recipe = None, Recipe()
        if state["average"] is not None:
            trained = (present.get(name) for name in state["model"])
            weights.adopt(weight for weight in trained if isinstance(weight, nn.Parameter))
            self._load_average(state["average"], state["frozen"])

    def _parts(self) -> dict[str, Any]:
        stepper = self._stepper
        parts = {
            "optimizer": stepper.optimizer,
            "lr_scheduler": stepper.schedule and stepper.schedule.scheduler,
            "grad_scaler": stepper.scaler,
        }
        return {name: part for name, part in parts.items() if part is not None}

    def _average(self, frozen: Collection[int]) -> AverageState:
        served = self._served
        assert served.mirror is not None
        twin, _ = _split(served.mirror.copy, frozen)
        tables = {path: (t.stamps, t.clock) for path, t in served.average.tables.items()}
        return AverageState(
            twin=twin, fp32=served.average.fp32, tables=tables, recipe=asdict(served.recipe)
        )

    def _load_average(self, state: AverageState, frozen: Collection[str]) -> None:
        served = self._served
        _fill(served.rebuild().copy, state["twin"], frozen, {})
        for path in served.average.fp32.keys() & state["fp32"].keys():
            total = served.average.fp32[path]
            total.resize_(state["fp32"][path].shape).copy_(state["fp32"][path])
        for path, (stamps, clock) in state["tables"].items():
            table = served.average.make_lazy(path)
            table.stamps.copy_(stamps)
            table.clock = clock
        served.recipe = Recipe(**state["recipe"])

    def _load_loss(self, state: State, of_model: Mapping[str, Any]) -> None:
        if state["loss"] and self._loss is None:
            raise ValueError(f"its loss was saved with {sorted(state['loss'])} but now has nothing")
        if state["loss"] is not None and self._loss is not None:
            inside = set(map(id, of_model.values()))
            _fill(self._loss, state["loss"], _split(self._loss, inside)[1], {})
        outside, values = self._weights.outside(), state["outside"] or []
        if [w.shape for w in outside if not is_lazy(w)] != [value.shape for value in values]:
            raise ValueError("its optimizer held other parameters outside the model")
        for weight, value in zip([w for w in outside if not is_lazy(w)], values, strict=True):
            weight.copy_(value)

    def _load_progress(self, state: State) -> None:
        stepper, stepped = self._stepper, stepped_by(self._stepper.optimizer)
        stepper.summed, sums = state["accumulated"]
        stepper.sums = {stepped[i]: g.to(stepped[i].device, copy=True) for i, g in sums.items()}
        if (schedule := stepper.schedule) is not None and state["schedule"] is not None:
            given, schedule.progress = schedule.progress.period, Progress(**state["schedule"])
            if schedule.is_period_given:
                schedule.progress.period = given

    def _present_settings(self) -> dict[str, Any]:
        scheduler = self._parts().get("lr_scheduler")
        settings = _group_settings(self._stepper.optimizer.param_groups)
        return settings | to_plain(
            {k: getattr(scheduler, k) for k in _SCHEDULE_SETTINGS if hasattr(scheduler, k)}
        )

    def _name_changed_settings(self, state: State, built: dict[str, Any]) -> None:
        saved, reached = (
            state["settings"],
            _group_settings(state["stepper"]["optimizer"]["param_groups"]),
        )
        changed = [k for k in built if k in saved and built[k] not in (saved[k], reached.get(k))]
        if changed:
            differences = "; ".join(f"{k} was {saved[k]} and is now {built[k]}" for k in changed)
            warnings.warn(
                f"An expert is built otherwise than when it was saved: {differences}. The saved "
                "values hold. To change a learning rate, set it in optimizer.param_groups after "
                "loading.",
                stacklevel=2,
            )
        # What was named once is not named again when the expert is parked and built anew.
        self.settings = built | {k: saved[k] for k in saved if k not in changed}

    def _upgraded(self, old: Mapping[str, Any]) -> State:
        """Formats 1 to 3 held every weight twice, and stepped any schedule at each update."""
        own, others = self._weights.find_own(), self._weights.of_other_adapters()
        present = self._weights.model.state_dict(keep_vars=True)
        twin = old["model"] if old["average"] is None else old["average"]["twin"]
        frozen = {
            name: value
            for name, value in old["model"].items()
            if isinstance(weight := present.get(name), nn.Parameter)
            and id(weight) not in own
            and (id(weight) in others or torch.equal(value, twin[name]))
        }
        average = old["average"] and AverageState(
            twin=_without(twin, frozen),
            fp32=dict(zip(self._once_widened(twin), old["average"]["fp32"], strict=False)),
            tables={},
            recipe=asdict(Recipe(count=old["updates"])),
        )
        schedule = self._stepper.schedule
        groups = old["stepper"]["optimizer"]["param_groups"]
        return State(
            model=_without(old["model"], frozen),
            frozen=frozen,
            average=average,
            stepper=old["stepper"],
            schedule=asdict(Progress(period=1, steps=old["updates"])) if old["updates"] else None,
            accumulated=(0, {}),
            loss=None,
            outside=None,
            settings={} if schedule and schedule.reads_loss else _group_settings(groups),
            updates=old["updates"],
            seed=old["seed"],
        )

    def _once_widened(self, twin: Mapping[str, Any]) -> list[str]:
        """The names that an old state's list of fp32 sums stood for."""
        model = self._weights.model
        return [
            name
            for name, tensor in (*model.named_parameters(), *model.named_buffers())
            if name in twin and tensor.dtype in HALF_PRECISION
            if (is_lazy(tensor) or 0 not in tensor.stride()) and twin[name].isfinite().all()
        ]


def loss_module(loss: Any, model: nn.Module) -> nn.Module | None:
    """The module that the loss is, or those with buffers that it calls, apart from the model."""
    inside = set(model.modules())
    if isinstance(owner := getattr(loss, "__self__", loss), nn.Module):
        return None if owner in inside else owner
    # Their parameters change only if the optimizer holds them, and are then saved anyway.
    called = [
        part
        for part in loss_modules(loss)
        if inside.isdisjoint(part.modules()) and list(part.buffers())
        if sum(w.numel() for w in part.parameters() if not is_lazy(w)) <= _LARGEST_LOSS_PART
    ]
    return nn.ModuleList(called) if called else None


def _group_settings(groups: list[dict[str, Any]]) -> dict[str, Any]:
    keys = {"lr": "initial_lr" if "initial_lr" in groups[0] else "lr"}
    keys |= {key: key for key in ("weight_decay", "eps")}
    if "base_momentum" not in groups[0]:  # Or else the schedule moves these.
        keys |= {key: key for key in ("momentum", "betas")}
    settings = {}
    for name, key in keys.items():
        with suppress(KeyError, TypeError, ValueError):
            each = (g[key] if name == "betas" else [g[key]] for g in groups)
            settings[name] = [float(value) for values in each for value in values]
    return settings


def _split(module: nn.Module, frozen: Collection[int]) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Its state without these weights, and these weights. What is still lazy is in neither."""
    state = module.state_dict(keep_vars=True)
    lazy = [name for name, value in state.items() if is_lazy(value)]
    apart = {name: v for name, v in state.items() if id(v) in frozen and name not in lazy}
    return _without(state, [*lazy, *apart]), apart


def _without(state: Any, names: Collection[str]) -> Any:
    rest = state.copy()
    if hasattr(state, "__dict__"):
        vars(rest).update(vars(state))  # The layers' versions.
    for name in names:
        del rest[name]
    return rest


def _fill(
    module: nn.Module,
    saved: Mapping[str, Any],
    kept: Collection[str],
    more: Mapping[str, Any],
    strict: bool = True,
) -> None:
    """Load `saved` and `more`. The entries that are named in `kept` stay as they are."""
    for path, layer in module.named_modules():
        for name in buffer_names(layer):
            value, buffer = saved.get(f"{path}.{name}".lstrip(".")), getattr(layer, name)
            if value is None or is_lazy(buffer) or is_statistic(layer, name):
                continue
            if buffer is None or buffer.shape != value.shape or 0 in buffer.stride():
                like = next(module.parameters(), value) if buffer is None else buffer
                setattr(layer, name, value.to(like.device, copy=True))
    present, state = module.state_dict(keep_vars=True), _without(saved, ())
    state.update({name: present[name] for name in kept}, **more)
    for name, value in saved.items():
        if name.endswith("_extra_state") or not isinstance(value, Tensor):
            state[name] = from_plain(value, present.get(name))
    module.load_state_dict(state, strict=strict)
