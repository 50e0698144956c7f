"""A kernel's eigendecomposition, from which samples and probabilities follow cheaply."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlvs.dpp._kernel import Kernel, check_form, refuse_indefinite, tolerance_for
from torchlvs.dpp._rejection import draw_projection
from torchlvs.linalg.arrays import Source
from torchlvs.linalg.devices import device_for, host_zeros, to_host
from torchlvs.linalg.factors import Factors
from torchlvs.linalg.frame import storage_dtype
from torchlvs.linalg.rank import noise_levels
from torchlvs.linalg.ranks import Ranks
from torchlvs.linalg.rows import Rows, block_rows, check_size
from torchlvs.linalg.scores import Scores
from torchlvs.linalg.sources import as_source

# The smallest eigenvalue, over the largest, at which a plain float64 Gram matrix gives 7 digits.
_GRAM_RANGE = 1e-9
# Up to this many times the proposals, squared norms are cheaper than a pass for exact scores.
_LOOSEST_PROPOSAL = 4


@dataclass(frozen=True, repr=False, eq=False)
class Decomposition:
    """What :func:`decompose` returns. Pass it as ``kernel``; ``len`` gives the number of items."""

    # The eigenvectors' rows are ``_coordinates(indices) @ _basis``, and no squared row norm
    # exceeds its ``_proposal``. ``_squared_norms(M)`` is one pass over all coordinates times M.
    _coordinates: Callable[[np.ndarray], Tensor]
    _basis: Tensor
    _log_values: np.ndarray
    _proposal: Scores
    _squared_norms: Callable[[Tensor], np.ndarray]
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


def _proposal_for(decomposition: Decomposition, basis: Tensor) -> Scores:
    if decomposition._proposal.total <= _LOOSEST_PROPOSAL * decomposition.rank:
        return decomposition._proposal
    return Scores(decomposition._squared_norms(basis))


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
    return Decomposition(
        lambda indices: vectors[torch.from_numpy(indices)],
        host_zeros(len(values), len(values)).fill_diagonal_(1),
        to_host(values).log().numpy(),
        Scores(vectors.square().sum(1).numpy()),
        lambda matrix: (vectors @ matrix).square().sum(1).numpy(),
        kernel.home,
        kernel.result_dtype,
        kernel.tolerance,
    )


def _from_kernel(kernel: Kernel) -> Decomposition:
    values, vectors = torch.linalg.eigh(kernel.dense())
    lowest, size = float(values[0]), math.hypot(*values.tolist())
    if lowest < -kernel.tolerance * size:
        refuse_indefinite(f"it has the eigenvalue {lowest:.6g}")
    # Rounding moves null eigenvalues both ways, so the negative ones show how far it went.
    kept = values > max(kernel.noise * size, -2 * lowest)
    return from_eigenvectors(kernel, vectors[:, kept], values[kept])


def _from_gram(source: Source) -> Decomposition | None:
    """The quick way, for tall features in memory that prove to be far from singular."""
    if not source.in_memory or source.num_rows <= source.num_columns:
        return None
    device = device_for(source.device, torch.float64)
    # Narrow products gain from blocks that stay in a core's own cache.
    block_size = max(block_rows(source.num_columns, device) // 4, 512)

    def scan(visit: Callable[[Any], Any]) -> np.ndarray:
        """Gather one number per row from float64 blocks."""
        found, start = np.empty(source.num_rows), 0
        for block in source.blocks(block_size):
            values = visit(_for_products(block.to(device).double()))
            found[start : start + len(block)] = torch.as_tensor(values, device="cpu").numpy()
            start += len(block)
        return found

    def squared_norms(matrix: Tensor) -> np.ndarray:
        right = _for_products(matrix.to(device))
        return scan(lambda block: _row_squares(block @ right))

    gram = host_zeros(source.num_columns, source.num_columns).to(device)

    def add_to_gram(block: Any) -> Any:
        gram.add_(torch.as_tensor(block.T @ block, device=device))
        return _row_squares(block)

    with np.errstate(all="ignore"):
        norms = scan(add_to_gram)
    if not gram.isfinite().all():
        return None
    values, vectors = torch.linalg.eigh(gram.cpu())
    noise = (
        noise_levels(values.new_ones(()), values.new_ones(()), source.dtype) * len(values) ** 0.5
    )
    if values[0] <= max(float(values[-1]) * max(_GRAM_RANGE, float(noise) ** 2), 1e-280):
        return None
    return Decomposition(
        lambda indices: source.take(indices).double(),
        vectors / values.sqrt(),
        values.log().numpy(),
        Scores(norms / float(values[0])),
        squared_norms,
        source.device,
        storage_dtype(source.dtype),
        tolerance_for(source.dtype),
    )


def _for_products(matrix: Tensor) -> Tensor | np.ndarray:
    # NumPy sees that blockᵀ·block is symmetric and does half the work, which torch cannot.
    return matrix.numpy() if matrix.device.type == "cpu" else matrix


def _row_squares(block: Any) -> Any:
    einsum: Any = np.einsum if isinstance(block, np.ndarray) else torch.einsum
    return einsum("ij,ij->i", block, block)


def _from_factors(source: Source) -> Decomposition:
    """The sure way, which also finds the rank and reports NaN."""
    factors = Factors(Rows(source, source.device, Ranks()), intercept=False)
    return Decomposition(
        factors.coordinates,
        factors.basis @ factors.spectrum.axes,
        factors.spectrum.log_squares,
        factors.scores(),
        factors.whitening.squared_norms,
        source.device,
        storage_dtype(source.dtype),
        tolerance_for(source.dtype),
    )
