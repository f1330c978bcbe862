"""Columns that give the target away. They are named and kept, as some tables are that easy."""

from collections.abc import Sequence

import numpy as np

from mlcb_torch.streams.table._features import Category, Column
from mlcb_torch.streams.table._rows import listed, log, shown

_FEWEST_ROWS = 50


def warn_of_leaks(columns: Sequence[Column], records: np.ndarray, target: str, task: str) -> None:
    if len(records) < _FEWEST_ROWS or len(columns) < 2:
        return
    y = records[:, -1]
    leaks = [c.name for c, x in zip(columns, records.T, strict=False) if _tells(c, x, y, task)]
    if leaks:
        log.warning(
            "%s can be read off %s alone. If that is not known when you predict, leave it out "
            "with stream.ignore.",
            *(shown(target), listed(leaks)),
        )


def _tells(column: Column, x: np.ndarray, y: np.ndarray, task: str) -> bool:
    order = np.argsort(x, kind="stable")
    x, y = x[order], y[order]
    changes = y[1:] != y[:-1]
    if task == "classification" and (y != np.bincount(y.astype(int)).argmax()).sum() < 10:
        return False  # A handful of rows can stand apart by chance.
    if (changes & (x[1:] == x[:-1])).any() and (task == "classification" or _is_text(column)):
        return False
    if _is_text(column):
        return 4 * len(np.unique(x)) <= len(x) and bool(changes.any())
    if task == "classification":  # Each class has a range of its own.
        return bool(changes.sum() == len(np.unique(y)) - 1)
    known = ~np.isnan(x)
    if known.sum() < _FEWEST_ROWS:
        return False
    with np.errstate(all="ignore"):
        return bool(abs(np.corrcoef(x[known], y[known])[0, 1]) > 0.9999)


def _is_text(column: Column) -> bool:
    return isinstance(column, Category)
