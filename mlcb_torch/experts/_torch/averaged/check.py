"""Whether the served copy answers as the user's model would, in eval mode with the same weights.

Comparing scores cannot tell: an average may fairly score worse than the newest weights, and a copy
that has lost half of what was learned may still score well.
"""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._common.libraries import HALVES
from mlcb_torch._common.readback import later
from mlcb_torch._common.seeding import BorrowedGenerators, reseed
from mlcb_torch._common.tensors import leaves
from mlcb_torch._common.torch_private import forward_hooks
from mlcb_torch.experts._torch.averaged.served import Served
from mlcb_torch.experts._torch.averaged.sparse_tables import ReadingRows
from mlcb_torch.experts._torch.copying import copy_module
from mlcb_torch.experts._torch.runner import Runner
from mlcb_torch.experts._torch.weights import Weights


def compare(served: Served, weights: Weights, runner: Runner, x: Any) -> Callable[[], None] | None:
    """Returns what warns of a difference. Call it a round later, when a device has been read."""
    assert served.copy is not None
    # Another copy would be compiled again, and torch's own layers give no cause for one.
    if served.copy.is_compiled or all(map(_is_stock, weights.model.modules())):
        return None
    try:
        with BorrowedGenerators(runner.device):
            reference, tables = _reference(served, weights), served.average.tables_of_copy
            reseed(0, runner.device)
            advice = leaves(served.advise(x))
            # Under any such mode torch takes no fused path, which would skip a changed layer. Its
            # path for padded sequences is left on, as that rightly gives the padding other values.
            pads = any(getattr(layer, "use_nested_tensor", False) for layer in reference.modules())
            reseed(0, runner.device)
            with nullcontext() if pads and not tables else ReadingRows(tables):
                expected = leaves(runner.run(reference, x))
    except Exception as error:  # A step's x need not be the model's input.
        reraise_interrupt(error)
        return None
    is_coarse = runner.autocast or any(w.dtype in HALVES for w in weights.model.parameters())
    tolerance = 5e-2 if is_coarse else 1e-3
    agreements = [later(_is_close(a, b, tolerance)) for a, b in zip(advice, expected, strict=False)]
    name = type(weights.model).__name__

    def warn_if_unlike() -> None:
        if not all(agrees() for agrees in agreements):
            warnings.warn(
                f"What is served for an expert's {name} does NOT answer as that model does in eval "
                "mode with the same weights, so its predictions and its export are wrong. Look for "
                "a cache that outlives a change of the weights, a fused path that skips a layer, "
                "or random numbers in eval mode that are not torch's.",
                stacklevel=2,
            )

    return warn_if_unlike


def _is_stock(layer: nn.Module) -> bool:
    is_changed = "forward" in vars(layer) or forward_hooks(layer)
    return type(layer).__module__.startswith("torch.nn.modules.") and not is_changed


def _reference(served: Served, weights: Weights) -> nn.Module:
    """A new copy of the model, given the served weights and put in eval mode in its own way."""
    copy = served.copy
    assert copy is not None
    written = {id(weight) for layer in copy.spared for weight in layer.parameters(recurse=False)}
    shared = {key: weight for key, weight in copy.shared.items() if key not in written}
    shared |= {id(live): own for live, own in map(copy.weights.__getitem__, served.average.tables)}
    reference = copy_module(weights.model, dict(shared))
    if weights.adapter is not None:
        weights.adapter.activate_in_copy(reference)
    kept = set(map(id, shared.values()))
    copy.switch(training=True)
    try:
        state = copy.model.state_dict(keep_vars=True)
        reference.load_state_dict({k: v for k, v in state.items() if id(v) not in kept}, False)
    finally:
        copy.switch(training=False)
    reference.eval()
    return reference


def _is_close(one: Tensor, other: Tensor, tolerance: float) -> Tensor:
    if one.shape != other.shape or not one.is_floating_point() or not one.numel():
        return torch.tensor(one.shape == other.shape)
    one, other = (each.nan_to_num(0, 0, 0) for each in (one, other))
    return (one - other).abs().max() <= tolerance * other.abs().max()
