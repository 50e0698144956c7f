"""Low-rank approximation from a few of a matrix's own columns, and Nyström features.

Kernels are given as in :mod:`torchlvs.dpp`. Results are on the input's device.
"""

from torchlvs.lowrank._features import NystromFeatures, gaussian_kernel
from torchlvs.lowrank._leverage import kernel_ridge_leverage, rank_k_leverage
from torchlvs.lowrank._subsets import column_subset, nystrom

__all__ = [
    "NystromFeatures",
    "column_subset",
    "gaussian_kernel",
    "kernel_ridge_leverage",
    "nystrom",
    "rank_k_leverage",
]
