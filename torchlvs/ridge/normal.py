"""Ridge regression by the normal equations, for rows whose condition allows it.

Forming XᵀX or XXᵀ is several times quicker than a QR and an SVD, but squares the condition number.
So each fit here measures it, and returns None unless half of float64's digits survive.
"""

import math
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torchlvs.checks import Ridge
from torchlvs.linalg.frame import rough_mean
from torchlvs.linalg.noise import reciprocal
from torchlvs.linalg.tiling import column_panels, mirror_
from torchlvs.ridge.orthogonal import Axes, Centring, ridge_coefficients, worst_noise
from torchlvs.ridge.validation import by_leave_one_out, whitened
from torchlvs.seeds import random_stream

_MAX_CONDITION = 1e8
# Squares below this have lost digits to underflow, or are about to.
_LEAST_SQUARE = 1e-280
# A singular value of unit columns that is null at every precision.
_NULL = 2e-11
_PILOT_ROWS = 32
_PROBES, _PROBE_STEPS = 4, 3


class TallEquations:
    """XᵀX and XᵀY for centred, weighted rows, summed in one pass.

    Args:
        batches: Gives float64 features and targets side by side, to overwrite, and weights.
        epsilons: How finely each feature was rounded.
        intercept: Whether to centre.
    """

    def __init__(
        self,
        batches: Callable[[], Iterable[tuple[Tensor, Tensor]]],
        epsilons: Tensor,
        intercept: bool,
    ) -> None:
        self._batches, width, count = batches, len(epsilons), 0
        for table, weights in batches():
            if not count:
                pilot = table[:: 1 + len(table) // _PILOT_ROWS]
                origin, total = rough_mean(pilot) * intercept, weights.new_zeros(())
                varies, sums = (pilot != origin).any(0), torch.zeros_like(origin)
                products = table.new_zeros(width, table.shape[1])
                panels = column_panels(width, table.device)
            roots = weights.sqrt()
            table.sub_(origin).mul_(roots[:, None])
            for panel in panels:
                products[panel, panel.start :].addmm_(table[:, panel].T, table[:, panel.start :])
            sums.addmv_(table.T, roots)
            total, count = total + weights.sum(), count + len(table)
        self.centring = Centring(origin, sums / total * intercept, float(total), count, intercept)
        # Errors scale with the sums as they were before the centre was taken off.
        self._squares = mirror_(products[:, :width]).diagonal().clone()
        underflowed = (varies | (sums != 0))[:width] & (self._squares < _LEAST_SQUARE)
        self._in_range = bool(products.sum().isfinite() & ~underflowed.any())
        products.addr_(sums[:width], self.centring.centre, alpha=-1)
        self._gram, self._cross, self._epsilons = products[:, :width], products[:, width:], epsilons

    def fit(self, ridge: Ridge) -> tuple[Tensor, float] | None:
        """The coefficients `(d, outputs)` and the ridge."""
        if not self._in_range:
            return None
        if ridge == "auto":
            if (axes := self._axes()) is None:
                return None
            rows = whitened(self.centring, axes.whitening, self._batches())
            best = by_leave_one_out(self.centring, axes, rows)
            return ridge_coefficients(axes, best), best
        # A constant column gets an equation of its own, whose answer is zero.
        added, matrix = ridge + (self._squares == 0).double(), self._gram.clone()
        matrix.diagonal().add_(added)
        least = 0.0 if ridge else self._noise() ** 2
        solved = _solve(matrix, self._squares + added, self._cross, least)
        return None if solved is None else (solved, ridge)

    def _axes(self) -> Axes | None:
        live = (self._squares > 0).nonzero()[:, 0]
        if not len(live):
            return None
        squares, vectors = torch.linalg.eigh(self._gram[live][:, live])
        largest = self._squares.max()
        least = squares[-1].maximum(largest) / _MAX_CONDITION
        if not squares[0] > least.maximum(largest * self._noise() ** 2):
            return None
        values = squares.sqrt()
        right = vectors.new_zeros(len(self._gram), len(live)).index_copy_(0, live, vectors)
        whitening = right / values
        return Axes(values, right, whitening, whitening.T @ self._cross)

    def _noise(self) -> float:
        return worst_noise(self.centring, self._gram.diagonal().clamp(min=0).sqrt(), self._epsilons)


class WideEquations:
    """The dual form, with XXᵀ, for no more rows than columns. The arguments are one batch."""

    def __init__(self, table: Tensor, weights: Tensor, epsilons: Tensor, intercept: bool) -> None:
        origin, total, roots = table[0] * intercept, weights.sum(), weights.sqrt()
        centre = weights @ table.sub_(origin) / total * intercept
        self.centring = Centring(origin, centre, float(total), len(table), intercept)
        table.sub_(centre).mul_(roots[:, None])
        self._rows, self._targets = table[:, : len(epsilons)], table[:, len(epsilons) :]
        self._gram, self._epsilons = self._rows @ self._rows.T, epsilons
        self._weights = weights

    def fit(self, ridge: Ridge) -> tuple[Tensor, float] | None:
        """The coefficients `(d, outputs)` and the ridge."""
        # No entry is larger than those of the diagonal, and a NaN shows there too.
        typical = float(self._gram.diagonal().mean())
        if not _LEAST_SQUARE < typical < math.inf:
            return None
        if ridge == "auto" or ridge == 0:
            return self._fit_on_axes(ridge)
        # Centring leaves a null direction, in which the targets have no part. Fill it in.
        constant = (self._weights / self._weights.sum()).sqrt() * self.centring.intercept
        matrix = torch.addr(self._gram, constant, constant, alpha=typical)
        matrix.diagonal().add_(ridge)
        solved = _solve(matrix, matrix.diagonal().clone(), self._targets, 0.0)
        return None if solved is None else (self._rows.T @ solved, ridge)

    def _fit_on_axes(self, ridge: Ridge) -> tuple[Tensor, float] | None:
        squares, vectors = torch.linalg.eigh(self._gram)
        nulls = int((squares < squares[-1] / _MAX_CONDITION).sum())
        values, left = squares[nulls:].sqrt(), vectors[:, nulls:]
        # Centring and repeated rows leave directions that are null in every column's own unit.
        # One that is only small, or that is kept although it is rounding, needs the careful path.
        norms = self._rows.square().sum(0).sqrt()
        left_out = torch.linalg.vector_norm(vectors[:, :nulls].T @ self._rows * reciprocal(norms))
        noise = worst_noise(self.centring, norms, self._epsilons)
        if not (left_out < _NULL) & (values[0] > noise * norms.max()):
            return None
        # The fit is a combination of the rows, so these axes give each row's part in it.
        axes = Axes(values, left / values, left[:0], left.T @ self._targets)
        if ridge == "auto":
            ridge = by_leave_one_out(self.centring, axes, [(left, self._targets, self._weights)])
        return self._rows.T @ ridge_coefficients(axes, ridge), ridge


def _solve(matrix: Tensor, sizes: Tensor, right_side: Tensor, least: float) -> Tensor | None:
    """Solve by Cholesky if, on the scale `sizes`, no eigenvalue is small or below `least`."""
    unit = sizes.rsqrt()[:, None]
    matrix.mul_(unit).mul_(unit.T)
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if failed:
        return None

    def inverse_times(vectors: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factor, vectors, upper=False)
        return torch.linalg.solve_triangular(factor.T, half, upper=True)

    # Inverse iteration finds the smallest eigenvalue within a small factor, at d² a step.
    probes = torch.from_numpy(random_stream(0, "condition").standard_normal((len(unit), _PROBES)))
    probes = probes.to(matrix.device)
    for _ in range(_PROBE_STEPS):
        probes = inverse_times(probes / torch.linalg.vector_norm(probes))
    smallest = 1 / float(torch.linalg.vector_norm(probes))
    largest = max(1.0, float(torch.linalg.vector_norm(matrix)))
    if not smallest > max(largest / _MAX_CONDITION, 10 * least):
        return None
    return unit * inverse_times(unit * right_side)
