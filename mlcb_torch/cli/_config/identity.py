"""The settings that a resumed run must share with the saved one."""

from collections.abc import Iterator, Mapping
from typing import Any

from omegaconf import DictConfig

from mlcb_torch._storage.checkpoint import Origin
from mlcb_torch.cli._config.editions import with_earlier_arguments
from mlcb_torch.cli._config.pools import recipes
from mlcb_torch.cli._config.settings import plain

_DECISIVE = (
    "budget",
    "batch_size",
    "seed",
    "scheduler",
    "horizon",
    "score",
    "blend",
    "averaging",
    "clip_grad_norm",
    "autocast",
)
_SHOWN_CHANGES = 5


def identity(config: DictConfig) -> dict[str, Any]:
    """Of the stream it has only the kind, as a stream checks its own data and settings."""
    return {
        "stream": plain(config, "stream")["_target_"],
        "pool": recipes(plain(config, "pool")),
        **{key: plain(config, key) for key in _DECISIVE},
        **{key: config.get(key) for key in ("maximize", "champion")},  # An own file may lack them.
    }


def check_same_run(saved: Origin, identity: Mapping[str, Any]) -> None:
    # Only the saved keys are compared, so that later versions may add to them.
    old = with_earlier_arguments(saved["identity"], saved["edition"])
    changes = [line for key in old for line in _changes(key, old[key], identity.get(key))]
    if len(changes) > _SHOWN_CHANGES:
        changes[_SHOWN_CHANGES:] = [f"and {len(changes) - _SHOWN_CHANGES} more"]
    if changes:
        started = " ".join(saved["overrides"]) or "no overrides"
        raise ValueError(
            "\n  ".join(["The settings have changed since the run was saved:", *changes])
            + f"\nResume it with those it had ({started}), or start a new run."
        )


def _changes(key: str, old: Any, new: Any) -> Iterator[str]:
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        if key == "pool" and old.keys() != new.keys():
            yield f"pool lost {_some(old.keys() - new.keys())}"
            yield f"pool gained {_some(new.keys() - old.keys())}"
        elif old.get("_target_") != new.get("_target_"):
            yield from _changes(key, old.get("_target_"), new.get("_target_"))
        else:
            for name in {**old, **new}:
                yield from _changes(f"{key}.{name}", old.get(name), new.get(name))
    elif old != new:
        yield f"{key} was {_shown(old)} and is now {_shown(new)}"


def _some(names: set[str]) -> str:
    more = f" and {len(names) - 3} more" if len(names) > 3 else ""
    return (", ".join(sorted(names)[:3]) or "no expert") + more


def _shown(value: Any) -> str:
    return "null" if value is None else str(value)
