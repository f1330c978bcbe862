"""From the configuration to a stream and a selector. Nothing here touches the run's folder."""

import math
from dataclasses import dataclass, replace
from typing import Any

from omegaconf import DictConfig, open_dict

from mlcb_torch import Blend, Selector, StackedBlend, scores
from mlcb_torch._common.checks import whole_number
from mlcb_torch.cli._errors import blaming, suggestion
from mlcb_torch.cli._experts import expert_builders, task_loss
from mlcb_torch.cli._pools import recipes
from mlcb_torch.cli._ranks import Ranks
from mlcb_torch.cli._seeding import derived_seed, seed_all
from mlcb_torch.cli._settings import Settings, plain
from mlcb_torch.cli._specs import build, build_function
from mlcb_torch.streams.protocol import Stream, StreamInfo

# Targets are standardised, so a miss of three standard deviations is the worst score.
_SCORES: dict[str, scores.Score] = {
    "zero_one": scores.zero_one,
    "brier": scores.brier,
    "squared": scores.SquaredError(scale=3),
    "absolute": scores.AbsoluteError(scale=3),
}
_DECISIVE = (
    "budget",
    "batch_size",
    "seed",
    "scheduler",
    "horizon",
    "score",
    "blend",
    "averaging",
    "clip_grad_norm",
    "autocast",
)


@dataclass(frozen=True)
class Assembly:
    stream: Stream
    selector: Selector
    score: scores.Score


def open_stream(config: DictConfig, settings: Settings) -> Stream:
    seed_all(derived_seed(settings.seed, "/stream"))
    spec = plain(config, "stream")
    stream = build(spec, batch_size=settings.batch_size, seed=settings.seed)
    if not isinstance(getattr(stream, "info", None), StreamInfo):
        raise ValueError(f"{spec['_target_']} is not a mlcb_torch.streams.protocol.Stream.")
    return stream


def fill_in(config: DictConfig, info: StreamInfo, horizon: int | None) -> None:
    """Add what is known only once the stream is open, for the pool and scheduler to refer to."""
    with open_dict(config):
        config.horizon = horizon
        config.sizes = {
            "input_shape": list(info.input_shape),
            "features": math.prod(info.input_shape),
            "channels": info.input_shape[0] if info.input_shape else 1,
            "outputs": info.outputs,
        }


def identity(config: DictConfig) -> dict[str, Any]:
    """What a resumed run must share with the saved one. The stream checks its own data."""
    return {
        "stream": plain(config, "stream")["_target_"],
        "pool": recipes(plain(config, "pool")),
        **{key: plain(config, key) for key in _DECISIVE},
    }


def assemble(config: DictConfig, settings: Settings, stream: Stream, ranks: Ranks) -> Assembly:
    info = stream.info
    with blaming("scheduler"):
        scheduler = build(plain(config, "scheduler"), seed=settings.seed, horizon=config.horizon)
    with blaming("score"):
        score = _score(settings.score, info, getattr(scheduler, "bounded", True))
    builders = expert_builders(plain(config, "pool"), settings, info)
    selector = ranks.new_selector(
        builders, settings.budget, scheduler=scheduler, score=score, blend=_blend(settings, info)
    )
    seed_all(derived_seed(settings.seed, "/rounds"))
    return Assembly(stream, selector, score)


def _score(spec: Any, info: StreamInfo, bounded: bool) -> scores.Score:
    regression = info.task == "regression"
    if spec is None:
        if info.score is not None:
            return info.score
        spec = "squared" if regression else "zero_one"
    if not isinstance(spec, str) or "." in spec:
        return build_function(spec)
    if (score := _SCORES.get(spec)) is None:
        raise ValueError(f"There is no score {spec}. {suggestion(spec, _SCORES)}")
    if regression != isinstance(score, scores.ScaledError):
        raise ValueError(f"{spec} does not suit this stream, whose task is {info.task}.")
    return replace(score, clip=bounded) if isinstance(score, scores.ScaledError) else score


def _blend(settings: Settings, info: StreamInfo) -> Blend | None:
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
        return Blend(loss=task_loss(info))
    return Blend(whole_number("blend", settings.blend), loss=task_loss(info))
