"""The benchmark's generated data."""

import torch

from experiments.benchmark.data import Data, generator, split, standardised

_ROWS, _HOLDOUT = 200_000, 4000


def parity() -> Data:
    """The parity of 4 of 16 signs, 5% flipped, with a weak hint that any model finds at once."""
    rng = generator()
    x = torch.randn(_ROWS, 16, generator=rng).sign()
    label = x[:, :4].prod(1)
    hint = 0.4 * label + torch.randn(len(x), generator=rng)
    y = (label > 0) ^ (torch.rand(len(x), generator=rng) < 0.05)
    return split(torch.column_stack([x, hint]), y.long(), _HOLDOUT)


def rings() -> Data:
    """Three classes that take turns in rings about the origin, beside 4 inputs of noise."""
    rng = generator()
    x = torch.randn(_ROWS, 6, generator=rng)
    radius = x[:, :2].norm(dim=1) + 0.04 * torch.randn(len(x), generator=rng)
    return split(x, (2.5 * radius).long() % 3, _HOLDOUT)


def teacher(inputs: int, hidden: int, classes: int, noise: float) -> Data:
    """Labels from a random tanh network whose standardised logits get Gaussian `noise`."""
    rng = generator()
    x = torch.randn(_ROWS, inputs, generator=rng)
    features = (x @ torch.randn(inputs, hidden, generator=rng) * 2 / inputs**0.5).tanh()
    logits = features @ torch.randn(hidden, classes, generator=rng)
    logits = standardised(logits, logits) + noise * torch.randn(logits.shape, generator=rng)
    return split(x, logits.argmax(1), _HOLDOUT)


def surface(inputs: int, hidden: int, noise: float) -> Data:
    """A target from a random tanh network, standardised, with Gaussian `noise`."""
    rng = generator()
    x = torch.randn(_ROWS, inputs, generator=rng)
    features = (x @ torch.randn(inputs, hidden, generator=rng) * 2 / inputs**0.5).tanh()
    y = features @ torch.randn(hidden, generator=rng)
    return split(x, standardised(y, y) + noise * torch.randn(_ROWS, generator=rng), _HOLDOUT)


def friedman() -> Data:
    """Friedman's first regression function, with noise of standard deviation 0.5."""
    rng = generator()
    x = torch.rand(_ROWS, 10, generator=rng)
    a, b, c, d, e = x[:, :5].T
    y = 10 * (torch.pi * a * b).sin() + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e
    return split(x, y + 0.5 * torch.randn(len(x), generator=rng), _HOLDOUT)


def waveform() -> Data:
    """After Breiman: each class mixes two of three triangular waves, under unit noise."""
    rng = generator()
    waves = (6 - (torch.arange(21) - torch.tensor([[6], [10], [14]])).abs()).clamp(min=0).float()
    y = torch.randint(3, (_ROWS,), generator=rng)
    x = waves[y].lerp(waves[(y + 1) % 3], torch.rand(_ROWS, 1, generator=rng))
    return split(x + torch.randn(x.shape, generator=rng), y, _HOLDOUT)


def blobs(inputs: int, count: int, classes: int, spread: float) -> Data:
    """Gaussian clusters, dealt to the classes in turn."""
    rng = generator()
    centres = torch.randn(count, inputs, generator=rng)
    cluster = torch.randint(count, (_ROWS,), generator=rng)
    x = centres[cluster] + spread * torch.randn(_ROWS, inputs, generator=rng)
    return split(x, cluster % classes, _HOLDOUT)


def checkerboard() -> Data:
    """A board of 4×4 squares, 3% flipped."""
    rng = generator()
    x = 4 * torch.rand(_ROWS, 2, generator=rng)
    y = (x.long().sum(1) % 2 == 1) ^ (torch.rand(_ROWS, generator=rng) < 0.03)
    return split(x, y.long(), _HOLDOUT)


def spirals() -> Data:
    """Three arms of one and a half turns."""
    rng = generator()
    y, radius = torch.randint(3, (_ROWS,), generator=rng), torch.rand(_ROWS, generator=rng).sqrt()
    angle = 2 * torch.pi * (1.5 * radius + y / 3)
    x = radius[:, None] * torch.column_stack([angle.cos(), angle.sin()])
    return split(x + 0.04 * torch.randn(x.shape, generator=rng), y, _HOLDOUT)


def ripples() -> Data:
    """A slope with a sine across it."""
    rng = generator()
    x = torch.randn(_ROWS, 5, generator=rng)
    y = x[:, 0] + (2 * x[:, 1] + x[:, 2]).sin() + 0.2 * torch.randn(_ROWS, generator=rng)
    return split(x, y, _HOLDOUT)


def product() -> Data:
    """The sign of the product of two of ten inputs, as in the README."""
    x = torch.randn(_ROWS, 10, generator=generator())
    return split(x, (x[:, 0] * x[:, 1] > 0).long(), _HOLDOUT)


def shell() -> Data:
    """Whether three of twelve inputs lie outside a ball that holds half of the rows."""
    x = torch.randn(_ROWS, 12, generator=generator())
    radius = x[:, :3].norm(dim=1)
    return split(x, (radius > radius.median()).long(), _HOLDOUT)
