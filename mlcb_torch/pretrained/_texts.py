"""A network of transformers that takes texts, through its checkpoint's tokenizer."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Self

from torch import Tensor, nn

from mlcb_torch._common.tensors import logits_of
from mlcb_torch._common.text import encodable
from mlcb_torch.pretrained._libraries import library, places_beside, without_adapters
from mlcb_torch.pretrained._wrapper import Wrapper

MAX_TOKENS = 128
_SPECIAL_TOKENS = ("bos", "eos", "unk", "sep", "pad", "cls", "mask")
_SHORT, _LONG = "a", "a a a a a a"


def gives_texts(preprocessing: Mapping[str, Any]) -> bool:
    return preprocessing.get("kind") == "text" or preprocessing.get("inputs") == "texts"


class Tokenizer:
    """Made from plain data alone, so that an export holds exactly what was trained with.

    Args:
        definition: The content of a `tokenizer.json`.
        special: Tokens by their role, such as `{"pad": "[PAD]"}`.
        inputs: The names of the tensors that the network takes.
        max_tokens: A longer text is cut off.
        left: Which of "padding" and "truncation" are at a text's start.
    """

    def __init__(
        self,
        definition: str,
        special: Mapping[str, str],
        inputs: Sequence[str],
        max_tokens: int,
        left: Collection[str] = (),
    ) -> None:
        self.arguments = {
            "definition": definition,
            "special": dict(special),
            "inputs": list(inputs),
            "max_tokens": max_tokens,
        } | ({"left": sorted(left)} if left else {})
        self._pads_left = "padding" in left
        self.own = library("transformers").PreTrainedTokenizerFast(
            tokenizer_object=library("tokenizers").Tokenizer.from_str(definition),
            model_input_names=list(inputs),
            model_max_length=max_tokens,
            **{f"{step}_side": "left" for step in ("padding", "truncation") if step in left},
            **{f"{role}_token": special[role] for role in _SPECIAL_TOKENS if role in special},
        )

    def __call__(self, texts: Sequence[str]) -> Mapping[str, Tensor]:
        texts = list(map(encodable, texts))
        tokens = self.own(texts, padding=True, truncation=True, return_tensors="pt")
        # Some tokenizers give no token for an empty text. One of its paddings then counts as one.
        if not tokens["input_ids"].shape[1]:
            tokens = self.own(texts, padding="max_length", max_length=1, return_tensors="pt")
        tokens["attention_mask"][:, -1 if self._pads_left else 0] = 1
        return tokens

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # It never changes, and is megabytes.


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

    def _save(self, network: Any, folder: Path) -> None:
        network.save_pretrained(folder)
        self.tokenizer.own.save_pretrained(folder)


def drop_decoder(network: Any) -> None:
    """Of an encoder and decoder without a head, such as T5, only the encoder gives features."""
    if _is_pair(network):
        network.decoder = None


def tokenizer_for(network: Any, max_tokens: int | None, hub: Mapping[str, Any]) -> Tokenizer:
    """That of the network's checkpoint, which `from_pretrained` found by the options `hub`."""
    bare = without_adapters(network)
    loaded = _load(bare, hub)
    tokens = {role: getattr(loaded, f"{role}_token") for role in _SPECIAL_TOKENS}
    tokens["pad"] = _pad_token(loaded, bare)
    backend = loaded.backend_tokenizer
    backend.no_padding()  # Each has a side too, which `left` is to decide.
    backend.no_truncation()
    limits = (max_tokens, loaded.model_max_length, _most_tokens(network))
    with_sides = partial(
        Tokenizer,
        backend.to_str(),
        {role: str(token) for role, token in tokens.items() if token},
        list(dict.fromkeys([*loaded.model_input_names, "attention_mask"])),
        min(limit for limit in limits if limit is not None),
    )
    left = {step for step in ("padding", "truncation") if getattr(loaded, f"{step}_side") == "left"}
    # A checkpoint that was saved for generating pads on the left, which shifts some networks'
    # positions. A text's answer must not depend on the others in its batch.
    own = with_sides(left)
    if (shift := _shift_by_padding(network, own)) < 1e-5:
        return own
    other = with_sides(left ^ {"padding"})
    return other if _shift_by_padding(network, other) < shift / 10 else own


def _load(network: Any, hub: Mapping[str, Any]) -> Any:
    name, reason = network.name_or_path, ""
    for place in places_beside(hub) if name else ():
        try:
            loaded = library("transformers").AutoTokenizer.from_pretrained(
                name, config=network.config, **place
            )
        except (OSError, ValueError) as error:
            reason = f" ({str(error).splitlines()[0]})"
            continue
        # For a folder without one, transformers makes a tokenizer that knows no word.
        if hasattr(loaded, "backend_tokenizer") and len(loaded) > len(loaded.all_special_ids):
            return loaded
    raise ValueError(
        f"{name or 'A network that is built from a config'} has no tokenizer that can be used"
        f"{reason}. Name a model of the hub, or a folder that has its tokenizer.json."
    )


def _pad_token(tokenizer: Any, network: Any) -> str:
    """The network is told of it, as a decoder finds a text's last token by it."""
    config = network.config.get_text_config()
    stated = getattr(config, "pad_token_id", None)
    known = range(min(len(tokenizer), getattr(config, "vocab_size", len(tokenizer))))
    choices = [tokenizer.pad_token_id, stated, tokenizer.eos_token_id, tokenizer.unk_token_id, 0]
    if _first_position(network):  # It counts positions from its own, which so cannot change.
        choices.insert(0, stated)
    config.pad_token_id = next(number for number in choices if number in known)
    return tokenizer.convert_ids_to_tokens(config.pad_token_id)


def _most_tokens(network: Any) -> int | None:
    bare = without_adapters(network)
    positions = getattr(bare.config.get_text_config(), "max_position_embeddings", None) or 0
    prompt = getattr(getattr(network, "active_peft_config", None), "num_virtual_tokens", 0)
    return positions - _first_position(bare) - prompt if positions > 0 else None


def _first_position(network: nn.Module) -> int:
    """RoBERTa and its kin number their positions from after the padding token's."""
    tables = (
        part for name, part in network.named_modules() if name.endswith("position_embeddings")
    )
    padding = getattr(next(tables, None), "padding_idx", None)
    return 0 if padding is None else padding + 1


def _shift_by_padding(network: nn.Module, tokenizer: Tokenizer) -> float:
    """By what share of their size a text's features change beside a longer text."""
    model = TextModel(network, tokenizer)
    alone, padded = (model.dry_run(texts)[0] for texts in ([_SHORT], [_SHORT, _LONG]))
    if alone.shape != padded.shape:  # One for each token.
        return 0.0
    return ((padded - alone).norm() / (alone.norm() + 1e-30)).item()


def _is_pair(network: Any) -> bool:
    return getattr(network.config, "is_encoder_decoder", False) and network.base_model is network
