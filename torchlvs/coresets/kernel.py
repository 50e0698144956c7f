"""The proxy model's kernel: linear plus two RBF terms, in a metric that the labels may shape."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlvs.geometry.base import squared_distances
from torchlvs.linalg.sample import principal_axes_of
from torchlvs.ridge.fits import DualFit

LINEAR_WEIGHT, CONSTANT_WEIGHT, RBF_WEIGHT = 0.25, 0.3, 2.0
_GAMMAS, _NOISES = (0.35, 1.5), (0.01, 0.1, 1.0)
_EXACT_AXES, _NYSTROM_AXES, _FEW_AXES = 768, 256, 64
# Settings are fitted to at most this many rows, and a third as many check them.
TUNING_ROWS, _FEWEST_ROWS = 1800, 30
# A table's metric is refined while that cuts the error to this proportion.
_METRIC_STEPS, _WORTHWHILE = 4, 0.97


@dataclass(frozen=True)
class ProxyKernel:
    """Works on coordinates, which have a mean square length of one.

    Attributes:
        centre: Of the geometry's points.
        metric: Maps centred points to coordinates, shape `(d, r)`. Or it is a factor for each of
            their first r columns, which saves a product.
        gamma: The broad term is exp(−gamma·distance²), and the narrow one its fourth power.
        noise: The variance of a label's own error, which is the ridge.
    """

    centre: Tensor
    metric: Tensor
    gamma: float
    noise: float

    def coordinates(self, points: Tensor) -> Tensor:
        """Shape `(len(points), r)`."""
        if self.metric.ndim == 1:
            return (points[:, : len(self.metric)] - self.centre[: len(self.metric)]) * self.metric
        return (points - self.centre) @ self.metric

    def rbf(self, rows: Tensor, others: Tensor) -> Tensor:
        """The two RBF terms between coordinates. Their diagonal is `RBF_WEIGHT`."""
        broad = squared_distances(rows, others).mul_(-self.gamma).clamp_(min=-20).exp_()
        square = broad.square()
        return broad.addcmul_(square, square)

    def between(self, rows: Tensor, others: Tensor) -> Tensor:
        """The whole kernel."""
        return (
            self.rbf(rows, others).addmm_(rows, others.T, alpha=LINEAR_WEIGHT).add_(CONSTANT_WEIGHT)
        )


def tune_kernel(points: Tensor, targets: Tensor, is_exact: bool, is_table: bool) -> ProxyKernel:
    """The settings that predict held-out rows best, given rows in random order."""
    centre, most_axes = points.mean(0), _EXACT_AXES if is_exact else _NYSTROM_AXES
    axes = torch.ones_like(centre[:most_axes])  # an embedding's points are on their axes already
    if is_table:
        is_wide = len(centre) > most_axes
        axes = principal_axes_of(points - centre, most_axes)[0] if is_wide else axes.diag()
    kernel = _rescaled(ProxyKernel(centre, axes, _GAMMAS[0], _NOISES[1]), points)
    count = min(TUNING_ROWS, 3 * len(points) // 4)
    if count < _FEWEST_ROWS:
        return kernel
    fitted, checked = slice(count), slice(count, count + TUNING_ROWS // 3)

    def best_of(kernels: list[ProxyKernel]) -> tuple[float, ProxyKernel, Tensor]:
        """The least error, with its kernel and its dual coefficients."""
        found = []
        for one in kernels:
            rows = one.coordinates(points[: checked.stop])
            entries = one.between(rows, rows[fitted])
            for noise in _NOISES:
                fit = DualFit(entries[fitted], targets[fitted], noise)
                error = (entries[checked] @ fit.coefficients - targets[checked]).square().mean()
                found.append((float(error), replace(one, noise=noise), fit.coefficients))
        return min(found, key=lambda result: result[0])

    # In many dimensions, landmarks cannot carry a narrow kernel.
    gammas = _GAMMAS if is_exact or len(centre) <= _FEW_AXES else _GAMMAS[:1]
    error, kernel, duals = best_of([replace(kernel, gamma=gamma) for gamma in gammas])
    for _ in range(_METRIC_STEPS * is_table):
        shaped = _rescaled(_along_gradients(kernel, points[fitted], duals), points)
        found = best_of([shaped])
        if not found[0] < _WORTHWHILE * error:
            break
        error, kernel, duals = found
    return kernel


def _rescaled(kernel: ProxyKernel, points: Tensor) -> ProxyKernel:
    length = float(kernel.coordinates(points).square().sum(1).mean()) ** 0.5
    return replace(kernel, metric=kernel.metric / (length or 1.0))


def _along_gradients(kernel: ProxyKernel, points: Tensor, duals: Tensor) -> ProxyKernel:
    """Stretch the directions in which the fit changes, as a network learns to.

    This is a step of a recursive feature machine (Radhakrishnan et al., 2024).
    """
    rows = kernel.coordinates(points)
    broad = squared_distances(rows, rows).mul_(-kernel.gamma).exp_()
    # Each row looks at one output, in turn.
    own = duals.T[torch.arange(len(rows), device=rows.device) % duals.shape[1]]
    pulls = 2 * kernel.gamma * (broad + 4 * broad**4) * own
    gradients = (pulls + LINEAR_WEIGHT * own) @ rows - pulls.sum(1, keepdim=True) * rows
    outer = gradients.T @ gradients
    if len(outer) ** 2 > len(rows):
        # A whole matrix would learn the labels by heart.
        outer = outer.diag().diag()
    values, vectors = torch.linalg.eigh(outer)
    stretch = (values / values.max().clamp(min=1e-30)).clamp(min=1e-3) ** 0.25
    return replace(kernel, metric=kernel.metric @ vectors * stretch)
