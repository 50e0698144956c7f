"""A factorised pool: everything that selection methods ask of the features."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchlvs.linalg.devices import host_zeros
from torchlvs.linalg.rows import Rows
from torchlvs.linalg.scores import Scores
from torchlvs.linalg.sketch import narrowed, underestimate_bound
from torchlvs.linalg.spectrum import Spectrum, principal_axes
from torchlvs.linalg.tall import TallWhitening, whiten_tall
from torchlvs.linalg.wide import WideWhitening, whiten_wide

_CACHED_RIDGES = 2


class Factors:
    """The whitened pool U, n × rank with orthonormal columns, of which any rows can be had.

    With an intercept, the first column of U is the constant 1/√n and the others are centred.
    Indices are int64 NumPy arrays of global positions; matrices are float64 CPU tensors.

    Attributes:
        basis: ``whiten(indices)`` is ``coordinates(indices) @ basis``. Multiplying the basis by a
            narrow matrix first saves work when few directions are needed.
        slack: No row's leverage exceeds ``slack`` times its ``scores()``. It is 1 unless sketched.
    """

    def __init__(self, rows: Rows, intercept: bool, sketch: int | None = None) -> None:
        self.rows, self.intercept, self.num_rows = rows, intercept, rows.num_rows
        self.whitening: TallWhitening | WideWhitening
        if rows.num_rows > rows.num_columns:
            self.whitening, norms = whiten_tall(
                rows, intercept, lambda full: narrowed(full, sketch)
            )
        else:
            self.whitening, sketch = whiten_wide(rows, intercept), None
            norms = self.whitening.squared_norms(self.whitening.matrix)
        matrix = self.whitening.matrix
        self.rank = matrix.shape[1] + intercept
        self.sketch = sketch if sketch and sketch < matrix.shape[1] else None
        self.slack = underestimate_bound(self.sketch) if self.sketch else 1.0
        self.basis = self._after_intercept(matrix, self.num_rows**-0.5)
        self._leverage = self._with_intercept(norms)
        self._ridge_leverage: dict[float, Scores] = {}

    def coordinates(self, indices: np.ndarray) -> Tensor:
        """The given rows, centred, after a column of ones if there is an intercept."""
        centred = self.whitening.coordinates(indices)
        return torch.nn.functional.pad(centred, (1, 0), value=1.0) if self.intercept else centred

    def whiten(self, indices: np.ndarray) -> Tensor:
        """The given rows of U."""
        return self.coordinates(indices) @ self.basis

    @cached_property
    def spectrum(self) -> Spectrum:
        """The axes along which a ridge shrinks, the intercept first."""
        axes, log_squares = map(self.rows.ranks.broadcast, principal_axes(self.whitening.loadings))
        unpenalised = [math.inf] * self.intercept
        return Spectrum(self._after_intercept(axes, 1.0), np.r_[unpenalised, log_squares.numpy()])

    def scores(self, ridge: float = 0.0) -> Scores:
        """Leverage, or ridge leverage, which costs one more pass the first time."""
        if ridge == 0:
            return self._leverage
        if ridge not in self._ridge_leverage:
            if len(self._ridge_leverage) == _CACHED_RIDGES:
                del self._ridge_leverage[next(iter(self._ridge_leverage))]
            shrunk = self.spectrum.axes * torch.from_numpy(self.spectrum.shares(ridge)).sqrt()
            centred = self.whitening.matrix @ shrunk[self.intercept :, self.intercept :]
            norms = self.whitening.squared_norms(narrowed(centred, self.sketch))
            self._ridge_leverage[ridge] = self._with_intercept(norms)
        return self._ridge_leverage[ridge]

    def as_scores(self, local: np.ndarray) -> Scores:
        """Make one number for each of this rank's rows into scores over the whole pool."""
        return Scores(local, self.rows.local.start, self.rows.ranks)

    def uniform_scores(self) -> Scores:
        """A score of one for every row."""
        return self.as_scores(np.broadcast_to(1.0, len(self.rows.local)))

    def auto_ridge(self, budget: int) -> float:
        """Zero for an ample budget, or else the ridge whose effective dimension is half of it."""
        if budget >= 2 * self.rank or budget == self.num_rows:
            return 0.0
        return self.spectrum.ridge_for(budget / 2)

    def _with_intercept(self, norms: np.ndarray) -> Scores:
        norms += self.intercept / self.num_rows
        return self.as_scores(norms)

    def _after_intercept(self, matrix: Tensor, corner: float) -> Tensor:
        if not self.intercept:
            return matrix
        return torch.block_diag(host_zeros(1, 1) + corner, matrix)
