"""Kernel ridge fits that stand in for the network: one on the pool, and one on the rows kept.

A proxy looks at one batch of rows at a time, and positions count within that batch.
"""

import torch
from torch import Tensor

from torchlvs.coresets.kernel import CONSTANT_WEIGHT, LINEAR_WEIGHT, RBF_WEIGHT, ProxyKernel
from torchlvs.devices import device_for
from torchlvs.linalg.tiling import times_triangle
from torchlvs.ridge.fits import DualFit, NormalEquations, PrimalFit

LANDMARKS = 1024
_BLOCK_ROWS = 512
# Float32 rounds a kernel matrix by about this much for each of its rows.
_ROUNDING = 3e-6


class ExactProxy:
    """For a pool that is one small batch. It holds the kernel among all rows."""

    # Rows are drawn in this many rounds, in proportion to their gain to this power.
    rounds, greed, num_kept = 20, 3.5, 0

    def __init__(self, kernel: ProxyKernel, rows: Tensor, targets: Tensor) -> None:
        self._covariance, self._targets = kernel.between(rows, rows), targets
        self._noise = max(kernel.noise, _ROUNDING * len(rows))
        self._predictions = torch.zeros_like(targets)
        # Given the kept rows, the covariance is less by the product of these two.
        self._gains = self._shared = rows.new_empty(0, len(rows))

    def fit_pool(self, weights: Tensor) -> Tensor:
        """Each row's leave-one-out prediction. This must precede `keep`."""
        return (
            self._targets
            - DualFit(self._covariance, self._targets, self._noise / weights).left_out()
        )

    def keep(self, positions: Tensor) -> None:
        """Condition on these rows too."""
        self.num_kept += len(positions)
        shared = self._covariance[positions] - self._gains[:, positions].T @ self._shared
        gains = DualFit(shared[:, positions], shared, self._noise).coefficients
        self._predictions += gains.T @ (self._targets - self._predictions)[positions]
        self._gains, self._shared = (
            torch.cat([self._gains, gains]),
            torch.cat([self._shared, shared]),
        )

    def kept_predictions(self) -> Tensor:
        """For the batch, by the fit on the kept rows."""
        return self._predictions

    def influence(self, wanted: Tensor) -> Tensor:
        """How far a unit of each row's residual would move all predictions along `wanted`."""
        variances = self._covariance.diagonal() - (self._gains * self._shared).sum(0)
        moved = (wanted.T @ self._covariance - wanted.T @ self._shared.T @ self._gains).T
        return moved / (variances.relu() + self._noise)[:, None]


class NystromProxy:
    """For any number of batches. The RBF terms pass through landmarks, and the first batch
    stands for the pool. What the landmarks miss of a row counts as noise.
    """  # noqa: D205

    rounds, greed, num_kept = 12, 2.0, 0

    def __init__(self, kernel: ProxyKernel, rows: Tensor, targets: Tensor) -> None:
        self._kernel, self._landmarks, device = kernel, rows[:LANDMARKS].clone(), rows.device
        among = kernel.rbf(self._landmarks, self._landmarks)
        among = among.to(device_for(device, torch.float64)).double()
        among.diagonal().add_(_ROUNDING * len(among))
        root = torch.linalg.cholesky(among).T
        self._whitening = torch.linalg.inv(root).triu().float().to(device)
        self._entries = rows.new_empty(len(rows), len(among) + rows.shape[1] + 1)
        self._kept = NormalEquations(self._entries.shape[1], targets.shape[1], device)
        self.look_at(rows, targets)
        caught = self._features(self._entries[-_BLOCK_ROWS:])[:, : len(among)].square().sum(1)
        self._noise = kernel.noise + max(RBF_WEIGHT - float(caught.mean()), 0)

    def look_at(self, rows: Tensor, targets: Tensor) -> None:
        """Go on to a batch that is no larger than the first."""
        self._entries, self._targets = self._entries[: len(rows)], targets
        count = len(self._landmarks)
        for block, entries in zip(
            rows.split(_BLOCK_ROWS), self._entries.split(_BLOCK_ROWS), strict=True
        ):
            entries[:, :count] = self._kernel.rbf(block, self._landmarks)
            entries[:, count:-1] = block * LINEAR_WEIGHT**0.5
            entries[:, -1] = CONSTANT_WEIGHT**0.5

    def fit_pool(self, weights: Tensor) -> Tensor:
        """Fit to this batch, and return each row's leave-one-out prediction."""
        parts = (part.split(4 * _BLOCK_ROWS) for part in (self._entries, self._targets, weights))
        batches = [(self._features(x), y, w) for x, y, w in zip(*parts, strict=True)]
        fit = PrimalFit.of(batches, self._noise, rounding=_ROUNDING)
        self._pool_coefficients = self._on_entries(fit.coefficients)
        return self._targets - torch.cat([fit.left_out(*batch) for batch in batches])

    def pool_predictions(self) -> Tensor:
        """For a later batch, by the fit on the first."""
        return self._entries @ self._pool_coefficients

    def keep(self, positions: Tensor) -> None:
        """Add these rows to the fit on the kept ones."""
        self.num_kept += len(positions)
        for part in positions.split(4 * _BLOCK_ROWS):
            self._kept.add(self._features(self._entries[part]), self._targets[part])
        self._kept_fit = PrimalFit(self._kept, self._noise, rounding=_ROUNDING)

    def kept_predictions(self) -> Tensor:
        """For the batch, by the fit on the kept rows."""
        return self._entries @ self._on_entries(self._kept_fit.coefficients)

    def influence(self, wanted: Tensor) -> Tensor:
        """How far a unit of each row's residual would move all predictions along `wanted`."""
        moments = self._features(wanted.T @ self._entries).T
        return self._entries @ self._on_entries(self._kept_fit.solve(moments))

    def _features(self, entries: Tensor) -> Tensor:
        count = len(self._whitening)
        return torch.cat(
            [times_triangle(entries[:, :count], self._whitening), entries[:, count:]], 1
        )

    def _on_entries(self, coefficients: Tensor) -> Tensor:
        """Fold the whitening in, so that a prediction costs one thin product."""
        coefficients, count = coefficients.float().to(self._entries.device), len(self._whitening)
        return torch.cat([self._whitening @ coefficients[:count], coefficients[count:]])


Proxy = ExactProxy | NystromProxy
