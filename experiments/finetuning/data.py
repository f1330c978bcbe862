"""The three tasks' data, from Debian's packages `fortunes` and `dataset-fashion-mnist`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from experiments.benchmark.data import fashion

FORTUNES = Path("/usr/share/games/fortunes")
TOPICS = ("computers", "definitions", "men-women", "politics", "songs-poems", "zippy")
_TOKENS = 20
_PIXELS = 32

Batch = tuple[Any, Tensor]


class Rows(NamedTuple):
    x: Tensor | dict[str, Tensor]
    y: Tensor

    def take(self, chosen: Tensor) -> "Rows":
        if isinstance(self.x, Tensor):
            return Rows(self.x[chosen], self.y[chosen])
        return Rows({name: column[chosen] for name, column in self.x.items()}, self.y[chosen])

    def in_order(self, size: int) -> Iterator[Batch]:
        return (self.take(chosen) for chosen in torch.arange(len(self.y)).split(size))

    def shuffled(self, size: int, seed: int) -> Iterator[Batch]:
        """Full batches without end, in a new order at each pass."""
        rng = torch.Generator().manual_seed(seed)
        while True:
            order = torch.randperm(len(self.y), generator=rng)
            yield from map(self.take, order[: len(order) // size * size].split(size))


class Split(NamedTuple):
    train: Rows
    holdout: Rows


def topics(tokenizer: Any) -> Split:
    """The start of a fortune, labelled by the file that it stands in."""
    # A text that stands in two files is kept once, so that none is both trained on and held out.
    labels = {text: label for label, topic in enumerate(TOPICS) for text in _fortunes(topic)}
    x = tokenizer(list(labels), truncation=True, max_length=_TOKENS, padding=True)
    columns = {name: torch.tensor(x[name]) for name in ("input_ids", "attention_mask")}
    return _split(Rows(columns, torch.tensor(list(labels.values()))), holdout=240)


def clothes() -> Split:
    x, y = fashion()[:2]
    x = functional.interpolate(x[:12_000], _PIXELS, mode="bilinear")
    return _split(Rows(x, y[:12_000]), holdout=320)


def definitions(tokenizer: Any) -> Split:
    """A mock dictionary as running text, in blocks. A token is its place in `vocabulary`."""
    blocks = _running_text(tokenizer).unique(return_inverse=True)[1].unfold(0, _TOKENS, _TOKENS)
    return _split(Rows({"input_ids": blocks}, blocks), holdout=40)


def vocabulary(tokenizer: Any) -> Tensor:
    """The tokens that occur in the dictionary."""
    return _running_text(tokenizer).unique()


def _running_text(tokenizer: Any) -> Tensor:
    entries = tokenizer([f"{text}\n" for text in _fortunes("definitions")])["input_ids"]
    return torch.tensor([token for entry in entries for token in entry])


def _fortunes(topic: str) -> list[str]:
    texts = (FORTUNES / topic).read_text(encoding="utf-8").split("\n%\n")
    return [" ".join(text.split()) for text in texts if text.strip()]


def _split(rows: Rows, holdout: int) -> Split:
    order = torch.randperm(len(rows.y), generator=torch.Generator().manual_seed(0))
    return Split(rows.take(order[holdout:]), rows.take(order[:holdout]))
