"""Leave-one-out residuals in closed form, for single rows and for groups that leave together."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor


def left_out_residuals(
    residuals: Tensor,
    freedom: Tensor,
    groups: np.ndarray | None = None,
    among: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """With H the hat matrix: rᵢ/(1 − Hᵢᵢ) for a row, and (I − H)⁻¹r within a group.

    Args:
        residuals: Of the fit on all rows, shape `(k, outputs)`.
        freedom: 1 − leverage, which is the diagonal of I − H. A factor that it shares with
            `residuals` and `among` cancels.
        groups: An integer for each row, equal within a group.
        among: Maps positions `(groups, size)` to their blocks of I − H.
    """
    found = residuals / freedom[:, None]
    if groups is None or among is None:
        return found
    order = groups.argsort(kind="stable")
    _, starts, sizes = np.unique(groups[order], return_index=True, return_counts=True)
    for size in np.unique(sizes[sizes > 1]):
        members = torch.from_numpy(order[starts[sizes == size, None] + np.arange(size)])
        members = members.to(residuals.device)
        solved = torch.linalg.solve_ex(among(members), residuals[members]).result
        found.index_copy_(0, members.flatten(), solved.flatten(0, 1))
    return found


def blocks_of_whole_groups(groups: np.ndarray, size: int) -> list[np.ndarray]:
    """All positions, in blocks of about `size` that part no group."""
    order = groups.argsort(kind="stable")
    starts = np.unique(groups[order].searchsorted(groups[order[::size]]))
    return np.split(order, starts[1:])
