"""The benchmark's real data, none of which needs a download."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from mlcb_torch.streams.idx import load_split

FASHION_ROOT = Path("/usr/share/datasets/fashion-mnist")


class Data(NamedTuple):
    x: Tensor
    y: Tensor
    holdout_x: Tensor
    holdout_y: Tensor

    @property
    def outputs(self) -> int:
        return 1 if self.y.is_floating_point() else int(self.y.max()) + 1


Loader = Callable[..., Data]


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


def tops(root: Path = FASHION_ROOT) -> Data:
    """T-shirts, pullovers, coats and shirts, the classes that are most often confused."""
    x, y, test_x, test_y = _classes(small_fashion(root), [0, 2, 4, 6])
    return Data(x.view(-1, 1, 14, 14), y, test_x.view(-1, 1, 14, 14), test_y)


def footwear(root: Path = FASHION_ROOT) -> Data:
    return _classes(small_fashion(root), [5, 7, 9])


def upper_half(root: Path = FASHION_ROOT) -> Data:
    x, y, test_x, test_y = small_fashion(root)
    return Data(x[:, :98], y, test_x[:, :98], test_y)


def inpainting(root: Path = FASHION_ROOT) -> Data:
    """The brightness of a picture's lower half, from its upper half."""
    x = small_fashion(root).x
    return split(x[:, :98], x[:, 98:].mean(1), holdout=6000)


FROM_FASHION = (fashion, small_fashion, tops, footwear, upper_half, inpainting)


def phishing() -> Data:
    return split(*_from_river("Phishing"), holdout=250)


def yeast() -> Data:
    """The first of its 14 labels."""
    from river import datasets

    rows, labels = zip(*datasets.Yeast(), strict=True)
    x = torch.tensor([list(row.values()) for row in rows])
    return split(x, torch.tensor([next(iter(y.values())) for y in labels]).long(), holdout=617)


def co2() -> Data:
    """Mauna Loa's weekly carbon dioxide, from the year and the day in it."""
    from statsmodels.datasets import co2

    series = co2.load_pandas().data["co2"].dropna()
    x = torch.tensor([[day.year, day.dayofyear] for day in series.index]).float()
    return split(x, torch.tensor(series.to_numpy()).float(), holdout=425)


def any_visit() -> Data:
    x, y, test_x, test_y = doctor_visits()
    return Data(x, (y > y.min()).long(), test_x, (test_y > y.min()).long())


def shuttle() -> Data:
    return split(*_from_river("Shuttle"), holdout=9000)


def bananas() -> Data:
    return split(*_from_river("Bananas"), holdout=1300)


def segments() -> Data:
    """The stream draws from these rows with replacement, so they are also its true distribution."""
    x, y = _from_river("ImageSegments")
    x = standardised(x, x)
    return Data(x, y, x, y)


def approval() -> Data:
    return split(*_from_river("TrumpApproval"), holdout=201)


def doctor_visits() -> Data:
    from statsmodels.datasets import randhie

    table = randhie.load_pandas()
    x, visits = (torch.tensor(part.to_numpy()).float() for part in (table.exog, table.endog))
    return split(x, visits.log1p(), holdout=4190)


def affairs() -> Data:
    from statsmodels.datasets import fair

    table = fair.load_pandas()
    x, time = (torch.tensor(part.to_numpy()).float() for part in (table.exog, table.endog))
    return split(x, (time > 0).long(), holdout=1566)


def _classes(rows: Data, wanted: list[int]) -> Data:
    def chosen(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        row, label = (y[:, None] == torch.tensor(wanted)).nonzero(as_tuple=True)
        return x[row], label

    return Data(*chosen(rows.x, rows.y), *chosen(rows.holdout_x, rows.holdout_y))


@cache
def _from_river(name: str) -> tuple[Tensor, Tensor]:
    from river import datasets

    rows, targets = zip(*getattr(datasets, name)(), strict=True)
    x = torch.tensor([list(row.values()) for row in rows], dtype=torch.float64)
    if isinstance(targets[0], float):
        return x, torch.tensor(targets)
    classes = sorted(set(targets))
    return x, torch.tensor([classes.index(target) for target in targets])


def split(x: Tensor, y: Tensor, holdout: int) -> Data:
    held, kept = torch.randperm(len(x), generator=generator()).tensor_split([holdout])
    x = standardised(x, x[kept])
    if y.is_floating_point():
        y = standardised(y, y[kept])
    return Data(x[kept], y[kept], x[held], y[held])


def standardised(values: Tensor, like: Tensor) -> Tensor:
    return ((values - like.mean(0)) / like.std(0).clamp(min=1e-6)).float()


def generator() -> torch.Generator:
    return torch.Generator().manual_seed(0)
