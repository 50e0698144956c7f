"""Pass two: the squared norm of each row of (X − centre)·M, without storing the product."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlvs.linalg.devices import host_zeros, to_host
from torchlvs.linalg.frame import Frame
from torchlvs.linalg.rows import Rows
from torchlvs.linalg.tiling import as_slabs, column_panels, slab_count

# In roundings of the smallest leverage there can be: a centre that is off by less may stay so.
_CENTRING_ERROR = 100


@dataclass(frozen=True)
class Norms:
    """What a second pass measured. Z is the centred rows times the probe directions.

    Attributes:
        squared: One value for each of this rank's rows.
        probe_cross: XᵀZ over all ranks.
        probe_gram: ZᵀZ over all ranks.
    """

    squared: np.ndarray
    probe_cross: Tensor
    probe_gram: Tensor


def measure_norms(
    rows: Rows,
    frame: Frame,
    centre: Tensor,
    matrix: Tensor,
    dtype: torch.dtype,
    probes: Tensor | None = None,
) -> Norms:
    """Take the row norms in ``dtype``, and measure a few directions again on the way."""
    device, width = rows.device_for(dtype), rows.num_columns
    probes = host_zeros(width, 0) if probes is None else probes
    # A rotation keeps the norms and makes the matrix triangular, which halves the flops.
    triangle = torch.linalg.qr(matrix.T, mode="r").R.T
    frame, centre = frame.moved_to(centre, dtype)
    # What is left of the centre enters a norm to first order, and the probes' sums to second.
    left = centre * rows.num_rows**0.5
    error = (left @ triangle).norm() + (left @ probes).square().sum()
    off_centre = bool(error > _CENTRING_ERROR * torch.finfo(dtype).eps)
    triangle, centre, probes = (
        part.to(dtype).to(device).contiguous() for part in (triangle, centre, probes)
    )
    slabs = slab_count(rows.block_size, width, device)
    panels = column_panels(triangle.shape[1], device)
    pieces = [triangle[panel.start :, panel].contiguous() for panel in panels]
    squared = triangle.new_zeros(len(rows.local))
    probe_sums = host_zeros(probes.shape[1], width + probes.shape[1])
    probe_sums = probe_sums.to(rows.device_for(torch.float64))

    def add_block(span: slice, block: Tensor) -> None:
        if off_centre:
            block.sub_(centre)
        stack, found = as_slabs(block, slabs), as_slabs(squared[span], slabs)
        for panel, piece in zip(panels, pieces, strict=True):
            product = torch.bmm(stack[..., panel.start :], piece.expand(len(stack), -1, -1))
            lengths = torch.linalg.vector_norm(product, dim=2)
            found.addcmul_(lengths, lengths)
        if len(probe_sums):
            along = (block @ probes).T
            probe_sums.add_(torch.cat([along @ block, along @ along.T], 1).to(probe_sums.device))

    frame.scan(rows, "Leverage", dtype, add_block)
    summed = rows.ranks.sum(to_host(probe_sums)) if len(probe_sums) else to_host(probe_sums)
    return Norms(to_host(squared).numpy(), summed[:, :width].T, summed[:, width:])
