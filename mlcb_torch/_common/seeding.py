"""The global random generators, which users' models and streams may draw from."""

import hashlib
import random
from typing import Any, TypedDict

import numpy as np
import torch


class GeneratorStates(TypedDict):
    python: tuple[Any, ...]
    numpy: tuple[Any, ...]
    torch: torch.Tensor


def derived_seed(seed: int, name: str) -> int:
    digest = hashlib.sha256(f"{seed}/{name}".encode(errors="backslashreplace")).digest()
    return int.from_bytes(digest[:4], "big")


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
