"""Low-rank approximation from a few of a matrix's own columns, and Nyström features.

Kernels are given as in `dpp`. Results are on the input's device.
"""

from torchlvs.lowrank.features import NystromFeatures, gaussian_kernel
from torchlvs.lowrank.leverage import kernel_ridge_leverage, rank_k_leverage
from torchlvs.lowrank.subsets import column_subset, nystrom

__all__ = [
    "NystromFeatures",
    "column_subset",
    "gaussian_kernel",
    "kernel_ridge_leverage",
    "nystrom",
    "rank_k_leverage",
]
