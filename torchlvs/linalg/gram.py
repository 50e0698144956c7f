"""The centred Gram matrix of a tall pool, from which every factorisation of it starts."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlvs.linalg.frame import Frame, guess_frame, measure_frame, storage_dtype
from torchlvs.linalg.moments import sum_moments
from torchlvs.linalg.noise import reciprocal
from torchlvs.linalg.rows import Rows

# Below this n·d², float64 costs no time worth saving.
_SMALL_POOL_FLOPS = 2**26


@dataclass(frozen=True)
class Gram:
    """The result of pass one, in the frame's coordinates and in float64 on the CPU.

    Attributes:
        dtype: The dtype in which the products were taken.
        centre: The columns' means, or zeros without an intercept.
        norms: The norms of the centred columns.
        correlations: The Gram matrix of the centred columns, each scaled to unit norm or zero.
        lost_a_column: Whether centring cancelled a column that may not be constant.
    """

    rows: Rows
    intercept: bool
    frame: Frame
    dtype: torch.dtype
    centre: Tensor
    norms: Tensor
    correlations: Tensor
    lost_a_column: bool

    def offsets(self, norms: Tensor) -> Tensor:
        """Each column's mean over its spread, given the centred columns' norms."""
        mean = self.frame.shift * self.frame.scale + self.centre
        return mean * self.rows.num_rows**0.5 * reciprocal(norms)

    def in_float64(self) -> "Gram":
        """Spend another pass on float64 products."""
        return _sum_in(self.rows, self.intercept, self.frame, torch.float64)


def sum_gram(rows: Rows, intercept: bool) -> Gram:
    """Pass one, in the fastest dtype that may be accurate enough."""
    return _sum_in(rows, intercept, guess_frame(rows, intercept), fastest_dtype(rows))


def fastest_dtype(rows: Rows) -> torch.dtype:
    """The features' own precision, or float64 where the pool is too small for that to matter."""
    is_small = rows.num_rows * rows.num_columns**2 <= _SMALL_POOL_FLOPS
    return torch.float64 if is_small else storage_dtype(rows.dtype)


def _sum_in(rows: Rows, intercept: bool, frame: Frame, dtype: torch.dtype) -> Gram:
    moments = sum_moments(rows, frame, dtype, column_sums=intercept)
    if not moments.in_range:
        # NaN and infinity show in the sums, so clean data never pays for a check of its own.
        rows.check_finite()
        frame = measure_frame(rows, frame)
        moments = sum_moments(rows, frame, dtype, column_sums=intercept)
    centre, is_nonzero = moments.sums / rows.num_rows, moments.gram.diagonal() > 0
    centred = moments.gram.addr_(centre, centre, alpha=-rows.num_rows)
    norms = centred.diagonal().clamp(min=0).sqrt()
    unit, lost_a_column = reciprocal(norms), bool((is_nonzero & (norms == 0)).any())
    correlations = centred.mul_(unit).mul_(unit[:, None])
    return Gram(rows, intercept, frame, dtype, centre, norms, correlations, lost_a_column)
