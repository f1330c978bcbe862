"""Random numbers for a data set's own code, apart from those of the models."""

import random
from collections.abc import Iterator
from enum import IntEnum
from types import ModuleType
from typing import Any, Self

import numpy as np
import torch

from mlcb_torch._common.seeding import GeneratorStates, generator_states, restore_generators

_GENERATORS = (random.Random, np.random.Generator, np.random.RandomState, torch.Generator)
_DEEPEST, _LONGEST = 8, 100


class Purpose(IntEnum):
    TRAINING = 0
    HELD_OUT = 1


class Randomness:
    """Within `with`, the global generators of Python, NumPy and torch are this object's own.

    They start from `key`, and each later `with` carries on where the last one stopped.
    """

    def __init__(self, *key: int) -> None:
        self.seed = int(np.random.SeedSequence([len(key), *key]).generate_state(1)[0])
        self.states: GeneratorStates | None = None

    def __enter__(self) -> Self:
        self._outside = generator_states()
        if self.states is None:
            random.seed(self.seed)
            np.random.seed(self.seed)
            torch.default_generator.manual_seed(self.seed)
        else:
            restore_generators(self.states)
        return self

    def __exit__(self, *error: object) -> None:
        self.states = generator_states()
        restore_generators(self._outside)


def own_generators(holder: Any, seen: set[int], depth: int = _DEEPEST) -> Iterator[Any]:
    """The generators that an object keeps, as some libraries' transforms do."""
    if id(holder) in seen or not depth or isinstance(holder, type | ModuleType):
        return
    seen.add(id(holder))
    if isinstance(holder, _GENERATORS):
        yield holder
        return
    parts = holder if isinstance(holder, dict | list | tuple) else getattr(holder, "__dict__", ())
    if len(parts) <= _LONGEST:  # Anything longer is the data.
        for part in parts.values() if isinstance(parts, dict) else parts:
            yield from own_generators(part, seen, depth - 1)


def reseed(generator: Any, seed: int) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(seed).state
    elif isinstance(generator, torch.Generator):
        generator.manual_seed(seed)
    else:
        generator.seed(seed)
