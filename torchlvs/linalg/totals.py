"""Long sums that stay on the device, and keep more digits than float32 has."""

from typing import Any

import torch
from torch import Tensor

from torchlvs.devices import device_for, to_host


class Totals:
    """A matrix of running sums: in float64, or by Kahan's compensation on a device without it."""

    def __init__(self, height: int, width: int, device: torch.device) -> None:
        has_float64 = device_for(device, torch.float64) == device
        dtype = torch.float64 if has_float64 else torch.float32
        self._sums = torch.zeros(height, width, dtype=dtype, device=device)
        self._excess = None if has_float64 else torch.zeros_like(self._sums)

    def add(self, values: Tensor, place: Any = ...) -> None:
        """Add `values` to the sums at the index `place`."""
        sums = self._sums[place]
        if self._excess is None:
            sums.add_(values)
            return
        corrected = values - self._excess[place]
        rounded = sums + corrected
        self._excess[place] = (rounded - sums) - corrected
        sums.copy_(rounded)

    def on_host(self) -> Tensor:
        """The sums in float64 on the CPU. Add nothing afterwards."""
        sums = to_host(self._sums)
        return sums if self._excess is None else sums - to_host(self._excess)
