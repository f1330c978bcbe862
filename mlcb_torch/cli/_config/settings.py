"""The top-level keys, checked once and then read without OmegaConf."""

import difflib
from dataclasses import MISSING, dataclass, fields
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from mlcb_torch._common.checks import number, whole_number
from mlcb_torch.cli._config.errors import suggestion

USUAL_BATCH_SIZE = 32


def plain(config: DictConfig, key: str) -> Any:
    """A key's value as dicts, lists and scalars, with its interpolations filled in."""
    if key not in config.keys():  # noqa: SIM118  (`in` alone would hide a value of "???")
        raise ValueError(
            f"The configuration has no key {key}. A config.yaml in --config-dir replaces the "
            "shipped one: rename it, begin it with `defaults: [config, _self_]`, and pass its "
            "name as --config-name."
        )
    if OmegaConf.is_config(value := config[key]):
        return OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
    return value


def serve_keys(config: DictConfig) -> dict[str, Any] | None:
    """The keys `serve.*`, if the run is to serve."""
    keys = plain(config, "serve") if "serve" in config else {}
    if not isinstance(keys, dict):
        raise ValueError("Set serve.port=NUMBER, not serve itself.")
    return None if keys.get("port") is None else keys


def _refuse_misspelt(config: DictConfig, known: list[str]) -> None:
    """Hydra takes any key from a file. One that is nearly ours and is never used is a slip."""
    for key in map(str, config):
        close = key not in known and difflib.get_close_matches(key, known, n=1, cutoff=0.8)
        if close and f"${{{key}" not in OmegaConf.to_yaml(config):
            raise ValueError(f"There is no key {key}. Did you mean {close[0]}?")


@dataclass(frozen=True)
class TopLevelKeys:
    budget: int
    rounds: Any
    passes: int | None
    horizon: int | None
    batch_size: Any
    seed: int
    score: Any
    blend: Any
    averaging: Any
    clip_grad_norm: float | None
    autocast: str | None
    device: str
    threads: int | None
    checkpoint: dict[str, Any]
    progress: bool
    # A user's own config.yaml may be older than these keys.
    park: str | None = None
    seconds: float | None = None
    maximize: bool | None = None
    champion: str | None = None

    @classmethod
    def read(cls, config: DictConfig) -> "TopLevelKeys":
        keys = [f.name for f in fields(cls) if f.default is MISSING or f.name in config]
        values = {key: plain(config, key) for key in keys}
        _refuse_misspelt(
            config,
            [*(f.name for f in fields(cls)), "resume", "serve", "stream", "pool", "scheduler"],
        )
        for key in ("rounds", "horizon"):
            if isinstance(value := values[key], float) and value.is_integer():  # As in 1e6.
                values[key] = int(value)
        return cls(**values)

    def __post_init__(self) -> None:
        whole_number("budget", self.budget)
        if self.batch_size != "auto":
            whole_number("batch_size", self.batch_size)
        whole_number("seed", self.seed, 0)
        for name in ("passes", "horizon", "threads"):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name))
        if self.rounds not in (None, "auto"):
            whole_number("rounds", self.rounds)
        if self.seconds is not None:
            number("seconds", self.seconds)
        if not isinstance(self.maximize, bool | None):
            raise ValueError(f"maximize must be true, false or null, got {self.maximize!r}.")
        if not isinstance(self.progress, bool):
            raise ValueError(f"progress must be true or false, got {self.progress!r}.")
        if self.park not in (None, "cpu", "disk"):
            raise ValueError(f"park must be disk, cpu or null, got {self.park!r}.")
        self._check_checkpoint()
        try:
            torch.zeros(1, device=torch.device(self.device)).item()
        except Exception as error:  # Each backend has its own way to say that it is absent.
            reason = str(error).strip().partition("\n")[0][:200]
            raise ValueError(
                f"device={self.device} cannot be used here ({reason}). Try device=cpu."
            ) from error

    def _check_checkpoint(self) -> None:
        checks = {"seconds": number, "rounds": whole_number}
        if not isinstance(self.checkpoint, dict):
            raise ValueError("Set checkpoint.seconds or checkpoint.rounds, not checkpoint itself.")
        for key, value in self.checkpoint.items():
            if key not in checks:
                raise ValueError(f"There is no key checkpoint.{key}. {suggestion(key, checks)}")
            if value is not None:
                checks[key](f"checkpoint.{key}", value)  # type: ignore[operator]
