"""From a model's spec to a network that fits the stream."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from mlcb_torch.cli._config.specs import build
from mlcb_torch.pretrained import _targets

_WITH_DECODER = re.compile(r"transformers\.[\w.]*(Seq2Seq|ConditionalGeneration|EncoderDecoder)")


def build_model(
    spec: Any,
    input_shape: Sequence[int],
    outputs: int,
    *,
    preprocessing: Mapping[str, Any] | None = None,
    device: str = "cpu",
    sample: Tensor | None = None,
) -> nn.Module:
    """With `_fit_: false` in the spec, a network of timm or transformers stays as it comes."""
    offered, fit = sizes(input_shape, outputs), False
    if isinstance(spec := fitted_if_torchvision(spec), Mapping):
        fit = spec.get("_fit_", True)
        spec = {key: value for key, value in spec.items() if key != "_fit_"}
        if str(spec.get("_target_")).startswith("mlcb_torch."):
            # Other people's networks have their own uses for these names.
            offered |= {"preprocessing": preprocessing, "device": device, "sample": sample}
        _targets.check(spec, preprocessing or {})
        if fit:
            spec = _targets.sized(spec, input_shape, outputs)
    model = build(spec, **offered)
    if not isinstance(model, nn.Module):
        raise ValueError(f"{spec['_target_']} must give an nn.Module, but gave {model!r}.")
    if not fit:
        return model
    return _targets.fitted(model, spec, input_shape, outputs, preprocessing or {}, fit == "basic")


def has_decoder(pool: Any) -> bool:
    """Whether the pool names a network that makes its decoder's inputs of the labels."""
    return _WITH_DECODER.search(str(pool)) is not None


def fitted_if_torchvision(spec: Any) -> Any:
    """`torchvision.models.resnet18` as it comes would have 3 channels and 1,000 classes."""
    target = str(spec.get("_target_")) if isinstance(spec, Mapping) else ""
    module, _, name = target.rpartition(".")
    if module != "torchvision.models" or not name.islower() or name == "get_model":
        return spec
    return {**spec, "_target_": "mlcb_torch.models.from_torchvision", "name": name}


def sizes(input_shape: Sequence[int], outputs: int) -> dict[str, Any]:
    return {
        "input_shape": tuple(input_shape),
        "in_features": math.prod(input_shape),
        "in_channels": input_shape[0] if input_shape else 1,
        **dict.fromkeys(("outputs", "out_features", "num_classes"), outputs),
    }
