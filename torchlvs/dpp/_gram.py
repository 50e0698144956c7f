"""Lean passes over tall features, with none of the centring and scaling that a pool pays for."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlvs.linalg.arrays import Source
from torchlvs.linalg.devices import device_for, full_precision, host_zeros
from torchlvs.linalg.rank import noise_levels
from torchlvs.linalg.rows import block_rows

# The smallest eigenvalue, over the largest, at which a plain float64 Gram matrix gives 7 digits.
_GRAM_RANGE = 1e-9
# Eigenvalues in this range keep the features and their whitening well inside float32.
_SMALLEST, _LARGEST = 1e-40, 1e40
_FLOAT32_ROUNDING = 2.0**-24


class GramScans:
    """Sums XᵀX in float64, and takes row norms on demand, all on the features' device.

    Attributes:
        row_squares: Each row's squared norm.
    """

    def __init__(self, source: Source) -> None:
        self._source = source
        device = device_for(source.device, torch.float64)
        self._gram = host_zeros(source.num_columns, source.num_columns).to(device)

        def add_to_gram(block: Any) -> Any:
            self._gram.add_(torch.as_tensor(block.T @ block, device=device))
            return _row_squares(block)

        with np.errstate(all="ignore"):
            self.row_squares = self._scan(torch.float64, add_to_gram)

    def spectrum(self) -> tuple[Tensor, Tensor] | None:
        """Ascending eigenvalues and their vectors, or None unless all are accurate and signal."""
        if not self._gram.isfinite().all():
            return None
        values, vectors = torch.linalg.eigh(self._gram.cpu())
        lowest, highest, one = float(values[0]), float(values[-1]), values.new_ones(())
        noise = float(noise_levels(one, one, self._source.dtype)) ** 2 * len(values)
        is_sound = lowest > max(highest * max(_GRAM_RANGE, noise), _SMALLEST) and highest < _LARGEST
        return (values, vectors) if is_sound else None

    def squared_norms(self, matrix: Tensor, dtype: torch.dtype = torch.float64) -> np.ndarray:
        """The squared row norms of X·matrix."""
        right = _for_products(matrix.to(dtype).to(device_for(self._source.device, dtype)))
        return self._scan(dtype, lambda block: _row_squares(block @ right))

    def norm_bounds(self, matrix: Tensor) -> np.ndarray:
        """Upper bounds on those: the float32 norms, plus the most that rounding can take off."""
        error = 2 * (len(matrix) + 2) * _FLOAT32_ROUNDING * float(torch.linalg.matrix_norm(matrix))
        if error**2 * self.row_squares.sum() > matrix.shape[1] / 10:
            return self.squared_norms(matrix)
        rough = np.sqrt(self.squared_norms(matrix, torch.float32))
        return np.square(rough + error * np.sqrt(self.row_squares))

    def _scan(self, dtype: torch.dtype, visit: Callable[[Any], Any]) -> np.ndarray:
        """Gather one number per row."""
        source, device = self._source, device_for(self._source.device, dtype)
        found, start = np.empty(source.num_rows), 0
        with full_precision(device):
            # Narrow products gain from blocks that stay in a core's own cache.
            for block in source.blocks(max(block_rows(source.num_columns, device) // 4, 512)):
                values = visit(_for_products(block.to(device).to(dtype)))
                found[start : start + len(block)] = torch.as_tensor(values, device="cpu").numpy()
                start += len(block)
        return found


def _for_products(matrix: Tensor) -> Tensor | np.ndarray:
    # NumPy sees that blockᵀ·block is symmetric and does half the work, which torch cannot.
    return matrix.numpy() if matrix.device.type == "cpu" else matrix


def _row_squares(block: Any) -> Any:
    einsum: Any = np.einsum if isinstance(block, np.ndarray) else torch.einsum
    return einsum("ij,ij->i", block, block)
