"""A library's network as plain data, from which it is built again without any download.

A description may come from anyone. So it names no function, only classes of transformers and
architectures of timm, and it may set no option that makes those libraries fetch or load a file.
"""

import json
import re
from collections.abc import Mapping
from typing import Any, cast

from torch import nn

from mlcb_torch.pretrained._libraries import comes_from, library, without_adapters
from mlcb_torch.pretrained._pictures import PictureModel
from mlcb_torch.pretrained._texts import TextModel, Tokenizer
from mlcb_torch.pretrained._tuning import with_adapters

_LOADS_CODE = re.compile(r"^_|implementation|auto_map|custom_|quantization|kernels")
_LOADS_FILES = re.compile(
    r"^(backbone(_kwargs)?|model_args|use_(pretrained|timm)_backbone|repo_path|class_info_file)$"
)
_TIMM_WORDS = ("model_name", "global_pool", "act_layer", "norm_layer")


def describe(model: Any) -> dict[str, Any] | None:
    """None unless the model is one of this package's, or a network of transformers."""
    is_wrapped = type(model) in (TextModel, PictureModel)
    network = model.network if is_wrapped else model
    bare = without_adapters(network)
    description: dict[str, Any] = {}
    if is_wrapped and getattr(model, "timm", None):
        description["timm"] = dict(model.timm)
    elif comes_from("transformers", bare):
        config = _harmless(json.loads(bare.config.to_json_string(use_diff=False)))
        description["transformers"] = {"class": type(bare).__name__, "config": config}
    else:
        return None
    if network is not bare:
        lora = network.active_peft_config
        if lora.peft_type != "LORA" or lora.alpha_pattern:
            return None
        adapted = [name for name, layer in bare.named_modules() if hasattr(layer, "lora_A")]
        copied = [name for name, part in bare.named_modules() if hasattr(part, "original_module")]
        description["lora"] = {
            "rank": lora.r,
            "alpha": lora.lora_alpha * (lora.r**0.5 if lora.use_rslora else 1),
            "targets": adapted,
            "heads": copied,
            "task": lora.task_type,
        }
        if any(type(layer).__name__ == "LoraConvolution" for layer in bare.modules()):
            description["lora"]["own_convolutions"] = True
    if is_wrapped and model.head is not None:
        description["head"] = [model.head.in_features, model.head.out_features]
    if type(model) is TextModel:
        description["tokenizer"] = model.tokenizer.arguments
    elif is_wrapped:
        scale, shift = model.scale.flatten().tolist(), model.shift.flatten().tolist()
        description["pictures"] = {"scale": scale, "shift": shift, "size": model.size}
        if model.processor is not None:
            description["pictures"]["processor"] = _harmless(model.processor.settings)
    return description


def build(description: Mapping[str, Any]) -> nn.Module:
    """With fresh weights."""
    timm = description.get("timm")
    network = _from_timm(timm) if timm else _from_transformers(description["transformers"])
    if "lora" in description:
        network = with_adapters(network, **{"own_convolutions": False, **description["lora"]})
    model: TextModel | PictureModel
    if "tokenizer" in description:
        model = TextModel(network, Tokenizer(**description["tokenizer"]))
    elif "pictures" in description:
        if _harmless(description["pictures"]) != description["pictures"]:
            raise ValueError("The image processor has an option that an export may not set.")
        model = PictureModel(network, **description["pictures"], timm=timm)
    else:
        return network
    if "head" in description:
        model.head = nn.Linear(*description["head"])
    return model


def _from_timm(arguments: Mapping[str, Any]) -> nn.Module:
    for key, value in arguments.items():
        if key in _TIMM_WORDS:
            allowed = bool(re.fullmatch(r"[\w.-]*", str(value)))
        else:
            numbers = value if isinstance(value, list | tuple) else [value]
            allowed = all(isinstance(item, int | float | None) for item in numbers)
        if not allowed or key.startswith(("pretrained", "checkpoint")):
            raise ValueError(f"timm's option {key}={value!r} is not one that an export may set.")
    return library("timm").create_model(**arguments, pretrained=False)


def _from_transformers(description: Mapping[str, Any]) -> nn.Module:
    transformers, config = library("transformers"), description["config"]
    kind = getattr(transformers, description["class"], None)
    if not isinstance(kind, type) or not issubclass(kind, transformers.PreTrainedModel):
        raise ValueError(f"transformers has no network {description['class']!r}. Upgrade it.")
    if _harmless(config) != config or "timm" in kind.__name__.lower():
        raise ValueError("The network's config has an option that an export may not set.")
    return kind(cast(Any, kind).config_class.from_dict(dict(config)))


def _harmless(config: Any) -> Any:
    if isinstance(config, list):
        return [_harmless(item) for item in config]
    if not isinstance(config, dict):
        return config
    if str(config.get("model_type")).startswith("timm"):
        return None
    return {
        key: _harmless(value)
        for key, value in config.items()
        if not _LOADS_CODE.search(key) and not (value and _LOADS_FILES.match(key))
    }
