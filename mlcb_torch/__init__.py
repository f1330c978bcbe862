"""Online model selection for PyTorch: train M of K models per batch and serve the best."""

import importlib
import importlib.util
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mlcb_torch._round.roster import AllExpertsFailedError
    from mlcb_torch._run.fit import fit
    from mlcb_torch.blend import Blend
    from mlcb_torch.experts import Expert, TorchExpert
    from mlcb_torch.results import RoundResult, Row
    from mlcb_torch.schedulers import MLCB, Scheduler
    from mlcb_torch.search import Space
    from mlcb_torch.selector import Selector
    from mlcb_torch.stacking import StackedBlend

__all__ = [
    "MLCB",
    "AllExpertsFailedError",
    "Blend",
    "Expert",
    "RoundResult",
    "Row",
    "Scheduler",
    "Selector",
    "Space",
    "StackedBlend",
    "TorchExpert",
    "fit",
]

# Names are imported on first use, as torch takes seconds and `mlcb --help` does not need it.
_HOMES = {
    "AllExpertsFailedError": "_round.roster",
    "Blend": "blend",
    "Expert": "experts",
    "MLCB": "schedulers",
    "RoundResult": "results",
    "Row": "results",
    "Scheduler": "schedulers",
    "Selector": "selector",
    "Space": "search",
    "StackedBlend": "stacking",
    "TorchExpert": "experts",
    "fit": "_run.fit",
}

if not TYPE_CHECKING:  # A type checker would otherwise accept any name.

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            value = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
            return globals().setdefault(name, value)
        if (
            name.isidentifier()
            and name[0] != "_"
            and importlib.util.find_spec(f".{name}", __name__)
        ):
            return importlib.import_module(f".{name}", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
