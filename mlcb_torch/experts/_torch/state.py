"""Takes a network's state from its parts, and gives it back to them."""

import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from mlcb_torch._common.libraries import HALVES
from mlcb_torch._common.tensors import leaves
from mlcb_torch._common.torch_private import buffer_names
from mlcb_torch._storage.expert_state import AverageState, ExpertState, upgraded, without
from mlcb_torch._storage.plain_values import from_plain, to_plain
from mlcb_torch.experts._torch.averaged.served import Recipe, has_lazy_tensors
from mlcb_torch.experts._torch.buffers import is_statistic
from mlcb_torch.experts._torch.schedule import Progress
from mlcb_torch.experts._torch.trainer import Trainer
from mlcb_torch.experts._torch.update import Accumulated
from mlcb_torch.experts._torch.weights import inner_optimizers, stepped_by

_SCHEDULE_SETTINGS = (
    *("T_max", "T_0", "total_steps", "total_iters", "step_size"),
    *("gamma", "factor", "eta_min", "patience"),
)


class Saver:
    def __init__(self, trainer: Trainer) -> None:
        self._trainer, self._weights, self._served = trainer, trainer.weights, trainer.served
        self._settings = self._present_settings()

    def save(self) -> ExpertState:
        trainer, weights, updater = self._trainer, self._weights, self._trainer.updater
        with self._served.lock, torch.no_grad():
            if self._served.copy is not None:
                trainer.follow(None)
            own = weights.find_own() if self._served.copy is None else weights.own
            frozen = {id(w) for w in weights.model.parameters() if id(w) not in own}
            model, apart = _split(weights.model, frozen)
            so_far, places = updater.accumulated, enumerate(stepped_by(updater.optimizers))
            sums = {place: so_far.sums[w] for place, w in places if w in so_far.sums}
            state = ExpertState(
                model=model,
                frozen={},
                average=self._average(frozen) if self._has_average() else None,
                stepper={name: part.state_dict() for name, part in self._parts().items()},
                schedules=[
                    asdict(replace(each.progress, summed_loss=float(each.progress.summed_loss)))
                    for each in updater.schedules
                ],
                accumulated=vars(so_far) | {"sums": sums, "loss": float(so_far.loss)},
                loss=None if trainer.step_state is None else _split(trainer.step_state, frozen)[0],
                outside=[w for w in weights.outside() if not is_lazy(w)],
                settings=self._settings if trainer.updates else self._present_settings(),
                updates=trainer.updates,
                seed=trainer.seed,
            )
            return to_plain(state) | {"frozen": weights.frozen_for_state(apart)}

    def load(self, saved: Mapping[str, Any]) -> None:
        with self._served.lock, torch.inference_mode(False), torch.no_grad():
            self._trainer.rewind()
            self._load(self._upgraded(saved))

    def own_tensors(self) -> list[Tensor]:
        served, weights = self._served, self._weights
        own = weights.find_own() if served.copy is None else weights.own
        tensors = [*own.values(), *self._trainer.updater.accumulated.sums.values()]
        tensors += leaves([getattr(part, "state", {}) for part in self._parts().values()])
        # The buffers of a frozen layer may be other experts' too.
        for layer in weights.model.modules():
            if any(id(weight) in own for weight in layer.parameters(recurse=False)):
                tensors += layer.buffers(recurse=False)
        if served.copy is not None:
            tensors += [copied for _, copied in served.copy.weights.values()]
            tensors += [b for _, layer in served.copy.layers for b in layer.buffers(False)]
            tensors += served.average.fp32.values()
            tensors += [table.stamps for table in served.average.tables.values()]
        return list({id(t): t for t in tensors if not is_lazy(t)}.values())

    def _load(self, state: ExpertState) -> None:
        trainer, weights, served = self._trainer, self._weights, self._served
        present = weights.model.state_dict(keep_vars=True)
        before, now = ([n for n in t if "." not in n] for t in (state["stepper"], self._parts()))
        if sorted(before) != sorted(now):
            raise ValueError(f"it was saved with {sorted(before)} but now has {sorted(now)}")
        for name, value in state["frozen"].items():
            if name not in present or not (
                is_lazy(present[name]) or present[name].shape == value.shape
            ):
                raise ValueError(
                    f"the model has no frozen weight {name} of shape {list(value.shape)}"
                )
        self._name_changed_settings(state)
        lazy = {name: v for name, v in state["frozen"].items() if is_lazy(present[name])}
        is_whole = bool(state["updates"]) or not has_lazy_tensors(weights.model)
        _fill(weights.model, state["model"], state["frozen"], lazy, strict=is_whole)
        if state["loss"] is not None or state["outside"] is not None:
            self._load_loss(state, present)
        self._load_updater(state)
        # Last, as other experts and earlier states may share them, so that there is no way back.
        others = weights.of_other_adapters()
        for name, value in state["frozen"].items():
            if id(present[name]) not in others and not value.is_meta:
                present[name].copy_(value)
        served.copy, served.recipe, weights.own = None, Recipe(), {}
        if state["average"] is not None:
            trained = (present.get(name) for name in state["model"])
            weights.adopt(weight for weight in trained if isinstance(weight, nn.Parameter))
            self._load_average(state["average"], state["frozen"])
        trainer.updates, trainer.seed = state["updates"], state["seed"]

    def _parts(self) -> dict[str, Any]:
        """What has a `state_dict`, by its stored name. A wrapped optimizer precedes its wrapper."""
        updater, parts = self._trainer.updater, dict[str, Any]()
        for name, optimizer in _numbered("optimizer", updater.optimizers).items():
            parts |= {f"{name}.{key}": each for key, each in inner_optimizers(optimizer).items()}
            parts[name] = optimizer
        parts |= _numbered("lr_scheduler", [each.scheduler for each in updater.schedules])
        return parts | _numbered("grad_scaler", [updater.scaler] if updater.scaler else [])

    def _has_average(self) -> bool:
        return bool(self._trainer.updates or self._served.recipe.count)

    def _average(self, frozen: Collection[int]) -> AverageState:
        served = self._served
        assert served.copy is not None
        twin, _ = _split(served.copy.model, frozen)
        tables = {path: (t.stamps, t.clock) for path, t in served.average.tables.items()}
        return AverageState(
            twin=twin, fp32=served.average.fp32, tables=tables, recipe=asdict(served.recipe)
        )

    def _load_average(self, state: AverageState, frozen: Collection[str]) -> None:
        served = self._served
        copy = served.rebuild()
        _fill(copy.model, state["twin"], frozen, {})
        for path in served.average.fp32.keys() & state["fp32"].keys():
            total = served.average.fp32[path]
            total.resize_(state["fp32"][path].shape).copy_(state["fp32"][path])
        for path, (stamps, clock) in state["tables"].items():
            table = served.average.make_lazy(path)
            table.stamps.copy_(stamps)
            table.clock = clock
        copy.recompute()
        served.recipe = Recipe(**state["recipe"])

    def _load_loss(self, state: ExpertState, of_model: Mapping[str, Any]) -> None:
        holder = self._trainer.step_state
        if state["loss"] and holder is None:
            raise ValueError(f"its loss was saved with {sorted(state['loss'])} but now has nothing")
        if state["loss"] is not None and holder is not None:
            inside = set(map(id, of_model.values()))
            _fill(holder, state["loss"], _split(holder, inside)[1], {})
        outside = [weight for weight in self._weights.outside() if not is_lazy(weight)]
        values = state["outside"] or []
        if [weight.shape for weight in outside] != [value.shape for value in values]:
            raise ValueError("its optimizer held other parameters outside the model")
        for weight, value in zip(outside, values, strict=True):
            weight.copy_(value)

    def _load_updater(self, state: ExpertState) -> None:
        updater = self._trainer.updater
        # Loading gives an optimizer new groups and a new state, which its wrapper shared.
        ties = [
            (inner, outer, name)
            for outer in updater.optimizers
            for inner in inner_optimizers(outer).values()
            for name in ("param_groups", "state")
            if getattr(inner, name) is getattr(outer, name)
        ]
        for name, part in self._parts().items():
            if name in state["stepper"]:
                part.load_state_dict(from_plain(state["stepper"][name], part.state_dict()))
        for inner, outer, name in ties:
            setattr(inner, name, getattr(outer, name))
        stepped = stepped_by(updater.optimizers)
        so_far = updater.accumulated = Accumulated(**from_plain(state["accumulated"], None))
        so_far.sums = {stepped[i]: value.to(stepped[i].device) for i, value in so_far.sums.items()}
        for schedule, progress in zip(updater.schedules, state["schedules"], strict=False):
            given, schedule.progress = schedule.progress.period, Progress(**progress)
            if schedule.is_period_given:
                schedule.progress.period = given

    def _present_settings(self) -> dict[str, Any]:
        updater = self._trainer.updater
        settings = _group_settings([g for each in updater.optimizers for g in each.param_groups])
        scheduler = updater.schedules[0].scheduler if updater.schedules else None
        return settings | to_plain(
            {k: getattr(scheduler, k) for k in _SCHEDULE_SETTINGS if hasattr(scheduler, k)}
        )

    def _name_changed_settings(self, state: ExpertState) -> None:
        updater = self._trainer.updater
        built = self._settings if self._trainer.updates else self._present_settings()
        optimizers = [state["stepper"][name] for name in _numbered("optimizer", updater.optimizers)]
        reached = _group_settings([group for each in optimizers for group in each["param_groups"]])
        if (saved := state["settings"]) is None:
            saved = {} if any(each.reads_loss for each in updater.schedules) else reached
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
        self._settings = built | {k: saved[k] for k in saved if k not in changed}

    def _upgraded(self, saved: Mapping[str, Any]) -> ExpertState:
        model = self._weights.model
        own, others = self._weights.find_own(), self._weights.of_other_adapters()
        weights = dict(model.named_parameters(remove_duplicate=False))

        def is_frozen(name: str, value: Tensor, average: Tensor) -> bool:
            if name not in weights or id(weights[name]) in own:
                return False
            return id(weights[name]) in others or torch.equal(value, average)

        def in_half_precision(twin: Mapping[str, Any]) -> list[str]:
            return [
                name
                for name, tensor in (*model.named_parameters(), *model.named_buffers())
                if name in twin and tensor.dtype in HALVES
                if (is_lazy(tensor) or 0 not in tensor.stride()) and twin[name].isfinite().all()
            ]

        names = {id(weight): name for name, weight in weights.items()}
        groups = self._trainer.updater.optimizers[0].param_groups
        stepped = [[names.get(id(weight), "") for weight in group["params"]] for group in groups]
        return upgraded(saved, is_frozen, in_half_precision, stepped)


def _numbered(name: str, parts: list[Any]) -> dict[str, Any]:
    return {f"{name} {n}" if n > 1 else name: part for n, part in enumerate(parts, start=1)}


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
    return without(state, [*lazy, *apart]), apart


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
    present, state = module.state_dict(keep_vars=True), without(saved, ())
    state.update({name: present[name] for name in kept}, **more)
    for name, value in saved.items():
        if name.endswith("_extra_state") or not isinstance(value, Tensor):
            state[name] = from_plain(value, present.get(name))
    module.load_state_dict(state, strict=strict)
