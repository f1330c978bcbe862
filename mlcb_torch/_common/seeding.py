"""The global random generators, which users' models and streams may draw from."""

import hashlib
import random
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypedDict

import numpy as np
import torch

_CPU = torch.device("cpu")


class GeneratorStates(TypedDict):
    python: tuple[Any, ...]
    numpy: tuple[Any, ...]
    torch: torch.Tensor


def derived_seed(seed: int, name: str) -> int:
    digest = hashlib.sha256(f"{seed}/{name}".encode(errors="backslashreplace")).digest()
    return int.from_bytes(digest[:4], "big")


def seed_from_global_state() -> int:
    """A seed that follows `torch.manual_seed` without using up any of the caller's numbers."""
    return zlib.crc32(torch.get_rng_state().numpy().tobytes())


def step_seed(seed: int, updates: int) -> int:
    # The CPU generator keeps 32 bits of a seed; an odd multiplier visits all of them in turn.
    return (seed + 0x9E3779B1 * updates) % 2**32


def reseed(seed: int, device: torch.device) -> None:
    """Seed torch's generators of the CPU and of this device."""
    torch.default_generator.manual_seed(seed)
    if device != _CPU:
        seeded = torch.Generator(device).manual_seed(seed)
        torch.get_device_module(device).set_rng_state(seeded.get_state(), device)


class BorrowedGenerators:
    """A block after which those two are as they were. Dropout can read no generator of its own."""

    def __init__(self, device: torch.device) -> None:
        self._device = None if device == _CPU else device

    def __enter__(self) -> None:
        self._cpu_state = torch.default_generator.get_state()
        if self._device is not None:
            self._device_state = torch.get_device_module(self._device).get_rng_state(self._device)

    def __exit__(self, *failure: object) -> None:
        torch.default_generator.set_state(self._cpu_state)
        if self._device is not None:
            torch.get_device_module(self._device).set_rng_state(self._device_state, self._device)


def seed_all(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)
    torch.manual_seed(seed)


def generator_states() -> GeneratorStates:
    kind, keys, *rest = np.random.get_state(legacy=True)
    return {
        "python": random.getstate(),
        "numpy": (kind, np.asarray(keys).tolist(), *rest),
        "torch": torch.get_rng_state(),
    }


def restore_generators(states: GeneratorStates) -> None:
    random.setstate(states["python"])
    np.random.set_state(states["numpy"])
    torch.set_rng_state(states["torch"])


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """What a function builds must not depend on when, nor disturb the caller's random numbers."""
    before = generator_states()
    gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    with torch.random.fork_rng(devices=gpus):
        seed_all(seed)
        try:
            yield
        finally:
            restore_generators(before)
