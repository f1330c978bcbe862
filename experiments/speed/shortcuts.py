"""What each shortcut of the fast path saves. It is switched off from outside, by its name."""

from collections.abc import Mapping
from typing import Any, NamedTuple
from unittest import mock

from torch import optim

from experiments.speed import library
from experiments.speed.timing import Comparison, seconds_a_round
from experiments.speed.workloads import FUSED_MLP, Workload, custom, table_alone

_FOLDER = "mlcb_torch.experts._torch.shortcuts"


class Shortcut(NamedTuple):
    title: str
    workload: Workload
    name: str
    stand_in: Any = staticmethod(lambda *_: None)


SHORTCUTS: Mapping[str, Shortcut] = {
    "shared": Shortcut(
        "One loss call and one backward pass; custom modules with SGD",
        custom(optim.SGD),
        "joint._SMALL",
        -1,
    ),
    "dense": Shortcut("The dense pass; MLPs with fused Adam", FUSED_MLP, "dense.DenseStack.of"),
    "direct": Shortcut("Direct kernels; MLPs with fused Adam", FUSED_MLP, "steps.direct_step"),
    "flat": Shortcut(
        "The flat step; custom modules with AdamW", custom(optim.AdamW), "flat.FlatStep.of"
    ),
    "rows": Shortcut("The step by rows; SparseAdam", table_alone(10**6), "rows.RowStep.of"),
}


def with_against_without(shortcut: Shortcut, blocks: int) -> Comparison:
    _, workload, name, stand_in = shortcut
    with library.whole_rounds(workload) as quick, library.whole_rounds(workload) as general:
        pairs = []
        for block in workload.blocks(blocks):
            with mock.patch(f"{_FOLDER}.{name}", stand_in):
                without = seconds_a_round(general, block)
            pairs.append((seconds_a_round(quick, block), without))
    return Comparison.of(pairs)
