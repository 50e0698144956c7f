"""Lean passes over tall features, with none of the centring and scaling that a pool pays for."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchlvs.linalg.arrays import Source
from torchlvs.linalg.devices import device_for, full_precision, host_zeros, to_host
from torchlvs.linalg.rank import noise_levels
from torchlvs.linalg.rows import block_rows
from torchlvs.linalg.tiling import PanelGram, as_slabs, mirrored, slab_count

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
        width = source.num_columns
        self._block_size = block_rows(2 * width, device)  # float64 takes twice the cache
        self._slabs = slab_count(self._block_size, width, device)
        upper = host_zeros(width, width).to(device)
        gram = PanelGram(width, self._slabs, upper)

        def add_to_gram(stack: Tensor) -> Tensor:
            gram.add(stack)
            return stack

        self.row_squares = self._squared_norms_of(add_to_gram, torch.float64)
        gram.move_to(upper)
        self._gram = mirrored(upper)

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
        right = matrix.to(dtype).to(device_for(self._source.device, dtype)).contiguous()
        return self._squared_norms_of(lambda stack: stack @ right, dtype)

    def norm_bounds(self, matrix: Tensor) -> np.ndarray:
        """Upper bounds on those: the float32 norms, plus the most that rounding can take off."""
        error = 2 * (len(matrix) + 2) * _FLOAT32_ROUNDING * float(torch.linalg.matrix_norm(matrix))
        if error**2 * self.row_squares.sum() > matrix.shape[1] / 10:
            return self.squared_norms(matrix)
        rough = np.sqrt(self.squared_norms(matrix, torch.float32))
        return np.square(rough + error * np.sqrt(self.row_squares))

    def _squared_norms_of(
        self, image: Callable[[Tensor], Tensor], dtype: torch.dtype
    ) -> np.ndarray:
        """One pass for the squared row norms of each block's ``image``."""
        device, lengths = device_for(self._source.device, dtype), []
        with full_precision(device):
            for block in self._source.blocks(self._block_size):
                stack = as_slabs(block.to(device).to(dtype), self._slabs)
                lengths.append(torch.linalg.vector_norm(image(stack), dim=2).flatten())
        return to_host(torch.cat(lengths)).square_().numpy()
