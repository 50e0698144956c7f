"""Randomly pivoted Cholesky: a Nyström approximation that grows by one column at a time.

Each pivot is drawn in proportion to the diagonal that is still unexplained. It starts the Markov
chain, feeds intermediate sampling and chooses the landmarks of Nyström features.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchlvs.dpp._kernel import Kernel, refuse_indefinite
from torchlvs.linalg.devices import to_host

# A pivot that leaves less of its diagonal entry than this many roundings would divide by noise.
_PIVOT_MARGIN = 100


class PivotedCholesky:
    """The kernel is factor·factorᵀ plus a semi-definite rest, whose diagonal is ``residual``.

    An item counts as explained once the rest holds less than ``floor`` of its diagonal entry.
    """

    def __init__(self, kernel: Kernel, rng: np.random.Generator, floor: float = 0.0) -> None:
        self._kernel, self._rng = kernel, rng
        self._diagonal = kernel.diagonal()
        floor = max(floor, min(_PIVOT_MARGIN * kernel.noise, 1e-2))
        self._floor = floor * self._diagonal.abs()
        self._columns = self._diagonal.new_empty(0, kernel.size)
        self.residual = self._diagonal.clone()
        self.pivots: list[int] = []
        self._settle_residual()

    @property
    def factor(self) -> Tensor:
        """Shape ``(n, len(pivots))``, on the kernel's device."""
        return self._columns[: len(self.pivots)].T

    def grow(self, count: int) -> "PivotedCholesky":
        """Add pivots until there are ``count``, or the kernel's rank is reached."""
        spare = min(count, self._kernel.size) - len(self._columns)
        self._columns = torch.nn.functional.pad(self._columns, (0, 0, 0, max(0, spare)))
        while len(self.pivots) < len(self._columns) and self.residual.any():
            cumulative = self.residual.cumsum(0)
            target = cumulative[-1] * (1 - self._rng.random())
            pivot, factor = int(torch.searchsorted(cumulative, target)), self.factor
            column = self._kernel.block(slice(None), np.array([pivot]))[:, 0]
            column = (column - factor @ factor[pivot]) / self.residual[pivot].sqrt()
            self._columns[len(self.pivots)] = column
            self.pivots.append(pivot)
            self.residual -= column.square()
            self.residual[pivot] = 0
            self._settle_residual()
        return self

    def ridge_leverage(self, ridge: float) -> tuple[np.ndarray, Tensor]:
        """Estimates of kernel ridge leverage, and the eigenvalues of factor·factorᵀ/ridge."""
        factor = self.factor / math.sqrt(ridge)
        values, vectors = torch.linalg.eigh(factor.T @ factor)
        values = values.clamp(min=0)
        explained = (factor @ (vectors / (1 + values).sqrt())).square_().sum(1)
        return to_host(explained + self.residual / ridge).numpy(), to_host(values)

    def _settle_residual(self) -> None:
        # Small pivots magnify rounding, so only a clearly negative entry proves anything.
        negative = self.residual < -(self._kernel.tolerance**0.25) * self._diagonal.max().abs()
        if negative.any():
            refuse_indefinite(
                f"its Cholesky factorisation fails in row {int(negative.nonzero()[0])}"
            )
        self.residual *= self.residual > self._floor
