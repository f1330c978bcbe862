"""Eight adapters or heads on one frozen MiniLM."""

import gc
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count, islice
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from experiments._markdown import markdown_table
from experiments.speed.workloads import FINE_TUNING, MINILM
from mlcb_torch import Selector, TorchExpert
from mlcb_torch.pretrained import tuned_copy

_EXPERTS, _BUDGET, _ROUNDS = 8, 4, 20


class _FirstToken(nn.Module):
    def __init__(self, encoder: nn.Module) -> None:
        super().__init__()
        self.encoder = encoder

    def forward(self, **tokens: Tensor) -> Tensor:
        return self.encoder(**tokens).last_hidden_state[:, 0]


def table(folder: Path) -> str:
    from transformers import AutoModelForSequenceClassification

    classes, generator = 6, torch.Generator().manual_seed(0)
    base = AutoModelForSequenceClassification.from_pretrained(MINILM, num_labels=classes)
    batches = (FINE_TUNING.batch(generator) for _ in count())
    rows = []
    for tune in ("lora", "head"):
        memory, saved = _backbones(base, tune, batches, folder / tune)
        rows += [[f"Memory of eight with tune={tune}, in backbones", f"{memory:.2f}"]]
        rows += [[f"Checkpoint of eight with tune={tune}, in backbones", f"{saved:.2f}"]]
    heads = [nn.Linear(base.config.hidden_size, classes) for _ in range(_EXPERTS)]
    passes = _passes(_FirstToken(base.bert), heads, batches)
    rows += [["A round of eight heads at M = 4, in backbone passes", f"{passes:.2f}"]]
    return markdown_table(["Figure", "Measured"], rows)


def _backbones(
    base: nn.Module, tune: str, batches: Iterator[Any], folder: Path
) -> tuple[float, float]:
    """In memory and in a checkpoint, once every expert has its average and its moments."""
    size = sum(weight.nbytes for weight in base.parameters())
    others = _tensor_bytes() - size
    models = [tuned_copy(base, tune, head="classifier") for _ in range(_EXPERTS)]
    selector = Selector(_pool(models), _EXPERTS)
    for x, y in islice(batches, 2):
        selector.update(x, y, served=selector.predict(x))
    memory = _tensor_bytes() - others
    folder.mkdir()
    selector.save(folder / "selector.pt")
    return memory / size, sum(file.stat().st_size for file in folder.rglob("*.pt")) / size


def _passes(backbone: nn.Module, heads: list[nn.Linear], batches: Iterator[Any]) -> float:
    selector = Selector(_pool(heads), _BUDGET, backbone=backbone)

    def play(x: Any, y: Tensor) -> None:
        selector.update(x, y, served=selector.predict(x))

    play(*next(batches))
    alone = rounds = 0.0
    for x, y in islice(batches, _ROUNDS):
        with torch.no_grad():
            alone += _seconds(partial(backbone, **x))
        rounds += _seconds(partial(play, x, y))
    return rounds / alone


def _pool(models: list[Any]) -> dict[str, TorchExpert]:
    return {
        str(number): TorchExpert(model, torch.optim.AdamW(model.parameters()))
        for number, model in enumerate(models)
    }


def _seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def _tensor_bytes() -> int:
    gc.collect()
    tensors = (each for each in gc.get_objects() if type(each) in (Tensor, nn.Parameter))
    storages = (tensor.untyped_storage() for tensor in tensors)
    return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values())
