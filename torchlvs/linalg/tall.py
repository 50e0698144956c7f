"""Whitening of a pool with more rows than columns, by the cheapest way that proves accurate.

A Gram matrix squares the condition number. So the second pass measures its weakest directions
again from the data. If they are not what the Gram matrix said, the work is redone in float64,
and failing that by QR. A direction that is null up to rounding, as after a LayerNorm, passes.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchlvs.devices import host_zeros
from torchlvs.linalg.frame import Frame
from torchlvs.linalg.gram import Gram, fastest_dtype
from torchlvs.linalg.moments import triangular_factor
from torchlvs.linalg.noise import column_noise, reciprocal
from torchlvs.linalg.norms import Norms, as_triangle, measure_norms
from torchlvs.linalg.rows import Rows
from torchlvs.linalg.spectrum import eigh

logger = logging.getLogger(__name__)

# Relative to the largest eigenvalue: the worst error of a Gram matrix (sums of repeated values
# round with a bias), and the level below which its eigenvalues say nothing.
_WORST_ERROR = {torch.float32: 1e-5, torch.float64: 2e-14}
RESOLUTION = {torch.float32: 1e-6, torch.float64: 1e-13}
# A fifth of the promised 0.1%, since only the weakest directions are measured again.
TOLERANCE = 2e-4
WITNESSES = 7
_FLOAT32_CONDITION = 1e3


@dataclass(frozen=True)
class TallWhitening:
    """U = (frame(X) − centre)·matrix has orthonormal columns, and centred X = U·loadings.

    Attributes:
        probes: Directions that the data has yet to confirm, if any: first the columns of `matrix`
            that `witnesses` names, and then null directions, each over its noise level.
    """

    rows: Rows
    frame: Frame
    centre: Tensor
    matrix: Tensor
    loadings: Tensor
    dtype: torch.dtype
    probes: Tensor | None = None
    witnesses: Tensor | None = None

    def coordinates(self, indices: np.ndarray) -> Tensor:
        """The rows that `matrix` whitens."""
        return self.frame.apply(self.rows.take(indices)).sub_(self.centre)

    def squared_norms(self, matrix: Tensor) -> np.ndarray:
        """One pass for the squared norms of this process's coordinates times `matrix`."""
        return self._measure(matrix, None).squared

    def confirmed_norms(self, matrix: Tensor) -> np.ndarray | None:
        """The same, or None if the data contradicts this whitening."""
        measured = self._measure(matrix, self.probes)
        holds = self.witnesses is None or _confirmed(self.matrix, measured, self.witnesses)
        return measured.squared if all(self.rows.processes.gather(holds)) else None

    def _measure(self, matrix: Tensor, probes: Tensor | None) -> Norms:
        triangle = as_triangle(matrix)
        return measure_norms(self.rows, self.frame, self.centre, triangle, self.dtype, probes)


@dataclass(frozen=True)
class _Directions:
    """Right singular vectors of the centred unit-norm columns, strongest first."""

    column_norms: Tensor
    singular_values: Tensor
    vectors: Tensor
    noise: Tensor

    def scaled(self, chosen: Tensor, sizes: Tensor) -> Tensor:
        """The chosen directions in the frame's coordinates, each divided by its size."""
        return self.vectors[:, chosen] / sizes[chosen] * reciprocal(self.column_norms)[:, None]


def whitenings(gram: Gram) -> Iterator[TallWhitening]:
    """Ever slower and more precise whitenings. The last needs no confirming."""
    while True:
        if not gram.lost_a_column:
            yield _from_eigenvectors(gram)
        logger.info("A %s Gram matrix is too coarse here; using more precision.", gram.dtype)
        if gram.dtype == torch.float64:
            break
        gram = gram.in_float64()
    yield _from_qr(gram)


def is_within(matrix: Tensor, bound: float) -> bool:
    """Whether the spectral norm is within `bound`. The Frobenius norm settles most cases."""
    if torch.linalg.vector_norm(matrix) <= bound:
        return True
    return bool(matrix.isfinite().all() and torch.linalg.matrix_norm(matrix, 2) <= bound)


def _from_eigenvectors(gram: Gram) -> TallWhitening:
    live = gram.norms > 0
    squares, live_vectors = eigh(gram.correlations[live][:, live], gram.rows.device)
    vectors = host_zeros(len(live), len(squares))
    vectors[live] = live_vectors.flip(1)
    directions = _describe(gram, gram.norms, squares.flip(0).clamp(min=0).sqrt(), vectors)
    values, noise = directions.singular_values, directions.noise

    # Errors scale with the matrix that was summed, before the centre was taken off.
    off_centre = gram.rows.num_rows * (gram.centre * reciprocal(gram.norms)).square().sum()
    top = values[:1].square().sum() + off_centre
    worst_error = _WORST_ERROR[gram.dtype] * top
    kept = (values > noise) & (values.square() > RESOLUTION[gram.dtype] * top)
    doubted_null = ~kept & (values.square() + worst_error > noise.square())
    doubted_kept = kept & (values.square() * TOLERANCE < worst_error)
    doubted_kept[doubted_kept.nonzero()[:-WITNESSES, 0]] = False

    probes = [directions.scaled(doubted_kept, values), directions.scaled(doubted_null, noise)]
    return replace(
        _whitening(gram, directions, kept),
        probes=torch.cat(probes, 1),
        witnesses=doubted_kept[kept].nonzero()[:, 0],
    )


def _from_qr(gram: Gram) -> TallWhitening:
    factor = triangular_factor(gram.rows, gram.frame, gram.intercept)
    norms = torch.linalg.vector_norm(factor, dim=0)
    _, values, vectors = torch.linalg.svd(factor * reciprocal(norms))
    directions = _describe(gram, norms, values, vectors.T)
    return _whitening(gram, directions, directions.singular_values > directions.noise)


def _describe(gram: Gram, norms: Tensor, values: Tensor, vectors: Tensor) -> _Directions:
    rows = gram.rows
    values, vectors = rows.processes.broadcast(values), rows.processes.broadcast(vectors)
    noise = column_noise(values[:1].sum(), vectors, gram.offsets(norms), rows.epsilons)
    return _Directions(norms, values, vectors, noise)


def _whitening(gram: Gram, directions: _Directions, kept: Tensor) -> TallWhitening:
    values, own_norms = directions.singular_values[kept], directions.column_norms / gram.frame.scale
    loadings = (directions.vectors[:, kept] * values).T * own_norms
    # Row norms lose the condition number only once, so float32 often serves after a float64 Gram.
    benign = len(values) > 0 and bool(values[0] <= _FLOAT32_CONDITION * values[-1])
    dtype = fastest_dtype(gram.rows) if benign else gram.dtype
    matrix = directions.scaled(kept, directions.singular_values)
    return TallWhitening(gram.rows, gram.frame, gram.centre, matrix, loadings, dtype)


def _confirmed(matrix: Tensor, measured: Norms, witnesses: Tensor) -> bool:
    """Whether the witnesses are orthonormal, and the other probes stay below their noise level."""
    overlap = matrix.T @ measured.probe_cross
    count = len(witnesses)
    overlap[witnesses, torch.arange(count, device=overlap.device)] -= 1
    # What a null direction picks up from the kept ones is the Gram matrix's error, not signal.
    leaked = overlap[:, count:]
    left = measured.probe_gram[count:, count:] - leaked.T @ leaked
    return is_within(overlap[:, :count], TOLERANCE) and is_within(left, 1.0)
