"""A `TorchExpert`'s state. Its keys are a stored format: keep them, or migrate."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, TypedDict

from torch import Tensor

_COPY = ".modules_to_save.default."


class AverageState(TypedDict):
    twin: dict[str, Any]
    """The served copy's state, without the frozen weights."""
    fp32: dict[str, Tensor]
    tables: dict[str, tuple[Tensor, int]]
    """For each table with sparse gradients, its rows' stamps and its clock."""
    recipe: dict[str, Any]


class ExpertState(TypedDict):
    model: dict[str, Any]
    """The model's state, without the frozen weights."""
    frozen: dict[str, Tensor]
    """They may share the model's memory."""
    average: AverageState | None
    stepper: dict[str, Any]
    """The states of the optimizers, the schedulers and the loss scaler."""
    schedules: list[dict[str, Any]]
    """How far each schedule has come."""
    accumulated: dict[str, Any]
    """The batches that await a step, with their gradients by the weight's place."""
    loss: dict[str, Any] | None
    """The state of the module that the loss or the step is, or calls."""
    outside: list[Tensor] | None
    """What the optimizers step besides the model."""
    settings: dict[str, Any] | None
    """The learning rates and the like, as they were before any step, if that is known."""
    updates: int
    seed: int


def upgraded(
    saved: Mapping[str, Any],
    is_frozen: Callable[[str, Tensor, Tensor], bool],
    in_half_precision: Callable[[Mapping[str, Any]], list[str]],
    stepped: list[list[str]],
) -> ExpertState:
    """A state of any selector format as one of today's. Earlier ones need the model's help.

    Args:
        is_frozen: Takes an entry's name, its value and its average.
        in_half_precision: The names, in the served copy's state, that had float32 sums.
        stepped: The names of the weights in each of the optimizer's groups.
    """
    state: Any = saved
    if "frozen" not in state:
        state = _from_format_3(state, is_frozen, in_half_precision)
    return state if "schedules" in state else _with_saved_layers(_from_format_4(state), stepped)


def without(state: Any, names: Collection[str]) -> Any:
    """A module's state without these entries."""
    rest = state.copy()
    if hasattr(state, "__dict__"):
        vars(rest).update(vars(state))  # The layers' versions.
    for name in names:
        del rest[name]
    return rest


def _from_format_4(old: Mapping[str, Any]) -> Any:
    """It had one schedule at most, and counted all accumulated batches alike."""
    state, (batches, sums) = dict(old), old["accumulated"]
    schedule = state.pop("schedule")
    state["schedules"] = [] if schedule is None else [schedule]
    return state | {"accumulated": {"batches": batches, "units": batches, "sums": sums}}


def _with_saved_layers(state: Any, stepped: list[list[str]]) -> Any:
    """Up to format 4, LoRA left frozen what a checkpoint lacked. Now peft trains a copy of it."""
    frozen, saved = dict(state["frozen"]), state["stepper"]["optimizer"]
    groups = [group | {"params": list(group["params"])} for group in saved["param_groups"]]
    held, copies = [key for group in groups for key in group["params"]], {}
    for group, names in zip(groups, stepped, strict=False):
        for place, name in enumerate(names):
            if _COPY in name and (value := frozen.pop(name.replace(_COPY, "."), None)) is not None:
                frozen[name.replace(_COPY, ".original_module.")] = copies[name] = value
                group["params"].insert(place, len(held) + len(copies))
    if not copies:
        return state
    places = {key: n for n, key in enumerate(key for group in groups for key in group["params"])}
    sums = {places[held[place]]: total for place, total in state["accumulated"]["sums"].items()}
    average = state["average"]
    return state | {
        "model": state["model"] | copies,
        "frozen": frozen,
        "average": average and average | {"twin": average["twin"] | copies},
        "stepper": state["stepper"] | {"optimizer": saved | {"param_groups": groups}},
        "accumulated": state["accumulated"] | {"sums": sums},
    }


def _from_format_3(old: Mapping[str, Any], is_frozen: Any, in_half_precision: Any) -> Any:
    """It held every weight twice, and stepped any schedule at each update."""
    twin = old["model"] if old["average"] is None else old["average"]["twin"]
    frozen = {name: v for name, v in old["model"].items() if is_frozen(name, v, twin[name])}
    average = old["average"] and AverageState(
        twin=without(twin, frozen),
        fp32=dict(zip(in_half_precision(twin), old["average"]["fp32"], strict=False)),
        tables={},
        recipe={"count": old["updates"]},
    )
    return {
        **old,
        "model": without(old["model"], frozen),
        "frozen": frozen,
        "average": average,
        "schedule": {"period": 1, "steps": old["updates"]} if old["updates"] else None,
        "accumulated": (0, {}),
        "loss": None,
        "outside": None,
        "settings": None,
    }
