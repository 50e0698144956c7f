"""The centred columns of a pool in its whitened coordinates."""

import numpy as np
from torch import Tensor

from torchlvs.linalg.factors import Factors
from torchlvs.linalg.wide import WideWhitening


def column_loadings(factors: Factors) -> Tensor:
    """The matrix that takes U, without its constant column, to the centred features."""
    whitening = factors.whitening
    if not isinstance(whitening, WideWhitening):
        return whitening.loadings
    # A wide pool's own loadings are only a square root of XXᵀ.
    rows = factors.rows.take(np.arange(factors.num_rows))
    return whitening.whitened.T @ (rows - rows[0] * factors.intercept)
