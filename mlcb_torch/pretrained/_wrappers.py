"""A library's network together with what it needs: its tokenizer or its input statistics."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from mlcb_torch._common.tensors import logits_of
from mlcb_torch._common.text import encodable
from mlcb_torch.pretrained._libraries import library, without_adapters
from mlcb_torch.pretrained._tuning import rest_frozen_parts

_SPECIAL_TOKENS = ("bos", "eos", "unk", "sep", "pad", "cls", "mask")


def gives_texts(preprocessing: Mapping[str, Any]) -> bool:
    return preprocessing.get("kind") == "text" or preprocessing.get("inputs") == "texts"


class Tokenizer:
    """Made from plain data alone, so that an export holds exactly what was trained with.

    Args:
        definition: The content of a `tokenizer.json`.
        special: Tokens by their role, such as `{"pad": "[PAD]"}`.
        inputs: The names of the tensors that the network takes.
        max_tokens: A longer text is cut off.
    """

    def __init__(
        self, definition: str, special: Mapping[str, str], inputs: Sequence[str], max_tokens: int
    ) -> None:
        self.arguments = {
            "definition": definition,
            "special": dict(special),
            "inputs": list(inputs),
            "max_tokens": max_tokens,
        }
        self._tokenizer = library("transformers").PreTrainedTokenizerFast(
            tokenizer_object=library("tokenizers").Tokenizer.from_str(definition),
            model_input_names=list(inputs),
            model_max_length=max_tokens,
            **{f"{role}_token": special[role] for role in _SPECIAL_TOKENS if role in special},
        )
        self.pad_id: int = self._tokenizer.pad_token_id

    @classmethod
    def of(cls, tokenizer: Any, max_tokens: int) -> Self:
        """From one that transformers has loaded."""
        tokens = {role: getattr(tokenizer, f"{role}_token") for role in _SPECIAL_TOKENS}
        tokens["pad"] = tokens["pad"] or tokens["eos"] or tokens["unk"]  # GPT-2 has none.
        return cls(
            tokenizer.backend_tokenizer.to_str(),
            {role: str(token) for role, token in tokens.items() if token},
            dict.fromkeys([*tokenizer.model_input_names, "attention_mask"]),  # type: ignore[arg-type]
            min(max_tokens, tokenizer.model_max_length),
        )

    def __call__(self, texts: Sequence[str]) -> Mapping[str, Tensor]:
        texts = list(map(encodable, texts))
        tokens = self._tokenizer(texts, padding=True, truncation=True, return_tensors="pt")
        # Some tokenizers give no token for an empty text. Its first padding then counts as one.
        if not tokens["input_ids"].shape[1]:
            tokens = self._tokenizer(texts, padding="max_length", max_length=1, return_tensors="pt")
        tokens["attention_mask"][:, 0] = 1
        return tokens

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # It never changes, and is megabytes.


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

    @property
    def device(self) -> torch.device:
        return next(self.network.parameters()).device


class TextModel(Wrapper):
    """Takes a list of texts. Its features are the mean of their tokens' last hidden states."""

    def __init__(self, network: nn.Module, tokenizer: Tokenizer) -> None:
        super().__init__(network)
        self.tokenizer = tokenizer
        drop_decoder(without_adapters(network))

    def features(self, x: Sequence[str]) -> Tensor:
        if not isinstance(x, Sequence) or isinstance(x, str):
            raise TypeError(f"This model takes a list of texts, but got a {type(x).__name__}.")
        tokens = {name: ids.to(self.device) for name, ids in self.tokenizer(x).items()}
        bare = without_adapters(self.network)
        encoder = bare.get_encoder() if _is_pair(bare) else self.network
        outputs = encoder(**tokens, return_dict=True)
        if isinstance(logits := logits_of(outputs), Tensor):
            return logits
        states = outputs.last_hidden_state
        present = tokens["attention_mask"][:, :, None].to(states.dtype)
        return (states * present).sum(dim=1) / present.sum(dim=1)


def drop_decoder(network: Any) -> None:
    """Of an encoder and decoder without a head, such as T5, only the encoder gives features."""
    if _is_pair(network):
        network.decoder = None


def _is_pair(network: Any) -> bool:
    return getattr(network.config, "is_encoder_decoder", False) and network.base_model is network


class PictureModel(Wrapper):
    """Takes pictures [B, channels, height, width], as floats or as bytes, which count in 255ths.

    Args:
        scale, shift: The network gets `scale` · x + `shift`, by channel. Grey fills all channels.
        size: The [height, width] that it gets them in, if not their own.
        timm: For a network of timm, the arguments of `timm.create_model` that make it.
    """

    scale: Tensor
    shift: Tensor

    def __init__(
        self,
        network: nn.Module,
        scale: Sequence[float],
        shift: Sequence[float],
        size: Sequence[int] | None = None,
        timm: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(network)
        self.size, self.timm = size, timm
        for name, values in (("scale", scale), ("shift", shift)):
            by_channel = torch.tensor(values, dtype=torch.float32).reshape(-1, 1, 1)
            self.register_buffer(name, by_channel.to(self.device), persistent=False)

    def features(self, x: Tensor) -> Tensor:
        x = x / 255 if x.dtype == torch.uint8 else x
        if self.size is not None:
            shrinks = x.shape[-1] > self.size[-1]
            x = functional.interpolate(x, tuple(self.size), mode="bilinear", antialias=shrinks)
        outputs = logits_of(self.network(x * self.scale + self.shift))
        if isinstance(outputs, Tensor):
            return outputs
        states = outputs.last_hidden_state  # [B, tokens, width] or [B, width, height, width].
        return states.mean(dim=1) if states.ndim == 3 else states.mean(dim=(2, 3))
