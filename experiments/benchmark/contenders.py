"""Who is compared, and the search that tunes each rival."""

import inspect
import json
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any, NamedTuple

from experiments.benchmark.curves import Curves
from experiments.benchmark.peers import OptunaPruner, RiverPolicy
from experiments.benchmark.replay import replay
from mlcb_torch import MLCB, Scheduler, schedulers
from mlcb_torch.bounds import CurveForecast, RecentMean

DEFAULT = "MLCB()"
Settings = dict[str, Any]
TUNED = Path(__file__).with_name("tuned.json")


class Contender(NamedTuple):
    make: Callable[..., Scheduler]
    axes: Mapping[str, Sequence[Any]]
    """The values to search, in order. `power` is that of its `RecentMean`."""
    misled: bool = False
    """Whether it is told that the largest model is the smallest, and so on."""

    def told(self, sizes: Sequence[int]) -> list[int]:
        return [max(sizes) * min(sizes) // size for size in sizes] if self.misled else list(sizes)

    def build(self, settings: Settings, horizon: int, seed: int) -> Scheduler:
        options = dict(settings)
        if "power" in options:
            options["bound"] = RecentMean(options.pop("power"))
        # No rival is held to serving an expert in training, and each may know the horizon.
        offered = {"horizon": horizon, "seed": seed, "advise_from": "pool"}
        accepted = inspect.signature(self.make).parameters
        return self.make(**options, **{k: v for k, v in offered.items() if k in accepted})


def _around(centre: float) -> list[float]:
    return [float(f"{centre * 2.5**step:.2g}") for step in range(-5, 6)]


def _rival(make: Callable[..., Scheduler], **axes: Sequence[Any]) -> Contender:
    return Contender(make, {**axes, "power": [0, 1, 3, 8, 20]})


_WARMUP = [1, 2, 5, 10, 20, 40, 80]
_EPSILON = [0.003, 0.01, 0.03, 0.1, 0.2, 0.4, 0.7, 1.0]
_DECAY = [0, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2]
_FADING = [0, 0.01, 0.03, 0.1, 0.2, 0.4, 0.7]
_BALANCING = {"scale": _around(0.01), "min_coefficient": _around(0.03)}
_MASTER: dict[str, Any] = {"smoothing": [True, False], "regret_scale": _around(0.1)}
_PRUNER: dict[str, Any] = {
    "first_rung": [2, 4, 8, 16, 32],
    "reduction": [2, 3, 4, 6],
    "trial_share": [0.005, 0.01, 0.02, 0.04, 0.08, 0.16, 0.32],
}

CONTENDERS = {
    DEFAULT: Contender(MLCB, {}),
    "MLCB(), no sizes": Contender(lambda: MLCB(bound=CurveForecast(use_sizes=False)), {}),
    "MLCB(), sizes reversed": Contender(MLCB, {}, misled=True),
    "MLCB.guaranteed()": Contender(MLCB.guaranteed, {}),
    "MLCB.paper()": Contender(MLCB.paper, {}),
    "MLCB.paper, scaled": Contender(MLCB.paper, {"scale": _around(0.01)}),
    "Round robin": _rival(schedulers.RoundRobin),
    "Epsilon-greedy": _rival(
        schedulers.EpsilonGreedy, epsilon=_EPSILON, decay=_DECAY, warmup=_WARMUP
    ),
    "Successive halving": _rival(
        schedulers.SuccessiveHalving,
        search_share=[0.008, 0.015, 0.03, 0.06, 0.1, 0.2, 0.3, 0.5, 0.8],
        reduction=[1.25, 1.5, 2, 3, 4],
    ),
    "ED²RB": _rival(schedulers.ED2RB, **_BALANCING),
    "D³RB": _rival(schedulers.D3RB, **_BALANCING),
    "Dynamic Balancing": _rival(
        schedulers.DynamicBalancing, scale=_around(0.03), regret_scale=_around(0.3)
    ),
    "CombUCB1": _rival(schedulers.CombUCB1, scale=_around(0.1)),
    "KL-UCB-AO": _rival(schedulers.KLUCBAO, scale=_around(0.01)),
    "Limited Advice": _rival(schedulers.LimitedAdvice, rate=_around(3)),
    "H-INF": _rival(schedulers.HInf, rate=_around(3)),
    "CORRAL": _rival(schedulers.Corral, rate=_around(10), **_MASTER),
    "EXP3.P": _rival(schedulers.Exp3P, rate=_around(10), exploration=_around(0.1), **_MASTER),
    "River UCB": _rival(
        partial(RiverPolicy, "UCB"), delta=_around(0.1), fading=_FADING, burn_in=[0, 5, 20]
    ),
    "River EpsilonGreedy": _rival(
        partial(RiverPolicy, "EpsilonGreedy"),
        epsilon=_EPSILON,
        decay=_DECAY,
        fading=_FADING,
        burn_in=_WARMUP,
    ),
    "River ThompsonSampling": _rival(
        partial(RiverPolicy, "ThompsonSampling", fading=0), burn_in=_WARMUP
    ),
    "Optuna SuccessiveHalving": _rival(partial(OptunaPruner, "SuccessiveHalvingPruner"), **_PRUNER),
    "Optuna Hyperband": _rival(partial(OptunaPruner, "HyperbandPruner"), **_PRUNER),
}


def tuned(name: str, budget: int) -> Settings:
    return json.loads(TUNED.read_text("utf-8"))[name][str(budget)] if CONTENDERS[name].axes else {}


def tune(contender: Contender, runs: Sequence[Curves], budget: int, start: Settings) -> Settings:
    """Walk along one axis at a time until no setting within two steps serves a lower mean ratio."""

    @cache
    def cost(place: tuple[int, ...]) -> float:
        ratios = []
        for seed, curves in enumerate(runs):
            scheduler = contender.build(settings_at(place), curves.mean.shape[1], seed)
            ratios.append(replay(curves, scheduler, budget).ratio)
        return geometric_mean(ratios)

    def settings_at(place: tuple[int, ...]) -> Settings:
        return {name: axis[i] for (name, axis), i in zip(axes, place, strict=True)}

    axes = contender.axes.items()
    place = tuple(axis.index(start[n]) if n in start else len(axis) // 2 for n, axis in axes)
    settled = None
    while place != settled:
        settled = place
        for which, (_, axis) in enumerate(axes):
            for step in (-1, 1, -2, 2):  # A double step crosses a flat or a bump.
                while 0 <= place[which] + step < len(axis):
                    moved = (*place[:which], place[which] + step, *place[which + 1 :])
                    if cost(moved) >= cost(place):
                        break
                    place = moved
    return settings_at(place)
