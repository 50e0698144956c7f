"""A last check that the chosen rows span as much as the budget allows."""

import numpy as np

from torchlvs.methods.quadrature._sample import Sample

# On whitened rows of unit length: well above the rounding of float32 features.
_INDEPENDENT = 1e-4


def span_pool(
    sample: Sample, chosen: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Swap redundant rows for rows in unseen directions, which a ridge gives no reason to seek."""
    chosen, weights = chosen.copy(), weights.copy()
    rows = _directions(sample, chosen)
    gram = rows.T @ rows if len(rows) > rows.shape[1] else rows @ rows.T
    if np.linalg.eigvalsh(gram)[0] > _INDEPENDENT**2:
        return chosen, weights

    # Known rows and heavy rows get the first claim to a direction.
    is_known = chosen < sample.num_known
    basis, redundant = rows[:0], []
    for slot in np.lexsort((-weights, ~is_known)):
        outside = _outside(rows[slot], basis)
        if (length := np.linalg.norm(outside)) > _INDEPENDENT:
            basis = np.vstack([basis, outside / length])
        elif not is_known[slot]:
            redundant.append(slot)
    spare = sample.spanning if len(sample.spanning) else np.arange(len(sample.rows))
    spare = np.setdiff1d(spare, chosen)
    unseen = _outside(_directions(sample, spare), basis)
    for slot in reversed(redundant):
        lengths = np.linalg.norm(unseen, axis=1)
        if lengths.max(initial=0) <= _INDEPENDENT:
            break
        best = lengths.argmax()
        chosen[slot], weights[slot] = spare[best], sample.usual_weight[spare[best]]
        unseen = _outside(unseen, unseen[None, best] / lengths[best])
    return chosen, weights


def _directions(sample: Sample, positions: np.ndarray) -> np.ndarray:
    rows = sample.whitened(positions)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-12)


def _outside(rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    for _ in range(2):  # once is not orthogonal enough for rows that are nearly inside
        rows = rows - rows @ basis.T @ basis
    return rows
