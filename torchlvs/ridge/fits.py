"""Ridge fits at a known penalty on well-scaled features, in the primal and in the dual form."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torchlvs.devices import device_for
from torchlvs.ridge.left_out import left_out_residuals


class NormalEquations:
    """XᵀWX and XᵀWY, summed block by block. Products have the rows' dtype, and sums are float64."""

    def __init__(self, width: int, outputs: int, device: torch.device) -> None:
        device = device_for(device, torch.float64)
        self.gram = torch.zeros(width, width, dtype=torch.float64, device=device)
        self.moments = self.gram.new_zeros(width, outputs)

    def add(self, rows: Tensor, targets: Tensor, weights: Tensor | None = None) -> None:
        """Take in `(k, width)` rows, `(k, outputs)` targets and `(k,)` weights."""
        weighted = (rows if weights is None else rows * weights[:, None]).T
        self.gram += (weighted @ rows).to(self.gram.device)
        self.moments += (weighted @ targets).to(self.gram.device)


class PrimalFit:
    """Minimises Σ wᵢ‖Bᵀxᵢ − yᵢ‖² + Σ penaltyⱼ‖Bⱼ‖². Its tensors are float64.

    Args:
        equations: The rows so far. They may grow afterwards, for another fit.
        penalty: One number, or one for each column.
        floor: Directions with a smaller eigenvalue, penalty included, are left out of the fit.

    Attributes:
        coefficients: B, shape `(width, outputs)`.
        whitening: Times its transpose, the inverse of XᵀWX + penalty. So a row's leverage is
            its weight times the squared length of `row @ whitening`.
        unseen: The directions that were left out, as columns.
    """

    def __init__(
        self, equations: NormalEquations, penalty: Tensor | float, floor: float = 0.0
    ) -> None:
        gram = equations.gram.clone()
        gram.diagonal().add_(penalty)
        identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
        if floor and torch.linalg.cholesky_ex(gram - floor * identity).info != 0:
            values, vectors = torch.linalg.eigh(gram)
            seen = values > floor
            self.whitening, self.unseen = vectors[:, seen] / values[seen].sqrt(), vectors[:, ~seen]
        else:
            root = torch.linalg.cholesky(gram)
            self.whitening = torch.linalg.solve_triangular(root.T, identity, upper=True)
            self.unseen = identity[:, :0]
        self.coefficients = self.whitening @ (self.whitening.T @ equations.moments)

    @classmethod
    def of(
        cls,
        batches: Iterable[tuple[Tensor, Tensor, Tensor | None]],
        penalty: Tensor | float,
        floor: float = 0.0,
    ) -> "PrimalFit":
        """From at least one batch of rows, targets and weights."""
        equations = None
        for rows, targets, weights in batches:
            equations = equations or NormalEquations(rows.shape[1], targets.shape[1], rows.device)
            equations.add(rows, targets, weights)
        assert equations is not None
        return cls(equations, penalty, floor)

    def left_out(
        self, rows: Tensor, targets: Tensor, weights: Tensor, groups: np.ndarray | None = None
    ) -> Tensor:
        """For rows of the fit, the residual of the fit without each, or without its group."""
        whitened = rows @ self.whitening

        def among(members: Tensor) -> Tensor:
            hat = whitened[members] @ (whitened[members] * weights[members][..., None]).mT
            return torch.eye(members.shape[1], dtype=hat.dtype, device=hat.device) - hat

        freedom = (1 - weights * whitened.square().sum(1)).clamp(min=1e-9)
        return left_out_residuals(targets - rows @ self.coefficients, freedom, groups, among)


class DualFit:
    """Kernel ridge regression, which is a Gaussian process's posterior mean.

    Args:
        covariance: The float64 kernel among the rows, with the noise on its diagonal.
        targets: Shape `(k, outputs)`.

    Attributes:
        inverse: Of the covariance. Times the noise, it is I − H.
        coefficients: The dual ones. Times the noise, they are the residuals.
    """

    def __init__(self, covariance: Tensor, targets: Tensor) -> None:
        # Relative to the diagonal, so that a far outlier's rounding cannot break the factorisation.
        covariance.diagonal().mul_(1 + 1e-11)
        self.inverse = torch.cholesky_inverse(torch.linalg.cholesky(covariance))
        self.coefficients = self.inverse @ targets

    def left_out(self, groups: np.ndarray | None = None) -> Tensor:
        """Each row's residual under the fit without it, or without its group."""
        return left_out_residuals(
            self.coefficients,
            self.inverse.diagonal(),
            groups,
            lambda members: self.inverse[members[:, :, None], members[:, None]],
        )
