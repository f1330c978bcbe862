"""The files that a folder or a pattern such as `data/*.csv` stands for."""

import glob
import os
import re
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from mlcb_torch.streams.table._rows import Warn, listed

_TABLE_NAME = re.compile(
    r"(?!readme|licen[cs]e)"
    r"([^.]*|.*\.(csv|tsv|tab|psv|txt|data?|(nd)?jsonl?|parquet|pq|feather|arrow|ipc|xls.?|ods))"
    r"(\.(gz|bz2|xz|zip))?",
    re.IGNORECASE,
)


class Part(NamedTuple):
    path: Path
    partition: dict[str, str]
    """Columns that folders such as `year=2024` give to all of its rows."""


def find_parts(given: str, warn: Warn) -> list[Part]:
    """In the order of their names, with part-2 before part-10."""
    path = Path(given).expanduser()
    if path.exists() and not path.is_dir():
        return [Part(path, {})]
    if path.is_dir():
        matches, root = [path], path
    elif glob.has_magic(given):
        matches = list(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207
        root = next(parent for parent in path.parents if not glob.has_magic(str(parent)))
    else:
        raise FileNotFoundError(f"There is no file {path.absolute()}.")
    files = {match for match in matches if match.is_file()}
    below = {file for match in matches if match.is_dir() for file in _walk(match)}
    if others := sorted(
        file.name for file in below - files if not _TABLE_NAME.fullmatch(file.name)
    ):
        warn(f"Left out, as no tables by their names: {listed(others, 5)}.")
    files |= {file for file in below if _TABLE_NAME.fullmatch(file.name)}
    # Spark and Hadoop leave markers such as _SUCCESS, and empty parts.
    parts = [file for file in files if not file.name.startswith("_") and file.stat().st_size]
    if not parts:
        what = "is a folder without any table" if path.is_dir() else "matches no file with content"
        raise FileNotFoundError(f"{path.absolute()} {what}.")
    return [Part(file, _partition(file.relative_to(root))) for file in sorted(parts, key=_natural)]


def _walk(folder: Path) -> list[Path]:
    files = []
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if name[0] not in "._" or "=" in name]
        files += [Path(parent, name) for name in names if name[0] not in "._"]
    return files


def _natural(file: Path) -> tuple[str, Path]:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(file)), file


def _partition(file: Path) -> dict[str, str]:
    pairs = (map(unquote, folder.split("=", 1)) for folder in file.parent.parts if "=" in folder)
    return {key: "" if value == "__HIVE_DEFAULT_PARTITION__" else value for key, value in pairs}
