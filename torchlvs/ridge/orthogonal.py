"""Weighted least squares and ridge from a triangular summary of the rows, all in float64."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlvs.devices import to_host
from torchlvs.linalg.frame import rough_mean
from torchlvs.linalg.moments import absorb
from torchlvs.linalg.noise import column_noise, noise_floors, noise_level, reciprocal
from torchlvs.linalg.spectrum import graded_svd


@dataclass(frozen=True)
class Centring:
    """Where the weighted mean of features and targets lies. Without an intercept, at zero.

    Attributes:
        origin: A point near the mean, which takes large offsets off exactly.
        centre: The mean, measured from there.
    """

    origin: Tensor
    centre: Tensor
    total_weight: float
    num_rows: int
    intercept: bool

    @property
    def mean(self) -> Tensor:
        """Shape `(d + outputs,)`."""
        return self.origin + self.centre

    def offsets(self, norms: Tensor) -> Tensor:
        """Each feature's mean over its spread, given the norms of the centred, weighted columns."""
        return self.mean[: len(norms)] * self.total_weight**0.5 * reciprocal(norms)


def worst_noise(centring: Centring, norms: Tensor, epsilons: Tensor) -> float:
    """A singular value of the standardised columns above which no direction is rounding error."""
    rounding = epsilons * (1 + to_host(centring.offsets(norms)).square()).sqrt()
    return float(noise_level(rounding.max(), noise_floors(epsilons).max() * len(norms) ** 0.5))


class Summary:
    """The R of a QR of √w·[1, X, Y], which grows by batches and is all that a fit needs.

    It has at most as many rows as were added, so with fewer rows than columns no d × d matrix
    arises: that is the dual form.
    """

    def __init__(self, intercept: bool) -> None:
        self.intercept = intercept
        self.factor: Tensor | None = None
        self.origin: Tensor | None = None
        self.num_rows = 0

    def add(self, table: Tensor, weights: Tensor) -> None:
        """Take in float64 rows of features and targets side by side, all of positive weight."""
        if self.origin is None:
            self.origin = rough_mean(table) * self.intercept
        shifted = table - self.origin.to(table.device)
        block = torch.nn.functional.pad(shifted, (int(self.intercept), 0), value=1.0)
        block *= weights.sqrt()[:, None]
        so_far = block[:0] if self.factor is None else self.factor.to(block.device)
        self.factor = absorb(so_far, block)
        self.num_rows += len(table)

    def centred(self) -> tuple[Tensor, Centring]:
        """The factor of the centred rows, and their centring. Some rows must have been added."""
        assert self.factor is not None
        assert self.origin is not None
        factor, origin = self.factor, self.origin.to(self.factor.device)
        centre, total_weight = torch.zeros_like(origin), 0.0
        if self.intercept:
            centre, total_weight = factor[0, 1:] / factor[0, 0], float(factor[0, 0]) ** 2
            factor = factor[1:, 1:]
        return factor, Centring(origin, centre, total_weight, self.num_rows, self.intercept)


@dataclass(frozen=True)
class Axes:
    """The SVD of the centred, weighted features in their own units, with the targets on it.

    Attributes:
        values: Singular values, shape `(r,)`.
        right: Right singular vectors, shape `(d, r)`.
        whitening: Maps centred, weighted rows to their left singular vectors, shape `(d, r)`.
        targets: The targets' coordinates on the left singular vectors, shape `(r, outputs)`.
    """

    values: Tensor
    right: Tensor
    whitening: Tensor
    targets: Tensor

    def shrinkage(self, ridges: Tensor) -> Tensor:
        """ridge/(σ² + ridge), shape `(r, len(ridges))`."""
        return ridges / (self.values.square()[:, None] + ridges)


class Problem:
    """A summary, centred and reduced to the directions that are not rounding error.

    This is the careful path, for any condition and any units. Its SVDs run on the CPU, whose
    solver keeps small singular values.

    Args:
        summary: At least one row.
        epsilons: How finely each feature was rounded, which decides what counts as null.
    """

    def __init__(self, summary: Summary, epsilons: Tensor) -> None:
        factor, centring = summary.centred()
        origin, centre = to_host(centring.origin), to_host(centring.centre)
        self.centring = replace(centring, origin=origin, centre=centre)
        factor, width = to_host(factor), len(epsilons)
        features, targets = factor[:, :width], factor[:, width:]

        # Rank is decided on unit columns, so that a column's unit cannot hide it.
        peak = features.abs().amax(0) if len(features) else features.new_zeros(width)
        self._norms = peak * torch.linalg.vector_norm(features * reciprocal(peak), dim=0)
        self._unit = reciprocal(self._norms)
        left, values, transposed = torch.linalg.svd(features * self._unit, full_matrices=False)
        offsets = self.centring.offsets(self._norms)
        kept = values > column_noise(values[:1].sum(), transposed.T, offsets, epsilons)
        self._values, self._vectors = values[kept], transposed[kept].T
        self._targets = left[:, kept].T @ targets
        self.rank = len(self._values)
        self.residual = float((targets - left[:, kept] @ self._targets).square().sum())

    def axes(self) -> Axes:
        """Rotate to the axes along which a ridge acts. The rank must be positive."""
        left, values, right = graded_svd((self._vectors * self._values).T * self._norms)
        whitening = (self._vectors / self._values * self._unit[:, None]) @ left
        return Axes(values, right, whitening, left.T @ self._targets)

    def least_squares(self) -> Tensor:
        """The coefficients of least norm among the best fits, shape `(d, outputs)`."""
        along = self._targets / self._values[:, None]
        coefficients = self._vectors @ along * self._unit[:, None]
        # Only columns that are part of a dependency have any freedom. Leaving the others out
        # keeps rounding errors in a null vector from trading between very unlike units.
        tied = (self._vectors.square().sum(1) < 1 - 1e-10) & (self._norms > 0)
        spanned = self.rank - int((~tied & (self._norms > 0)).sum())
        if tied.any() and spanned > 0:
            directions = self._vectors[tied]
            if spanned < self.rank:
                directions = torch.linalg.svd(directions, full_matrices=False).U[:, :spanned]
            norms = self._norms[tied, None]
            order = norms[:, 0].argsort(descending=True)
            basis, triangle = torch.linalg.qr((directions * norms)[order])
            required = directions.T @ (coefficients[tied] * norms)
            solved = torch.linalg.solve_triangular(triangle.T, required, upper=False)
            coefficients[tied] = (basis @ solved)[order.argsort()]
        return coefficients


def ridge_coefficients(axes: Axes, ridge: float | Tensor) -> Tensor:
    """The coefficients `(d, outputs)` at a positive ridge, or stacked for ridges `(count, 1)`."""
    return axes.right @ (axes.targets / (axes.values + ridge / axes.values)[..., None])
