"""Whitening of a pool with no more rows than columns, in panels of columns: no d × d matrix."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlvs.devices import host_zeros
from torchlvs.linalg.frame import storage_dtype
from torchlvs.linalg.moments import absorb
from torchlvs.linalg.noise import noise_floors, noise_level, reciprocal
from torchlvs.linalg.rows import Rows
from torchlvs.linalg.spectrum import GRAM_RANGE

_PANEL_CELLS = 2**21


@dataclass(frozen=True)
class WideWhitening:
    """The whitened rows U, stored whole. Centred XXᵀ = U·loadings·loadingsᵀ·Uᵀ."""

    rows: Rows
    whitened: Tensor
    matrix: Tensor
    loadings: Tensor

    def coordinates(self, indices: np.ndarray) -> Tensor:
        """The rows that `matrix`, here the identity, whitens."""
        return self.whitened[torch.from_numpy(indices)]

    def squared_norms(self, matrix: Tensor) -> np.ndarray:
        """Squared norms of this process's coordinates times `matrix`."""
        local = self.whitened[self.rows.local.start : self.rows.local.stop]
        return (local @ matrix).square().sum(1).numpy()


def whiten_wide(rows: Rows, intercept: bool) -> WideWhitening:
    """Factorise the pool from the side of its rows."""
    rows.check_finite()
    magnitudes = host_zeros(rows.num_columns)

    def standardised() -> Iterator[Tensor]:
        for columns, panel, mean in _centred_panels(rows, intercept):
            peak = reciprocal(panel.abs().amax(0))  # first, so that no square leaves the range
            unit = peak * reciprocal(torch.linalg.vector_norm(panel * peak, dim=0))
            magnitudes[columns] = (unit > 0) + rows.num_rows * (mean * unit).square()
            yield panel * unit

    # Directions too weak for the Gram matrix are below the precision of float32 input anyway.
    needed = rows.num_rows - intercept if storage_dtype(rows.dtype) == torch.float64 else 0
    vectors, values = _left_singular(rows, standardised, needed)
    # A direction among the rows meets the rounding errors of every column that is not constant.
    epsilons = rows.epsilons * (magnitudes > 0)
    rounding = (epsilons.square() @ magnitudes / rows.num_rows).sqrt()
    noise = noise_level(rounding, values[0] * noise_floors(epsilons.max()))
    # Centring takes away one direction, whatever rounding makes of it.
    whitened = vectors[:, values > noise][:, : rows.num_rows - intercept]
    rank = whitened.shape[1]

    def in_own_units() -> Iterator[Tensor]:
        return (panel for _, panel, _ in _centred_panels(rows, intercept))

    vectors, values = _left_singular(rows, in_own_units, rank)
    identity = host_zeros(rank, rank).fill_diagonal_(1)
    return WideWhitening(rows, whitened, identity, whitened.T @ (vectors * values))


def _centred_panels(rows: Rows, intercept: bool) -> Iterator[tuple[slice, Tensor, Tensor]]:
    every_row = np.arange(rows.num_rows)
    step = max(_PANEL_CELLS // rows.num_rows, rows.num_rows // 4)
    for start in range(0, rows.num_columns, step):
        columns = slice(start, start + step)
        panel = rows.take(every_row, columns)
        first = panel[0] * intercept  # so that a constant column centres to exactly zero
        rest = panel.sub_(first).mean(0) * intercept
        yield columns, panel.sub_(rest), first + rest


def _left_singular(
    rows: Rows, panels: Callable[[], Iterator[Tensor]], needed: int
) -> tuple[Tensor, Tensor]:
    """Left singular vectors and values, largest first, of which `needed` must be accurate."""
    device = rows.device_for(torch.float64)
    gram = host_zeros(rows.num_rows, rows.num_rows).to(device)
    for panel in panels():
        panel = panel.to(device)
        gram.addmm_(panel, panel.T)
    if gram.isfinite().all():
        squares, vectors = (
            rows.processes.broadcast(part.cpu()) for part in torch.linalg.eigh(gram)
        )
        values = squares.flip(0).clamp(min=0).sqrt()
        if (values[:needed] > GRAM_RANGE**0.5 * values[0]).all():
            return vectors.flip(1), values
    factor = gram.new_zeros(0, rows.num_rows)
    for panel in panels():
        factor = absorb(factor, panel.T.to(device))
    _, values, transposed = torch.linalg.svd(factor.cpu())
    return rows.processes.broadcast(transposed.T), rows.processes.broadcast(values)
