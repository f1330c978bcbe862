"""Columns that give the target away. They are named and kept, as some tables are that easy."""

import numpy as np

from mlcb_torch.streams.table._encode.features import Features
from mlcb_torch.streams.table._rows import listed, log, shown

_FEWEST_ROWS = 50


def warn_of_leaks(
    features: Features, records: np.ndarray, y: np.ndarray, target: str, task: str
) -> None:
    if len(records) < _FEWEST_ROWS or len(features.columns) < 2:
        return
    leaks = [
        column.name
        for column, x in features.by_column(records)
        if x.shape[1] == 1 and _tells(x[:, 0], y, task, column.kind == "category")
    ]
    if leaks:
        log.warning(
            "%s can be read off %s alone. If that is not known when you predict, leave it out "
            "with `ignore`.",
            *(shown(target), listed(leaks)),
        )


def _tells(x: np.ndarray, y: np.ndarray, task: str, is_category: bool) -> bool:
    order = np.argsort(x, kind="stable")
    x, y = x[order], y[order]
    changes = y[1:] != y[:-1]
    if task == "classification" and (y != np.bincount(y.astype(int)).argmax()).sum() < 10:
        return False  # A handful of rows can stand apart by chance.
    if (changes & (x[1:] == x[:-1])).any() and (task == "classification" or is_category):
        return False
    if is_category:
        return 4 * len(np.unique(x)) <= len(x) and bool(changes.any())
    if task == "classification":  # Each class has a range of its own.
        return bool(changes.sum() == len(np.unique(y)) - 1)
    known = ~np.isnan(x)
    if known.sum() < _FEWEST_ROWS:
        return False
    with np.errstate(all="ignore"):
        return bool(abs(np.corrcoef(x[known], y[known])[0, 1]) > 0.9999)
