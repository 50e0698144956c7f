"""How a pass cuts a block: into panels of columns, and into a slab of rows for each thread."""

import torch
from torch import Tensor

_MIN_SLAB_ROWS = 256


def column_panels(width: int, device: torch.device) -> list[slice]:
    """Column ranges in which a symmetric or triangular product skips most of its idle half."""
    if device.type != "cpu":
        step = max(256, width // 4)
    elif width < 192:
        step = 32 if width >= 64 else 64
    else:
        step = 96 * max(1, width // 768)
    return [slice(start, min(start + step, width)) for start in range(0, width, step)]


def slab_count(block_size: int, width: int, device: torch.device) -> int:
    """One slab for each thread, whose rows then stay in that core's cache from step to step."""
    threads = torch.get_num_threads()
    tall_enough = block_size >= threads * max(_MIN_SLAB_ROWS, width // 4)
    return threads if device.type == "cpu" and tall_enough else 1


def as_slabs(block: Tensor, count: int) -> Tensor:
    """A view of shape ``(count, rows, columns)``, or with one slab if the rows do not divide."""
    return block.unflatten(0, (1 if len(block) % count else count, -1))


class PanelGram:
    """Sums the upper triangle of xxᵀ over slabs of rows, with the dtype and device of ``like``."""

    def __init__(self, width: int, slabs: int, like: Tensor) -> None:
        self._panels = column_panels(width, like.device)
        # Contiguous, or torch would take the slabs one after the other.
        self._sums = [
            like.new_zeros(slabs, panel.stop - panel.start, width - panel.start)
            for panel in self._panels
        ]

    def add(self, stack: Tensor) -> None:
        """Take in the result of :func:`as_slabs`."""
        for panel, sums in zip(self._panels, self._sums, strict=True):
            sums[: len(stack)].baddbmm_(stack[..., panel].mT, stack[..., panel.start :])

    def move_to(self, total: Tensor) -> None:
        """Add the sums to ``total``, of which only the upper triangle counts, and start anew."""
        for panel, sums in zip(self._panels, self._sums, strict=True):
            total[panel, panel.start :].add_(sums.sum(0).to(total.device))
            sums.zero_()


def mirrored(upper: Tensor) -> Tensor:
    """The symmetric matrix with this upper triangle."""
    return upper.triu() + upper.triu(1).T
