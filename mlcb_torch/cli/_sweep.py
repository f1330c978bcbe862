"""Reads a multirun folder, and groups its runs by the overrides that differ."""

import json
import math
import os
import re
import statistics
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import yaml

METRICS = ("served_loss", "holdout_loss")
_NOT_SETTINGS = re.compile(r"(seed|resume|hydra[./].*)")
_LARGEST_FILE = 16 * 2**20


@dataclass(frozen=True)
class Outcome:
    """What a comparison needs of a finished run's `summary.json`."""

    losses: dict[str, float]
    """Those of `METRICS` that it has."""
    rounds: str
    best: str
    maximize: bool
    """Whether the losses are negated rewards."""


@dataclass
class SweepRun:
    name: str
    overrides: dict[str, str] | None = None
    """None if they cannot be read, so that the run belongs to no group."""
    outcome: Outcome | None = None
    problem: str | None = None
    """Why there is no outcome."""


class Spread(NamedTuple):
    mean: float | None
    std: float | None
    """The sample standard deviation, which takes two values."""


@dataclass
class SeedGroup:
    """Runs that differ in nothing but their seed."""

    settings: dict[str, str]
    runs: list[SweepRun] = field(default_factory=list)

    @property
    def finished(self) -> list[Outcome]:
        return [run.outcome for run in self.runs if run.outcome]

    @property
    def title(self) -> str:
        return " ".join(f"{key}={value}" for key, value in self.settings.items()) or "all runs"

    def values(self, metric: str) -> list[float]:
        return [run.losses[metric] for run in self.finished if metric in run.losses]

    def spread(self, metric: str) -> Spread:
        values = self.values(metric)
        mean = statistics.mean(values) if values else None
        return Spread(mean, statistics.stdev(values) if len(values) > 1 else None)

    def usual_best(self) -> tuple[str, int]:
        """The expert that most runs ended on, and how many did."""
        winners = Counter(run.best for run in self.finished if run.best)
        return winners.most_common(1)[0] if winners else ("", 0)

    def caveats(self) -> Iterator[str]:
        """What would make the mean or the spread mislead."""
        runs = self.finished
        if len({(run.overrides or {}).get("seed") for run in self.runs if run.outcome}) < len(runs):
            yield "some runs share a seed, which understates the spread"
        if len(lengths := {run.rounds for run in runs}) > 1:
            yield f"the runs differ in length ({', '.join(sorted(lengths, key=_natural))} rounds)"
        if any(run.maximize for run in runs):
            yield "its score is a reward, so the losses are its negative"
        for metric in METRICS:
            if 0 < (count := len(self.values(metric))) < len(runs):
                yield f"only {count} of {len(runs)} runs have a {metric}"


def read_runs(root: Path) -> list[SweepRun]:
    """Every run at or under `root`, in the order of the sweep."""
    runs = []
    for path, folders, files in os.walk(root):
        folder = Path(path)
        is_job = folder != root and folder.name.isdigit() and _has(folder.parent, "multirun.yaml")
        if is_job or ".hydra" in folders or "summary.json" in files:
            folders.clear()
            runs.append(_read_run(folder, folder.relative_to(root).as_posix()))
        folders[:] = sorted((name for name in folders if name[0] != "."), key=_natural)
    return runs


def group_runs(runs: Sequence[SweepRun]) -> list[SeedGroup]:
    known = [(run, run.overrides) for run in runs if run.overrides is not None]
    keys = dict.fromkeys(key for _, overrides in known for key in overrides)
    varied = [
        key
        for key in keys
        if not _NOT_SETTINGS.fullmatch(key) and len({given.get(key) for _, given in known}) > 1
    ]
    groups: dict[tuple[str, ...], SeedGroup] = {}
    for run, overrides in known:
        settings = {key: overrides.get(key, "(default)") for key in varied}
        groups.setdefault(tuple(settings.values()), SeedGroup(settings)).runs.append(run)
    return list(groups.values())


def reported_metrics(groups: Sequence[SeedGroup]) -> list[str]:
    return [metric for metric in METRICS if any(group.values(metric) for group in groups)]


def planned_runs(root: Path) -> int:
    """How many runs the sweep was to have, or 0 if that cannot be told.

    A job that never started leaves no folder, so this is the only trace of it.
    """
    from hydra.core.override_parser.overrides_parser import OverridesParser  # Slow to import.
    from hydra.errors import HydraException

    try:
        hydra = _load(root / "multirun.yaml", _parse_yaml)["hydra"]
        if not hydra["sweeper"]["_target_"].endswith(".BasicSweeper"):
            return 0
        params = hydra["sweeper"]["params"]
        words = [f"{k}={_text(v)}" for k, v in params.items()] if isinstance(params, dict) else []
        words += [_text(word) for word in hydra["overrides"]["task"]]
        sweeps = {o.get_key_element(): o for o in OverridesParser.create().parse_overrides(words)}
        return math.prod(
            sum(1 for _ in zip(range(10**5), sweep.sweep_iterator(), strict=False))
            for sweep in sweeps.values()
            if sweep.is_sweep_override()
        )
    except (ValueError, LookupError, TypeError, AttributeError, HydraException):
        return 0


def _read_run(folder: Path, name: str) -> SweepRun:
    run = SweepRun(name)
    try:
        if not _has(folder, ".hydra") and not _has(folder, "summary.json"):
            raise ValueError("it has not started, or its config was refused")
        run.overrides = _overrides(_load(folder / ".hydra" / "overrides.yaml", _parse_yaml))
        if not _has(folder, "summary.json"):
            raise ValueError("no summary.json: it is still running, or was stopped, or failed")
        run.outcome = _outcome(_load(folder / "summary.json", json.loads))
    except ValueError as error:
        run.problem = str(error)
    return run


def _overrides(words: object) -> dict[str, str]:
    if not isinstance(words, list) or not all(isinstance(word, str) for word in words):
        raise ValueError("overrides.yaml is not a list of overrides")
    overrides = {}
    for word in words:
        key, _, value = word.partition("=")
        if len(value) > 1 and value[0] == value[-1] and value[0] in "'\"":
            value = value[1:-1]
        overrides[key.lstrip("+~")] = "(deleted)" if key.startswith("~") else value
    return overrides


def _outcome(summary: object) -> Outcome:
    if not isinstance(summary, dict) or "served_loss" not in summary:
        raise ValueError("summary.json has no served_loss")
    if summary.get("finished") is False:
        raise ValueError(f"it was stopped at round {summary.get('rounds')}")
    losses: dict[str, Any] = {metric: summary.get(metric) for metric in METRICS}
    if losses["holdout_loss"] is None:
        del losses["holdout_loss"]
    for metric, value in losses.items():
        if type(value) not in (int, float) or not abs(value) < 1e150:
            raise ValueError(f"its {metric} is {json.dumps(value)[:40]}, not a finite number")
    rounds, best = str(summary.get("rounds")), str(summary.get("best") or "")
    return Outcome(losses, rounds, best, maximize=summary.get("maximize") is True)


def _load(path: Path, parse: Callable[[bytes], Any]) -> Any:
    try:
        if not path.is_file():
            raise ValueError("there is no such file")
        if path.stat().st_size > _LARGEST_FILE:
            raise ValueError(f"it is over {_LARGEST_FILE >> 20} MB")
        return parse(path.read_bytes())
    except (OSError, ValueError, RecursionError, yaml.YAMLError) as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(f"{path.name} cannot be read: {cause}") from error


def _parse_yaml(content: bytes) -> Any:
    """Strings, lists and dicts alone: no tag builds an object, and no `${...}` is resolved."""
    return yaml.load(content, Loader=yaml.BaseLoader)


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise TypeError("An override is a string.")
    return value


def _has(folder: Path, name: str) -> bool:
    return os.path.lexists(folder / name)


def _natural(name: str) -> list[tuple[int, str]]:
    """Sorts 2 before 10."""
    return [(len(part) * part.isdigit(), part) for part in re.split(r"([0-9]+)", name)]
