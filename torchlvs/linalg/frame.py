"""A rough shift and scale per column, which keeps sums of products inside the float range."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlvs.devices import host_zeros, to_host
from torchlvs.linalg.rows import Rows

_PILOT_ROWS = 256
_SAFE_SPREAD = 2.0**20


@dataclass(frozen=True)
class Frame:
    """The map x ↦ (x − shift)·scale. Scales are powers of two, so they add no rounding error.

    Attributes:
        shift: Exactly representable in the dtype of every pass, shape `(d,)`.
        scale: Shape `(d,)`.
        quiet: Columns in which the first rows all equal the shift, so their size is unknown.
    """

    shift: Tensor
    scale: Tensor
    quiet: Tensor

    @classmethod
    def identity(cls, width: int) -> "Frame":
        """The frame that leaves the features as they are."""
        return cls(host_zeros(width), host_zeros(width) + 1, host_zeros(0).long())

    def only(self, columns: Tensor) -> "Frame":
        """The map of some columns, to `apply` to them."""
        return Frame(self.shift[columns], self.scale[columns], self.quiet[:0])

    def apply(self, rows: Tensor) -> Tensor:
        """Map float64 rows on the CPU, in place."""
        return rows.mul_(self.scale).sub_(self.shift * self.scale)

    def scan(
        self, rows: Rows, title: str, dtype: torch.dtype, visit: Callable[[slice, Tensor], Any]
    ) -> None:
        """As `Rows.scan`, with each block mapped and in `dtype`."""
        device = rows.device_for(dtype)
        buffer = torch.empty(rows.block_size, rows.num_columns, dtype=dtype, device=device)
        scale = self.scale.to(dtype).to(device)
        offset = (-self.shift * self.scale).to(dtype).to(device)
        unscaled = bool((self.scale == 1).all())
        unmoved = unscaled and not self.shift.any()

        def visit_mapped(span: slice, block: Tensor) -> None:
            out = buffer[: block.shape[0]]
            if block.dtype != dtype or (unmoved and not block.is_contiguous()):
                block = out.copy_(block)
            if unmoved:
                visit(span, block)
            elif unscaled:
                visit(span, torch.add(block, offset, out=out))
            else:
                visit(span, torch.addcmul(offset, block, scale, out=out))

        rows.scan(title, dtype, visit_mapped, scratch=buffer)

    def moved_to(self, centre: Tensor, dtype: torch.dtype) -> tuple["Frame", Tensor]:
        """The frame that also takes `centre` off, and what rounding to `dtype` leaves of it."""
        shift = (self.shift + centre / self.scale).to(dtype).double()
        return replace(self, shift=shift), centre - (shift - self.shift) * self.scale


def storage_dtype(dtype: torch.dtype) -> torch.dtype:
    """The narrower of float32 and float64 that holds every value of `dtype`."""
    return torch.float32 if dtype.is_floating_point and dtype.itemsize <= 4 else torch.float64


def rough_mean(rows: Tensor) -> Tensor:
    """The columns' means, taken from the first row on, so that a constant's is exact."""
    return rows[0] + (rows - rows[0]).div_(len(rows)).sum(0)


def guess_frame(rows: Rows, centre: bool) -> Frame:
    """Take the frame from the first rows, which every kind of source reads cheaply."""
    pilot = rows.take(np.arange(min(rows.num_rows, _PILOT_ROWS))).nan_to_num_(0, 0, 0)
    shift = host_zeros(rows.num_columns)
    if centre:
        shift = rows.processes.broadcast(rough_mean(pilot).to(storage_dtype(rows.dtype)).double())
    spread = (pilot - shift).abs().amax(0)
    return Frame(shift, _scale_for(spread, rows.dtype), (spread == 0).nonzero()[:, 0])


def measure_frame(rows: Rows, guess: Frame) -> Frame:
    """Spend a pass on the columns' true sizes, for when the first rows were no guide."""
    dtype = storage_dtype(rows.dtype)
    half_shift = (guess.shift / 2).to(dtype).to(rows.device_for(dtype))  # halves cannot overflow
    half_spread = torch.zeros_like(half_shift)

    def widen(_: slice, block: Tensor) -> None:
        found = (block.to(dtype) / 2 - half_shift).abs_().amax(0)
        torch.maximum(half_spread, found, out=half_spread)

    rows.scan("Scaling", dtype, widen)
    spread = torch.stack(rows.processes.gather(to_host(half_spread))).amax(0)
    return Frame(guess.shift, _scale_for(spread, rows.dtype), guess.quiet)


def _scale_for(spread: Tensor, dtype: torch.dtype) -> Tensor:
    safe = (spread == 0) | ((spread > 1 / _SAFE_SPREAD) & (spread < _SAFE_SPREAD))
    limit = 126 if storage_dtype(dtype) == torch.float32 else 1022
    exponent = spread.log2().round().clamp(-limit, limit)
    return torch.where(safe, 1.0, torch.exp2(-exponent))
