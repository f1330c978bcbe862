"""Small models and data that the library's tests share."""

import torch
from torch import nn

from mlcb_torch import Selector, TorchExpert


def batch(index, rows=16):
    """Three classes, decided by the largest of the first three inputs."""
    x = torch.randn(rows, 4, generator=torch.Generator().manual_seed(index))
    return x, x[:, :3].argmax(1)


def network(*middle, seed=0, outputs=3):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(4, 8), *middle, nn.ReLU(), nn.Linear(8, outputs))


def expert(*middle, lr=0.03, seed=0, outputs=3, **options):
    model = network(*middle, seed=seed, outputs=outputs)
    return TorchExpert(model, torch.optim.Adam(model.parameters(), lr), **options)


def pool(size=4):
    """Experts with BatchNorm and dropout, the later ones learning faster."""
    return {
        f"e{i}": expert(nn.BatchNorm1d(8), nn.Dropout(0.1), lr=0.03 / 10 ** (size - 1 - i), seed=i)
        for i in range(size)
    }


def run(selector, rounds, start=0):
    return [selector.update(*batch(index)) for index in range(start, start + rounds)]


class Saboteur(nn.Module):
    """Passes values on until its `mode` is set. A model and its averaged twin share the mode."""

    def __init__(self):
        super().__init__()
        self.mode = None

    def __deepcopy__(self, memo):
        return self

    def forward(self, x):
        learning = torch.is_grad_enabled()
        if self.mode == "raise" or (self.mode == "raise in advice" and not learning):
            raise RuntimeError("sabotage")
        if self.mode == "short of memory" and learning:
            raise torch.OutOfMemoryError("out of memory")
        if self.mode == "nan" or (self.mode == "nan in training" and learning):
            return x * torch.nan
        if learning and self.mode == "nan gradient":
            x.register_hook(lambda grad: grad * torch.nan)
        if learning and self.mode == "raise in backward":
            x.register_hook(lambda grad: 1 / 0)
        return x


def with_a_broken_member(blend):
    """A selector whose member "bad" gives NaN from now on, which it has not yet noticed."""
    saboteur = Saboteur()
    selector = Selector(pool(2) | {"bad": expert(saboteur)}, 3, blend=blend)
    run(selector, 10)
    saboteur.mode = "nan"
    return selector
