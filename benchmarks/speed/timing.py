"""Timing two or more things against each other on a machine whose speed drifts."""

import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

import torch

from torchlvs.devices import HOST

# NumPy's BLAS threads spin for a while after their work, at the cost of whoever runs next.
_PAUSE = 0.25


def take_turns(
    contenders: Sequence[Callable[[], Any]],
    rounds: int,
    device: torch.device = HOST,
    pause: float = _PAUSE,
) -> list[list[float]]:
    """Each contender's seconds by round. In turns, so that a slow spell hits them all alike."""
    seconds: list[list[float]] = [[] for _ in contenders]
    for _ in range(rounds):
        for record, contender in zip(seconds, contenders, strict=True):
            time.sleep(pause)
            start = time.perf_counter()
            contender()
            if device.type != "cpu":
                torch.get_device_module(device).synchronize()
            record.append(time.perf_counter() - start)
    return seconds


def race(device: torch.device, rounds: int, *contenders: Callable[[], Any]) -> list[float]:
    """Median seconds of each contender, run in turn after one round of warming up."""
    return [statistics.median(record[1:]) for record in take_turns(contenders, rounds + 1, device)]


def gaussian(num_rows: int, num_columns: int, device: torch.device) -> torch.Tensor:
    generator = torch.Generator().manual_seed(0)
    return torch.randn(num_rows, num_columns, generator=generator).to(device)
