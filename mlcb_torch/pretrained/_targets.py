"""timm and transformers as a `_target_`: as they come, they fit neither classes nor inputs."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import nn

from mlcb_torch._common.libraries import HALVES
from mlcb_torch.pretrained import _pictures, _texts
from mlcb_torch.pretrained._classifiers import timm_recipe
from mlcb_torch.pretrained._libraries import LIBRARIES, comes_from, library, without_adapters
from mlcb_torch.pretrained._texts import gives_texts
from mlcb_torch.pretrained._wrapper import Wrapper

Spec = Mapping[str, Any]

_TIMM_NETWORK = re.compile(r"timm\.(models\.(\w+\.)?)?[a-z]\w*")
_CLASSIFIER = re.compile(r"transformers\..*Classification")
_TIMM_LOADING = ("_", "pretrained", "checkpoint_path", "cache_dir")


def check(spec: Spec, preprocessing: Mapping[str, Any]) -> None:
    """Refuses, in better words than its own, a target that cannot work."""
    target = str(spec.get("_target_"))
    if (package := target.partition(".")[0]) in LIBRARIES:
        library(package)
    if gives_texts(preprocessing) and target.startswith("mlcb_torch.models."):
        raise ValueError(f"{target} takes numbers, not texts. Choose pool=pretrained_text.")


def sized(spec: Any, input_shape: Sequence[int], outputs: int) -> Any:
    """The spec with the classes and the channels that it leaves open filled in."""
    target = str(spec.get("_target_")) if isinstance(spec, Mapping) else ""
    if _TIMM_NETWORK.fullmatch(target):
        channels = _pictures.picture_shape(input_shape)[0]
        return {"num_classes": outputs, "in_chans": channels, **spec}
    if target == "peft.get_peft_model" and "model" in spec:
        return {**spec, "model": sized(spec["model"], input_shape, outputs)}
    if not _CLASSIFIER.match(target) or "id2label" in spec:
        return spec
    if isinstance(config := spec.get("config"), Mapping):
        return {**spec, "config": {"num_labels": outputs, **config}}
    if target.endswith(".from_pretrained"):
        return {"num_labels": outputs, "ignore_mismatched_sizes": True, **spec}
    return spec


def fitted(
    model: Any,
    spec: Spec,
    input_shape: Sequence[int],
    outputs: int,
    preprocessing: Mapping[str, Any],
    is_basic: bool,
) -> nn.Module:
    """A network of these libraries with its inputs' preparation. Others stay as they are.

    Args:
        is_basic: Cut texts at 128 tokens, and use only the statistics of an image processor.
    """
    bare: Any = without_adapters(model)
    inner = spec.get("model", {}) if bare is not model else spec
    if not str(inner.get("_target_")).startswith(LIBRARIES):
        return model  # The user's own function has made it as they want it.
    is_coarse = any(w.requires_grad and w.dtype in HALVES for w in model.parameters())
    if is_coarse and inner.keys().isdisjoint({"dtype", "torch_dtype"}):
        model.float()  # It came as it was stored, in a precision that would swallow small steps.
    wrapper: Wrapper
    example: Any = torch.zeros(1, *input_shape)
    if _TIMM_NETWORK.fullmatch(inner["_target_"]) and hasattr(bare, "pretrained_cfg"):
        is_trained = bool(inner.get("pretrained") or inner.get("checkpoint_path"))
        options = {key: value for key, value in inner.items() if not key.startswith(_TIMM_LOADING)}
        own = (
            _pictures.own_preparation(bare, {}, is_basic) if is_trained else _pictures.Preparation()
        )
        recipe = timm_recipe(bare, options)
        wrapper = _pictures.fit_to_pictures(model, input_shape, own, preprocessing, timm=recipe)
    elif not comes_from("transformers", bare) or not hasattr(bare, "main_input_name"):
        return model
    elif gives_texts(preprocessing):
        tokenizer = _texts.tokenizer_for(model, _texts.MAX_TOKENS if is_basic else None, inner)
        wrapper, example = _texts.TextModel(model, tokenizer), ["a"]
    elif (
        bare.main_input_name == "pixel_values" and len(input_shape) == 3 and not bare.can_generate()
    ):
        own = _pictures.own_preparation(bare, inner, is_basic)
        wrapper = _pictures.fit_to_pictures(model, input_shape, own, preprocessing)
    else:
        return model.train()  # The data set has prepared its inputs.
    return _with_outputs(wrapper, example, outputs)


def _with_outputs(model: Wrapper, example: Any, outputs: int) -> Wrapper:
    """A network without a head of its own gets one."""
    bare = without_adapters(model.network)
    if getattr(bare, "num_classes", None) == 0 or getattr(bare, "base_model", None) is bare:
        return model.add_head(example, outputs)
    found = list(model.dry_run(example).shape[1:])
    if found != [outputs] and (found, outputs) != ([1], 2):
        raise ValueError(
            f"The network gives outputs of shape {found} for an example, but the stream needs "
            f"{outputs}. Name a classifier, and leave out its num_classes or num_labels."
        )
    return model
