"""LoRA for subclasses of `nn.Conv2d`, such as timm's. This imports peft."""

from typing import Any

from peft.tuners import lora
from torch import Tensor, nn
from torch.func import functional_call


class LoraConvolution(lora.Conv2d):
    """Adds the adapter to the layer's weight, so that the layer pads and standardises as ever."""

    base_layer: Any

    def update_layer(self, *args: Any, **kwargs: Any) -> None:
        """peft would build the adapter of the layer's own class, which takes other arguments."""
        own = self.base_layer
        sizes = own.in_channels, own.out_channels, own.kernel_size
        self.base_layer = nn.Conv2d(*sizes, device=own.weight.device, dtype=own.weight.dtype)
        super().update_layer(*args, **kwargs)
        self.base_layer = own

    def forward(self, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        if self.disable_adapters or self.merged:
            return super().forward(x, *args, **kwargs)
        active = [name for name in self.active_adapters if name in self.lora_A]
        weight = self.base_layer.weight + sum(map(self.get_delta_weight, active))
        return functional_call(self.base_layer, {"weight": weight}, (x, *args), kwargs)
