"""Pass two: the squared norm of each row of (X − centre)·M, without storing the product."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlvs.devices import host_zeros, to_host
from torchlvs.linalg.frame import Frame
from torchlvs.linalg.rows import Rows
from torchlvs.linalg.tiling import column_panels, slab_count, stacks
from torchlvs.linalg.totals import Totals

# In roundings of the smallest leverage there can be: a centre that is off by less may stay so.
_CENTRING_ERROR = 100


@dataclass(frozen=True)
class Norms:
    """What a second pass measured. Z is the centred rows times the probe directions.

    Attributes:
        squared: One value for each of this process's rows.
        probe_cross: XᵀZ over all processes.
        probe_gram: ZᵀZ over all processes.
    """

    squared: np.ndarray
    probe_cross: Tensor
    probe_gram: Tensor


def as_triangle(matrix: Tensor) -> Tensor:
    """Rotate the columns to lower triangular form, which keeps the norms and halves the flops."""
    return torch.linalg.qr(matrix.T, mode="r").R.T


def measure_norms(
    rows: Rows,
    frame: Frame,
    centre: Tensor,
    triangle: Tensor,
    dtype: torch.dtype,
    probes: Tensor | None = None,
    columns: Tensor | None = None,
) -> Norms:
    """Take the row norms in `dtype`, and measure a few directions again on the way.

    Args:
        rows: The features.
        frame: Maps them to X.
        centre: In the frame's coordinates.
        triangle: M, lower triangular, on any device.
        dtype: The dtype of the products.
        probes: Directions in the frame's coordinates, as columns.
        columns: The columns of X that M and the probes apply to. By default all.
    """
    device, width = rows.device_for(dtype), len(triangle)
    probes = host_zeros(width, 0) if probes is None else probes
    frame, centre = frame.moved_to(centre, dtype)
    if columns is not None:
        centre, columns = centre[columns], columns.to(device)
    # What is left of the centre enters a norm to first order, and the probes' sums to second.
    left = centre * rows.num_rows**0.5
    error = float((left.to(triangle) @ triangle).norm()) + float((left @ probes).square().sum())
    off_centre = error > _CENTRING_ERROR * torch.finfo(dtype).eps
    centre, probes = (part.to(dtype).to(device).contiguous() for part in (centre, probes))
    slabs, num_probes = slab_count(rows.block_size, width, device), probes.shape[1]
    pieces = [
        (panel.start, triangle[panel.start :, panel].to(dtype).to(device).contiguous())
        for panel in column_panels(triangle.shape[1], device)
    ]
    squared = centre.new_zeros(len(rows.local))
    probe_sums = Totals(num_probes, width + num_probes, device)

    def add_block(span: slice, block: Tensor) -> None:
        if columns is not None:
            block = block.index_select(1, columns)
        if off_centre:
            block = block - centre
        for stack, found in zip(stacks(block, slabs), stacks(squared[span], slabs), strict=True):
            count = stack.shape[0]
            # Squares are gathered entry by entry first, since sums along short rows are slow.
            squares = None
            for start, piece in pieces:
                product = torch.bmm(stack[..., start:], piece.expand(count, -1, -1))
                if squares is None:
                    squares = product.mul_(product)
                else:
                    squares[..., : piece.shape[1]].addcmul_(product, product)
            if squares is not None:
                torch.sum(squares, 2, out=found)
            if num_probes:
                along = torch.bmm(stack, probes.expand(count, -1, -1)).mT
                probe_sums.add(torch.cat([along @ stack, along @ along.mT], 2).sum(0))

    frame.scan(rows, "Leverage", dtype, add_block)
    summed = rows.processes.sum(probe_sums.on_host()) if num_probes else probe_sums.on_host()
    return Norms(to_host(squared).numpy(), summed[:, :width].T, summed[:, width:])
