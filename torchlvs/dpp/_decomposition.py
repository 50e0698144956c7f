"""A kernel's eigendecomposition, from which samples and probabilities follow cheaply."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlvs.dpp._eigenvectors import keep_exactly, log_elementary_symmetric
from torchlvs.dpp._kernel import (
    Kernel,
    check_form,
    check_within_rank,
    refuse_indefinite,
    tolerance_for,
)
from torchlvs.dpp._rejection import draw_projection
from torchlvs.dpp.plain import PlainGram
from torchlvs.linalg.arrays import Source
from torchlvs.linalg.devices import host_zeros, to_host
from torchlvs.linalg.factors import factorise
from torchlvs.linalg.frame import storage_dtype
from torchlvs.linalg.rank import reciprocal
from torchlvs.linalg.ranks import Ranks
from torchlvs.linalg.rows import Rows, check_size
from torchlvs.linalg.scores import Scores
from torchlvs.linalg.sources import as_source
from torchlvs.linalg.spectrum import graded_svd

# Up to this many times the proposals, squared norms are cheaper than a pass for exact scores.
_LOOSEST_PROPOSAL = 4
_UNEVEN_DIAGONAL = 100


@dataclass(frozen=True, repr=False, eq=False)
class Decomposition:
    """What :func:`decompose` returns. Pass it as ``kernel``; ``len`` gives the number of items."""

    # The eigenvectors' rows are ``_coordinates(indices) @ _basis``, and no squared row norm
    # exceeds its ``_proposal``. ``_squared_norms(M)`` is one pass over all coordinates times M,
    # and ``_norm_bounds(M)`` a cheaper one that may give a little more.
    _coordinates: Callable[[np.ndarray], Tensor]
    _basis: Tensor
    _log_values: np.ndarray
    _proposal: Scores
    _squared_norms: Callable[[Tensor], np.ndarray]
    _norm_bounds: Callable[[Tensor], np.ndarray]
    _device: torch.device
    _result_dtype: torch.dtype
    _tolerance: float

    def __len__(self) -> int:
        return len(self._proposal.local)

    def __repr__(self) -> str:
        return f"Decomposition({len(self)} items, rank={self.rank})"

    @property
    def rank(self) -> int:
        """The number of eigenvalues that are not rounding error."""
        return len(self._log_values)

    @property
    def eigenvalues(self) -> Tensor:
        """The positive eigenvalues, largest first, in float64 on the CPU."""
        return torch.from_numpy(np.sort(self._log_values)).flip(0).exp()


def decompose(*, kernel: Any = None, features: Any = None) -> Decomposition:
    """Decompose a kernel once, for any number of samples and probabilities.

    This costs n·d² from features and n³ from a kernel. A sample of m items then costs about
    rank·m²·log m, whatever n is. The result refers to ``features``, so do not change them.
    A seed may give other items from it than from the features themselves, under the same law.

    Example:
        >>> decomposition = decompose(features=torch.tensor([[2.0, 0], [0, 1], [0, 0]]))
        >>> decomposition, decomposition.eigenvalues.tolist()
        (Decomposition(3 items, rank=2), [4.0, 1.0])
    """
    decomposition = decompose_for_one_use(kernel, features)
    return replace(decomposition, _proposal=_proposal_for(decomposition, decomposition._basis))


def decompose_for_one_use(kernel: Any, features: Any) -> Decomposition:
    """Leave the second pass to the draw, which needs it for the eigenvectors it keeps alone."""
    check_form(kernel, features)
    if isinstance(kernel, Decomposition):
        return kernel
    if kernel is not None:
        return _from_kernel(Kernel(kernel, features))
    source = as_source(features)
    check_size(source.num_rows, source.num_columns)
    return _from_gram(source) or _from_factors(source)


def draw_from(
    decomposition: Decomposition, kept: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The projection DPP of the eigenvectors in the mask ``kept``."""
    basis = decomposition._basis[:, torch.from_numpy(kept)]
    proposal = _proposal_for(decomposition, basis)
    return draw_projection(decomposition._coordinates, basis, proposal, rng)


def draw_l_ensemble(decomposition: Decomposition, rng: np.random.Generator) -> np.ndarray:
    """Keep each eigenvector with probability λ/(1 + λ), that of a logistic variable below log λ."""
    kept = rng.logistic(size=decomposition.rank) < decomposition._log_values
    return draw_from(decomposition, kept, rng)


def draw_k_dpp(decomposition: Decomposition, k: int, rng: np.random.Generator) -> np.ndarray:
    """Keep ``k`` eigenvectors, with probability proportional to their eigenvalues' product."""
    check_within_rank(k, decomposition.rank)
    log_values = decomposition._log_values
    kept = keep_exactly(log_values, log_elementary_symmetric(log_values, k), k, rng)
    return draw_from(decomposition, kept, rng)


def _proposal_for(decomposition: Decomposition, basis: Tensor) -> Scores:
    if decomposition._proposal.total <= _LOOSEST_PROPOSAL * decomposition.rank:
        return decomposition._proposal
    return Scores(decomposition._norm_bounds(basis))


def marginal_chances(decomposition: Decomposition) -> np.ndarray:
    """The eigenvalues as probabilities, which those of a marginal kernel must be."""
    log_values, tolerance = decomposition._log_values, decomposition._tolerance
    if log_values.max(initial=-math.inf) > tolerance:
        raise ValueError(
            "A marginal kernel's eigenvalues are at most 1, and this one has "
            f"{decomposition.eigenvalues[0]:.6g}. Scale it down, or take it as an L-ensemble."
        )
    return np.where(log_values > -tolerance, 1, np.exp(log_values))


def projection_of(kernel: Any, features: Any) -> tuple[Decomposition, np.ndarray]:
    """The decomposition, and the mask of the eigenvectors that a projection DPP spans."""
    decomposition = decompose_for_one_use(kernel, features)
    if kernel is None or isinstance(kernel, Decomposition):
        return decomposition, np.ones(decomposition.rank, dtype=bool)
    values = np.exp(decomposition._log_values)
    gaps = np.minimum(values, np.abs(values - 1))
    if gaps.max(initial=0) > 10 * decomposition._tolerance:
        raise ValueError(
            f"kernel is not a projection: it has the eigenvalue {values[gaps.argmax()]:.6g}. "
            "For the projection onto its range, pass kernel=decompose(kernel=kernel)."
        )
    return decomposition, values > 0.5


def from_eigenvectors(kernel: Kernel, vectors: Tensor, values: Tensor) -> Decomposition:
    """Wrap float64 eigenvectors and their positive eigenvalues."""
    vectors = to_host(vectors)

    def squared_norms(matrix: Tensor) -> np.ndarray:
        return (vectors @ matrix).square().sum(1).numpy()

    return Decomposition(
        lambda indices: vectors[torch.from_numpy(indices)],
        host_zeros(len(values), len(values)).fill_diagonal_(1),
        to_host(values).log().numpy(),
        Scores(vectors.square().sum(1).numpy()),
        squared_norms,
        squared_norms,
        kernel.home,
        kernel.result_dtype,
        kernel.tolerance,
    )


def _from_kernel(kernel: Kernel) -> Decomposition:
    matrix = kernel.dense()
    values, vectors = torch.linalg.eigh(matrix)
    if (signal := _signal(kernel, values)) is None:
        refuse_indefinite(f"it has the eigenvalue {values[0]:.6g}")
    values, vectors, diagonal = values[signal], vectors[:, signal], matrix.diagonal()
    if len(values) < kernel.size and diagonal.max() > _UNEVEN_DIAGONAL * diagonal.min():
        # Items of small norm may have been lost beside the large ones, so judge the rank again.
        sizes = diagonal.clamp(min=0).sqrt()
        unit = reciprocal(sizes)
        even_values, even_vectors = torch.linalg.eigh(matrix * unit * unit[:, None])
        signal = _signal(kernel, even_values)
        if signal is not None and signal.sum() > len(values):
            factor = even_vectors[:, signal] * even_values[signal].sqrt() * sizes[:, None]
            _, roots, vectors = graded_svd(factor.T)
            values = roots.square()
    return from_eigenvectors(kernel, vectors, values)


def _signal(kernel: Kernel, values: Tensor) -> Tensor | None:
    """Which ascending eigenvalues are not rounding error, or None if one is truly negative."""
    lowest, size = float(values[0]), math.hypot(*values.tolist())
    if lowest < -kernel.tolerance * size:
        return None
    # Rounding moves null eigenvalues both ways, so the negative ones show how far it went.
    return values > max(kernel.noise * size, -2 * lowest)


def _from_gram(source: Source) -> Decomposition | None:
    """The quick way, for tall features in memory that prove to be far from singular."""
    if (gram := PlainGram.of(source)) is None:
        return None
    values, vectors = gram.values, gram.vectors
    return Decomposition(
        lambda indices: source.take(indices).double(),
        vectors / values.sqrt(),
        values.log().numpy(),
        Scores(gram.row_squares / float(values[0])),
        gram.squared_norms,
        gram.norm_bounds,
        source.device,
        storage_dtype(source.dtype),
        tolerance_for(source.dtype),
    )


def _from_factors(source: Source) -> Decomposition:
    """The sure way, which also finds the rank and reports NaN."""
    factors = factorise(Rows(source, source.device, Ranks()), intercept=False)
    return Decomposition(
        factors.coordinates,
        factors.basis @ factors.spectrum.axes,
        factors.spectrum.log_squares,
        factors.scores(),
        factors.whitening.squared_norms,
        factors.whitening.squared_norms,
        source.device,
        storage_dtype(source.dtype),
        tolerance_for(source.dtype),
    )
