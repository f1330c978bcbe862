"""Ways to choose settings, in the form of Optuna's samplers, so that any `build` can ask them."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from random import Random
from typing import Any

import numpy as np
from optuna import Study
from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.samplers import BaseSampler
from optuna.trial import FixedTrial, FrozenTrial

_STRATA = 6
_STRIDE, _RATES_STRIDE = 0.3, 0.12
"""A usual move, as a share of the range. A rate is a real number on a log scale."""


class Placed(BaseSampler):
    """Moves the values that are `known`, and draws the others from Latin hypercubes.

    Args:
        draw: Counted from 0. The first is the middle of every range. Rates and choices spread out
            soonest: a rate decides an early trial, and the winner's other values come with it.
        shifts: How far to move each known value, in signed strides.
    """

    def __init__(
        self, seed: int, draw: int, known: Mapping[str, Any], shifts: Mapping[str, float]
    ) -> None:
        self._seed, self._draw, self._known, self._shifts = seed, draw, known, shifts

    def infer_relative_search_space(self, *_: Any, **__: Any) -> dict[str, BaseDistribution]:
        return {}

    def sample_relative(self, *_: Any, **__: Any) -> dict[str, Any]:
        return {}

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: Any
    ) -> Any:
        scale = _Scale(param_distribution)
        if param_name not in self._known:
            return self._drawn(param_name, param_distribution, scale)
        value, shift = self._known[param_name], self._shifts.get(param_name, 0.0)
        position = scale.position(value)
        if not shift and 0 <= position <= 1:
            return value
        shift = math.copysign(max(abs(shift) * scale.stride, scale.notch(position)), shift)
        moved = scale.value(position + shift)
        has_room = abs(scale.position(moved) - position) > abs(shift) / 4
        return moved if has_room else scale.value(position - shift)

    def _drawn(self, name: str, distribution: Any, scale: "_Scale") -> Any:
        if isinstance(distribution, CategoricalDistribution):
            count = len(distribution.choices)
            lap, place = divmod(self._draw, count)
            order = Random(f"{self._seed} {name} {lap}").sample(range(count), count)
            order.sort(key=lambda index: lap > 0 or index != (count - 1) // 2)
            return distribution.choices[order[place]]
        lap, place = divmod(self._draw - 1, _STRATA)
        rng = Random(f"{self._seed} {name} {lap}")
        offsets = [(n + rng.random()) / _STRATA - 0.5 for n in rng.sample(range(_STRATA), _STRATA)]
        reach = min(0.5 * self._draw**0.5, 1 if scale.is_rate else 0.5 + self._draw / 30, 1)
        return scale.value(0.5 + offsets[place] * reach)


class _Scale:
    """Lays a distribution's values out on [0, 1]. Choices lie in the order of their list."""

    def __init__(self, distribution: Any) -> None:
        self._of = distribution
        if isinstance(distribution, CategoricalDistribution):
            self._low, self._high, self._step, log = 0, len(distribution.choices) - 1, 1, False
        else:
            self._low, self._high = distribution.low, distribution.high
            self._step, log = distribution.step or 0, distribution.log
        self._warp: Callable[[float], float] = math.log if log else float
        self._unwarp: Callable[[float], float] = math.exp if log else float
        self.is_rate = log and not self._step
        self.stride = _RATES_STRIDE if self.is_rate else _STRIDE
        self._start = self._warp(self._low - self._step / 2)
        self._span = self._warp(self._high + self._step / 2) - self._start

    def position(self, value: Any) -> float:
        return (self._warp(self._of.to_internal_repr(value)) - self._start) / self._span

    def notch(self, position: float) -> float:
        """The least move that is sure to give another value."""
        here = self._unwarp(self._start + position * self._span)
        return (self._warp(here + self._step) - self._warp(here)) / self._span

    def value(self, position: float) -> Any:
        position = min(max(position, 0), 1)
        real = float(f"{self._unwarp(self._start + position * self._span):.9g}")
        if self._step:
            real = self._low + round((real - self._low) / self._step) * self._step
        return self._of.to_external_repr(min(max(real, self._low), self._high))


class Replay(FixedTrial):
    """Repeats a stored trial. A choice is stored by its place in the list, as it may be a class."""

    def __init__(self, stored: Mapping[str, Any], number: int) -> None:
        self._stored, self._values = stored, dict(stored)
        super().__init__(self._values, number)

    def suggest_categorical(self, name: str, choices: Sequence[Any]) -> Any:
        if name in self._stored:
            self._values[name] = list(choices)[self._stored[name]]
        return super().suggest_categorical(name, choices)


def generators(holder: object, depth: int = 4) -> Iterator[np.random.RandomState]:
    """The generators of a sampler and of those that it wraps, always in the same order."""
    found = getattr(holder, "rng", holder)  # Optuna makes them on first use.
    if isinstance(found, np.random.RandomState):
        yield found
    elif depth and not isinstance(holder, type):
        for _, part in sorted(getattr(holder, "__dict__", {}).items()):
            yield from generators(part, depth - 1)
