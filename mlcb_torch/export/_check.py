"""Whether an export, read back from its files, answers a real batch as its expert did."""

import logging
import os
from typing import Any

import torch
from torch import Tensor, nn

from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._common.libraries import HALVES
from mlcb_torch._common.tensors import leaves, logits_of
from mlcb_torch._storage.export import read_description
from mlcb_torch.export._architecture import is_described
from mlcb_torch.export._best_model import load_best_model
from mlcb_torch.export._likeness import outputs_of

log = logging.getLogger("mlcb_torch")

# Shares of the largest output: for another device's arithmetic, and for mixed precision.
_SLACK, _SLACK_OF_HALVES = 0.003, 0.05


def check_export(
    run_dir: str | os.PathLike[str], x: Any, ranked: Any, model: nn.Module | None = None
) -> bool | None:
    """Whether the export gives `ranked` for `x`. If it does not, a warning says so.

    Args:
        run_dir: The folder that `save_best_model` wrote to.
        x: A batch of real inputs.
        ranked: What the exported expert advised for them, such as `selector.predict(x)`.
        model: Used only if the export does not describe its network, as in `load_best_model`.

    Returns:
        None if it cannot be told, as for a model that answers at random even in eval mode.
    """
    description = read_description(run_dir)
    if model is None and not is_described(description):
        return None
    try:
        loaded = load_best_model(run_dir, None if is_described(description) else model).model
        with torch.random.fork_rng(devices=[]):
            if (problem := _mismatch(first := outputs_of(loaded, x), ranked)) is None:
                return True
            if _mismatch(outputs_of(loaded, x), first):
                return None
    except Exception as error:  # The user would meet the same error, but later.
        reraise_interrupt(error)
        problem = f"it fails with {type(error).__name__}: {error}"
    log.warning(
        f"The export of {description['name']!r} does NOT answer as the model that was ranked: "
        f"{problem}. The run's figures do not hold for it. Look for what the model learns or "
        "computes outside its state_dict, or does otherwise once it is copied."
    )
    return False


def _mismatch(outputs: Any, ranked: Any) -> str | None:
    found, wanted = ([t.detach().cpu() for t in leaves(logits_of(o))] for o in (outputs, ranked))
    shapes = [[list(part.shape) for part in parts] for parts in (found, wanted)]
    if shapes[0] != shapes[1]:
        return f"its outputs have the shapes {shapes[0]}, not {shapes[1]}"
    for part, other in zip(found, wanted, strict=True):
        if other.numel():
            got, due = (t.float().nan_to_num(0, 0, 0) for t in (part, other))
            gap, scale = (got - due).abs().max().item(), due.abs().max().item()
            if gap > _slack(due) * scale + 1e-5 or not part.isfinite().equal(other.isfinite()):
                return f"on a real batch, outputs of up to {scale:.3g} are off by {gap:.3g}"
    return None


def _slack(outputs: Tensor) -> float:
    is_coarse = any(outputs.to(half).float().equal(outputs) for half in HALVES)
    return _SLACK_OF_HALVES if is_coarse else _SLACK
