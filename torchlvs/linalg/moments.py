"""Pass one: the columns' means and a matrix that holds their second moments."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlvs.linalg.devices import host_zeros, to_host
from torchlvs.linalg.frame import Frame
from torchlvs.linalg.rows import Rows
from torchlvs.linalg.tiling import PanelGram, as_slabs, mirrored, slab_count

_QR_ROWS = 4096
# Sums in the narrow dtype are moved to float64 after about this many rows.
_NARROW_ROWS = 8192


@dataclass(frozen=True)
class Moments:
    """Sums over all rows, in a frame's coordinates.

    Attributes:
        gram: Σ xxᵀ, not centred.
        sums: Σ x.
        in_range: False if a sum overflowed, met a NaN, or lost a column to underflow.
    """

    gram: Tensor
    sums: Tensor
    in_range: bool


def sum_moments(rows: Rows, frame: Frame, dtype: torch.dtype) -> Moments:
    """Multiply each block in ``dtype``, and add the products up in float64."""
    device, width = rows.device_for(dtype), rows.num_columns
    slabs, quiet = slab_count(rows.block_size, width, device), frame.quiet.to(device)
    # One matrix holds the upper triangle, the sums and the sizes of the quiet columns.
    totals = host_zeros(width + 2, width).to(rows.device_for(torch.float64))
    recent_sums = torch.zeros(slabs, 2, width, dtype=dtype, device=device)
    recent_gram = PanelGram(width, slabs, recent_sums)

    def add_block(span: slice, block: Tensor) -> None:
        stack = as_slabs(block, slabs)
        recent_gram.add(stack)
        sums = recent_sums[: len(stack)]
        sums[:, 0].add_(stack.sum(1))
        if len(quiet):
            sums[:, 1, quiet] += stack.index_select(2, quiet).abs_().amax(1)
        if span.stop == len(rows.local) or span.stop // _NARROW_ROWS > span.start // _NARROW_ROWS:
            recent_gram.move_to(totals)
            totals[width:].add_(recent_sums.sum(0).to(totals.device))
            recent_sums.zero_()

    frame.scan(rows, "Moments", dtype, add_block)
    summed = rows.ranks.sum(to_host(totals))
    gram = mirrored(summed[:width])
    smallest_square = rows.num_rows * torch.finfo(dtype).tiny * 2.0**30
    underflowed = (summed[width + 1] > 0) & (gram.diagonal() < smallest_square)
    return Moments(gram, summed[width], bool(summed.isfinite().all() and not underflowed.any()))


def absorb(factor: Tensor, block: Tensor) -> Tensor:
    """The triangular R with RᵀR = factorᵀfactor + blockᵀblock. It does not square the condition."""
    # Long sums of repeated values, as in one-hot columns, round with a bias that grows with them.
    for part in block.split(max(_QR_ROWS, 2 * block.shape[1])):
        factor = torch.linalg.qr(torch.cat([factor, part]), mode="r").R
    return factor


def triangular_factor(rows: Rows, frame: Frame, centre: bool) -> Tensor:
    """The R of a blocked float64 QR of the rows, centred if asked: the slow and sure way."""
    width = rows.num_columns + centre
    factor = host_zeros(width, width).to(rows.device_for(torch.float64))

    def add_block(_: slice, block: Tensor) -> None:
        # Eliminating a leading column of ones centres the others.
        factor.copy_(absorb(factor, torch.nn.functional.pad(block, (int(centre), 0), value=1)))

    frame.scan(rows, "Orthogonalising", torch.float64, add_block)
    merged = host_zeros(0, width)
    for rank in range(rows.ranks.count):
        merged = absorb(merged, rows.ranks.broadcast(to_host(factor), rank))
    return merged[centre:, centre:]
