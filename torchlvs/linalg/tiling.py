"""How a pass cuts a block: into panels of columns, and into a slab of rows for each thread."""

import torch
from torch import Tensor

from torchlvs.linalg.rows import Rows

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


def slab_count(rows: Rows, device: torch.device) -> int:
    """One slab for each thread, whose rows then stay in that core's cache from step to step."""
    threads = torch.get_num_threads()
    tall_enough = rows.block_size >= threads * max(_MIN_SLAB_ROWS, rows.num_columns // 4)
    return threads if device.type == "cpu" and tall_enough else 1


def as_slabs(block: Tensor, count: int) -> Tensor:
    """A view of shape ``(count, rows, columns)``, or with one slab if the rows do not divide."""
    return block.unflatten(0, (1 if len(block) % count else count, -1))
