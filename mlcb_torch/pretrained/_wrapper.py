"""A library's network together with what it needs: a head, and its inputs' preparation."""

import copy
import os
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn

from mlcb_torch.pretrained._libraries import comes_from, library
from mlcb_torch.pretrained._tuning import rest_frozen_parts


class Wrapper(nn.Module):
    """`network` gives the outputs itself or, if there is a `head`, features for that."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network
        self.head: nn.Linear | None = None

    def features(self, x: Any) -> Tensor:
        raise NotImplementedError

    def forward(self, x: Any) -> Tensor:
        features = self.features(x)
        return features if self.head is None else self.head(features)

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        rest_frozen_parts(self.network)
        return self

    def dry_run(self, x: Any) -> Tensor:
        """The features, by a pass that changes nothing."""
        try:
            with torch.no_grad():
                return self.eval().features(x)
        finally:
            self.train()

    def add_head(self, example: Any, outputs: int) -> Self:
        features = self.dry_run(example)
        self.head = nn.Linear(features.shape[1], outputs).to(features.device)
        return self

    def save_pretrained(self, folder: str | os.PathLike[str]) -> None:
        """Write the network as its own library stores it, with any adapters merged into it.

        Its tokenizer or image processor goes with it, and a `head` into `head.safetensors`.
        """
        network: Any = self.network
        if comes_from("peft", network):
            network = copy.deepcopy(network).merge_and_unload()
        (path := Path(folder)).mkdir(parents=True, exist_ok=True)
        self._save(network, path)
        if self.head is not None:
            library("safetensors.torch").save_model(self.head, str(path / "head.safetensors"))

    def _save(self, network: Any, folder: Path) -> None:
        raise NotImplementedError

    @property
    def device(self) -> torch.device:
        return next(self.network.parameters()).device
