"""A run that is extended keeps its earlier export for as long as that was the better one."""

import json
import math
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mlcb_torch._run.folder import CONFIGS, SUMMARY

KEPT = "kept"
_EXPORT = "best_model*"


@contextmanager
def keeping_better_export(folder: Path, rounds: int) -> Iterator[None]:
    """Around the writing of an export and its summary.

    The old ones are set aside first and judged afterwards, so that no kill can lose them.
    """
    old = _summary_in(folder)
    if old is None or old["rounds"] in (0, rounds) or not any(folder.glob(_EXPORT)):
        yield
        return
    aside = folder / KEPT / f"round_{old['rounds']}"
    if not aside.exists():
        _set_aside(folder, aside)
    yield
    if (better := better_export(folder)) is None or better[0] != aside:
        shutil.rmtree(aside)
        with suppress(OSError):
            aside.parent.rmdir()  # If empty.


def better_export(folder: Path) -> tuple[Path, Mapping[str, Any]] | None:
    """The best kept export with its summary, if it is better than the folder's own."""
    own = _summary_in(folder)
    kept = [
        (path, s) for path in sorted(folder.glob(f"{KEPT}/round_*")) if (s := _summary_in(path))
    ]
    if own is None or not kept:
        return None
    by_holdout = any(summary["holdout_loss"] is not None for _, summary in kept)

    def loss(summary: Mapping[str, Any]) -> float:
        value = summary["holdout_loss"] if by_holdout else summary["experts"][0]["mean_loss"]
        return math.inf if value is None else value

    best = min(kept, key=lambda entry: loss(entry[1]))
    return best if loss(best[1]) < loss(own) else None


def _set_aside(folder: Path, aside: Path) -> None:
    """With all that `mlcb-predict` needs. Files are only ever replaced, so links will do."""
    draft = aside.with_name(".partial")
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir(parents=True)
    for path in (*folder.glob(_EXPORT), folder / SUMMARY, folder / CONFIGS):
        if path.is_dir():
            shutil.copytree(path, draft / path.name, copy_function=_link_or_copy)
        else:
            _link_or_copy(path, draft / path.name)
    draft.rename(aside)


def _link_or_copy(source: str | Path, target: str | Path) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


def _summary_in(folder: Path) -> Mapping[str, Any] | None:
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
    except (FileNotFoundError, ValueError):
        return None
    is_ours = isinstance(summary, dict) and {"rounds", "holdout_loss", "experts"} <= summary.keys()
    return summary if is_ours else None
