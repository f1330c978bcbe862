"""Rounds of this version against those of another checkout, taking turns in one process."""

import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import ModuleType

from experiments.speed import library
from experiments.speed.timing import Comparison, interleave
from experiments.speed.workloads import Workload

_PACKAGE = "mlcb_torch"


def against_checkout(checkout: Path, workload: Workload, blocks: int) -> Comparison:
    with _imports_from(checkout) as package:
        earlier_rounds = library.whole_rounds(workload, package)
    with library.whole_rounds(workload) as ours, earlier_rounds as theirs:
        return interleave(ours, theirs, workload.blocks(blocks))


@contextmanager
def _imports_from(checkout: Path) -> Iterator[ModuleType]:
    """For a while, the package's name stands for the checkout's modules."""
    ours = _take_modules()
    sys.modules.update(_modules_of(checkout))
    sys.path.insert(0, str(checkout))
    try:
        for part in ("losses", "scores", "tracking"):
            importlib.import_module(f"{_PACKAGE}.{part}")
        package = sys.modules[_PACKAGE]
        if not Path(str(package.__file__)).is_relative_to(checkout):
            raise SystemExit(f"{checkout} has no folder {_PACKAGE}.")
        yield package
    finally:
        sys.path.remove(str(checkout))
        _modules_of(checkout).update(_take_modules())
        sys.modules.update(ours)


@cache
def _modules_of(checkout: Path) -> dict[str, ModuleType]:
    return {}


def _take_modules() -> dict[str, ModuleType]:
    names = [name for name in sys.modules if name.partition(".")[0] == _PACKAGE]
    return {name: sys.modules.pop(name) for name in names}
