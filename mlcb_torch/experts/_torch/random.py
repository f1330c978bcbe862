"""Each expert's own randomness. Dropout reads torch's global generator, so that is lent out."""

import zlib
from types import TracebackType

import torch

_CPU = torch.device("cpu")


def seed_from_global_state() -> int:
    """A seed that follows `torch.manual_seed` without using up any of the caller's numbers."""
    return zlib.crc32(torch.get_rng_state().numpy().tobytes())


def step_seed(seed: int, updates: int) -> int:
    # The CPU generator keeps 32 bits of a seed; an odd multiplier visits all of them in turn.
    return (seed + 0x9E3779B1 * updates) % 2**32


class Seeded:
    """Seeds the global generators for a block, then hands them back as they were."""

    def __init__(self, seed: int, device: torch.device) -> None:
        self._seed, self._device = seed, None if device == _CPU else device

    def __enter__(self) -> None:
        self._cpu_state = torch.default_generator.get_state()
        torch.default_generator.manual_seed(self._seed)
        if self._device is not None:
            backend = torch.get_device_module(self._device)
            self._device_state = backend.get_rng_state(self._device)
            seeded = torch.Generator(self._device).manual_seed(self._seed)
            backend.set_rng_state(seeded.get_state(), self._device)

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        torch.default_generator.set_state(self._cpu_state)
        if self._device is not None:
            torch.get_device_module(self._device).set_rng_state(self._device_state, self._device)
