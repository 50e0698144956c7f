"""The logarithm of the probability that a draw is exactly a given set, or −inf."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlvs._checks import as_row_indices
from torchlvs.dpp._decomposition import (
    Decomposition,
    decompose_for_one_use,
    marginal_chances,
    projection_of,
)
from torchlvs.dpp._eigenvectors import log_elementary_symmetric
from torchlvs.dpp._kernel import check_within_rank
from torchlvs.linalg.spectrum import graded_svd

# Rows of orthonormal eigenvectors that come closer than this to a dependency are taken for one.
_SINGULAR = 1e-11


def log_prob_projection(subset: Any, *, kernel: Any = None, features: Any = None) -> float:
    """The log-probability of ``subset`` under :func:`sample_projection`.

    Args:
        subset: Distinct positions in any order, or a mask over the items.
        kernel: As for the sampler.
        features: As for the sampler.
    """
    decomposition, kept = projection_of(kernel, features)
    rows = _eigenvector_rows(decomposition, subset)[:, torch.from_numpy(kept)]
    if rows.shape[0] != rows.shape[1]:
        return -math.inf
    return _log_minor(rows, np.zeros(len(rows)))


def log_prob_marginal(subset: Any, *, kernel: Any = None, features: Any = None) -> float:
    """The log-probability of ``subset`` under :func:`sample_marginal`.

    This is the chance of that very set, not det(K_S), the chance of a set that holds it.
    """
    decomposition = decompose_for_one_use(kernel, features)
    chances, rows = marginal_chances(decomposition), _eigenvector_rows(decomposition, subset)
    certain = torch.from_numpy(chances == 1)
    count, free = int(certain.sum()), chances[chances < 1]
    if len(rows) < count or not _independent(rows):
        return -math.inf
    # The eigenvectors of chance 1 take their share of the volume, and the rest is an L-ensemble.
    taken = _log_minor(rows[:, certain].T, np.zeros(len(rows)))
    rest = torch.linalg.qr(rows[:, certain], mode="complete").Q[:, count:].T @ rows[:, ~certain]
    return taken + _log_minor(rest, np.log(free) - np.log1p(-free)) + float(np.log1p(-free).sum())


def log_prob_l_ensemble(subset: Any, *, kernel: Any = None, features: Any = None) -> float:
    """The log-probability of ``subset`` under :func:`sample_l_ensemble`.

    Example:
        >>> round(math.exp(log_prob_l_ensemble([0, 2], kernel=torch.eye(3))), 6)
        0.125
    """
    decomposition = decompose_for_one_use(kernel, features)
    rows, log_values = _eigenvector_rows(decomposition, subset), decomposition._log_values
    return _log_minor(rows, log_values) - float(np.logaddexp(0, log_values).sum())


def log_prob_k_dpp(subset: Any, *, kernel: Any = None, features: Any = None) -> float:
    """The log-probability of ``subset`` under :func:`sample_k_dpp`, with k its size."""
    decomposition = decompose_for_one_use(kernel, features)
    rows, log_values = _eigenvector_rows(decomposition, subset), decomposition._log_values
    check_within_rank(len(rows), decomposition.rank)
    log_total = log_elementary_symmetric(log_values, len(rows))[-1, -1]
    return _log_minor(rows, log_values) - float(log_total)


def _eigenvector_rows(decomposition: Decomposition, subset: Any) -> Tensor:
    items = as_row_indices(subset, "subset", len(decomposition))
    is_mask = str(getattr(subset, "dtype", "")).endswith("bool") or any(
        isinstance(entry, bool) for entry in subset
    )
    if not is_mask and len(items) < len(subset):
        raise ValueError("subset names an item twice. Pass distinct positions.")
    return decomposition._coordinates(items) @ decomposition._basis


def _independent(rows: Tensor) -> bool:
    if not len(rows):
        return True
    return len(rows) <= rows.shape[1] and bool(torch.linalg.svdvals(rows)[-1] > _SINGULAR)


def _log_minor(rows: Tensor, log_values: np.ndarray) -> float:
    """The log-determinant of rows·diag(values)·rowsᵀ."""
    if not _independent(rows):
        return -math.inf
    if not len(rows):
        return 0.0
    largest = float(log_values.max())
    _, sizes, _ = graded_svd(rows * torch.from_numpy(np.exp((log_values - largest) / 2)))
    return 2 * float(sizes.log().sum()) + len(rows) * largest
