"""The benchmark's data: real sets that need no download, and generated ones."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from mlcb_torch.streams.idx import load_split

FASHION_ROOT = Path("/usr/share/datasets/fashion-mnist")
_GENERATED_ROWS, _GENERATED_HOLDOUT = 200_000, 4000


class Data(NamedTuple):
    x: Tensor
    y: Tensor
    holdout_x: Tensor
    holdout_y: Tensor

    @property
    def outputs(self) -> int:
        return 1 if self.y.is_floating_point() else int(self.y.max()) + 1


def fashion(root: Path = FASHION_ROOT) -> Data:
    (x, y), (test_x, test_y) = load_split(root, True), load_split(root, False)
    x, test_x = x / 255, test_x / 255
    mean, std = x.mean(), x.std()
    return Data(x.sub_(mean).div_(std), y, test_x.sub_(mean).div_(std), test_y)


def small_fashion(root: Path = FASHION_ROOT) -> Data:
    """Pooled to 14×14 and flattened."""
    x, y, test_x, test_y = fashion(root)
    x, test_x = (functional.avg_pool2d(images, 2).flatten(1) for images in (x, test_x))
    return Data(x, y, test_x, test_y)


def shuttle() -> Data:
    return _split(*_from_river("Shuttle"), holdout=9000)


def bananas() -> Data:
    return _split(*_from_river("Bananas"), holdout=1300)


def segments() -> Data:
    """The stream draws from these rows with replacement, so they are also its true distribution."""
    x, y = _from_river("ImageSegments")
    x = _standardised(x, x)
    return Data(x, y, x, y)


def approval() -> Data:
    return _split(*_from_river("TrumpApproval"), holdout=201)


def doctor_visits() -> Data:
    from statsmodels.datasets import randhie

    table = randhie.load_pandas()
    x, visits = (torch.tensor(part.to_numpy()).float() for part in (table.exog, table.endog))
    return _split(x, visits.log1p(), holdout=4190)


def affairs() -> Data:
    from statsmodels.datasets import fair

    table = fair.load_pandas()
    x, time = (torch.tensor(part.to_numpy()).float() for part in (table.exog, table.endog))
    return _split(x, (time > 0).long(), holdout=1566)


def parity() -> Data:
    """The parity of 4 of 16 signs, 5% flipped, with a weak hint that any model finds at once."""
    rng = _generator()
    x = torch.randn(_GENERATED_ROWS, 16, generator=rng).sign()
    label = x[:, :4].prod(1)
    hint = 0.4 * label + torch.randn(len(x), generator=rng)
    y = (label > 0) ^ (torch.rand(len(x), generator=rng) < 0.05)
    return _split(torch.column_stack([x, hint]), y.long(), _GENERATED_HOLDOUT)


def rings() -> Data:
    """Three classes that take turns in rings about the origin, beside 4 inputs of noise."""
    rng = _generator()
    x = torch.randn(_GENERATED_ROWS, 6, generator=rng)
    radius = x[:, :2].norm(dim=1) + 0.04 * torch.randn(len(x), generator=rng)
    return _split(x, (2.5 * radius).long() % 3, _GENERATED_HOLDOUT)


def teacher(inputs: int, hidden: int, classes: int, noise: float) -> Data:
    """Labels from a random tanh network whose standardised logits get Gaussian `noise`."""
    rng = _generator()
    x = torch.randn(_GENERATED_ROWS, inputs, generator=rng)
    features = (x @ torch.randn(inputs, hidden, generator=rng) * 2 / inputs**0.5).tanh()
    logits = features @ torch.randn(hidden, classes, generator=rng)
    logits = _standardised(logits, logits) + noise * torch.randn(logits.shape, generator=rng)
    return _split(x, logits.argmax(1), _GENERATED_HOLDOUT)


def friedman() -> Data:
    """Friedman's first regression function, with noise of standard deviation 0.5."""
    rng = _generator()
    x = torch.rand(_GENERATED_ROWS, 10, generator=rng)
    a, b, c, d, e = x[:, :5].T
    y = 10 * (torch.pi * a * b).sin() + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e
    return _split(x, y + 0.5 * torch.randn(len(x), generator=rng), _GENERATED_HOLDOUT)


@cache
def _from_river(name: str) -> tuple[Tensor, Tensor]:
    from river import datasets

    rows, targets = zip(*getattr(datasets, name)(), strict=True)
    x = torch.tensor([list(row.values()) for row in rows], dtype=torch.float64)
    if isinstance(targets[0], float):
        return x, torch.tensor(targets)
    classes = sorted(set(targets))
    return x, torch.tensor([classes.index(target) for target in targets])


def _split(x: Tensor, y: Tensor, holdout: int) -> Data:
    held, kept = torch.randperm(len(x), generator=_generator()).tensor_split([holdout])
    x = _standardised(x, x[kept])
    if y.is_floating_point():
        y = _standardised(y, y[kept])
    return Data(x[kept], y[kept], x[held], y[held])


def _standardised(values: Tensor, like: Tensor) -> Tensor:
    return ((values - like.mean(0)) / like.std(0).clamp(min=1e-6)).float()


def _generator() -> torch.Generator:
    return torch.Generator().manual_seed(0)
