"""The keys `score` and `blend`: how predictions are judged, and whose are served."""

from typing import Any

from mlcb_torch import Blend, StackedBlend, scores
from mlcb_torch._common.checks import whole_number
from mlcb_torch.cli._config.errors import suggestion
from mlcb_torch.cli._config.experts import task_loss
from mlcb_torch.cli._config.settings import TopLevelKeys
from mlcb_torch.cli._config.specs import build_function
from mlcb_torch.streams.protocol import StreamInfo

_FOR_CLASSES = {
    "zero_one": "zero_one",
    "brier": "brier",
    "hamming": "hamming",
    "cross_entropy": "cross_entropy",
    "next_token": "next_token",
    "balanced": "BalancedError",
}
"""Their names in `mlcb_torch.scores`."""
_FOR_NUMBERS = {"squared": scores.SquaredError, "absolute": scores.AbsoluteError}
_WORST_MISS = 3
"""Targets are standardised, so this is in standard deviations."""


def build_score(
    spec: Any, info: StreamInfo, scheduler: Any, clip: bool = False
) -> scores.Score | None:
    """None leaves the choice among the scores for classes to the selector.

    An error of numbers is clipped if the scheduler needs that, or with `clip`.
    """
    regression = info.task == "regression"
    if spec is None:
        if info.score is not None or not regression:
            return info.score
        spec = "squared"
    if not isinstance(spec, str) or "." in spec:
        return build_function(spec)
    if spec not in (known := _FOR_CLASSES | _FOR_NUMBERS):
        raise ValueError(f"There is no score {spec}. {suggestion(spec, known)}")
    if regression != (spec in _FOR_NUMBERS):
        raise ValueError(f"{spec} does not suit this stream, whose task is {info.task}.")
    if not regression:
        return build_function(f"{scores.__name__}.{_FOR_CLASSES[spec]}")
    return _FOR_NUMBERS[spec](scale=_WORST_MISS, clip=clip or getattr(scheduler, "bounded", True))


def build_blend(settings: TopLevelKeys, info: StreamInfo) -> Blend | None:
    if settings.blend is None or settings.blend is False:
        return None
    if info.task == "bandit":
        raise ValueError("blend needs a stream for classification or regression.")
    if settings.blend == "stacked":
        if info.task == "regression":
            raise ValueError("blend=stacked is for classification. Try blend=4.")
        blend = StackedBlend()
        blend.check_classes(info.outputs)
        return blend
    if isinstance(settings.blend, str):
        raise ValueError(f"blend must be a whole number or stacked, got {settings.blend!r}.")
    if settings.blend is True:
        return Blend(loss=task_loss(info, settings.score))
    return Blend(whole_number("blend", settings.blend), loss=task_loss(info, settings.score))
