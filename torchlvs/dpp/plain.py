"""The eigenvectors of X·Xᵀ from one plain float64 Gram matrix, where that is accurate enough.

A pool pays for a shift, a scale, checksums and a second pass that confirms its whitening. Features
in memory that prove to be far from singular need none of these.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlvs.linalg.frame import Frame
from torchlvs.linalg.moments import sum_moments
from torchlvs.linalg.noise import noise_floors, noise_level
from torchlvs.linalg.norms import as_triangle, measure_norms
from torchlvs.linalg.processes import Processes
from torchlvs.linalg.rows import Rows, block_rows
from torchlvs.linalg.spectrum import GRAM_RANGE, eigh
from torchlvs.sources.arrays import Source

# Eigenvalues in this range keep the features and their whitening well inside float32.
_SMALLEST, _LARGEST = 1e-40, 1e40
_FLOAT32_ROUNDING = 2.0**-24


@dataclass(frozen=True)
class PlainGram:
    """The ascending eigenvalues of XᵀX, its eigenvectors, and each row's squared norm."""

    rows: Rows
    values: Tensor
    vectors: Tensor
    row_squares: np.ndarray

    @classmethod
    def of(cls, source: Source) -> "PlainGram | None":
        """One pass. None unless every eigenvalue is accurate and none is rounding error."""
        if not source.in_memory or source.num_rows <= source.num_columns:
            return None
        rows = Rows(source, source.device, Processes(), checked=False)
        # Float64 takes twice the cache.
        rows.block_size = min(rows.block_size, block_rows(2 * rows.num_columns, rows.device))
        frame = Frame.identity(rows.num_columns)
        moments = sum_moments(rows, frame, torch.float64, column_sums=False, row_squares=True)
        if not moments.in_range:
            return None
        values, vectors = eigh(moments.gram, rows.device)
        lowest, highest, epsilon = float(values[0]), float(values[-1]), rows.epsilons.max()
        noise = float(noise_level(epsilon, noise_floors(epsilon))) ** 2 * len(values)
        # Ten times the usual range, since log-probabilities add up the eigenvalues' errors.
        floor = max(highest * max(10 * GRAM_RANGE, noise), _SMALLEST)
        is_sound = lowest > floor and highest < _LARGEST
        return cls(rows, values, vectors, moments.row_squares) if is_sound else None

    def squared_norms(self, matrix: Tensor, dtype: torch.dtype = torch.float64) -> np.ndarray:
        """One pass for the squared row norms of X·matrix."""
        frame = Frame.identity(len(matrix))
        return measure_norms(self.rows, frame, frame.shift, as_triangle(matrix), dtype).squared

    def norm_bounds(self, matrix: Tensor) -> np.ndarray:
        """Upper bounds on those: the float32 norms, plus the most that rounding can take off."""
        error = 2 * (len(matrix) + 2) * _FLOAT32_ROUNDING * float(torch.linalg.matrix_norm(matrix))
        if error**2 * self.row_squares.sum() > matrix.shape[1] / 10:
            return self.squared_norms(matrix)
        rough = np.sqrt(self.squared_norms(matrix, torch.float32))
        return np.square(rough + error * np.sqrt(self.row_squares))
