"""Pass two: the squared norm of each row of (X − centre)·M, without storing the product."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlvs.linalg.devices import host_zeros, to_host
from torchlvs.linalg.frame import Frame
from torchlvs.linalg.moments import column_panels
from torchlvs.linalg.rows import Rows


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
    triangle, centre, probes = (
        part.to(dtype).to(device).contiguous() for part in (triangle, centre, probes)
    )
    to_frame = frame.mapper(rows, dtype)
    product = triangle.new_empty(rows.block_size, triangle.shape[1])
    squared = triangle.new_empty(len(rows.local))
    probe_sums = host_zeros(probes.shape[1], width + probes.shape[1])
    probe_sums = probe_sums.to(rows.device_for(torch.float64))
    panels = list(column_panels(triangle.shape[1], device))

    def add_block(span: slice, block: Tensor) -> None:
        block = to_frame(block).sub_(centre)
        out = product[: len(block)]
        for panel in panels:
            torch.mm(block[:, panel.start :], triangle[panel.start :, panel], out=out[:, panel])
        torch.sum(out.square_(), 1, out=squared[span])
        if len(probe_sums):
            along = (block @ probes).T
            probe_sums.add_(torch.cat([along @ block, along @ along.T], 1).to(probe_sums.device))

    rows.scan("Leverage", dtype, add_block)
    summed = rows.ranks.sum(to_host(probe_sums)) if len(probe_sums) else to_host(probe_sums)
    return Norms(to_host(squared).numpy(), summed[:, :width].T, summed[:, width:])
