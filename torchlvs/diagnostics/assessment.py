"""How far a fit is from the fit on all labels, judged from the labels bought so far."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlvs._checks import as_float64
from torchlvs.head import RidgeHead
from torchlvs.linalg.devices import HOST
from torchlvs.linalg.factors import Factors
from torchlvs.linalg.frame import storage_dtype
from torchlvs.methods._table import METHODS
from torchlvs.pool import factors_of
from torchlvs.selection import Selection, check_same_pool

_LABELS_PER_DIMENSION = 5
# Relative to the pool's own Gram matrix, which is the identity here.
_UNSEEN_DIRECTION = 1e-9
_PRINTED_COEFFICIENTS = 20


@dataclass(frozen=True, eq=False)
class Assessment:
    """A fit with its error bars. ``print`` it for a summary.

    Errors are measured against the fit on all the pool's labels with the same ridge, so they vanish
    once every row is labelled. They are infinite where the labels cannot tell. Tensors are float64,
    on the CPU, and gain a leading dimension for targets of shape ``(k, outputs)``.

    Attributes:
        coefficients: In the columns' own units, shape ``(d,)``.
        standard_errors: Of the coefficients. ±1.96 of them make a 95% interval.
        intercept: The constant term, or 0 for a pool without one.
        intercept_standard_error: Its standard error.
        excess_loss: The estimate of L(this fit) / L(fit on all labels) − 1.
        caveats: The reasons why the estimates do not hold, if any.
    """

    coefficients: Tensor
    standard_errors: Tensor
    intercept: Tensor
    intercept_standard_error: Tensor
    excess_loss: float
    caveats: tuple[str, ...]

    @property
    def reliable(self) -> bool:
        """Whether there is no caveat."""
        return not self.caveats

    def __str__(self) -> str:
        lines = [f"Estimated excess loss: {self.excess_loss:.3g}"]
        if self.coefficients.ndim == 1:
            names = ["intercept", *(f"column {j}" for j in range(len(self.coefficients)))]
            values = [self.intercept.item(), *self.coefficients.tolist()]
            errors = [self.intercept_standard_error.item(), *self.standard_errors.tolist()]
            table = [
                f"{name:<10} {value:>11.4g} ± {error:.2g}"
                for name, value, error in zip(names, values, errors, strict=True)
            ]
            lines += table[: 1 + _PRINTED_COEFFICIENTS]
            if hidden := table[1 + _PRINTED_COEFFICIENTS :]:
                lines.append(f"and {len(hidden)} more")
        return "\n".join([*lines, *(f"Not reliable: {caveat}" for caveat in self.caveats)])


def assess(features_or_pool: Any, selection: Selection, targets: Any) -> Assessment:
    """Fit to the labelled rows, and estimate how far that is from the fit on all labels.

    The fit is ``RidgeHead(ridge=selection.ridge)`` with the selection's weights. Its covariance is
    A·diag(eᵢ²(1 − 1/wᵢ))·Aᵀ, where A maps targets to coefficients and eᵢ are the leave-one-out
    residuals. Where that does not hold, there is a warning and the result is not ``reliable``.

    Args:
        features_or_pool: The pool that the selection was drawn from, or its features.
        selection: The labelled rows.
        targets: In the order of ``selection.indices``, shape ``(k,)`` or ``(k, outputs)``.

    Example:
        >>> from torchlvs import select
        >>> features = torch.randn(5000, 2)
        >>> targets = 3 * features[:, 0] + 0.1 * torch.randn(5000)
        >>> selection = select(features, 100, seed=0)
        >>> report = assess(features, selection, targets[selection.indices])
        >>> report.reliable, round(report.coefficients[0].item())
        (True, 3)
    """
    if not isinstance(selection, Selection):
        raise TypeError(f"selection is a {type(selection).__name__}. Pass what select returned.")
    given = as_float64(targets, "targets")
    if given.ndim > 2 or len(given) != len(selection) or not given.numel():
        raise ValueError(
            f"targets has shape {tuple(given.shape)}, and the selection has {len(selection)} rows. "
            "Pass one target per row, in the order of selection.indices."
        )
    factors = factors_of(features_or_pool)
    check_same_pool(factors, selection, "selection", "Pass the features that it was drawn from.")
    columns = given.reshape(len(given), -1)
    rows = factors.rows.take(selection.indices.numpy()).to(storage_dtype(factors.rows.dtype))
    fit = _fit_in_own_units(rows, columns, selection, selection.ridge)

    sandwich = _Sandwich(factors, selection)
    caveats = _caveats(selection, sandwich)
    errors, excess_loss = torch.zeros_like(fit), 0.0
    if sandwich.is_blind:
        errors, excess_loss = errors + math.inf, math.inf
        errors[:, 0] = math.inf if selection.intercept else 0
    elif not sandwich.is_exact:
        shifts, best_losses = zip(*map(sandwich.estimate, columns.T), strict=True)
        # A shift of the fitted values is linear in the columns, so a fit recovers it exactly.
        errors = torch.stack(
            [_fit_in_own_units(rows, sandwich.rows @ s, selection, 0.0).norm(dim=0) for s in shifts]
        )
        added_loss = sum(float(shift.square().sum(1) @ sandwich.shares) for shift in shifts)
        excess_loss = added_loss / sum(best_losses) if added_loss else 0.0
    for caveat in caveats:
        warnings.warn(f"The estimates are not reliable: {caveat}", stacklevel=2)
    if given.ndim == 1:
        fit, errors = fit[0], errors[0]
    return Assessment(
        fit[..., 1:], errors[..., 1:], fit[..., 0], errors[..., 0], excess_loss, caveats
    )


class _Sandwich:
    """The weighted fit in coordinates where the pool's Gram matrix plus the ridge is the identity.

    Attributes:
        is_exact: Every row that matters is labelled.
        is_blind: The labels leave no residual, or miss a direction.
    """

    def __init__(self, factors: Factors, selection: Selection) -> None:
        self.shares = torch.from_numpy(factors.spectrum.shares(selection.ridge))
        self.rows = factors.whiten(selection.indices.numpy()) @ factors.spectrum.axes
        self.rows *= self.shares.sqrt()
        self._weights, self._pool_size = selection.weights, selection.pool_size
        self._intercept = selection.intercept
        self._randomness = _randomness(selection)
        weighted = self.rows.T * self._weights
        values, vectors = torch.linalg.eigh(weighted @ self.rows + torch.diag(1 - self.shares))
        seen = values > _UNSEEN_DIRECTION
        self._solver = (vectors[:, seen] / values[seen]) @ (vectors[:, seen].T @ weighted)
        self._free = 1 - (self.rows * self._solver.T).sum(1)
        self._checkable = self._free > 1e-6
        self.missed = int((~seen).sum())
        drawn = len(selection) > len(selection.labeled)
        self.is_exact = not factors.rank or (
            not self._randomness.any() and (drawn or len(selection) == selection.pool_size)
        )
        self.is_blind = not self.is_exact and (
            self.missed > 0 or not self._checkable.any() or not drawn
        )

    def estimate(self, targets: Tensor) -> tuple[Tensor, float]:
        """A square root of the fit's covariance, and the loss of the fit on all labels."""
        targets = targets - targets[0] * self._intercept
        residuals = targets - self.rows @ (self._solver @ targets)
        if residuals.abs().max() <= 1e-12 * targets.abs().max():
            residuals = torch.zeros_like(residuals)
        left_out = residuals / self._free.clamp(min=1e-6)
        # Residuals are too small and left-out ones too large, by the same factor.
        weights = self._weights * self._checkable
        variance = float(weights @ (residuals * left_out) / weights.sum())
        # A row that alone fixes a direction has no residual, so it takes the typical one.
        sizes = torch.where(self._checkable, left_out, variance**0.5) * self._randomness.sqrt()
        return torch.linalg.qr((self._solver * sizes).T, mode="r").R.T, variance * self._pool_size


def _randomness(selection: Selection) -> Tensor:
    """The share of each row's squared weight that is variance: 0 for a row that was certain."""
    if "draws" not in selection._state:
        return (1 - 1 / selection.weights).clamp(min=0)
    # Rows drawn with replacement are never certain, and repeats average out.
    rows, counts = np.unique(selection._state["draws"], return_counts=True)
    shares = dict(zip(rows.tolist(), (1 / counts).tolist(), strict=True))
    return selection.weights.new_tensor([shares.get(row, 0) for row in selection.indices.tolist()])


def _fit_in_own_units(rows: Tensor, targets: Tensor, selection: Selection, ridge: float) -> Tensor:
    """The intercept and then the coefficients, one row for each column of ``targets``."""
    head = RidgeHead(
        rows.shape[1],
        targets.shape[1],
        ridge=ridge,
        intercept=selection.intercept,
        device=HOST,
        dtype=torch.float64,
    ).fit(rows, targets, selection.weights)
    bias = head.weight.new_zeros(targets.shape[1]) if head.bias is None else head.bias
    return torch.cat([bias[:, None], head.weight], dim=1)


def _caveats(selection: Selection, sandwich: _Sandwich) -> tuple[str, ...]:
    if sandwich.is_exact:
        return ()
    caveats = []
    method = METHODS.get(selection.method)
    if method is None or not method.unbiased:
        caveats.append(
            f"method={selection.method!r} is biased, and the errors leave the bias out. "
            'For error bars, select with method="leveraged".'
        )
    if sandwich.missed:
        caveats.append(
            f"the labelled rows miss {sandwich.missed} of the pool's {len(sandwich.shares)} "
            "directions. Label more rows."
        )
    drawn = len(selection) - len(selection.labeled)
    needed = round(_LABELS_PER_DIMENSION * float(sandwich.shares.sum()))
    if drawn < needed or (sandwich.is_blind and not caveats):
        caveats.append(
            f"too few labels. {drawn} rows were drawn, and error bars need {max(needed, drawn + 1)}"
            f" ({_LABELS_PER_DIMENSION} for each dimension of the fit). Extend the selection."
        )
    return tuple(caveats)
