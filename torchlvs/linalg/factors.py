"""A factorised pool: everything that selection methods ask of the features."""

import math
from collections.abc import Callable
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

    Args:
        rows: The features.
        intercept: Whether the model has a constant term.
        sketch: The width of the projection that estimates the scores, if any.
        first_ridge: Says, once the spectrum is known, whose scores the second pass should take.

    Attributes:
        basis: ``whiten(indices)`` is ``coordinates(indices) @ basis``. Multiplying the basis by a
            narrow matrix first saves work when few directions are needed.
        slack: No row's leverage exceeds ``slack`` times its ``scores()``. It is 1 unless sketched.
    """

    def __init__(
        self,
        rows: Rows,
        intercept: bool,
        sketch: int | None = None,
        first_ridge: Callable[["Factors"], float] = lambda _: 0.0,
    ) -> None:
        self.rows, self.intercept, self.num_rows = rows, intercept, rows.num_rows
        self._scores: dict[float, Scores] = {}
        ridge = 0.0

        def adopt(whitening: TallWhitening | WideWhitening) -> Tensor:
            nonlocal ridge
            self._adopt(whitening, sketch)
            ridge = first_ridge(self)
            return self._score_matrix(ridge)

        if rows.num_rows > rows.num_columns:
            with rows.within_one_call():
                norms = whiten_tall(rows, intercept, adopt)
        else:
            whitening, sketch = whiten_wide(rows, intercept), None
            norms = whitening.squared_norms(adopt(whitening))
        self._remember(ridge, norms)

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
        """Leverage, or ridge leverage. A ridge that is new costs one more pass."""
        if ridge not in self._scores:
            self._remember(ridge, self.whitening.squared_norms(self._score_matrix(ridge)))
        return self._scores[ridge]

    def keep_chances(self, ridge: float) -> np.ndarray:
        """The chance of each axis of the spectrum to take part in a draw with a positive ridge."""
        # A share that rounds to one must stay optional, or a small budget could not be met.
        chances = np.minimum(self.spectrum.shares(ridge), 1 - 2.0**-53)
        chances[: self.intercept] = 1
        return chances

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

    def _adopt(self, whitening: TallWhitening | WideWhitening, sketch: int | None) -> None:
        """Take on a whitening. A more precise one follows if the second pass contradicts it."""
        self.whitening, width = whitening, whitening.matrix.shape[1]
        self.rank = width + self.intercept
        self.basis = self._after_intercept(whitening.matrix, self.num_rows**-0.5)
        self.sketch = sketch if sketch and sketch < width else None
        self.slack = underestimate_bound(self.sketch) if self.sketch else 1.0
        vars(self).pop("spectrum", None)

    def _score_matrix(self, ridge: float) -> Tensor:
        matrix = self.whitening.matrix
        if ridge > 0:
            shrunk = self.spectrum.axes * torch.from_numpy(self.spectrum.shares(ridge)).sqrt()
            matrix = matrix @ shrunk[self.intercept :, self.intercept :]
        return narrowed(matrix, self.sketch)

    def _remember(self, ridge: float, norms: np.ndarray) -> None:
        ridges = [known for known in self._scores if known > 0]
        if ridge > 0 and len(ridges) == _CACHED_RIDGES:
            del self._scores[ridges[0]]
        norms += self.intercept / self.num_rows
        self._scores[ridge] = self.as_scores(norms)

    def _after_intercept(self, matrix: Tensor, corner: float) -> Tensor:
        if not self.intercept:
            return matrix
        return torch.block_diag(host_zeros(1, 1) + corner, matrix)
