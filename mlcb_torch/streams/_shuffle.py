"""Random orders that take no memory and are the same in every version of NumPy."""

import hashlib

import numpy as np


def random_keys(numbers: np.ndarray, *seeds: object) -> np.ndarray:
    """A well-mixed 64-bit key for each number, by the finaliser of SplitMix64."""
    salt = int.from_bytes(hashlib.sha256(repr(seeds).encode()).digest()[:8], "little")
    keys = numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(salt)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        keys = (keys ^ (keys >> np.uint64(shift))) * np.uint64(factor)
    return keys ^ (keys >> np.uint64(31))


def permutation(size: int, *seeds: object) -> np.ndarray:
    return np.argsort(random_keys(np.arange(size), *seeds), kind="stable")


def permuted(positions: np.ndarray, size: int, *seeds: object) -> np.ndarray:
    """What stands at `positions` in a random order of range(size), without making that order.

    A Feistel network permutes the next power of four, and is applied again to what lands outside.
    """
    if size <= 4096:
        return permutation(size, *seeds)[positions]
    bits = np.uint64(((size - 1).bit_length() + 1) // 2)
    mask = (np.uint64(1) << bits) - np.uint64(1)
    result = positions.astype(np.uint64)
    pending = np.arange(len(result))
    while len(pending):
        left, right = result[pending] >> bits, result[pending] & mask
        for step in range(4):
            left, right = right, left ^ (random_keys(right, step, *seeds) & mask)
        result[pending] = (left << bits) | right
        pending = pending[result[pending] >= size]
    return result.astype(np.int64)
