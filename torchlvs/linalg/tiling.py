"""How a pass cuts a block: into panels of columns, and into slabs of rows."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchlvs.linalg.totals import Totals

_MIN_SLAB_ROWS = 256
# An accelerator may sum a product's terms in order, so that its error grows with their number.
_ACCELERATOR_SLAB_ROWS = 1024
_MIRRORED_ROWS = 256


def column_panels(width: int, device: torch.device) -> list[slice]:
    """Column ranges in which a symmetric or triangular product skips most of its idle half."""
    if device.type != "cpu":
        step = max(256, width // 4)
    elif width < 192:
        step = 32 if width >= 64 else 64
    else:
        step = 96 * max(1, width // 768)
    return [slice(start, min(start + step, width)) for start in range(0, width, step)]


def times_triangle(rows: Tensor, upper: Tensor) -> Tensor:
    """The product with an upper triangular matrix, by panels that skip most of its zeros."""
    panels = column_panels(len(upper), rows.device)
    return torch.cat([rows[:, : panel.stop] @ upper[: panel.stop, panel] for panel in panels], 1)


def slab_count(block_size: int, width: int, device: torch.device) -> int:
    """On a CPU, one slab for each thread, whose rows then stay in that core's cache."""
    if device.type != "cpu":
        return -(-block_size // _ACCELERATOR_SLAB_ROWS)
    threads = torch.get_num_threads()
    return threads if block_size >= threads * max(_MIN_SLAB_ROWS, width // 4) else 1


def stacks(block: Tensor, count: int) -> Iterator[Tensor]:
    """Views of shape `(count, rows, ...)`, and of the rows that are left over as one slab."""
    height, left_over = divmod(block.shape[0], count)
    if height:
        yield block[: height * count].unflatten(0, (count, height))
    if left_over:
        yield block[None, height * count :]


class PanelGram:
    """Sums the upper triangle of xxᵀ over slabs of rows, with the dtype and device of `like`."""

    def __init__(self, width: int, slabs: int, like: Tensor) -> None:
        self._panels = column_panels(width, like.device)
        # Contiguous, or torch would take the slabs one after the other.
        self._sums = [
            like.new_zeros(slabs, panel.stop - panel.start, width - panel.start)
            for panel in self._panels
        ]

    def add(self, stack: Tensor) -> None:
        """Take in one result of `stacks`."""
        for panel, sums in zip(self._panels, self._sums, strict=True):
            sums[: stack.shape[0]].baddbmm_(stack[..., panel].mT, stack[..., panel.start :])

    def move_to(self, totals: Totals) -> None:
        """Add the sums to `totals`, of which only the upper triangle counts, and start anew."""
        for panel, sums in zip(self._panels, self._sums, strict=True):
            totals.add(sums.sum(0), (panel, slice(panel.start, None)))
            sums.zero_()


def mirror_(matrix: Tensor) -> Tensor:
    """Copy the upper triangle to the lower one. In strips, which stay in the cache."""
    for start in range(0, len(matrix), _MIRRORED_ROWS):
        stop = start + _MIRRORED_ROWS
        corner = matrix[start:stop, start:stop]
        corner.copy_(corner.triu() + corner.triu(1).T)
        matrix[stop:, start:stop] = matrix[start:stop, stop:].T
    return matrix
