"""Seeds, and the random streams derived from them. All are independent of the device."""

import zlib

import numpy as np
import torch

from torchlvs.checks import check_integer

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)


def resolve_seed(seed: int | None) -> int:
    """Check a seed, or take one from torch's global generator."""
    if seed is None:
        # Below 2⁵³, so that every JSON reader keeps it exact.
        return int(torch.randint(2**53, (), device="cpu"))
    return check_integer(seed, "seed", minimum=None)


def random_stream(seed: int, purpose: str, *counters: int) -> np.random.Generator:
    """A generator of its own for each purpose, so that one step's use does not shift another's."""
    key = (zlib.crc32(purpose.encode()), *counters)
    return np.random.default_rng(np.random.SeedSequence(seed % 2**64, spawn_key=key))


def row_uniforms(seed: int, start: int, stop: int) -> np.ndarray:
    """One uniform on (0, 1] for each row in `range(start, stop)`, by SplitMix64.

    A value depends on the seed and the row alone, not on blocks or ranks. Stored selections are
    extended with these values, so they must never change.
    """
    key = _scramble(np.array([seed % 2**64], dtype=np.uint64))
    state = np.arange(start + 1, stop + 1, dtype=np.uint64)
    state *= _GOLDEN_GAMMA
    state += key
    top_bits = (_scramble(state) >> np.uint64(11)).view(np.int64)
    return (top_bits + 1) * 2.0**-53


def _scramble(state: np.ndarray) -> np.ndarray:
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state ^= state >> np.uint64(shift)
        state *= np.uint64(multiplier)
    state ^= state >> np.uint64(31)
    return state
