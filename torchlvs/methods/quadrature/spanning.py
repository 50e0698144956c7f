"""A last check that the chosen rows span as much as the budget allows.

It needs float64, and its rare repair reads a value for each row, so it runs on the host.
"""

import numpy as np
import torch
from torch import Tensor

from torchlvs.devices import to_host
from torchlvs.methods.quadrature.sample import Sample

# On whitened rows of unit length: well above the rounding of float32 features.
_INDEPENDENT = 1e-4


def span_pool(
    sample: Sample, chosen: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Swap redundant rows for rows in unseen directions, which a ridge gives no reason to seek."""
    rows = _directions(sample, chosen)
    gram = rows.T @ rows if len(rows) > rows.shape[1] else rows @ rows.T
    gram.diagonal().sub_(_INDEPENDENT**2)
    if torch.linalg.cholesky_ex(gram).info == 0:
        return chosen, weights

    # Known rows and heavy rows get the first claim to a direction.
    is_known = chosen < sample.num_known
    basis, seen, redundant = torch.empty_like(rows), 0, []
    for slot in np.lexsort((-weights, ~is_known)):
        outside = _outside(rows[slot], basis[:seen])
        if (length := outside.norm()) > _INDEPENDENT:
            basis[seen] = outside / length
            seen += 1
        elif not is_known[slot]:
            redundant.append(slot)
    spare = sample.spanning if len(sample.spanning) else np.arange(len(sample.rows))
    spare = np.setdiff1d(spare, chosen)
    if not redundant or not len(spare):
        return chosen, weights
    chosen, weights, usual = chosen.copy(), weights.copy(), to_host(sample.usual_weight).numpy()
    unseen = _outside(_directions(sample, spare), basis[:seen])
    for slot in reversed(redundant):
        lengths = unseen.norm(dim=1)
        best = int(lengths.argmax())
        if lengths[best] <= _INDEPENDENT:
            break
        chosen[slot], weights[slot] = spare[best], usual[spare[best]]
        unseen = _outside(unseen, unseen[None, best] / lengths[best])
    return chosen, weights


def _directions(sample: Sample, positions: np.ndarray) -> Tensor:
    whitened = sample.coordinates[torch.from_numpy(positions)] @ sample.factors.basis
    return torch.nn.functional.normalize(whitened)


def _outside(rows: Tensor, basis: Tensor) -> Tensor:
    for _ in range(2):  # once is not orthogonal enough for rows that are nearly inside
        rows = rows - rows @ basis.T @ basis
    return rows
