"""The k-DPP (Kulesza and Taskar, 2011): Pr(S) ∝ det(X_S·X_Sᵀ), for at most `rank` rows.

An intercept is a direction of infinite variance, so that the determinant becomes the squared volume
of the simplex whose corners are the rows.
"""

import numpy as np
import torch
from torch import Tensor

from torchlvs.dpp.eigenvectors import keep_exactly, log_elementary_symmetric
from torchlvs.dpp.rejection import draw_projection
from torchlvs.linalg.factors import Factors
from torchlvs.linalg.spectrum import principal_axes
from torchlvs.methods.parts.known import directions_seen
from torchlvs.methods.parts.request import Request, WeightedRows


def draw(request: Request) -> WeightedRows:
    """Draw `budget` rows, conditioned on holding the known ones."""
    factors, known, budget = request.factors, request.known, request.budget
    if budget > factors.rank:
        raise ValueError(
            f"budget={budget} is above the pool's rank of {factors.rank}, so every set of that "
            'many rows has volume zero. Lower the budget, or use method="volume".'
        )
    rows = known if len(known) == budget else np.concatenate([known, _draw_rest(request)])
    return WeightedRows(rows, np.full(budget, factors.num_rows / budget))


def _draw_rest(request: Request) -> np.ndarray:
    factors, known = request.factors, request.known
    axes, log_values = _eigenvectors_given(factors, known)
    rng = request.stream("core", len(known))
    kept = np.isinf(log_values)
    size, finite = request.budget - len(known) - int(kept.sum()), log_values[~kept]
    kept[~kept] = keep_exactly(finite, log_elementary_symmetric(finite, size), size, rng)
    basis = factors.basis @ axes[:, torch.from_numpy(kept)]
    proposal = factors.scores().without(known)
    return draw_projection(factors.coordinates, basis, proposal, rng, factors.sketch_margin)


def _eigenvectors_given(factors: Factors, known: np.ndarray) -> tuple[Tensor, np.ndarray]:
    """Whitened axes and log-eigenvalues of the kernel's Schur complement."""
    spectrum = factors.spectrum
    if not len(known):
        return spectrum.axes, spectrum.log_squares
    directions, seen = directions_seen(factors, known)
    unseen = directions[:, torch.from_numpy(seen == 0)]
    # Conditioning restricts the inverse of the kernel, in which the intercept is a plain zero.
    inverse_sizes = np.exp((spectrum.log_squares.min() - spectrum.log_squares) / 2)
    rotated = principal_axes(unseen.T @ spectrum.axes * torch.from_numpy(inverse_sizes))
    axes, log_inverses = map(factors.rows.processes.broadcast, rotated)
    return unseen @ axes, -log_inverses.numpy()
