"""Whitening of a pool with more rows than columns, by the cheapest way that proves accurate.

A Gram matrix squares the condition number. So the second pass measures its weakest directions
again from the data. If they are not what the Gram matrix said, the work is redone in float64,
and failing that by QR. A direction that is null up to rounding, as after a LayerNorm, passes.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlvs.linalg.devices import host_zeros
from torchlvs.linalg.frame import Frame, guess_frame, measure_frame, storage_dtype
from torchlvs.linalg.moments import Moments, sum_moments, triangular_factor
from torchlvs.linalg.norms import Norms, measure_norms
from torchlvs.linalg.rank import direction_magnitudes, noise_levels, reciprocal
from torchlvs.linalg.rows import Rows

logger = logging.getLogger(__name__)

# Below this n·d², float64 costs no time worth saving.
_SMALL_POOL_FLOPS = 2**26
# Relative to the largest eigenvalue: the worst error of a Gram matrix (sums of repeated values
# round with a bias), and the level below which its eigenvalues say nothing.
_WORST_ERROR = {torch.float32: 1e-5, torch.float64: 2e-14}
_RESOLUTION = {torch.float32: 1e-6, torch.float64: 1e-13}
# A fifth of the promised 0.1%, since only the weakest directions are measured again.
_TOLERANCE = 2e-4
_WITNESSES = 7
_FLOAT32_CONDITION = 1e3


@dataclass(frozen=True)
class TallWhitening:
    """U = (frame(X) − centre)·matrix has orthonormal columns, and centred X = U·loadings."""

    rows: Rows
    frame: Frame
    centre: Tensor
    matrix: Tensor
    loadings: Tensor
    dtype: torch.dtype

    def coordinates(self, indices: np.ndarray) -> Tensor:
        """The rows that ``matrix`` whitens."""
        return self.frame.apply(self.rows.take(indices)).sub_(self.centre)

    def measure(self, matrix: Tensor, probes: Tensor | None = None) -> Norms:
        """One pass for the row norms of the coordinates times ``matrix``."""
        return measure_norms(self.rows, self.frame, self.centre, matrix, self.dtype, probes)

    def squared_norms(self, matrix: Tensor) -> np.ndarray:
        """Squared norms of this rank's coordinates times ``matrix``."""
        return self.measure(matrix).squared


@dataclass(frozen=True)
class _Directions:
    """Right singular vectors of the centred unit-norm columns, strongest first."""

    centre: Tensor
    column_norms: Tensor
    singular_values: Tensor
    vectors: Tensor
    noise: Tensor

    def scaled(self, chosen: Tensor, sizes: Tensor) -> Tensor:
        """The chosen directions in the frame's coordinates, each divided by its size."""
        return self.vectors[:, chosen] / sizes[chosen] * reciprocal(self.column_norms)[:, None]


def whiten_tall(
    rows: Rows, intercept: bool, adopt: Callable[[TallWhitening], Tensor]
) -> np.ndarray:
    """Hand ever more precise whitenings to ``adopt``, until one holds.

    ``adopt`` returns a matrix. The second pass takes the squared row norms under it, and those for
    the last whitening are the result.
    """
    frame = guess_frame(rows, intercept)
    for dtype in dict.fromkeys([_fastest_dtype(rows), torch.float64]):
        frame, moments = _moments_in_range(rows, frame, dtype)
        centre = moments.sums / rows.num_rows * intercept
        found = _from_gram(rows, frame, moments.gram, centre, dtype, adopt)
        if found is not None:
            return found
        logger.info("A %s Gram matrix is too coarse for this pool; using more precision.", dtype)

    factor = triangular_factor(rows, frame, intercept)
    norms = torch.linalg.vector_norm(factor, dim=0)
    _, values, vectors = torch.linalg.svd(factor * reciprocal(norms))
    directions = _describe(rows, frame, centre, norms, values, vectors.T)
    whitening = _whitening(rows, frame, directions, directions.singular_values > directions.noise)
    return whitening.squared_norms(adopt(whitening))


def _fastest_dtype(rows: Rows) -> torch.dtype:
    is_small = rows.num_rows * rows.num_columns**2 <= _SMALL_POOL_FLOPS
    return torch.float64 if is_small else storage_dtype(rows.dtype)


def _moments_in_range(rows: Rows, frame: Frame, dtype: torch.dtype) -> tuple[Frame, Moments]:
    moments = sum_moments(rows, frame, dtype)
    if moments.in_range:
        return frame, moments
    # NaN and infinity show in the sums, so clean data never pays for a check of its own.
    rows.check_finite()
    frame = measure_frame(rows, frame)
    return frame, sum_moments(rows, frame, dtype)


def _from_gram(
    rows: Rows,
    frame: Frame,
    gram: Tensor,
    centre: Tensor,
    dtype: torch.dtype,
    adopt: Callable[[TallWhitening], Tensor],
) -> np.ndarray | None:
    """Whiten by the Gram matrix's eigenvectors, or return None if the data contradicts them."""
    centred = gram - rows.num_rows * torch.outer(centre, centre)
    norms = centred.diagonal().clamp(min=0).sqrt()
    if ((norms == 0) & (gram.diagonal() > 0)).any():
        return None
    live = norms > 0
    unit = reciprocal(norms)
    squares, live_vectors = torch.linalg.eigh((centred * unit * unit[:, None])[live][:, live])
    vectors = host_zeros(len(norms), len(squares))
    vectors[live] = live_vectors.flip(1)
    directions = _describe(rows, frame, centre, norms, squares.flip(0).clamp(min=0).sqrt(), vectors)
    values, noise = directions.singular_values, directions.noise

    # Errors scale with the matrix that was summed, before the centre was taken off.
    top = values[:1].square().sum() + rows.num_rows * (centre * unit).square().sum()
    worst_error = _WORST_ERROR[dtype] * top
    kept = (values > noise) & (values.square() > _RESOLUTION[dtype] * top)
    doubted_null = ~kept & (values.square() + worst_error > noise.square())
    doubted_kept = kept & (values.square() * _TOLERANCE < worst_error)
    doubted_kept[doubted_kept.nonzero()[:-_WITNESSES, 0]] = False

    whitening = _whitening(rows, frame, directions, kept, dtype)
    probes = [directions.scaled(doubted_kept, values), directions.scaled(doubted_null, noise)]
    measured = whitening.measure(adopt(whitening), torch.cat(probes, 1))
    holds = _confirmed(whitening.matrix, measured, doubted_kept[kept].nonzero()[:, 0])
    return measured.squared if all(rows.ranks.gather(holds)) else None


def _confirmed(matrix: Tensor, measured: Norms, witnesses: Tensor) -> bool:
    """Whether the witnesses are orthonormal, and the other probes stay below their noise level."""
    overlap = matrix.T @ measured.probe_cross
    count = len(witnesses)
    overlap[witnesses, torch.arange(count, device=overlap.device)] -= 1
    # What a null direction picks up from the kept ones is the Gram matrix's error, not signal.
    leaked = overlap[:, count:]
    left = measured.probe_gram[count:, count:] - leaked.T @ leaked
    return _at_most(overlap[:, :count], _TOLERANCE) and _at_most(left, 1.0)


def _at_most(matrix: Tensor, bound: float) -> bool:
    """Whether the spectral norm is within ``bound``. The Frobenius norm settles most cases."""
    if torch.linalg.vector_norm(matrix) <= bound:
        return True
    return bool(matrix.isfinite().all() and torch.linalg.matrix_norm(matrix, 2) <= bound)


def _describe(
    rows: Rows, frame: Frame, centre: Tensor, norms: Tensor, values: Tensor, vectors: Tensor
) -> _Directions:
    values, vectors = rows.ranks.broadcast(values), rows.ranks.broadcast(vectors)
    offsets = (frame.shift * frame.scale + centre) * rows.num_rows**0.5 * reciprocal(norms)
    noise = noise_levels(values[:1].sum(), direction_magnitudes(vectors, offsets), rows.dtype)
    return _Directions(centre, norms, values, vectors, noise)


def _whitening(
    rows: Rows,
    frame: Frame,
    directions: _Directions,
    kept: Tensor,
    gram_dtype: torch.dtype = torch.float64,
) -> TallWhitening:
    values = directions.singular_values[kept]
    loadings = (directions.vectors[:, kept] * values).T * (directions.column_norms / frame.scale)
    # Row norms lose the condition number only once, so float32 often serves after a float64 Gram.
    benign = len(values) > 0 and bool(values[0] <= _FLOAT32_CONDITION * values[-1])
    dtype = _fastest_dtype(rows) if benign else gram_dtype
    matrix = directions.scaled(kept, directions.singular_values)
    return TallWhitening(rows, frame, directions.centre, matrix, loadings, dtype)
