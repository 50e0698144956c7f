"""The rows that a head is fitted on."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchlvs.checks import as_weights, check_finite
from torchlvs.devices import HOST, device_for, host_zeros, send_blocks
from torchlvs.linalg.rows import block_rows, check_size
from torchlvs.sources.arrays import Source


class Examples:
    """Features, targets and weights, read on `device` or, if it has no float64, on the CPU.

    Attributes:
        counted: The positions of the rows of positive weight.
        targets: Theirs, on the CPU: shape `(k, outputs)`.
        weights: Theirs, all positive, on the CPU.
    """

    def __init__(self, source: Source, targets: Tensor, weights: Any, device: torch.device) -> None:
        check_size(source.num_rows, source.num_columns)
        self.source, self.device = source, device_for(device, torch.float64)
        if weights is None:
            weights = host_zeros(source.num_rows) + 1
        weights = as_weights(weights, "weights", source.num_rows)
        self.counted = weights.nonzero()[:, 0]
        self.targets, self.weights = targets[self.counted], weights[self.counted]

    def __len__(self) -> int:
        return len(self.weights)

    def batches(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Float64 features and targets side by side, which may be overwritten, and weights.

        A NaN or an infinity raises after the last batch, so that no batch waits for the device.
        """
        width, starts = self.source.num_columns, self.counted.numpy()
        counted, targets, weights = (
            part.to(self.device) for part in (self.counted, self.targets, self.weights)
        )
        total, start = weights.new_zeros(()), 0
        # A block may be factorised together with a d × d summary, so it should not be the smaller.
        size = max(block_rows(width, self.device), width)
        for block in send_blocks(self.source.blocks(size), self.device):
            total += block.sum(dtype=torch.promote_types(block.dtype, torch.float32))
            span = slice(*starts.searchsorted([start, start + len(block)]))
            count, first, start = span.stop - span.start, start, start + len(block)
            if count:
                table = targets.new_empty(count, width + targets.shape[1])
                table[:, :width] = block if count == len(block) else block[counted[span] - first]
                table[:, width:] = targets[span]
                yield table, weights[span]
        if not total.isfinite():
            check_features(self.source)

    def whole(self) -> tuple[Tensor, Tensor]:
        """All batches as one."""
        tables, weights = zip(*self.batches(), strict=True)
        return (
            (tables[0], weights[0]) if len(tables) == 1 else (torch.cat(tables), torch.cat(weights))
        )


def check_some_weight(count: int) -> None:
    """Refuse a fit in which no row counts."""
    if count == 0:
        raise ValueError("weights is zero in every row. Give at least one a positive weight.")


def check_features(source: Source, name: str = "features") -> None:
    """Spend a pass on finding the first NaN or infinity, and raise if there is one."""
    start = 0
    for block in source.blocks(block_rows(source.num_columns, HOST)):
        check_finite(block, name, start)
        start += len(block)
